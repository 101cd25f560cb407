"""What an additive fit holds, and how it is sampled, checked and shown to ArviZ."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.checks import check_scores
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, in_double_precision, pooled
from bayeswave.additive.residuals import Residuals, residuals_at
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference import engines
from bayeswave.inference.checks import Check
from bayeswave.inference.diagnostics import Convergence, fault_in, longer, measure, tabulate
from bayeswave.inference.fit import BayesianFit
from bayeswave.inference.groups import WholeAnswer, data_groups, over_draws, over_time
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.terms.changed_priors import Change, Held, Included
from bayeswave.time.series import Series


def job_of(estimator: Estimator, y: Series, x: Series | None, specification: Specification) -> Job:
    """What `build` and `fit` share."""
    return Job(
        estimator,
        [y, x],
        lambda: AdditiveKernel(Composition(specification, y, x)),
        follows_likelihood=True,
    )


def sample(kernel: AdditiveKernel, sampling: Sampling, edit: Edit | None) -> chains.Run:
    """The posterior, from the sampler itself or else through PyMC."""
    rows, terms = kernel.composition.frame.rows, len(kernel.composition.components)
    check_memory((5 + terms) * rows * sampling.total, "The draws", "Lower draws or chains")
    if edit is None and sampling.engine == "direct":
        return chains.run_chains(kernel.sweeper, sampling, kind=kernel.RECORD)
    if edit is not None and sampling.engine == "direct":
        from bayeswave.additive.edits import prior_changes

        if (changes := prior_changes(kernel.composition, edit)) is not None:
            return _sample_under(kernel, sampling, changes)
    posterior = engines.sample(kernel, sampling, "Sampling", edit=edit)
    convergence = measure(kernel.identified(posterior), kernel.tolerance)
    table = tabulate(convergence)
    if fault_in(table) and (again := longer(sampling, table, Edit.MOST_THIN)):
        return sample(kernel, again, edit)
    effects = xr.Dataset(kernel.with_effects(posterior))
    # An edit may have changed the priors of unused slabs, so these cannot be drawn again later.
    return chains.Run(effects if edit is None else posterior.assign(effects), sampling, convergence)


def _sample_under(
    kernel: AdditiveKernel, sampling: Sampling, changes: Mapping[str, Change]
) -> chains.Run:
    """By the sampler itself, under changed priors."""
    sweeper = kernel.SWEEPER(kernel.composition, changes)
    run = chains.run_chains(sweeper, sampling, kind=kernel.RECORD)
    posterior = run.posterior.map(lambda own: own.astype(float) if own.dtype.kind == "f" else own)
    for name, change in changes.items():
        if isinstance(change, Held):
            posterior[name].data[...] = change.value
        elif isinstance(change, Included):
            posterior[name].data[...] *= change.flags
    free = kernel.labelled(posterior, sampling.rng("unused slabs"))
    return run._replace(posterior=free.assign(posterior))


def simulated(
    edit: Edit | None,
    composition: Composition,
    variables: Mapping[str, Array],
    values: Mapping[str, Array],
    rng: np.random.Generator,
) -> Array:
    """`Composition.simulate`, but under any likelihood that an edit put in the family's place."""
    if edit is None or edit.keeps_likelihood:
        return composition.simulate(variables, values, rng)
    if edit.model is None:
        raise InputError(
            "This fit's likelihood was replaced by an edit, which is not stored with it. So it has "
            "its components, but cannot draw values of the series. Ask for those before saving."
        )
    from bayeswave.additive import edited_likelihood

    return edited_likelihood.simulate(edit.model, composition, variables, values, rng)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditivePosterior(BayesianFit):
    """The draws of an additive model. `posterior` holds the variables of its sampler."""

    estimator: AdditiveSettings
    y: Series
    x: Series | None
    specification: Specification
    posterior: xr.Dataset
    convergence: Convergence

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.x, self.specification)

    @property
    def _composition(self) -> Composition:
        return self._kernel.composition

    @property
    def _variables(self) -> dict[str, Array]:
        """The sampler's variables over (draw, ...)."""
        return pooled(self.posterior)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return tabulate(self.convergence)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        if self.edit is not None:
            return self.posterior
        return self._kernel.labelled(self.posterior, self.sampling.rng("unused slabs"))

    def _log_likelihood(self, variables: dict[str, Array], values: dict[str, Array]) -> Array:
        """A preset may add the Jacobian of a transformation of its own."""
        return self._composition.log_density(variables, values)

    def _data_groups(self, kernel: AdditiveKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        variables, seen = self._variables, self._composition.seen
        density = self._log_likelihood(variables, self._composition.values(variables))
        observed = xr.DataArray(self._composition.series.column[seen], dims=kernel.observed_dim)
        return data_groups("y", observed, density.reshape(*self.sampling.shape, -1))

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        composition, seen, shape = self._composition, self._composition.seen, (*draws.shape, -1)
        variables = {name: own[draws.ravel()] for name, own in self._variables.items()}
        values, time = composition.values(variables), {"time": self._kernel.time}
        names = composition.component_names()
        parts = np.broadcast_arrays(*(composition.component(n, variables, values) for n in names))
        components = np.stack(parts, axis=1).reshape(*draws.shape, len(names), -1)
        answers: dict[str, Any] = {
            "components": over_draws(
                components, ("component", "time"), {"component": names} | time
            ),
            "predictor": over_draws(components.sum(axis=2), ("time",), time),
        }
        for name in composition.priors:
            answers[name] = over_draws(variables[name].reshape(draws.shape), (), {})
        return WholeAnswer(
            answers,
            over_time(self.y.column[seen], self.y.index[seen]),
            composition.simulate(variables, values, rng)[:, seen].reshape(shape),
            self._log_likelihood(variables, values).reshape(shape),
        )

    def _run_checks(self) -> list[Check]:
        return check_scores(self._composition, self._residuals(), self._variables)

    def _residuals(self) -> Residuals:
        """The residuals about the last draw."""
        state = in_double_precision({name: own[-1] for name, own in self._variables.items()})
        residuals = residuals_at(self._kernel.sweeper, state, self.sampling.rng("checks"))
        del self._kernel.sweeper  # its tables can be larger than the draws
        return residuals

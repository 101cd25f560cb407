"""Sampling an additive model's posterior, and the base class of the fits that hold it.

The sampler runs directly unless another engine is asked for, or an edit changes more than priors.
In those cases the posterior is sampled through PyMC.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.checks import check_residuals
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, in_double_precision, pool_chains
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
from bayeswave.inference.diagnostics import (
    Convergence,
    convergence_failure,
    convergence_table,
    longer_sampling,
    measure_convergence,
)
from bayeswave.inference.fit import BayesianFit
from bayeswave.inference.groups import ArvizExport, data_groups, over_draws, over_time
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.terms.changed_priors import Change, FixedIndicators, FixedValue
from bayeswave.time.series import Series

# The memory check counts an array over (draw, row) for each term, and this many more.
_EXTRA_DRAW_ARRAYS = 5


def job_of(estimator: Estimator, y: Series, x: Series | None, specification: Specification) -> Job:
    """Bundle an estimator with its data and its kernel, which both `build` and `fit` need."""
    return Job(
        estimator,
        [y, x],
        lambda: AdditiveKernel(Composition(specification, y, x)),
        supports_new_likelihood=True,
    )


def sample(kernel: AdditiveKernel, sampling: Sampling, edit: Edit | None) -> chains.SamplerRun:
    """Sample the posterior of the kernel's model, or of the user's edit of it."""
    composition = kernel.composition
    arrays = _EXTRA_DRAW_ARRAYS + len(composition.components)
    floats = arrays * composition.frame.rows * sampling.total
    check_memory(floats, "The draws", "Lower draws or chains")
    if sampling.engine == "direct":
        if edit is None:
            return chains.run_chains(kernel.sweeper, sampling, kind=kernel.RECORD)
        from bayeswave.additive.edits import prior_changes

        changes = prior_changes(composition, edit)
        if changes is not None:
            return _sample_with_changed_priors(kernel, sampling, changes)
    return _sample_through_pymc(kernel, sampling, edit)


def _sample_through_pymc(
    kernel: AdditiveKernel, sampling: Sampling, edit: Edit | None
) -> chains.SamplerRun:
    """Sample with ``pm.sample``. If the chains do not converge, start again with more thinning."""
    posterior = engines.sample(kernel, sampling, "Sampling", edit=edit)
    convergence = measure_convergence(kernel.monitored_quantities(posterior), kernel.tolerance)
    diagnostics = convergence_table(convergence)
    if convergence_failure(diagnostics):
        further = longer_sampling(sampling, diagnostics, Edit.MAX_THIN)
        if further is not None:
            return _sample_through_pymc(kernel, further, edit)
    sampler_variables = xr.Dataset(kernel.to_sampler_variables(posterior))
    if edit is None:
        return chains.SamplerRun(sampler_variables, sampling, convergence)
    # The model's own variables are kept too. The edit may have changed the priors of the slabs, so
    # those of excluded coefficients could not be drawn again later.
    return chains.SamplerRun(posterior.assign(sampler_variables), sampling, convergence)


def _sample_with_changed_priors(
    kernel: AdditiveKernel, sampling: Sampling, changes: Mapping[str, Change]
) -> chains.SamplerRun:
    """Run the sampler directly under changed priors. The result also has the model's variables."""
    sweeper = kernel.SWEEPER(kernel.composition, changes)
    run = chains.run_chains(sweeper, sampling, kind=kernel.RECORD)
    posterior = run.posterior.map(
        lambda draws: draws.astype(float) if draws.dtype.kind == "f" else draws
    )
    # The sampler fixes a variable only by a very narrow prior, so its draws are made exact here.
    for name, change in changes.items():
        if isinstance(change, FixedValue):
            posterior[name].data[...] = change.value
        elif isinstance(change, FixedIndicators):
            posterior[name].data[...] *= change.flags
    model_variables = kernel.to_model_posterior(posterior, sampling.rng("unused slabs"))
    return run._replace(posterior=model_variables.assign(posterior))


def simulate_observations(
    edit: Edit | None,
    composition: Composition,
    variables: Mapping[str, Array],
    values: Mapping[str, Array],
    rng: np.random.Generator,
) -> Array:
    """Draw y as `Composition.simulate` does, but under the edit's likelihood if it has its own."""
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
    """The draws of an additive model, with their diagnostics, checks and ArviZ groups.

    Attributes
    ----------
    y, x
        The series and any covariates.
    specification
        The estimator's settings, completed from the data.
    posterior
        The sampler's variables over (chain, draw, ...). If the model was edited, it also holds the
        free variables of the ``pm.Model``.
    convergence
        The worst R-hat and effective sample size of each monitored quantity.
    """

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
        return pool_chains(self.posterior)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence_table(self.convergence)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        """The draws of the free variables of the ``pm.Model``."""
        if self.edit is not None:
            return self.posterior
        return self._kernel.to_model_posterior(self.posterior, self.sampling.rng("unused slabs"))

    def _log_likelihood(self, variables: dict[str, Array], values: dict[str, Array]) -> Array:
        """Return the log likelihood over (draw, observed row). A preset may add a Jacobian."""
        return self._composition.log_density(variables, values)

    def _data_groups(self, kernel: AdditiveKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """Return ArviZ's groups of the observed data and of their pointwise log likelihood."""
        composition = self._composition
        variables = self._variables
        log_likelihood = self._log_likelihood(variables, composition.values(variables))
        y = xr.DataArray(
            composition.series.column[composition.observed_rows], dims=kernel.observed_dim
        )
        return data_groups("y", y, log_likelihood.reshape(*self.sampling.shape, -1))

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """Gather the components, replicated data and log likelihood of some draws, for ArviZ.

        `draws` holds indices into the pooled draws, over (chain, draw).
        """
        composition = self._composition
        variables = {name: array[draws.ravel()] for name, array in self._variables.items()}
        values = composition.values(variables)

        names = composition.component_names()
        parts = [composition.component(name, variables, values) for name in names]
        components = np.stack(np.broadcast_arrays(*parts), axis=1)
        components = components.reshape(*draws.shape, len(names), -1)
        time = {"time": self._kernel.time}
        answers: dict[str, Any] = {
            "components": over_draws(
                components, ("component", "time"), {"component": names} | time
            ),
            "predictor": over_draws(components.sum(axis=2), ("time",), time),
        }
        for name in composition.priors:
            answers[name] = over_draws(variables[name].reshape(draws.shape), (), {})

        observed_rows = composition.observed_rows
        observed = over_time(self.y.column[observed_rows], self.y.index[observed_rows])
        replicates = composition.simulate(variables, values, rng)[:, observed_rows]
        log_likelihood = self._log_likelihood(variables, values)
        shape = (*draws.shape, -1)
        return ArvizExport(
            answers, observed, replicates.reshape(shape), log_likelihood.reshape(shape)
        )

    def _run_checks(self) -> list[Check]:
        return check_residuals(self._composition, self._residuals(), self._variables)

    def _residuals(self) -> Residuals:
        """Compute the residuals of the last draw."""
        state = in_double_precision({name: draws[-1] for name, draws in self._variables.items()})
        residuals = residuals_at(self._kernel.sweeper, state, self.sampling.rng("checks"))
        del self._kernel.sweeper  # free its cached tables, which can be larger than the draws
        return residuals

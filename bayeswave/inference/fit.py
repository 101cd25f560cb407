"""The base classes of Bayesian fits, with their diagnostics, their checks and their ArviZ output.

`SampledFit` is any fit that holds draws. `BayesianFit` adds the PyMC model whose posterior they
come from.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import CheckWarning, ConvergenceWarning, InputError, warn
from bayeswave.core.fit import Fit
from bayeswave.core.results import KeepDraws, chosen_draws
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check, checks_table, checks_wanted
from bayeswave.inference.diagnostics import MAX_THIN, convergence_failure, diagnose, longer_sampling
from bayeswave.inference.groups import ArvizExport, trace_groups
from bayeswave.inference.kernel import Edit, Kernel, last_draws, portable_labels
from bayeswave.inference.opening import Job


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledFit(Fit):
    """A fit that holds posterior draws, with convergence diagnostics and predictive checks."""

    @property
    @abstractmethod
    def _diagnostics(self) -> pd.DataFrame:
        """The table that `diagnostics` returns a copy of."""

    @abstractmethod
    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """What `to_arviz` exports.

        `draws` holds indices into the pooled draws of all chains. It is laid out over (chain,
        draw), as the result is to be.
        """

    @abstractmethod
    def _run_checks(self) -> list[Check]:
        """Run the predictive checks that suit this kind of fit."""

    def to_arviz(self, *, keep_draws: KeepDraws = True, seed: Seed = None) -> Any:
        """Export the fit to ArviZ, with all members together and on the data's own time axis.

        Parameters
        ----------
        keep_draws
            True for all draws, or how many to keep as one chain.
        seed
            The seed of the posterior predictive draws. By default it is derived from the fit's.

        Returns
        -------
        DataTree, or InferenceData with ArviZ 0.23
            `posterior` holds the quantities that the fit reports. `observed_data`,
            `posterior_predictive` and `log_likelihood` are those of `y`, in its own units and at
            the rows that were fitted.

        Examples
        --------
        >>> y = np.repeat([0.0, 5.0], 32) + np.random.default_rng(0).normal(size=64)
        >>> whole = bw.Shrinkage(wavelet="haar").fit(y, seed=0, engine="direct").to_arviz()
        >>> whole.posterior["signal"].dims
        ('chain', 'draw', 'time')
        """
        from bayeswave.core.stack import as_idata

        draws = chosen_draws(keep_draws, self.sampling.shape)
        if draws is None:
            raise InputError("keep_draws must be True, or a number of at least 1.")
        groups = self._arviz_export(draws, self.sampling.rng("to_arviz", seed)).groups()
        return as_idata(self._drop_invalid_groups(groups))

    def diagnostics(self) -> pd.DataFrame:
        """The convergence diagnostics of the chains.

        Returns
        -------
        pandas.DataFrame
            For each identified quantity, the largest `r_hat` and the smallest bulk effective sample
            size `ess` among its entries.
        """
        return self._diagnostics.copy()

    def check(self) -> pd.DataFrame:
        """Predictive checks of the ways in which this model most often fails to describe its data.

        A check fails if the fault is both large enough to matter and too large for chance. `fit`
        gives one ``CheckWarning`` for all failed checks, and the summary repeats them.

        Returns
        -------
        pandas.DataFrame
            Each check's `value`, its `limit`, whether it is `ok`, and the `remedy` for a failure.

        Examples
        --------
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> fit = bw.TimeVaryingTransfer(ar=0).fit(x, x + noise, seed=0, engine="direct")
        >>> bool(fit.check()["ok"].all())
        True
        """
        self._require_checkable()
        return checks_table(self._checks)

    @cached_property
    def _checks(self) -> list[Check]:
        return self._run_checks()

    @property
    def _keeps_likelihood(self) -> bool:
        """Whether the data have the estimator's likelihood, which an edit may have replaced."""
        return True

    def _require_checkable(self) -> None:
        """Raise `InputError` if an edit has made the predictive checks meaningless."""

    def _drop_invalid_groups(self, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Drop the groups that assume the estimator's likelihood, if an edit has replaced that."""
        if self._keeps_likelihood:
            return groups
        invalid = ("log_likelihood", "posterior_predictive")
        return {name: group for name, group in groups.items() if name not in invalid}

    @property
    def _thin(self) -> int:
        """The largest number of sweeps that any chain made for one draw."""
        return self.sampling.thin

    def _cautions(self) -> list[str]:
        return [f"{check.fault} {check.remedy}" for check in self._checks if not check.ok]

    def _sampling_facts(self) -> dict[str, Any]:
        """The lines of the summary that describe the sampling and the checks."""
        table = self._diagnostics
        facts: dict[str, Any] = {"draws": f"{self.sampling.chains} x {self.sampling.draws:,}"}
        if self._thin > 1:
            facts["most sweeps for a draw"] = self._thin
        if not table.empty:
            facts["largest R-hat"] = f"{table['r_hat'].max():.3f}"
            facts["fewest effective draws"] = int(table["ess"].min())
        passed = sum(check.ok for check in self._checks)
        return facts | {"checks passed": f"{passed} of {len(self._checks)}"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianFit(SampledFit):
    """A fit that holds draws from the posterior of a PyMC model, which the user may have edited."""

    edit: Edit | None = None

    @property
    @abstractmethod
    def _job(self) -> Job:
        """The estimator and the data, from which the kernel and the model are rebuilt."""

    @property
    @abstractmethod
    def _posterior(self) -> xr.Dataset:
        """The draws of the kernel's variables."""

    @abstractmethod
    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """A member's group `observed_data`, and its `log_likelihood` where that is defined."""

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` whose posterior was sampled. An edited one is not saved with the fit."""
        if self.edit is None:
            return self._job.model(self._member)
        if self.edit.model is None:
            raise InputError(
                "This fit's model was edited, and an edited model is not stored with its fit. "
                "Build and edit it again; the answers and idata do not need it."
            )
        return self.edit.model

    @cached_property
    def idata(self) -> Any:
        """The trace of `pymc_model`, in the installed ArviZ's own container."""
        return self._trace(self._kernel, self._posterior)

    def _require_checkable(self) -> None:
        if self.edit is not None and self._job.supports_new_likelihood:
            self.edit.require_likelihood("check()")

    def _sampling_facts(self) -> dict[str, Any]:
        facts = super()._sampling_facts()
        return facts if self.edit is None else {"model": "edited"} | facts

    @property
    def _keeps_likelihood(self) -> bool:
        return self.edit is None or self.edit.keeps_likelihood

    @property
    def _member(self) -> dict[str, Any]:
        """The settings of the member whose draws are held. They are empty without an average."""
        return {}

    @cached_property
    def _kernel(self) -> Any:
        return self._job.kernel_of(**self._member)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._kernel.monitored_quantities(self._posterior), self._kernel.tolerance)

    @cached_property
    def _checks(self) -> list[Check]:
        if not self._keeps_likelihood and self._job.supports_new_likelihood:
            return []
        return self._run_checks()

    def _trace(self, kernel: Kernel, posterior: xr.Dataset) -> Any:
        """Put one member's draws into ArviZ's container, much as ``pm.sample`` would."""
        from bayeswave.core.stack import as_idata

        with_deterministics = posterior.assign(kernel.deterministics(posterior))
        groups = trace_groups(with_deterministics) | self._data_groups(kernel, posterior)
        labels = {
            name: (dim, portable_labels(values)) for name, (dim, values) in kernel.labels.items()
        }
        groups["constant_data"] = xr.Dataset(
            {name: (dim, values) for name, (dim, values) in labels.items() if len(values)}
        )
        coords = {**kernel.coords, **kernel.display_coords()}
        for name, group in groups.items():
            group_coords = {dim: coords[dim] for dim in coords if dim in group.dims}
            if name == "log_likelihood" and "time" in labels:
                group_coords["time"] = labels["time"]
            groups[name] = group.assign_coords(group_coords)
        return as_idata(self._drop_invalid_groups(groups))


F = TypeVar("F", bound=BayesianFit)
S = TypeVar("S", bound=SampledFit)


def with_warnings(fit: S) -> S:
    """Warn if the fit's chains have not converged, or if it fails a check. Then return the fit."""
    if fault := convergence_failure(fit.diagnostics()):
        warn(
            f"The chains may not have converged: {fault}. Fit again with more draws and "
            "tune; fit.diagnostics() has the details.",
            ConvergenceWarning,
        )
    if checks_wanted() and fit._keeps_likelihood:
        cautions = fit._cautions()
        if cautions:
            warn(f"The model misses its data. {' '.join(cautions)} See fit.check().", CheckWarning)
    return fit


def until_converged(
    attempt: Callable[[Sampling, xr.Dataset | None], F],
    sampling: Sampling,
    most_thin: int = MAX_THIN,
) -> F:
    """Fit, and continue the chains with more sweeps for each draw while they have not converged.

    ``attempt(sampling, after)`` makes one fit, and should pass `after` to `engines.sample`. The
    sweeps for each draw rise up to `most_thin`. The last fit is returned, with any warnings.
    """
    fit = attempt(sampling, None)
    if fit.edit is not None:
        most_thin = Edit.MAX_THIN
    while convergence_failure(table := fit.diagnostics()):
        extended = longer_sampling(sampling, table, most_thin)
        if extended is None:
            break
        sampling = extended
        fit = attempt(sampling, last_draws(fit._posterior))
    return with_warnings(fit)

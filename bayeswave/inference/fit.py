"""What every Bayesian fit adds to a fit."""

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
from bayeswave.inference.checks import Check, as_table, checks_wanted
from bayeswave.inference.diagnostics import MOST_THIN, diagnose, fault_in, longer
from bayeswave.inference.groups import WholeAnswer, trace_groups
from bayeswave.inference.kernel import Edit, Kernel, last_draws, portable
from bayeswave.inference.opening import Job


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledFit(Fit):
    """A fit that holds draws, and can say whether to trust them."""

    @property
    @abstractmethod
    def _diagnostics(self) -> pd.DataFrame:
        """The table of `diagnostics`."""

    @abstractmethod
    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """The answer at these pooled draws, which are given over (chain, draw)."""

    @abstractmethod
    def _run_checks(self) -> list[Check]:
        """Compare the fit with its data."""

    def to_arviz(self, *, keep_draws: KeepDraws = True, seed: Seed = None) -> Any:
        """The whole answer for ArviZ: all members together, on the data's own time axis.

        Parameters
        ----------
        keep_draws
            True for all draws, or how many to keep as one chain.
        seed
            For the posterior predictive draws. By default it follows from the fit's.

        Returns
        -------
        DataTree, or InferenceData with ArviZ 0.23
            `posterior` holds what the fit answers. `observed_data`, `posterior_predictive` and
            `log_likelihood` hold `y` in its own units, at the rows that were fitted.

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
        groups = self._whole_answer(draws, self.sampling.rng("to_arviz", seed)).groups()
        return as_idata(self._true_to_the_edit(groups))

    def diagnostics(self) -> pd.DataFrame:
        """Whether the chains agree.

        Returns
        -------
        pandas.DataFrame
            The worst `r_hat` and bulk effective sample size `ess` of each identified quantity.
        """
        return self._diagnostics.copy()

    def check(self) -> pd.DataFrame:
        """Whether the model describes its data: predictive checks of what it most often gets wrong.

        A check fails if the fault is both large enough to matter and too large for chance. `fit`
        has then given one ``CheckWarning``, and the summary repeats it.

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
        self._require_own_noise()
        return as_table(self._checks)

    @cached_property
    def _checks(self) -> list[Check]:
        return self._run_checks()

    @property
    def _has_own_likelihood(self) -> bool:
        return True

    def _require_own_noise(self) -> None:
        """Refuse to check a fit whose noise an edit has replaced."""

    def _true_to_the_edit(self, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Without the groups that rest on the estimator's likelihood, if an edit replaced it."""
        dropped = () if self._has_own_likelihood else ("log_likelihood", "posterior_predictive")
        return {name: group for name, group in groups.items() if name not in dropped}

    @property
    def _thin(self) -> int:
        return self.sampling.thin

    def _cautions(self) -> list[str]:
        return [f"{check.fault} {check.remedy}" for check in self._checks if not check.ok]

    def _sampling_facts(self) -> dict[str, Any]:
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
        """The `observed_data` and, where it has a meaning, the `log_likelihood` of a member."""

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

    def _require_own_noise(self) -> None:
        if self.edit is not None and self._job.follows_likelihood:
            self.edit.refuse_noise("check()")

    def _sampling_facts(self) -> dict[str, Any]:
        return ({} if self.edit is None else {"model": "edited"}) | super()._sampling_facts()

    @property
    def _has_own_likelihood(self) -> bool:
        return self.edit is None or self.edit.keeps_likelihood

    @property
    def _member(self) -> dict[str, Any]:
        """The settings of the member whose draws are held."""
        return {}

    @cached_property
    def _kernel(self) -> Any:
        return self._job.kernel_of(**self._member)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._kernel.identified(self._posterior), self._kernel.tolerance)

    @cached_property
    def _checks(self) -> list[Check]:
        return (
            self._run_checks()
            if self._has_own_likelihood or not self._job.follows_likelihood
            else []
        )

    def _trace(self, kernel: Kernel, posterior: xr.Dataset) -> Any:
        from bayeswave.core.stack import as_idata

        whole = posterior.assign(kernel.recorded(posterior))
        groups = trace_groups(whole) | self._data_groups(kernel, posterior)
        coords = {**kernel.coords, **kernel.telling_coords()}
        labels = {name: (dim, portable(values)) for name, (dim, values) in kernel.labels.items()}
        groups["constant_data"] = xr.Dataset({k: v for k, v in labels.items() if len(v[1])})
        for name, group in groups.items():
            own = {dim: coords[dim] for dim in coords if dim in group.dims}
            if name == "log_likelihood" and "time" in labels:
                own["time"] = labels["time"]
            groups[name] = group.assign_coords(own)
        return as_idata(self._true_to_the_edit(groups))


F = TypeVar("F", bound=BayesianFit)
S = TypeVar("S", bound=SampledFit)


def with_warnings(fit: S) -> S:
    """The fit, after a warning if its chains cannot be trusted, and one if it misses its data."""
    if fault := fault_in(fit.diagnostics()):
        warn(
            f"The chains may not have converged: {fault}. Fit again with more draws and "
            "tune; fit.diagnostics() has the details.",
            ConvergenceWarning,
        )
    if checks_wanted() and fit._has_own_likelihood and (cautions := fit._cautions()):
        warn(f"The model misses its data. {' '.join(cautions)} See fit.check().", CheckWarning)
    return fit


def until_converged(
    attempt: Callable[[Sampling, xr.Dataset | None], F],
    sampling: Sampling,
    most_thin: int = MOST_THIN,
) -> F:
    """The fit from `attempt`, whose chains go on with more sweeps for each draw while they fail.

    Its second argument is the `after` of `engines.sample`.
    """
    fit = attempt(sampling, None)
    most_thin = most_thin if fit.edit is None else Edit.MOST_THIN
    while fault_in(table := fit.diagnostics()) and (again := longer(sampling, table, most_thin)):
        fit, sampling = attempt(again, last_draws(fit._posterior)), again
    return with_warnings(fit)

"""The `bayes` method: a pilot settles the memory and the prior, and the kernel fills the gaps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.baseline_error import baseline_effects
from bayeswave.imputation.checks import check_imputation
from bayeswave.imputation.features import Centring
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.latent import Latent, describe
from bayeswave.imputation.pilot import job_of, settle
from bayeswave.imputation.settings import ImputerSettings
from bayeswave.imputation.steady import steady_share
from bayeswave.inference import checks
from bayeswave.inference.diagnostics import measure, tabulate
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import (
    WholeAnswer,
    data_groups,
    normal_log_likelihood,
    over_time,
)
from bayeswave.inference.mixture import pooled
from bayeswave.inference.opening import Job
from bayeswave.spectra.baseline import Baseline

# Long gaps can hold the change points around them in place, which far longer runs do not mend.
_MOST_THIN = 4
_CHECKED_GAPS = 2000


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(ImputerFit, BayesianFit):
    """An `Imputer` fitted by `bayes`.

    A fit that was saved without a `latent` modelled the user's own table. `baseline_effects` is
    over (wave, gap of the model). `steady_values` holds the draws of the gaps that come from the
    model without change points, and take the place of as many of the `posterior`'s.
    """

    centring: Centring
    posterior: xr.Dataset
    latent: Latent | None = None
    baseline_effects: Array | None = None
    steady_values: Array | None = None
    widening: float = 1.0

    def change_probability(self) -> xr.DataArray:
        """The probability that the dependence changes at each row where the model lets it.

        Returns
        -------
        xarray.DataArray
            Over `time`.
        """
        chance = self.posterior["change"].mean(("chain", "draw"))
        times = time_coordinate(self.x.index[chance["boundary"].to_numpy()])
        return xr.DataArray(chance.to_numpy(), {"time": times}, name="change")

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.x, self.latent, self.baseline, self.centring)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """The diagnostics of the two models together, where both supply draws."""
        kernel, steady = self._kernel, self.steady_values
        own = measure(kernel.identified(self.posterior))
        if steady is None:
            return tabulate(own)
        other = measure(kernel.identified({"gap_values": steady[None]}))
        share = len(steady) / self.sampling.total
        return pooled([own, other], np.array([1 - share, share]))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    @cached_property
    def _gap_values(self) -> Array:
        count = self.sampling.total
        if "gap_values" not in self.posterior:
            return np.zeros((count, 0))
        values = self.posterior["gap_values"].to_numpy().reshape(count, -1)
        if self.steady_values is not None:
            values, own = values.copy(), len(self.steady_values)
            values[np.sort(self.sampling.rng("members").choice(count, own, replace=False))] = (
                self.steady_values
            )
        return values

    @property
    def _circular(self) -> list[int]:
        return [] if self.latent is None else self.latent.circular

    def _in_units(self, gaps: Array) -> Array:
        if self.latent is None:
            return super()._in_units(gaps)
        rows, channels = (at[gaps] for at in self._gap_cells)
        out = np.empty((self.sampling.total, len(gaps)))
        for p in np.unique(channels):
            own = rows[channels == p]
            out[:, channels == p] = self._channel(partial(self._column, own), own, int(p))
        return out

    def _column(self, rows: Array, column: int) -> Array:
        """The model's values at some gaps of one column, with the errors of what was settled."""
        kernel, effects = self._kernel, self.baseline_effects
        assert effects is not None
        gaps = np.searchsorted(kernel.gaps, rows * kernel.channels + column)
        errors = self.sampling.rng(f"baseline {column}").standard_normal(
            (self.sampling.total, len(effects))
        )
        # Centred, they widen the band and leave its middle alone.
        values = self._gap_values[:, gaps]
        values = values + (self.widening - 1) * (values - values.mean(axis=0))
        return values + (errors - errors.mean(axis=0)) @ effects[:, gaps]

    def _channel(self, column: Callable[[int], Array], rows: Array, p: int) -> Array:
        """One of the user's channels at these rows, from the model's values of any column there."""
        latent = self.latent
        if latent is None:
            return self.baseline.at(rows)[:, p] + self.baseline.scale[p] * column(p)
        values = latent.value(self.baseline, column(p), rows, p)
        if p not in latent.circular:
            return values
        sine = latent.value(self.baseline, column(latent.sine_of(p)), rows, latent.sine_of(p))
        return np.degrees(np.arctan2(sine, values)) % 360

    def _data_groups(
        self, kernel: ImputationKernel, posterior: xr.Dataset
    ) -> dict[str, xr.Dataset]:
        cells = kernel.coords["cell"]
        return data_groups("x", xr.DataArray(kernel.x.ravel()[cells], {"cell": cells}))

    def _one_step(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """The model's table at a draw, and then the three results of `Design.one_step`."""
        at, kernel = divmod(draw, self.sampling.draws), self._kernel
        state = {name: self.posterior[name].to_numpy()[at] for name in kernel.dims}
        table = kernel.completed(state)
        return table, *kernel.design.one_step(state["change"], state["prior_rows"], table, rng)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`y` holds each complete row, given its past. ArviZ cannot score a row with a gap."""
        x, design = self.x, self._kernel.design
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows = np.flatnonzero((~np.isnan(x.values[1:])).all(axis=1)) + 1
        fresh = np.empty((*draws.shape, len(rows), design.x.shape[1]))
        density, jacobian = np.empty(fresh.shape), self._log_jacobian()
        for at in np.ndindex(draws.shape):
            table, scores, sd, again = self._one_step(int(draws[at]), rng)
            cells = normal_log_likelihood(scores * sd, sd) + jacobian
            bound = (scores + (design.x - table) / sd).ravel()[design.censored]
            cells.ravel()[design.censored] = special.log_ndtr(-design.sides * bound)
            density[at] = np.where(np.isnan(design.x[rows]), 0, cells[rows])
            fresh[at] = again[rows]
        # The sine of a direction is a further column of the model, after the user's channels.
        density, sines = np.split(density, [len(x.channels)], axis=-1)
        density[..., self._circular] += sines
        predictive = [
            self._channel(lambda c: fresh[..., c], rows, p) for p in range(len(x.channels))
        ]
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        observed = over_time(x.values[rows], x.index[rows], x.channels)
        return WholeAnswer(posterior, observed, np.stack(predictive, axis=-1), density)

    def _log_jacobian(self) -> Array:
        """Over (row, column): from the model's table to the user's, or a direction's two parts."""
        scale, latent = self.baseline.scale, self.latent
        total = -np.log(np.where(scale > 0, scale, 1))
        if latent is None:
            return total
        slopes = [
            link.log_slope(v) for link, v in zip(latent.links, latent.table(self.x).T, strict=True)
        ]
        return total + np.transpose(slopes) - np.log(latent.spread_at(np.arange(len(self.x))))

    def _run_checks(self) -> list[checks.Check]:
        x, n = self.x, len(self.x.channels)
        scores = self._one_step(self.sampling.total - 1, self.sampling.rng("check"))[1]
        scores = np.where(np.isnan(self._kernel.x), np.nan, scores)[:, :n]
        channels, negative = self._gap_cells[1], np.zeros(n)
        wanted = np.flatnonzero(self._filled[np.isnan(x.values)])
        wanted = wanted[:: 1 + len(wanted) // _CHECKED_GAPS]
        below = np.mean(self._in_units(wanted) < 0, axis=0)
        for p in np.unique(channels[wanted]):
            negative[p] = below[channels[wanted] == p].mean()
        return check_imputation(x, scores, negative)

    def _findings(self) -> list[str]:
        return [] if self.latent is None else describe(self.latent, self.x)

    def _method_facts(self) -> dict[str, Any]:
        changes = float(self.posterior["change"].to_numpy().sum(axis=2).mean())
        facts: dict[str, Any] = {"memory": self.centring.memory, "change points": changes}
        if self.steady_values is not None:
            facts["weight without change points"] = len(self.steady_values) / self.sampling.total
        return facts | self._sampling_facts()


def _widening(kernel: ImputationKernel) -> float:
    """The prior's centre was fitted to these rows, so it does worse in the gaps than on them.

    The factor is the root of Akaike's final prediction error, for as many rows as are complete.
    """
    rows = len(kernel.x) * np.mean(~np.isnan(kernel.x)) ** 2
    features = min(len(kernel.centring.whitener) - kernel.channels, rows / 3)
    return float(np.sqrt((rows + features) / (rows - features)))


def _steady_values(
    kernel: ImputationKernel, x: Series, latent: Latent, baseline: Baseline, sampling: Sampling
) -> Array | None:
    """The steady model's share of the draws of the gaps, if it has any."""
    table, missing = latent.table(x), np.isnan(x.values)
    sd = np.nanstd(table, axis=0)

    def value(working: Array, rows: Array, column: int) -> Array:
        return latent.value(baseline, working, rows, column) / (sd[column] or np.inf)

    share = steady_share(
        kernel, np.hstack([missing, missing[:, latent.circular]]), value, sampling.cores
    )
    if not (count := int(share * sampling.total)):
        return None
    # Without change points to find, a chain forgets its start within a few sweeps.
    draws, tune = -(-count // sampling.chains), sampling.tune // 4
    how = replace(sampling, draws=draws, tune=tune, engine="direct")
    values = sample(kernel.variant(steady=True), how, "Filling gaps", "steady")["gap_values"]
    return values.to_numpy().reshape(-1, len(kernel.gaps))[:count]


def build_model(estimator: ImputerSettings, x: Series) -> Any:
    """The unsampled ``pm.Model``."""
    return job_of(estimator, x, *settle(estimator, x)).model()


def fit_bayes(
    estimator: ImputerSettings, x: Series, sampling: Sampling, model: Any = None
) -> ImputerFit:
    """Take out the baseline, settle the prior, and sample."""
    latent, baseline, centring = settle(estimator, x)
    job = job_of(estimator, x, latent, baseline, centring)
    kernel, edit = job.kernel_of(), job.edit(model)

    steady = None if edit is not None else _steady_values(kernel, x, latent, baseline, sampling)

    def attempt(how: Sampling, after: xr.Dataset | None) -> BayesianImputerFit:
        posterior = sample(kernel, how, "Filling gaps", edit=edit, after=after)
        filled = kernel.completed({name: posterior[name].to_numpy()[0, -1] for name in kernel.dims})
        spread = latent.spread_at(np.arange(len(x)))
        return BayesianImputerFit(
            estimator=estimator, sampling=how, x=x, baseline=baseline, centring=centring,
            posterior=posterior, edit=edit, latent=latent, steady_values=steady,
            widening=1.0 if "scale" in (estimator.priors or {}) else _widening(kernel),
            baseline_effects=baseline_effects(kernel.design, baseline, spread, filled),
        )  # fmt: skip

    return until_converged(attempt, sampling, _MOST_THIN)

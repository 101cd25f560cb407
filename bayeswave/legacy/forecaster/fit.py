"""The forecaster's fit: a weighted average of posteriors, with its forecasts and its checks.

Every saved `BayesianForecastFit` needs this. The members of the average differ in their scale (raw
or log), in whether a suspect last value is treated as missing, and in the length of their history.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.inference import checks, mixture
from bayeswave.inference.groups import (
    ArvizExport,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job
from bayeswave.legacy.forecaster.checks import check_forecast
from bayeswave.legacy.forecaster.history import History
from bayeswave.legacy.forecaster.kernel import ForecastKernel, one_draw
from bayeswave.legacy.forecaster.paths import future_paths
from bayeswave.legacy.forecaster.plan import Plan
from bayeswave.legacy.forecaster.sweep import FREEDOM
from bayeswave.time.axis import calendar_periods


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes`.

    Attributes
    ----------
    periods
        The lengths of the seasons, in rows.
    draws
        Each member's draws, as `kernel.pooled_draws` gives them.
    scale_in_units
        Whether ``priors["scale"]`` was converted from the units of y for a member on the log scale.
        In a file without this field it was not.
    plan
        What was detected in the series before sampling. A fit without one has a constant slope and
        a constant season.
    holidays_share_days
        Whether two holidays on one day share that day. If not, their effects add up.
    """

    periods: tuple[float, ...]
    draws: list[dict[str, Array]]
    scale_in_units: bool = False
    plan: Plan | None = None
    holidays_share_days: bool = False

    @property
    def _job(self) -> Job:
        return Job(self.estimator, [self.y, self.x], self._history.kernel_of)

    @cached_property
    def _history(self) -> History:
        conventions = self.scale_in_units, self.holidays_share_days
        return History(self.estimator, self.y, self.x, self.periods, self.plan, *conventions)

    @cached_property
    def _kernels(self) -> list[ForecastKernel]:
        return [self._job.kernel_of(**settings) for settings in self.mixture.settings]

    def _data_groups(self, kernel: ForecastKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The groups for ArviZ: each row's one-step median `fitted`, a replicate and a likelihood.

        Only the members that were fitted to all rows have these for every row. So each other member
        is represented by the one of those that has its scale.
        """
        settings = self.mixture.settings
        representative = np.array(
            [settings.index({"scale": member_settings["scale"]}) for member_settings in settings]
        )
        members = representative[mixture.assign_members(self.weights, self.sampling).ravel()]
        rows, history = self._kernels[0].coords["row"], self._history
        rows = np.flatnonzero(history.lit(np.arange(len(history.y))))[rows]
        y, amplitude = (
            over_time(history.y.column[rows], history.y.index[rows]),
            history.amplitude(rows),
        )
        check_memory(4 * draws.size * len(y), "The whole answer", "Give keep_draws a number")
        fitted, predictive, density = np.empty((3, *draws.shape, len(y)))
        for position in np.ndindex(draws.shape):
            kernel, member = self._kernels[members[draws[position]]], members[draws[position]]
            draw = one_draw(self.draws[member], int(draws[position]))
            errors, sd = kernel.errors(draw)
            median = kernel.design.observed - errors
            values = np.array([median, median + sd * rng.standard_t(FREEDOM, len(y))])
            fitted[position], predictive[position] = amplitude * (
                np.exp(values) if kernel.design.log else values
            )
            density[position] = kernel.log_likelihood(draw) - np.log(amplitude)
        return ArvizExport(
            {"fitted": over_draws(fitted, ("time",), y.coords)}, y, predictive, density
        )

    def _run_checks(self) -> list[checks.Check]:
        """Check the one-step errors of the heaviest member that was fitted to all rows."""
        uses_all_rows = [len(settings) == 1 for settings in self.mixture.settings]
        heaviest = int(np.argmax(self.weights * uses_all_rows))
        kernel = self._kernels[heaviest]
        index, calendar = (
            kernel.index,
            calendar_periods(self.y.index) * (len(kernel.y) == len(self._history.y)),
        )
        errors = kernel.errors(one_draw(self.draws[heaviest]))
        return check_forecast(
            kernel.design,
            *errors,
            index,
            calendar,
            doubted=self.plan is not None and self.plan.doubted >= 0,
        )

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        """Simulate paths over (draw, step, 1), from `future` covariates over (step, column)."""
        members = mixture.assign_members(self.weights, self.sampling).ravel()
        history, damping = self._history, self.estimator.damping
        assert damping is not None  # such fits were saved with a number
        history.warn_of_new_holidays(len(future))
        time = len(history.y) + np.arange(len(future))
        # Only modelled rows are simulated, and at least one. Any other row takes the value of the
        # next modelled row, or of the last if none follows, and then its own amplitude.
        is_simulated = history.lit(time) | (time == time[-1]) & ~history.lit(time).any()
        source_step = np.minimum(np.cumsum(is_simulated) - is_simulated, is_simulated.sum() - 1)
        future = np.hstack([future, history.known_columns(len(future))[len(history.y) :]])[
            is_simulated
        ]
        paths = np.empty((len(members), len(future)))
        for member, (kernel, draws) in enumerate(zip(self._kernels, self.draws, strict=True)):
            if (members == member).any():
                member_draws = {name: values[members == member] for name, values in draws.items()}
                paths[members == member] = future_paths(kernel, member_draws, future, damping, rng)
        return (paths[:, source_step] * history.amplitude(time))[..., None]

    def _clip_paths(self, values: Array) -> Array:
        """Clip forecasts at zero if the data are never negative.

        A fit without a `plan`, or of a constant series, follows the base class's rule instead.
        """
        if self.plan is None or not self.y.spread[0]:  # a constant has no scale for its noise
            return super()._clip_paths(values)
        return np.maximum(values, 0) if np.nanmin(self.y.values) >= 0 else values

    def _findings(self) -> list[str]:
        return [] if self.plan is None else self.plan.findings(self._history.y)

    def _method_facts(self) -> dict[str, Any]:
        periods = ", ".join(f"{period:g}" for period in self.periods) or "none"
        facts = {
            "rows used": len(self._history.y),
            "periods": periods,
            "scale": self._weights_by("scale"),
        }
        if short_history := self.mixture.settings[-1].get("rows"):
            facts["rows used for half of the paths"] = short_history
        return facts | self._sampling_facts()

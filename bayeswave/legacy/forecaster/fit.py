"""The fit: a posterior on the raw scale and one on the log scale, weighed."""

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
    WholeAnswer,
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
    """A `Forecaster` fitted by `bayes`. `draws` holds each member's pooled draws.

    `scale_in_units` says whether ``priors["scale"]`` was converted for the log. Saved fits
    without the field have their draws in the unconverted unit. Those without a `plan` have a
    steady slope and season. Without `holidays_share_days`, the effects of two holidays on one day
    add up.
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
        forms = self.scale_in_units, self.holidays_share_days
        return History(self.estimator, self.y, self.x, self.periods, self.plan, *forms)

    @cached_property
    def _kernels(self) -> list[ForecastKernel]:
        return [self._job.kernel_of(**settings) for settings in self.mixture.settings]

    def _data_groups(self, kernel: ForecastKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`fitted` is each row's median given its past, and `y` is drawn about it.

        Only the members that learn from all rows have these, so they stand in for the rest.
        """
        settings = self.mixture.settings
        whole = np.array([settings.index({"scale": own["scale"]}) for own in settings])
        members = whole[mixture.assign_members(self.weights, self.sampling).ravel()]
        rows, history = self._kernels[0].coords["row"], self._history
        rows = np.flatnonzero(history.lit(np.arange(len(history.y))))[rows]
        y, size = over_time(history.y.column[rows], history.y.index[rows]), history.amplitude(rows)
        check_memory(4 * draws.size * len(y), "The whole answer", "Give keep_draws a number")
        fitted, predictive, density = np.empty((3, *draws.shape, len(y)))
        for at in np.ndindex(draws.shape):
            kernel, member = self._kernels[members[draws[at]]], members[draws[at]]
            draw = one_draw(self.draws[member], int(draws[at]))
            errors, sd = kernel.errors(draw)
            median = kernel.design.observed - errors
            values = np.array([median, median + sd * rng.standard_t(FREEDOM, len(y))])
            fitted[at], predictive[at] = size * (np.exp(values) if kernel.design.log else values)
            density[at] = kernel.log_likelihood(draw) - np.log(size)
        return WholeAnswer(
            {"fitted": over_draws(fitted, ("time",), y.coords)}, y, predictive, density
        )

    def _run_checks(self) -> list[checks.Check]:
        whole = [len(settings) == 1 for settings in self.mixture.settings]
        heaviest = int(np.argmax(self.weights * whole))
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
        members = mixture.assign_members(self.weights, self.sampling).ravel()
        history, damping = self._history, self.estimator.damping
        assert damping is not None  # such fits were saved with a number
        history.warn_of_new_holidays(len(future))
        time = len(history.y) + np.arange(len(future))
        # Twilight follows the next lit row, or at the horizon the last.
        lit = history.lit(time) | (time == time[-1]) & ~history.lit(time).any()
        step = np.minimum(np.cumsum(lit) - lit, lit.sum() - 1)
        future = np.hstack([future, history.known_columns(len(future))[len(history.y) :]])[lit]
        paths = np.empty((len(members), len(future)))
        for i, (kernel, draws) in enumerate(zip(self._kernels, self.draws, strict=True)):
            if (members == i).any():
                own = {name: values[members == i] for name, values in draws.items()}
                paths[members == i] = future_paths(kernel, own, future, damping, rng)
        return (paths[:, step] * history.amplitude(time))[..., None]

    def _bounded(self, values: Array) -> Array:
        if self.plan is None or not self.y.spread[0]:  # a constant has no scale for its noise
            return super()._bounded(values)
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
        if short := self.mixture.settings[-1].get("rows"):
            facts["rows used for half of the paths"] = short
        return facts | self._sampling_facts()

"""The `bayes` method: a posterior on the raw scale and one on the log scale, weighed."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.timeaxis import calendar_periods
from bayeswave.core.typing import Array
from bayeswave.forecasting.checks import check_forecast
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.history import History
from bayeswave.forecasting.kernel import ForecastKernel, one_draw, pooled_draws
from bayeswave.forecasting.paths import future_paths
from bayeswave.forecasting.plan import Plan
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.sweep import FREEDOM
from bayeswave.inference import checks, mixture
from bayeswave.inference.diagnostics import MOST_THIN
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import (
    WholeAnswer,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job

#: The power on each scale's likelihood in its weight. At 1, one scale would nearly always win.
TEMPERING = 0.05
# So few rows may not tell a changing season from a wandering level, and chains cross slowly
# between the two. Their sweeps are cheap, so they may go on for longer.
_SHORT_HISTORY = 250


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
        history = self._history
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
                paths[members == i] = future_paths(kernel, own, future, self.estimator.damping, rng)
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


def _digest(kernel: ForecastKernel, posterior: xr.Dataset) -> tuple[dict[str, Array], float]:
    """The draws that paths need, and the log likelihood of y itself at their mean."""
    draws = pooled_draws(posterior)
    return draws, float(kernel.log_likelihood(one_draw(draws)).sum())


def _weigh(shares: Array, judge: int, digests: list[tuple[Any, float]]) -> Array:
    """Each variant has its share, and each scale its tempered likelihood in the variant `judge`."""
    scores = np.reshape([score for _, score in digests], (len(shares), -1))[judge]
    weights = softmax(TEMPERING * scores)
    weights[weights < 0.01] = 0
    return np.kron(shares, weights / weights.sum())


def _average(history: History) -> mixture.Average[Any]:
    """A member for each scale, with and without a doubted last row, of long and of short memory."""
    estimator, plan = history.estimator, history.plan
    scales = [] if estimator.log else ["raw"]
    if estimator.log is not False and np.nanmin(history.y.column) > 0:
        scales.append("log")
    variants: list[dict[str, Any]] = [{}]
    shares = np.ones(1)
    if plan is not None and plan.doubted >= 0:
        variants, shares = (
            [{}, {"drop_last": True}],
            np.array([1 - plan.outlier_share, plan.outlier_share]),
        )
    judge = len(variants) - 1
    if rows := history.short_rows:
        variants, shares = (
            variants + [own | {"rows": rows} for own in variants],
            np.tile(shares / 2, 2),
        )
    settings = [{"scale": scale} | own for own in variants for scale in scales]
    weigh = partial(_weigh, shares, judge)
    most_thin = MOST_THIN * (4 if len(history.y) <= _SHORT_HISTORY else 1)
    return mixture.Average(
        settings, history.kernel_of, _digest, weigh, "Sampling", most_thin=most_thin
    )


def build_model(estimator: ForecastSettings, y: Series, x: Series | None) -> Any:
    """The unsampled ``pm.Model`` of the likelier scale."""
    average = _average(History.settled(estimator, y, x))
    return Job(estimator, [y, x], average.kernel_of, average.heaviest).model()


def fit_bayes(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling, model: Any = None
) -> ForecastFit:
    """Sample each member."""
    history = History.settled(estimator, y, x)
    average = _average(history)
    edit = Job(estimator, [y, x], average.kernel_of, average.heaviest).edit(model)
    found, digests = average.sample(sampling, edit)
    fit = BayesianForecastFit(
        estimator=estimator, sampling=sampling, y=y, x=x, mixture=found, periods=history.periods,
        draws=[draws for draws, _ in digests], scale_in_units=True, plan=history.plan, edit=edit,
        holidays_share_days=True,
    )  # fmt: skip
    return with_warnings(fit)

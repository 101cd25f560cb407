"""The `bayes` method: a posterior on the raw scale and one on the log scale, weighed."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.checks import check_forecast
from bayeswave.forecasting.features import choose_periods
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.kernel import ForecastKernel, one_draw, pooled_draws
from bayeswave.forecasting.paths import future_paths
from bayeswave.forecasting.settings import PRIORS, ForecastSettings
from bayeswave.forecasting.sweep import FREEDOM
from bayeswave.inference import checks, mixture
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import (
    WholeAnswer,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job

_LEAST_HISTORY, _PERIODS_OF_HISTORY = 1000, 6
#: The power on each scale's likelihood in its weight. At 1, one scale would nearly always win.
TEMPERING = 0.1


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes`. `draws` holds each member's pooled draws.

    `scale_in_units` says whether ``priors["scale"]`` was converted for the log. Saved fits
    without the field have their draws in the unconverted unit.
    """

    periods: tuple[float, ...]
    draws: list[dict[str, Array]]
    scale_in_units: bool = False

    @property
    def _job(self) -> Job:
        kernel_of = partial(
            _kernel, self.estimator, self.y, self.x, self.periods, self.scale_in_units
        )
        return Job(self.estimator, [self.y, self.x], kernel_of)

    @cached_property
    def _kernels(self) -> list[ForecastKernel]:
        return [self._job.kernel_of(**settings) for settings in self.mixture.settings]

    def _data_groups(self, kernel: ForecastKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`fitted` is each row's median given its past, and `y` is drawn about it."""
        members, first = (
            mixture.assign_members(self.weights, self.sampling).ravel(),
            self._kernels[0],
        )
        y = over_time(first.y[first.coords["row"]], first.labels["time"][1])
        check_memory(4 * draws.size * len(y), "The whole answer", "Give keep_draws a number")
        fitted, predictive, density = np.empty((3, *draws.shape, len(y)))
        for at in np.ndindex(draws.shape):
            kernel, member = self._kernels[members[draws[at]]], members[draws[at]]
            draw = one_draw(self.draws[member], int(draws[at]))
            errors, sd = kernel.errors(draw)
            values = (
                kernel.design.observed
                - errors
                + [np.zeros(len(y)), sd * rng.standard_t(FREEDOM, len(y))]
            )
            fitted[at], predictive[at] = np.exp(values) if kernel.design.log else values
            density[at] = kernel.log_likelihood(draw)
        return WholeAnswer(
            {"fitted": over_draws(fitted, ("time",), y.coords)}, y, predictive, density
        )

    def _run_checks(self) -> list[checks.Check]:
        heaviest = int(np.argmax(self.weights))
        kernel, index = self._kernels[heaviest], self.y.index[-len(self._kernels[0].y) :]
        return check_forecast(kernel.design, *kernel.errors(one_draw(self.draws[heaviest])), index)

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        members = mixture.assign_members(self.weights, self.sampling).ravel()
        paths = np.empty((len(members), len(future)))
        for i, (kernel, draws) in enumerate(zip(self._kernels, self.draws, strict=True)):
            if (members == i).any():
                own = {name: values[members == i] for name, values in draws.items()}
                paths[members == i] = future_paths(kernel, own, future, self.estimator.damping, rng)
        return paths[..., None]

    def _method_facts(self) -> dict[str, Any]:
        periods = ", ".join(f"{period:g}" for period in self.periods) or "none"
        facts = {
            "rows used": len(self.y.column[_recent(self.estimator, self.y, self.periods)]),
            "periods": periods,
            "scale": self._weights_by("scale"),
        }
        return facts | self._sampling_facts()


def _recent(estimator: ForecastSettings, y: Series, periods: tuple[float, ...]) -> slice:
    """The rows to learn from, beginning with an observed one."""
    rows = estimator.history or max(
        _LEAST_HISTORY, int(_PERIODS_OF_HISTORY * max(periods, default=0))
    )
    return slice(int(np.flatnonzero(~np.isnan(y.column))[-rows:][0]), None)


def _kernel(
    estimator: ForecastSettings,
    y: Series,
    x: Series | None,
    periods: tuple[float, ...],
    scale_in_units: bool,
    scale: str,
) -> ForecastKernel:
    rows = _recent(estimator, y, periods)
    covariates = np.zeros((len(y), 0)) if x is None else x.interpolated()
    priors: dict[str, Any] = PRIORS | numbers_in(estimator.priors)
    if scale == "log" and scale_in_units and priors["scale"] is not None:
        priors["scale"] *= _log_step_per_unit(y.column[rows])
    return ForecastKernel(y.column[rows], covariates[rows], periods, priors, scale, y.index[rows])


def _log_step_per_unit(y: Array) -> float:
    """What a step of one unit of y comes to on the log scale, on average over its own steps."""
    seen = y[~np.isnan(y)]
    steps = np.abs(np.diff(seen)).sum()
    return float(np.abs(np.diff(np.log(seen))).sum() / steps if steps > 0 else 1 / seen[0])


def _digest(kernel: ForecastKernel, posterior: xr.Dataset) -> tuple[dict[str, Array], float]:
    """The draws that paths need, and the log likelihood of y itself at their mean."""
    draws = pooled_draws(posterior)
    return draws, float(kernel.log_likelihood(one_draw(draws)).sum())


def _weigh(digests: list[tuple[Any, float]]) -> Array:
    weights = softmax(TEMPERING * np.array([score for _, score in digests]))
    weights[weights < 0.01] = 0
    return weights / weights.sum()


def _average(
    estimator: ForecastSettings, y: Series, x: Series | None, periods: tuple[float, ...]
) -> mixture.Average[Any]:
    """A member for each scale that the settings and the data allow."""
    if estimator.log:
        y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: leave it out.")
    scales = [] if estimator.log else ["raw"]
    if estimator.log is not False and np.nanmin(y.column[_recent(estimator, y, periods)]) > 0:
        scales.append("log")
    kernel_of = partial(_kernel, estimator, y, x, periods, True)
    return mixture.Average([{"scale": s} for s in scales], kernel_of, _digest, _weigh, "Sampling")


def build_model(estimator: ForecastSettings, y: Series, x: Series | None) -> Any:
    """The unsampled ``pm.Model`` of the likelier scale."""
    plan = _average(estimator, y, x, choose_periods(estimator.period, y))
    return Job(estimator, [y, x], plan.kernel_of, plan.heaviest).model()


def fit_bayes(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling, model: Any = None
) -> ForecastFit:
    """Sample on each scale that the data allow."""
    periods = choose_periods(estimator.period, y)
    plan = _average(estimator, y, x, periods)
    edit = Job(estimator, [y, x], plan.kernel_of, plan.heaviest).edit(model)
    average, digests = plan.sample(sampling, edit)
    fit = BayesianForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        mixture=average,
        periods=periods,
        draws=[d for d, _ in digests],
        scale_in_units=True,
        edit=edit,
    )
    return with_warnings(fit)

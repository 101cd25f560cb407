"""The `bayes` method: a posterior on the raw scale and one on the log scale, weighed."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.design import choose_periods
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.model import PRIORS, ForecastKernel
from bayeswave.inference import mixture
from bayeswave.inference.diagnostics import vetted
from bayeswave.inference.volatility import sd_at_knots

if TYPE_CHECKING:
    from bayeswave.forecasting.estimator import Forecaster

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

    def _build(self, **settings: Any) -> ForecastKernel:
        return _kernel(
            self.estimator, self.y, self.x, self.periods, self.scale_in_units, **settings
        )

    @cached_property
    def _kernels(self) -> list[ForecastKernel]:
        return [self._build(**settings) for settings in self.mixture.settings]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        members = mixture.allot(self.weights, self.sampling).ravel()
        paths = np.empty((len(members), len(future)))
        for i, (kernel, draws) in enumerate(zip(self._kernels, self.draws, strict=True)):
            if (members == i).any():
                own = {name: values[members == i] for name, values in draws.items()}
                paths[members == i] = kernel.paths(own, future, self.estimator.damping, rng)
        return paths[..., None]

    def _method_facts(self) -> dict[str, Any]:
        periods = ", ".join(f"{period:g}" for period in self.periods) or "none"
        facts = {
            "rows used": len(self.y.column[_recent(self.estimator, self.y, self.periods)]),
            "periods": periods,
            "scale": self._weights_by("scale"),
        }
        return facts | self._sampling_facts()


def _recent(estimator: "Forecaster", y: Series, periods: tuple[float, ...]) -> slice:
    """The rows to learn from, beginning with an observed one."""
    rows = estimator.history or max(
        _LEAST_HISTORY, int(_PERIODS_OF_HISTORY * max(periods, default=0))
    )
    return slice(int(np.flatnonzero(~np.isnan(y.column))[-rows:][0]), None)


def _kernel(
    estimator: "Forecaster",
    y: Series,
    x: Series | None,
    periods: tuple[float, ...],
    scale_in_units: bool,
    scale: str,
) -> ForecastKernel:
    rows = _recent(estimator, y, periods)
    covariates = np.zeros((len(y), 0)) if x is None else x.interpolated()
    priors: dict[str, Any] = PRIORS | dict(estimator.priors or {})
    if scale == "log" and scale_in_units and priors["scale"] is not None:
        priors["scale"] *= _log_step_per_unit(y.column[rows])
    return ForecastKernel(y.column[rows], covariates[rows], periods, priors, scale)


def _log_step_per_unit(y: Array) -> float:
    """What a step of one unit of y comes to on the log scale, on average over its own steps."""
    seen = y[~np.isnan(y)]
    steps = np.abs(np.diff(seen)).sum()
    return float(np.abs(np.diff(np.log(seen))).sum() / steps if steps > 0 else 1 / seen[0])


def _digest(kernel: ForecastKernel, posterior: xr.Dataset) -> tuple[dict[str, Array], float]:
    """The draws that paths need, and the log likelihood of y itself at their mean."""
    arrays = {
        name: posterior[name].to_numpy()
        for name in ("effects", "weights", "gap_values")
        if name in posterior
    }
    draws = {
        name: v.reshape(-1, v.shape[2])
        for name, v in (arrays | {"sd": sd_at_knots(posterior)}).items()
    }
    mean = {name: values.mean(axis=0) for name, values in draws.items()}
    density = kernel.log_likelihood(
        mean["effects"], mean["weights"], mean["sd"], mean.get("gap_values")
    )
    return draws, float(density.sum())


def _weigh(digests: list[tuple[Any, float]]) -> Array:
    weights = softmax(TEMPERING * np.array([score for _, score in digests]))
    weights[weights < 0.01] = 0
    return weights / weights.sum()


def fit_bayes(
    estimator: "Forecaster", y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """Sample on each scale that the data allow."""
    periods = choose_periods(estimator.period, y)
    if estimator.log:
        y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: leave it out.")
    positive = np.nanmin(y.column[_recent(estimator, y, periods)]) > 0
    scales = {None: ["raw", "log"][: 1 + positive], True: ["log"], False: ["raw"]}[estimator.log]
    build = partial(_kernel, estimator, y, x, periods, True)
    average, digests = mixture.sample_mixture(
        [{"scale": s} for s in scales], build, _digest, _weigh, sampling, "Sampling"
    )
    fit = BayesianForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        mixture=average,
        periods=periods,
        draws=[d for d, _ in digests],
        scale_in_units=True,
    )
    return vetted(fit)

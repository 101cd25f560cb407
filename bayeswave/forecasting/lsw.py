"""The `lsw` method: the local Yule-Walker forecast of Wilson's thesis (section 4.2)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.seasonality.baseline import Baseline, fit_baseline
from bayeswave.spectra.prediction import fill_forward, predictors, spectrum_despite_gaps, wanders
from bayeswave.time.series import Series


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralForecastFit(ForecastFit):
    """A `Forecaster` fitted by `lsw`: the predictor at the last row, and its error's covariance.

    A channel that wanders is predicted in steps of the size `step`, from its last `level`. The
    others have a `step` of zero.
    """

    baseline: Baseline
    recent: Array
    predictor: Array
    error: Array
    level: Array
    step: Array

    def _iterate(self, shocks: Array) -> Array:
        order, horizon = len(self.recent), shocks.shape[1]
        paths = np.concatenate([np.tile(self.recent, (len(shocks), 1, 1)), shocks], axis=1)
        for t in range(horizon):
            past = paths[:, t : t + order][:, ::-1].reshape(len(paths), -1)
            paths[:, t + order] += past @ self.predictor
        ahead = paths[:, order:]
        ahead = np.where(self.step > 0, self.level + self.step * ahead.cumsum(axis=1), ahead)
        return self.baseline.at(len(self.y) + np.arange(horizon)) + self.baseline.scale * ahead

    def _point(self, future: Array) -> Array:
        return self._iterate(np.zeros((1, len(future), len(self.error))))[0]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        shape = self.sampling.total, len(future), len(self.error)
        values, vectors = np.linalg.eigh(self.error)
        return self._iterate(
            rng.standard_normal(shape) @ (vectors * np.sqrt(np.maximum(values, 0))).T
        )

    def _method_facts(self) -> dict[str, Any]:
        sd = (
            self.baseline.scale * np.where(self.step > 0, self.step, 1) * np.diag(self.error) ** 0.5
        )
        return {"memory": len(self.recent), "one-step error sd": ", ".join(f"{v:.3g}" for v in sd)}


def fit_lsw(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """The spectrum at the end is held for all later steps."""
    baseline = fit_baseline(y, estimator.period)
    order, rest = min(estimator.memory, len(y) // 2), baseline.remove(y)
    changes = np.diff(rest, axis=0, prepend=np.nan)
    counts = np.sum(~np.isnan(changes), axis=0)
    step = np.sqrt(np.nansum(changes**2, axis=0) / np.maximum(counts, 1))
    step *= wanders(rest) & (counts > 2 * order)
    values = np.where(step > 0, changes / np.where(step > 0, step, 1), rest)

    spectrum = spectrum_despite_gaps(values)
    (weights,), (error,) = predictors(spectrum[:, -1:], np.array([0]), order)
    filled = fill_forward(values, spectrum, order)
    ends = len(y) - np.argmax(~np.isnan(rest[::-1]), axis=0)
    level = np.array([rest[t - 1, p] + step[p] * filled[t:, p].sum() for p, t in enumerate(ends)])

    # Repairing the spectrum inflates it, so the error is scaled to the predictor's recent misses.
    last = np.arange(max(order, len(y) - 4 * math.isqrt(len(y))), len(y))
    past = filled[last[:, None] - np.arange(1, order + 1)].reshape(len(last), -1)
    size = np.sqrt(np.mean((filled[last] - past @ weights) ** 2, axis=0) / np.diag(error))
    return SpectralForecastFit(
        estimator=estimator, sampling=sampling, y=y, x=x, baseline=baseline, recent=filled[-order:],
        predictor=weights, error=error * np.outer(size, size), level=level, step=step,
    )  # fmt: skip

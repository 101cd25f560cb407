"""The `lsw` method: the local Yule-Walker forecast of Wilson's thesis (section 4.2)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeswave.core.checks import as_periods
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.inference.baseline import Baseline, fit_baseline
from bayeswave.spectra.prediction import fill_forward, predictors, spectrum_despite_gaps

if TYPE_CHECKING:
    from bayeswave.forecasting.estimator import Forecaster


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralForecastFit(ForecastFit):
    """A `Forecaster` fitted by `lsw`: the predictor at the last row, and its error's covariance."""

    baseline: Baseline
    recent: Array
    predictor: Array
    error: Array

    def _iterate(self, shocks: Array) -> Array:
        order = len(self.recent)
        paths = np.concatenate([np.tile(self.recent, (len(shocks), 1, 1)), shocks], axis=1)
        for t in range(shocks.shape[1]):
            paths[:, t + order] += (
                paths[:, t : t + order][:, ::-1].reshape(len(paths), -1) @ self.predictor
            )
        return (
            self.baseline.at(len(self.y) + np.arange(shocks.shape[1]))
            + self.baseline.scale * paths[:, order:]
        )

    def _point(self, future: Array) -> Array:
        return self._iterate(np.zeros((1, len(future), len(self.error))))[0]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        shape = self.sampling.chains * self.sampling.draws, len(future), len(self.error)
        values, vectors = np.linalg.eigh(self.error)
        return self._iterate(
            rng.standard_normal(shape) @ (vectors * np.sqrt(np.maximum(values, 0))).T
        )

    def _method_facts(self) -> dict[str, Any]:
        sd = self.baseline.scale * np.sqrt(np.diag(self.error))
        return {"memory": len(self.recent), "one-step error sd": ", ".join(f"{v:.3g}" for v in sd)}


def fit_lsw(
    estimator: "Forecaster", y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """The spectrum at the end is held for all later steps."""
    baseline, order = (
        fit_baseline(y, as_periods("period", estimator.period)),
        min(estimator.memory, len(y) // 2),
    )
    values = baseline.remove(y)
    spectrum = spectrum_despite_gaps(values)
    weights, error = predictors(spectrum[:, -1:], np.array([0]), order)
    filled = fill_forward(values, spectrum, order)
    recent, last = filled[-order:], np.arange(max(order, len(y) - 4 * math.isqrt(len(y))), len(y))
    # The repair of the spectrum inflates it, so the error is scaled to the predictor's recent
    # misses.
    misses = (
        filled[last]
        - filled[last[:, None] - np.arange(1, order + 1)].reshape(len(last), -1) @ weights[0]
    )
    size = np.sqrt(np.mean(misses**2, axis=0) / np.diag(error[0]))
    error = error * np.outer(size, size)
    return SpectralForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        baseline=baseline,
        recent=recent,
        predictor=weights[0],
        error=error[0],
    )

"""The `lsw` method: the local Yule-Walker forecast of Wilson's thesis (section 4.2).

A fixed baseline is removed, and what remains is taken as a locally stationary wavelet process. Its
spectrum at the last row gives the local autocovariances, and those give a vector autoregression.
That one autoregression is used for all future steps.
"""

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
from bayeswave.spectra.prediction import (
    fill_forward,
    is_persistent,
    local_yule_walker,
    spectrum_despite_gaps,
)
from bayeswave.time.series import Series

# The error variance is calibrated on the last rows: this many times the square root of all rows.
_CALIBRATION_WINDOW = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralForecastFit(ForecastFit):
    """A `Forecaster` fitted by `lsw`.

    The autoregression describes each channel's standardised departure from its baseline. For a
    channel that is close to a random walk, it describes the differences of that departure.

    Attributes
    ----------
    baseline
        The baseline of each channel, and the scale that standardises the departures from it.
    recent
        The last values of the autoregression over (row, channel), with any gaps predicted.
    predictor
        The autoregression's coefficients over (lag * channel, channel), from lag 1.
    error
        The covariance matrix of its one-step errors.
    level
        Each channel's departure at the last row, from which differences are accumulated.
    step
        The root mean square that standardises a channel's differences, or zero if the channel is
        not differenced.
    """

    baseline: Baseline
    recent: Array
    predictor: Array
    error: Array
    level: Array
    step: Array

    def _run_forward(self, innovations: Array) -> Array:
        """The paths in data units that follow from innovations over (draw, step, channel)."""
        order = len(self.recent)
        draws, horizon, _ = innovations.shape
        paths = np.concatenate([np.tile(self.recent, (draws, 1, 1)), innovations], axis=1)
        for t in range(horizon):
            lagged = paths[:, t : t + order][:, ::-1].reshape(draws, -1)
            paths[:, t + order] += lagged @ self.predictor
        ahead = paths[:, order:]
        accumulated = self.level + self.step * ahead.cumsum(axis=1)
        departures = np.where(self.step > 0, accumulated, ahead)
        return self.baseline.at(len(self.y) + np.arange(horizon)) + self.baseline.scale * departures

    def _point(self, future: Array) -> Array:
        return self._run_forward(np.zeros((1, len(future), len(self.error))))[0]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        # Unlike a Cholesky factor, this square root exists for a singular covariance too.
        eigenvalues, eigenvectors = np.linalg.eigh(self.error)
        root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        normals = rng.standard_normal((self.sampling.total, len(future), len(self.error)))
        return self._run_forward(normals @ root.T)

    def _method_facts(self) -> dict[str, Any]:
        unit = self.baseline.scale * np.where(self.step > 0, self.step, 1)
        sds = unit * np.diag(self.error) ** 0.5
        return {
            "memory": len(self.recent),
            "one-step error sd": ", ".join(f"{sd:.3g}" for sd in sds),
        }


def fit_lsw(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """Solve the local Yule-Walker equations at the last row."""
    baseline = fit_baseline(y, estimator.period)
    departures = baseline.remove(y)
    order = min(estimator.memory, len(y) // 2)
    values, step = _difference_random_walks(departures, order)

    spectrum = spectrum_despite_gaps(values)
    (coefficients,), (covariance,) = local_yule_walker(spectrum[:, -1:], np.array([0]), order)
    filled = fill_forward(values, spectrum, order)
    return SpectralForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        baseline=baseline,
        recent=filled[-order:],
        predictor=coefficients,
        error=_calibrated_covariance(covariance, coefficients, filled, order),
        level=_last_levels(departures, filled, step),
        step=step,
    )


def _difference_random_walks(values: Array, order: int) -> tuple[Array, Array]:
    """Replace each channel that is close to a random walk by its standardised differences.

    Returns the values over (row, channel), and the root mean square of each channel's differences.
    That is zero for a channel that is left as it is, as is one with too few differences for an
    autoregression of this order.
    """
    differences = np.diff(values, axis=0, prepend=np.nan)
    counts = np.sum(~np.isnan(differences), axis=0)
    root_mean_square = np.sqrt(np.nansum(differences**2, axis=0) / np.maximum(counts, 1))
    step = np.where(is_persistent(values) & (counts > 2 * order), root_mean_square, 0.0)
    standardised = differences / np.where(step > 0, step, 1)
    return np.where(step > 0, standardised, values), step


def _last_levels(departures: Array, filled: Array, step: Array) -> Array:
    """Each channel's last observed departure, plus its predicted differences over any final gap."""
    levels = np.empty(len(step))
    gap_starts = len(departures) - np.argmax(~np.isnan(departures[::-1]), axis=0)
    for channel, gap_start in enumerate(gap_starts):
        change_in_gap = step[channel] * filled[gap_start:, channel].sum()
        levels[channel] = departures[gap_start - 1, channel] + change_in_gap
    return levels


def _calibrated_covariance(
    covariance: Array, coefficients: Array, values: Array, order: int
) -> Array:
    """Rescale the error covariance so that its variances are the recent mean squared errors.

    Making the estimated spectrum positive definite inflates it, and the covariance with it.
    """
    rows = len(values)
    recent = np.arange(max(order, rows - _CALIBRATION_WINDOW * math.isqrt(rows)), rows)
    lagged = values[recent[:, None] - np.arange(1, order + 1)].reshape(len(recent), -1)
    mean_squared_error = np.mean((values[recent] - lagged @ coefficients) ** 2, axis=0)
    sd_ratio = np.sqrt(mean_squared_error / np.diag(covariance))
    return covariance * np.outer(sd_ratio, sd_ratio)

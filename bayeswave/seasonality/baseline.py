"""The deterministic part of a series: its mean, a linear trend and fixed cycles.

    baseline(t) = a + b t + sum_k (c_k cos(2 pi f_k t) + s_k sin(2 pi f_k t))

The methods of Wilson's thesis, `lsw` and `mvlsw`, assume a series with zero mean, so the baseline
is subtracted first. They are point methods that run no sampler, and so cannot use `Trend` and
`Season`. Their search for cycles uses only the pairs of consecutive observed rows. It does not use
`spectral_lines`, which interpolates across the very gaps that these methods exist to fill.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import paired_waves
from bayeswave.time.axis import calendar_periods, periods_in
from bayeswave.time.series import Series

# Each cycle has at most this many harmonics. More would allow sharper shapes.
_MAX_HARMONICS = 6
# The periodogram may add this many cycles to those of the calendar.
_MAX_DETECTED_CYCLES = 2
# The lag-one correlation is capped below 1, where quasi-differencing would remove the constant.
_MAX_CORRELATION = 0.999
# Least squares ignores singular values below this share of the largest, as columns may be aliased.
_RCOND = 1e-10
# The slope is kept if its squared t statistic exceeds this multiple of log n. The BIC would use 1.
_SLOPE_PENALTY = 4
# A harmonic is kept if its two squared t statistics sum to this multiple. The BIC would use 2.
_HARMONIC_PENALTY = 3
# The periodogram of a shorter series is not searched.
_MIN_SEARCH_ROWS = 64
# Zero-padding gives the periodogram this many frequencies for each Fourier frequency.
_OVERSAMPLING = 16
# The periodogram's background is a running median over this many Fourier frequencies.
_BACKGROUND_WINDOW = 31
# A detected cycle must repeat at least this many times within the series.
_MIN_CYCLES = 4


@storable
@dataclass(frozen=True, eq=False)
class Baseline:
    """The fitted baseline of each channel.

    Attributes
    ----------
    frequencies
        The frequencies of all the harmonics, in cycles per row.
    weights
        The regression coefficients over (column, channel). The columns are the constant, the row
        number, and then each frequency's cosine and sine. A term that was not selected has zeros.
    scale
        Each channel's residual sd about the baseline.
    """

    frequencies: Array
    weights: Array
    scale: Array

    def at(self, rows: Array) -> Array:
        """Evaluate the baseline at these row numbers, over (row, channel)."""
        return _design_matrix(rows, self.frequencies) @ self.weights

    def remove(self, x: Series) -> Array:
        """Subtract the baseline from `x` and divide by `scale`. A zero scale gives zeros."""
        residuals = x.values - self.at(np.arange(len(x)))
        return residuals / np.where(self.scale > 0, self.scale, np.inf)


def fit_baseline(x: Series, period: float | Sequence[float] | None) -> Baseline:
    """Fit each channel's baseline, keeping the terms that are significant under AR(1) errors.

    If `period` is None, the calendar's periods are tried, and then any sharp peaks in the
    periodogram of the residuals. A given or calendar period must fit twice into the series.
    """
    rows = np.arange(len(x))
    values = x.standardised()
    periods = calendar_periods(x.index) if period is None else periods_in(period)
    candidates = []
    for length in periods:
        if len(x) >= 2 * length:
            harmonics = min(_MAX_HARMONICS, int(length / 2))
            candidates += [k / length for k in range(1, harmonics + 1)]

    for detected in range(_MAX_DETECTED_CYCLES + 1):
        # Rounding merges the harmonics that two periods share.
        frequencies = np.unique(np.round(candidates, 12))
        design = _design_matrix(rows, frequencies)
        weights = np.column_stack([_fit_selected_terms(design, channel) for channel in values.T])
        residuals = values - design @ weights
        if period is not None or detected == _MAX_DETECTED_CYCLES:
            break
        peak = _sharpest_peak(residuals)
        # A peak within two Fourier frequencies of a candidate is not a new cycle.
        if peak is None or any(abs(peak - frequency) < 2 / len(x) for frequency in candidates):
            break
        harmonics = min(_MAX_HARMONICS, int(0.5 / peak))
        candidates += [k * peak for k in range(1, harmonics + 1)]

    weights = weights * x.spread
    weights[0] += np.nanmean(x.values, axis=0)
    return Baseline(frequencies, weights, np.nanstd(residuals, axis=0) * x.spread)


def _design_matrix(rows: Array, frequencies: Array) -> Array:
    """The columns of the baseline: 1, the row number, and each frequency's cosine and sine."""
    waves = paired_waves(2 * np.pi * np.outer(rows, frequencies))
    return np.column_stack([np.ones(len(rows)), rows, waves])


def _fit_ar1(values: Array) -> tuple[Array, float]:
    """Find the observed rows that follow an observed row, and the AR(1) coefficient over them."""
    paired = np.flatnonzero(~np.isnan(values[1:] + values[:-1])) + 1
    sum_of_squares = values[paired - 1] @ values[paired - 1]
    if not sum_of_squares > 0:
        return paired, 0.0
    rho = values[paired] @ values[paired - 1] / sum_of_squares
    return paired, float(np.clip(rho, 0, _MAX_CORRELATION))


def _fit_selected_terms(design: Array, values: Array) -> Array:
    """Regress one channel on the `design`, with zero coefficients for the insignificant terms.

    The slope and each harmonic are tested in a Cochrane-Orcutt regression, that is, on the
    quasi-differences x[t] - rho x[t - 1]. The penalties are stricter than the BIC's. With too few
    pairs of rows for that regression, only the constant is kept.
    """
    observed = ~np.isnan(values)
    ordinary_weights = np.linalg.lstsq(design[observed], values[observed], rcond=_RCOND)[0]
    paired, rho = _fit_ar1(values - design @ ordinary_weights)
    weights = np.zeros(design.shape[1])
    keep = np.zeros(design.shape[1], dtype=bool)
    keep[0] = True
    if len(paired) > 2 * len(weights):
        whitened_design = design[paired] - rho * design[paired - 1]
        whitened_values = values[paired] - rho * values[paired - 1]
        pseudoinverse = np.linalg.pinv(whitened_design, rcond=_RCOND)
        weights = pseudoinverse @ whitened_values
        noise_variance = np.mean((whitened_values - whitened_design @ weights) ** 2)
        weight_variances = np.sum(pseudoinverse**2, axis=1) * noise_variance
        scores = weights**2 / np.maximum(weight_variances, 1e-30) / np.log(len(paired))
        keep[1] = scores[1] > _SLOPE_PENALTY
        keep[2:] = np.repeat(scores[2::2] + scores[3::2] > _HARMONIC_PENALTY, 2)
        if keep[2:].any():
            # With persistent errors, this estimates the cycles better than ordinary least squares.
            kept_design = whitened_design[:, keep]
            weights[keep] = np.linalg.lstsq(kept_design, whitened_values, rcond=_RCOND)[0]

    # The constant and any slope are fitted by ordinary least squares to what the cycles leave.
    weights[:2] = 0
    weights[~keep] = 0
    without_cycles = values - design @ weights
    line = np.flatnonzero(keep[:2])
    weights[line] = np.linalg.lstsq(design[observed][:, line], without_cycles[observed])[0]
    return weights


def _sharpest_peak(residuals: Array) -> float | None:
    """The frequency at which any channel's periodogram most exceeds its local background.

    `residuals` is over (time, channel). The result is None unless that peak is significant.
    """
    rows = len(residuals)
    if rows < _MIN_SEARCH_ROWS:
        return None
    # Without a cycle the ratios are about standard exponential, so the largest of n is near log n.
    # A peak must lie well above that.
    best_ratio = 2.5 * np.log(residuals.size) + 10
    best_frequency = None
    for channel in residuals.T:
        paired, rho = _fit_ar1(channel)
        whitened = np.zeros(rows)
        whitened[paired] = channel[paired] - rho * channel[paired - 1]
        power = np.abs(np.fft.rfft(whitened, _OVERSAMPLING * rows)) ** 2
        medians = median_filter(power[::_OVERSAMPLING], _BACKGROUND_WINDOW, mode="mirror")
        # The median of an exponential distribution is log 2 times its mean.
        background = np.repeat(medians, _OVERSAMPLING)[: len(power)] / np.log(2) + 1e-12
        repeats_enough = np.arange(len(power)) >= _MIN_CYCLES * _OVERSAMPLING
        ratio = np.where(repeats_enough, power / background, 0)
        if ratio.max() > best_ratio:
            best_ratio = ratio.max()
            # The background moves in steps, so the power itself locates the peak more precisely.
            top = int(np.argmax(ratio))
            first = max(top - _OVERSAMPLING, 0)
            peak = first + int(np.argmax(power[first : top + _OVERSAMPLING + 1]))
            best_frequency = peak / (_OVERSAMPLING * rows)
    return best_frequency

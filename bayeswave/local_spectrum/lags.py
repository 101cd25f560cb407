"""The lag at which two channels agree best, from the cross-correlation of each level's details."""

import numpy as np
from scipy import fft, special

from bayeswave.core.typing import Array

# The chance of reporting a lag, at any level, for two channels that agree best at no lag.
_FALSE_ALARM = 0.01
# A lag is worth reporting if it explains this much more of the variance.
_MIN_GAIN = 0.1
# Lags are tried up to a band's longest period, or up to this many rows if that is more.
_MIN_SEARCH = 64
# Correlations are clipped to this size, so that Fisher's z is finite.
_MAX_CORRELATION = 1 - 1e-9


def best_lags(details: Array, usable: Array) -> tuple[Array, Array]:
    """The rows by which one channel leads another, and their correlation at that lag.

    Both are over (level, channel, channel2). `details` is over (level, time, channel), and `usable`
    over (level, time). The lag is 0 unless another is clearly better.
    """
    levels, rows, channels = details.shape
    lags = np.zeros((levels, channels, channels), dtype=int)
    correlations = np.zeros((levels, channels, channels))
    for j in range(levels):
        values = details[j] * usable[j, :, None]
        values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-150)
        max_lag = min(max(2 ** (j + 2), _MIN_SEARCH), rows // 4)
        candidates = np.arange(-max_lag, max_lag + 1)
        # Bonferroni's correction, for every level and every peak that the search could find.
        peaks = max(4 * max_lag / 2 ** (j + 1), 8)
        critical_value = -special.ndtri(_FALSE_ALARM / (levels * peaks))

        size = fft.next_fast_len(rows + max_lag, real=True)
        transform = fft.rfft(values, size, axis=0)
        autocorrelation = fft.irfft(np.abs(transform) ** 2, size, axis=0)[candidates]
        for p in range(channels):
            cross = fft.irfft(transform[:, p, None].conj() * transform, size, axis=0)[candidates]
            cross = cross.clip(-_MAX_CORRELATION, _MAX_CORRELATION)
            peak = np.abs(cross).argmax(axis=0)
            at_peak = cross[peak, np.arange(channels)]
            at_zero = cross[max_lag]
            # Bartlett's formula gives the effective number of independent rows.
            independent = usable[j].sum() / np.maximum(autocorrelation[:, p] @ autocorrelation, 1)
            is_better = _is_clearly_better(at_peak, at_zero, independent, critical_value)
            lags[j, p] = np.where(is_better, candidates[peak], 0)
            correlations[j, p] = np.where(is_better, at_peak, at_zero)
    return lags, correlations


def _is_clearly_better(
    at_peak: Array, at_zero: Array, independent: Array, critical_value: float
) -> Array:
    """Whether each peak correlation beats that at no lag, both significantly and materially."""
    z_difference = np.arctanh(np.abs(at_peak)) - np.arctanh(np.abs(at_zero))
    is_significant = z_difference * np.sqrt(np.maximum(independent - 3, 0)) > critical_value
    is_material = at_peak**2 - at_zero**2 > _MIN_GAIN
    return is_significant & is_material

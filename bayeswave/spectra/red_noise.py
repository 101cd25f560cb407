"""Red noise: the AR(1) process against which wavelet power and coherence are tested."""

import numpy as np

from bayeswave.core.typing import Array

# The correlation is kept within this bound, so that the process is stationary.
_MAX_CORRELATION = 0.999
# With fewer pairs of consecutive observed rows than this, the noise is taken to be white.
_MIN_PAIRS = 4


def lag_one_correlation(values: Array) -> float:
    """Estimate the lag-one autocorrelation r from the n pairs of consecutive observed rows.

    The estimate is corrected for its bias of -(1 + 3 r) / n (Kendall, 1954).
    """
    centred = values - np.nanmean(values)
    is_observed_pair = ~np.isnan(centred[1:] + centred[:-1])
    products = (centred[1:] * centred[:-1])[is_observed_pair]
    if len(products) < _MIN_PAIRS or not np.nanvar(values) > 0:
        return 0.0
    correlation = products.mean() / np.nanvar(values)
    corrected = correlation + (1 + 3 * correlation) / len(products)
    return float(np.clip(corrected, -_MAX_CORRELATION, _MAX_CORRELATION))


def red_spectrum(correlation: float, size: int, count: int) -> Array:
    """The spectrum of an AR(1) process of unit variance, at the frequencies k / size for k < count.

    This is equation 16 of Torrence and Compo (1998).
    """
    cosines = np.cos(2 * np.pi * np.arange(count) / size)
    return (1 - correlation**2) / (1 + correlation**2 - 2 * correlation * cosines)

"""Thresholds for wavelet coefficients, and the estimate of the noise sd that scales them."""

import numpy as np

from bayeswave.core.typing import Array

# The sd of a normal distribution divided by its median absolute deviation.
_MAD_TO_SD = 1.4826


def robust_sd(values: Array, centred: bool = True) -> float:
    """Estimate the sd of normal values from their median absolute deviation.

    Deviations are taken from the median if `centred`, and from zero otherwise.
    """
    centre = np.median(values) if centred else 0
    return _MAD_TO_SD * float(np.median(np.abs(values - centre)))


def apply_threshold(values: Array, threshold: float, rule: str) -> Array:
    """Apply "hard" or "soft" thresholding.

    Both rules set a value to zero unless its magnitude exceeds the threshold. The soft rule also
    moves the remaining values towards zero by the threshold.
    """
    kept = values if rule == "hard" else values - np.sign(values) * threshold
    return np.where(np.abs(values) > threshold, kept, 0.0)


def universal_threshold(values: Array) -> float:
    """Donoho and Johnstone's threshold sqrt(2 ln n), for n values with unit noise sd."""
    return float(np.sqrt(2 * np.log(len(values))))


def sure_threshold(values: Array) -> float:
    """The soft threshold that minimises Stein's unbiased risk estimate, for unit noise sd.

    Up to a constant, the estimate is sum(min(x^2, t^2)) - 2 #{|x| <= t}. The candidates for t are
    zero and the magnitudes of the values that do not exceed the universal threshold.
    """
    squares = np.concatenate([[0.0], np.sort(values**2)])
    count_below = np.arange(len(squares))
    risk = np.cumsum(squares) + (len(values) - count_below) * squares - 2 * count_below
    allowed = squares <= universal_threshold(values) ** 2
    return float(np.sqrt(squares[np.argmin(np.where(allowed, risk, np.inf))]))

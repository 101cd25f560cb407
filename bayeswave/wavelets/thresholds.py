"""Thresholds for wavelet coefficients, and the noise estimate that scales them."""

import numpy as np

from bayeswave.core.typing import Array

_MAD_TO_SD = 1.4826


def robust_sd(values: Array, centred: bool = True) -> float:
    """The sd of normal values, from their median absolute deviation about the median, or zero."""
    return _MAD_TO_SD * float(np.median(np.abs(values - (np.median(values) if centred else 0))))


def cut(values: Array, threshold: float, rule: str) -> Array:
    """Hard or soft thresholding. A value equal to the threshold becomes zero."""
    kept = values if rule == "hard" else values - np.sign(values) * threshold
    return np.where(np.abs(values) > threshold, kept, 0.0)


def universal_threshold(values: Array) -> float:
    """Donoho and Johnstone's square root of 2 ln n."""
    return float(np.sqrt(2 * np.log(len(values))))


def sure_threshold(values: Array) -> float:
    """The threshold, up to the universal one, that minimises Stein's risk for soft thresholding."""
    squares = np.concatenate([[0.0], np.sort(values**2)])
    below = np.arange(len(squares))
    risk = np.cumsum(squares) + (len(values) - below) * squares - 2 * below
    allowed = squares <= universal_threshold(values) ** 2
    return float(np.sqrt(squares[np.argmin(np.where(allowed, risk, np.inf))]))

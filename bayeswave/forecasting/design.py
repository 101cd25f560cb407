"""The Bayesian forecaster's seasonal harmonics and causal Haar features."""

from collections.abc import Sequence

import numpy as np

from bayeswave.core.series import Series
from bayeswave.core.timeaxis import calendar_periods, periods_in
from bayeswave.core.typing import Array

#: Smoothing constants, from a long mean to a random walk; each one's pull back to the mean of the
#: whole window; and their prior probabilities.
SMOOTHING = np.array([0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.52, 0.66, 0.82, 1.0, 1, 1, 1, 1, 0.6])
REVERSION = np.r_[np.zeros(10), 0.08, 0.17, 0.3, 0.5, 0.15]
SMOOTHING_PRIOR = np.r_[np.ones(9), 1.5, np.full(5, 0.1)] / 11
_HARMONICS = 14
_LEVELS = 5
_LONGEST_PERIOD = 2100


def choose_periods(period: float | Sequence[float] | None, y: Series) -> tuple[float, ...]:
    """The periods given, or those of the calendar that `y` covers 1.5 times."""
    usable = [p for p in calendar_periods(y.index) if p <= min(len(y) / 1.5, _LONGEST_PERIOD)]
    return tuple(usable) if period is None else periods_in(period)


def harmonics(periods: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Each seasonal column's angular frequency and phase, and its (period, order)."""
    found: dict[float, tuple[int, int]] = {}
    for g, period in enumerate(periods):
        for k in range(1, min(int(period / 2), _HARMONICS) + 1):
            found.setdefault(round(k / period, 12), (g, k))
    columns = [
        (f, phase, *at)
        for f, at in found.items()
        for phase in ((0, np.pi / 2) if f < 0.5 else (0,))
    ]
    table = np.reshape(columns, (-1, 4))
    return 2 * np.pi * table[:, 0], table[:, 1], table[:, 2:].astype(np.int64)


def haar_taps(rows: int, periods: tuple[float, ...]) -> tuple[Array, Array, int]:
    """The lags in use, the (feature, lag) taps, and how many of the features are Haar details.

    Each whole period adds the error that a short mean made one period ago.
    """
    levels = int(np.clip(rows.bit_length() - 1, 1, _LEVELS))
    seasons = [int(p) for p in periods if p == int(p) and 4 <= p <= rows / 2]
    lags = np.unique(np.r_[: 2**levels + 1, [s + k for s in seasons for k in range(5)]]).astype(
        np.int64
    )
    half = 2 ** np.arange(levels)[:, None]
    details = np.where(lags <= half, 1, -1) * ((lags >= 1) & (lags <= 2 * half)) / (2 * half)
    seasonal = [(lags == s) - (lags == s + 1) * 1.0 for s in seasons]
    seasonal += [(lags == s + 1) - ((lags > s) & (lags <= s + 4)) / 4 for s in seasons]
    return lags, np.vstack([details, *seasonal]), levels


def smoothing_weights(lags: Array, details: Array) -> Array:
    """(constant, level): the weights on the details that come nearest to exponential smoothing."""
    inside = np.abs(details).sum(axis=0) > 0
    decay = SMOOTHING[:, None] * (1 - SMOOTHING[:, None]) ** np.maximum(lags - 1, 0) * inside
    change = decay / decay.sum(axis=1, keepdims=True) - (lags == 1)
    return (
        change @ details.T / np.sum(details**2, axis=1) * (1 - REVERSION[:, None])
        - REVERSION[:, None]
    )

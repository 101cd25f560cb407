"""A series by the phase of a whole period, such as the hour of the day."""

import numpy as np

from bayeswave.core.typing import Array

# A phase is always zero if so many rows show it, and none shows otherwise.
_ROWS_THAT_SHOW_NIGHT = 8


def whole_period(periods: tuple[float, ...]) -> int:
    """The shortest of the sorted periods if it is a whole number of rows, or else 1."""
    return int(periods[0]) if periods and periods[0] % 1 == 0 else 1


def phase_means(x: Array, period: int) -> Array:
    """The mean of the values at each phase, or zero if it has none."""
    seen = np.flatnonzero(~np.isnan(x))
    counts = np.bincount(seen % period, minlength=period)
    return np.bincount(seen % period, x[seen], period) / np.maximum(counts, 1)


def daylight(x: Array, period: int) -> Array:
    """Each phase's mean, if x is always zero at some phases and seldom at others; else one."""
    phases = np.flatnonzero(~np.isnan(x)) % period
    if np.bincount(phases, minlength=period).min() < _ROWS_THAT_SHOW_NIGHT or np.nanmin(x) < 0:
        return np.ones(1)
    lit = phase_means(np.where(np.isnan(x), np.nan, x > 0), period)
    if lit.min() > 0 or lit.max() < 0.8:
        return np.ones(1)
    return phase_means(x, period) / phase_means(x, period).max()

"""A series by the phase of a whole period, such as the hour of the day."""

import numpy as np

from bayeswave.core.typing import Array


def whole_period(periods: tuple[float, ...]) -> int:
    """The shortest of the sorted periods if it is a whole number of rows, or else 1."""
    return int(periods[0]) if periods and periods[0] % 1 == 0 else 1


def phase_means(x: Array, period: int) -> Array:
    """The mean of the values at each phase, or zero if it has none."""
    seen = np.flatnonzero(~np.isnan(x))
    counts = np.bincount(seen % period, minlength=period)
    return np.bincount(seen % period, x[seen], period) / np.maximum(counts, 1)

"""Grouping the rows of a series by their phase within a period, such as the hour of the day."""

import numpy as np

from bayeswave.core.typing import Array


def whole_period(periods: tuple[float, ...]) -> int:
    """The shortest of the sorted `periods` if it is a whole number of rows, and otherwise 1."""
    return int(periods[0]) if periods and periods[0] % 1 == 0 else 1


def phase_means(x: Array, period: int) -> Array:
    """The mean of the observed values at each phase, or zero at a phase that has none."""
    observed = np.flatnonzero(~np.isnan(x))
    phases = observed % period
    counts = np.bincount(phases, minlength=period)
    sums = np.bincount(phases, weights=x[observed], minlength=period)
    return sums / np.maximum(counts, 1)

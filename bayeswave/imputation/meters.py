"""Meters: channels whose readings never fall. The model sees their increments.

The readings on both sides of a gap give the total of its increments, and the model gives their
shares of that total. That is the exact conditional for gamma increments, whose shares are
independent of their sum.
"""

import numpy as np

from bayeswave.core.typing import Array


def is_meter(readings: Array) -> bool:
    """Whether the readings never fall, and their observed increments are not all the same."""
    never_falls = np.all(np.diff(readings[~np.isnan(readings)]) >= 0)
    increments = np.diff(readings)
    return bool(never_falls and len(np.unique(increments[~np.isnan(increments)])) > 1)


def increments_of(readings: Array) -> Array:
    """Each row's rise since the row before. It is NaN if either reading is."""
    return np.diff(readings, prepend=np.nan)


def rows_that_fill(readings: Array) -> Array:
    """The rows whose increments `fill_readings` needs: the gaps, and the row after each."""
    missing = np.isnan(readings)
    return np.flatnonzero(missing | np.r_[False, missing[:-1]])


def fill_readings(readings: Array, increments: Array) -> Array:
    """The missing readings over (draw, missing row), from `increments` at `rows_that_fill`.

    A gap at either end of the series has no known total, so its increments are used as drawn.
    """
    increment_rows = rows_that_fill(readings)
    edges = np.diff(np.isnan(readings).astype(int), prepend=0, append=0)
    fills = []
    for start, stop in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        first = np.searchsorted(increment_rows, start)
        increment_count = stop - start + 1
        rise = np.cumsum(increments[:, first : first + increment_count], axis=1)
        if stop == len(readings):
            fills.append(readings[start - 1] + rise)
        elif start == 0:
            fills.append(readings[stop] - (rise[:, -1:] - rise[:, :-1]))
        else:
            # If all of a draw's increments are zero, the rows share the total equally.
            rise[rise[:, -1] == 0] = np.arange(1, increment_count + 1)
            before, after = readings[start - 1], readings[stop]
            shares = rise[:, :-1] / rise[:, -1:]
            fills.append(np.minimum(before + (after - before) * shares, after))
    return np.hstack(fills)

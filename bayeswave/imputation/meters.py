"""A meter: a channel whose readings never fall. The model sees its increments.

The readings on both sides of a gap give the total of its increments, and the model gives their
shares of that total. That is the exact conditional of gamma increments, whose shares are
independent of their sum.
"""

import numpy as np

from bayeswave.core.typing import Array


def is_meter(readings: Array) -> bool:
    """Whether the readings never fall, and are seen to rise from row to row by varied amounts."""
    never_falls, rises = np.all(np.diff(readings[~np.isnan(readings)]) >= 0), np.diff(readings)
    return bool(never_falls and len(np.unique(rises[~np.isnan(rises)])) > 1)


def increments_of(readings: Array) -> Array:
    """Each row's rise since the row before. It is NaN if either reading is."""
    return np.diff(readings, prepend=np.nan)


def rows_that_fill(readings: Array) -> Array:
    """The rows whose increments `fill_readings` needs: the gaps, and the row after each."""
    missing = np.isnan(readings)
    return np.flatnonzero(missing | np.r_[False, missing[:-1]])


def fill_readings(readings: Array, increments: Array) -> Array:
    """The missing readings over (draw, gap), from draws of the increments at `rows_that_fill`."""
    rows, parts = rows_that_fill(readings), []
    edges = np.diff(1 * np.isnan(readings), prepend=0, append=0)
    for start, stop in zip(np.flatnonzero(edges > 0), np.flatnonzero(edges < 0), strict=True):
        first = np.searchsorted(rows, start)
        risen = np.cumsum(increments[:, first : first + stop - start + 1], axis=1)
        if stop == len(readings):
            parts.append(readings[start - 1] + risen)
        elif start == 0:
            parts.append(readings[stop] - (risen[:, -1:] - risen[:, :-1]))
        else:
            # If a draw has no increment at all, the rows share the total equally.
            risen[risen[:, -1] == 0] = np.arange(1, stop - start + 2)
            before, after = readings[start - 1], readings[stop]
            shares = risen[:, :-1] / risen[:, -1:]
            parts.append(np.minimum(before + (after - before) * shares, after))
    return np.hstack(parts)

"""Placing any time stamps, evenly spaced or not, on the axis of those that a fit has seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, complete_index, extend
from bayeswave.time.calendars import find_calendar
from bayeswave.time.stamps import as_time_index


@dataclass(frozen=True, eq=False)
class Clock:
    """Converts time stamps to positions, in steps from the first row of the training data.

    Attributes
    ----------
    grid
        The training data's regular index, with absent stamps filled in. If the stamps are
        irregular, it is just those stamps, sorted and distinct.
    regular
        Whether `grid` is regular. If it is not, a position is the elapsed time over the mean step.
    """

    grid: pd.Index
    regular: bool

    @classmethod
    def of(cls, index: pd.Index) -> "Clock":
        """Make the clock of training stamps, which may be in any order and may repeat."""
        if index.hasnans:
            raise InputError("The time index has a missing stamp. Drop or date that row.")
        distinct = index.unique().sort_values()
        try:
            grid = find_calendar(distinct) if len(distinct) > 1 else None
            # Stamps that only lie near a grid are not snapped to it, but count as irregular.
            if grid is None or grid.snapped_start is None:
                completed, _ = complete_index(distinct, "time")
                return cls(completed, regular=True)
        except InputError:
            pass
        return cls(distinct, regular=False)

    def positions(self, index: pd.Index) -> Array:
        """Return the positions of stamps, which may lie before, within or after the grid.

        A stamp between two rows has a fractional position.
        """
        if _kind(index) != _kind(self.grid):
            raise InputError(
                f"The new time stamps are {_kind(index)}, but the model was built on "
                f"{_kind(self.grid)}. Give the same kind."
            )
        times = self._elapsed(index)
        grid_times = self._elapsed(self.grid)
        in_mean_steps = times * (len(grid_times) - 1) / grid_times[-1]
        if not self.regular:
            return in_mean_steps
        # Months and business days are one step each, whatever their length. So positions are
        # interpolated on the grid, which is first extended well past the last stamp.
        rows_beyond = int(in_mean_steps.max()) - len(grid_times) + 2
        if rows_beyond > 0:
            grid_times = self._elapsed(self.grid.append(extend(self.grid, 2 * rows_beyond)))
        on_grid = np.interp(times, grid_times, np.arange(len(grid_times)))
        return np.where(times < 0, in_mean_steps, on_grid)

    def _elapsed(self, index: pd.Index) -> Array:
        """Return the time since the grid's start: in seconds, or in a numeric index's units."""
        index = as_dates(index)
        start = as_dates(self.grid[:1])
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(start.tz)
        elapsed = index - start[0]
        return np.asarray(elapsed.total_seconds() if elapsed.dtype.kind == "m" else elapsed, float)


def _kind(index: pd.Index) -> str:
    """Name the kind of an index. Only stamps of one kind can be compared."""
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return "periods"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "numbers"


def read_index(stamps: Any, argument: str) -> pd.Index:
    """Validate a sequence of time stamps, and convert it to a time index."""
    if np.ndim(stamps) != 1 or len(stamps) == 0:
        raise InputError(f"{argument} must be a time index with at least one stamp.")
    return as_time_index(as_raw_index(stamps), argument)


def as_raw_index(stamps: Any) -> pd.Index:
    """Wrap a sequence or an xarray coordinate in an index, without interpreting its labels."""
    return stamps.to_index() if hasattr(stamps, "to_index") else pd.Index(stamps)

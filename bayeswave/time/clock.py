"""Placing any time stamps, evenly spaced or not, on the axis of those that a fit has seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.axis import complete, extend
from bayeswave.time.calendars import find_calendar
from bayeswave.time.stamps import as_time_index


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns time stamps into positions, in steps from the first row of the training.

    `grid` is the training's calendar, with absent stamps put back. Stamps on no calendar are their
    own grid, and are placed by the time that has passed.
    """

    grid: pd.Index
    regular: bool

    @classmethod
    def of(cls, index: pd.Index) -> "Clock":
        """For stamps in any order, which may repeat."""
        if index.hasnans:
            raise InputError("The time index has a missing stamp. Drop or date that row.")
        distinct = index.unique().sort_values()
        try:
            found = find_calendar(distinct) if len(distinct) > 1 else None
            if found is None or found.first is None:  # stamps that jitter keep their own places
                return cls(complete(distinct, "time")[0], True)
        except InputError:
            pass
        return cls(distinct, False)

    def positions(self, index: pd.Index) -> Array:
        """Of stamps within the training, before it or after it."""
        if _kind(index) != _kind(self.grid):
            raise InputError(
                f"The new time stamps are {_kind(index)}, but the model was built on "
                f"{_kind(self.grid)}. Give the same kind."
            )
        new, known = self.elapsed(index), self.elapsed(self.grid)
        by_time = new * (len(known) - 1) / known[-1]
        if not self.regular:
            return by_time
        ahead = int(by_time.max()) - len(known) + 2
        if ahead > 0:  # months and business days are steps of the calendar, whatever their length
            known = self.elapsed(self.grid.append(extend(self.grid, 2 * ahead)))
        return np.where(new < 0, by_time, np.interp(new, known, np.arange(len(known))))

    def elapsed(self, index: pd.Index) -> Array:
        """The time since the first stamp: in seconds, or in the units of a numeric index."""
        first = self.grid[:1]
        if isinstance(index, pd.PeriodIndex):
            index, first = index.to_timestamp(), first.to_timestamp()
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(first.tz)
        passed = index - first[0]
        return np.asarray(passed.total_seconds() if passed.dtype.kind == "m" else passed, float)


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return "periods"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "numbers"


def read_index(stamps: Any, argument: str) -> pd.Index:
    """Any list of time stamps as an index."""
    if np.ndim(stamps) != 1 or len(stamps) == 0:
        raise InputError(f"{argument} must be a time index with at least one stamp.")
    return as_time_index(as_given(stamps), argument)


def as_given(stamps: Any) -> pd.Index:
    """Stamps as an index, whatever they hold."""
    return stamps.to_index() if hasattr(stamps, "to_index") else pd.Index(stamps)

"""Where each row lies in a cycle: by counting rows, or by the calendar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, describe_span, extend, step_seconds

_DAY = 86400.0
#: The mean length of each cycle of the calendar, in seconds.
CALENDAR = {"day": _DAY, "week": 7 * _DAY, "month": 365.25 / 12 * _DAY, "year": 365.25 * _DAY}
#: A calendar that skips days gives a year's length in rows only to a few percent.
CALENDAR_TOLERANCE = 0.03
_LONGEST_MONTH, _LONGEST_YEAR, _SHORTEST_MONTH, _WEEKS = 31, 366, 28, 52


def _utc_offsets(dates: pd.DatetimeIndex) -> Array:
    return np.asarray((dates.tz_localize(None) - dates.tz_convert(None)).total_seconds())


@dataclass(frozen=True, eq=False)
class Cycle:
    """A `period` in rows, or one of `CALENDAR`, on the fit's `index`."""

    period: float | str
    index: pd.Index

    def __post_init__(self) -> None:
        if not isinstance(self.period, str):
            return
        if not isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise InputError(
                f"Season({self.period!r}) follows the calendar, but y has no dates. Give y dates "
                "as its index, or give the period as a number of rows, such as Season(7)."
            )
        if self.rows < 1.9:
            raise InputError(
                f"Season({self.period!r}) needs at least two rows in a {self.period}, but y has a "
                f"step of {describe_span(self.index, 1)}. Leave it out, or give finer data."
            )

    @cached_property
    def _step(self) -> float:
        return float(step_seconds(self.index) or _DAY)

    @cached_property
    def _by_month(self) -> bool:
        return self._step > (_SHORTEST_MONTH - 1) * _DAY

    @cached_property
    def _times(self) -> Array:
        """The times of the day or of the week that the calendar has, such as its trading hours."""
        whole_cycle = int(2 * CALENDAR[str(self.period)] / self._step) + 1
        dates = as_dates(self.index.append(extend(self.index, whole_cycle)))
        return np.unique(self._seconds_into_cycle(dates))

    @cached_property
    def rows(self) -> float:
        """How many rows a cycle has, on average."""
        if not isinstance(self.period, str):
            return float(self.period)
        if self._by_month:
            return CALENDAR[self.period] / CALENDAR["month"] / round(self._step / CALENDAR["month"])
        by_step = CALENDAR[self.period] / self._step
        if self.period in ("day", "week") and abs(len(self._times) / by_step - 1) < 0.5:
            return float(len(self._times))
        return by_step

    @property
    def most_harmonics(self) -> int:
        """With so many, the season can take any shape. A month or a year has one value a day."""
        days = {"month": _LONGEST_MONTH, "year": _LONGEST_YEAR}.get(str(self.period))
        if days is not None and self._step < 2 * _DAY:
            return days // 2
        return max(int(self.rows / 2 + 1e-6), 1)

    def _seconds_into_cycle(self, dates: pd.DatetimeIndex) -> Array:
        local = dates.tz_localize(None)
        seconds = np.asarray((local - local.normalize()).total_seconds())
        return seconds + _DAY * np.asarray(local.day_of_week) * (self.period == "week")

    def phase(self, index: pd.Index, rows: slice) -> Array:
        """From 0 to 1, at some rows of an index that begins with the fit's. Clocks are local."""
        if not isinstance(self.period, str):
            return np.arange(rows.start, rows.stop) % self.period / self.period
        dates = as_dates(index[rows])
        seconds = self._seconds_into_cycle(dates)
        if self.period in ("day", "week"):
            # Hours and days that the calendar skips take up no part of the cycle.
            times = np.r_[self._times, self._times[0] + CALENDAR[self.period]]
            return np.interp(seconds, times, np.linspace(0, 1, len(times)))
        if self._by_month:
            return (np.asarray(dates.month) - 1) / 12
        if self.period == "year":  # a date keeps its place in a year without 29 February
            skipped = ~np.asarray(dates.is_leap_year) & (np.asarray(dates.month) > 2)
            return (np.asarray(dates.day_of_year) - 1 + skipped + seconds / _DAY) / _LONGEST_YEAR
        # The last days are counted from the end, so the 25th and the last both keep their places.
        day = np.asarray(dates.day)
        skipped = (_LONGEST_MONTH - np.asarray(dates.days_in_month)) * (day >= _SHORTEST_MONTH)
        return (day - 1 + skipped + seconds / _DAY) / _LONGEST_MONTH

    def stepped(self, phase: Array) -> Array:
        """For the year of weekly rows: the `phase` at the middle of each row's own week.

        Weeks are counted back from the year's end. The week before Christmas then has one phase,
        whichever date it ends on, and a season can draw it exactly.
        """
        if self.period != "year" or abs(self._step / CALENDAR["week"] - 1) > 0.01:
            return phase
        days_left = np.round(_LONGEST_YEAR * (1 - phase) - 1 + 0.49)
        return 1 - (np.minimum(days_left // 7, _WEEKS - 1) + 0.5) / _WEEKS

    @cached_property
    def has_clock_changes(self) -> bool:
        """Whether the sun could tell another time than the clock, in the fit or a year on."""
        if self.period not in ("day", "week") or getattr(self.index, "tz", None) is None:
            return False
        around_the_clock = np.ptp(np.diff(self._times, append=self._times[0] + self._length)) < 1
        first, last = (stamp.tz_convert("UTC") for stamp in self.index[[0, -1]])
        weeks = pd.date_range(first, last + pd.Timedelta(days=366), freq="7D")
        changes = np.ptp(_utc_offsets(weeks.tz_convert(self.index.tz))) > 0
        return bool(changes and around_the_clock and self._step < _DAY / 2)

    @property
    def _length(self) -> float:
        return CALENDAR[str(self.period)]

    def clock_lead(self, index: pd.Index, rows: slice) -> Array:
        """How far the clock is ahead of where it mostly stood in the fit, as a share of a cycle."""
        offsets, counts = np.unique(_utc_offsets(self.index), return_counts=True)
        return (_utc_offsets(index[rows]) - offsets[np.argmax(counts)]) / self._length


def by_calendar(period: float, index: pd.Index, tolerance: float = 1e-5) -> float | str:
    """The calendar's day, week or year, if it has this many rows to a relative `tolerance`."""
    for name in ("year", "week", "day"):
        try:
            if np.isclose(Cycle(name, index).rows, period, rtol=tolerance):
                return name
        except InputError:  # there are no dates, or they are too far apart
            break
    return period

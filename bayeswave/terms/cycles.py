"""The phase of each row in a seasonal cycle, found by counting rows or from the calendar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, describe_span, extend, is_dated, step_seconds

_DAY = 86400.0  # in seconds
#: The mean length of each cycle of the calendar, in seconds.
CALENDAR = {"day": _DAY, "week": 7 * _DAY, "month": 365.25 / 12 * _DAY, "year": 365.25 * _DAY}
#: A relative tolerance for `by_calendar`. Where a calendar skips days, the number of rows in a year
#: is known only to a few percent.
CALENDAR_TOLERANCE = 0.03
_DAYS_IN_LONGEST_MONTH = 31
_DAYS_IN_SHORTEST_MONTH = 28
_DAYS_IN_LEAP_YEAR = 366
_WEEKS_IN_YEAR = 52
# A cycle needs two rows. The bound is a little lower, since the rows of a cycle are an average.
_FEWEST_ROWS = 1.9


def _utc_offsets(dates: pd.DatetimeIndex) -> Array:
    """Return how many seconds the local clock is ahead of UTC at each date."""
    return np.asarray((dates.tz_localize(None) - dates.tz_convert(None)).total_seconds())


@dataclass(frozen=True, eq=False)
class Cycle:
    """A seasonal cycle on the training `index`. Its `period` is in rows, or a key of `CALENDAR`."""

    period: float | str
    index: pd.Index

    def __post_init__(self) -> None:
        if not isinstance(self.period, str):
            return
        if not is_dated(self.index):
            raise InputError(
                f"Season({self.period!r}) follows the calendar, but y has no dates. Give y dates "
                "as its index, or give the period as a number of rows, such as Season(7)."
            )
        if self.rows < _FEWEST_ROWS:
            raise InputError(
                f"Season({self.period!r}) needs at least two rows in a {self.period}, but y has a "
                f"step of {describe_span(self.index, 1)}. Leave it out, or give finer data."
            )

    @property
    def _cycle_seconds(self) -> float:
        return CALENDAR[str(self.period)]

    @cached_property
    def _row_seconds(self) -> float:
        return float(step_seconds(self.index) or _DAY)

    @cached_property
    def _rows_are_months(self) -> bool:
        """Whether a row is a month or longer."""
        return self._row_seconds > (_DAYS_IN_SHORTEST_MONTH - 1) * _DAY

    @cached_property
    def _distinct_times(self) -> Array:
        """The seconds into the day or the week at which rows occur, such as trading hours."""
        # The index is extended by two cycles, so that even a short one shows all its times.
        extra_rows = int(2 * self._cycle_seconds / self._row_seconds) + 1
        dates = as_dates(self.index.append(extend(self.index, extra_rows)))
        return np.unique(self._seconds_into_day_or_week(dates))

    @cached_property
    def rows(self) -> float:
        """The mean number of rows in a cycle."""
        if not isinstance(self.period, str):
            return float(self.period)
        if self._rows_are_months:
            months_in_row = round(self._row_seconds / CALENDAR["month"])
            return self._cycle_seconds / CALENDAR["month"] / months_in_row
        by_duration = self._cycle_seconds / self._row_seconds
        if self.period in ("day", "week"):
            # The count is exact for a timetable, but far too large if the step does not divide
            # the cycle.
            by_count = len(self._distinct_times)
            if abs(by_count / by_duration - 1) < 0.5:
                return float(by_count)
        return by_duration

    @property
    def most_harmonics(self) -> int:
        """The number of harmonics that can represent any seasonal shape.

        A month or a year resolves at most one value a day.
        """
        days = {"month": _DAYS_IN_LONGEST_MONTH, "year": _DAYS_IN_LEAP_YEAR}.get(str(self.period))
        if days is not None and self._row_seconds < 2 * _DAY:
            return days // 2
        return max(int(self.rows / 2 + 1e-6), 1)  # the margin allows for rounding in `rows`

    def _seconds_into_day_or_week(self, dates: pd.DatetimeIndex) -> Array:
        """Return the local clock's seconds since midnight, or since Monday for a weekly cycle."""
        local = dates.tz_localize(None)
        seconds = np.asarray((local - local.normalize()).total_seconds())
        if self.period == "week":
            return seconds + _DAY * np.asarray(local.day_of_week)
        return seconds

    def phase(self, index: pd.Index, rows: slice) -> Array:
        """Return the fraction of the cycle that has elapsed at some rows, by the local clock.

        `index` must begin with the training index.
        """
        if not isinstance(self.period, str):
            return np.arange(rows.start, rows.stop) % self.period / self.period
        dates = as_dates(index[rows])
        seconds = self._seconds_into_day_or_week(dates)
        if self.period in ("day", "week"):
            # Hours and days that the calendar skips take up no part of the cycle.
            times = np.r_[self._distinct_times, self._distinct_times[0] + self._cycle_seconds]
            return np.interp(seconds, times, np.linspace(0, 1, len(times)))
        if self._rows_are_months:
            return (np.asarray(dates.month) - 1) / 12
        if self.period == "year":
            return (_day_of_leap_year(dates) + seconds / _DAY) / _DAYS_IN_LEAP_YEAR
        return (_day_of_longest_month(dates) + seconds / _DAY) / _DAYS_IN_LONGEST_MONTH

    def rounded_to_week(self, phase: Array) -> Array:
        """Round the yearly `phase` of weekly rows to the middle of its week of the year.

        Weeks are counted back from the year's end. The week before Christmas then has one phase,
        whichever date it ends on, and a season can fit it exactly. The phase of any other cycle is
        returned unchanged.
        """
        if self.period != "year" or abs(self._row_seconds / CALENDAR["week"] - 1) > 0.01:
            return phase
        # Adding almost a half before rounding discards the time of day.
        days_left = np.round(_DAYS_IN_LEAP_YEAR * (1 - phase) - 1 + 0.49)
        weeks_left = np.minimum(days_left // 7, _WEEKS_IN_YEAR - 1)
        return 1 - (weeks_left + 0.5) / _WEEKS_IN_YEAR

    @cached_property
    def has_clock_changes(self) -> bool:
        """Whether daylight saving can shift this cycle against solar time.

        That needs a daily or weekly cycle, more than two rows a day spaced evenly around the clock,
        and a change of UTC offset between the first row and a year after the last.
        """
        if self.period not in ("day", "week") or getattr(self.index, "tz", None) is None:
            return False
        times = self._distinct_times
        intervals = np.diff(times, append=times[0] + self._cycle_seconds)
        is_around_the_clock = np.ptp(intervals) < 1
        first, last = (stamp.tz_convert("UTC") for stamp in self.index[[0, -1]])
        weeks = pd.date_range(first, last + pd.Timedelta(days=_DAYS_IN_LEAP_YEAR), freq="7D")
        offset_changes = np.ptp(_utc_offsets(weeks.tz_convert(self.index.tz))) > 0
        return bool(offset_changes and is_around_the_clock and self._row_seconds < _DAY / 2)

    def clock_lead(self, index: pd.Index, rows: slice) -> Array:
        """Return the UTC offset at some rows minus its mode in the training rows, in cycles."""
        offsets, counts = np.unique(_utc_offsets(self.index), return_counts=True)
        modal_offset = offsets[np.argmax(counts)]
        return (_utc_offsets(index[rows]) - modal_offset) / self._cycle_seconds


def _day_of_leap_year(dates: pd.DatetimeIndex) -> Array:
    """Number the days from 0 as in a leap year, so that a date has one number in all years."""
    day = np.asarray(dates.day_of_year) - 1
    skips_leap_day = ~np.asarray(dates.is_leap_year) & (np.asarray(dates.month) > 2)
    return np.where(skips_leap_day, day + 1, day)


def _day_of_longest_month(dates: pd.DatetimeIndex) -> Array:
    """Number the days from 0 to 30, counting those from the 28th on back from the month's end.

    The 25th and the last day then each have one number in all months.
    """
    day = np.asarray(dates.day)
    missing_days = _DAYS_IN_LONGEST_MONTH - np.asarray(dates.days_in_month)
    return day - 1 + np.where(day >= _DAYS_IN_SHORTEST_MONTH, missing_days, 0)


def by_calendar(period: float, index: pd.Index, tolerance: float = 1e-5) -> float | str:
    """Return "year", "week" or "day" if that cycle has `period` rows, and otherwise `period`.

    `tolerance` is relative.
    """
    for name in ("year", "week", "day"):
        try:
            if np.isclose(Cycle(name, index).rows, period, rtol=tolerance):
                return name
        except InputError:  # there are no dates, or they are too far apart
            break
    return period

"""Calendars that skip some days or hours: trading sessions, short weeks, climate models' years.

All stamps here are in local time, without a time zone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array

# A weekly timetable must skip a tenth of the time: it has at most this share of the rows that an
# even step would need.
_MAX_SHARE_OF_EVEN_ROWS = 0.9
# The stamps must fill this share of its rows. That leaves room for holidays, which take 4% of
# trading days, and for summer time, which moves a session by an hour if the stamps are in UTC.
_MIN_FILLED_SHARE = 0.8
# Holidays can explain the absent rows of a timetable that is filled to this share. A fuller but
# more complicated one is then not preferred.
_FILLED_BUT_FOR_HOLIDAYS = 0.93
# A pattern must be seen on this many days, or in this many weeks.
_MIN_REPEATS = 3
# A candidate with more than this many rows for each stamp is dropped before its rows are built.
_MAX_ROWS_PER_STAMP = 4


@dataclass(frozen=True, eq=False)
class Timetable:
    """A weekly pattern of the times at which there is a row.

    Attributes
    ----------
    times
        The times of day, as durations since midnight.
    is_open
        Over (weekday, time), from Monday: whether that time has a row on that weekday.
    days_in_year
        365 or 360 for a climate model's year, in which some dates never occur. Otherwise None.
    """

    times: pd.TimedeltaIndex
    is_open: Array
    days_in_year: int | None = None

    def stamps_within(self, first: pd.Timestamp, days: int) -> pd.DatetimeIndex:
        """List the stamps from `first` on, over `days` calendar days that begin with its own."""
        dates = pd.date_range(first.normalize(), periods=days, freq="D", unit=first.unit)
        dates = dates[_occurs_in_model_year(dates, self.days_in_year)]
        day, time = np.nonzero(self.is_open[dates.day_of_week])
        stamps = dates[day] + self.times[time]
        return stamps[stamps >= first]

    def next_stamps(self, first: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """List `count` stamps from `first` on."""
        # A little more than 7 days for each week of rows covers the dates that a model year skips.
        enough_days = int(7.2 * count / self.is_open.sum()) + 14
        return self.stamps_within(first, enough_days)[:count]


class TimetableMatch(NamedTuple):
    """A timetable that holds some stamps, and the row of each stamp on it."""

    timetable: Timetable
    rows: Array


def model_day_of_year(day: Array, days_in_year: Array) -> Array:
    """Map days of a 360-day year evenly onto a real year of `days_in_year`. Both count from 0."""
    return day * days_in_year // 360


def find_timetable(stamps: pd.DatetimeIndex, even_rows: float) -> TimetableMatch | None:
    """Find the timetable of sorted stamps, if they have one.

    `even_rows` is the number of rows that an even step would need, or infinity if none fits.
    """
    dates = stamps.normalize()
    time_of_day = stamps - dates
    if dates.nunique() < _MIN_REPEATS or time_of_day.value_counts().min() < 2:
        return None
    days = (dates[-1] - dates[0]).days + 1
    times = time_of_day.unique().sort_values()
    observed = np.zeros((7, len(times)), dtype=bool)
    observed[stamps.day_of_week, times.get_indexer(time_of_day)] = True

    matches = []
    for timetable in _candidates(times, observed, days):
        if timetable.is_open.sum() * days / 7 > _MAX_ROWS_PER_STAMP * len(stamps):
            continue
        rows = timetable.stamps_within(stamps[0], days).get_indexer(stamps)
        row_count = rows[-1] + 1
        if timetable.days_in_year is None:
            is_filled = _MIN_FILLED_SHARE * row_count <= len(stamps)
            fits = is_filled and row_count <= _MAX_SHARE_OF_EVEN_ROWS * even_rows
        else:
            # Any series may lack one of the days that a 360-day year skips, but hardly several.
            min_skipped = 1 if timetable.days_in_year == 365 else _MIN_REPEATS
            fits = row_count == len(stamps) and days - dates.nunique() >= min_skipped
        # A stamp that is not on the timetable has the row -1, which breaks the increase.
        if fits and (np.diff(rows, prepend=-1) > 0).all():
            matches.append(TimetableMatch(timetable, rows))

    def capped_filled_share(match: TimetableMatch) -> float:
        return min(len(stamps) / (match.rows[-1] + 1), _FILLED_BUT_FOR_HOLIDAYS)

    # Of those that reach the cap, `max` takes the first, which is the simplest.
    return max(matches, key=capped_filled_share, default=None)


def _candidates(times: pd.TimedeltaIndex, observed: Array, days: int) -> Iterator[Timetable]:
    """Yield the timetables to try, the simplest first.

    `observed` marks the (weekday, time) pairs that have a stamp, and the stamps span `days`.
    """
    always = np.ones(observed.shape, dtype=bool)
    observed_weekdays = observed.any(axis=1)
    yield Timetable(times, always, days_in_year=365)
    yield Timetable(times, always, days_in_year=360)
    # The stamps span enough weeks to show a weekly pattern, even if the last lacks its weekend.
    if days >= 7 * _MIN_REPEATS - 2:
        yield Timetable(times, always & observed_weekdays[:, None])
        yield Timetable(times, observed)
    elif not observed_weekdays[5:].any():
        monday_to_friday = np.arange(7) < 5
        yield Timetable(times, always & monday_to_friday[:, None])
    else:
        yield Timetable(times, always)


def _occurs_in_model_year(dates: pd.DatetimeIndex, days_in_year: int | None) -> Array:
    """Mark the real dates that a model year of 365 or 360 days has. With None, all are marked."""
    if days_in_year is None:
        return np.ones(len(dates), dtype=bool)
    if days_in_year == 365:
        return (dates.month != 2) | (dates.day != 29)
    real_length = 365 + dates.is_leap_year
    real_day = dates.day_of_year.to_numpy() - 1
    # Only the model day ceil(360 real_day / real_length) can map onto this real day.
    model_day = -(-real_day * 360 // real_length)
    return model_day_of_year(model_day, real_length) == real_day

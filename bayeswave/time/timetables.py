"""Calendars that skip some days or hours: trading sessions, short weeks, climate models' years."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array

# A timetable is one if it skips a tenth of the time, and the stamps fill most of the rest:
# holidays take 4% of trading days, and a change of clocks under stamps in UTC an hour a day.
_MOST_KEPT, _LEAST_FILLED = 0.9, 0.8
_WITH_HOLIDAYS = 0.93
# A pattern must be seen on so many days, or in so many weeks.
_LEAST_REPEATS = 3


@dataclass(frozen=True, eq=False)
class Timetable:
    """The `times` of day that have a row, over (time,), and on which weekdays, over (7, time).

    `year` is the number of days in a climate model's year, if some dates never occur.
    """

    times: pd.TimedeltaIndex
    open: Array
    year: int | None = None

    def stamps(self, first: pd.Timestamp, days: int) -> pd.DatetimeIndex:
        """All stamps by the wall clock, from `first` on, for so many days."""
        dates = pd.date_range(first.normalize(), periods=days, freq="D", unit=first.unit)
        dates = dates[_occurs(dates, self.year)]
        day, time = np.nonzero(self.open[dates.day_of_week])
        stamps = dates[day] + self.times[time]
        return stamps[stamps >= first]

    def run(self, first: pd.Timestamp, count: int) -> pd.DatetimeIndex:
        """`count` stamps by the wall clock, from `first` on."""
        return self.stamps(first, int(7.2 * count / self.open.sum()) + 14)[:count]


def model_day_of_year(day: Array, days_in_year: Array) -> Array:
    """Where each of a model's 360 days falls in a real year. Both count from 0."""
    return day * days_in_year // 360


def find_timetable(wall: pd.DatetimeIndex, slots: float) -> tuple[Timetable, Array] | None:
    """The timetable behind sorted stamps, and their rows. An even step would need `slots` rows."""
    days = (wall[-1].normalize() - wall[0].normalize()).days + 1
    clock = wall - wall.normalize()
    times = clock.unique().sort_values()
    if wall.normalize().nunique() < _LEAST_REPEATS or clock.value_counts().min() < 2:
        return None
    seen = np.zeros((7, len(times)), dtype=bool)
    seen[wall.day_of_week, times.get_indexer(clock)] = True
    found = []
    for table in _candidates(times, seen, days):
        if table.open.sum() * days / 7 > 4 * len(wall):
            continue
        grid = table.stamps(wall[0], days)
        rows = grid.get_indexer(wall)
        count = rows[-1] + 1
        if table.year is not None:
            # Any series may lack one of the days that a 360-day year skips, but hardly several.
            skipped = days - wall.normalize().nunique()
            fits = count == len(wall) and skipped >= (1 if table.year == 365 else _LEAST_REPEATS)
        else:
            fits = _LEAST_FILLED * count <= len(wall) and count <= _MOST_KEPT * slots
        if fits and (np.diff(rows, prepend=-1) > 0).all():
            found.append((table, rows))
    # The plainest that holidays can explain, or else the fullest.
    return max(
        found, key=lambda one: min(len(wall) / (one[1][-1] + 1), _WITH_HOLIDAYS), default=None
    )


def _candidates(times: pd.TimedeltaIndex, seen: Array, days: int) -> Iterator[Timetable]:
    """The plainest first."""
    always, weekdays = np.ones(seen.shape, dtype=bool), seen.any(axis=1)
    yield from (Timetable(times, always, year) for year in (365, 360))
    if days >= 7 * _LEAST_REPEATS - 2:
        yield Timetable(times, always & weekdays[:, None])
        yield Timetable(times, seen)
    elif not weekdays[5:].any():
        yield Timetable(times, always & (np.arange(7) < 5)[:, None])
    else:
        yield Timetable(times, always)


def _occurs(dates: pd.DatetimeIndex, year: int | None) -> Array:
    if year is None:
        return np.ones(len(dates), dtype=bool)
    if year == 365:
        return (dates.month != 2) | (dates.day != 29)
    length, day = 365 + dates.is_leap_year, dates.day_of_year.to_numpy() - 1
    return model_day_of_year(-(-day * 360 // length), length) == day

"""A forecaster's seasons and its history, from its settings and the calendar."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeswave.seasonality.spectral_lines import ROWS_FOR_A_SEARCH, SpectralLines
from bayeswave.terms import Season
from bayeswave.terms.cycles import CALENDAR_TOLERANCE, by_calendar
from bayeswave.time.axis import calendar_periods, periods_in, steps_per_year
from bayeswave.time.series import Series

_LEAST_HISTORY, _PERIODS_OF_HISTORY = 1000, 6
# A longer season of the calendar would need over 12,600 rows, which are too dear for a default.
_LONGEST_PERIOD = 2100
# Rows have the days of a month from a week of five to one of seven, give or take holidays.
_DAILY_ROWS_A_YEAR = 200, 400
#: Weekly rows, and finer ones, are over so many a year.
WEEKLY = 50
# By convention these periods are a week or a day: in days, in hours or in their usual parts.
_WEEKS, _DAYS = (5, 7, 168, 336), (24, 48, 96, 144, 288, 1440)
# Without dates or a period, a record is taken to span at most so many years.
_USUAL_YEARS = 25


def choose_periods(
    period: float | Sequence[float] | None, y: Series, longest: int | None = None
) -> tuple[float, ...]:
    """The periods given; or the calendar's under the `longest`; or, without a calendar, y's own.

    By default the longest is y's length.
    """
    if period is not None:
        return periods_in(period)
    if calendar := calendar_periods(y.index):
        return tuple(p for p in calendar if p < (longest or len(y)) and p <= _LONGEST_PERIOD)
    values = y.column[-_PERIODS_OF_HISTORY * _LONGEST_PERIOD :]
    enough = np.sum(~np.isnan(values)) >= ROWS_FOR_A_SEARCH and np.nanstd(values) > 0
    return SpectralLines(values).periods() if enough else ()


def recent_rows(history: int | None, y: Series, periods: tuple[float, ...]) -> slice:
    """The rows to learn from, beginning with an observed one."""
    rows = history or max(_LEAST_HISTORY, int(_PERIODS_OF_HISTORY * max(periods, default=0)))
    return slice(int(np.flatnonzero(~np.isnan(y.column))[-rows:][0]), None)


def seasons_of(periods: tuple[float, ...], index: pd.Index, are_given: bool) -> list[Season]:
    """A term for each period, by the calendar where it can be. Daily rows also get the month."""
    tolerance = {} if are_given else {"tolerance": CALENDAR_TOLERANCE}
    seasons = [Season(by_calendar(period, index, **tolerance)) for period in periods]
    is_daily = _DAILY_ROWS_A_YEAR[0] < (steps_per_year(index) or 0) < _DAILY_ROWS_A_YEAR[1]
    if is_daily and not are_given and any(season.period == "week" for season in seasons):
        seasons.insert(1, Season("month"))
    return seasons


def unseen_year(periods: tuple[float, ...], index: pd.Index) -> list[Season]:
    """The year's first harmonic, for days or weeks that are too few to have it among `periods`."""
    rows = steps_per_year(index) or 0
    has_year = max(periods, default=0) > rows / 2
    is_wanted = WEEKLY < rows < _DAILY_ROWS_A_YEAR[1] and not has_year
    return [Season("year", harmonics=1)] if is_wanted else []


def rows_a_year(index: pd.Index, periods: tuple[float, ...], are_given: bool) -> float:
    """By the dates; or else a guess from the periods, or from the length of the record.

    Periods that are given come before the dates, so that the same values with the same settings
    give the same forecast, whether they have dates or not.
    """
    if not are_given and (by_dates := steps_per_year(index)) is not None:
        return by_dates
    if not periods:
        return len(index) / _USUAL_YEARS
    cycles_a_year = 365.25 / 7 if periods[0] in _WEEKS else 365.25 if periods[0] in _DAYS else 1
    return periods[0] * cycles_a_year

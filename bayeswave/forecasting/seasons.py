"""Choosing a forecaster's seasons and the length of its history, from settings and calendar."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeswave.seasonality.spectral_lines import MIN_SEARCH_ROWS, SpectralLines
from bayeswave.terms import Season
from bayeswave.terms.cycles import CALENDAR_TOLERANCE, by_calendar
from bayeswave.time.axis import calendar_periods, periods_in, steps_per_year
from bayeswave.time.series import Series

# The default history has at least this many observed rows.
_MIN_HISTORY = 1000
# It also has at least this many cycles of the longest period.
_CYCLES_OF_HISTORY = 6
# A longer period of the calendar would need a history of over 12,600 rows, too slow for a default.
_MAX_PERIOD = 2100
# Daily rows are more than this many a year, even with five-day weeks and holidays.
_MIN_DAILY_ROWS_A_YEAR = 200
# Daily rows are fewer than this many a year.
_MAX_DAILY_ROWS_A_YEAR = 400
#: Weekly rows, and finer ones, are more than this many a year.
WEEKLY = 50
# By convention these periods are a week: of working days, days, hours or half-hours.
_WEEK_PERIODS = (5, 7, 168, 336)
# By convention these periods are a day: of hours, or of 30, 15, 10, 5 or 1 minutes.
_DAY_PERIODS = (24, 48, 96, 144, 288, 1440)
_DAYS_A_YEAR = 365.25
# A series with neither dates nor a period is assumed to span this many years.
_ASSUMED_YEARS = 25


def periods_to_forecast(
    period: float | Sequence[float] | None, y: Series, longest: int | None = None
) -> tuple[float, ...]:
    """The periods of a forecaster's seasons in rows, shortest first.

    They are those of the setting `period`, if it is given. Otherwise they are the calendar's
    periods that are shorter than `longest`, which by default is the length of `y`. The data need
    not show them, since the prior shrinks a season that is absent. Only if the index implies no
    period are they searched for in the spectrum of `y`.
    """
    if period is not None:
        return periods_in(period)
    calendar = calendar_periods(y.index)
    if calendar:
        limit = longest or len(y)
        return tuple(length for length in calendar if length < limit and length <= _MAX_PERIOD)
    values = y.column[-_CYCLES_OF_HISTORY * _MAX_PERIOD :]
    can_search = np.sum(~np.isnan(values)) >= MIN_SEARCH_ROWS and np.nanstd(values) > 0
    return SpectralLines(values).periods() if can_search else ()


def describe_periods(periods: tuple[float, ...]) -> str:
    """The periods as text for a summary."""
    return ", ".join(f"{period:g}" for period in periods) or "none"


def history_rows(history: int | None, y: Series, periods: tuple[float, ...]) -> slice:
    """The rows to learn from: the shortest tail of `y` that holds its last `history` values.

    Gaps do not count as values. Without a `history`, the number follows from the longest period.
    """
    count = history or max(_MIN_HISTORY, int(_CYCLES_OF_HISTORY * max(periods, default=0)))
    observed_rows = np.flatnonzero(~np.isnan(y.column))
    return slice(int(observed_rows[-count:][0]), None)


def season_terms(periods: tuple[float, ...], index: pd.Index, are_given: bool) -> list[Season]:
    """A `Season` for each period, which follows the calendar if it is a day, a week or a year.

    Unless the user gave the periods, daily rows that have a weekly season also get a monthly one.
    """
    if are_given:
        return [Season(by_calendar(period, index)) for period in periods]
    seasons = [
        Season(by_calendar(period, index, tolerance=CALENDAR_TOLERANCE)) for period in periods
    ]
    is_daily = _MIN_DAILY_ROWS_A_YEAR < (steps_per_year(index) or 0) < _MAX_DAILY_ROWS_A_YEAR
    if is_daily and any(season.period == "week" for season in seasons):
        seasons.insert(1, Season("month"))
    return seasons


def partial_year_terms(periods: tuple[float, ...], index: pd.Index) -> list[Season]:
    """A yearly season of one harmonic, for daily or weekly rows whose `periods` lack the year.

    That happens when the series is no longer than a year. Otherwise the list is empty.
    """
    year = steps_per_year(index) or 0
    is_daily_or_weekly = WEEKLY < year < _MAX_DAILY_ROWS_A_YEAR
    has_year = max(periods, default=0) > year / 2
    if is_daily_or_weekly and not has_year:
        return [Season("year", harmonics=1)]
    return []


def rows_a_year(index: pd.Index, periods: tuple[float, ...], are_given: bool) -> float:
    """The number of rows in a year, on which the default priors depend.

    It comes from the dates, or else from the shortest period, or else from the series' length.
    Periods that the user gave take precedence over the dates, so that the same values and settings
    give the same forecast with or without dates.
    """
    by_dates = None if are_given else steps_per_year(index)
    if by_dates is not None:
        return by_dates
    if not periods:
        return len(index) / _ASSUMED_YEARS
    shortest = periods[0]
    if shortest in _WEEK_PERIODS:
        return shortest * (_DAYS_A_YEAR / 7)
    if shortest in _DAY_PERIODS:
        return shortest * _DAYS_A_YEAR
    return shortest  # Any other period is taken to be a year.

"""Numbers that encode dates: compact dates such as YYYYMMDD, spreadsheet days and Unix times."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.calendars import filled_share
from bayeswave.time.parsing.date_forms import UNIX_UNITS, TimeReading, from_format, span_of


class _CompactForm(NamedTuple):
    """A date written as one number: its name, its ``strptime`` format, and its finest unit."""

    name: str
    strptime: str
    span: str


_COMPACT_FORMS_BY_DIGITS = {
    4: _CompactForm("YYYY", "%Y", "year"),
    6: _CompactForm("YYYYMM", "%Y%m", "month"),
    8: _CompactForm("YYYYMMDD", "%Y%m%d", "day"),
    10: _CompactForm("YYYYMMDDhh", "%Y%m%d%H", "hour"),
    12: _CompactForm("YYYYMMDDhhmm", "%Y%m%d%H%M", "minute"),
    14: _CompactForm("YYYYMMDDhhmmss", "%Y%m%d%H%M%S", "second"),
}
# The leading digits of a compact date must lie between these: the years 1500 to 2205.
_MIN_MANTISSA = 1.5
_MAX_MANTISSA = 2.205
# A spreadsheet's day numbers are recognised between these: the years 1927 to 2119.
_MIN_SPREADSHEET_DAY = 10_000
_MAX_SPREADSHEET_DAY = 80_000
# Unix times are recognised between these, in nanoseconds: the years 1979 to 2096.
_MIN_UNIX_TIME = 0.3e18
_MAX_UNIX_TIME = 4e18
# In pandas' numbering of the weekdays.
_MONDAY = 0
_SUNDAY = 6


def number_reading(values: pd.Series, *, serial: bool, years: bool = True) -> TimeReading | None:
    """Read numbers as compact dates or as Unix times. Return None if they are neither.

    `serial` also allows YYMMDD and a spreadsheet's day numbers, which much ordinary data would
    pass for. Without `years`, four digits alone are not read as a year.
    """
    low = values.min()
    high = values.max()
    if values.isna().any() or not np.isfinite([low, high]).all():
        return None
    digits = len(str(int(low)))
    reading = _compact_reading(values, digits, years)
    if reading is None and serial:
        reading = _serial_reading(values, digits)
    if reading is not None:
        return reading
    for unit, nanoseconds in UNIX_UNITS.items():
        if _MIN_UNIX_TIME / nanoseconds < low and high < _MAX_UNIX_TIME / nanoseconds:
            index = from_format(values, unit)
            return TimeReading((str(values.name),), index, f"Unix time in {unit}", "exact")
    return None


def _compact_reading(values: pd.Series, digits: int, years: bool) -> TimeReading | None:
    """Read whole numbers of so many `digits` as YYYY, YYYYMM and so on, or else as YYYYWW."""
    if digits not in _COMPACT_FORMS_BY_DIGITS or not (values % 1 == 0).all():
        return None
    magnitude = 10 ** (digits - 1)
    if not _MIN_MANTISSA <= values.min() / magnitude <= _MAX_MANTISSA:
        return None
    columns = (str(values.name),)
    form = _COMPACT_FORMS_BY_DIGITS[digits]
    integers = values.astype("int64")
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(integers.astype(str), format=form.strptime, errors="coerce")
    are_dates = stamps.notna().all() and values.max() < _MAX_MANTISSA * magnitude
    if are_dates and (years or digits > 4):
        return TimeReading(columns, pd.DatetimeIndex(stamps).as_unit("us"), form.name, form.span)
    if digits == 6 and _are_weeks(integers):
        return TimeReading(columns, week_starts(integers // 100, integers % 100), "YYYYWW", "week")
    return None


def _serial_reading(values: pd.Series, digits: int) -> TimeReading | None:
    """Read numbers as a spreadsheet's days, or as YYMMDD if they are too large for that."""
    columns = (str(values.name),)
    if digits in (5, 6) and values.max() > _MAX_SPREADSHEET_DAY and (values % 1 == 0).all():
        padded = values.astype("int64").astype(str).str.zfill(6)
        stamps = pd.to_datetime(padded, format="%y%m%d", errors="coerce")
        if stamps.notna().all():
            return TimeReading(columns, pd.DatetimeIndex(stamps).as_unit("us"), "YYMMDD", "day")
    if values.min() > _MIN_SPREADSHEET_DAY and values.max() < _MAX_SPREADSHEET_DAY:
        index = from_format(values, "excel")
        return TimeReading(columns, index, "a spreadsheet's days", span_of(index))
    return None


def _are_weeks(numbers: pd.Series) -> bool:
    """Whether the last two of six digits are weeks.

    They must pass 13 somewhere, unlike months, and pass 31 in every year but the last, unlike days.
    """
    weeks = numbers % 100
    if not weeks.between(1, 53).all():
        return False
    last_of_year = weeks.groupby(numbers // 100).max().sort_index()
    return bool(last_of_year.max() > 13 and (last_of_year.iloc[:-1] > 31).all())


def week_starts(years: pd.Series | pd.Index, weeks: pd.Series | Array) -> pd.DatetimeIndex:
    """Return the first day of each numbered week.

    Week 1 is the one that holds 4 January. ISO weeks start on Monday and epidemiological weeks on
    Sunday, so the two differ in which years have 53. ISO weeks are taken unless the others give
    more distinct dates, or fewer gaps.
    """
    new_year = (np.asarray(years, np.int64) - 1970).astype("M8[Y]")
    january_4 = new_year + np.timedelta64(3, "D")
    weekday = pd.DatetimeIndex(january_4).day_of_week.to_numpy()
    days_after_week_1 = 7 * (np.asarray(weeks, np.int64) - 1)
    candidates = []
    for first_weekday in (_MONDAY, _SUNDAY):
        days_into_week = (weekday - first_weekday) % 7
        shift = (days_after_week_1 - days_into_week).astype("m8[D]")
        candidates.append(pd.DatetimeIndex(january_4 + shift))
    best = max(candidates, key=lambda starts: (starts.nunique(), filled_share(starts)))
    return best.as_unit("us")


def year_dot_month(values: pd.Series) -> TimeReading | None:
    """Read months written 1871.01 to 1871.12, where October may show as 1871.1. Or return None."""
    hundredths = values * 100
    yyyymm = hundredths.round()
    months = yyyymm % 100
    if not (months.between(1, 12).all() and np.allclose(hundredths, yyyymm, rtol=0, atol=1e-6)):
        return None
    if months.nunique() <= 3:  # too few to tell them from other decimals
        return None
    reading = number_reading(yyyymm, serial=False)
    return None if reading is None else replace(reading, form="YYYY.MM")

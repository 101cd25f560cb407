"""Columns that refine a coarser time: a month within a year, an hour within a day.

`TIME_PARTS` lists the kinds of such columns. Each has a function that takes the coarser stamps and
the column's cells, and returns the finer stamps, or None if some cell does not fit.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import with_utc_offsets
from bayeswave.time.parsing.number_dates import week_starts

#: Names of columns that hold a time, in several languages. Match the whole name against it.
TIME_WORDS = re.compile(
    r"(date|time|datetime|timestamp|stamp|day|month|quarter|year|period|week|hour|t|ds|ts|index|utc|"
    r"datum|zeit|uhrzeit|zeitstempel|jahr|monat|fecha|hora|mes|a[nñ]o|periodo|heure|ann[ée]e|mois|data)"
    r"([ _/-]*(and|time|stamp|date|period|utc|local|hora|uhrzeit|zeit))*\s*([(\[].*)?"
    r"|(observation|obs|start|local|decimal|mess|open|unix)[ _]?(date|time|datum|year)"
    r"|epoch|unix|yy|yr|yyyy(mm(dd(hh)?)?)?|日期|日付|時間|时间|日時|年月日時?|年月",
    re.IGNORECASE,
)
#: Names of columns that tell series apart, whatever their numbers look like.
IDENTIFIERS = re.compile(
    r"(?i)(^|[\W_])(id|no|code)$|station|site|store|firm|unit|region|item|group"
)
#: Names of columns that hold the year. Match the whole name against it, ignoring case.
YEAR_NAMES = (
    r"(calendar |fiscal |mmwr )?year|yr|yy|yyyy|jahr|a[nñ]n?[oé]e?|jaar|år|vuosi|rok|年|년|年份"
)


class TimePart(NamedTuple):
    """A kind of column that refines a coarser time.

    Attributes
    ----------
    name
        What the part is called in the `form` of a reading.
    name_pattern
        A regular expression for the names that such a column goes by.
    divides
        The spans of the readings that it can refine.
    span
        The span of the refined reading.
    refine
        The function from the coarser stamps and the cells to the finer stamps, or to None.
    can_be_guessed
        Whether a column with another name may be tried, on the evidence of its values alone.
    """

    name: str
    name_pattern: str
    divides: tuple[str, ...]
    span: str
    refine: Callable[[pd.Index, pd.Series], pd.Index | None]
    can_be_guessed: bool = True

    def is_named(self, column: str) -> bool:
        """Whether a column's name is one of this part's, ignoring a suffix such as "(UTC)"."""
        suffix = r"\s*[(\[].*|[ _](utc|local|lst|gmt|no|nr|num(ber)?)$"
        bare = re.sub(suffix, "", column, flags=re.IGNORECASE).strip("# .<>").replace("_", " ")
        return bool(re.fullmatch(self.name_pattern, bare, re.IGNORECASE))


def _parse_cells(cells: pd.Series, parse: Callable[[str], float | None]) -> Array | None:
    """Parse the text of every cell to a number. Return None if that fails for any cell."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    numbers = []
    for cell in distinct:
        text = re.sub(r"^(\d+)\.0$", r"\1", str(cell).strip())  # integers may be held as floats
        number = parse(text)
        if number is None:
            return None
        numbers.append(number)
    return np.array(numbers)[codes]


def _integers(cells: pd.Series, low: int, high: int, affix: str = "") -> Array | None:
    """Parse every cell as an integer from `low` to `high`, or return None.

    `affix` is a regular expression for letters that may stand before or after it, as in Q1 or 1st.
    """

    def parse(cell: str) -> int | None:
        match = re.fullmatch(rf"(?i)(?:{affix})?[ .]*(\d{{1,6}})[ .]*(?:{affix})?", cell)
        return int(match[1]) if match and low <= int(match[1]) <= high else None

    return _parse_cells(cells, parse)


def _add_seconds(index: pd.Index, seconds: Array) -> pd.Index:
    return index + np.round(seconds * 1e6).astype("m8[us]")


def _add_months(index: pd.Index, months: Array) -> pd.Index:
    """Return the start of the month that is so many `months` after each stamp's own."""
    later = index.to_numpy().astype("M8[M]") + months.astype("m8[M]")
    return pd.DatetimeIndex(later.astype("M8[us]"))


def _on_day(index: pd.Index, days: Array, within: str) -> pd.Index | None:
    """Move the starts of months or years to their numbered `days`, which count from 1.

    `within` is "month" or "year". Return None if a day lies beyond its end.
    """
    stamps = _add_seconds(index, 86400 * (days - 1))
    return None if (getattr(stamps, within) != getattr(index, within)).any() else stamps


def _month(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by months, which may be numbered or named."""
    months = _integers(cells, 1, 12, "m|月|월")
    if months is None:
        months = _parse_cells(cells, dates.month_number)
    return None if months is None else _add_months(index, months - 1)


def _quarter(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by quarters, written 1, Q1, 1st or I."""
    if cells.dtype.kind == "O":
        cells = cells.replace({"I": "1", "II": "2", "III": "3", "IV": "4"})
    quarters = _integers(cells, 1, 4, "q|qtr|quarter|t|k|quartal|st|nd|rd|th")
    return None if quarters is None else _add_months(index, 3 * (quarters - 1))


def _season(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by the initials of three months, such as DJF, dated by the middle one."""
    initials = "DJFMAMJJASONDJ"

    def middle_month(cell: str) -> int | None:
        return initials.index(cell) if len(cell) == 3 and cell in initials else None

    months = _parse_cells(cells, middle_month)
    return None if months is None else _add_months(index, months)


def _half_year(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by halves, written 1, H1 or S1."""
    halves = _integers(cells, 1, 2, "h|s")
    return None if halves is None else _add_months(index, 6 * (halves - 1))


def _week(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by the numbers of weeks."""
    weeks = _integers(cells, 0, 53, "w|kw|week")
    return None if weeks is None else week_starts(index.year, weeks)


def _day_of_year(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by days that count from 1 January."""
    days = _integers(cells, 1, 366)
    return None if days is None else _on_day(index, days, "year")


def _day_of_month(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine months by days."""
    days = _integers(cells, 1, 31, "日|일")
    return None if days is None else _on_day(index, days, "month")


def _repeated(field: str, index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Accept a column that only repeats the "month" or the "day" that a day of the year gave."""
    numbers = _integers(cells, 1, 31)
    return index if numbers is not None and (numbers == getattr(index, field)).all() else None


def _month_and_day(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine years by dates such as Jan 10."""

    def as_mmdd(cell: str) -> int | None:
        date = dates.month_and_day(cell)
        return None if date is None else 100 * date.month + date.day

    mmdd = _parse_cells(cells, as_mmdd)
    if mmdd is None:
        return None
    months, days = np.divmod(mmdd, 100)
    return _on_day(_add_months(index, months - 1), days, "month")


def _clock(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by times written 18:00, 6 PM, 18.00.00 or 18.30, or by intervals' starts."""

    def seconds_of(cell: str) -> float | None:
        dotted = r"^(\d\d?)\.(\d\d)(?:\.(\d\d))?$"
        cell = re.sub(dotted, lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}", cell)
        cell = re.sub(r"^(\d\d)\D{0,2}-\D{0,2}\d\d$", r"\1:00", cell)  # hours such as 18-19
        stamp = dates.split_stamp(cell)
        return stamp.seconds if cell and not stamp.date else None

    seconds = _parse_cells(cells, seconds_of)
    if seconds is None:
        return None
    stamps = _add_seconds(index, seconds)
    if getattr(index, "tz", None) is not None:
        return stamps
    offsets = _parse_cells(cells, lambda cell: dates.split_stamp(cell).utc_offset)
    return stamps if offsets is None else with_utc_offsets(stamps, offsets)


def _hour(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by whole hours, from 0 to 24."""
    hours = _integers(cells, 0, 24, "h|he|時|时")
    return None if hours is None else _add_seconds(index, 3600 * hours)


def _hhmm(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by times written as one number, such as 1830."""
    numbers = _integers(cells, 0, 2400)
    if numbers is None or numbers.max() < 100:
        return None
    hours, minutes = np.divmod(numbers, 100)
    return _add_seconds(index, 3600 * hours + 60 * minutes) if minutes.max() < 60 else None


def _hhmmss(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by times written as one number with seconds, such as 183005."""
    numbers = _integers(cells, 0, 240_000)
    if numbers is None or numbers.max() <= 2400:
        return None
    hhmm, seconds = np.divmod(numbers, 100)
    hours, minutes = np.divmod(hhmm, 100)
    if minutes.max() >= 60 or seconds.max() >= 60:
        return None
    return _add_seconds(index, 3600 * hours + 60 * minutes + seconds)


def _decimal_hour(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by hours with a fraction, such as 18.5."""
    hours = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    fits = ((hours >= 0) & (hours <= 24)).all() and (hours % 1).any()
    return _add_seconds(index, np.round(3600 * hours)) if fits else None


def _settlement_period(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine days by an electricity market's 48, 96 or 288 periods, which count from 1."""
    periods = _integers(cells, 1, 300)
    if periods is None:
        return None
    # The median ignores the days on which the clocks change, which have more or fewer periods.
    per_day = int(np.median(pd.Series(periods).groupby(index).max()))
    if per_day not in (48, 96, 288):
        return None
    return _add_seconds(index, (periods - 1) * 86400 / per_day)


def _sixtieths(unit_seconds: int, index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Refine hours by minutes, for `unit_seconds` of 60, or minutes by seconds, for 1."""
    numbers = _integers(cells, 0, 60)
    return None if numbers is None else _add_seconds(index, unit_seconds * numbers)


def _zone(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Apply abbreviated zones, but only if stamps repeat, as an hour does in EDT and in EST."""
    zones = dates.ZONE_OFFSETS | {"cst": -6, "cdt": -5}
    hours = _parse_cells(cells, lambda cell: zones.get(cell.lower()))
    lacks_zone = isinstance(index, pd.DatetimeIndex) and index.tz is None
    if hours is None or not lacks_zone or index.is_unique:
        return None
    return with_utc_offsets(index, 3600 * hours)


# The names that the columns of each part go by.
_TIME = r"time|zeit|uhrzeit|hora|heure|tijd|tid|klo|時刻|時間|时间|hhmm|hrmn|hr ?mn|hour ?minute"
_HOUR = r"(hour|hr)s?( ending| beginning| of day)?|hh|h|he|stunde|hora|heure|uur|ora|時|时|" + _TIME
_MONTH = r"month|mo|mon|mm|mn|m|monat|mes|mois|maand|mese|period|月|월|月份"
_QUARTER = r"quarter|qtr|q|quartal|trimestre|kwartaal|kvartal|period|季度"
_WEEK = r"(iso |epi ?|mmwr )?week|wk|ww|kw|woche|semana|semaine"
_HALF_YEAR = r"half|semester|semestre|halbjahr"
_DAY_OF_YEAR = r"doy|day of (the )?year|yday|j(ulian)? ?day|ddd|day|dy"
_DAY_OF_MONTH = r"day( of month)?|dy|dd|d|da|tag|d[ií]a|jour|dag|giorno|date|日|일"
_SETTLEMENT_PERIOD = r"(settlement |trading )?(period|interval)|sp"
_MINUTE = r"minutes?|min|mi|mm|mn|minuto|分"
_SECOND = r"seconds?|sec|ss|sekunde|秒"
#: The pattern of a part whose notation is so distinctive that its column may have any name.
ANY_NAME = r".*"
# The pattern of a part that is recognised by its position and its values only. It matches nothing.
_NO_NAME = "(?!)"

_YEAR_SPANS = ("year",)
_DAY_SPANS = ("day", "day of year")

MONTH_PART = TimePart("month", _MONTH, _YEAR_SPANS, "month", _month)
#: All kinds of part. If two give equally good readings, the earlier one is taken.
TIME_PARTS = (
    MONTH_PART,
    TimePart("quarter", _QUARTER, _YEAR_SPANS, "exact", _quarter),
    TimePart("season", ANY_NAME, _YEAR_SPANS, "exact", _season),
    TimePart("half year", _HALF_YEAR, _YEAR_SPANS, "exact", _half_year, can_be_guessed=False),
    TimePart("week", _WEEK, _YEAR_SPANS, "exact", _week),
    TimePart("day of year", _DAY_OF_YEAR, _YEAR_SPANS, "day of year", _day_of_year),
    TimePart("month again", _NO_NAME, ("day of year",), "month again", partial(_repeated, "month")),
    TimePart("day again", _NO_NAME, ("month again",), "day", partial(_repeated, "day")),
    TimePart("month and day", ANY_NAME, _YEAR_SPANS, "day", _month_and_day),
    TimePart("day", _DAY_OF_MONTH, ("month",), "day", _day_of_month),
    TimePart("clock", _HOUR, _DAY_SPANS, "minute", _clock),
    TimePart("hour", _HOUR, _DAY_SPANS, "hour", _hour),
    TimePart("hhmm", _HOUR, _DAY_SPANS, "minute", _hhmm),
    TimePart("hhmmss", _HOUR, _DAY_SPANS, "second", _hhmmss),
    TimePart("decimal hour", _HOUR, _DAY_SPANS, "minute", _decimal_hour, can_be_guessed=False),
    TimePart("period of the day", _SETTLEMENT_PERIOD, _DAY_SPANS, "minute", _settlement_period),
    TimePart("minute", _MINUTE, ("hour",), "minute", partial(_sixtieths, 60)),
    TimePart("second", _SECOND, ("minute",), "second", partial(_sixtieths, 1)),
    TimePart("zone", ANY_NAME, ("hour", "minute", "second"), "exact", _zone),
)

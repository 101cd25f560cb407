"""Columns that divide a coarser time: a month within a year, an hour within a day."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import in_zone, week_starts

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
YEAR_NAMES = (
    r"(calendar |fiscal |mmwr )?year|yr|yy|yyyy|jahr|a[nñ]n?[oé]e?|jaar|år|vuosi|rok|年|년|年份"
)


class Part(NamedTuple):
    """A kind of column: the names it goes by, what it divides, and how.

    `added` gives the finer stamps, or None if the cells do not fit. Without `by_values`, only a
    column with one of the names is tried.
    """

    name: str
    names: str
    divides: tuple[str, ...]
    span: str
    added: Callable[[pd.Index, pd.Series], pd.Index | None]
    by_values: bool = True

    def is_named(self, column: str) -> bool:
        """Whether a column's name, less any remark in brackets, is one of this part's."""
        bare = re.sub(
            r"\s*[(\[].*|[ _](utc|local|lst|gmt|no|nr|num(ber)?)$", "", column, flags=re.I
        )
        return bool(re.fullmatch(self.names, bare.strip("# .<>").replace("_", " "), re.IGNORECASE))


def _each(cells: pd.Series, read: Callable[[str], float | None]) -> Array | None:
    """A number for every cell, or None if one has none."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    found = []
    for cell in distinct:
        if (value := read(re.sub(r"^(\d+)\.0$", r"\1", str(cell).strip()))) is None:
            return None
        found.append(value)
    return np.array(found)[codes]


def _whole(cells: pd.Series, least: int, most: int, dress: str = "") -> Array | None:
    """Whole numbers within these limits, which may have letters of `dress` beside them."""

    def read(cell: str) -> int | None:
        m = re.fullmatch(rf"(?i)(?:{dress})?[ .]*(\d{{1,6}})[ .]*(?:{dress})?", cell)
        return int(m[1]) if m and least <= int(m[1]) <= most else None

    return _each(cells, read)


def _later(index: pd.Index, seconds: Array | None) -> pd.Index | None:
    return None if seconds is None else index + np.round(seconds * 1e6).astype("m8[us]")


def _months_on(index: pd.Index, months: Array | None) -> pd.Index | None:
    if months is None:
        return None
    return pd.DatetimeIndex(
        (index.to_numpy().astype("M8[M]") + months.astype("m8[M]")).astype("M8[us]")
    )


def _month(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    months = _whole(cells, 1, 12, "m|月|월")
    months = _each(cells, dates.month_number) if months is None else months
    return _months_on(index, None if months is None else months - 1)


def _quarter(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    roman = (
        cells.replace({"I": "1", "II": "2", "III": "3", "IV": "4"})
        if cells.dtype.kind == "O"
        else cells
    )
    quarters = _whole(roman, 1, 4, "q|qtr|quarter|t|k|quartal|st|nd|rd|th")
    return _months_on(index, None if quarters is None else 3 * (quarters - 1))


def _season(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Three months by their initials, such as DJF, dated by the middle one."""
    initials = "DJFMAMJJASONDJ"
    return _months_on(
        index,
        _each(
            cells,
            lambda cell: initials.index(cell) if len(cell) == 3 and cell in initials else None,
        ),
    )


def _half(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    halves = _whole(cells, 1, 2, "h|s")
    return _months_on(index, None if halves is None else 6 * (halves - 1))


def _week(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    weeks = _whole(cells, 0, 53, "w|kw|week")
    return None if weeks is None else week_starts(index.year, weeks)


def _days_on(index: pd.Index, days: Array | None, within: str) -> pd.Index | None:
    """Days counted from 1, which must not leave the month or the year."""
    stamps = None if days is None else _later(index, 86400 * (days - 1))
    if stamps is None or (getattr(stamps, within) != getattr(index, within)).any():
        return None
    return stamps


def _again(field: str) -> Callable[[pd.Index, pd.Series], pd.Index | None]:
    """A column that repeats the month or the day, which a day of the year has already told."""

    def added(index: pd.Index, cells: pd.Series) -> pd.Index | None:
        numbers = _whole(cells, 1, 31)
        return index if numbers is not None and (numbers == getattr(index, field)).all() else None

    return added


def _month_and_day(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    def read(cell: str) -> int | None:
        found = dates.month_and_day(cell)
        return found and 100 * found[0] + found[1]

    both = _each(cells, read)
    if both is None:
        return None
    return _days_on(_months_on(index, both // 100 - 1), both % 100, "month")


def _clock(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Written 18:00, 6 PM, 18.00.00 or 18.30, or as an interval."""

    def read(cell: str) -> float | None:
        cell = re.sub(
            r"^(\d\d?)\.(\d\d)(?:\.(\d\d))?$", lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}", cell
        )
        cell = re.sub(r"^(\d\d)\D{0,2}-\D{0,2}\d\d$", r"\1:00", cell)
        date, seconds, _ = dates.split_stamp(cell)
        return seconds if cell and not date else None

    seconds = _each(cells, read)
    if seconds is None or getattr(index, "tz", None) is not None:
        return _later(index, seconds)
    offsets = _each(cells, lambda cell: dates.split_stamp(cell)[2])
    return _later(index, seconds) if offsets is None else in_zone(_later(index, seconds), offsets)


def _hour(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    hours = _whole(cells, 0, 24, "h|he|時|时")
    return _later(index, None if hours is None else 3600 * hours)


def _hhmm(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    numbers = _whole(cells, 0, 2400)
    if numbers is None or (numbers % 100).max() >= 60 or numbers.max() < 100:
        return None
    return _later(index, 3600 * (numbers // 100) + 60 * (numbers % 100))


def _hhmmss(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    numbers = _whole(cells, 0, 240_000)
    if (
        numbers is None
        or numbers.max() <= 2400
        or max((numbers % 100).max(), (numbers // 100 % 100).max()) >= 60
    ):
        return None
    return _later(index, 3600 * (numbers // 10_000) + 60 * (numbers // 100 % 100) + numbers % 100)


def _decimal_hour(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    hours = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    fits = ((hours >= 0) & (hours <= 24)).all() and (hours % 1).any()
    return _later(index, np.round(3600 * hours)) if fits else None


def _settlement(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """The 48, 96 or 288 numbered periods of an electricity market's day."""
    periods = _whole(cells, 1, 300)
    count = None if periods is None else int(np.median(pd.Series(periods).groupby(index).max()))
    if periods is None or count not in (48, 96, 288):
        return None
    return _later(index, (periods - 1) * 86400 / count)


def _sixtieths(size: int) -> Callable[[pd.Index, pd.Series], pd.Index | None]:
    def added(index: pd.Index, cells: pd.Series) -> pd.Index | None:
        numbers = _whole(cells, 0, 60)
        return _later(index, None if numbers is None else size * numbers)

    return added


def _zone(index: pd.Index, cells: pd.Series) -> pd.Index | None:
    """Only where it tells a repeated hour apart, as EDT and EST do."""
    zones = dates.ZONES | {"cst": -6, "cdt": -5}
    hours = _each(cells, lambda cell: zones.get(cell.lower()))
    naive = isinstance(index, pd.DatetimeIndex) and index.tz is None
    return (
        in_zone(index, 3600 * hours)
        if hours is not None and naive and not index.is_unique
        else None
    )


_TIME = r"time|zeit|uhrzeit|hora|heure|tijd|tid|klo|時刻|時間|时间|hhmm|hrmn|hr ?mn|hour ?minute"
_HOUR = r"(hour|hr)s?( ending| beginning| of day)?|hh|h|he|stunde|hora|heure|uur|ora|時|时|" + _TIME
_MONTH = r"month|mo|mon|mm|mn|m|monat|mes|mois|maand|mese|period|月|월|月份"
_QUARTER = r"quarter|qtr|q|quartal|trimestre|kwartaal|kvartal|period|季度"
_NO_NAME = "(?!)"
_YEAR, _DAY = ("year",), ("day", "day of year")
#: In the order in which they are preferred.
PARTS = (
    Part("month", _MONTH, _YEAR, "month", _month),
    Part("quarter", _QUARTER, _YEAR, "exact", _quarter),
    Part("season", r".*", _YEAR, "exact", _season),
    Part("half year", r"half|semester|semestre|halbjahr", _YEAR, "exact", _half, False),
    Part("week", r"(iso |epi ?|mmwr )?week|wk|ww|kw|woche|semana|semaine", _YEAR, "exact", _week),
    Part(
        "day of year",
        r"doy|day of (the )?year|yday|j(ulian)? ?day|ddd|day|dy",
        _YEAR,
        "day of year",
        lambda index, cells: _days_on(index, _whole(cells, 1, 366), "year"),
    ),
    Part("month again", _NO_NAME, ("day of year",), "month again", _again("month")),
    Part("day again", _NO_NAME, ("month again",), "day", _again("day")),
    Part("month and day", r".*", _YEAR, "day", _month_and_day),
    Part(
        "day",
        r"day( of month)?|dy|dd|d|da|tag|d[ií]a|jour|dag|giorno|date|日|일",
        ("month",),
        "day",
        lambda index, cells: _days_on(index, _whole(cells, 1, 31, "日|일"), "month"),
    ),
    Part("clock", _HOUR, _DAY, "minute", _clock),
    Part("hour", _HOUR, _DAY, "hour", _hour),
    Part("hhmm", _HOUR, _DAY, "minute", _hhmm),
    Part("hhmmss", _HOUR, _DAY, "second", _hhmmss),
    Part("decimal hour", _HOUR, _DAY, "minute", _decimal_hour, False),
    Part(
        "period of the day",
        r"(settlement |trading )?(period|interval)|sp",
        _DAY,
        "minute",
        _settlement,
    ),
    Part("minute", r"minutes?|min|mi|mm|mn|minuto|分", ("hour",), "minute", _sixtieths(60)),
    Part("second", r"seconds?|sec|ss|sekunde|秒", ("minute",), "second", _sixtieths(1)),
    Part("zone", r".*", ("hour", "minute", "second"), "exact", _zone),
)

"""A column of text as time stamps."""

import datetime
import re
import unicodedata
import warnings
from functools import lru_cache

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.timeaxis import complete

# English, German, Spanish, French, Italian, Dutch and Portuguese.
# A month's name, whole or cut short, is the start of one of these.
_MONTHS = (
    "january januar enero janvier gennaio januari janeiro janner",
    "february februar febrero fevrier febbraio februari fevereiro",
    "march marz marzo mars maart marco mrz mrt",
    "april abril avril aprile",
    "may mai mayo maggio mei maio",
    "june juni junio juin giugno junho",
    "july juli julio juillet luglio julho",
    "august agosto aout augustus",
    "september septiembre septembre settembre setembro",
    "october oktober octubre octobre ottobre outubro",
    "november noviembre novembre novembro",
    "december dezember diciembre decembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:^|[\sT,_]+(?:at )?)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?|uhr)?"
    r"\s*(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|cest|cet|bst|e[sd]t|p[sd]t|m[sd]t)?$",
    re.IGNORECASE,
)
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "bst": 1,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")

#: (year, a, b, settled): month and day if settled, and otherwise the two in the order written.
Parts = tuple[int, int, int, bool]


def _year(text: str) -> int:
    year = int(text)
    return (
        year
        if len(text) > 2
        else year + (2000 if year <= datetime.date.today().year % 100 + 10 else 1900)
    )


@lru_cache(maxsize=4096)
def _date(text: str) -> Parts | None:
    text = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    text = _WEEKDAY.sub("", text.strip(" ,'"))
    if m := re.fullmatch(r"(\d{4})[-/. ](\d\d?)[-/. ](\d\d?)\.?|(\d{4})(\d\d)(\d\d)", text):
        year, month, day = (int(group) for group in m.groups() if group)
        return year, month, day, True
    if m := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        return _year(m[4]), int(m[1]), int(m[3]), False
    if m := re.fullmatch(r"(?P<y>\d{4})(?:[-/]|[- ]?m)(?P<m>\d\d?)", text) or re.fullmatch(
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})", text
    ):
        return int(m["y"]), int(m["m"]), 1, True
    if m := re.fullmatch(r"(?P<y>\d{4})[-/: ]?[qt](?P<q>[1-4])", text) or re.fullmatch(
        r"[qt](?P<q>[1-4])[-/ ]*(?P<y>\d{4})", text
    ):
        return int(m["y"]), 3 * int(m["q"]) - 2, 1, True
    if m := re.fullmatch(r"(\d{4})-?w([0-4]\d|5[0-3])", text):
        monday = datetime.date.fromisocalendar(int(m[1]), 1, 1) + datetime.timedelta(
            weeks=int(m[2]) - 1
        )
        return monday.year, monday.month, monday.day, True
    words = [
        w for w in re.findall(r"[a-z]+", text) if w not in ("de", "of", "st", "nd", "rd", "th")
    ]
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or not 1 <= len(numbers) <= 2:
        return None
    months = [
        i
        for i, names in enumerate(_MONTHS, 1)
        if any(n.startswith(words[0]) for n in names.split())
    ]
    year_text = numbers.pop(0 if len(numbers[0]) == 4 else -1)
    if len(months) != 1 or len(year_text) not in (2, 4):
        return None
    return _year(year_text), months[0], int(numbers[0]) if numbers else 1, True


def _split(cell: str) -> tuple[str, float, float | None]:
    """The date's text, the seconds since midnight, and the offset from UTC in seconds."""
    cell = re.sub(
        r"^(\d{8})T?(\d\d)(\d\d)(\d\d)?(Z?)$",
        lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}{m[5]}",
        cell,
    )
    if (m := _CLOCK.search(cell)) is None:
        return cell, 0.0, None
    hour = int(m[1]) if m[4] is None else int(m[1]) % 12 + 12 * (m[4].lower() == "p")
    seconds = 3600 * hour + 60 * int(m[2] or 0) + float((m[3] or "0").replace(",", "."))
    if seconds > 86400 or int(m[2] or 0) > 59:
        return cell, 0.0, None
    offset = None if m[5] is None else 3600.0 * _ZONES.get(m[5].lower(), 0)
    if m[5] and (z := re.search(r"([+-])(\d\d):?(\d\d)?", m[5])):
        offset = (3600 * int(z[2]) + 60 * int(z[3] or 0)) * (1.0 if z[1] == "+" else -1.0)
    return cell[: m.start()], seconds, offset


def is_date(cell: str) -> bool:
    """Whether a cell is written like a date. Bare numbers are not."""
    return (
        len(cell) < 50
        and not (cell.isdigit() and len(cell) <= 8)
        and _valid(_date(_split(cell)[0]))
    )


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(cell) and _split(cell)[0] == ""


def _valid(parts: Parts | None) -> bool:
    return (
        parts is not None and parts[0] >= 1000 and max(parts[1:3]) <= 31 and min(parts[1:3]) <= 12
    )


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> pd.Index:
    """The time stamps of a column of text, whose index holds line numbers."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", str(cells.iloc[0])):
        try:
            return pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601")).as_unit("us")
        except ValueError:
            pass  # the slower reading below copes, or names the line
    texts, seconds, offsets = zip(*(_split(cell.strip()) for cell in cells), strict=True)
    clock = pd.to_timedelta(np.round(np.array(seconds) * 1e6).astype(np.int64), unit="us")
    if not any(texts):
        return clock

    def refuse(row: int, fault: str) -> InputError:
        return InputError(
            f"Line {cells.index[row]}, column {cells.name!r}: {cells.iloc[row]!r} {fault}"
        )

    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    zoned = np.array([offset is not None for offset in offsets])
    if zoned.any() and not zoned.all():
        raise refuse(
            int(np.argmax(zoned != zoned[0])), "mixes times with and without a zone. Use one kind."
        )
    readings, faults = [], []
    for day_first in (True, False) if dayfirst is None else (dayfirst,):
        days = np.array([_day(text, day_first, dayfirst is None) for text in distinct], "M8[us]")[
            codes
        ]
        if np.isnat(days).any():
            faults.append(int(np.argmax(np.isnat(days))))
        else:
            readings.append(pd.DatetimeIndex(days + clock).as_unit("us"))
    if not readings:
        raise refuse(max(faults), "is not a date in the form of the others. Correct the cell.")
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        shares = [_filled_share(reading) for reading in readings]
        if max(shares) <= 3 * min(shares):
            fault = (
                "could be day first or month first. Set dayfirst=True or "
                "False (--dayfirst, --monthfirst)."
            )
            raise refuse(int(np.argmax(readings[0] != readings[1])), fault)
        readings = [readings[int(np.argmax(shares))]]
    if not zoned.any():
        return readings[0]
    instants = (
        (readings[0] - pd.to_timedelta(np.array(offsets), unit="s"))
        .as_unit("us")
        .tz_localize("UTC")
    )
    steady = len(set(offsets)) == 1 and offsets[0]
    return (
        instants.tz_convert(datetime.timezone(datetime.timedelta(seconds=steady)))
        if steady
        else instants
    )


def _day(text: str, day_first: bool, guessing: bool) -> datetime.date | None:
    if (parts := _date(text)) is None:
        return None
    year, a, b, settled = parts
    try:  # no country that writes dates with dots puts the month first
        return datetime.date(
            year, *((b, a) if not settled and (day_first or (guessing and "." in text)) else (a, b))
        )
    except ValueError:
        return None


def _filled_share(stamps: pd.Index) -> float:
    """How much of its calendar a reading fills. The wrong order scatters the days over months."""
    try:
        return len(stamps.unique()) / len(complete(stamps.unique(), "")[0])
    except InputError:
        return 0.0


def from_numbers(values: pd.Series, dated: bool) -> pd.Index:
    """A numeric time column: years, YYYYMM or YYYYMMDD; if `dated`, also serial dates."""
    low, high, whole = values.min(), values.max(), bool((values % 1 == 0).all())
    with warnings.catch_warnings(action="ignore"):
        for first, form in (
            (1500, "%Y"),
            (150001, "%Y%m"),
            (15000101, "%Y%m%d"),
            (1500010100, "%Y%m%d%H"),
            (150001010000, "%Y%m%d%H%M"),
        ):
            if (
                whole
                and first <= low
                and high < 1.47 * first
                and (dated or form != "%Y" or high - low < 400)
            ):
                stamps = pd.to_datetime(
                    values.astype("int64").astype(str), format=form, errors="coerce"
                )
                if stamps.notna().all():
                    return pd.DatetimeIndex(stamps).as_unit("us")
    if dated and low > 10_000 and high < 80_000:  # Excel counts days from the end of 1899
        return pd.DatetimeIndex(
            pd.to_datetime((values * 86400).round().astype("int64"), unit="s", origin="1899-12-30")
        ).as_unit("us")
    for scale, unit in ((1e9, "s"), (1e12, "ms")):
        if 0.3 * scale < low and high < 4 * scale:
            return pd.DatetimeIndex(pd.to_datetime(values, unit=unit, utc=True)).as_unit("us")
    return pd.Index(values.astype("int64") if whole else values)

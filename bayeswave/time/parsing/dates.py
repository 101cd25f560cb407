"""Parsing one cell of text as a date, a time of day and an offset from UTC.

`split_stamp` separates the three, and `parse_date` finds the numbers in the date. Whether 03/04
has the day or the month first is left open, since only the whole column can tell.
"""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# Each month's names, without accents, in English, German, Spanish, French, Italian, Dutch and
# Portuguese. A cell may hold the start of any of them.
_MONTH_NAMES = (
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
# A time of day at the end of a cell, such as "18:30:05.2", "18h30" or "6 pm", and its zone.
_TIME_OF_DAY = re.compile(
    r"(?:^|[\sT,_]+(?:at |- )?)"
    r"(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<am_pm>[ap])\.?m\.?|uhr)?"
    r"\s*\(?"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|cest|cet|bst|e[sd]t|p[sd]t|m[sd]t)?"
    r"\)?$",
    re.IGNORECASE,
)
#: The hours by which each abbreviated zone is ahead of UTC.
ZONE_OFFSETS = {
    "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "bst": 1,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_PLAIN_NUMBER = re.compile(r"\d{1,8}|[-+]?\d*[.,]\d*")
# The name of a weekday before a date.
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
# Words around a day or a month that mean nothing here, as in "1st of May".
_FILLER_WORDS = ("de", "of", "st", "nd", "rd", "th")
# A longer cell is not taken for a date.
_MAX_DATE_LENGTH = 70

# Year 1 of an era of Japan, or of the Republic of China, is the year after the one given here.
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "R": 2018, "H": 1988, "S": 1925}
# An interval such as "2020-01-01 to 2020-01-07", which is dated by its start (the first group).
_INTERVAL = re.compile(
    r"^(.{5,}?\d\)?|.*[A-Z]\))(?:\s+(?:-|\u2013|to|bis)\s+|(?<=\d)/(?=\d{4}-))\d.{4,}$"
)
# An interval between two times of day, such as "09:00-09:30".
_TIME_INTERVAL = re.compile(r"^(\d\d?:\d\d)\s*[-\u2013]\s*\d\d?:\d\d$")


class DateFields(NamedTuple):
    """The numbers in a date. They have not been checked to make a valid one.

    Attributes
    ----------
    year
        The year, with its century.
    first, second
        The month and the day. If `is_ambiguous`, the first two numbers in the order written.
    is_ambiguous
        Whether the notation leaves the order of the numbers open, as 03/04/05 does.
    span
        What the date stands for: "day", "week", "month", "quarter" or "half year". The fields are
        those of its first day.
    """

    year: int
    first: int
    second: int
    is_ambiguous: bool = False
    span: str = "day"


class SplitStamp(NamedTuple):
    """A cell as the text of its date, the seconds since midnight, and its seconds ahead of UTC."""

    date: str
    seconds: float = 0.0
    utc_offset: float | None = None


class MonthAndDay(NamedTuple):
    """A date without a year."""

    month: int
    day: int


def full_year(text: str) -> int:
    """Read a year. One of two digits is in the 2000s, unless that is over ten years from today."""
    year = int(text)
    if len(text) > 2:
        return year
    latest = datetime.date.today().year % 100 + 10
    return 2000 + year if year <= latest else 1900 + year


def month_number(word: str) -> int | None:
    """Return the month, from 1, whose name starts with `word`, if just one does."""
    word = _lower_ascii(word).strip(". ")
    if len(word) < 3:
        return None
    months = [
        month
        for month, names in enumerate(_MONTH_NAMES, start=1)
        if any(name.startswith(word) for name in names.split())
    ]
    return months[0] if len(months) == 1 else None


def _lower_ascii(text: str) -> str:
    """Convert to lower case, and drop accents and all other characters that are not ASCII."""
    return unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()


def _from_east_asian(cell: str) -> str:
    """Rewrite a Chinese, Japanese or Korean stamp in Western notation."""
    # Full-width digits become plain ones, and the year of an era becomes a Western year.
    cell = unicodedata.normalize("NFKC", cell).replace("元年", "1年")
    cell = re.sub(r"^(令和|平成|昭和|民國)\s*(\d+)", lambda m: str(_ERAS[m[1]] + int(m[2])), cell)
    # The weekday is dropped.
    cell = re.sub(r"[(\[][^\x00-\x7f]+[)\]]|星期.", "", cell)
    # A quarter becomes Q1 to Q4, and a time of day becomes h:mm:ss.
    cell = re.sub(r"\s*年\s*第?([1-4])\s*(?:季度?|四半期)", r"Q\1", cell)
    cell = re.sub(
        r"(\d+)\s*[時时시点]\s*(?:(\d+)\s*[分분]\s*(?:(\d+)\s*[秒초])?)?",
        lambda m: f" {m[1]}:{int(m[2] or 0):02}:{int(m[3] or 0):02}",
        cell,
    )
    # The marks of year, month and day become dashes between numbers, and are dropped at the end.
    cell = re.sub(r"\s*[年月년월]\s*(?=\d)", "-", cell)
    return re.sub(r"(?<=\d)\s*[年月日년월일号]", " ", cell).strip()


@lru_cache(maxsize=4096)
def parse_date(text: str) -> DateFields | None:
    """Find the numbers in a date that has no time of day. Return None if it is in no known form."""
    # R2.3.4, with the initial of a Japanese era
    if match := re.fullmatch(r"([RHS])(\d\d?)\.(\d\d?)\.(\d\d?)", text):
        era, year, month, day = match.groups()
        return DateFields(_ERAS[era] + int(year), int(month), int(day))
    text = _WEEKDAY.sub("", _lower_ascii(text).strip(" ,'"))
    return _numeric_day(text) or _numbered_period(text) or _with_month_name(text)


def _numeric_day(text: str) -> DateFields | None:
    """Parse a day that is written in numbers alone."""
    # 2020-03-04, 2020. 3. 4. or 20200304
    separated = r"(\d{4})(?:[-/ ]|\. ?)(\d\d?)(?:[-/ ]|\. ?)(\d\d?)\.?"
    if match := re.fullmatch(separated, text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        year, month, day = map(int, match.groups())
        return DateFields(year, month, day)
    # 109/03/04, in years of the Republic of China
    if match := re.fullmatch(r"(1[01]\d)/(\d\d)/(\d\d)", text):
        year, month, day = map(int, match.groups())
        return DateFields(_ERAS["民國"] + year, month, day)
    # 03/04/2020 or 3.4.20
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        first, _, second, last = match.groups()
        return DateFields(full_year(last), int(first), int(second), is_ambiguous=True)
    # 2020-064, with the day of the year
    if match := re.fullmatch(r"(\d{4})-([0-3]\d\d)", text):
        year, day = map(int, match.groups())
        if 1 <= day <= 366 and datetime.MINYEAR < year < datetime.MAXYEAR:
            date = datetime.date(year, 1, 1) + datetime.timedelta(days=day - 1)
            return DateFields(date.year, date.month, date.day)
    return None


def _numbered_period(text: str) -> DateFields | None:
    """Parse a numbered month, quarter, half year or ISO week, in lower case, as its first day."""
    # 2020-03, 2020m3 or 03/2020
    year_first = re.fullmatch(r"(?P<year>\d{4})(?:[-/]|[- :]?m)(?P<month>\d\d?)", text)
    if match := year_first or re.fullmatch(r"(?P<month>\d\d?)[-/](?P<year>\d{4})", text):
        return DateFields(int(match["year"]), int(match["month"]), 1, span="month")
    # 2020q1, q1 2020 or 1q20. Other languages write t or k for q.
    for pattern in (
        r"(?P<year>\d{4})[-/: ]?[qtk](?P<quarter>[1-4])",
        r"[qt](?P<quarter>[1-4])[-/ ']*(?P<year>\d{4}|\d\d)",
        r"(?P<quarter>[1-4])q[-/ ']*(?P<year>\d{4}|\d\d)",
    ):
        if match := re.fullmatch(pattern, text):
            month = 3 * int(match["quarter"]) - 2
            return DateFields(full_year(match["year"]), month, 1, span="quarter")
    # 2020h1 or 2020-s2
    if match := re.fullmatch(r"(\d{4})[- ]?[sh]([12])", text):
        year, half = map(int, match.groups())
        return DateFields(year, 6 * half - 5, 1, span="half year")
    # 2020-w10
    if match := re.fullmatch(r"(\d{4})[- ]?w([0-4]\d|5[0-3]|\d)", text):
        year, week = map(int, match.groups())
        if not datetime.MINYEAR < year < datetime.MAXYEAR:  # a code, such as 0000-W01
            return None
        monday = datetime.date.fromisocalendar(year, 1, 1) + datetime.timedelta(weeks=week - 1)
        return DateFields(monday.year, monday.month, monday.day, span="week")
    return None


def _with_month_name(text: str) -> DateFields | None:
    """Parse a day or a month in which the month is named, such as "4 mar 2020" or "mar-20"."""
    words = [word for word in re.findall(r"[a-z]+", text) if word not in _FILLER_WORDS]
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) not in (1, 2):
        return None
    month = month_number(words[0])
    # The year is the last number, unless the first has four digits.
    year = numbers.pop(0 if len(numbers[0]) == 4 else -1)
    if month is None or len(year) not in (2, 4):
        return None
    if numbers:
        return DateFields(full_year(year), month, int(numbers[0]))
    return DateFields(full_year(year), month, 1, span="month")


def split_stamp(cell: str) -> SplitStamp:
    """Split a cell into its date, time of day and zone. Without a valid time, it is all date."""
    cell = _normalised(cell)
    match = _TIME_OF_DAY.search(cell)
    if match is None:
        return SplitStamp(cell)
    hour = int(match["hour"])
    if match["am_pm"] is not None:
        hour %= 12
        if match["am_pm"].lower() == "p":
            hour += 12
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    seconds = 3600 * hour + 60 * minute + second
    if seconds > 86400 or minute > 59:
        return SplitStamp(cell)
    utc_offset = None if match["zone"] is None else _utc_offset(match["zone"])
    return SplitStamp(cell[: match.start()], seconds, utc_offset)


def _normalised(cell: str) -> str:
    """Rewrite a cell in Western notation, as a single stamp, with colons in its time of day."""
    if not cell.isascii():
        cell = _from_east_asian(cell.replace("\u2013", "-"))
    if interval := _INTERVAL.match(cell) or _TIME_INTERVAL.match(cell):
        start = interval[1]
        # "2020-03-04 - 18:00" is a date and its time of day, and not an interval.
        is_one_stamp = ":" in cell and ":" not in start
        if not is_one_stamp:
            cell = start
    # 20200304T1830 or 20200304183000Z
    cell = re.sub(
        r"^(\d{8})[T:_ -]?(\d\d):?(\d\d)(\d\d)?(Z?)$",
        lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}{m[5]}",
        cell,
    )
    return re.sub(r"(?<=\d[ T])(\d\d?)(?:\.(\d\d)(?:\.(\d\d))?)?$", _with_colons, cell)


def _with_colons(time: re.Match[str]) -> str:
    """Rewrite 18.00.00, 18.00 or 18 as 18:00:00, provided that a whole day's date comes before."""
    date = parse_date(time.string[: time.start() - 1])
    if date is None or date.span != "day":
        return time[0]
    hour, minute, second = time.groups(default="00")
    return f"{hour}:{minute}:{second}"


def _utc_offset(zone: str) -> float:
    """Return the seconds by which a zone, such as "CET" or "+05:30", is ahead of UTC."""
    match = re.search(r"([+-])(\d\d):?(\d\d)?", zone)
    if match is None:
        return 3600.0 * ZONE_OFFSETS.get(zone.lower(), 0)
    sign, hours, minutes = match.groups(default="00")
    seconds = 3600.0 * int(hours) + 60 * int(minutes)
    return seconds if sign == "+" else -seconds


def is_date(cell: str) -> bool:
    """Whether a cell is written like a date. Bare numbers are not."""
    if len(cell) > _MAX_DATE_LENGTH or _PLAIN_NUMBER.fullmatch(cell) or not re.search(r"\d", cell):
        return False
    return _is_plausible(parse_date(split_stamp(cell).date)) or fiscal_year(cell) is not None


def _is_plausible(fields: DateFields | None) -> bool:
    """Whether the fields are small enough to be a month and a day, in some order."""
    if fields is None or fields.year < 1000:
        return False
    has_month = min(fields.first, fields.second) <= 12
    # In an ambiguous date, a first number above 31 may still be a year of two digits.
    return has_month and fields.second <= 31 and (fields.first <= 31 or fields.is_ambiguous)


def fiscal_year(cell: str) -> int | None:
    """Return the first year named in 2000-01, 2000/2001 or FY2000, or None for other text."""
    if match := re.fullmatch(r"(?i)(?:fy ?)?([12]\d{3}) ?[-/\u2013] ?(\d\d|\d{4})", cell):
        start, end = match.groups()
        are_successive = (int(start) + 1) % 10 ** len(end) == int(end)
        return int(start) if are_successive else None
    match = re.fullmatch(r"(?i)fy ?(\d\d|\d{4})", cell)
    return full_year(match[1]) if match else None


def month_and_day(cell: str) -> MonthAndDay | None:
    """Parse a date that has no year, such as Jan 10 or 10-Jan. Return None for other text."""
    text = _WEEKDAY.sub("", split_stamp(cell).date.lower().strip())
    month_first = re.fullmatch(r"(?P<month>[^\W\d]+)\W*(?P<day>\d\d?)", text)
    match = month_first or re.fullmatch(r"(?P<day>\d\d?)\W*(?P<month>[^\W\d]+)\.?", text)
    if match is None:
        return None
    month = month_number(match["month"])
    day = int(match["day"])
    return MonthAndDay(month, day) if month is not None and 1 <= day <= 31 else None


def is_time_of_day(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(cell) and split_stamp(cell).date == ""

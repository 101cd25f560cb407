"""One cell of text as a date, a time of day and an offset from UTC."""

import datetime
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

# English, German, Spanish, French, Italian, Dutch and Portuguese.
# A month's name, whole or cut short, is the start of one of these.
MONTHS = (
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
    r"(?:^|[\sT,_]+(?:at |- )?)(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?|uhr)?"
    r"\s*\(?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|cest|cet|bst|e[sd]t|p[sd]t|m[sd]t)?\)?$",
    re.IGNORECASE,
)
ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "bst": 1,
    "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_PLAIN_NUMBER = re.compile(r"\d{1,8}|[-+]?\d*[.,]\d*")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")

#: The year before the first of each era of Japan, and of the Republic of China.
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "R": 2018, "H": 1988, "S": 1925}
# An interval is known by its start.
_INTERVAL = re.compile(
    r"^(.{5,}?\d\)?|.*[A-Z]\))(?:\s+(?:-|\u2013|to|bis)\s+|(?<=\d)/(?=\d{4}-))\d.{4,}$"
)
_CLOCK_INTERVAL = re.compile(r"^(\d\d?:\d\d)\s*[-\u2013]\s*\d\d?:\d\d$")


class Parts(NamedTuple):
    """`a` and `b` are the month and the day if `settled`, and otherwise in the order written.

    `span` says what the date stands for: a day, a week, a month or a quarter.
    """

    year: int
    a: int
    b: int
    settled: bool = True
    span: str = "day"


def full_year(text: str) -> int:
    """A year of two digits is taken to be at most ten years ahead."""
    year = int(text)
    return (
        year
        if len(text) > 2
        else year + (2000 if year <= datetime.date.today().year % 100 + 10 else 1900)
    )


def month_number(word: str) -> int | None:
    """The month that a name, whole or cut to three letters, stands for."""
    word = _ascii(word).strip(". ")
    found = [
        k for k, names in enumerate(MONTHS, 1) if any(n.startswith(word) for n in names.split())
    ]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def _ascii(text: str) -> str:
    return unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()


def _western(cell: str) -> str:
    """A Chinese, Japanese or Korean date, with its marks as separators and its era counted out."""
    cell = unicodedata.normalize("NFKC", cell).replace("元年", "1年")
    cell = re.sub(r"^(令和|平成|昭和|民國)\s*(\d+)", lambda m: str(_ERAS[m[1]] + int(m[2])), cell)
    cell = re.sub(r"[(\[][^\x00-\x7f]+[)\]]|星期.", "", cell)
    cell = re.sub(r"\s*年\s*第?([1-4])\s*(?:季度?|四半期)", r"Q\1", cell)
    cell = re.sub(
        r"(\d+)\s*[時时시点]\s*(?:(\d+)\s*[分분]\s*(?:(\d+)\s*[秒초])?)?",
        lambda m: f" {m[1]}:{int(m[2] or 0):02}:{int(m[3] or 0):02}",
        cell,
    )
    cell = re.sub(r"\s*[年月년월]\s*(?=\d)", "-", cell)
    return re.sub(r"(?<=\d)\s*[年月日년월일号]", " ", cell).strip()


@lru_cache(maxsize=4096)
def date_parts(text: str) -> Parts | None:
    """The numbers in a date without its time of day, or None."""
    if m := re.fullmatch(r"([RHS])(\d\d?)\.(\d\d?)\.(\d\d?)", text):
        return Parts(_ERAS[m[1]] + int(m[2]), int(m[3]), int(m[4]))
    text = _WEEKDAY.sub("", _ascii(text).strip(" ,'"))
    if m := re.fullmatch(
        r"(\d{4})(?:[-/ ]|\. ?)(\d\d?)(?:[-/ ]|\. ?)(\d\d?)\.?|(\d{4})(\d\d)(\d\d)", text
    ):
        year, month, day = (int(group) for group in m.groups() if group)
        return Parts(year, month, day)
    if m := re.fullmatch(r"(1[01]\d)/(\d\d)/(\d\d)", text):
        return Parts(_ERAS["民國"] + int(m[1]), int(m[2]), int(m[3]))
    if m := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        return Parts(full_year(m[4]), int(m[1]), int(m[3]), settled=False)
    if m := re.fullmatch(r"(?P<y>\d{4})(?:[-/]|[- :]?m)(?P<m>\d\d?)", text) or re.fullmatch(
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})", text
    ):
        return Parts(int(m["y"]), int(m["m"]), 1, span="month")
    if m := re.fullmatch(r"(?P<y>\d{4})[-/: ]?[qtk](?P<q>[1-4])", text) or re.fullmatch(
        r"(?:[qt](?P<q>[1-4])|(?P<r>[1-4])q)[-/ ']*(?P<y>\d{4}|\d\d)", text
    ):
        return Parts(full_year(m["y"]), 3 * int(m["q"] or m["r"]) - 2, 1, span="quarter")
    if m := re.fullmatch(r"(\d{4})[- ]?[sh]([12])", text):
        return Parts(int(m[1]), 6 * int(m[2]) - 5, 1, span="half year")
    if m := re.fullmatch(r"(\d{4})[- ]?w([0-4]\d|5[0-3]|\d)", text):
        monday = datetime.date.fromisocalendar(int(m[1]), 1, 1)
        monday += datetime.timedelta(weeks=int(m[2]) - 1)
        return Parts(monday.year, monday.month, monday.day, span="week")
    if m := re.fullmatch(r"(\d{4})-([0-3]\d\d)", text):
        date = datetime.date(int(m[1]) or 1, 1, 1) + datetime.timedelta(max(int(m[2]), 1) - 1)
        return Parts(date.year, date.month, date.day) if 1 <= int(m[2]) <= 366 else None
    words = [
        w for w in re.findall(r"[a-z]+", text) if w not in ("de", "of", "st", "nd", "rd", "th")
    ]
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or not 1 <= len(numbers) <= 2 or not (named := month_number(words[0])):
        return None
    year_text = numbers.pop(0 if len(numbers[0]) == 4 else -1)
    if len(year_text) not in (2, 4):
        return None
    if numbers:
        return Parts(full_year(year_text), named, int(numbers[0]))
    return Parts(full_year(year_text), named, 1, span="month")


def split_stamp(cell: str) -> tuple[str, float, float | None]:
    """The date's text, the seconds since midnight, and the offset from UTC in seconds."""
    cell = cell if cell.isascii() else _western(cell.replace("\u2013", "-"))
    if m := _INTERVAL.match(cell) or _CLOCK_INTERVAL.match(cell):
        # A date, a dash and a time of day are one stamp.
        cell = cell if ":" in cell and ":" not in m[1] else m[1]
    cell = re.sub(
        r"^(\d{8})[T:_ -]?(\d\d):?(\d\d)(\d\d)?(Z?)$",
        lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}{m[5]}",
        cell,
    )
    cell = re.sub(r"(?<=\d[ T])(\d\d?)(?:\.(\d\d)(?:\.(\d\d))?)?$", _with_colons, cell)
    if (m := _CLOCK.search(cell)) is None:
        return cell, 0.0, None
    hour = int(m[1]) if m[4] is None else int(m[1]) % 12 + 12 * (m[4].lower() == "p")
    seconds = 3600 * hour + 60 * int(m[2] or 0) + float((m[3] or "0").replace(",", "."))
    if seconds > 86400 or int(m[2] or 0) > 59:
        return cell, 0.0, None
    offset = None if m[5] is None else 3600.0 * ZONES.get(m[5].lower(), 0)
    if m[5] and (z := re.search(r"([+-])(\d\d):?(\d\d)?", m[5])):
        offset = (3600 * int(z[2]) + 60 * int(z[3] or 0)) * (1.0 if z[1] == "+" else -1.0)
    return cell[: m.start()], seconds, offset


def _with_colons(clock: re.Match[str]) -> str:
    """A clock after a date, written 18.00.00, 18.00 or 18."""
    date = date_parts(clock.string[: clock.start() - 1])
    if date is None or date.span != "day":
        return clock[0]
    return f"{clock[1]}:{clock[2] or '00'}:{clock[3] or '00'}"


def is_date(cell: str) -> bool:
    """Whether a cell is written like a date. Bare numbers are not."""
    if len(cell) > 70 or _PLAIN_NUMBER.fullmatch(cell) or not re.search(r"\d", cell):
        return False
    return _valid(date_parts(split_stamp(cell)[0])) or fiscal_year(cell) is not None


def fiscal_year(cell: str) -> int | None:
    """The first year named in 2000-01, 2000/2001 or FY2000."""
    if m := re.fullmatch(r"(?i)(?:fy ?)?([12]\d{3}) ?[-/\u2013] ?(\d\d|\d{4})", cell):
        return int(m[1]) if (int(m[1]) + 1) % 10 ** len(m[2]) == int(m[2]) else None
    m = re.fullmatch(r"(?i)fy ?(\d\d|\d{4})", cell)
    return full_year(m[1]) if m else None


def month_and_day(cell: str) -> tuple[int, int] | None:
    """The month and the day of a date that has no year, such as Jan 10 or 10-Jan."""
    text = _WEEKDAY.sub("", split_stamp(cell)[0].lower().strip())
    m = re.fullmatch(r"(?P<m>[^\W\d]+)\W*(?P<d>\d\d?)", text) or re.fullmatch(
        r"(?P<d>\d\d?)\W*(?P<m>[^\W\d]+)\.?", text
    )
    month = month_number(m["m"]) if m else None
    return (month, int(m["d"])) if m and month and 1 <= int(m["d"]) <= 31 else None


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(cell) and split_stamp(cell)[0] == ""


def _valid(parts: Parts | None) -> bool:
    if parts is None or parts.year < 1000:
        return False
    # A first number above 31 may still be a year of two digits.
    return min(parts.a, parts.b) <= 12 and parts.b <= 31 and (parts.a <= 31 or not parts.settled)

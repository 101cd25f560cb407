"""Deciding whether the text of one cell is a number, a missing value, or neither."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

# The usual ways to write a missing value, in lower case.
_MISSING_MARKS = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "n/d", "n.d.", "nan", "-nan", "nat", "null", "none", "nil",
    "missing", "<na>", "\\n", "#n/a", "#na", "#nv", "#n/d", "#value!", "#div/0!", "#ref!", "#num!",
    ".", "..", "...", "\u2026", "-", "--", "---", "\u2013", "\u2014", "?", ":",
    "**", "***", "****", "*****", "******", "///", "(na)", "<blank>",
})  # fmt: skip
# Spaces and apostrophes that group digits, and the signs for percent, dollar, euro, pound and yen.
_SYMBOLS = "[\\s'\u2019%$\u20ac\u00a3\u00a5]"
# A translation from the full-width digits and signs of East Asian text to their ASCII forms.
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
# A number whose decimal mark and thousands mark may each be a point or a comma.
_NUMBER = re.compile(
    r"[+-]?(\d+|\d{1,3}([.,]\d{2,3})*[.,]\d{3}|(?=[.,]\d))([.,]\d*)?([eE][+-]?\d+)?|[+-]?inf"
)
# Agencies put flags such as p (provisional) or e (estimated) after a number, or after a ":" that
# stands for a missing one.
_FLAG = re.compile(
    r"(?<=[\d:])(\s+[bcdefnprsuz]{1,3}|\s*[EPR]|\s*[(\[][a-zA-Z]{1,2}[)\]]|\s*[*#\u2020]{1,3})$"
)


def as_text(cell: Any) -> str:
    """Write a typed cell of a workbook or of JSON as text.

    A fractional number always gets an exponent, as in "1.234e0". Later stages know by the "e0" that
    its point is a decimal mark, whatever the convention of the rest of the file.
    """
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        text = repr(cell)
        return text if "e" in text else f"{text}e0"
    if isinstance(cell, datetime.datetime):
        # Excel stores fractions of a day, which miss the second slightly. So round to 0.01 s.
        stamp = (cell + datetime.timedelta(milliseconds=5)).isoformat(" ")
        return stamp[: len("YYYY-MM-DD hh:mm:ss.ff")]
    return "" if cell is None else str(cell).strip()


def single_spaced(name: Any) -> str:
    """Return the name as text, stripped and with each run of white space as one space."""
    return " ".join(str(name).split())


def without_flag(cell: str) -> str:
    """Remove the flag that an agency puts after a value, so that "12.5 p" becomes "12.5"."""
    return cell if cell[-1:].isdigit() else _FLAG.sub("", cell)


def bare_number(cell: str) -> str:
    """Remove a number's flag, spaces and symbols, and write "(5)" or "5-" as "-5"."""
    cell = without_flag(cell)
    # A space groups thousands only before exactly three digits. Otherwise these are two numbers.
    if re.search(r"\d\s+(?!\d{3}(?!\d))\d", cell):
        return cell
    text = re.sub(_SYMBOLS, "", cell).translate(_FULL_WIDTH_TO_ASCII).replace("\u2212", "-")
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark and with any flag or symbol."""
    return _NUMBER.fullmatch(bare_number(cell)) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or holds a usual mark for a missing value."""
    return without_flag(cell).lower() in _MISSING_MARKS


def has_ambiguous_mark(number: str) -> bool:
    """Whether a bare number, such as "1,234", could hold either a decimal or a thousands mark."""
    return re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number) is not None


def decimal_mark(number: str) -> str | None:
    """Return the decimal mark that a bare number implies, or None if it leaves that open."""
    marks = re.findall(r"[.,]", number)
    if not marks or has_ambiguous_mark(number) or number.endswith("e0"):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        # A mark that repeats, as in "1.234.567", groups thousands. The decimal mark is the other.
        return "," if marks[0] == "." else "."
    return marks[-1]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that the numbers among these cells imply."""
    marks = (decimal_mark(bare_number(cell)) for cell in cells if is_number(cell))
    return {mark for mark in marks if mark is not None}

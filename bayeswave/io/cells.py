"""What the text of a cell stands for: nothing, a number, or neither."""

import datetime
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "n/d", "n.d.", "nan", "-nan", "nat", "null", "none", "nil",
    "missing", "<na>", "\\n", "#n/a", "#na", "#nv", "#n/d", "#value!", "#div/0!", "#ref!", "#num!",
    ".", "..", "...", "\u2026", "-", "--", "---", "\u2013", "\u2014", "?", ":",
    "**", "***", "****", "*****", "******", "///", "(na)", "<blank>",
})  # fmt: skip
#: By the option `censored`: the share of its limit that a value such as <31 gets.
CENSORED = {"limit": 1.0, "half": 0.5, "zero": 0.0}
_IS_CENSORED = (
    "is known only by a limit. To make such values numbers, set censored='limit' (--censored "
    "limit); or 'half' or 'zero', for those below a limit."
)
# So few distinct cells with one and the same flag may as well be labels.
_FEW_LABELS = 3
_SYMBOLS = "[\\s'\u2019%$\u20ac\u00a3\u00a5]"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_NUMBER = re.compile(
    r"[+-]?(\d+|\d{1,3}([.,]\d{2,3})*[.,]\d{3}|(?=[.,]\d))([.,]\d*)?([eE][+-]?\d+)?|[+-]?inf"
)
# One separator before exactly three digits could be either a decimal mark or a thousands mark.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


# Marks such as provisional, estimated or break, after a number or the mark for a missing one.
_FLAG = re.compile(
    r"(?<=[\d:])(\s+[bcdefnprsuz]{1,3}|\s*[EPR]|\s*[(\[][a-zA-Z]{1,2}[)\]]|\s*[*#\u2020]{1,3})$"
)


def as_text(cell: Any) -> str:
    """A typed cell as text. The exponent e0 marks a true number, whatever the locale."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) + "e0" * ("e" not in repr(cell))
    if isinstance(cell, datetime.datetime):  # Excel's fractions of a day miss the second slightly
        return (cell + datetime.timedelta(microseconds=5000)).isoformat(" ")[:22]
    return "" if cell is None else str(cell).strip()


def unflagged(cell: str) -> str:
    """A cell without the flag that an agency puts after a value."""
    return cell if cell[-1:].isdigit() else _FLAG.sub("", cell)


def bare(cell: str) -> str:
    """A cell without the spaces, symbols and accountants' brackets that dress a number."""
    if re.search(r"\d\s+(?!\d{3}(?!\d))\d", cell):
        return cell
    text = re.sub(_SYMBOLS, "", cell).translate(_FULL_WIDTH).replace("\u2212", "-")
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2", text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some convention."""
    return _NUMBER.fullmatch(bare(unflagged(cell))) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell holds a usual mark for a missing value."""
    return unflagged(cell).lower() in MISSING


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number shows beyond doubt."""
    marks = re.findall(r"[.,]", cell)
    if not marks or _EITHER.fullmatch(cell) or cell.endswith("e0"):
        return None
    return {".": ",", ",": "."}[marks[-1]] if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


def shown_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show."""
    return {
        mark for cell in cells if is_number(cell) and (mark := decimal_mark(bare(unflagged(cell))))
    }


@dataclass(frozen=True)
class Spelling:
    """How a file writes its numbers.

    Attributes
    ----------
    missing, values
        In lower case: further marks for a gap, and the number that each of some words stands for.
    censored
        A key of `CENSORED`, if cells such as <31 are to become numbers.
    decimal, is_forced
        The mark to assume where a column itself does not tell; or always, if it is forced.
    """

    missing: Collection[str]
    values: Mapping[str, float]
    censored: str | None
    decimal: str | None
    is_forced: bool

    def plain(self, cell: str) -> tuple[str, float]:
        """The cell as it would be written without a word or a limit's sign, and a factor on it."""
        if cell.lower() in self.values:
            return as_text(float(self.values[cell.lower()])), 1.0
        if self.censored is not None and (limit := _limit(cell)) is not None:
            return limit, CENSORED[self.censored] if cell[0] in "<\u2264" else 1.0
        return cell, 1.0


def _limit(cell: str) -> str | None:
    """The number in a censored value, such as <31."""
    signed = re.fullmatch("[<>\u2264\u2265]=?\\s*(.+)", cell)
    return signed[1] if signed and is_number(signed[1]) else None


def convert(cells: pd.Series, spelling: Spelling) -> pd.Series:
    """A column as numbers, or as text if most of it is. Its index holds line numbers."""
    codes, distinct = pd.factorize(cells.fillna("").to_numpy(object))
    written = [str(cell).strip() for cell in distinct]
    texts, factors = zip(*map(spelling.plain, written), strict=True)
    absent = np.array([is_missing(t) or t.lower() in spelling.missing for t in texts], dtype=bool)
    numeric = np.array([is_number(text) for text in texts], dtype=bool) & ~absent
    words = ~numeric & ~absent

    def refuse(faulty: np.ndarray, fault: str) -> InputError:
        row = int(np.argmax(faulty[codes]))
        return InputError(
            f"Line {cells.index[row]}, column {cells.name!r}: {texts[codes[row]]!r} {fault}"
        )

    limits = words & np.array([_limit(text) is not None for text in texts], dtype=bool)
    if words[codes].sum() > numeric[codes].sum():
        if limits.any() and (limits == words).all():
            warn(f"{refuse(limits, _IS_CENSORED)} Until then the column stays text.")
        # "None" is a common class label, and only an empty cell or NA is clearly a missing one.
        keep = ~absent | np.array([text.lower() in ("none", "nil") for text in texts])
        return pd.Series(np.array(written, dtype=object)[codes], cells.index).where(keep[codes])
    if limits.any():
        raise refuse(limits, _IS_CENSORED)
    if words.any():
        word = texts[codes[int(np.argmax(words[codes]))]]
        raise refuse(
            words,
            "is not a number. If it marks a gap, list it in missing= (--missing). If it stands for "
            f"a number, such as 0, set values={{{word!r}: 0}} (--value '{word}=0').",
        )
    flagged = numeric & np.array([unflagged(text) != text for text in texts], dtype=bool)
    if flagged.any():
        if flagged.sum() == numeric.sum() and _are_labels(np.array(texts)[numeric]):
            return pd.Series(np.array(written, dtype=object)[codes], cells.index).mask(
                absent[codes]
            )
        warn(
            f"{refuse(flagged, 'has a flag')}. "
            f"The flags are dropped: {flagged[codes].sum():,} in all."
        )
    numbers = [
        bare(unflagged(text)) if flag else "nan" for text, flag in zip(texts, numeric, strict=True)
    ]
    marks = np.array([decimal_mark(text) or "" for text in numbers])
    own = next((mark for mark in marks[codes] if mark), None) if (marks != "").any() else None
    mark = spelling.decimal if spelling.is_forced else own or spelling.decimal
    if mark and (other := (marks != "") & (marks != mark)).any():
        raise refuse(other, f"does not use the decimal mark {mark!r}. Correct the cell.")
    either = np.array([_EITHER.fullmatch(text) is not None for text in numbers], dtype=bool)
    if mark is None and either.any():
        raise refuse(either, "could hold a decimal or a thousands mark. Set decimal= (--decimal).")
    thousands = "." if mark == "," else ","
    values = [
        float(
            t if t.endswith("e0") and "," not in t else t.replace(thousands, "").replace(",", ".")
        )
        for t in numbers
    ]
    return pd.Series((np.array(values) * factors)[codes], cells.index)


def _are_labels(flagged: Collection[str]) -> bool:
    """Whether cells such as "1 b" and "2 c" name classes: small whole numbers and letters."""
    numbers = [unflagged(text) for text in flagged]
    flags = {text.removeprefix(number) for text, number in zip(flagged, numbers, strict=True)}
    are_small = all(re.fullmatch(r"\d\d?", number) for number in numbers)
    return are_small and (len(flags) > 1 or len(numbers) <= _FEW_LABELS)

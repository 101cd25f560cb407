"""Converting a column of cells to numbers, or deciding that it is a column of text."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.core.typing import Array
from bayeswave.io.cells import (
    as_text,
    bare_number,
    decimal_mark,
    has_ambiguous_mark,
    is_missing,
    is_number,
    without_flag,
)

#: For each choice of the option `censored`, the share of its limit that a value such as <31 gets.
CENSORED_SHARES = {"limit": 1.0, "half": 0.5, "zero": 0.0}
_CENSORED_FAULT = (
    "is known only by a limit. To make such values numbers, set censored='limit' (--censored "
    "limit); or 'half' or 'zero', for those below a limit."
)
# Up to this many distinct cells with the same flag, such as "1 b" and "2 b", are read as labels.
_MAX_LABELS_WITH_ONE_FLAG = 3


@dataclass(frozen=True)
class NumberFormat:
    """How a file writes its numbers.

    Attributes
    ----------
    missing
        The user's further marks for a missing value, in lower case.
    word_values
        The number that each of some words stands for. The words are in lower case.
    censored
        A key of `CENSORED_SHARES`, or None if cells such as <31 are refused.
    decimal
        The decimal mark to assume for a column whose own numbers do not imply one.
    is_decimal_forced
        Whether the user gave `decimal`. It then applies whatever a column's numbers imply.
    """

    missing: Collection[str]
    word_values: Mapping[str, float]
    censored: str | None
    decimal: str | None
    is_decimal_forced: bool

    def substitute(self, cell: str) -> tuple[str, float]:
        """Apply `word_values` and `censored` to a cell.

        The result is the text to parse and a factor for its value. For example, with
        ``censored="half"`` the cell "<31" gives ``("31", 0.5)``.
        """
        if cell.lower() in self.word_values:
            return as_text(float(self.word_values[cell.lower()])), 1.0
        limit = _censoring_limit(cell)
        if self.censored is None or limit is None:
            return cell, 1.0
        is_below_limit = cell[0] in "<\u2264"
        return limit, CENSORED_SHARES[self.censored] if is_below_limit else 1.0

    def marks_gap(self, cell: str) -> bool:
        """Whether a cell holds a usual mark for a missing value, or one of the user's."""
        return is_missing(cell) or cell.lower() in self.missing


def convert_column(cells: pd.Series, number_format: NumberFormat) -> pd.Series:
    """Return a column as floats, unless it is mostly words or has another type, such as dates.

    The index of `cells` holds line numbers, which errors quote.
    """
    if pd.api.types.is_numeric_dtype(cells):
        dtype = None if cells.dtype.kind == "f" else float
        values = cells.to_numpy(dtype, na_value=np.nan)
        return pd.Series(as_floats(values), cells.index, name=cells.name)
    if cells.dtype == object or pd.api.types.is_string_dtype(cells):
        return _convert_text(cells, number_format)
    return cells


class _DistinctCells:
    """A column as its distinct cells, so that each is parsed only once.

    The masks that the methods take and return have one entry for each distinct cell.

    Attributes
    ----------
    written
        The distinct cells as the file has them.
    texts, factors
        What `NumberFormat.substitute` makes of each.
    positions
        For each row of the column, the position of its cell among the distinct ones.
    """

    def __init__(self, cells: pd.Series, number_format: NumberFormat) -> None:
        self.lines = cells.index
        self.name = cells.name
        self.positions, distinct = pd.factorize(cells.fillna("").to_numpy(object))
        self.written = [str(cell).strip() for cell in distinct]
        self.texts, self.factors = zip(*map(number_format.substitute, self.written), strict=True)

    def mask(self, test: Callable[[str], bool]) -> Array:
        """Mark the texts that pass the test."""
        return np.array([test(text) for text in self.texts], dtype=bool)

    def count_rows(self, mask: Array) -> int:
        """Count the rows whose cell is marked."""
        return int(mask[self.positions].sum())

    def first_text(self, mask: Array) -> str:
        """Return the text of the first row whose cell is marked."""
        return self.texts[self.positions[self._first_row(mask)]]

    def describe(self, mask: Array, fault: str) -> str:
        """Write a message that gives the line, column and text of the first marked cell."""
        line = self.lines[self._first_row(mask)]
        return f"Line {line}, column {self.name!r}: {self.first_text(mask)!r} {fault}"

    def as_labels(self, gaps: Array) -> pd.Series:
        """Return the column as it was written, with NaN for the cells marked in `gaps`."""
        labels = np.array(self.written, dtype=object)[self.positions]
        return pd.Series(labels, self.lines).mask(gaps[self.positions])

    def _first_row(self, mask: Array) -> int:
        return int(np.argmax(mask[self.positions]))


def _convert_text(cells: pd.Series, number_format: NumberFormat) -> pd.Series:
    """Parse a column of text. It stays text if words outnumber its numbers.

    Otherwise a word is an error, since making it NaN would silently lose a value.
    """
    column = _DistinctCells(cells, number_format)
    gaps = column.mask(number_format.marks_gap)
    numeric = column.mask(is_number) & ~gaps
    words = ~numeric & ~gaps
    censored = words & column.mask(lambda text: _censoring_limit(text) is not None)

    if column.count_rows(words) > column.count_rows(numeric):
        if censored.any() and (censored == words).all():
            warn(f"{column.describe(censored, _CENSORED_FAULT)} Until then the column stays text.")
        # Among labels, "None" is more often a class than a missing value.
        named_none = column.mask(lambda text: text.lower() in ("none", "nil"))
        return column.as_labels(gaps & ~named_none)
    if censored.any():
        raise InputError(column.describe(censored, _CENSORED_FAULT))
    if words.any():
        word = column.first_text(words)
        fault = (
            "is not a number. If it marks a gap, list it in missing= (--missing). If it stands for "
            f"a number, such as 0, set values={{{word!r}: 0}} (--value '{word}=0')."
        )
        raise InputError(column.describe(words, fault))

    flagged = numeric & column.mask(lambda text: without_flag(text) != text)
    if flagged.any():
        if flagged.sum() == numeric.sum() and _are_labels(np.array(column.texts)[numeric]):
            return column.as_labels(gaps)
        warn(
            f"{column.describe(flagged, 'has a flag')}. "
            f"The flags are dropped: {column.count_rows(flagged):,} in all."
        )

    numbers = [
        bare_number(text) if is_numeric else "nan"
        for text, is_numeric in zip(column.texts, numeric, strict=True)
    ]
    decimal = _column_decimal_mark(column, numbers, number_format)
    values = np.array([_parse_number(number, decimal) for number in numbers]) * column.factors
    return pd.Series(values[column.positions], cells.index)


def _column_decimal_mark(
    column: _DistinctCells, numbers: Sequence[str], number_format: NumberFormat
) -> str | None:
    """Choose a column's decimal mark: the user's, else the first implied, else the file's.

    `numbers` holds the bare number of each distinct cell. It is an error if one of them implies the
    other mark, or is ambiguous while no mark is known.
    """
    implied = np.array([decimal_mark(number) or "" for number in numbers])
    implies_mark = implied != ""
    decimal = number_format.decimal
    if not number_format.is_decimal_forced and implies_mark.any():
        decimal = next(mark for mark in implied[column.positions] if mark)

    if decimal is None:
        faulty = np.array([has_ambiguous_mark(number) for number in numbers], dtype=bool)
        fault = "could hold a decimal or a thousands mark. Set decimal= (--decimal)."
    else:
        faulty = implies_mark & (implied != decimal)
        fault = f"does not use the decimal mark {str(decimal)!r}. Correct the cell."
    if faulty.any():
        raise InputError(column.describe(faulty, fault))
    return decimal


def _parse_number(number: str, decimal: str | None) -> float:
    """Convert a bare number to a float, given its column's decimal mark."""
    if number.endswith("e0") and "," not in number:  # `as_text` wrote it, with a decimal point
        return float(number)
    thousands = "." if decimal == "," else ","
    return float(number.replace(thousands, "").replace(",", "."))


def _censoring_limit(cell: str) -> str | None:
    """Return the number in a censored value such as <31 or >=100, or None for any other cell."""
    match = re.fullmatch("[<>\u2264\u2265]=?\\s*(.+)", cell)
    return match[1] if match and is_number(match[1]) else None


def _are_labels(flagged: Collection[str]) -> bool:
    """Whether distinct cells such as "1 b" and "2 c" are names of classes, not flagged values.

    They must be whole numbers below 100, and either differ in their flags or be very few.
    """
    numbers = [without_flag(text) for text in flagged]
    flags = {text.removeprefix(number) for text, number in zip(flagged, numbers, strict=True)}
    are_small = all(re.fullmatch(r"\d\d?", number) for number in numbers)
    return are_small and (len(flags) > 1 or len(numbers) <= _MAX_LABELS_WITH_ONE_FLAG)

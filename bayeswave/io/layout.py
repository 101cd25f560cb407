"""Finding the table in a grid of cells: its header, its units, its first row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from bayeswave.core.errors import InputError
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.headers import LABEL_ROWS, column_names, find_header
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_date

_FIRST_YEAR = 1500

Grid = list[list[str]]


class NoTableError(InputError):
    """These cells hold no table. Another sheet or separator may."""


@dataclass(frozen=True)
class Layout:
    """`start` is the grid's first row of data, and `dates` its first column of dates, if any.

    `header` is the grid's row of names, and `numeric` lists the columns of numbers.
    """

    names: list[str]
    units: dict[str, str]
    start: int
    dates: int | None
    header: int | None
    numeric: list[int]


@dataclass(frozen=True)
class _Columns:
    """What the rows that are surely data, the `body`, say of the columns."""

    body: Grid
    dates: int | None
    used: list[int]
    numeric: list[int]

    @classmethod
    def of(cls, grid: Grid) -> "_Columns":
        rows = [row for row in grid if any(is_number(c) or is_date(c) for c in row)]
        rows = [row for row in rows if not row[0].startswith("#")]
        if not rows:
            raise NoTableError(
                "The file holds no rows of numbers. Check that it is the right file or sheet."
            )
        counts = [sum(map(is_date, column)) for column in zip(*rows, strict=True)]
        enough = max(len(rows) / 3, max(counts) / 2)
        dates = next((j for j, count in enumerate(counts) if count > enough), None)
        # Without dates to go by, the first third may still be a preamble.
        body = rows[len(rows) // 3 :] if dates is None else [r for r in rows if is_date(r[dates])]
        columns = list(zip(*body, strict=True))
        used = [j for j, column in enumerate(columns) if any(column)]
        return cls(body, dates, used, [j for j in used if _mostly_numbers(columns[j])])

    @property
    def key(self) -> int:
        """The column that holds the dates, or else the first."""
        return self.used[0] if self.dates is None else self.dates

    def is_data(self, row: list[str]) -> bool:
        if self.dates is not None:
            # An agency may list years above their quarters and months.
            year = re.fullmatch(r"[12]\d{3}", row[self.dates]) and any(
                is_number(row[j]) for j in self.numeric
            )
            return is_date(row[self.dates]) or bool(year)
        cells = [row[j] for j in self.numeric]
        words = sum(not is_number(cell) and not is_missing(cell) for cell in cells)
        # A row that starts with a number may hold a word or two, such as a code for missing.
        readable = words == 0 or (
            is_number(row[self.key]) and 2 * words < len(cells) and len(cells) > 2
        )
        return readable and any(map(is_number, cells)) and not row[0].startswith("#")

    def is_gap(self, row: list[str]) -> bool:
        """Whether a row of a table of numbers alone holds only marks for missing."""
        plain = self.dates is None and self.numeric == self.used
        return plain and any(row) and all(is_missing(row[j]) for j in self.numeric)


def find_layout(grid: Grid, lines: list[int], given: int | None = None) -> Layout:
    """Read the first rows of a table. `lines` holds each row's line number.

    With `given`, the first row is the header; or if that is 0, there is none.
    """
    width = max((j + 1 for row in grid for j, cell in enumerate(row) if cell), default=0)
    fields = [len(row) for row in grid]
    grid = [(row + [""] * width)[:width] for row in grid]
    below = 1 if given else 0
    columns = _Columns.of(grid[below:])
    start = below + _first_row(grid[below:], columns)
    header = (
        find_header(grid[:start], columns.used, columns.key)
        if given is None
        else 0
        if given
        else None
    )
    if given is None and header is not None and _is_a_record(grid[header:start], columns):
        header = None
    if header is not None and _dashes_for_units(grid[header], grid[start], columns):
        start += 1

    skipped = range(0 if header is None else header + 1, start)
    for i in skipped if header is not None or columns.dates is None else skipped[-1:]:
        row = grid[i]
        if any(is_number(row[j]) for j in columns.numeric) and re.match(r"\d", row[columns.key]):
            raise InputError(
                f"Line {lines[i]}: {' '.join(row).strip()!r} is not like the rows below it. "
                "Correct it, or give the header's line in header= (--header)."
            )

    names = (
        [""] * width
        if header is None
        else column_names(grid[:start], header, columns.used, columns.key)
    )
    last = columns.used[-1]
    if header is not None and names[0] and not names[last]:
        if fields[header] == last and _has_row_labels(names, columns):
            names = ["", *names[:-1]]
        elif given is None and (2 * fields[header] <= last or _is_among_comments(grid, header)):
            # A title, such as a record of the site; or a sentence.
            names, header = [""] * width, None
        elif last != columns.dates and not _holds_remarks(columns):
            at = next(
                i for i in range(start, len(grid)) if grid[i][last] and columns.is_data(grid[i])
            )
            raise InputError(
                f"Line {lines[at]} has more fields than the header. Quote decimal commas, or "
                "name every column. If the header is another line, give it in header= "
                "(--header); 0 says that there is none."
            )
    defaults = {j: f"column{j + 1}" for j in columns.used}
    names = _distinct([" ".join(n.split()) or defaults.get(j, "") for j, n in enumerate(names)])
    under = (
        skipped and header is not None and not LABEL_ROWS.fullmatch(grid[skipped[0]][columns.key])
    )
    units = _units(grid[skipped[0]], names, columns) if under else {}
    return Layout(names, units, start, columns.dates, header, columns.numeric)


def _is_a_record(above: Grid, columns: _Columns) -> bool:
    """Whether the first of the rows `above` the data is a record of a preamble, and no header.

    Such a record holds numbers, is not as wide as the table, and has records of other widths below.
    """
    widths = [max((j for j, cell in enumerate(row) if cell), default=-1) for row in above]
    others = [width for width in widths[1:] if width > 0]
    is_ragged = widths[0] != columns.used[-1] and any(width != widths[0] for width in others)
    numbers = sum(is_number(cell) or is_date(cell) for cell in above[0])
    return is_ragged and numbers > 0 and not TIME_WORDS.fullmatch(above[0][columns.key])


def _is_among_comments(grid: Grid, row: int) -> bool:
    return row > 0 and all(own[0].startswith("#") for own in grid[row - 1 : row + 1])


def _mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)


def _first_row(grid: Grid, columns: _Columns) -> int:
    rows = [i for i, row in enumerate(grid) if columns.is_data(row)]
    if not rows:
        raise NoTableError(
            "No row of the file looks like data. Check its separators and its dates."
        )

    def is_title(i: int) -> bool:
        return sum(map(bool, grid[i])) == 1 and len(columns.used) > 1 and i + 1 not in rows

    start = next((i for i in rows[:10] if not is_title(i)), rows[0])
    while start and columns.is_gap(grid[start - 1]):
        start -= 1
    return start


def _holds_remarks(columns: _Columns) -> bool:
    """Whether the last column has words, such as "Provisional", after a column of numbers."""
    return columns.used[-1] not in columns.numeric and columns.used[-1] - 1 in columns.numeric


def _counts_up(cells: Sequence[str]) -> bool:
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _dashes_for_units(header: list[str], row: list[str], columns: _Columns) -> bool:
    """Whether a row of dashes stands for units: it is no gap, for a time is never missing."""
    times = [cells[columns.key] for cells in columns.body]
    timed = bool(TIME_WORDS.fullmatch(header[columns.key])) and _counts_up(times)
    return timed and len(columns.used) > 1 and all(row[j] == "-" for j in columns.used)


def _has_row_labels(names: list[str], columns: _Columns) -> bool:
    """Whether a header is one name short because R left out that of its row labels."""
    last, labels = columns.used[-1], [row[0] for row in columns.body]
    if 0 in columns.numeric:  # R's own numbers, unless a decimal comma could have split a value
        split = all(
            any(re.fullmatch(r"-?\d+,\d+", f"{a},{b}") for a, b in pairwise(row[1:]))
            for row in columns.body
        )
        labelled = _counts_up(labels) and int(labels[-1]) < _FIRST_YEAR and not split
    else:
        labelled = all(labels) and len(set(labels)) == len(labels)
    named_rightly = TIME_WORDS.fullmatch(names[0]) and columns.dates != 1
    whole = all(names[:last]) and all(row[last] for row in columns.body)
    return labelled and whole and not named_rightly


def _units(row: list[str], names: list[str], columns: _Columns) -> dict[str, str]:
    """The units in the row under the header, unless it is a sentence."""
    if any(len(cell) >= 20 for cell in row):
        return {}
    return {
        names[j]: row[j].strip("[]()") for j in columns.numeric if row[j] and not is_number(row[j])
    }


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name}.{names[:j].count(name)}" if name and name in names[:j] else name
        for j, name in enumerate(names)
    ]

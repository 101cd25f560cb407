"""Finding the table in a grid of cells: its header, its units, its first row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from bayeswave.core.errors import InputError
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.dates import is_date

TIME_WORDS = re.compile(
    r"(date|time|datetime|timestamp|stamp|day|month|quarter|year|period|week|hour|t|ds|ts|index|utc|"
    r"datum|zeit|uhrzeit|zeitstempel|jahr|monat|fecha|hora|mes|a[nñ]o|periodo|heure|ann[ée]e|mois|data)"
    r"([ _/-]*(time|stamp|date|period|utc|local|hora|uhrzeit|zeit))*\s*([(\[].*)?"
    r"|(observation|obs|start|local)[ _]?(date|time)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*|.*[/%°].*|deg.*|[a-zA-Z]{1,2}|k?wh?|hpa|mph|kts?|knots|volts|units?|eur|usd|-",
    re.IGNORECASE,
)

_FIRST_YEAR = 1500

Grid = list[list[str]]


@dataclass(frozen=True)
class Layout:
    """`start` is the grid's first row of data, and `dates` its first column of dates, if any."""

    names: list[str]
    units: dict[str, str]
    start: int
    dates: int | None


def turned(grid: Grid) -> Grid | None:
    """The grid transposed, if time runs across its columns."""
    for i, row in enumerate(grid[:50]):
        if (first := _first_time(row)) is not None:
            below = [r for r in grid[i + 1 :] if any(map(is_number, r[first:]))]
            if below and not any(is_date(r[0]) or is_number(r[0]) for r in below):
                rows = [["time", *row[first:]]]
                rows += [[" ".join(r[:first]).strip(), *r[first:]] for r in below]
                return [[r[j] if j < len(r) else "" for r in rows] for j in range(len(rows[0]))]
        if row and is_date(row[0]) and any(row[1:]):
            return None
    return None


def _first_time(row: list[str]) -> int | None:
    """Where the times begin, if the row holds dates or successive years after its label."""
    cells = [cell for cell in row[1:] if cell]
    years = all(re.fullmatch(r"(1[5-9]|2[01])\d\d", cell) for cell in cells)
    years = years and all(abs(int(a) - int(b)) == 1 for a, b in pairwise(cells))
    if len(cells) < 4 or not (years or sum(map(is_date, cells)) >= 0.9 * len(cells)):
        return None
    return next(j for j, cell in enumerate(row) if j and cell and (years or is_date(cell)))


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
            raise InputError(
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
            return is_date(row[self.dates])
        cells = [row[j] for j in self.numeric]
        readable = all(is_number(cell) or is_missing(cell) for cell in cells)
        return readable and any(map(is_number, cells)) and not row[0].startswith("#")

    def is_gap(self, row: list[str]) -> bool:
        """Whether a row of a table of numbers alone holds only marks for missing."""
        plain = self.dates is None and self.numeric == self.used
        return plain and any(row) and all(is_missing(row[j]) for j in self.numeric)


def find_layout(grid: Grid, lines: list[int]) -> Layout:
    """Read the first rows of a file. `lines` holds each row's line number."""
    width = max((j + 1 for row in grid for j, cell in enumerate(row) if cell), default=0)
    fields = [len(row) for row in grid]
    grid = [(row + [""] * width)[:width] for row in grid]
    columns = _Columns.of(grid)
    start = _first_row(grid, columns)
    header = _header(grid[:start], columns.used, columns.key)
    if header is not None and _dashes_for_units(grid[header], grid[start], columns):
        start += 1

    skipped = range(0 if header is None else header + 1, start)
    for i in skipped if header is not None or columns.dates is None else skipped[-1:]:
        row = grid[i]
        if any(is_number(row[j]) for j in columns.numeric) and re.match(r"\d", row[columns.key]):
            raise InputError(
                f"Line {lines[i]}: {' '.join(row).strip()!r} is not like the rows below it. "
                "Correct it."
            )

    names = [""] * width if header is None else [grid[header][0].lstrip("# "), *grid[header][1:]]
    last = columns.used[-1]
    if header is not None and names[0] and not names[last]:
        if fields[header] == last and _has_row_labels(names, columns):
            names = ["", *names[:-1]]
        elif last != columns.dates:
            at = next(
                i for i in range(start, len(grid)) if grid[i][last] and columns.is_data(grid[i])
            )
            raise InputError(
                f"Line {lines[at]} has more fields than the header. Quote decimal commas, or "
                "name every column."
            )
    defaults = {j: f"column{j + 1}" for j in columns.used}
    names = _distinct([" ".join(n.split()) or defaults.get(j, "") for j, n in enumerate(names)])
    units = _units(grid[skipped[0]], names, columns) if skipped and header is not None else {}
    return Layout(names, units, start, columns.dates)


def _mostly_numbers(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)


def _first_row(grid: Grid, columns: _Columns) -> int:
    rows = [i for i, row in enumerate(grid) if columns.is_data(row)]
    if not rows:
        raise InputError("No row of the file looks like data. Check its separators and its dates.")

    def is_title(i: int) -> bool:
        return sum(map(bool, grid[i])) == 1 and len(columns.used) > 1 and i + 1 not in rows

    start = next((i for i in rows[:10] if not is_title(i)), rows[0])
    while start and columns.is_gap(grid[start - 1]):
        start -= 1
    return start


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


def _header(above: Grid, used: list[int], key: int) -> int | None:
    """The row that names the columns, among titles, preambles and rows of units."""
    if above and above[0][0] == "TOA5":
        return 1
    values = [j for j in used if j != key] or [key]
    counts = [sum(bool(row[j]) for j in values) for row in above]
    fullest = [i for i, count in enumerate(counts) if count == max(counts) > 0]
    if not fullest:
        return max(
            (i for i, row in enumerate(above) if TIME_WORDS.fullmatch(row[key])), default=None
        )
    wordy = [i for i in fullest if not any(is_number(c) or is_date(c) for c in above[i])] or fullest

    def holds_units(i: int) -> bool:
        return i - 1 in wordy and all(_UNIT.fullmatch(above[i][j]) for j in values if above[i][j])

    plain = [i for i in wordy if not holds_units(i)]
    timed = [i for i in wordy if TIME_WORDS.fullmatch(above[i][key].lstrip("# "))]
    if timed:
        return ([i for i in timed if i in plain] or timed)[-1]
    return next((i for i in plain if not above[i][key]), plain[-1])


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name}.{names[:j].count(name)}" if name and name in names[:j] else name
        for j, name in enumerate(names)
    ]

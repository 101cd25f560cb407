"""Finding runs of similar rows in a grid, which show where a table lies whatever is above it.

Rows are compared by their *pattern*, which has one letter for each cell. For example, a date, two
numbers and a word give "dnnw".
"""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.grid import MIN_TABLE_ROWS, Grid
from bayeswave.time.parsing.dates import is_date

#: Runs are sought in this many of a page's first rows.
SEARCHED_ROWS = 2000
# A row is still similar to the others if this share of its cells is of another kind.
_MAX_MISMATCH_SHARE = 0.25

# The letters of a pattern.
_NUMBER = "n"
_DATE = "d"
_WORD = "w"
_MISSING = "."


@dataclass(frozen=True)
class RowRun:
    """Consecutive similar rows. `row_count` leaves out any empty lines among them."""

    first_line: int
    last_line: int
    row_count: int


def find_runs(grid: Grid, lines: list[int]) -> list[RowRun]:
    """Return, in order, the runs of rows similar to the pattern that holds the most numbers."""
    patterns = [_pattern(row) for row in grid]
    numbers_by_pattern = {
        pattern: count * pattern.count(_NUMBER)
        for pattern, count in Counter(patterns).items()
        if count >= MIN_TABLE_ROWS and _NUMBER in pattern
    }
    if not numbers_by_pattern:
        return []
    typical = max(numbers_by_pattern, key=lambda pattern: numbers_by_pattern[pattern])

    runs = []
    filled_rows = [i for i, pattern in enumerate(patterns) if pattern]  # empty lines end no run
    for is_similar, group in groupby(filled_rows, lambda i: _is_similar(patterns[i], typical)):
        rows = list(group)
        if is_similar and len(rows) >= MIN_TABLE_ROWS:
            runs.append(RowRun(lines[rows[0]], lines[rows[-1]], len(rows)))

    # A row of exactly the typical pattern above the first run is data, and must not be lost.
    earliest = lines[patterns.index(typical)]
    if runs and earliest < runs[0].first_line:
        runs.insert(0, RowRun(earliest, earliest, 1))
    return runs


def header_line_above(grid: Grid, lines: list[int], run: RowRun) -> int | None:
    """Return the line that could name a run's columns: the top one of the rows of words above it.

    Those rows hold no number, and have a word over all of the run's columns but at most one.
    """
    start = lines.index(run.first_line)
    columns = [j for j, cell in enumerate(grid[start]) if cell]
    header_line = None
    for i in reversed(range(start)):
        pattern = _pattern(grid[i])
        if not pattern and header_line is None:  # empty lines may separate the header from the run
            continue
        words = sum(pattern[j] == _WORD for j in columns if j < len(pattern))
        if _NUMBER in pattern or words < max(len(columns) - 1, 1):
            break
        header_line = lines[i]
    return header_line


def _pattern(row: list[str]) -> str:
    """Return a letter for the kind of each cell, up to the last that is not missing."""
    return "".join(map(_kind, row)).rstrip(_MISSING)


def _kind(cell: str) -> str:
    if is_missing(cell):
        return _MISSING
    if is_date(cell):
        return _DATE
    return _NUMBER if is_number(cell) else _WORD


def _is_similar(pattern: str, typical: str) -> bool:
    """Whether a row could be a typical one that has a few gaps or faulty cells."""
    # A row that begins with a date, as the typical ones do, is data whatever else it holds.
    if pattern.startswith(_DATE) and typical.startswith(_DATE):
        return True
    pairs = [pair for pair in zip(pattern, typical, strict=False) if _MISSING not in pair]
    matches = sum(kind == expected and kind != _WORD for kind, expected in pairs)
    mismatches = sum(kind != expected for kind, expected in pairs)
    if len(pattern) > len(typical):
        mismatches += 1
    if len(pattern) == len(typical) and mismatches == 1 and matches > 0:
        return True
    has_enough_matches = 2 * matches >= typical.count(_NUMBER)
    return has_enough_matches and mismatches <= _MAX_MISMATCH_SHARE * len(typical)

"""Runs of like rows in a grid of cells: where a table could lie, whatever stands above it."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.layout import Grid
from bayeswave.time.parsing.dates import is_date

#: Runs are looked for in so many rows of a page.
SEARCHED_ROWS = 2000
# What a cell holds: a number, a date, a word, or nothing.
_NUMBER, _DATE, _WORD, _EMPTY = "ndw."
# Fewer like rows than this are a note, such as a site's position, and no table.
_LEAST_ROWS = 3
# A row is like the others if at most this share of its cells are of another kind.
_MOST_UNLIKE = 0.25


@dataclass(frozen=True)
class Run:
    """The `first` and the `last` line of so many like `rows`."""

    first: int
    last: int
    rows: int


def runs_of_like_rows(grid: Grid, lines: list[int]) -> list[Run]:
    """In order, the runs of that kind of row which holds most of the grid's numbers."""
    shapes = [_shape(row) for row in grid]
    weights = {
        shape: count * shape.count(_NUMBER)
        for shape, count in Counter(shapes).items()
        if count >= _LEAST_ROWS and _NUMBER in shape
    }
    if not weights:
        return []
    usual, runs = max(weights, key=weights.__getitem__), []
    filled = [i for i, shape in enumerate(shapes) if shape]  # an empty line ends no run
    for is_like, group in groupby(filled, lambda i: _is_like(shapes[i], usual)):
        if is_like and len(rows := list(group)) >= _LEAST_ROWS:
            runs.append(Run(lines[rows[0]], lines[rows[-1]], len(rows)))
    # A row or two of the very same kind above the first run are data, which must not be lost.
    if runs and (earliest := lines[shapes.index(usual)]) < runs[0].first:
        runs.insert(0, Run(earliest, earliest, 1))
    return runs


def header_line(grid: Grid, lines: list[int], run: Run) -> int | None:
    """The line that could name a run's columns: the first of the rows of words just above it."""
    start, found = lines.index(run.first), None
    filled = [j for j, cell in enumerate(grid[start]) if cell]
    for i in range(start - 1, -1, -1):
        shape = _shape(grid[i])
        if not shape and found is None:
            continue
        words = sum(shape[j : j + 1] == _WORD for j in filled)
        if _NUMBER in shape or words < max(len(filled) - 1, 1):
            break
        found = lines[i]
    return found


def _shape(row: list[str]) -> str:
    """A letter for the kind of each cell, up to the last that is filled."""
    return "".join(map(_kind, row)).rstrip(_EMPTY)


def _kind(cell: str) -> str:
    if is_missing(cell):
        return _EMPTY
    return _DATE if is_date(cell) else _NUMBER if is_number(cell) else _WORD


def _is_like(shape: str, usual: str) -> bool:
    """Whether a row could be one of the usual ones, with a few gaps or faulty cells."""
    pairs = [pair for pair in zip(shape, usual, strict=False) if _EMPTY not in pair]
    alike = sum(own == theirs != _WORD for own, theirs in pairs)
    unlike = sum(own != theirs for own, theirs in pairs) + (len(shape) > len(usual))
    # A row that begins with the usual date is data, whatever else it holds.
    is_dated = shape[:1] == usual[:1] == _DATE
    has_one_fault = len(shape) == len(usual) and unlike == 1 and alike > 0
    return (
        is_dated
        or has_one_fault
        or (2 * alike >= usual.count(_NUMBER) and unlike <= _MOST_UNLIKE * len(usual))
    )

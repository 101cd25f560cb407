"""A file as pages, each of which is a grid that may hold the table.

The pages of a workbook are its sheets, and those of HTML are its tables. A text file has one page
for each separator at which it could be split.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io.grid import NumberedGrid
from bayeswave.io.tables import CellTable, table_from_grid

# A cover sheet may hold a few numbers. A sheet with this many rows of them is taken for the data.
_MIN_DATA_SHEET_ROWS = 10


@dataclass(frozen=True)
class LineOptions:
    """The options `header`, `skip` and `last` of `read_series`, which say where the table is."""

    header: int | None = None
    skip: int = 0
    last: int | None = None

    def reaches(self, line: int) -> bool:
        """Whether a line is not beyond `last`."""
        return self.last is None or line <= self.last

    def __str__(self) -> str:
        """Write the options as messages advise them, such as "header=3 (--header 3)"."""
        options = {"header": self.header, "skip": self.skip or None, "last": self.last}
        given = {name: value for name, value in options.items() if value is not None}
        arguments = ", ".join(f"{name}={value}" for name, value in given.items())
        flags = " ".join(f"--{name} {value}" for name, value in given.items())
        return f"{arguments} ({flags})"


@dataclass(frozen=True)
class Page:
    """One grid of a file, which is read only when it is needed.

    Attributes
    ----------
    name
        How messages refer to the page, such as "the sheet 'Data'" or "commas as separators".
    cells
        A function that returns the grid. For a text file, that holds only the first lines.
    table
        A function that finds the page's table, given the lines on which to look.
    """

    name: str
    cells: Callable[[], NumberedGrid]
    table: Callable[[LineOptions], CellTable]


@dataclass(frozen=True)
class Document:
    """A file in which the table has yet to be found.

    Attributes
    ----------
    likeliest_table
        A function that finds the table on the likeliest page, given the lines on which to look.
    pages
        A function that yields all pages, for a search if that table turns out to be wrong.
    """

    likeliest_table: Callable[[LineOptions], CellTable]
    pages: Callable[[], Iterator[Page]]


def document_of_sheets(
    names: Sequence[str], read_sheet: Callable[[str], NumberedGrid], sheet: str | int | None
) -> Document:
    """Make a document of the sheet with the given name or position, or of all if that is None."""
    wanted = [
        name
        for i, name in enumerate(names)
        if sheet is None or sheet == i or str(sheet).strip().lower() == name.strip().lower()
    ]
    if not wanted:
        raise InputError(f"The workbook has no sheet {sheet!r}. Use one of {list(names)}.")
    pages = []
    for name in wanted:
        cells = cache(partial(read_sheet, name))
        pages.append(Page(f"the sheet {name!r}", cells, partial(_sheet_table, name, cells)))
    return Document(partial(_likeliest_sheet_table, pages), lambda: iter(pages))


def _sheet_table(name: str, cells: Callable[[], NumberedGrid], options: LineOptions) -> CellTable:
    """Find the table on those lines of a sheet that the options allow."""
    grid, lines = cells()
    kept = [i for i, line in enumerate(lines) if line > options.skip and options.reaches(line)]
    return table_from_grid(
        [grid[i] for i in kept],
        [lines[i] for i in kept],
        decimal=None,
        notes={"sheet": name},
        header=options.header,
    )


def _likeliest_sheet_table(pages: Sequence[Page], options: LineOptions) -> CellTable:
    """Return the first table that is long and holds values, or else the one with most values."""
    tables = []
    errors = []
    for page in pages:
        try:
            table = page.table(options)
        except InputError as error:
            errors.append(f"In {page.name}: {error}" if len(pages) > 1 else str(error))
            continue
        if len(table.cells) >= _MIN_DATA_SHEET_ROWS and _count_value_columns(table) > 0:
            return table
        tables.append(table)
    if not tables:
        raise InputError(" ".join(errors[:3]))

    def values_then_rows(table: CellTable) -> tuple[int, int]:
        rows = len(table.cells)
        return rows * _count_value_columns(table), rows

    return max(tables, key=values_then_rows)


def _count_value_columns(table: CellTable) -> int:
    """Count the numeric columns, except any that just number the entries of a list of contents."""
    if table.layout.date_column is not None:
        return len(table.layout.numeric)
    return sum(not _is_row_counter(table.cells[j]) for j in table.layout.numeric)


def _is_row_counter(column: pd.Series) -> bool:
    """Whether a column's filled cells are consecutive whole numbers."""
    cells = [cell for cell in column if cell]
    are_whole = all(map(str.isdecimal, cells))
    return are_whole and all(int(b) == int(a) + 1 for a, b in pairwise(cells))

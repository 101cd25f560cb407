"""A file as pages of cells: its sheets, its HTML tables, or its text under each separator."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

from bayeswave.core.errors import InputError
from bayeswave.io.layout import Grid
from bayeswave.io.tables import Table, from_grid

# A cover sheet may hold a few numbers. One with so many rows of them holds the data.
_ROWS_OF_DATA = 10


@dataclass(frozen=True)
class Place:
    """Where the table is: the options `header`, `skip` and `last` of `read_series`."""

    header: int | None = None
    skip: int = 0
    last: int | None = None

    def __str__(self) -> str:
        given = {"header": self.header, "skip": self.skip or None, "last": self.last}
        pairs = [(name, value) for name, value in given.items() if value is not None]
        options = ", ".join(f"{name}={value}" for name, value in pairs)
        return f"{options} ({' '.join(f'--{name} {value}' for name, value in pairs)})"


@dataclass(frozen=True)
class Page:
    """`cells` gives a grid and each row's line, and `table` reads the table at a place."""

    name: str
    cells: Callable[[], tuple[Grid, list[int]]]
    table: Callable[[Place], Table]


@dataclass(frozen=True)
class Document:
    """`table` reads the likeliest table. `pages` are where to look if that makes no sense."""

    table: Callable[[Place], Table]
    pages: Callable[[], Iterator[Page]]


def of_sheets(
    names: Sequence[str], cells_of: Callable[[str], tuple[Grid, list[int]]], sheet: str | int | None
) -> Document:
    """The document of the sheet named, or else of all."""
    wanted = [
        name
        for i, name in enumerate(names)
        if sheet is None or sheet == i or str(sheet).strip().lower() == name.strip().lower()
    ]
    if not wanted:
        raise InputError(f"The workbook has no sheet {sheet!r}. Use one of {list(names)}.")
    pages = []
    for name in wanted:
        cells = cache(partial(cells_of, name))
        pages.append(Page(f"the sheet {name!r}", cells, partial(_sheet_table, name, cells)))
    return Document(partial(_likeliest, pages), lambda: iter(pages))


def _sheet_table(name: str, cells: Callable[[], tuple[Grid, list[int]]], place: Place) -> Table:
    grid, lines = cells()
    kept = [i for i, line in enumerate(lines) if place.skip < line <= (place.last or line)]
    rows = [grid[i] for i in kept], [lines[i] for i in kept]
    return from_grid(*rows, None, {"sheet": name}, place.header)


def _likeliest(pages: Sequence[Page], place: Place) -> Table:
    """The first sheet that is long and holds values; or else the one that holds most."""
    tables, faults = [], []
    for page in pages:
        try:
            tables.append(page.table(place))
        except InputError as error:
            faults.append(f"In {page.name}: {error}" if len(pages) > 1 else str(error))
            continue
        if len(tables[-1].cells) >= _ROWS_OF_DATA and _columns_of_values(tables[-1]):
            return tables[-1]
    if not tables:
        raise InputError(" ".join(faults[:3]))
    return max(tables, key=lambda own: (len(own.cells) * _columns_of_values(own), len(own.cells)))


def _columns_of_values(table: Table) -> int:
    """How many columns hold numbers that do more than count the rows of a list of contents."""

    def counts(column: int) -> bool:
        cells = [cell for cell in table.cells[column] if cell]
        is_whole = all(map(str.isdecimal, cells))
        return is_whole and all(int(b) == int(a) + 1 for a, b in pairwise(cells))

    is_dated = table.layout.dates is not None
    return sum(is_dated or not counts(column) for column in table.layout.numeric)

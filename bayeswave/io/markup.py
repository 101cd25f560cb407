"""Tables in HTML, or in Excel's XML of 2003. Agencies save both under the name .xls."""

import re
from html.parser import HTMLParser

from bayeswave.core.errors import InputError
from bayeswave.io.layout import Grid
from bayeswave.io.pages import Document, of_sheets

_OPENING = re.compile(
    r"(?i)(?:[^\n<]*\n){0,3}[^\n<]*<(\?xml|!doctype|!--|html|head|body|div|meta|style|table|h\d|p\b)"
)
_ROWS, _CELLS = ("tr", "row"), ("td", "th", "cell")
# Their text is no part of a cell's value: code, a footnote's mark, or a comment on the cell.
_HIDDEN = ("script", "style", "sup", "comment")
# As in the HTML standard.
_WIDEST_SPAN = 1000


def is_markup(text: str) -> bool:
    """Whether the text is a page of tags. A caption may stand before them."""
    return bool(_OPENING.match(text[:5000].lstrip())) and text[-5000:].rstrip().endswith(">")


def read_markup(text: str, sheet: str | int | None) -> Document:
    """Each table is a sheet, named "table 1" and so on. Its rows count as its lines."""
    parser = _Tables()
    parser.feed(text)
    parser.close()
    grids = {f"table {k}": own.rows for k, own in enumerate(parser.tables, 1)}
    if not grids:
        raise InputError(
            "The file is a page of HTML or XML that holds no table. A download may have saved a "
            "login or an error page in place of the data."
        )

    def cells_of(name: str) -> tuple[Grid, list[int]]:
        grid = [[" ".join(cell.split()) for cell in row] for row in grids[name]]
        return grid, list(range(1, len(grid) + 1))

    return of_sheets(list(grids), cells_of, sheet)


class _Table:
    """The `rows` so far. A cell that spans rows is repeated in each of them."""

    def __init__(self) -> None:
        self.rows: Grid = []
        #: By column: the row whose cell spans downwards, and the row at which that ends.
        self.spanning: dict[int, tuple[int, int]] = {}
        self.open_cell: int | None = None

    def start_row(self) -> None:
        self.rows.append([])
        self.open_cell = None

    def start_cell(self, attributes: dict[str, str | None]) -> None:
        def number(name: str, default: int) -> int:
            value = attributes.get(name) or ""
            return min(int(value), _WIDEST_SPAN) if value.isdecimal() else default

        if not self.rows:
            self.start_row()
        row = self.rows[-1]
        while len(self.rows) <= self.spanning.get(len(row), (0, 0))[1]:
            row.append(self.rows[self.spanning[len(row)][0]][len(row)])
        row += [""] * (number("ss:index", 1) - 1 - len(row))
        self.open_cell = len(row)
        row += [""] * max(number("colspan", 1) + number("ss:mergeacross", 0), 1)
        for column in range(self.open_cell, len(row)):
            self.spanning[column] = len(self.rows) - 1, len(self.rows) - 1 + number("rowspan", 1)

    def add(self, text: str) -> None:
        if self.open_cell is not None:
            self.rows[-1][self.open_cell] += text


class _Tables(HTMLParser):
    """Collects all `tables`, those within others too."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_Table] = []
        self._open: list[_Table] = []
        self._hidden = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.rpartition(":")[2]
        self._hidden += tag in _HIDDEN
        if tag == "table":
            self.tables.append(_Table())
            self._open.append(self.tables[-1])
        elif self._open and tag in _ROWS:
            self._open[-1].start_row()
        elif self._open and tag in _CELLS:
            self._open[-1].start_cell(dict(attrs))
        elif tag in ("br", "p"):
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        self._hidden = max(self._hidden - (tag in _HIDDEN), 0)
        if self._open and tag == "table":
            self._open.pop()
        elif self._open and tag in _CELLS:
            self._open[-1].open_cell = None

    def handle_data(self, data: str) -> None:
        if self._open and not self._hidden:
            self._open[-1].add(data)

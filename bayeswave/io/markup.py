"""Reading tables from HTML, or from Excel's XML of 2003. Agencies save both under the name .xls."""

import re
from html.parser import HTMLParser

from bayeswave.core.errors import InputError
from bayeswave.io.cells import single_spaced
from bayeswave.io.grid import Grid, NumberedGrid, numbered
from bayeswave.io.pages import Document, document_of_sheets

# A tag with which a page may open, after a caption of up to four lines.
_OPENING = re.compile(
    r"(?i)(?:[^\n<]*\n){0,3}[^\n<]*<(\?xml|!doctype|!--|html|head|body|div|meta|style|table|h\d|p\b)"
)
# Markup is recognised by this many characters at each end of the text.
_END_CHARACTERS = 5000
_ROW_TAGS = ("tr", "row")
_CELL_TAGS = ("td", "th", "cell")
# The text in these tags is code, a footnote's mark or a comment, and no part of a cell's value.
_HIDDEN_TAGS = ("script", "style", "sup", "comment")
# The HTML standard limits a cell to this many columns. Here it bounds every span and position.
_MAX_SPAN = 1000


def is_markup(text: str) -> bool:
    """Whether the text begins and ends with tags. A caption may stand before the first."""
    opens_with_tag = _OPENING.match(text[:_END_CHARACTERS].lstrip()) is not None
    return opens_with_tag and text[-_END_CHARACTERS:].rstrip().endswith(">")


def read_markup(text: str, sheet: str | int | None) -> Document:
    """Open each table as a sheet, named "table 1" and so on. Its rows count as its lines."""
    parser = _TableParser()
    parser.feed(text)
    parser.close()
    grids = {f"table {number}": table.rows for number, table in enumerate(parser.tables, 1)}
    if not grids:
        raise InputError(
            "The file is a page of HTML or XML that holds no table. A download may have saved a "
            "login or an error page in place of the data."
        )

    def read_sheet(name: str) -> NumberedGrid:
        return numbered([[single_spaced(cell) for cell in row] for row in grids[name]])

    return document_of_sheets(list(grids), read_sheet, sheet)


class _GridBuilder:
    """The grid of one table, built up as its tags are parsed.

    A cell that spans rows is repeated in each of them. One that spans columns fills the first, and
    leaves the others empty.

    Attributes
    ----------
    rows
        The grid so far.
    row_spans
        For each column, the rows that its latest cell covers.
    open_cell
        The column of the cell whose text is being read, or None between cells.
    """

    def __init__(self) -> None:
        self.rows: Grid = []
        self.row_spans: dict[int, range] = {}
        self.open_cell: int | None = None

    def start_row(self) -> None:
        self.rows.append([])
        self.open_cell = None

    def start_cell(self, attributes: dict[str, str | None]) -> None:
        """Open the next cell. The attributes that begin with "ss:" are those of Excel's XML."""

        def number(name: str, default: int) -> int:
            value = attributes.get(name) or ""
            return min(int(value), _MAX_SPAN) if value.isdecimal() else default

        if not self.rows:
            self.start_row()
        self._repeat_cells_from_above()
        row = self.rows[-1]
        # Excel leaves out empty cells, and gives the next one its position, counted from 1.
        row += [""] * (number("ss:index", 1) - 1 - len(row))
        self.open_cell = len(row)
        row += [""] * max(number("colspan", 1) + number("ss:mergeacross", 0), 1)
        current = len(self.rows) - 1
        for column in range(self.open_cell, len(row)):
            self.row_spans[column] = range(current, current + number("rowspan", 1))

    def add_text(self, text: str) -> None:
        if self.open_cell is not None:
            self.rows[-1][self.open_cell] += text

    def _repeat_cells_from_above(self) -> None:
        """Extend the last row through the next columns that cells of earlier rows still cover."""
        current = len(self.rows) - 1
        row = self.rows[current]
        while current in self.row_spans.get(len(row), ()):
            column = len(row)
            row.append(self.rows[self.row_spans[column].start][column])


class _TableParser(HTMLParser):
    """A parser that collects every table in `tables`, including those nested in others."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_GridBuilder] = []
        self._open_tables: list[_GridBuilder] = []
        self._hidden_depth = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = _without_namespace(tag)
        if tag in _HIDDEN_TAGS:
            self._hidden_depth += 1
        elif tag == "table":
            table = _GridBuilder()
            self.tables.append(table)
            self._open_tables.append(table)
        elif self._open_tables and tag in _ROW_TAGS:
            self._open_tables[-1].start_row()
        elif self._open_tables and tag in _CELL_TAGS:
            self._open_tables[-1].start_cell(dict(attrs))
        elif tag in ("br", "p"):
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        tag = _without_namespace(tag)
        if tag in _HIDDEN_TAGS:
            self._hidden_depth = max(self._hidden_depth - 1, 0)
        elif self._open_tables and tag == "table":
            self._open_tables.pop()
        elif self._open_tables and tag in _CELL_TAGS:
            self._open_tables[-1].open_cell = None

    def handle_data(self, data: str) -> None:
        if self._open_tables and self._hidden_depth == 0:
            self._open_tables[-1].add_text(data)


def _without_namespace(tag: str) -> str:
    return tag.split(":")[-1]

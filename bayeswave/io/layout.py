"""Inferring a table's layout from its first rows: where the data begin, and what the columns are.

The rows that are surely data show which columns hold dates and numbers. The first row of that kind
starts the data. The header is then sought among the rows above it (see `headers`).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from bayeswave.core.errors import InputError
from bayeswave.io.cells import is_missing, is_number, single_spaced
from bayeswave.io.grid import Grid, count_filled, filled_width, padded
from bayeswave.io.headers import ATTRIBUTE_LABELS, column_names, find_header
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_date

# Increasing whole numbers that reach this value may be years, so they are not taken for row labels.
_EARLIEST_YEAR = 1500
# Of the first rows that look like data, up to this many may turn out to be titles.
_MAX_TITLE_ROWS = 10
# A cell of this many characters is part of a sentence, not a unit.
_SENTENCE_LENGTH = 20


class NoTableError(InputError):
    """These cells hold no table, though another sheet or another separator may give one."""


@dataclass(frozen=True)
class TableLayout:
    """The structure of a table. Rows and columns are positions in its grid.

    Attributes
    ----------
    names
        A distinct name for each column, or "" for a column that has neither a name nor data.
    units
        The unit of each column for which the file gives one, by the column's name.
    first_data_row
        The row in which the data begin.
    date_column
        The first column of dates, if there is one.
    header_row
        The row of names, if there is one.
    numeric
        The columns that hold mostly numbers.
    """

    names: list[str]
    units: dict[str, str]
    first_data_row: int
    date_column: int | None
    header_row: int | None
    numeric: list[int]


@dataclass(frozen=True)
class _ColumnKinds:
    """What each column holds, going by the rows that are surely data.

    Attributes
    ----------
    sure_rows
        The rows that are surely data.
    date_column
        The first column of dates, if there is one.
    used
        The columns in which some cell is filled.
    numeric
        The columns that hold mostly numbers.
    """

    sure_rows: Grid
    date_column: int | None
    used: list[int]
    numeric: list[int]

    @classmethod
    def infer(cls, grid: Grid) -> "_ColumnKinds":
        """Classify the columns of a grid whose rows all have the same length."""
        rows = [row for row in grid if any(is_number(cell) or is_date(cell) for cell in row)]
        rows = [row for row in rows if not row[0].startswith("#")]
        if not rows:
            raise NoTableError(
                "The file holds no rows of numbers. Check that it is the right file or sheet."
            )
        date_counts = [sum(map(is_date, column)) for column in zip(*rows, strict=True)]
        threshold = max(len(rows) / 3, max(date_counts) / 2)
        date_column = next((j for j, count in enumerate(date_counts) if count > threshold), None)
        if date_column is None:
            # Without dates to go by, the first third may still be a preamble.
            sure_rows = rows[len(rows) // 3 :]
        else:
            sure_rows = [row for row in rows if is_date(row[date_column])]
        columns = list(zip(*sure_rows, strict=True))
        used = [j for j, column in enumerate(columns) if any(column)]
        numeric = [j for j in used if _is_mostly_numbers(columns[j])]
        return cls(sure_rows, date_column, used, numeric)

    @property
    def key(self) -> int:
        """The column of dates, or else the first column in use."""
        return self.used[0] if self.date_column is None else self.date_column

    def has_number(self, row: list[str]) -> bool:
        """Whether a row has a number in any of the numeric columns."""
        return any(is_number(row[j]) for j in self.numeric)

    def is_data(self, row: list[str]) -> bool:
        """Whether a row has a date in the column of dates or, without one, numbers where due."""
        if self.date_column is not None:
            stamp = row[self.date_column]
            # An agency may list years above their quarters and months.
            is_year = re.fullmatch(r"[12]\d{3}", stamp) is not None
            return is_date(stamp) or (is_year and self.has_number(row))
        if not self.has_number(row) or row[0].startswith("#"):
            return False
        cells = [row[j] for j in self.numeric]
        words = sum(not is_number(cell) and not is_missing(cell) for cell in cells)
        if words == 0:
            return True
        # A row that starts with a number may hold a few words, such as a code for missing.
        return is_number(row[self.key]) and 2 * words < len(cells) and len(cells) > 2

    def is_gap(self, row: list[str]) -> bool:
        """Whether the table holds only numbers, and this row only marks for missing values."""
        is_all_numeric = self.date_column is None and self.numeric == self.used
        return is_all_numeric and any(row) and all(is_missing(row[j]) for j in self.numeric)


def default_name(column: int) -> str:
    """Name a column that the file does not name. The first is "column1"."""
    return f"column{column + 1}"


def find_layout(grid: Grid, lines: list[int], header_line: int | None) -> TableLayout:
    """Infer the layout of a table from its first rows, which begin on these `lines`.

    If `header_line` is None the header is detected, and if it is 0 there is none. Otherwise the
    grid must begin with the header.
    """
    field_counts = [len(row) for row in grid]
    width = max(map(filled_width, grid), default=0)
    grid = [padded(row, width)[:width] for row in grid]
    search_from = 1 if header_line else 0
    columns = _ColumnKinds.infer(grid[search_from:])
    start = search_from + _first_data_row(grid[search_from:], columns)

    if header_line is None:
        header = _detect_header(grid[:start], columns)
    else:
        header = 0 if header_line else None
    if header is not None and _has_dashes_for_units(grid[header], grid[start], columns):
        start += 1
    _check_no_data_skipped(grid[:start], lines, header, columns)

    names = [""] * width
    if header is not None:
        names = column_names(grid[:start], header, columns.used, columns.key)
        last = columns.used[-1]
        if names[0] and not names[last]:  # the header is shorter than the rows
            if field_counts[header] == last and _has_row_labels(names, columns):
                names = ["", *names[:-1]]
            elif header_line is None and _is_title(grid, header, field_counts[header], last):
                header = None
                names = [""] * width
            elif last != columns.date_column and not _ends_with_remarks(columns):
                raise _too_many_fields(grid[start:], lines[start:], columns)
    names = _complete_names(names, columns.used)

    units = {}
    if header is not None and header + 1 < start:
        units = _units(grid[header + 1], names, columns)
    return TableLayout(names, units, start, columns.date_column, header, columns.numeric)


def _is_mostly_numbers(cells: Sequence[str]) -> bool:
    """Whether more than half of the cells that are not missing are numbers."""
    return 2 * sum(map(is_number, cells)) > sum(not is_missing(cell) for cell in cells)


def _first_data_row(grid: Grid, columns: _ColumnKinds) -> int:
    """Find the row in which the data begin. Rows of missing values at their top count as data."""
    data_rows = [i for i, row in enumerate(grid) if columns.is_data(row)]
    if not data_rows:
        raise NoTableError(
            "No row of the file looks like data. Check its separators and its dates."
        )

    def is_lone_cell(i: int) -> bool:
        """Whether a row is one date or number with no data just below, as a title may be."""
        return count_filled(grid[i]) == 1 and len(columns.used) > 1 and i + 1 not in data_rows

    start = next((i for i in data_rows[:_MAX_TITLE_ROWS] if not is_lone_cell(i)), data_rows[0])
    while start and columns.is_gap(grid[start - 1]):
        start -= 1
    return start


def _detect_header(above: Grid, columns: _ColumnKinds) -> int | None:
    """Find the header among the rows above the data, if there is one."""
    header = find_header(above, columns.used, columns.key)
    if header is None or _is_preamble_record(above[header:], columns):
        return None
    return header


def _is_preamble_record(rows: Grid, columns: _ColumnKinds) -> bool:
    """Whether the first of these rows above the data is a record of a preamble, not a header.

    Such a record holds a number or a date, and does not name the time. Its width differs from the
    table's, and from that of some record below it.
    """
    width = filled_width(rows[0])
    widths_below = map(filled_width, rows[1:])
    differs_from_table = width != columns.used[-1] + 1
    differs_from_records = any(other != width for other in widths_below if other > 1)
    has_figure = any(is_number(cell) or is_date(cell) for cell in rows[0])
    names_time = TIME_WORDS.fullmatch(rows[0][columns.key])
    return differs_from_table and differs_from_records and has_figure and not names_time


def _has_dashes_for_units(header: list[str], row: list[str], columns: _ColumnKinds) -> bool:
    """Whether a row of dashes stands for units. It cannot be a gap if the time has a dash too."""
    key_cells = [cells[columns.key] for cells in columns.sure_rows]
    has_time = bool(TIME_WORDS.fullmatch(header[columns.key])) and _are_increasing(key_cells)
    return has_time and len(columns.used) > 1 and all(row[j] == "-" for j in columns.used)


def _are_increasing(cells: Sequence[str]) -> bool:
    """Whether the cells are strictly increasing whole numbers."""
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _check_no_data_skipped(
    above: Grid, lines: list[int], header: int | None, columns: _ColumnKinds
) -> None:
    """Refuse a row above the data that looks like faulty data, which would be lost silently."""
    if header is not None:
        suspects = range(header + 1, len(above))
    elif columns.date_column is None:
        suspects = range(len(above))
    else:
        suspects = range(len(above))[-1:]
    for i in suspects:
        row = above[i]
        if columns.has_number(row) and re.match(r"\d", row[columns.key]):
            raise InputError(
                f"Line {lines[i]}: {' '.join(row).strip()!r} is not like the rows below it. "
                "Correct it, or give the header's line in header= (--header)."
            )


def _has_row_labels(names: list[str], columns: _ColumnKinds) -> bool:
    """Whether a header is one name short because the first column holds R's unnamed row labels."""
    last = columns.used[-1]
    labels = [row[0] for row in columns.sure_rows]
    if 0 in columns.numeric:
        # R numbers its rows by default. But an unquoted decimal comma also adds a cell to each row.
        are_labels = (
            _are_increasing(labels)
            and int(labels[-1]) < _EARLIEST_YEAR
            and not all(map(_may_hold_split_number, columns.sure_rows))
        )
    else:
        are_labels = all(labels) and len(set(labels)) == len(labels)
    is_complete = all(names[:last]) and all(row[last] for row in columns.sure_rows)
    first_name_fits = TIME_WORDS.fullmatch(names[0]) and columns.date_column != 1
    return are_labels and is_complete and not first_name_fits


def _may_hold_split_number(row: list[str]) -> bool:
    """Whether two neighbouring cells after the first could be the halves of a number like 7,25."""
    return any(re.fullmatch(r"-?\d+,\d+", f"{a},{b}") for a, b in pairwise(row[1:]))


def _is_title(grid: Grid, row: int, field_count: int, last_column: int) -> bool:
    """Whether a supposed header is a title or a sentence.

    It is if it spans less than half of the table, or if it continues a comment.
    """
    continues_comment = row > 0 and all(grid[i][0].startswith("#") for i in (row - 1, row))
    return 2 * field_count <= last_column or continues_comment


def _ends_with_remarks(columns: _ColumnKinds) -> bool:
    """Whether the last column has words, such as "Provisional", after a column of numbers."""
    last = columns.used[-1]
    return last not in columns.numeric and last - 1 in columns.numeric


def _too_many_fields(rows: Grid, lines: list[int], columns: _ColumnKinds) -> InputError:
    """Make the error that names the first row of data with a cell in the unnamed last column."""
    last = columns.used[-1]
    too_wide = [i for i, row in enumerate(rows) if row[last]]
    first = next((i for i in too_wide if columns.is_data(rows[i])), too_wide[0])
    return InputError(
        f"Line {lines[first]} has more fields than the header. Quote decimal commas, or "
        "name every column. If the header is another line, give it in header= "
        "(--header); 0 says that there is none."
    )


def _complete_names(names: list[str], used: list[int]) -> list[str]:
    """Give each used column a name, and number the repeats of a name as "x.1", "x.2" and so on."""
    names = [single_spaced(name) for name in names]
    for j in used:
        names[j] = names[j] or default_name(j)
    distinct = []
    for j, name in enumerate(names):
        repeats = names[:j].count(name)
        distinct.append(f"{name}.{repeats}" if name and repeats else name)
    return distinct


def _units(row: list[str], names: list[str], columns: _ColumnKinds) -> dict[str, str]:
    """Read the units from the row under the header, unless it is a sentence or lists attributes."""
    is_sentence = any(len(cell) >= _SENTENCE_LENGTH for cell in row)
    if is_sentence or ATTRIBUTE_LABELS.fullmatch(row[columns.key]):
        return {}
    return {
        names[j]: row[j].strip("[]()") for j in columns.numeric if row[j] and not is_number(row[j])
    }

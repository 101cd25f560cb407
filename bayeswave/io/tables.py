"""Finding the table in a grid of cells: which rows belong to it, and how they are laid out."""

from dataclasses import dataclass

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io.cells import decimal_marks
from bayeswave.io.grid import SAMPLE_ROWS, Grid, numbered, padded
from bayeswave.io.layout import TableLayout, default_name, find_layout
from bayeswave.io.locating.sections import GridSection, choose_section
from bayeswave.io.reshaping import transpose_if_wide


@dataclass(frozen=True)
class CellTable:
    """A table whose cells have not yet been converted.

    Attributes
    ----------
    cells
        All rows from the first row of data on, footnotes included. The index holds line numbers,
        and the columns are numbered from 0. The cells are text, except in those columns of a long
        text file that pandas has already parsed as numbers.
    layout
        The columns' names, units and kinds.
    decimal
        The decimal mark to assume for a column whose own numbers do not imply one.
    notes
        How the table was read, for ``attrs["read"]``.
    warnings
        The warnings to issue if this table is the one that is used.
    runs_to_end
        Whether the table's rows are the grid's own, down to the last. They are not if the grid was
        transposed, or if another table follows.
    """

    cells: pd.DataFrame
    layout: TableLayout
    decimal: str | None
    notes: dict[str, str]
    warnings: tuple[str, ...]
    runs_to_end: bool


def table_from_grid(
    grid: Grid, lines: list[int], decimal: str | None, notes: dict[str, str], header: int | None
) -> CellTable:
    """Find the table in a grid, whose rows begin on these `lines` of the file.

    `decimal` is the mark to assume unless the first rows agree on one. `header` is the line of the
    columns' names, 0 if there is none, or None if it is to be detected.
    """
    if header:
        grid, lines = _from_header_on(grid, lines, header)

    warnings = []
    transposed = None if header == 0 else transpose_if_wide(grid)
    if transposed is not None:
        grid, lines = numbered(transposed)
        layout = find_layout(grid[:SAMPLE_ROWS], lines, header_line=1)
        notes = notes | {"time runs": "across the columns"}
        runs_to_end = False
    else:
        section, others = choose_section(grid, take_first=header is not None)
        if header is not None:
            others = [other for other in others if other.start > section.start]
        if others:
            warnings.append(_other_table_warning(grid, lines, others[0]))
        grid = grid[section.start : section.stop]
        lines = lines[section.start : section.stop]
        layout = find_layout(grid[:SAMPLE_ROWS], lines, header)
        header_note = "none" if layout.header_row is None else f"line {lines[layout.header_row]}"
        notes = notes | {"header": header_note}
        runs_to_end = section.stop is None

    sample = grid[layout.first_data_row : SAMPLE_ROWS]
    is_split_at_spaces = notes.get("separator") == "spaces"
    if is_split_at_spaces and layout.header_row is not None and _names_mismatch(layout, sample):
        warnings.append(
            f"The words of line {lines[layout.header_row]} do not match the columns one to one, so "
            "the names may be misplaced. Check them, or set header=0 (--header 0)."
        )
    marks = decimal_marks(cell for row in sample for cell in row)
    if len(marks) == 1:
        decimal = marks.pop()

    rows = grid[layout.first_data_row :]
    width = max(map(len, rows))
    cells = pd.DataFrame(
        [padded(row, width) for row in rows], lines[layout.first_data_row :], dtype=object
    )
    return CellTable(cells, layout, decimal, notes, tuple(warnings), runs_to_end)


def _from_header_on(grid: Grid, lines: list[int], header: int) -> tuple[Grid, list[int]]:
    """Drop the rows above the line that the user gave as the header."""
    if header not in lines or not any(grid[lines.index(header)]):
        raise InputError(
            f"header={header} is no line of the file that has names. Lines count from 1."
        )
    start = lines.index(header)
    return grid[start:], lines[start:]


def _other_table_warning(grid: Grid, lines: list[int], other: GridSection) -> str:
    """Say where an unread table is: at its first row with more than a title in the first cell."""
    rows = range(other.start, len(grid))
    heading = next((i for i in rows if any(grid[i][1:])), rows[-1])
    return (
        f"The file holds another table near line {lines[heading]}, which is not read. To "
        "read it, give the line of its names in header= (--header)."
    )


def _names_mismatch(layout: TableLayout, rows: Grid) -> bool:
    """Whether the header has more names than the rows have cells, or too few for their numbers.

    Leading columns, such as those of the time, may go without a name.
    """
    is_unnamed = [name == default_name(j) for j, name in enumerate(layout.names)]
    first_named = next((j for j, unnamed in enumerate(is_unnamed) if not unnamed), len(is_unnamed))
    width = max(map(len, rows))
    has_too_many = any(layout.names[width:])
    has_too_few = any(is_unnamed[j] for j in layout.numeric if j > first_named)
    return has_too_many or has_too_few

"""The grid of text cells to which text files, workbooks, HTML and JSON are all reduced."""

#: Rows of cells. The rows may differ in length, and an empty cell is "".
Grid = list[list[str]]
#: A grid, and the line of the file on which each of its rows begins.
NumberedGrid = tuple[Grid, list[int]]

#: The separator and the layout of a table are inferred from this many of its first rows.
SAMPLE_ROWS = 400
#: Fewer rows of numbers than this are taken for a note, such as a site's position, not a table.
MIN_TABLE_ROWS = 3


def numbered(grid: Grid) -> NumberedGrid:
    """Number the rows from 1, for a grid that does not correspond to lines of a file."""
    return grid, list(range(1, len(grid) + 1))


def count_filled(row: list[str]) -> int:
    """Count the cells that are not empty."""
    return sum(map(bool, row))


def filled_width(row: list[str]) -> int:
    """Count the cells up to and including the last that is not empty."""
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def padded(row: list[str], width: int) -> list[str]:
    """Return a copy of the row, extended with empty cells to at least `width`."""
    return row + [""] * (width - len(row))

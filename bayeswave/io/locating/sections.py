"""Dividing a grid that holds several tables, one below the other, and choosing the one to read."""

import re
from dataclasses import dataclass

from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.grid import MIN_TABLE_ROWS, Grid, count_filled
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_date

# A table is passed over if another has more than this many times its observations.
_MAX_SIZE_RATIO = 3
# The first observation of a table lies at most this many rows below its header.
_MAX_ROWS_TO_DATA = 4
# A row's date is sought in this many of its first cells.
_LEADING_CELLS = 4
_STARTS_LIKE_NUMBER = re.compile(r"-?\d")

# The first cell or two of an observation, which tell its time.
_TimeCells = tuple[str, ...]


@dataclass
class GridSection:
    """The rows ``grid[start:stop]``, which hold one table with its titles and header.

    `observations` counts those that look like data. `stop` is None for the last section.
    """

    start: int
    observations: int = 0
    stop: int | None = None


def choose_section(grid: Grid, take_first: bool) -> tuple[GridSection, list[GridSection]]:
    """Return the section to read, and the others that deserve a warning, the later ones first.

    The choice is the first table that is not much smaller than the largest, or with `take_first`
    simply the first section. If no section is long enough to be a table, it is the whole grid.
    """
    sections = _split_at_headers(grid)
    tables = [section for section in sections if section.observations >= MIN_TABLE_ROWS]
    if not tables:
        return GridSection(0), []
    if take_first:
        chosen = sections[0]
    else:
        largest = max(table.observations for table in tables)
        chosen = next(table for table in tables if _MAX_SIZE_RATIO * table.observations >= largest)
    later = [other for other in sections if other.start > chosen.start and other.observations > 1]
    earlier = [table for table in tables if table.start < chosen.start]
    return chosen, later + earlier


def _split_at_headers(grid: Grid) -> list[GridSection]:
    """Divide the grid. A section ends with its last observation before a new table's header."""
    sections = [GridSection(0)]
    header: list[str] | None = None
    times_seen: set[_TimeCells] = set()
    end_of_data = 0
    for i, row in enumerate(grid):
        section = sections[-1]
        if _is_observation(row):
            section.observations += 1
            end_of_data = i + 1
            times_seen.add(_time_cells(row))
            continue
        if not _could_be_header(row):
            continue
        if section.observations == 0:
            header = row
            continue
        below = grid[i + 1 : i + 1 + _MAX_ROWS_TO_DATA]
        following = next(filter(_is_observation, below), None)
        if following is None:
            continue
        if _starts_new_table(row, grid[end_of_data:i], following, header, times_seen):
            section.stop = end_of_data
            sections.append(GridSection(end_of_data))
            header = row
            times_seen = set()
    return sections


def _is_observation(row: list[str]) -> bool:
    """Whether a row begins like a number, or has a date among its first cells."""
    first_filled = next(filter(None, row), "")
    if _STARTS_LIKE_NUMBER.match(first_filled):
        return True
    if first_filled.startswith("#"):
        return False
    # A row of just a word and a date belongs to a preamble.
    leading = row[:_LEADING_CELLS] if count_filled(row) > 2 else row[:1]
    return any(map(is_date, leading))


def _time_cells(row: list[str]) -> _TimeCells:
    """Return an observation's first cell, and its second too if the first may be just a year."""
    may_be_year = len(row[0]) <= len("YYYY") and len(row) > 2
    return tuple(row[:2] if may_be_year else row[:1])


def _could_be_header(row: list[str]) -> bool:
    """Whether a row has several cells, with a word among them and no number."""
    cells = [cell for cell in row if cell]
    return len(row) > 1 and not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _starts_new_table(
    row: list[str],
    rows_between: Grid,
    following: list[str],
    header: list[str] | None,
    times_seen: set[_TimeCells],
) -> bool:
    """Whether a row of words among the observations is the header of a new table.

    It may instead be a remark, such as a logger's, or a repeat of the header within one table.

    Parameters
    ----------
    rows_between
        The rows between the previous observation and `row`.
    following
        The next observation.
    header, times_seen
        The header of the current table, and the times of its observations.
    """
    if row == header:
        # The table goes on, unless its times start again or, after a break, change their form.
        time = _time_cells(following)
        if time in times_seen:
            return True
        return bool(rows_between) and all(len(time[0]) != len(seen[0]) for seen in times_seen)

    if row[0].startswith("# "):
        return False
    names_every_value = all(
        name for name, cell in zip(row[1:], following[1:], strict=False) if cell
    )
    is_wide_enough = count_filled(row) >= count_filled(following) - 1
    follows_break = any(count_filled(other) < 2 for other in rows_between)
    previous_first_name = header[0] if header else ""
    begins_like_header = bool(TIME_WORDS.fullmatch(row[0])) or row[0] == previous_first_name
    return names_every_value and is_wide_enough and (follows_break or begins_like_header)

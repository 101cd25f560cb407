"""Several tables in one grid of cells: where each lies, and which to read."""

import re
from dataclasses import dataclass

from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.layout import Grid
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_date

# Fewer rows than this are a note on a table, such as the site's position, and no table.
_LEAST_ROWS = 3
_DIGIT = re.compile(r"-?\d")


@dataclass
class Block:
    """Rows from `start` on, with a header of their own, of which `size` are observations."""

    start: int
    size: int = 0
    stop: int | None = None


def is_observation(row: list[str]) -> bool:
    """Whether a row begins with a number, or has a date among its first cells."""
    first = next(filter(None, row), "")
    if _DIGIT.match(first):
        return True
    # A word and a date alone are a line of a preamble.
    return not first.startswith("#") and any(
        map(is_date, row[: 4 if sum(map(bool, row)) > 2 else 1])
    )


def main_block(grid: Grid, first: bool) -> tuple[Block, list[Block]]:
    """The `first` table, or the first that is not much smaller than another; and the others."""
    blocks = [Block(0)]
    header: list[str] | None = None
    keys: set[tuple[str, ...]] = set()
    last = -1
    for i, row in enumerate(grid):
        if is_observation(row):
            blocks[-1].size, last = blocks[-1].size + 1, i
            keys.add(_key(row))
        elif _is_wordy(row):
            following = next((r for r in grid[i + 1 : i + 5] if is_observation(r)), None)
            if blocks[-1].size == 0:
                header = row
            elif following is not None and _heads_another(
                grid[last + 1 : i + 1], header, following, keys
            ):
                blocks[-1].stop = last + 1
                blocks.append(Block(last + 1))
                header, keys = row, set()
    tables = [block for block in blocks if block.size >= _LEAST_ROWS]
    if not tables:
        return Block(0), []
    largest = max(block.size for block in tables)
    chosen = blocks[0] if first else next(block for block in tables if 3 * block.size >= largest)
    later = [block for block in blocks if block.start > chosen.start and block.size > 1]
    return chosen, later + [block for block in tables if block.start < chosen.start]


def _key(row: list[str]) -> tuple[str, ...]:
    """The cells that tell a row's time: a year alone may need the next."""
    return tuple(row[:2] if len(row[0]) <= 4 and len(row) > 2 else row[:1])


def _is_wordy(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return len(row) > 1 and not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _heads_another(
    between: Grid, header: list[str] | None, following: list[str], keys: set[tuple[str, ...]]
) -> bool:
    """Whether the last of the rows `between` two observations is a new table's header.

    It is not if it repeats the header above times that go on, or is a remark such as a logger's.
    """
    row = between[-1]
    if row == header:
        key = _key(following)
        return key in keys or (
            len(between) > 1 and all(len(key[0]) != len(other[0]) for other in keys)
        )
    names_all = all(name for name, cell in zip(row[1:], following[1:], strict=False) if cell)
    set_apart = (
        any(sum(map(bool, r)) < 2 for r in between[:-1])
        or bool(TIME_WORDS.fullmatch(row[0]))
        or row[0] == (header or [""])[0]
    )
    return (
        names_all
        and set_apart
        and sum(map(bool, row)) >= sum(map(bool, following)) - 1
        and not row[0].startswith("# ")
    )

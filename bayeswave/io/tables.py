"""A grid of cells as a table with named columns."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.io.blocks import main_block
from bayeswave.io.cells import is_missing, is_number, shown_marks
from bayeswave.io.layout import Grid, Layout, find_layout
from bayeswave.io.reshaping import turned
from bayeswave.time.parsing import dates

#: So many rows are studied to find the layout.
SAMPLE_ROWS = 400


@dataclass(frozen=True)
class Table:
    """The cells below the header, indexed by line. Columns that were plain numbers already are.

    `decimal` is the mark to assume where a column does not tell. `notes` says how it was read, and
    `remarks` what the user must be told. It is `as_it_stands` if it was not turned or cut short.
    """

    cells: pd.DataFrame
    layout: Layout
    decimal: str | None
    notes: dict[str, str]
    remarks: tuple[str, ...] = ()
    as_it_stands: bool = True


def from_grid(
    grid: Grid, lines: list[int], decimal: str | None, notes: dict[str, str], header: int | None
) -> Table:
    """A whole grid as a table. `header` is the line of its names; 0 if it has none."""
    if header:
        if header not in lines or not any(grid[lines.index(header)]):
            raise InputError(
                f"header={header} is no line of the file that has names. Lines count from 1."
            )
        grid, lines = grid[lines.index(header) :], lines[lines.index(header) :]
    remarks, whole = [], True
    if header != 0 and (across := turned(grid)) is not None:
        grid, lines, header, whole = across, list(range(1, len(across) + 1)), 1, False
        notes = notes | {"time runs": "across the columns"}
    else:
        block, others = main_block(grid, first=header is not None)
        for other in [other for other in others if header is None or other.start > block.start][:1]:
            rows = range(other.start, len(grid))
            heading = next(i for i in rows if any(grid[i][1:]) or i == rows[-1])
            remarks.append(
                f"The file holds another table near line {lines[heading]}, which is not read. To "
                "read it, give the line of its names in header= (--header)."
            )
        grid, lines, whole = (
            grid[block.start : block.stop],
            lines[block.start : block.stop],
            block.stop is None,
        )
    layout = find_layout(grid[:SAMPLE_ROWS], lines, header)
    if notes.get("separator") == "spaces" and layout.header is not None:
        names, first = (
            layout.names,
            min(
                j
                for j, name in enumerate(layout.names)
                if name != f"column{j + 1}" or j == len(layout.names) - 1
            ),
        )
        width = max(map(len, grid[layout.start : SAMPLE_ROWS]))
        if any(names[width:]) or any(
            names[j] == f"column{j + 1}" for j in layout.numeric if j > first
        ):
            remarks.append(
                f"The words of line {lines[layout.header]} do not match the columns one to one, so "
                "the names may be misplaced. Check them, or set header=0 (--header 0)."
            )
    named = "none" if layout.header is None else f"line {lines[layout.header]}"
    notes = notes | ({} if "time runs" in notes else {"header": named})
    width = max(map(len, grid[layout.start :]))
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in grid[layout.start :]],
        lines[layout.start :],
        dtype=object,
    )
    marks = shown_marks(cell for row in grid[layout.start : SAMPLE_ROWS] for cell in row)
    return Table(
        cells, layout, marks.pop() if len(marks) == 1 else decimal, notes, tuple(remarks), whole
    )


def body_of(table: Table) -> pd.DataFrame:
    """The cells without empty rows, comments, repeated headers and footnotes."""
    cells, names = table.cells, table.layout.names
    names = names + [""] * (cells.shape[1] - len(names))
    filled = cells.notna() & (cells != "")
    dated = table.layout.dates
    key = next(j for j, name in enumerate(names) if name) if dated is None else dated
    last = len(cells)
    while last and not _is_data(cells.iloc[last - 1], key, dated is not None):
        last -= 1
    keep = filled.any(axis=1).to_numpy() & (np.arange(len(cells)) < last)
    if sum(map(bool, names)) == 1 and not keep[:last].all():
        warn(
            f"Line {cells.index[np.argmin(keep)]} is empty. In a file "
            "of one column, that counts as a gap."
        )
        keep[:last] = True
    if not pd.api.types.is_numeric_dtype(cells[key]):
        first = cells[0].to_numpy(object)
        comment = first.astype("U1") == "#"
        comment[comment] = ~np.isin(first[comment], ["#N/A", "#NV", "#VALUE!", "#DIV/0!"])
        keep = keep & ~comment & (cells[key].to_numpy(object) != names[key])
    beside = _settings_beside(names, filled)
    if beside:
        warn(f"The first {len(beside)} columns hold settings beside the table, and are not read.")
    for j, name in enumerate(names[: cells.shape[1]]):
        if not name and j not in beside and (extra := filled[j] & keep).any():
            is_remark = (
                j - 1 in table.layout.numeric and cells[j][extra].astype(str).str.isalpha().all()
            )
            # A split cell shifts the rest to the right, so it shows past the last name.
            if is_remark or any(table.layout.names[j + 1 :]):
                names[j] = f"column{j + 1}"
                continue
            raise InputError(
                f"Line {extra.idxmax()} has more fields than the header: "
                f"{str(cells[j][extra].iloc[0])!r} lies past the last name. Quote any cell that "
                "holds the separator, such as a decimal comma; or name that column."
            )
    return cells.loc[keep, [j for j in cells if names[j]]].rename(columns=names.__getitem__)


def _settings_beside(names: list[str], filled: pd.DataFrame) -> range:
    """Columns without names to the left of an empty one, as an oscilloscope saves its settings."""
    first = next(j for j, name in enumerate(names) if name)
    is_apart = first > 1 and not filled[first - 1].any()
    return range(first - 1 if is_apart and filled.iloc[:, :first].any(axis=None) else 0)


def _is_data(row: pd.Series, key: int, dated: bool) -> bool:
    """Whether a row near the end is data, even if faulty, rather than a footnote or a total."""
    cells = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
    if dated:
        return dates.is_date(cells[key]) or (
            bool(re.match(r"\d", cells[key])) and any(map(is_number, cells))
        )
    if re.match(r"(?i)#\s|(total|sum|mean|average|source|note)", cells[key]):
        return False
    return any(map(is_number, cells)) or (any(cells) and all(map(is_missing, cells)))

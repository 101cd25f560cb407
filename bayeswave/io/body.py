"""Reducing a table to its rows of data and its named columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.typing import Array
from bayeswave.io import reshaping
from bayeswave.io.cells import is_missing, is_number, single_spaced
from bayeswave.io.grid import count_filled, padded
from bayeswave.io.layout import default_name
from bayeswave.io.tables import CellTable
from bayeswave.time.parsing.dates import is_date

# These error values of a spreadsheet begin with "#", but are not comments.
_SPREADSHEET_ERRORS = ["#N/A", "#NV", "#VALUE!", "#DIV/0!"]
_FOOTER_START = re.compile(r"(?i)#\s|(total|sum|mean|average|source|note)")


@dataclass(frozen=True, eq=False)
class TableBody:
    """The rows of data of a table, before their cells are converted.

    Attributes
    ----------
    frame
        The cells under their columns' names. The index holds line numbers.
    notes
        The entries of ``attrs["read"]`` so far.
    units
        The unit of each column for which the file gives one.
    decimal
        The file's decimal mark, if it is known.
    """

    frame: pd.DataFrame
    notes: dict[str, str]
    units: dict[str, str]
    decimal: str | None


def table_body(
    source: CellTable | pd.DataFrame, time: str | Sequence[str] | bool | None, file_name: str
) -> TableBody:
    """Return the rows of data, reshaped so that each is one time step.

    `time` is the option of `read_series`. If it is False, nothing is reshaped. A table of years by
    months is stacked only if it is None.
    """
    if isinstance(source, CellTable):
        frame = _data_cells(source)
        notes = source.notes
        units = source.layout.units
        decimal = source.decimal
        for message in source.warnings:
            warn(message)
        date_column = source.layout.date_column
        stacked = reshaping.stack_months(frame) if time is None else None
        if stacked is not None:
            frame = stacked
            notes = notes | {"time runs": "down the years and across their parts"}
        elif time is not False and date_column is not None and len(frame):
            frame = reshaping.keep_finest_frequency(frame, source.layout.names[date_column])
    else:
        frame = source.rename(columns=single_spaced)
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        notes = {}
        units = source.attrs.get("units", {})
        decimal = "."
    if frame.empty:
        raise InputError(f"{file_name} holds no rows of data.")
    if time is not False:
        frame = reshaping.drop_totals(frame)
    return TableBody(frame, notes, units, decimal)


def _data_cells(table: CellTable) -> pd.DataFrame:
    """Select the rows of data and the columns that have a name, and label the columns."""
    cells = table.cells
    names = padded(table.layout.names, cells.shape[1])
    filled = cells.notna() & (cells != "")
    is_data = _data_rows(table, names, filled)
    names = _name_extra_columns(table, names, filled, is_data)
    named = [j for j in cells if names[j]]
    return cells.loc[is_data, named].rename(columns=lambda j: names[j])


def _data_rows(table: CellTable, names: list[str], filled: pd.DataFrame) -> Array:
    """Mark the rows that are not empty, comments, repeats of the header, or footnotes."""
    cells = table.cells
    date_column = table.layout.date_column
    key = _first_named(names) if date_column is None else date_column
    end = len(cells)
    while end and _is_footer(cells.iloc[end - 1], key, has_dates=date_column is not None):
        end -= 1
    is_data = filled.any(axis=1).to_numpy() & (np.arange(len(cells)) < end)

    if count_filled(names) == 1 and not is_data[:end].all():
        warn(
            f"Line {cells.index[np.argmin(is_data)]} is empty. In a file "
            "of one column, that counts as a gap."
        )
        is_data[:end] = True
    if pd.api.types.is_numeric_dtype(cells[key]):
        return is_data

    first_cells = cells[0].to_numpy(object)
    is_comment = first_cells.astype("U1") == "#"  # the cast keeps each cell's first character
    is_comment[is_comment] = ~np.isin(first_cells[is_comment], _SPREADSHEET_ERRORS)
    repeats_header = cells[key].to_numpy(object) == names[key]
    return is_data & ~is_comment & ~repeats_header


def _is_footer(row: pd.Series, key: int, has_dates: bool) -> bool:
    """Whether a row at the end is empty, a footnote or a total. A faulty row of data is not."""
    cells = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
    has_number = any(map(is_number, cells))
    if has_dates:
        may_be_faulty_data = has_number and re.match(r"\d", cells[key])
        return not (is_date(cells[key]) or may_be_faulty_data)
    if _FOOTER_START.match(cells[key]):
        return True
    is_gap = any(cells) and all(map(is_missing, cells))
    return not (has_number or is_gap)


def _name_extra_columns(
    table: CellTable, names: list[str], filled: pd.DataFrame, is_data: Array
) -> list[str]:
    """Return `names` with a default name for each unnamed column that holds data.

    A cell that was wrongly split at a separator pushes the rest of its row to the right. So a cell
    past the last name is an error, unless it is a remark that follows a column of numbers.
    """
    cells = table.cells
    settings_width = _settings_width(names, filled)
    if settings_width:
        warn(
            f"The first {settings_width} columns hold settings beside the table, and are not read."
        )
    names = list(names)
    for j in range(settings_width, cells.shape[1]):
        if names[j]:
            continue
        is_extra = filled[j] & is_data
        if not is_extra.any():
            continue
        extra = cells[j][is_extra]
        are_remarks = j - 1 in table.layout.numeric and extra.astype(str).str.isalpha().all()
        is_past_last_name = not any(table.layout.names[j + 1 :])
        if is_past_last_name and not are_remarks:
            raise InputError(
                f"Line {is_extra.idxmax()} has more fields than the header: "
                f"{str(extra.iloc[0])!r} lies past the last name. Quote any cell that "
                "holds the separator, such as a decimal comma; or name that column."
            )
        names[j] = default_name(j)
    return names


def _settings_width(names: list[str], filled: pd.DataFrame) -> int:
    """Count the unnamed columns that an empty column separates from the table on their right.

    Oscilloscopes save their settings there.
    """
    first = _first_named(names)
    is_separated = first > 1 and not filled[first - 1].any()
    if is_separated and filled.iloc[:, :first].any(axis=None):
        return first - 1
    return 0


def _first_named(names: list[str]) -> int:
    return next(j for j, name in enumerate(names) if name)

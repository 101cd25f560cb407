"""From any file to a table on a time index."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice
from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.io import binary, dates, times
from bayeswave.io.cells import convert, is_missing, is_number
from bayeswave.io.text import Table, read_text

_CODES = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -999.25, -9999, -99999, -6999, -7999,
    99.9, 999, 999.9, 9999, 9999.9, 99999,
)  # fmt: skip


def read_series(
    path: str | os.PathLike[str],
    time: str | Sequence[str] | bool | None = None,
    columns: str | Sequence[str] | None = None,
    missing: Any = None,
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, text, xlsx, Parquet or netCDF file as people really save it.

    Parameters
    ----------
    time
        The column of time stamps, or those of the date and the time. By default it is found;
        False means there is none.
    columns
        The columns to keep. Letter case and stray spaces do not matter.
    missing
        Further codes for a missing value, such as -999.
    sheet
        A workbook's sheet, by name or from 0. By default the first that holds a table.
    dayfirst, decimal, encoding
        Needed only if the file leaves them open; the error then says so.
    timezone
        The zone of time stamps that have none, or the zone to convert to.

    Returns
    -------
    pandas.DataFrame
        Oldest row first. ``attrs["read"]`` says how the file was read, and ``attrs["units"]``
        holds any units that it gave.
    """
    file, codes = Path(path).expanduser(), _listed(missing)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    source = _open(file, sheet, encoding, decimal)
    if isinstance(source, Table):
        frame, notes, units = _body(source), source.notes, source.layout.units
        mark = decimal or source.decimal
    else:
        frame = source.rename(columns=lambda name: " ".join(str(name).split()))
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        notes, units, mark = {}, source.attrs.get("units", {}), decimal or "."
    if frame.empty:
        raise InputError(f"{file.name} holds no rows of data.")
    words = {str(code).strip().lower() for code in codes}
    numbers = [float(word) for word in words if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", word)]

    def converted(name: str) -> pd.Series:
        cells = frame[name]
        if pd.api.types.is_numeric_dtype(cells):
            return pd.Series(as_floats(cells.to_numpy(na_value=np.nan)), cells.index, name=name)
        is_text = cells.dtype == object or pd.api.types.is_string_dtype(cells)
        return convert(cells, words, mark, decimal is not None) if is_text else cells

    def named(names: Any) -> list[str]:
        return [find_column(frame, name) for name in _listed(names)]

    stamps = [] if time is False else named(time) or times.time_columns(frame)
    index = times.time_index(frame[stamps], converted, dayfirst)
    kept = named(columns) or [name for name in frame if name not in stamps]
    if not kept:
        raise InputError(
            f"{file.name} has only a column of times. If that is the data, set time=False."
        )
    table = pd.DataFrame({name: converted(name) for name in kept})
    for name in table.select_dtypes("number"):
        table[name] = table[name].mask(table[name].isin(numbers)) if numbers else table[name]
        _warn_of_codes(table[name])
    table = times.in_order(table.set_axis(index), frame.index, timezone)
    notes = notes | {
        "first row": str(frame.index[0]),
        "time": " + ".join(stamps) or "none: rows are counted",
    }
    table.attrs = {"read": notes, "units": {name: units[name] for name in kept if name in units}}
    return table


def find_column(frame: pd.DataFrame, name: Any) -> str:
    """The column that a name means, whatever its letter case and spaces."""
    wanted = " ".join(str(name).split())
    alike = [column for column in frame if column.casefold() == wanted.casefold()]
    found = [column for column in alike if column == wanted] or alike
    if len(found) != 1:
        raise InputError(f"There is no single column {name!r}. The columns are {list(frame)[:30]}.")
    return found[0]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | set | np.ndarray | pd.Index):
        return list(value)
    return [] if value is None else [value]


def _open(
    file: Path, sheet: str | int | None, encoding: str | None, decimal: str | None
) -> Table | pd.DataFrame:
    """A file's first bytes tell its kind better than its name does."""
    if not file.is_file():
        raise InputError(f"{str(file)!r} is not a file, or does not exist. Check the name.")
    binary.check_size(file.stat().st_size, file.name)
    with file.open("rb") as stream:
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{file.name} is an old or encrypted Excel file. Save it as plain xlsx or CSV."
        )
    try:
        if start == b"PK\x03\x04":
            return binary.read_workbook(file, sheet)
        if start == b"PAR1":
            return binary.read_parquet(file)
        if start in (b"\x89HDF", b"CDF\x01", b"CDF\x02"):
            return binary.read_netcdf(file, start != b"\x89HDF")
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a broken file
        raise InputError(
            f"{file.name} is damaged, or of a kind that is not read ({error})."
        ) from error
    return read_text(file.read_bytes(), encoding, decimal)


def _body(table: Table) -> pd.DataFrame:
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
        comment = cells[0].to_numpy(object).astype("U1") == "#"
        comment &= ~cells[0].isin(["#N/A", "#NV", "#VALUE!", "#DIV/0!"]).to_numpy()
        keep = keep & ~comment & (cells[key] != names[key])
    for j, name in enumerate(names[: cells.shape[1]]):
        if not name and (extra := filled[j] & keep).any():
            raise InputError(
                f"Line {extra.idxmax()} has more fields than the header. Quote "
                "decimal commas, or remove them."
            )
    return cells.loc[keep, [j for j in cells if names[j]]].rename(columns=names.__getitem__)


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


def _warn_of_codes(values: pd.Series) -> None:
    """A usual code at an extreme of the column, far from all its other values."""
    for code in {values.min(), values.max()} & set(_CODES):
        rest = values[values != code]
        if abs(code - (rest.min() if code < 0 else rest.max())) > 0.5 * (rest.max() - rest.min()):
            warn(
                f"Column {values.name!r} holds {code:g}, which looks like a code for "
                f"missing. If so, set missing={code:g} (--missing)."
            )

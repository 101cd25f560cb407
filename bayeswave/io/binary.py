"""Workbooks, Parquet and netCDF."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.io.text import Table, from_grid


def check_size(size: float, what: str) -> None:
    """Reading takes several times a file's size, so a quarter of the memory limit is the most."""
    check_memory(size / 2, f"Reading {what} ({size / 1e6:,.0f} MB)", "Split the file")


def read_workbook(path: Path, sheet: str | int | None) -> Table:
    """The sheet named, or else the first that holds a table."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), "the unpacked workbook")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        wanted = [
            n
            for i, n in enumerate(names)
            if sheet is None or sheet == i or str(sheet).strip().lower() == n.strip().lower()
        ]
        if not wanted:
            raise InputError(f"The workbook has no sheet {sheet!r}. Use one of {names}.")
        tables, faults = [], []
        for name in wanted:
            book[name].reset_dimensions()
            grid, count = [], 0
            for row in book[name].iter_rows(values_only=True):
                count += len(row) + 1
                check_size(16 * count, "the sheet's cells")
                grid.append([_text(cell) for cell in row])
            try:
                tables.append(from_grid(grid, list(range(1, len(grid) + 1)), None, {"sheet": name}))
            except InputError as error:
                faults.append(error)
            if tables and len(tables[-1].cells) >= 10:  # a cover sheet may hold a few numbers
                break
    if not tables:
        raise faults[0]
    return max(tables, key=lambda table: len(table.cells))


def _text(cell: Any) -> str:
    """A cell as text. The exponent e0 marks a true number, whatever the locale."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) + "e0" * ("e" not in repr(cell))
    if isinstance(cell, datetime.datetime):  # Excel's fractions of a day miss the second slightly
        return (cell + datetime.timedelta(microseconds=5000)).isoformat(" ")[:22]
    return "" if cell is None else str(cell).strip()


def read_parquet(path: Path) -> pd.DataFrame:
    """The table, with its index as a column if it has a meaning."""
    import pyarrow.parquet

    meta = pyarrow.parquet.read_metadata(path)
    packed = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    check_size(max(packed, 4 * meta.num_rows * meta.num_columns), "the unpacked table")
    frame = pd.read_parquet(path)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.reset_index(
        names=(frame.index.name or "time") if frame.index.nlevels == 1 else None
    )


def read_netcdf(path: Path, classic: bool) -> pd.DataFrame:
    """Each variable along time as a column, or as one for each label of its other dimensions."""
    with xr.open_dataset(path, engine="scipy" if classic else "h5netcdf") as data:
        if data.attrs.get("format") == "bayeswave":
            raise InputError("The file is a saved fit, not a series. Open it with bw.load.")
        check_size(data.nbytes / 2, "the unpacked data")
        dated = [
            d
            for d in data.sizes
            if isinstance(data.indexes.get(d), pd.DatetimeIndex) or str(d).lower() == "time"
        ]
        dim = dated[0] if dated else max(data.sizes, key=data.sizes.__getitem__)
        columns, units = {"time": data[dim].to_numpy()}, {}
        for name, variable in data.data_vars.items():
            others = [d for d in variable.dims if d != dim]
            if dim not in variable.dims or str(name).endswith(("_bnds", "_bounds")):
                continue
            flat = variable.transpose(*others, dim).to_numpy().reshape(-1, data.sizes[dim])
            labels = pd.MultiIndex.from_product(
                [[name], *(variable[d].to_numpy() for d in others if len(flat) > 1)]
            )
            for label, values in zip(labels, flat, strict=True):
                columns[key := "_".join(map(str, label))] = values
                units[key] = variable.attrs.get("units", "")
    frame = pd.DataFrame(columns)
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame

"""Workbooks, Parquet and netCDF."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.io.cells import as_text
from bayeswave.io.layout import Grid
from bayeswave.io.pages import Document, of_sheets
from bayeswave.time.stamps import as_time_index

# More empty rows than this between two filled ones are no gap in a series.
_MOST_EMPTY_ROWS = 1000


def check_size(size: float, what: str) -> None:
    """Reading takes several times a file's size, so a quarter of the memory limit is the most."""
    check_memory(size / 2, f"Reading {what} ({size / 1e6:,.0f} MB)", "Split the file")


def read_workbook(file: IO[bytes], name: str, sheet: str | int | None) -> Document:
    """The sheet named, or else all. Each is read when it is first needed."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
        names, rows_of = _open_workbook(file)

    def cells_of(sheet_name: str) -> tuple[Grid, list[int]]:
        with unless_damaged(name), warnings.catch_warnings(action="ignore"):
            return _filled_rows(rows_of(sheet_name))

    return of_sheets(names, cells_of, sheet)


@contextmanager
def unless_damaged(name: str) -> Iterator[None]:
    """Each library has errors of its own for a broken file. Within, they become an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, encrypted, or of a kind that is not read ({error})."
        ) from error


def _open_workbook(file: IO[bytes]) -> tuple[list[str], Callable[[str], Iterable[Sequence[Any]]]]:
    """The names of the sheets, and a way to each one's rows.

    calamine lays a whole sheet out at once, and aborts the process if a far cell makes that too
    large. So xlsx, whose sheets may have 17 billion cells, is streamed by openpyxl.
    """
    entries = []
    if zipfile.is_zipfile(file):
        entries = zipfile.ZipFile(file).infolist()
        check_size(sum(entry.file_size for entry in entries), "the unpacked workbook")
    file.seek(0)
    if any(entry.filename == "xl/workbook.xml" for entry in entries):
        import openpyxl

        book = openpyxl.load_workbook(file, read_only=True, data_only=True)

        def streamed(name: str) -> Iterable[Sequence[Any]]:
            book[name].reset_dimensions()
            return book[name].iter_rows(values_only=True)

        return [page.title for page in book.worksheets], streamed
    from python_calamine import CalamineWorkbook

    whole = CalamineWorkbook.from_filelike(file)
    return whole.sheet_names, lambda name: whole.get_sheet_by_name(name).to_python(False)


def _filled_rows(rows: Iterable[Sequence[Any]]) -> tuple[Grid, list[int]]:
    """The rows as text and their numbers, without the empty cells that only have a format."""
    grid, lines, count, width = Grid(), list[int](), 0, 0
    for line, row in enumerate(rows, 1):
        filled = len(row) - row.count(None)
        if not filled:
            continue
        # Most rows end where the last did, which saves a walk along 16,000 formatted cells.
        cells = [
            as_text(cell)
            for cell in (
                row[:width] if len(row[:width]) - row[:width].count(None) == filled else row
            )
        ]
        while cells and not cells[-1]:
            cells.pop()
        empty = range(max(lines[-1] + 1 if lines else 1, line - _MOST_EMPTY_ROWS), line)
        grid += [*([] for _ in empty), cells]
        lines += [*empty, line]
        width, count = max(width, len(cells)), count + len(empty) + 1
        check_size(16 * count * width, "the sheet's cells")
    return grid, lines


def read_parquet(file: IO[bytes]) -> pd.DataFrame:
    """The table, with its index as a column if it has a meaning."""
    import pyarrow.parquet

    meta = pyarrow.parquet.read_metadata(file)
    packed = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    check_size(max(packed, 4 * meta.num_rows * meta.num_columns), "the unpacked table")
    frame = pd.read_parquet(file)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    return frame.reset_index(
        names=(frame.index.name or "time") if frame.index.nlevels == 1 else None
    )


def read_netcdf(file: IO[bytes], classic: bool) -> pd.DataFrame:
    """Each variable along time as a column, or as one for each label of its other dimensions."""
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # of cftime
        opened = xr.open_dataset(io.BytesIO(file.read()), engine="scipy" if classic else "h5netcdf")
    with opened as data:
        if data.attrs.get("format") == "bayeswave":
            raise InputError("The file is a saved fit, not a series. Open it with bw.load.")
        check_size(data.nbytes / 2, "the unpacked data")
        dated = [
            d
            for d in data.sizes
            if isinstance(data.indexes.get(d), pd.DatetimeIndex | xr.CFTimeIndex)
            or str(d).lower() == "time"
        ]
        dim = dated[0] if dated else max(data.sizes, key=data.sizes.__getitem__)
        columns, units = {"time": data[dim].to_numpy()}, {}
        if isinstance(data.indexes.get(dim), xr.CFTimeIndex):
            columns["time"] = as_time_index(data.indexes[dim], "The file").to_numpy()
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

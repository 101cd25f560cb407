"""Reading workbooks, Parquet and netCDF, within the memory limit."""

import io
import warnings
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.io.cells import as_text
from bayeswave.io.grid import Grid, NumberedGrid
from bayeswave.io.pages import Document, document_of_sheets
from bayeswave.time.stamps import as_time_index

# At most this many consecutive empty rows of a sheet are kept. More are not a gap in a series.
_MAX_EMPTY_ROWS = 1000
# For the memory limit, each cell of a sheet counts as this many bytes of a file.
_BYTES_PER_CELL = 16

# The rows of a sheet as its library gives them, with typed cells.
_TypedRows = Iterable[Sequence[Any]]


def check_size(size: float, what: str) -> None:
    """Refuse a `size` in bytes above a quarter of the memory limit.

    Reading a file takes several times its size.
    """
    floats = size / 2  # four times the size, in numbers of 8 bytes
    check_memory(floats, f"Reading {what} ({size / 1e6:,.0f} MB)", "Split the file")


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever error a library raises for a broken file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is damaged, encrypted, or of a kind that is not read ({error})."
        ) from error


def read_workbook(file: IO[bytes], name: str, sheet: str | int | None) -> Document:
    """Open one sheet of a workbook, or all. Each sheet is read when it is first needed."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # these concern styles
        sheet_names, rows_of = _open_workbook(file)

    def read_sheet(sheet_name: str) -> NumberedGrid:
        with reporting_damage(name), warnings.catch_warnings(action="ignore"):
            return _sheet_grid(rows_of(sheet_name))

    return document_of_sheets(sheet_names, read_sheet, sheet)


def _open_workbook(file: IO[bytes]) -> tuple[list[str], Callable[[str], _TypedRows]]:
    """Return the names of the sheets, and a function that gives a sheet's rows.

    calamine allocates a whole sheet at once, and aborts the process if a distant cell makes that
    too large. So xlsx, whose sheets may have 17 billion cells, is streamed by openpyxl.
    """
    entries = []
    if zipfile.is_zipfile(file):
        entries = zipfile.ZipFile(file).infolist()
        check_size(sum(entry.file_size for entry in entries), "the unpacked workbook")
    file.seek(0)
    if any(entry.filename == "xl/workbook.xml" for entry in entries):
        import openpyxl

        xlsx = openpyxl.load_workbook(file, read_only=True, data_only=True)

        def stream_rows(name: str) -> _TypedRows:
            xlsx[name].reset_dimensions()  # the size that a sheet declares may be wrong
            return xlsx[name].iter_rows(values_only=True)

        return [sheet.title for sheet in xlsx.worksheets], stream_rows

    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)

    def load_rows(name: str) -> _TypedRows:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    return book.sheet_names, load_rows


def _sheet_grid(rows: _TypedRows) -> NumberedGrid:
    """Write a sheet's rows as text, without the empty cells at their ends."""
    grid: Grid = []
    lines: list[int] = []
    width = 0
    for line, row in enumerate(rows, 1):
        value_count = _count_not_none(row)
        if not value_count:
            continue
        # A row may have 16,000 cells that hold only a format. Most rows are no wider than those
        # before, and checking for that is quicker than converting every cell.
        if _count_not_none(row[:width]) == value_count:
            row = row[:width]
        cells = [as_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()

        previous_line = lines[-1] if lines else 0
        for empty_line in range(max(previous_line + 1, line - _MAX_EMPTY_ROWS), line):
            grid.append([])
            lines.append(empty_line)
        grid.append(cells)
        lines.append(line)
        width = max(width, len(cells))
        check_size(_BYTES_PER_CELL * len(grid) * width, "the sheet's cells")
    return grid, lines


def _count_not_none(row: Sequence[Any]) -> int:
    return len(row) - row.count(None)


def read_parquet(file: IO[bytes]) -> pd.DataFrame:
    """Read a Parquet table. Its index becomes a column, unless it only counts the rows."""
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(file)
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    stated_size = sum(group.total_byte_size for group in row_groups)
    # Repeated values are encoded in very few bytes, so the number of cells is checked too.
    cell_count = metadata.num_rows * metadata.num_columns
    check_size(max(stated_size, 4 * cell_count), "the unpacked table")
    frame = pd.read_parquet(file)
    if isinstance(frame.index, pd.RangeIndex):
        return frame
    if frame.index.nlevels > 1:
        return frame.reset_index()
    return frame.reset_index(names=frame.index.name or "time")


def read_netcdf(file: IO[bytes], engine: str) -> pd.DataFrame:
    """Read each variable that runs along time as a column, with the times in the column "time".

    A variable with further dimensions gives a column for each combination of their labels.
    `engine` names the backend of xarray that reads this version of the format.
    """
    # xarray warns when it decodes dates with cftime. They are converted below.
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        dataset = xr.open_dataset(io.BytesIO(file.read()), engine=engine)
    with dataset:
        if dataset.attrs.get("format") == "bayeswave":
            raise InputError("The file is a saved fit, not a series. Open it with bw.load.")
        check_size(dataset.nbytes / 2, "the unpacked data")
        time = _time_dimension(dataset)
        columns = {"time": dataset[time].to_numpy()}
        if isinstance(dataset.indexes.get(time), xr.CFTimeIndex):
            columns["time"] = as_time_index(dataset.indexes[time], "The file").to_numpy()
        units = {}
        for name, variable in dataset.data_vars.items():
            if time not in variable.dims or str(name).endswith(("_bnds", "_bounds")):
                continue
            other_dims = [dim for dim in variable.dims if dim != time]
            series = variable.transpose(*other_dims, time).to_numpy()
            series = series.reshape(-1, dataset.sizes[time])
            name_parts: list[Any] = [[name]]
            if len(series) > 1:
                name_parts += [variable[dim].to_numpy() for dim in other_dims]
            for parts, values in zip(pd.MultiIndex.from_product(name_parts), series, strict=True):
                column_name = "_".join(map(str, parts))
                columns[column_name] = values
                units[column_name] = variable.attrs.get("units", "")
    frame = pd.DataFrame(columns)
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame


def _time_dimension(dataset: xr.Dataset) -> Hashable:
    """Return the first dimension that has dates or is called "time", or else the longest."""
    for dim in dataset.sizes:
        has_dates = isinstance(dataset.indexes.get(dim), pd.DatetimeIndex | xr.CFTimeIndex)
        if has_dates or str(dim).lower() == "time":
            return dim
    return max(dataset.sizes, key=lambda dim: dataset.sizes[dim])

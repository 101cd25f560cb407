"""From any file to a table on a time index."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.io import reshaping, times
from bayeswave.io.cells import convert
from bayeswave.io.codes import suspected_codes
from bayeswave.io.sources import Options, Source, open_source
from bayeswave.io.tables import Table, body_of


def read_series(
    path: Source,
    time: str | Sequence[str] | bool | None = None,
    columns: str | Sequence[str] | None = None,
    missing: Any = None,
    sheet: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    date_format: str | None = None,
) -> pd.DataFrame:
    """Read a table of text, a workbook, JSON, Parquet or netCDF as people really save it.

    Parameters
    ----------
    path
        A path or an open file. It may be packed with gzip, bzip2, xz or zip.
    time
        The column of time stamps, or those of its parts, such as year, month and day. By default
        they are found; False means there is none.
    columns
        The columns to keep. Letter case and stray spaces do not matter.
    missing
        Further codes for a missing value, such as -999.
    sheet
        A workbook's sheet, by name or from 0. By default the first that holds a table. For a zip
        archive, the name of a file in it.
    dayfirst, decimal, encoding
        Needed only if the file leaves them open; the error then says so.
    timezone
        The zone of time stamps that have none, or the zone to convert to.
    header
        The line that names the columns, counted from 1; 0 or False if none does.
    date_format
        A format of ``strptime`` for the time columns, joined by spaces; or ``"excel"``; or the
        unit of Unix times: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``.

    Returns
    -------
    pandas.DataFrame
        Oldest row first. ``attrs["read"]`` says how the file was read and why, and
        ``attrs["units"]`` holds any units that it gave.
    """
    codes, header = _listed(missing), 0 if header is False else header
    check_count("header", header, 0, optional=True)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    source, file_name = open_source(path, Options(sheet, encoding, decimal, header))
    if isinstance(source, Table):
        frame, notes, units = body_of(source), source.notes, source.layout.units
        for remark in source.remarks:
            warn(remark)
        if time is None and (months := reshaping.stacked(frame)) is not None:
            frame, notes = months, notes | {"time runs": "down the years and across their parts"}
        elif time is not False and source.layout.dates is not None and len(frame):
            frame = reshaping.one_frequency(frame, source.layout.names[source.layout.dates])
        mark = decimal or source.decimal
    else:
        frame = source.rename(columns=lambda name: " ".join(str(name).split()))
        frame.index = pd.RangeIndex(1, len(frame) + 1)
        notes, units, mark = {}, source.attrs.get("units", {}), decimal or "."
    if frame.empty:
        raise InputError(f"{file_name} holds no rows of data.")
    frame = frame if time is False else reshaping.without_totals(frame)
    words = {str(code).strip().lower() for code in codes}
    numbers = [float(word) for word in words if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", word)]

    def converted(name: str) -> pd.Series:
        cells = frame[name]
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(None if cells.dtype.kind == "f" else float, na_value=np.nan)
            return pd.Series(as_floats(values), cells.index, name=name)
        is_text = cells.dtype == object or pd.api.types.is_string_dtype(cells)
        return convert(cells, words, mark, decimal is not None) if is_text else cells

    def named(names: Any) -> list[str]:
        return [find_column(frame, name) for name in _listed(names)]

    stamps, index, why = list[str](), pd.RangeIndex(len(frame)), "time=False was given"
    if time is not False:
        stamps, index, why = times.time_index(frame, named(time), converted, dayfirst, date_format)
    kept = named(columns) or [name for name in frame if name not in stamps]
    if not kept:
        raise InputError(
            f"{file_name} has only a column of times. If that is the data, set time=False."
        )
    table = pd.DataFrame({name: converted(name) for name in kept})
    for name in table.select_dtypes("number"):
        table[name] = table[name].mask(table[name].isin(numbers)) if numbers else table[name]
        for code in suspected_codes(table[name]):
            warn(
                f"Column {name!r} holds {code:g}, which looks like a code for "
                f"missing. If so, set missing={code:g} (--missing)."
            )
    table = times.in_order(table.set_axis(index), frame.index, timezone)
    notes = notes | {
        "first row": str(frame.index[0]),
        "time": " + ".join(stamps) or "none: rows are counted",
        "why": why,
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

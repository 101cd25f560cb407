"""From any file to a table on a time index."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError, held_warnings, warn
from bayeswave.core.floats import as_floats
from bayeswave.io import reshaping, times
from bayeswave.io.cells import CENSORED, Spelling, convert
from bayeswave.io.codes import without_codes
from bayeswave.io.doubts import merged
from bayeswave.io.layout import NoTableError
from bayeswave.io.pages import Document, Place
from bayeswave.io.search import Attempt, best_reading
from bayeswave.io.sources import Options, Source, open_source
from bayeswave.io.tables import Table, body_of

# With more, nobody would read them.
_MOST_WARNINGS = 5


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
    skip: int = 0,
    last: int | None = None,
    values: Mapping[str, float] | None = None,
    censored: str | None = None,
) -> pd.DataFrame:
    """Read a table of text, a workbook, HTML, JSON, Parquet or netCDF as people really save it.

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
        A workbook's sheet, by name or from 0. By default the first that holds a table of numbers.
        For HTML, such as ``"table 2"``. For a zip archive, the name of a file in it.
    dayfirst, decimal, encoding
        Needed only if the file leaves them open; the error then says so.
    timezone
        The zone of time stamps that have none, or the zone to convert to.
    header
        The line that names the columns, counted from 1; 0 or False if none does.
    date_format
        A format of ``strptime`` for the time columns, joined by spaces; or ``"excel"``; or the
        unit of Unix times: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``.
    skip, last
        How many lines to leave out at the top, as for a table without a header; and the last line
        to read.
    values
        The numbers that some words stand for, such as ``{"Calm": 0}``.
    censored
        What a value such as ``<31`` becomes: its ``"limit"``, ``"half"`` of that, or ``"zero"``.
        One such as ``>100`` then becomes its limit. By default they are refused.

    Returns
    -------
    pandas.DataFrame
        Oldest row first. ``attrs["read"]`` says how the file was read and why, and
        ``attrs["units"]`` holds any units that it gave.
    """
    header = 0 if header is False else header
    check_count("header", header, 0, optional=True)
    check_count("skip", skip, 0)
    check_count("last", last, skip + 1, optional=True)
    if header and header <= skip:
        raise InputError(f"header={header} is among the lines that skip={skip} leaves out.")
    for name, value, choices in (
        ("decimal", decimal, (".", ",")),
        ("censored", censored, CENSORED),
    ):
        if value is not None:
            check_choice(name, value, tuple(choices))
    marks = {str(code).strip().lower() for code in _listed(missing)}
    spelling = Spelling(marks, _by_word(values), censored, decimal, decimal is not None)
    with held_warnings() as said:
        contents, file_name = open_source(path, Options(sheet, encoding, decimal))
    request = _Request(file_name, time, columns, dayfirst, date_format, timezone, spelling)
    if isinstance(contents, Document):
        found = best_reading(contents, Place(header, skip, last), request.read)
    else:
        found = Attempt.of(lambda: request.read(contents))
    messages = merged([*said, *found.warnings])
    if found.table is None:
        for message in said:  # a wrong encoding may be the cause
            warn(message)
        raise found.error or InputError(f"{file_name} holds no table.")
    if further := messages[_MOST_WARNINGS - 1 :] * (len(messages) > _MOST_WARNINGS):
        found.table.attrs["read"]["further warnings"] = " ".join(further)
        messages[_MOST_WARNINGS - 1 :] = [f"{len(further)} more warnings are in attrs['read']."]
    for message in messages:
        warn(message)
    return found.table


@dataclass(frozen=True, eq=False)
class _Request:
    """The options of `read_series` that say what the cells mean."""

    file_name: str
    time: str | Sequence[str] | bool | None
    columns: str | Sequence[str] | None
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    spelling: Spelling

    def read(self, source: Table | pd.DataFrame) -> pd.DataFrame:
        """The user's table."""
        frame, notes, units, mark = self._body(source)
        spelling = replace(self.spelling, decimal=self.spelling.decimal or mark)

        def converted(name: str) -> pd.Series:
            cells = frame[name]
            if pd.api.types.is_numeric_dtype(cells):
                values = cells.to_numpy(None if cells.dtype.kind == "f" else float, na_value=np.nan)
                return pd.Series(as_floats(values), cells.index, name=name)
            is_text = cells.dtype == object or pd.api.types.is_string_dtype(cells)
            return convert(cells, spelling) if is_text else cells

        def named(names: Any) -> list[str]:
            return [find_column(frame, name) for name in _listed(names)]

        stamps, index, why = list[str](), pd.RangeIndex(len(frame)), "time=False was given"
        if self.time is not False:
            stamps, index, why = times.time_index(
                frame, named(self.time), converted, self.dayfirst, self.date_format
            )
        kept = named(self.columns) or [name for name in frame if name not in stamps]
        if not kept:
            raise NoTableError(
                f"{self.file_name} has only a column of times. If that is the data, set time=False."
            )
        table = without_codes(
            pd.DataFrame({name: converted(name) for name in kept}), spelling.missing
        )
        table = times.in_order(table.set_axis(index), frame.index, self.timezone)
        notes = notes | {
            "first row": str(frame.index[0]),
            "time": " + ".join(stamps) or "none: rows are counted",
            "why": why,
        }
        table.attrs = {"read": notes, "units": {k: units[k] for k in kept if k in units}}
        return table

    def _body(
        self, source: Table | pd.DataFrame
    ) -> tuple[pd.DataFrame, dict[str, str], dict[str, str], str | None]:
        """The rows of data by their lines, the notes, the units, and the file's decimal mark."""
        if isinstance(source, Table):
            frame, notes, units = body_of(source), source.notes, source.layout.units
            mark, dated = source.decimal, source.layout.dates
            for remark in source.remarks:
                warn(remark)
            if self.time is None and (months := reshaping.stacked(frame)) is not None:
                frame = months
                notes = notes | {"time runs": "down the years and across their parts"}
            elif self.time is not False and dated is not None and len(frame):
                frame = reshaping.one_frequency(frame, source.layout.names[dated])
        else:
            frame = source.rename(columns=lambda name: " ".join(str(name).split()))
            frame.index = pd.RangeIndex(1, len(frame) + 1)
            notes, units, mark = {}, source.attrs.get("units", {}), "."
        if frame.empty:
            raise InputError(f"{self.file_name} holds no rows of data.")
        return frame if self.time is False else reshaping.without_totals(frame), notes, units, mark


def _by_word(values: Mapping[str, float] | None) -> dict[str, float]:
    try:
        return {str(word).strip().lower(): float(value) for word, value in (values or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"values must give a number for each word, as in {{'Calm': 0}}, not {values!r}."
        ) from None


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

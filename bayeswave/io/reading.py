"""`read_series`, which joins the stages of the reader. The package's docstring lists them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError, held_warnings, warn
from bayeswave.io import times
from bayeswave.io.body import table_body
from bayeswave.io.cells import single_spaced
from bayeswave.io.codes import mask_codes, warn_of_suspected_codes
from bayeswave.io.conversion import CENSORED_SHARES, NumberFormat, convert_column
from bayeswave.io.layout import NoTableError
from bayeswave.io.messages import issue_warnings
from bayeswave.io.pages import Document, LineOptions
from bayeswave.io.search import ReadAttempt, best_reading
from bayeswave.io.sources import Source, SourceOptions, open_source
from bayeswave.io.tables import CellTable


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
    """Read time series from a text file, a workbook, HTML, JSON, Parquet or netCDF.

    The format, the separator, the header and the time columns are detected. Titles, comments and
    footnotes are left out.

    Parameters
    ----------
    path
        A path or an open file. It may be compressed with gzip, bzip2, xz or zip.
    time
        The column of time stamps, or the columns of their parts, such as year, month and day. By
        default they are detected. False means that the file has none.
    columns
        The columns to keep. Letter case and stray spaces do not matter.
    missing
        Further codes for a missing value, such as -999.
    sheet
        A workbook's sheet, by name or by position from 0. The default is the first that holds a
        table of numbers. The tables of an HTML page have names such as ``"table 2"``. For a zip
        archive, give the name of a file in it.
    dayfirst, decimal, encoding
        Whether dates have the day before the month, the decimal mark, and the text's encoding.
        Each is needed only if the file leaves it open, and an error or a warning then says so.
    timezone
        The zone of time stamps that have none. Stamps that have a zone are converted to this one.
    header
        The line that names the columns, counted from 1; 0 or False if none does.
    date_format
        A format of ``strptime`` for the time columns, joined by spaces; or ``"excel"``; or the
        unit of Unix times: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``.
    skip
        How many lines to leave out at the top, for example above a table without a header.
    last
        The last line to read.
    values
        The numbers that some words stand for, such as ``{"Calm": 0}``.
    censored
        What a value such as ``<31`` becomes: its ``"limit"``, ``"half"`` of that, or ``"zero"``.
        With any of these, a value such as ``>100`` becomes its limit. By default censored values
        are refused.

    Returns
    -------
    pandas.DataFrame
        The table, with the oldest row first. ``attrs["read"]`` says how the file was read and why,
        and ``attrs["units"]`` holds any units that the file gave.
    """
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    line_options = _check_line_options(header, skip, last)
    number_format = _check_number_format(missing, values, censored, decimal)
    with held_warnings() as opening_warnings:
        contents, file_name = open_source(path, SourceOptions(sheet, encoding, decimal))

    reader = _ColumnReader(file_name, time, columns, dayfirst, date_format, timezone, number_format)
    if isinstance(contents, Document):
        attempt = best_reading(contents, line_options, reader.read)
    else:
        attempt = ReadAttempt.run(lambda: reader.read(contents))

    if attempt.table is None:
        for message in opening_warnings:  # a wrong encoding may be the cause of the error
            warn(message)
        raise attempt.error or InputError(f"{file_name} holds no table.")
    issue_warnings([*opening_warnings, *attempt.warnings], attempt.table.attrs["read"])
    return attempt.table


def find_column(frame: pd.DataFrame, name: Any) -> str:
    """Return the column of this name, ignoring stray spaces and, if need be, letter case."""
    wanted = single_spaced(name)
    in_any_case = [column for column in frame if column.casefold() == wanted.casefold()]
    matches = [column for column in in_any_case if column == wanted] or in_any_case
    if len(matches) != 1:
        raise InputError(f"There is no single column {name!r}. The columns are {list(frame)[:30]}.")
    return matches[0]


@dataclass(frozen=True, eq=False)
class _ColumnReader:
    """The stages that follow once a table has been found, with their options of `read_series`."""

    file_name: str
    time: str | Sequence[str] | bool | None
    columns: str | Sequence[str] | None
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    number_format: NumberFormat

    def read(self, source: CellTable | pd.DataFrame) -> pd.DataFrame:
        """Turn a table of cells or of typed columns into the result of `read_series`."""
        body = table_body(source, self.time, self.file_name)
        frame = body.frame
        decimal = self.number_format.decimal or body.decimal
        number_format = replace(self.number_format, decimal=decimal)

        def converted(name: str) -> pd.Series:
            return convert_column(frame[name], number_format)

        if self.time is False:
            time = times.counted_rows(frame, "time=False was given")
        else:
            given = _find_columns(frame, self.time)
            time = times.find_time_index(frame, given, converted, self.dayfirst, self.date_format)

        names = _find_columns(frame, self.columns)
        names = names or [name for name in frame if name not in time.columns]
        if not names:
            raise NoTableError(
                f"{self.file_name} has only a column of times. If that is the data, set time=False."
            )
        table = pd.DataFrame({name: converted(name) for name in names})
        mask_codes(table, number_format.missing)
        warn_of_suspected_codes(table)
        table = times.in_time_order(table.set_axis(time.index), frame.index, self.timezone)

        notes = body.notes | {
            "first row": str(frame.index[0]),
            "time": " + ".join(time.columns) or "none: rows are counted",
            "why": time.reason,
        }
        units = {name: body.units[name] for name in names if name in body.units}
        table.attrs = {"read": notes, "units": units}
        return table


def _check_line_options(header: int | None, skip: int, last: int | None) -> LineOptions:
    """Validate the options that say on which lines the table lies."""
    if header is False:
        header = 0
    check_count("header", header, 0, optional=True)
    check_count("skip", skip, 0)
    check_count("last", last, skip + 1, optional=True)
    if header and header <= skip:
        raise InputError(f"header={header} is among the lines that skip={skip} leaves out.")
    return LineOptions(header, skip, last)


def _check_number_format(
    missing: Any, values: Mapping[str, float] | None, censored: str | None, decimal: str | None
) -> NumberFormat:
    """Validate the options that say how numbers are written, and put their words in lower case."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if censored is not None:
        check_choice("censored", censored, tuple(CENSORED_SHARES))
    marks = {str(code).strip().lower() for code in _as_list(missing)}
    try:
        words = {str(word).strip().lower(): float(value) for word, value in (values or {}).items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"values must give a number for each word, as in {{'Calm': 0}}, not {values!r}."
        ) from None
    return NumberFormat(marks, words, censored, decimal, is_decimal_forced=decimal is not None)


def _find_columns(frame: pd.DataFrame, names: Any) -> list[str]:
    return [find_column(frame, name) for name in _as_list(names)]


def _as_list(option: Any) -> list[Any]:
    """Return as a list an option that may be None, one value or several."""
    if isinstance(option, list | tuple | set | np.ndarray | pd.Index):
        return list(option)
    return [] if option is None else [option]

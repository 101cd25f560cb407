"""Tables on the command line: reading them, choosing columns, and writing them safely."""

import re
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from bayeswave.cli.options import ReadOptions
from bayeswave.core.errors import InputError
from bayeswave.io.reading import find_column, read_series

# A spreadsheet may run a cell that begins like this as a formula.
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
# An error message lists at most this many columns to choose from.
_MAX_LISTED_COLUMNS = 30
# `inspect` prints this many rows of a longer table, half from each end.
_MAX_PRINTED_ROWS = 40


def read_table(
    file: Path, reading: ReadOptions, needed: Sequence[str | None] | None = None
) -> pd.DataFrame:
    """Read a data file.

    If `needed` names every column to be used, only those are read, so that faults in the others do
    no harm. A None in it stands for a column that is yet to be chosen, and then all are read.
    """
    columns = None
    if needed and None not in needed:
        columns = list(dict.fromkeys(map(str, needed)))
    options = asdict(reading)
    if reading.time == ["none"]:
        options["time"] = False
    numbers_by_word = {}
    for assignment in options.pop("value") or ():
        word, _, number = assignment.rpartition("=")
        numbers_by_word[word] = number
    return read_series(file, columns=columns, values=numbers_by_word, **options)


def select_columns(
    table: pd.DataFrame, names: Sequence[str] | None, exclude: Sequence[str | None] = ()
) -> pd.DataFrame:
    """The columns named; or, without names, all non-empty numeric ones that are not excluded."""
    excluded = [find_column(table, name) for name in exclude if name]
    if names:
        chosen = [find_column(table, name) for name in names]
    else:
        numeric = table.select_dtypes("number")
        chosen = [name for name in numeric if name not in excluded and table[name].notna().any()]
    if not chosen:
        raise InputError(f"The file has no numeric column to use. Its columns are {list(table)}.")
    return table[chosen]


def select_series(
    table: pd.DataFrame,
    name: str | None,
    exclude: Sequence[str | None] = (),
    flag: str = "--column",
) -> pd.Series:
    """The column named, or else the only numeric one that is not excluded, with its units.

    If several could be meant, the error tells the user to choose one with `flag`.
    """
    chosen = select_columns(table, [name] if name else None, exclude)
    if chosen.shape[1] > 1:
        listed = list(chosen)[:_MAX_LISTED_COLUMNS]
        raise InputError(f"The file has several columns. Choose one with {flag}: {listed}.")
    series = chosen.iloc[:, 0].copy()
    series.attrs = {"units": table.attrs.get("units", {}).get(series.name)}
    return series


def escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and _FORMULA_START.match(cell):
        return "'" + cell
    return cell


def as_csv(table: pd.DataFrame) -> str:
    """A table and its index as CSV, with formulas escaped in the header and in the cells."""
    flat = table.reset_index(allow_duplicates=True).rename(columns=escape_formula)
    for position, dtype in enumerate(flat.dtypes):
        if dtype.kind == "O":
            flat.isetitem(position, flat.iloc[:, position].map(escape_formula))
    return flat.to_csv(index=False, lineterminator="\n")


def inspect_file(
    file: Path, columns: list[str] | None, values_only: bool, reading: ReadOptions
) -> None:
    """Print how a file was read, each column's range, and the values at both ends."""
    table = read_table(file, reading, columns)
    if values_only:
        sys.stdout.write(as_csv(table))
        return
    extent = f"{len(table):,}, from {table.index[0]} to {table.index[-1]}"
    for name, value in (table.attrs["read"] | {"rows": extent}).items():
        print(f"{name}: {value}")
    print()
    print(_column_overview(table).to_string(na_rep=""))
    print()
    print(table.to_string(max_rows=_MAX_PRINTED_ROWS))


def _column_overview(table: pd.DataFrame) -> pd.DataFrame:
    """A table of each column's number of missing values, range, mean and units."""
    numeric = table.select_dtypes("number")
    facts = {
        "missing": table.isna().sum(),
        "least": numeric.min(),
        "mean": numeric.mean(),
        "most": numeric.max(),
        "units": pd.Series(table.attrs["units"], dtype=object),
    }
    return pd.DataFrame(facts, table.columns).dropna(axis=1, how="all")

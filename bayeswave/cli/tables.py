"""Tables on the command line: reading them, choosing columns, and writing them safely."""

import re
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from bayeswave.cli.options import Reading
from bayeswave.core.errors import InputError
from bayeswave.io.reading import find_column, read_series


def read(file: Path, reading: Reading, needed: Sequence[str | None] | None = None) -> pd.DataFrame:
    """The file's table. If `needed` names every column to be used, faults in others do no harm."""
    columns = list(dict.fromkeys(map(str, needed))) if needed and None not in needed else None
    counted: dict[str, Any] = {"time": False} if reading.time == ["none"] else {}
    options = asdict(reading) | counted
    values = dict(pair.rpartition("=")[::2] for pair in options.pop("value") or ())
    return read_series(file, columns=columns, values=values, **options)


def several(
    table: pd.DataFrame, names: Sequence[str] | None, besides: Sequence[Any] = ()
) -> pd.DataFrame:
    """The columns named, or all numeric ones `besides` some."""
    taken = [find_column(table, name) for name in besides if name]
    numeric = [
        c for c in table.select_dtypes("number") if c not in taken and table[c].notna().any()
    ]
    chosen = table[[find_column(table, name) for name in names] if names else numeric]
    if chosen.shape[1] == 0:
        raise InputError(f"The file has no numeric column to use. Its columns are {list(table)}.")
    return chosen


def one(
    table: pd.DataFrame, name: str | None, besides: Sequence[Any] = (), option: str = "--column"
) -> pd.Series:
    """The column named, or the only numeric one, with its units."""
    chosen = several(table, [name] if name else None, besides)
    if chosen.shape[1] > 1:
        raise InputError(
            f"The file has several columns. Choose one with {option}: {list(chosen)[:30]}."
        )
    series = chosen.iloc[:, 0].copy()
    series.attrs = {"units": table.attrs.get("units", {}).get(series.name)}
    return series


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def as_csv(table: pd.DataFrame) -> str:
    """A table with its index, in which users' text stays text."""
    flat = table.reset_index(allow_duplicates=True).rename(columns=inert)
    for j, dtype in enumerate(flat.dtypes):
        if dtype.kind == "O":
            flat.isetitem(j, flat.iloc[:, j].map(inert))
    return flat.to_csv(index=False, lineterminator="\n")


def inspect(file: Path, columns: list[str] | None, values: bool, reading: Reading) -> None:
    """Print how a file was read, each column's range, and the values at both ends."""
    table = read(file, reading, columns)
    if values:
        sys.stdout.write(as_csv(table))
        return
    notes = table.attrs["read"] | {
        "rows": f"{len(table):,}, from {table.index[0]} to {table.index[-1]}"
    }
    print(*(f"{name}: {value}" for name, value in notes.items()), sep="\n")
    numbers = table.select_dtypes("number")
    facts = {
        "missing": table.isna().sum(),
        "least": numbers.min(),
        "mean": numbers.mean(),
        "most": numbers.max(),
    }
    overview = pd.DataFrame(
        facts | {"units": pd.Series(table.attrs["units"], dtype=object)}, table.columns
    )
    print(
        "",
        overview.dropna(axis=1, how="all").to_string(na_rep=""),
        "",
        table.to_string(max_rows=40),
        sep="\n",
    )

"""Reading a list of dates, such as holidays, which is no series."""

from pathlib import Path

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io import times
from bayeswave.io.reading import read_series


def read_dates(path: str | Path, dayfirst: bool | None = None) -> dict[str, list[pd.Timestamp]]:
    """The dates of a file by their names, which are in its first column of other text.

    Without such a column they all have one name. A date may come twice, and in any order.
    """
    table = read_series(path, time=False)

    def numbers(name: str) -> pd.Series:
        return pd.to_numeric(table[name], errors="coerce")

    used, dates, _ = times.time_index(table, [], numbers, dayfirst, None)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"{path} has no column of dates, such as 2024-03-31.")
    texts = table.drop(columns=used).select_dtypes(exclude="number")
    names = texts.iloc[:, 0].fillna("holiday") if texts.shape[1] else ["holiday"] * len(dates)
    found: dict[str, list[pd.Timestamp]] = {}
    for name, date in zip(names, dates, strict=True):
        found.setdefault(str(name), []).extend([] if pd.isna(date) else [date])
    return found

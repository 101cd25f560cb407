"""Reading a list of dates, such as holidays, as opposed to a time series."""

from pathlib import Path

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io.reading import read_series
from bayeswave.io.times import find_time_index

_DEFAULT_NAME = "holiday"


def read_dates(path: str | Path, dayfirst: bool | None = None) -> dict[str, list[pd.Timestamp]]:
    """Read a file's dates, grouped by the names in its first column of other text.

    A date without a name is called "holiday". Dates may repeat, and may come in any order.
    """
    table = read_series(path, time=False)

    def as_numbers(name: str) -> pd.Series:
        return pd.to_numeric(table[name], errors="coerce")

    time = find_time_index(table, [], as_numbers, dayfirst, date_format=None)
    if not isinstance(time.index, pd.DatetimeIndex):
        raise InputError(f"{path} has no column of dates, such as 2024-03-31.")
    text_columns = table.drop(columns=time.columns).select_dtypes(exclude="number")
    if text_columns.shape[1]:
        names = text_columns.iloc[:, 0].fillna(_DEFAULT_NAME)
    else:
        names = [_DEFAULT_NAME] * len(time.index)

    dates_by_name: dict[str, list[pd.Timestamp]] = {}
    for name, date in zip(names, time.index, strict=True):
        dates = dates_by_name.setdefault(str(name), [])
        if not pd.isna(date):
            dates.append(date)
    return dates_by_name

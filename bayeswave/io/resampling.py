"""Averaging short steps into hours."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_number
from bayeswave.core.errors import InputError
from bayeswave.core.series import as_series
from bayeswave.core.timeaxis import step_seconds


def to_hourly(
    data: pd.DataFrame | pd.Series,
    coverage: float = 0.8,
    directions: str | Sequence[str] | Mapping[str, str] | None = None,
) -> Any:
    """The mean of each hour, labelled by its start. Columns of text are left out.

    Parameters
    ----------
    data
        Values at a step that divides an hour, such as 10 minutes, stamped at its start.
    coverage
        The share of an hour's values that must be present. ``attrs["dropped"]`` counts the hours
        that had some, but too few.
    directions
        Columns of degrees, which are averaged as unit vectors; or a dict from each to the column
        of speeds that weighs it.

    Examples
    --------
    >>> index = pd.date_range("2020", periods=6, freq="10min")
    >>> mast = pd.DataFrame({"speed": 5.0, "direction": [350, 20] * 3}, index)
    >>> bw.to_hourly(mast, directions="direction").round(6).values
    array([[5., 5.]])
    """
    check_number("coverage", coverage, at_least=0, at_most=1)
    if not isinstance(getattr(data, "index", None), pd.DatetimeIndex):
        raise InputError("data must be a pandas table or series with dates as its index.")
    table = pd.DataFrame(data).select_dtypes("number")
    series = as_series(table, "data")
    per_hour = 3600 / (step_seconds(series.index) or 3600)
    if per_hour < 1 or abs(per_hour - round(per_hour)) > 1e-6:
        raise InputError(
            f"data has a step of {3600 / per_hour:g} seconds, which does not divide an hour."
        )
    table = pd.DataFrame(series.values, series.index, table.columns)
    names = [directions] if isinstance(directions, str) else directions or []
    weights: Mapping[str, Any] = names if isinstance(names, Mapping) else dict.fromkeys(names)
    if absent := [
        name for name in (*weights, *filter(None, weights.values())) if name not in table
    ]:
        raise InputError(f"directions names {absent[0]!r}, but the columns are {list(table)}.")
    hours, counts = table.resample("h").mean(), table.resample("h").count()
    for name, speed in weights.items():
        size, angle = 1.0 if speed is None else table[speed], np.radians(table[name])
        east, north = ((size * f(angle)).resample("h").mean() for f in (np.sin, np.cos))
        hours[name] = (np.degrees(np.arctan2(east, north)).round(10) % 360).where(
            np.hypot(east, north) > 1e-9
        )
    enough = counts >= coverage * per_hour - 1e-9
    hours = hours.where(enough)
    answer = hours.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else hours
    answer.attrs = {**data.attrs, "dropped": (~enough & (counts > 0)).sum().to_dict()}
    return answer

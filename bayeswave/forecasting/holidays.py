"""Holidays that move: from the user's dates or calendar to a column for each."""

import copy
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.timeaxis import extend
from bayeswave.core.typing import Array

# A calendar of the `holidays` package fills itself in by year. These years are kept with a fit.
_YEARS = range(1950, 2101)


def as_holidays(given: Any) -> dict[str, tuple[str, ...]] | None:
    """Each holiday's dates by its name, from dates, names by date, or dates by name."""
    if given is None:
        return None
    if hasattr(given, "expand") and hasattr(given, "years"):
        given = copy.deepcopy(given)
        for year in _YEARS:
            given.get(datetime.date(year, 1, 1))
    if not isinstance(given, Mapping):
        given = {"holiday": given if np.ndim(given) else [given]}
    found: dict[str, list[Any]] = {}
    for key, value in given.items():
        name, dates = (value, [key]) if isinstance(value, str) else (key, list(value))
        found.setdefault(str(name).removesuffix(" (observed)"), []).extend(dates)
    try:
        return {
            name: tuple(sorted({_day(date) for date in dates})) for name, dates in found.items()
        }
    except (TypeError, ValueError) as error:
        raise InputError(f"holidays must hold dates, such as '2024-03-31' ({error}).") from None


def _day(date: Any) -> str:
    if not isinstance(date, str | datetime.date | np.datetime64):
        raise TypeError(f"{date!r} is none")
    return str(pd.Timestamp(date).date().isoformat())


def holiday_columns(
    holidays: Mapping[str, tuple[str, ...]], index: pd.Index, steps: int = 0
) -> Array:
    """Over (row, holiday), for `index` and some `steps` more: the days that a row touches."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError("holidays needs dates in the index of y. Give it some, or use covariates.")
    stamps = index.append(extend(index, steps + 1))
    stamps = (
        stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps.tz_localize(None)
    )
    days = stamps.to_numpy().astype("datetime64[D]")
    ends = np.maximum(days[1:], days[:-1] + np.timedelta64(1, "D"))
    dates = [np.array(own, dtype="datetime64[D]") for own in holidays.values()]
    counts = [np.searchsorted(own, ends) - np.searchsorted(own, days[:-1]) for own in dates]
    return np.reshape(counts, (len(dates), len(ends))).T.astype(float)

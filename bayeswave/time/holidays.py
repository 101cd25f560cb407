"""Holidays that move: from the user's dates or calendar to a column for each."""

import copy
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.time.axis import extend

# A calendar of the `holidays` package fills itself in by year. These years are kept with a fit.
_YEARS = range(1950, 2101)
# That package joins the names of holidays that fall on one day with this.
_DELIMITER = "; "
# Its calendars have templates, in their own language, for the name of a holiday that was moved off
# a weekend or whose date is an estimate. The English ones also serve for a plain dict of its names.
_TEMPLATES = (
    "observed_estimated_label",
    "observed_label_before",
    "observed_label",
    "estimated_label",
)
_ENGLISH = ("%s (observed, estimated)", "%s (observed)", "%s (estimated)")


def as_holidays(given: Any) -> dict[str, tuple[str, ...]] | None:
    """Each holiday's dates by its name, from dates, names by date, or dates by name."""
    if given is None:
        return None
    if hasattr(given, "expand") and hasattr(given, "years"):
        given = _filled_in(given)
    if not isinstance(given, Mapping):
        given = {"holiday": given if np.ndim(given) else [given]}
    decorations = [*_templates_of(given, _TEMPLATES), *_ENGLISH]
    days_off = _templates_of(given, ["substituted_label"])
    found: dict[str, list[Any]] = {}
    for key, value in given.items():
        if isinstance(value, str):
            for name in value.split(_DELIMITER):
                found.setdefault(_plain_name(name, decorations, days_off), []).append(key)
        else:
            found.setdefault(str(key).removesuffix(" (observed)"), []).extend(value)
    try:
        return {
            name: tuple(sorted({_day(date) for date in dates})) for name, dates in found.items()
        }
    except (TypeError, ValueError) as error:
        raise InputError(f"holidays must hold dates, such as '2024-03-31' ({error}).") from None


def _filled_in(calendar: Any) -> Any:
    calendar = copy.deepcopy(calendar)
    calendar.expand = True
    with caught_warnings():  # some calendars warn of each year beyond their tables
        for year in _YEARS:
            calendar.get(datetime.date(year, 1, 1))
    return calendar


def _templates_of(calendar: Any, attributes: Sequence[str]) -> list[str]:
    """In the calendar's language. A sum of calendars keeps its parts in `holidays`."""
    parts = getattr(calendar, "holidays", [calendar])
    found = [
        part.tr(getattr(part, attribute))
        for part in parts
        for attribute in attributes
        if getattr(part, attribute, None)
    ]
    return [template for template in found if "%s" in template and template != "%s"]


def _plain_name(name: str, decorations: Sequence[str], days_off: Sequence[str]) -> str:
    """A holiday's name as it is in every year.

    The name of a day off holds the date that is worked in its place, so all share one name.
    """
    for template in [*days_off, *decorations]:
        before, _, after = template.partition("%s")
        if name.startswith(before) and name.endswith(after) and len(name) > len(before + after):
            if template in days_off:
                return template % "another day"
            return _plain_name(name.removeprefix(before).removesuffix(after), decorations, ())
    return name


def _day(date: Any) -> str:
    if not isinstance(date, str | datetime.date | np.datetime64):
        raise TypeError(f"{date!r} is none")
    return str(pd.Timestamp(date).date().isoformat())


def holiday_columns(
    holidays: Mapping[str, tuple[str, ...]], index: pd.Index, steps: int = 0, shared: bool = True
) -> Array:
    """Over (row, holiday), for `index` and some `steps` more: the days that a row touches.

    A shop closes only once, so holidays that fall on one day each get their share of it. Unless
    `shared`, each counts as a whole day.
    """
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError("holidays needs dates in the index of y. Give it some, or use covariates.")
    stamps = index.append(extend(index, steps + 1))
    stamps = (
        stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps.tz_localize(None)
    )
    days = stamps.to_numpy().astype("datetime64[D]")
    ends = np.maximum(days[1:], days[:-1] + np.timedelta64(1, "D"))
    dates = [np.array(own, dtype="datetime64[D]") for own in holidays.values()]
    every, names = np.unique(np.concatenate([days[:0], *dates]), return_counts=True)
    columns = np.zeros((len(ends), len(dates)))
    for k, own in enumerate(dates):
        shares = 1 / names[np.searchsorted(every, own)] if shared else np.ones(len(own))
        running = np.r_[0, np.cumsum(shares)]
        columns[:, k] = (
            running[np.searchsorted(own, ends)] - running[np.searchsorted(own, days[:-1])]
        )
    return columns

"""Reading the user's holidays, as dates or as a calendar, and making a regressor of each."""

import copy
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.time.axis import as_dates, extend, is_dated

# A calendar of the `holidays` package fills itself in by year. These years are kept with a fit.
_YEARS = range(1950, 2101)
# That package joins the names of holidays that fall on one day with this.
_DELIMITER = "; "
# Its calendars mark the name of a holiday that was moved off a weekend, or whose date is an
# estimate. These attributes of a calendar hold the templates for that, in its own language.
_REMARK_ATTRIBUTES = (
    "observed_estimated_label",
    "observed_label_before",
    "observed_label",
    "estimated_label",
)
# The English templates are always tried, since a plain dict made from a calendar has none.
_ENGLISH_REMARKS = ("%s (observed, estimated)", "%s (observed)", "%s (estimated)")


def as_holidays(given: Any) -> dict[str, tuple[str, ...]] | None:
    """Convert the setting `holidays` to a dict from each name to its sorted ISO dates.

    `given` may be one date or several, which get the name "holiday"; a mapping from dates to
    names, such as a calendar of the `holidays` package; or a mapping from names to dates.
    """
    if given is None:
        return None
    if hasattr(given, "expand") and hasattr(given, "years"):
        given = _with_all_years(given)
    if not isinstance(given, Mapping):
        given = {"holiday": given if np.ndim(given) else [given]}
    remarks = [*_templates_of(given, _REMARK_ATTRIBUTES), *_ENGLISH_REMARKS]
    days_off = _templates_of(given, ["substituted_label"])
    dates_by_name: dict[str, list[Any]] = {}
    for key, value in given.items():
        if isinstance(value, str):  # a date and its names
            for name in value.split(_DELIMITER):
                dates_by_name.setdefault(_base_name(name, remarks, days_off), []).append(key)
        else:  # a name and its dates
            dates_by_name.setdefault(str(key).removesuffix(" (observed)"), []).extend(value)
    try:
        return {
            name: tuple(sorted(set(map(_iso_date, dates)))) for name, dates in dates_by_name.items()
        }
    except (TypeError, ValueError) as error:
        raise InputError(f"holidays must hold dates, such as '2024-03-31' ({error}).") from None


def _with_all_years(calendar: Any) -> Any:
    """Copy a calendar of the `holidays` package, and make it fill in all of `_YEARS`."""
    calendar = copy.deepcopy(calendar)
    calendar.expand = True
    with caught_warnings():  # some calendars warn of each year beyond their tables
        for year in _YEARS:
            calendar.get(datetime.date(year, 1, 1))
    return calendar


def _templates_of(calendar: Any, attributes: Sequence[str]) -> list[str]:
    """Collect the name templates in these attributes, translated to the calendar's language."""
    parts = getattr(calendar, "holidays", [calendar])  # a sum of calendars keeps its parts there
    templates = [
        part.tr(getattr(part, attribute))
        for part in parts
        for attribute in attributes
        if getattr(part, attribute, None)
    ]
    return [template for template in templates if "%s" in template and template != "%s"]


def _base_name(name: str, remarks: Sequence[str], days_off: Sequence[str]) -> str:
    """Strip from a holiday's name whatever varies from year to year.

    `remarks` are templates such as "%s (observed)", which wrap the name. `days_off` are templates
    for a day off that wrap the date worked in its place. All such days get one name.
    """
    for template in [*days_off, *remarks]:
        before, _, after = template.partition("%s")
        if name.startswith(before) and name.endswith(after) and len(name) > len(before + after):
            if template in days_off:
                return template % "another day"
            return _base_name(name.removeprefix(before).removesuffix(after), remarks, ())
    return name


def _iso_date(date: Any) -> str:
    """Write a date as YYYY-MM-DD. A number is refused, though pandas would take it for a time."""
    if not isinstance(date, str | datetime.date | np.datetime64):
        raise TypeError(f"{date!r} is none")
    return str(pd.Timestamp(date).date().isoformat())


def holiday_columns(
    holidays: Mapping[str, tuple[str, ...]], index: pd.Index, steps: int = 0, shared: bool = True
) -> Array:
    """Count the days of each holiday in each row, over (row, holiday).

    The rows are those of `index` and `steps` more. A row covers the days from its own date up to,
    but not including, the next row's, and always covers its own date.

    With `shared`, k holidays that fall on one day count 1/k each, since a shop closes only once.
    Otherwise each counts as a whole day.
    """
    if not is_dated(index):
        raise InputError("holidays needs dates in the index of y. Give it some, or use covariates.")
    stamps = as_dates(index.append(extend(index, steps + 1))).tz_localize(None)
    days = stamps.to_numpy().astype("datetime64[D]")
    starts = days[:-1]
    ends = np.maximum(days[1:], starts + np.timedelta64(1, "D"))
    dates_by_holiday = [np.array(dates, dtype="datetime64[D]") for dates in holidays.values()]
    # The empty array lets there be no holidays at all.
    all_dates = np.concatenate([days[:0], *dates_by_holiday])
    distinct_dates, holidays_on_date = np.unique(all_dates, return_counts=True)
    columns = np.zeros((len(ends), len(dates_by_holiday)))
    for column, dates in enumerate(dates_by_holiday):
        if shared:
            weights = 1 / holidays_on_date[np.searchsorted(distinct_dates, dates)]
        else:
            weights = np.ones(len(dates))
        cumulative = np.r_[0, np.cumsum(weights)]
        before_end = cumulative[np.searchsorted(dates, ends)]
        before_start = cumulative[np.searchsorted(dates, starts)]
        columns[:, column] = before_end - before_start
    return columns

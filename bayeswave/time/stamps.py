"""Converting any pandas index to a time index: one of dates, periods, durations or numbers.

Throughout, `argument` names the input in messages.
"""

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.time.axis import SHORTEST_DAY
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import PREVIEW_ROWS
from bayeswave.time.parsing.number_dates import number_reading, year_dot_month
from bayeswave.time.parsing.time_columns import TimeColumns
from bayeswave.time.timetables import model_day_of_year

#: The zones tried for stamps in UTC that follow summer time: one for each common pair of winter
#: and summer offsets.
_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "America/Chicago",
    "America/Denver", "America/Los_Angeles", "America/Anchorage", "America/Halifax",
    "America/St_Johns", "America/Sao_Paulo", "America/Santiago", "America/Mexico_City",
    "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
# Numbers in an index are read as dates, such as 180001 for YYYYMM, only from this year on.
_FIRST_COMPACT_YEAR = 1800


def as_time_index(index: pd.Index, argument: str) -> pd.Index:
    """Convert an index to a time index. Labels that are no times become row numbers."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            f"{argument} has a MultiIndex. Give it one time index, for example with unstack(); "
            "or give several series to bw.fit_many."
        )
    if isinstance(index, pd.DatetimeIndex):
        return _in_inferred_zone(index, argument)
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if pd.api.types.is_numeric_dtype(index.dtype) and not pd.api.types.is_bool_dtype(index.dtype):
        return _from_numbers(index)
    if len(index) and hasattr(index[0], "calendar"):
        return _from_model_calendar(index, argument)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy(), name=index.name)
    return _from_objects(index, argument)


def _from_objects(index: pd.Index, argument: str) -> pd.Index:
    """Convert an index of Python objects or text, by the type that pandas infers for them."""
    kind = index.inferred_type
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind in ("date", "datetime", "datetime64"):
        has_zone = [getattr(stamp, "tzinfo", None) is not None for stamp in index]
        if any(has_zone) and not all(has_zone):
            raise InputError(
                f"{argument} mixes time stamps with and without a time zone. Use one kind."
            )
        stamps = pd.DatetimeIndex(pd.to_datetime(index, utc=any(has_zone)))
        return _in_inferred_zone(stamps, argument)
    if kind == "interval":
        return as_time_index(pd.IntervalIndex(index).left, argument)
    if kind == "integer":
        return _from_numbers(index.astype("int64"))
    if kind in ("string", "time", "mixed") and len(index):
        return _from_text(index, argument)
    return pd.RangeIndex(len(index))


def _from_numbers(index: pd.Index) -> pd.Index:
    """Convert numbers that spell dates, such as YYYYMM or YYYY.MM. Others, even years, are kept."""
    is_integer = pd.api.types.is_integer_dtype(index.dtype) and not index.hasnans
    if not isinstance(index, pd.RangeIndex):
        index = index.astype("int64" if is_integer else "float64")
    if not is_integer and len(index) > 1 and 1500 < index[0] < 2200:
        months = year_dot_month(index.to_series())
        # Only a change of year after .12 tells months from hundredths of a year.
        if months is not None and months.index.year.nunique() > 1:
            return months.index.rename(index.name)
        return index
    if len(index) and index[0] >= 100 * _FIRST_COMPACT_YEAR + 1:
        reading = number_reading(index.to_series(), serial=False, years=False)
        if reading is None or not reading.form.startswith("YYYY"):
            return index
        # Ten digits could as well count seconds, so the dates must also be plausible and regular.
        if (
            reading.index[0].year >= _FIRST_COMPACT_YEAR
            and len(index) > 1
            and reading.filled_share > 0
        ):
            return reading.index.rename(index.name)
    return index


def _from_text(index: pd.Index, argument: str) -> pd.Index:
    """Parse text as numbers or dates. Anything else becomes row numbers."""
    cells = pd.Series(index.astype(str).str.strip())
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().all():
        is_monotonic = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
        stamps = _from_numbers(pd.Index(numbers))
        if is_monotonic or isinstance(stamps, pd.DatetimeIndex):
            return stamps
        return pd.RangeIndex(len(index))  # numbers in no order are labels, and not times
    columns = TimeColumns(cells.to_frame(str(index.name or "label")), given=True)
    try:
        readings = columns.readings()
    except InputError as error:
        # The parser's message is about a file: keep its fault, without the line or the remedy.
        after_location = str(error).partition(": ")[2]
        fault = after_location.partition(". ")[0] or "a stamp is missing"
        raise InputError(
            f"The index of {argument} holds text that is not all dates of one kind: {fault}. "
            "Convert it with pandas.to_datetime."
        ) from None
    if readings:
        best = readings[0]
        if best.remark:
            warn(best.remark)
        stamps = best.index.rename(index.name)
        if not isinstance(stamps, pd.DatetimeIndex):
            return stamps
        if stamps.tz is not None and cells.str.match(r"\d{4}-").all():
            stamps = stamps.tz_convert("UTC")
        return _in_inferred_zone(stamps, argument)
    if columns.explain_unread() or cells.head(PREVIEW_ROWS).map(dates.is_date).any():
        warn(
            f"The index of {argument} looks like time ({index[0]!r}), but gives no whole dates. "
            "Its rows are counted in the order given. Convert it with pandas.to_datetime."
        )
    return pd.RangeIndex(len(index))


def _in_inferred_zone(index: pd.DatetimeIndex, argument: str) -> pd.DatetimeIndex:
    """Convert daily or slower stamps from UTC to the zone in which they were taken, with a warning.

    A fixed local time of day shows in UTC as two times, an hour apart, that switch with summer
    time. The zone is one in which all stamps have a single time of day. Any other index is kept.
    """
    if str(index.tz) != "UTC" or index.freq is not None or len(index) < 3 or index.hasnans:
        return index
    if abs(index[1] - index[0]) < pd.Timedelta(seconds=SHORTEST_DAY):
        return index
    in_utc = _times_of_day(index)
    # Two times that are an hour apart across midnight differ by 23 hours.
    if len(in_utc) != 2 or abs(in_utc[1] - in_utc[0]) not in pd.to_timedelta(["1h", "23h"]):
        return index
    time_by_zone = {}
    for zone in _ZONES:
        local_times = _times_of_day(index.tz_convert(zone).tz_localize(None))
        if len(local_times) == 1:
            time_by_zone[zone] = local_times[0]
    if not time_by_zone:
        return index
    # The earliest time of day wins, which is midnight if any zone has that.
    zone = min(time_by_zone, key=time_by_zone.__getitem__)
    warn(
        f"The stamps of {argument} follow summer time, as in {zone}, and are read in "
        "that zone. To choose another, convert the index to it (--timezone)."
    )
    return index.tz_convert(zone)


def _times_of_day(index: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """Return the distinct times since midnight."""
    return (index - index.normalize()).unique()


def _from_model_calendar(index: pd.Index, argument: str) -> pd.DatetimeIndex:
    """Convert the cftime dates of a climate model to real ones.

    Daily data of a 360-day year are spread evenly over the real year, which skips five or six days.
    """
    fields = ("year", "month", "day", "hour", "minute", "second")
    numbers = np.array([[getattr(stamp, field) for field in fields] for stamp in index])
    year, month, day, hour, minute, second = numbers.T
    years = (year - 1970).astype("M8[Y]")
    months = years.astype("M8[M]") + (month - 1).astype("m8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_finer_than_monthly = len(np.unique(days)) > len(np.unique(months))
    if not is_finer_than_monthly:  # the 30th of February stands for that month's end
        days = np.minimum(days, months + np.timedelta64(1, "M") - np.timedelta64(1, "D"))
    elif index[0].calendar == "360_day":
        new_year = years.astype("M8[D]")
        next_new_year = (years + np.timedelta64(1, "Y")).astype("M8[D]")
        days_in_year = (next_new_year - new_year).astype(int)
        model_day = 30 * (month - 1) + day - 1
        days = new_year + model_day_of_year(model_day, days_in_year).astype("m8[D]")
    elif (days.astype("M8[M]") != months).any():
        raise InputError(
            f"{argument} has dates of the calendar {index[0].calendar!r} that no real year has. "
            "Convert it with xarray's convert_calendar('noleap')."
        )
    if year.min() < 1 or year.max() > 9999:
        raise InputError(f"{argument} has years outside 1 to 9999. Shift them into that range.")
    time_of_day = (3600 * hour + 60 * minute + second).astype("m8[s]")
    return pd.DatetimeIndex((days + time_of_day).astype("M8[us]"), name=index.name)

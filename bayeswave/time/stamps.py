"""Any index as one of dates, periods, durations or numbers."""

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.time.parsing import dates
from bayeswave.time.parsing.date_forms import number_reading, year_dot_month
from bayeswave.time.parsing.time_columns import TimeColumns
from bayeswave.time.timetables import model_day_of_year

#: One zone for each common pair of offsets, to find the clock behind stamps kept in UTC.
_ZONES = (
    "Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "America/Chicago",
    "America/Denver", "America/Los_Angeles", "America/Anchorage", "America/Halifax",
    "America/St_Johns", "America/Sao_Paulo", "America/Santiago", "America/Mexico_City",
    "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip


def as_time_index(index: pd.Index, argument: str) -> pd.Index:
    """Turn an index into one of dates, periods, durations or numbers. Other labels become rows."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            f"{argument} has a MultiIndex. Give it one time index, for example with unstack(); "
            "or give several series to bw.fit_many."
        )
    if isinstance(index, pd.DatetimeIndex):
        return _by_local_clock(index, argument)
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if pd.api.types.is_numeric_dtype(index.dtype) and not pd.api.types.is_bool_dtype(index.dtype):
        return _from_numbers(index)
    if len(index) and hasattr(index[0], "calendar"):
        return _from_model_calendar(index, argument)
    index = (
        pd.Index(index.to_numpy(), name=index.name)
        if isinstance(index, pd.CategoricalIndex)
        else index
    )
    kind = index.inferred_type
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind in ("date", "datetime", "datetime64"):
        aware = {getattr(stamp, "tzinfo", None) is not None for stamp in index}
        if len(aware) > 1:
            raise InputError(
                f"{argument} mixes time stamps with and without a time zone. Use one kind."
            )
        return _by_local_clock(
            pd.DatetimeIndex(pd.to_datetime(index, utc=aware == {True})), argument
        )
    if kind == "interval":
        return as_time_index(pd.IntervalIndex(index).left, argument)
    if kind == "integer":
        return _from_numbers(index.astype("int64"))
    return (
        _from_text(index, argument)
        if kind in ("string", "time", "mixed") and len(index)
        else pd.RangeIndex(len(index))
    )


def _from_numbers(index: pd.Index) -> pd.Index:
    """Numbers stay, years too, unless they are compact dates such as YYYYMM."""
    whole = pd.api.types.is_integer_dtype(index.dtype) and not index.hasnans
    if not isinstance(index, pd.RangeIndex):
        index = index.astype("int64" if whole else "float64")
    if not whole and len(index) > 1 and 1500 < index[0] < 2200:
        months = year_dot_month(index.to_series())
        # Hundredths of a year would pass from .12 to .13.
        return (
            months.index.rename(index.name) if months and months.index.year.nunique() > 1 else index
        )
    if len(index) and index[0] >= 180_001:
        reading = number_reading(index.to_series(), serial=False, years=False)
        # Ten digits could as well count seconds, and a run of them passes for hours of a day.
        if (
            reading
            and reading.form.startswith("YYYY")
            and reading.index[0].year >= 1800
            and (len(index) > 1 and reading.filled > 0)
        ):
            return reading.index.rename(index.name)
    return index


def _from_text(index: pd.Index, argument: str) -> pd.Index:
    cells = pd.Series(index.astype(str).str.strip())
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.notna().all():
        in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
        found = _from_numbers(pd.Index(numbers))
        return (
            found if in_order or isinstance(found, pd.DatetimeIndex) else pd.RangeIndex(len(index))
        )
    columns = TimeColumns(cells.to_frame(str(index.name or "label")), given=True)
    try:
        readings = columns.readings()
    except InputError as error:
        fault = str(error).partition(": ")[2].partition(". ")[0] or "a stamp is missing"
        raise InputError(
            f"The index of {argument} holds text that is not all dates of one kind: {fault}. "
            "Convert it with pandas.to_datetime."
        ) from None
    if readings:
        if readings[0].remark:
            warn(readings[0].remark)
        found = readings[0].index.rename(index.name)
        if getattr(found, "tz", None) is not None and cells.str.match(r"\d{4}-").all():
            found = found.tz_convert("UTC")
        return _by_local_clock(found, argument) if isinstance(found, pd.DatetimeIndex) else found
    if columns.unread() or cells.head(50).map(dates.is_date).any():
        warn(
            f"The index of {argument} looks like time ({index[0]!r}), but gives no whole dates. "
            "Its rows are counted in the order given. Convert it with pandas.to_datetime."
        )
    return pd.RangeIndex(len(index))


def _by_local_clock(index: pd.DatetimeIndex, argument: str) -> pd.DatetimeIndex:
    """Daily or slower stamps whose hour in UTC follows summer time, in a zone where it does not."""
    if str(index.tz) != "UTC" or index.freq is not None or len(index) < 3 or index.hasnans:
        return index
    if abs(index[1] - index[0]) < pd.Timedelta(hours=23):
        return index
    times = (index - index.normalize()).unique()
    if len(times) != 2 or abs(times[1] - times[0]) not in pd.to_timedelta(["1h", "23h"]):
        return index
    clocks = {}
    for zone in _ZONES:
        wall = index.tz_convert(zone).tz_localize(None)
        if len(clock := (wall - wall.normalize()).unique()) == 1:
            clocks[zone] = clock[0]
    if not clocks:
        return index
    zone = min(clocks, key=clocks.__getitem__)  # midnight, if one has it
    warn(
        f"The stamps of {argument} follow summer time, as in {zone}, and are read in "
        "that zone. To choose another, convert the index to it (--timezone)."
    )
    return index.tz_convert(zone)


def _from_model_calendar(index: pd.Index, argument: str) -> pd.DatetimeIndex:
    """Dates of cftime. The 360 days of a model's year are spread over the real one."""
    fields = ("year", "month", "day", "hour", "minute", "second")
    year, month, day, hour, minute, second = np.array(
        [[getattr(t, f) for f in fields] for t in index]
    ).T
    starts = (year - 1970).astype("M8[Y]")
    months = starts.astype("M8[M]") + (month - 1).astype("m8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    daily = len(np.unique(days)) > len(np.unique(months))
    if index[0].calendar == "360_day" and daily:
        lengths = (
            (starts + np.timedelta64(1, "Y")).astype("M8[D]") - starts.astype("M8[D]")
        ).astype(int)
        days = starts.astype("M8[D]") + model_day_of_year(
            30 * (month - 1) + day - 1, lengths
        ).astype("m8[D]")
    elif not daily:  # the 30th of February stands for that month's end
        days = np.minimum(days, months + np.timedelta64(1, "M") - np.timedelta64(1, "D"))
    elif (days.astype("M8[M]") != months).any():
        raise InputError(
            f"{argument} has dates of the calendar {index[0].calendar!r} that no real year has. "
            "Convert it with xarray's convert_calendar('noleap')."
        )
    if year.min() < 1 or year.max() > 9999:
        raise InputError(f"{argument} has years outside 1 to 9999. Shift them into that range.")
    clock = (3600 * hour + 60 * minute + second).astype("m8[s]")
    return pd.DatetimeIndex((days + clock).astype("M8[us]"), name=index.name)

"""Regular time axes: finding the calendar behind an index, completing it and continuing it."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, UnevenTimesError
from bayeswave.core.typing import Array

_DAY = pd.Timedelta(days=1)
_YEAR_SECONDS = 365.25 * 86400
_SPARSE_SLOTS, _SPARSE_RATIO = 10_000, 20


def as_time_index(index: pd.Index, argument: str) -> pd.Index:
    """Turn an index into one of dates, periods, durations or numbers. Other labels become rows."""
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            f"{argument} has a MultiIndex. Give it one time index, for example with unstack()."
        )
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex | pd.RangeIndex):
        return index
    if pd.api.types.is_numeric_dtype(index.dtype) and not pd.api.types.is_bool_dtype(index.dtype):
        whole = pd.api.types.is_integer_dtype(index.dtype) and not index.hasnans
        return index.astype("int64" if whole else "float64")
    kind = index.inferred_type
    if kind == "period":
        return pd.PeriodIndex(index)
    if kind in ("date", "datetime", "datetime64"):
        aware = {getattr(stamp, "tzinfo", None) is not None for stamp in index}
        if len(aware) > 1:
            raise InputError(
                f"{argument} mixes time stamps with and without a time zone. Use one kind."
            )
        return pd.DatetimeIndex(pd.to_datetime(index, utc=aware == {True}))
    if kind == "string" and index.str.match(r"\d{4}-\d\d").all():
        zoned = bool(index.str.contains(r":\d\d(?:Z|[+-]\d\d:?\d\d)$").all())
        try:
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601", utc=zoned))
        except ValueError as error:
            raise InputError(
                f"The index of {argument} holds text that is not all dates of one kind. "
                "Convert it with pandas.to_datetime."
            ) from error
    return pd.RangeIndex(len(index))


def complete(index: pd.Index, argument: str) -> tuple[pd.Index, Array | None]:
    """The regular grid that holds every stamp, and each stamp's row (None if they are the grid)."""
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return index, None
    if index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise InputError(f"{argument} has no time stamp in row {row}. Drop or date that row.")
    dated = isinstance(index, pd.DatetimeIndex)
    if len(index) < 2 or (dated and index.freq is not None and index[1] > index[0]):
        return index, None
    if not index.is_unique:
        raise UnevenTimesError(
            f"{argument} has the duplicate time stamp {index[index.duplicated()][0]}. Drop or "
            "average the duplicates; if clocks went back, give the index its time zone."
        )
    ordered = index if index.is_monotonic_increasing else index.sort_values()
    step, rows = _calendar(ordered, argument)
    slots = int(rows[-1]) + 1
    if too_sparse(slots, len(index)):
        at = int(np.argmax(np.diff(rows)))
        raise InputError(
            f"{argument} has {len(index):,} rows but would span {slots:,} time steps: it jumps "
            f"from {ordered[at]} to {ordered[at + 1]}. Correct or drop the stray time stamp."
        )
    grid = _run(ordered, 0, step, slots).rename(index.name)
    if not grid[rows].equals(ordered):
        # Mid-month dates and rounded floats lie near the grid: the user's own labels are kept.
        labels = grid.to_series(index=np.arange(slots))
        labels.iloc[rows] = ordered
        grid = pd.Index(labels, name=index.name)
    if slots == len(index) and ordered is index:
        return grid, None
    return grid, rows if ordered is index else rows[ordered.get_indexer(index)]


def too_sparse(slots: float, rows: int) -> bool:
    """Whether a grid is so long and so empty that it comes from a stray date, not from gaps."""
    return slots > max(_SPARSE_SLOTS, _SPARSE_RATIO * rows)


def extend(index: pd.Index, horizon: int) -> pd.Index:
    """The `horizon` stamps that follow a regular index."""
    step = step_of(index)
    message = f"{horizon:,} steps after {index[-1]} pass the calendar's end. Lower horizon."
    if hasattr(index, "year"):
        years = horizon * (step_seconds(index[-8:]) or 0) / _YEAR_SECONDS
        if index[-1].year + years > datetime.MAXYEAR:
            raise InputError(message)
    try:
        return _run(index, -1, step, horizon + 1)[1:].rename(index.name)
    except (OverflowError, ValueError) as error:  # stamps in nanoseconds end in 2262
        raise InputError(message) from error


def step_of(index: pd.Index) -> Any:
    """The step of a regular index: an offset, a duration or a number."""
    if isinstance(index, pd.RangeIndex):
        return index.step
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return index.freq
    if len(index) < 2:
        return _DAY if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else 1
    return _calendar(index, "The index")[0]


def step_seconds(index: pd.Index) -> float | None:
    """The mean length of a step in seconds, or None if the index does not tell."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or len(index) < 2:
        return None
    return float((index[-1] - index[0]).total_seconds() / (len(index) - 1))


def steps_per_year(index: pd.Index) -> float | None:
    """How many steps make a year, or None if the index does not tell."""
    seconds = step_seconds(index)
    return None if seconds is None else _YEAR_SECONDS / seconds


def calendar_periods(index: pd.Index) -> tuple[float, ...]:
    """The lengths in steps of a day, a week and a year, where they span at least two."""
    seconds = step_seconds(index)
    if seconds is None:
        return ()
    if seconds > 27 * 86400:
        periods = [12 / round(12 * seconds / _YEAR_SECONDS)]
    elif isinstance(getattr(index, "freq", None), pd.offsets.BusinessDay):
        periods = [5.0, 5 * 365.25 / 7]
    else:
        seconds = 86400 * round(seconds / 86400) if seconds > 82800 else seconds
        periods = [round(span / seconds, 6) for span in (86400, 7 * 86400, _YEAR_SECONDS)]
    return tuple(period for period in periods if period >= 2)


def periods_in(period: float | Sequence[float]) -> tuple[float, ...]:
    """The cycles that a setting `period` names, shortest first. A period of 1 is no cycle."""
    return tuple(sorted({float(length) for length in np.ravel(period) if length >= 2}))


def time_unit(index: pd.Index, steps: float = 1.0) -> tuple[float, str]:
    """A unit that suits a span of `steps`: the length of one step in it, and its plural name."""
    seconds = step_seconds(index)
    if seconds is None:
        return 1.0, "steps"
    if seconds > 27 * 86400:
        seconds = round(12 * seconds / _YEAR_SECONDS) * _YEAR_SECONDS / 12
    for name, size, least in (
        ("years", _YEAR_SECONDS, 2),
        ("months", _YEAR_SECONDS / 12, 2),
        ("days", 86400.0, 3),
        ("hours", 3600.0, 2),
        ("minutes", 60.0, 2),
    ):
        if steps * seconds >= least * size or seconds >= 0.999 * size:
            return seconds / size, name
    return seconds, "seconds"


def describe_span(index: pd.Index, steps: float) -> str:
    """A number of steps in the series' own time units, such as "16 hours"."""
    size, unit = time_unit(index, steps)
    amount = f"{steps * size:.3g}" if steps * size < 1000 else f"{steps * size:,.0f}"
    return f"{amount} {unit[:-1] if amount == '1' else unit}"


def describe_rows(index: pd.Index, flagged: Array) -> str:
    """Where the flagged rows are, for a message."""
    rows = np.flatnonzero(flagged)
    word = "row " if isinstance(index, pd.RangeIndex) else ""
    shown = ", ".join(f"{word}{describe_stamp(index[row])}" for row in rows[:3])
    return shown + (f" and {len(rows) - 3:,} more" if len(rows) > 3 else "")


def describe_stamp(stamp: Any) -> str:
    """A time stamp without a time of day that says nothing."""
    return str(stamp).removesuffix(" 00:00:00")


def _run(index: pd.Index, start: int, step: Any, count: int) -> pd.Index:
    """`count` stamps, beginning with ``index[start]``."""
    first = index[start]
    if isinstance(index, pd.DatetimeIndex):
        if isinstance(step, _WallClock):
            wall = pd.date_range(first.tz_localize(None), periods=count, freq=step.duration)
            summer = np.ones(count, dtype=bool)
            local = wall.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")
            return local.as_unit(index.unit)
        return pd.date_range(first, periods=count, freq=step, unit=index.unit)
    if isinstance(index, pd.PeriodIndex):
        ordinals = first.ordinal + step * np.arange(count)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.timedelta_range(first, periods=count, freq=step).as_unit(index.unit)
    if index.dtype.kind == "i":
        return pd.RangeIndex(first, first + step * count, step)
    return pd.Index(first + step * np.arange(count))


class _WallClock:
    """A step kept by the local clock, whose true length varies when the clocks change."""

    def __init__(self, duration: pd.Timedelta) -> None:
        self.duration = duration


def _calendar(index: pd.Index, argument: str) -> tuple[Any, Array]:
    """The step of a sorted index and the row of each stamp."""
    if isinstance(index, pd.DatetimeIndex):
        found = _months(index) or _days(index) or _durations(index)
    elif isinstance(index, pd.TimedeltaIndex):
        found = _durations(index)
    elif isinstance(index, pd.PeriodIndex):
        found = _multiples(index.asi8)
    elif index.dtype.kind == "i":
        found = _multiples(index.to_numpy())
    else:
        found = _near_multiples(index.to_numpy())
    if found is None:
        numbers = index.asi8 if hasattr(index, "asi8") else index.to_numpy()
        jumps = np.diff(numbers)
        usual = np.sort(jumps)[len(jumps) // 2]
        at = int(np.argmax(np.abs(jumps / usual - np.round(jumps / usual)) + (jumps < usual)))
        raise UnevenTimesError(
            f"{argument} is not regularly spaced: {index[at + 1]} follows {index[at]}. "
            "Round the time stamps, or resample to a regular step."
        )
    return found


def _multiples(numbers: Array) -> tuple[int, Array] | None:
    """Whole numbers on a grid. A step that hardly ever occurs is a stray stamp, not the grid."""
    jumps = np.diff(numbers)
    step = int(np.gcd.reduce(jumps))
    if jumps.min() <= 0 or np.mean(jumps == step) < 0.1:
        return None
    return step, (numbers - numbers[0]) // step


def _near_multiples(numbers: Array) -> tuple[float, Array] | None:
    jumps = np.diff(numbers)
    if not np.isfinite(jumps).all():
        return None
    counts = np.round(jumps / np.mean(jumps[jumps < 1.5 * np.quantile(jumps, 0.1)]))
    rows = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    step = (numbers[-1] - numbers[0]) / rows[-1]
    if counts.min() < 1 or np.abs(numbers - numbers[0] - rows * step).max() > 0.15 * step:
        return None
    return float(step), rows


def _months(index: pd.DatetimeIndex) -> tuple[Any, Array] | None:
    if (index[1:] - index[:-1]).min() < 25 * _DAY:
        return None
    found = _multiples(np.asarray(index.year * 12 + index.month, dtype=np.int64))
    if found is None:
        return None
    months, rows = found
    offsets = pd.offsets
    for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd):
        if all(kind().is_on_offset(stamp) for stamp in index):
            return kind(months), rows
    if len(set(index.day)) > 1 and len(set(np.diff(index.tz_localize(None).asi8))) == 1:
        return None  # every 28 or 30 days, which only happens to fall in successive months
    return pd.DateOffset(months=months), rows


def _days(index: pd.DatetimeIndex) -> tuple[Any, Array] | None:
    wall = index.tz_localize(None)
    clock = wall - wall.normalize()
    if not (clock == clock[0]).all():
        return None
    dates = wall.to_numpy().astype("datetime64[D]")
    found = _multiples(dates.astype(np.int64))
    if found is None:
        return None
    days, rows = found
    if days == 1 and rows[-1] >= len(rows) + 1 and (wall.day_of_week < 5).all():
        return pd.offsets.BDay(), np.busday_count(dates[0], dates)
    return pd.offsets.Day(days), rows


def _durations(index: pd.Index) -> tuple[Any, Array] | None:
    found = _multiples(index.asi8)
    if found is not None:
        return pd.Timedelta(found[0], unit=index.unit), found[1]
    if getattr(index, "tz", None) is not None:
        found = _multiples(index.tz_localize(None).asi8)
        if found is not None:
            return _WallClock(pd.Timedelta(found[0], unit=index.unit)), found[1]
    return None

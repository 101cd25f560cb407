"""Regular time axes: completing an index, continuing it, and describing its spans."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, UnevenTimesError, warn
from bayeswave.core.typing import Array
from bayeswave.time.calendars import DAY, Calendar, find_calendar, run_from
from bayeswave.time.timetables import Timetable

_YEAR_SECONDS = 365.25 * 86400
_SPARSE_SLOTS, _SPARSE_RATIO = 10_000, 20
#: Seconds in the day on which summer time starts. Rows farther apart are daily or longer means.
SHORTEST_DAY = 23 * 3600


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
            f"{argument} has the duplicate time stamp {index[index.duplicated()][0]}. If "
            "clocks went back, give the index its time zone (--timezone). If these are several "
            "series, use fit_many (--by). If the time has further parts, name their columns "
            "(--time). Otherwise average the duplicates."
        )
    ordered = index if index.is_monotonic_increasing else index.sort_values()
    step, rows, first = _calendar(ordered, argument)
    slots = int(rows[-1]) + 1
    if too_sparse(slots, len(index)):
        at = int(np.argmax(np.diff(rows)))
        raise InputError(
            f"{argument} has {len(index):,} rows but would span {slots:,} time steps: it jumps "
            f"from {ordered[at]} to {ordered[at + 1]}. Correct or drop the stray time stamp."
        )
    grid = run_from(ordered, ordered[0] if first is None else first, step, slots).rename(index.name)
    if first is not None:
        moved = abs(grid[rows] - ordered)
        warn(
            f"{np.sum(moved > pd.Timedelta(0)):,} time stamps of {argument} lie off its step of "
            f"{describe_span(grid, 1)}, the furthest at "
            f"{describe_stamp(ordered[moved.argmax()])} by {moved.max().to_pytimedelta()}. "
            "They are put on that grid."
        )
    elif not grid[rows].equals(ordered):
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
        return run_from(index, index[-1], step, horizon + 1)[1:].rename(index.name)
    except (OverflowError, ValueError) as error:  # stamps in nanoseconds end in 2262
        raise InputError(message) from error


def step_of(index: pd.Index) -> Any:
    """The step of a regular index: an offset, a duration or a number."""
    if isinstance(index, pd.RangeIndex):
        return index.step
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return index.freq
    if len(index) < 2:
        return DAY if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else 1
    return _calendar(index, "The index").step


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
        custom = isinstance(index.freq, pd.offsets.CustomBusinessDay)
        week = float(index.freq.calendar.weekmask.sum()) if custom else 5.0
        periods = [week, week * 365.25 / 7]
    elif (table := timetable_of(index)) is not None:
        day, week = float(len(table.times)), float(table.open.sum())
        periods = [day] if week % day == 0 else []
        periods += [day * table.year] if table.year else [week, week * 365.25 / 7]
    else:
        seconds = 86400 * round(seconds / 86400) if seconds > 82800 else seconds
        periods = [round(span / seconds, 6) for span in (86400, 7 * 86400, _YEAR_SECONDS)]
    return tuple(period for period in periods if period >= 2)


def timetable_of(index: pd.Index) -> Timetable | None:
    """The timetable of a complete index that skips some hours or dates."""
    if not isinstance(index, pd.DatetimeIndex) or index.freq is not None or len(index) < 3:
        return None
    found = find_calendar(index) if index.is_monotonic_increasing and index.is_unique else None
    return found.step if found and isinstance(found.step, Timetable) else None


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


def own_unit(index: pd.Index, steps: float = 1.0) -> tuple[float, str]:
    """`time_unit`, which for an index of numbers, such as decimal years, is that of the index."""
    if index.dtype.kind in "fi" and len(index) > 1:
        step = float((index[-1] - index[0]) / (len(index) - 1))
        return step, "steps" if step == 1 else "units of time"
    return time_unit(index, steps)


def describe_period(index: pd.Index, steps: float) -> str:
    """`describe_span` in the unit of `own_unit`."""
    size, unit = own_unit(index, steps)
    return f"{steps * size:.3g} {unit}" if unit == "units of time" else describe_span(index, steps)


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


def _calendar(index: pd.Index, argument: str) -> Calendar:
    """The calendar of a sorted index."""
    found = find_calendar(index)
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


def is_dated(index: pd.Index) -> bool:
    """Whether the rows have a place in the calendar."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def as_dates(index: pd.Index) -> pd.Index:
    """Periods as the dates at which they start. Any other index stays."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index

"""Regular time axes: filling in absent stamps, extending an axis, and describing it in words."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, UnevenTimesError, warn
from bayeswave.core.typing import Array
from bayeswave.time.calendars import DAY, CalendarGrid, find_calendar, regular_index
from bayeswave.time.timetables import Timetable

_DAY_SECONDS = 86400
_YEAR_SECONDS = 365.25 * _DAY_SECONDS
#: Seconds in the day on which summer time starts. Rows farther apart are daily or longer means.
SHORTEST_DAY = 23 * 3600
# A step of more seconds than this is taken for a whole number of months.
_MONTHLY_ABOVE = 27 * _DAY_SECONDS
# A grid of up to this many rows is accepted however few of them have a stamp.
_MAX_ROWS_IF_SPARSE = 10_000
# A longer grid may have up to this many rows for each stamp.
_MAX_ROWS_PER_STAMP = 20
# The units for describing a span: the name, the length in seconds, and how many of the unit the
# span must reach for it to be used.
_UNITS = (
    ("years", _YEAR_SECONDS, 2),
    ("months", _YEAR_SECONDS / 12, 2),
    ("days", _DAY_SECONDS, 3),
    ("hours", 3600, 2),
    ("minutes", 60, 2),
)
# A message lists this many rows, and counts the rest.
_ROWS_LISTED = 3


def complete_index(index: pd.Index, argument: str) -> tuple[pd.Index, Array | None]:
    """Sort an index and fill in its absent stamps.

    Return the regular index, and the row on it of each given stamp. The rows are None if the
    stamps were already in order and complete. `argument` names the input in messages.
    """
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return index, None
    if index.hasnans:
        row = int(np.flatnonzero(index.isna())[0])
        raise InputError(f"{argument} has no time stamp in row {row}. Drop or date that row.")
    has_frequency = isinstance(index, pd.DatetimeIndex) and index.freq is not None
    if len(index) < 2 or (has_frequency and index[1] > index[0]):
        return index, None
    if not index.is_unique:
        raise UnevenTimesError(
            f"{argument} has the duplicate time stamp {index[index.duplicated()][0]}. If "
            "clocks went back, give the index its time zone (--timezone). If these are several "
            "series, use fit_many (--by). If the time has further parts, name their columns "
            "(--time). Otherwise average the duplicates."
        )
    is_sorted = index.is_monotonic_increasing
    ordered = index if is_sorted else index.sort_values()
    grid = _require_calendar(ordered, argument)
    completed = _index_of_grid(grid, ordered, argument)
    if not is_sorted:
        return completed, grid.rows[ordered.get_indexer(index)]
    has_gaps = grid.rows[-1] + 1 != len(index)
    return completed, grid.rows if has_gaps else None


def _index_of_grid(grid: CalendarGrid, stamps: pd.Index, argument: str) -> pd.Index:
    """Label every row of the grid of sorted stamps, and warn if stamps were snapped to it."""
    row_count = int(grid.rows[-1]) + 1
    if too_sparse(row_count, len(stamps)):
        widest = int(np.argmax(np.diff(grid.rows)))
        raise InputError(
            f"{argument} has {len(stamps):,} rows but would span {row_count:,} time steps: it "
            f"jumps from {stamps[widest]} to {stamps[widest + 1]}. Correct or drop the stray time "
            "stamp."
        )
    start = stamps[0] if grid.snapped_start is None else grid.snapped_start
    index = regular_index(stamps, start, grid.step, row_count).rename(stamps.name)
    if grid.snapped_start is not None:
        shifts = abs(index[grid.rows] - stamps)
        warn(
            f"{np.sum(shifts > pd.Timedelta(0)):,} time stamps of {argument} lie off its step of "
            f"{describe_span(index, 1)}, the furthest at "
            f"{describe_stamp(stamps[shifts.argmax()])} by {shifts.max().to_pytimedelta()}. "
            "They are put on that grid."
        )
    elif not index[grid.rows].equals(stamps):
        # Mid-month dates and rounded floats lie near the grid: the user's own labels are kept.
        labels = index.to_series(index=np.arange(row_count))
        labels.iloc[grid.rows] = stamps
        index = pd.Index(labels, name=stamps.name)
    return index


def too_sparse(slots: float, rows: int) -> bool:
    """Whether a grid of `slots` for `rows` stamps is so empty that a stray date must be why."""
    return slots > max(_MAX_ROWS_IF_SPARSE, _MAX_ROWS_PER_STAMP * rows)


def extend(index: pd.Index, horizon: int) -> pd.Index:
    """Return the `horizon` stamps that follow a regular index."""
    step = step_of(index)
    message = f"{horizon:,} steps after {index[-1]} pass the calendar's end. Lower horizon."
    if hasattr(index, "year"):
        years = horizon * (step_seconds(index[-8:]) or 0) / _YEAR_SECONDS
        if index[-1].year + years > datetime.MAXYEAR:
            raise InputError(message)
    try:
        return regular_index(index, index[-1], step, horizon + 1)[1:].rename(index.name)
    except (OverflowError, ValueError) as error:  # stamps in nanoseconds end in 2262
        raise InputError(message) from error


def step_of(index: pd.Index) -> Any:
    """Return the step of a regular index, in one of the forms of `CalendarGrid.step`.

    A single stamp without a frequency is given a step of one day, or of 1 if it is no date or
    duration.
    """
    if isinstance(index, pd.RangeIndex):
        return index.step
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        return index.freq
    if len(index) < 2:
        return DAY if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else 1
    return _require_calendar(index, "The index").step


def step_seconds(index: pd.Index) -> float | None:
    """Return the mean step in seconds, or None for an index of numbers or of a single stamp."""
    index = as_dates(index)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or len(index) < 2:
        return None
    return float((index[-1] - index[0]).total_seconds() / (len(index) - 1))


def steps_per_year(index: pd.Index) -> float | None:
    """Return how many steps make a year, or None if the length of a step is unknown."""
    seconds = step_seconds(index)
    return None if seconds is None else _YEAR_SECONDS / seconds


def calendar_periods(index: pd.Index) -> tuple[float, ...]:
    """Return the lengths in rows of a day, a week and a year: those that are at least 2 rows."""
    seconds = step_seconds(index)
    if seconds is None:
        return ()
    return tuple(period for period in _cycle_lengths(index, seconds) if period >= 2)


def _cycle_lengths(index: pd.Index, seconds: float) -> list[float]:
    """List the lengths in rows of the calendar's cycles, given the mean step in `seconds`."""
    if seconds > _MONTHLY_ABOVE:
        return [12 / _whole_months(seconds)]
    freq = getattr(index, "freq", None)
    if isinstance(freq, pd.offsets.BusinessDay):
        is_custom = isinstance(freq, pd.offsets.CustomBusinessDay)
        week = float(freq.calendar.weekmask.sum()) if is_custom else 5.0
        return [week, week * 365.25 / 7]
    timetable = timetable_of(index)
    if timetable is not None:
        day = float(len(timetable.times))
        week = float(timetable.is_open.sum())
        # If some days are shorter than others, the daily cycle has no fixed length in rows.
        daily = [day] if week % day == 0 else []
        if timetable.days_in_year:
            return [*daily, day * timetable.days_in_year]
        return [*daily, week, week * 365.25 / 7]
    if seconds > SHORTEST_DAY:  # summer time can leave the mean step just off whole days
        seconds = _DAY_SECONDS * round(seconds / _DAY_SECONDS)
    return [round(cycle / seconds, 6) for cycle in (_DAY_SECONDS, 7 * _DAY_SECONDS, _YEAR_SECONDS)]


def _whole_months(seconds: float) -> int:
    return round(12 * seconds / _YEAR_SECONDS)


def timetable_of(index: pd.Index) -> Timetable | None:
    """Return the timetable of a complete index that skips some hours or dates, or else None."""
    if not isinstance(index, pd.DatetimeIndex) or index.freq is not None or len(index) < 3:
        return None
    if not (index.is_monotonic_increasing and index.is_unique):
        return None
    grid = find_calendar(index)
    return grid.step if grid is not None and isinstance(grid.step, Timetable) else None


def periods_in(period: float | Sequence[float]) -> tuple[float, ...]:
    """Return the distinct lengths in a setting `period`, ascending. Those under 2 are no cycle."""
    return tuple(sorted({float(length) for length in np.ravel(period) if length >= 2}))


def time_unit(index: pd.Index, steps: float = 1.0) -> tuple[float, str]:
    """Choose a unit for a span of `steps`. Return the length of one step in it, and its name.

    The unit is the largest of which the span has a few, or which a single step fills. The name is
    plural, and is "steps" if the length of a step is unknown.
    """
    seconds = step_seconds(index)
    if seconds is None:
        return 1.0, "steps"
    if seconds > _MONTHLY_ABOVE:
        seconds = _whole_months(seconds) * _YEAR_SECONDS / 12
    for name, unit_seconds, min_count in _UNITS:
        if steps * seconds >= min_count * unit_seconds or seconds >= 0.999 * unit_seconds:
            return seconds / unit_seconds, name
    return seconds, "seconds"


def index_unit(index: pd.Index, steps: float = 1.0) -> tuple[float, str]:
    """Like `time_unit`, but an index of numbers, such as decimal years, keeps its own unit."""
    if index.dtype.kind in "fi" and len(index) > 1:
        step = float((index[-1] - index[0]) / (len(index) - 1))
        return step, "steps" if step == 1 else "units of time"
    return time_unit(index, steps)


def describe_period(index: pd.Index, steps: float) -> str:
    """Like `describe_span`, but in the unit of the index itself if that holds numbers."""
    step_length, unit = index_unit(index, steps)
    if unit == "units of time":
        return f"{steps * step_length:.3g} {unit}"
    return describe_span(index, steps)


def describe_span(index: pd.Index, steps: float) -> str:
    """Write a number of steps as a length of time, such as "16 hours"."""
    step_length, unit = time_unit(index, steps)
    length = steps * step_length
    amount = f"{length:.3g}" if length < 1000 else f"{length:,.0f}"
    if amount == "1":
        unit = unit.removesuffix("s")
    return f"{amount} {unit}"


def describe_rows(index: pd.Index, flagged: Array) -> str:
    """List the stamps of the first few flagged rows, and count the rest, for a message."""
    rows = np.flatnonzero(flagged)
    prefix = "row " if isinstance(index, pd.RangeIndex) else ""
    listed = ", ".join(f"{prefix}{describe_stamp(index[row])}" for row in rows[:_ROWS_LISTED])
    if len(rows) > _ROWS_LISTED:
        return f"{listed} and {len(rows) - _ROWS_LISTED:,} more"
    return listed


def describe_stamp(stamp: Any) -> str:
    """Write a time stamp, leaving out a time of day of 00:00:00 at its end."""
    return str(stamp).removesuffix(" 00:00:00")


def _require_calendar(index: pd.Index, argument: str) -> CalendarGrid:
    """Find the grid of a sorted index, or raise an error that names its most irregular step."""
    grid = find_calendar(index)
    if grid is not None:
        return grid
    numbers = index.asi8 if hasattr(index, "asi8") else index.to_numpy()
    differences = np.diff(numbers)
    median = np.sort(differences)[len(differences) // 2]
    multiples = differences / median
    # A difference below the median ranks first, and then one far from a whole multiple of it.
    irregularity = np.abs(multiples - np.round(multiples)) + (differences < median)
    worst = int(np.argmax(irregularity))
    raise UnevenTimesError(
        f"{argument} is not regularly spaced: {index[worst + 1]} follows {index[worst]}. "
        "Round the time stamps, or resample to a regular step."
    )


def is_dated(index: pd.Index) -> bool:
    """Whether the index holds dates or periods, as opposed to durations or numbers."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def as_dates(index: pd.Index) -> pd.Index:
    """Convert periods to the dates at which they start. Any other index is returned as it is."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index

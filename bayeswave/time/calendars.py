"""Inferring the regular grid, or calendar, on which sorted time stamps lie.

Stamps may be absent from the grid, so the step is in essence the greatest common divisor of their
differences: in months, in days, in business days or in elapsed time. Stamps that regularly skip
some hours or days get a `Timetable` as their step. Stamps that only lie near a grid, as a data
logger's do, are snapped to it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.timetables import Timetable, find_timetable

DAY = pd.Timedelta(days=1)
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# At least this share of the differences must be a single step. If their greatest common divisor
# hardly ever occurs, it comes from a stray stamp and is not the step.
_MIN_SINGLE_STEP_SHARE = 0.1
# Floats, such as rounded decimal years, may lie this share of a step from their grid.
_FLOAT_TOLERANCE = 0.15
# Stamps that are closer together than this are not monthly.
_SHORTEST_MONTHLY_STEP = 25 * DAY
# A time of day is rare if it has less than this share of the stamps of the median one.
_RARE_TIME_SHARE = 0.5

# Fewer stamps than this, at random times, would too often lie near some grid by chance.
_MIN_STAMPS_TO_SNAP = 8
# Any stamp may lie this share of a step from the grid that it is snapped to.
_MAX_JITTER = 0.2
# A stamp within this share of a step of the grid counts as on time.
_ON_TIME_TOLERANCE = 0.02
# If this share of the stamps is on time, the others may lie as far off as `_MAX_DISPLACEMENT`.
_MIN_ON_TIME_SHARE = 0.7
# As a share of a step. It lets a holiday move a weekly figure by up to three days.
_MAX_DISPLACEMENT = 0.45
# A round step is a multiple of one of these, which are listed from the roundest.
_ROUND_UNITS = ("7D", "1D", "1h", "1min", "1s", "100ms", "10ms", "1ms", "1us")
# A round step is tried if it differs from the typical difference by less than this share.
_ROUND_STEP_TOLERANCE = 0.05


class CalendarGrid(NamedTuple):
    """A regular grid, and where some stamps lie on it.

    Attributes
    ----------
    step
        A number, a duration, a pandas offset, a `WallClock`, a `DayOfMonth` or a `Timetable`.
    rows
        The row of each stamp, counted from 0 at the first.
    snapped_start
        The grid's first point if the stamps were snapped to it, and otherwise None.
    """

    step: Any
    rows: Array
    snapped_start: Any = None


@dataclass(frozen=True)
class WallClock:
    """A step that is constant in local time, so that its true length varies with summer time."""

    duration: pd.Timedelta


@dataclass(frozen=True)
class DayOfMonth:
    """A step of `months` that falls on one `day`, or on the last day of a shorter month."""

    months: int
    day: int


def find_calendar(index: pd.Index) -> CalendarGrid | None:
    """Find the grid of at least two sorted, distinct stamps. Return None if they are irregular."""
    if isinstance(index, pd.DatetimeIndex):
        return _grid_of_dates(index)
    if isinstance(index, pd.TimedeltaIndex):
        return _duration_grid(index) or _snapped_grid(index)
    if isinstance(index, pd.PeriodIndex):
        return _integer_grid(index.asi8)
    if index.dtype.kind == "i":
        return _integer_grid(index.to_numpy())
    return _float_grid(index.to_numpy())


def filled_share(index: pd.Index) -> float:
    """Return the share of their grid's rows that the stamps fill, or 0 if they have no grid."""
    distinct = index.unique().sort_values()
    grid = find_calendar(distinct) if len(distinct) > 1 else None
    return 0.0 if grid is None else len(distinct) / (grid.rows[-1] + 1)


def regular_index(like: pd.Index, first: Any, step: Any, count: int) -> pd.Index:
    """Make `count` stamps from `first` on, of the same type, unit and time zone as `like`."""
    if isinstance(like, pd.DatetimeIndex):
        return _regular_dates(like, first, step, count)
    if isinstance(like, pd.PeriodIndex):
        ordinals = first.ordinal + step * np.arange(count)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=like.freq)
    if isinstance(like, pd.TimedeltaIndex):
        return pd.timedelta_range(first, periods=count, freq=step).as_unit(like.unit)
    if like.dtype.kind == "i":
        return pd.RangeIndex(first, first + step * count, step)
    return pd.Index(first + step * np.arange(count))


def _regular_dates(
    like: pd.DatetimeIndex, first: pd.Timestamp, step: Any, count: int
) -> pd.DatetimeIndex:
    """Make `count` dates. A step that pandas lacks is taken in local time, and the zone added."""
    start = first.tz_localize(None)
    if isinstance(step, WallClock):
        local = pd.date_range(start, periods=count, freq=step.duration)
    elif isinstance(step, Timetable):
        local = step.next_stamps(start, count)
    elif isinstance(step, DayOfMonth):
        local = pd.date_range(start.replace(day=1), periods=count, freq=f"{step.months}MS")
        local += pd.to_timedelta(np.minimum(step.day, local.days_in_month) - 1, unit="D")
    else:
        return pd.date_range(first, periods=count, freq=step, unit=like.unit)
    # A local time that occurs twice, when the clocks go back, is taken for summer time.
    is_summer = np.ones(count, dtype=bool)
    zoned = local.tz_localize(like.tz, ambiguous=is_summer, nonexistent="shift_forward")
    return zoned.as_unit(like.unit)


def _grid_of_dates(index: pd.DatetimeIndex) -> CalendarGrid | None:
    """Find the grid of dates: an even step, a timetable that explains its gaps, or by snapping."""
    even = _monthly_grid(index) or _daily_grid(index) or _duration_grid(index)
    if even is not None:
        has_gaps = even.rows[-1] >= len(index)
        if has_gaps and _is_daily_or_shorter(even.step):
            return _timetable_grid(index, even.rows[-1] + 1) or even
        return even
    timetable = _timetable_grid(index, np.inf)
    if timetable is None or _has_rare_times(index):
        return _snapped_grid(index) or timetable
    return timetable


def _integer_grid(numbers: Array) -> CalendarGrid | None:
    """Find the grid of integers, whose step is the greatest common divisor of their differences."""
    differences = np.diff(numbers)
    step = int(np.gcd.reduce(differences))
    if differences.min() <= 0 or np.mean(differences == step) < _MIN_SINGLE_STEP_SHARE:
        return None
    return CalendarGrid(step, (numbers - numbers[0]) // step)


def _float_grid(numbers: Array) -> CalendarGrid | None:
    """Find the grid of floats, which may have been rounded."""
    differences = np.diff(numbers)
    if not np.isfinite(differences).all():
        return None
    # The smallest differences are single steps. Their mean tells how many steps each other spans.
    is_single_step = differences < 1.5 * np.quantile(differences, _MIN_SINGLE_STEP_SHARE)
    step_counts = np.round(differences / np.mean(differences[is_single_step]))
    rows = np.concatenate([[0], np.cumsum(step_counts)]).astype(np.int64)
    step = (numbers[-1] - numbers[0]) / rows[-1]
    if step_counts.min() < 1:
        return None
    if np.abs(numbers - numbers[0] - rows * step).max() > _FLOAT_TOLERANCE * step:
        return None
    return CalendarGrid(float(step), rows)


def _monthly_grid(index: pd.DatetimeIndex) -> CalendarGrid | None:
    """Find a step of whole months, and the place in the month at which the stamps fall."""
    if (index[1:] - index[:-1]).min() < _SHORTEST_MONTHLY_STEP:
        return None
    grid = _integer_grid(np.asarray(index.year * 12 + index.month, dtype=np.int64))
    if grid is None:
        return None
    months = grid.step
    offsets = pd.offsets
    for offset in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd):
        if all(offset().is_on_offset(stamp) for stamp in index):
            return CalendarGrid(offset(months), grid.rows)
    if len(set(index.day)) > 1 and len(set(np.diff(index.tz_localize(None).asi8))) == 1:
        return None  # every 28 or 30 days, which only happens to fall in successive months
    day = int(index.day.max())
    if day > 28 and (index.day == np.minimum(day, index.days_in_month)).all():
        return CalendarGrid(DayOfMonth(months, day), grid.rows)
    return CalendarGrid(pd.DateOffset(months=months), grid.rows)


def _daily_grid(index: pd.DatetimeIndex) -> CalendarGrid | None:
    """Find a step of whole days or of business days, if all stamps have one local time of day."""
    local = index.tz_localize(None)
    time_of_day = local - local.normalize()
    if not (time_of_day == time_of_day[0]).all():
        return None
    dates = local.to_numpy().astype("datetime64[D]")
    grid = _integer_grid(dates.astype(np.int64))
    if grid is None:
        return None
    absent_rows = grid.rows[-1] + 1 - len(index)
    if grid.step == 1 and absent_rows >= 2 and (local.day_of_week < 5).all():
        return CalendarGrid(pd.offsets.BDay(), np.busday_count(dates[0], dates))
    return CalendarGrid(pd.offsets.Day(grid.step), grid.rows)


def _duration_grid(index: pd.Index) -> CalendarGrid | None:
    """Find a step that is constant in elapsed time, or else in local time."""
    grid = _integer_grid(index.asi8)
    if grid is not None:
        return CalendarGrid(pd.Timedelta(grid.step, unit=index.unit), grid.rows)
    if getattr(index, "tz", None) is not None:
        grid = _integer_grid(index.tz_localize(None).asi8)
        if grid is not None:
            return CalendarGrid(WallClock(pd.Timedelta(grid.step, unit=index.unit)), grid.rows)
    return None


def _is_daily_or_shorter(step: Any) -> bool:
    """Whether the step is a day or a shorter duration, so that a timetable could explain gaps."""
    if isinstance(step, pd.offsets.Day):
        return step.n == 1
    return isinstance(step, pd.Timedelta) and step <= DAY


def _has_rare_times(index: pd.DatetimeIndex) -> bool:
    """Whether some time of day is so rare that its stamps may only have come late."""
    local = index.tz_localize(None)
    counts = (local - local.normalize()).value_counts()
    return bool(counts.min() < _RARE_TIME_SHARE * counts.median())


def _timetable_grid(index: pd.DatetimeIndex, even_rows: float) -> CalendarGrid | None:
    """Find a grid that skips some hours or days. An even step would need `even_rows` rows."""
    match = find_timetable(index.tz_localize(None), even_rows)
    if match is None:
        return None
    timetable, rows = match
    if len(timetable.times) == 1 and timetable.days_in_year is None:
        # pandas has its own offset for one row a day on certain weekdays.
        weekmask = " ".join(_WEEKDAYS[timetable.is_open[:, 0]])
        return CalendarGrid(pd.offsets.CustomBusinessDay(weekmask=weekmask), rows)
    return CalendarGrid(timetable, rows)


def _snapped_grid(index: pd.Index) -> CalendarGrid | None:
    """Find a grid that the stamps lie near, trying round steps first.

    Times are worked with as numbers of ticks, the resolution of the index, since the first stamp.
    """
    if len(index) < _MIN_STAMPS_TO_SNAP:
        return None
    tick = pd.Timedelta(1, index.unit)
    elapsed = (index.asi8 - index.asi8[0]).astype(float)
    for step in _candidate_steps(elapsed, tick):
        # The circular mean of the phases assigns the rows. The median residual centres the grid.
        phase = np.angle(np.mean(np.exp(2j * np.pi * elapsed / step))) / (2 * np.pi)
        rows = np.round(elapsed / step - phase)
        origin = np.median(elapsed - rows * step)
        deviations = np.abs(elapsed - rows * step - origin) / step
        if _is_near_grid(rows, deviations):
            duration = round(step) * tick
            jitter = max(deviations.max(), _ON_TIME_TOLERANCE) * step * tick
            start = index[0] + round(origin + rows[0] * step) * tick
            start = _round_start(start, duration, jitter)
            return _grid_after_snapping(index, start, duration, (rows - rows[0]).astype(np.int64))
    return None


def _candidate_steps(elapsed: Array, tick: pd.Timedelta) -> list[float]:
    """List the steps, in ticks, to try snapping to: round ones, and then a least-squares one."""
    differences = np.diff(elapsed)
    # A quantile a little under the median is a single step, since gaps only lengthen differences.
    single_step = np.quantile(differences, 0.4, method="lower")
    typical = np.mean(differences[np.abs(differences / single_step - 1) < 0.5])
    units = [pd.Timedelta(unit) / tick for unit in _ROUND_UNITS]
    steps = [unit * round(typical / unit) for unit in units if unit >= 1]
    steps = [step for step in steps if abs(step / typical - 1) < _ROUND_STEP_TOLERANCE]
    ticks_per_hour = 3600e9 / tick.value
    if (elapsed % ticks_per_hour).any():
        # A logger's clock may drift, so the slope of time on the row number is tried too.
        rows = np.append(0, np.cumsum(np.maximum(np.round(differences / typical), 1)))
        steps.append(round(np.polyfit(rows, elapsed, 1)[0]))
    else:
        # Stamps that are whole hours apart are taken for dates, whose step is whole days.
        steps = [step for step in steps if step % (DAY / tick) == 0]
    return list(dict.fromkeys(steps))


def _is_near_grid(rows: Array, deviations: Array) -> bool:
    """Whether stamps can be snapped to `rows`, from which they lie `deviations` steps away.

    They must be near enough, no two may share a row, and at least half must follow without a gap.
    """
    mostly_on_time = np.mean(deviations < _ON_TIME_TOLERANCE) >= _MIN_ON_TIME_SHARE
    tolerance = _MAX_DISPLACEMENT if mostly_on_time else _MAX_JITTER
    advances = np.diff(rows)
    return bool(
        deviations.max() < tolerance and advances.min() >= 1 and np.mean(advances == 1) >= 0.5
    )


def _round_start(start: Any, step: pd.Timedelta, jitter: pd.Timedelta) -> Any:
    """Move a grid's start to the roundest time that is within about the stamps' jitter of it.

    For example, a logger that stamps its rows 0 to 20 ms late meant the whole second.
    """
    local = start.tz_localize(None) if isinstance(start, pd.Timestamp) else start
    max_shift = min(1.5 * jitter, _MAX_JITTER * step)
    # Weeks are left out, since no day of the week is rounder than another.
    shifts = (local.round(unit) - local for unit in _ROUND_UNITS[1:] if pd.Timedelta(unit) <= step)
    return start + next((shift for shift in shifts if abs(shift) <= max_shift), 0 * step)


def _grid_after_snapping(
    index: pd.Index, start: Any, step: pd.Timedelta, rows: Array
) -> CalendarGrid:
    """Find the grid of the snapped stamps, which may show business days or a timetable."""
    snapped = type(index)(start + pd.to_timedelta(rows * step.to_timedelta64())).as_unit(index.unit)
    grid = find_calendar(snapped) or CalendarGrid(step, rows)
    return grid._replace(snapped_start=snapped[0])

"""The calendar behind sorted time stamps: its step, and each stamp's row."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.time.timetables import Timetable, find_timetable

DAY = pd.Timedelta(days=1)
_WEEKDAYS = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
# As shares of the step: how far any stamp may jitter; and how far a few may, as when a holiday
# moves a weekly figure by up to three days, while `_MOSTLY` are in their place.
_JITTER, _MOVED, _IN_PLACE, _MOSTLY = 0.2, 0.45, 0.02, 0.7
# A time of day is rare if it has less than this share of the stamps of a usual one.
_RARE = 0.5
# Fewer stamps at random would too often pass for a grid.
_LEAST_TO_SNAP = 8
_ROUND_STEPS = ("7D", "1D", "1h", "1min", "1s", "100ms", "10ms", "1ms", "1us")


class Calendar(NamedTuple):
    """A step, and each stamp's row. If the stamps only lie near the grid, its `first` stamp."""

    step: Any
    rows: Array
    first: Any = None


@dataclass(frozen=True)
class WallClock:
    """A step kept by the local clock, whose true length varies when the clocks change."""

    duration: pd.Timedelta


@dataclass(frozen=True)
class DayOfMonth:
    """A step of `months` that falls on one `day`, or on the last of a shorter month."""

    months: int
    day: int


def find_calendar(index: pd.Index) -> Calendar | None:
    """For a sorted index of at least two distinct stamps. None if they are irregular."""
    if isinstance(index, pd.DatetimeIndex):
        found = _months(index) or _days(index) or _durations(index)
        if found is None or (_is_even(found.step) and found.rows[-1] >= len(index)):
            timetable = _by_timetable(index, found)
            if found is None and timetable is not None and _has_rare_times(index):
                timetable = _snapped(index) or timetable
            found = timetable or found
        return found or _snapped(index)
    if isinstance(index, pd.TimedeltaIndex):
        return _durations(index) or _snapped(index)
    if isinstance(index, pd.PeriodIndex):
        return _multiples(index.asi8)
    return (_multiples if index.dtype.kind == "i" else _near_multiples)(index.to_numpy())


def filled_share(index: pd.Index) -> float:
    """How much of their calendar the distinct stamps fill; 0 if they have none."""
    distinct = index.unique().sort_values()
    found = find_calendar(distinct) if len(distinct) > 1 else None
    return 0.0 if found is None else len(distinct) / (found.rows[-1] + 1)


def run_from(index: pd.Index, first: Any, step: Any, count: int) -> pd.Index:
    """`count` stamps like those of `index`, beginning with `first`."""
    if isinstance(index, pd.DatetimeIndex):
        start = first.tz_localize(None)
        if isinstance(step, WallClock):
            wall = pd.date_range(start, periods=count, freq=step.duration)
        elif isinstance(step, Timetable):
            wall = step.run(start, count)
        elif isinstance(step, DayOfMonth):
            wall = pd.date_range(start.replace(day=1), periods=count, freq=f"{step.months}MS")
            wall += pd.to_timedelta(np.minimum(step.day, wall.days_in_month) - 1, unit="D")
        else:
            return pd.date_range(first, periods=count, freq=step, unit=index.unit)
        summer = np.ones(count, dtype=bool)
        local = wall.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")
        return local.as_unit(index.unit)
    if isinstance(index, pd.PeriodIndex):
        ordinals = first.ordinal + step * np.arange(count)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.timedelta_range(first, periods=count, freq=step).as_unit(index.unit)
    if index.dtype.kind == "i":
        return pd.RangeIndex(first, first + step * count, step)
    return pd.Index(first + step * np.arange(count))


def _multiples(numbers: Array) -> Calendar | None:
    """Whole numbers on a grid. A step that hardly ever occurs is a stray stamp, not the grid."""
    jumps = np.diff(numbers)
    step = int(np.gcd.reduce(jumps))
    if jumps.min() <= 0 or np.mean(jumps == step) < 0.1:
        return None
    return Calendar(step, (numbers - numbers[0]) // step)


def _near_multiples(numbers: Array) -> Calendar | None:
    jumps = np.diff(numbers)
    if not np.isfinite(jumps).all():
        return None
    counts = np.round(jumps / np.mean(jumps[jumps < 1.5 * np.quantile(jumps, 0.1)]))
    rows = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    step = (numbers[-1] - numbers[0]) / rows[-1]
    if counts.min() < 1 or np.abs(numbers - numbers[0] - rows * step).max() > 0.15 * step:
        return None
    return Calendar(float(step), rows)


def _months(index: pd.DatetimeIndex) -> Calendar | None:
    if (index[1:] - index[:-1]).min() < 25 * DAY:
        return None
    found = _multiples(np.asarray(index.year * 12 + index.month, dtype=np.int64))
    if found is None:
        return None
    months, rows, _ = found
    offsets = pd.offsets
    for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd):
        if all(kind().is_on_offset(stamp) for stamp in index):
            return Calendar(kind(months), rows)
    if len(set(index.day)) > 1 and len(set(np.diff(index.tz_localize(None).asi8))) == 1:
        return None  # every 28 or 30 days, which only happens to fall in successive months
    day = int(index.day.max())
    if day > 28 and (index.day == np.minimum(day, index.days_in_month)).all():
        return Calendar(DayOfMonth(months, day), rows)
    return Calendar(pd.DateOffset(months=months), rows)


def _days(index: pd.DatetimeIndex) -> Calendar | None:
    wall = index.tz_localize(None)
    clock = wall - wall.normalize()
    if not (clock == clock[0]).all():
        return None
    dates = wall.to_numpy().astype("datetime64[D]")
    found = _multiples(dates.astype(np.int64))
    if found is None:
        return None
    days, rows, _ = found
    if days == 1 and rows[-1] >= len(rows) + 1 and (wall.day_of_week < 5).all():
        return Calendar(pd.offsets.BDay(), np.busday_count(dates[0], dates))
    return Calendar(pd.offsets.Day(days), rows)


def _durations(index: pd.Index) -> Calendar | None:
    found = _multiples(index.asi8)
    if found is not None:
        return Calendar(pd.Timedelta(found.step, unit=index.unit), found.rows)
    if getattr(index, "tz", None) is not None:
        found = _multiples(index.tz_localize(None).asi8)
        if found is not None:
            return Calendar(WallClock(pd.Timedelta(found.step, unit=index.unit)), found.rows)
    return None


def _is_even(step: Any) -> bool:
    """Whether the step is one of a day or less, which a timetable could skip."""
    if isinstance(step, pd.offsets.Day):
        return step.n == 1
    return isinstance(step, pd.Timedelta) and step <= DAY


def _has_rare_times(index: pd.DatetimeIndex) -> bool:
    """Whether some time of day is so rare that its stamps may only have come late."""
    wall = index.tz_localize(None)
    counts = (wall - wall.normalize()).value_counts()
    return bool(counts.min() < _RARE * counts.median())


def _by_timetable(index: pd.DatetimeIndex, even: Calendar | None) -> Calendar | None:
    found = find_timetable(index.tz_localize(None), np.inf if even is None else even.rows[-1] + 1)
    if found is None:
        return None
    table, rows = found
    if len(table.times) == 1 and table.year is None:
        days = " ".join(_WEEKDAYS[table.open[:, 0]])
        return Calendar(pd.offsets.CustomBusinessDay(weekmask=days), rows)
    return Calendar(table, rows)


def _snapped(index: pd.Index) -> Calendar | None:
    """The grid that the stamps lie near: at a round step if one fits, or else at their own."""
    if len(index) < _LEAST_TO_SNAP:
        return None
    numbers, tick = (index.asi8 - index.asi8[0]).astype(float), pd.Timedelta(1, index.unit)
    jumps = np.diff(numbers)
    # A little under the median, since gaps only ever lengthen a jump.
    usual = np.mean(jumps[np.abs(jumps / np.quantile(jumps, 0.4, method="lower") - 1) < 0.5])
    sizes = [pd.Timedelta(size) / tick for size in _ROUND_STEPS]
    steps = [size * round(usual / size) for size in sizes if size >= 1]
    steps = [step for step in steps if abs(step / usual - 1) < 0.05]
    counted = np.append(0, np.cumsum(np.maximum(np.round(jumps / usual), 1)))
    if (numbers % (3600e9 / tick.value)).any():
        steps.append(round(np.polyfit(counted, numbers, 1)[0]))  # a clock that drifts
    else:
        steps = [
            step for step in steps if step % (DAY / tick) == 0
        ]  # dates have whole days between
    for step in dict.fromkeys(steps):
        # The mean direction of the phases places the grid, and their median centres it.
        phase = np.angle(np.mean(np.exp(2j * np.pi * numbers / step))) / (2 * np.pi)
        rows = np.round(numbers / step - phase)
        start = np.median(numbers - rows * step)
        away = np.abs(numbers - rows * step - start) / step
        near = away.max() < (_MOVED if np.mean(away < _IN_PLACE) >= _MOSTLY else _JITTER)
        if near and np.diff(rows).min() >= 1 and np.mean(np.diff(rows) == 1) >= 0.5:
            first = index[0] + round(start + rows[0] * step) * tick
            first = _rounded(first, round(step) * tick, max(away.max(), _IN_PLACE) * step * tick)
            return _on_grid(index, first, round(step) * tick, (rows - rows[0]).astype(np.int64))
    return None


def _rounded(stamp: Any, step: pd.Timedelta, within: pd.Timedelta) -> Any:
    """The roundest stamp so near: a logger that stamps 0 to 20 ms late meant the whole second."""
    wall = stamp.tz_localize(None) if isinstance(stamp, pd.Timestamp) else stamp
    shifts = (wall.round(size) - wall for size in _ROUND_STEPS[1:] if pd.Timedelta(size) <= step)
    allowed = min(1.5 * within, _JITTER * step)
    return stamp + next((shift for shift in shifts if abs(shift) <= allowed), 0 * step)


def _on_grid(index: pd.Index, first: Any, step: pd.Timedelta, rows: Array) -> Calendar:
    """Once on their grid, the stamps may show business days or a timetable."""
    placed = type(index)(first + pd.to_timedelta(rows * step.to_timedelta64())).as_unit(index.unit)
    return (find_calendar(placed) or Calendar(step, rows))._replace(first=placed[0])

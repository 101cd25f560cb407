"""Averaging short steps into hours, days or months, and wind components into speeds."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.io.codes import missing_code_mask
from bayeswave.time.align import align_to, read_together
from bayeswave.time.axis import describe_rows, too_sparse

Directions = str | Sequence[str] | Mapping[str, str] | Literal[False] | None


class _AveragingStep(NamedTuple):
    """A step to average over: its frequency in pandas, and its length (31 days for a month)."""

    frequency: str
    seconds: int


_STEPS = {
    "hour": _AveragingStep("h", 3600),
    "day": _AveragingStep("D", 86400),
    "month": _AveragingStep("MS", 31 * 86400),
}
# The number of the data's steps in an hour may differ from a whole number by this much.
_DIVISION_TOLERANCE = 0.02
# This many equal steps in a row show the logger's interval, and are no accident of missing rows.
_MIN_STEADY_STEPS = 24
# A step of at least this share of the logger's interval is a whole one, whose stamp jitters.
_MIN_WHOLE_STEP = 0.9
# A mean vector no longer than this is zero but for rounding, and has no direction.
_ZERO_LENGTH = 1e-9
# In a column of directions, at most this share of the values lie outside -180 to 360 degrees.
_MAX_SHARE_OUT_OF_RANGE = 0.01
_DIRECTION_WORDS = r"(?<![a-z])(w(ind)?dir(ection)?|dir(ection)?|wd|vane|bearing|heading)(?![a-z])"
# With one of these words, a column holds a statistic of directions, such as their sd.
_STATISTIC_WORDS = r"std|sd(?![a-z])|sig|dev|var|count"


def to_hourly(
    data: pd.DataFrame | pd.Series,
    coverage: float = 0.8,
    directions: Directions = None,
    *,
    stamps: str = "start",
    keep_suspect: bool = False,
) -> Any:
    """Average values over each hour. This is `to_means` with ``step="hour"``.

    Parameters
    ----------
    data, coverage, directions, stamps, keep_suspect
        See `to_means`.

    Returns
    -------
    pandas.DataFrame or pandas.Series
        The mean of each hour, labelled by the hour's start.

    Examples
    --------
    >>> index = pd.date_range("2020", periods=6, freq="10min")
    >>> mast = pd.DataFrame({"speed": 5.0, "direction": [350, 20] * 3}, index)
    >>> bw.to_hourly(mast, directions="direction").round(6).values
    array([[5., 5.]])
    """
    return to_means(data, "hour", coverage, directions, stamps=stamps, keep_suspect=keep_suspect)


def to_means(
    data: pd.DataFrame | pd.Series,
    step: str,
    coverage: float = 0.8,
    directions: Directions = None,
    *,
    stamps: str = "start",
    keep_suspect: bool = False,
) -> Any:
    """Average values over each hour, day or month. Columns of text are left out.

    Parameters
    ----------
    data
        Values at a shorter step, such as 10 minutes. The logger may change its rate, since each
        value is weighted by the length of time that it represents.
    step
        ``"hour"``, ``"day"`` or ``"month"``.
    coverage
        The share of a step that its values must cover. The mean of a step with less is NaN.
    directions
        The columns of degrees, which are averaged as unit vectors. A dict maps each to a column of
        speeds by which to weight the vectors. Other columns whose name or values suggest a
        direction are averaged as unit vectors too, with a warning. False averages every column as
        a plain number.
    stamps
        Whether a stamp marks the ``"start"`` or the ``"end"`` of its value's interval.
    keep_suspect
        Keep values such as 99.99 or -999 that lie far from all others. By default they are left
        out, with a warning, since a mean would hide them.

    Returns
    -------
    pandas.DataFrame or pandas.Series
        The mean of each step, labelled by the step's start. ``attrs["dropped"]`` counts, for each
        column, the steps that had some values but too few.

    Examples
    --------
    >>> hours = pd.Series(np.arange(48.0), pd.date_range("2020-01-01 01:00", periods=48, freq="h"))
    >>> bw.to_means(hours, "day", stamps="end").tolist()
    [11.5, 35.5]
    """
    check_choice("step", step, _STEPS)
    check_choice("stamps", stamps, ("start", "end"))
    check_number("coverage", coverage, at_least=0, at_most=1)
    table = _numeric_table(data)
    if not keep_suspect:
        table = table.apply(_without_codes)
    frequency, step_seconds = _STEPS[step]
    usual_interval = _commonest_interval(table.index, default=step_seconds)
    _check_can_average(table.index, usual_interval, step)

    stamps_at_end = stamps == "end"
    durations = table.apply(
        lambda column: _durations(column, usual_interval, step_seconds, stamps_at_end)
    )
    if stamps_at_end:
        # A value stamped on the boundary of two steps belongs to the earlier one.
        table.index = table.index - pd.Timedelta(1, table.index.unit)
        durations.index = table.index

    means = pd.DataFrame(
        {name: _weighted_means(table[name], durations[name], frequency) for name in table}
    )
    for name, speed_name in _direction_columns(table, directions).items():
        speed = 1.0 if speed_name is None else table[speed_name]
        means[name] = _mean_directions(table[name], speed, durations[name], frequency)

    covered_seconds = durations.resample(frequency).sum()
    edges = pd.date_range(means.index[0], periods=len(means) + 1, freq=frequency)
    required_seconds = coverage * _seconds_between(edges)
    is_covered = covered_seconds.ge(required_seconds - 1e-6, axis=0)  # allowing for rounding
    is_dropped = ~is_covered & (covered_seconds > 0)
    means = means.where(is_covered)
    result = means.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else means
    result.attrs = {**data.attrs, "dropped": is_dropped.sum().to_dict()}
    return result


def speed_and_direction(u: SeriesLike, v: SeriesLike) -> pd.DataFrame:
    """Convert the wind's components, as reanalyses give them, to its speed and direction.

    Parameters
    ----------
    u, v
        The components towards the east and towards the north.

    Returns
    -------
    pandas.DataFrame
        `speed`, and the `direction` that the wind comes from, in degrees clockwise from north.

    Examples
    --------
    >>> bw.speed_and_direction([3.0], [0.0]).values
    array([[  3., 270.]])
    """
    east, north = read_together(("u", u), ("v", v))
    if east is None or north is None or len(east.channels) + len(north.channels) > 2:
        raise InputError("u and v must be one series each.")
    # The direction is the one that the wind comes from, so the vector is reversed.
    from_east = -east.column
    from_north = -align_to(north, east).column
    speed = np.hypot(from_east, from_north)
    direction = np.degrees(np.arctan2(from_east, from_north)) % 360
    return pd.DataFrame({"speed": speed, "direction": direction}, east.index)


def _numeric_table(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Validate the data, and return their numeric columns as floats in time order."""
    if not isinstance(getattr(data, "index", None), pd.DatetimeIndex):
        raise InputError("data must be a pandas table or series with dates as its index.")
    table = pd.DataFrame(data).select_dtypes("number").sort_index()
    if table.empty or table.index.hasnans or not table.columns.is_unique:
        raise InputError("data needs columns of numbers, each named once, and a stamp in each row.")
    if not table.index.is_unique:
        raise InputError(
            f"data has the duplicate time stamp {table.index[table.index.duplicated()][0]}. If "
            "clocks went back, give the index its time zone (--timezone); or else drop one."
        )
    values = as_floats(table.to_numpy(float, na_value=np.nan))
    if np.isinf(values).any():
        raise InputError("data has infinite values. Replace them with NaN.")
    return pd.DataFrame(values, table.index, table.columns)


def _without_codes(column: pd.Series) -> pd.Series:
    """Replace codes for a missing value, such as 99.99 or -999, by NaN, with a warning."""
    values = column.to_numpy()
    is_code = missing_code_mask(values, wind=False) | missing_code_mask(-values, wind=False)
    if is_code.any():
        warn(
            f"{column.name} reads {values[is_code][0]:g}, a code for missing, at "
            f"{describe_rows(column.index, is_code)}. These values are left out. If they are true, "
            "set keep_suspect=True (--keep-suspect)."
        )
    return column.mask(is_code)


def _seconds_between(index: pd.DatetimeIndex) -> Array:
    return np.asarray((index[1:] - index[:-1]).total_seconds())


def _commonest_interval(index: pd.DatetimeIndex, default: float) -> float:
    """Return the commonest number of seconds between stamps, or `default` for a single stamp."""
    intervals, counts = np.unique(_seconds_between(index), return_counts=True)
    return float(intervals[np.argmax(counts)]) if len(intervals) else default


def _check_can_average(index: pd.DatetimeIndex, interval: float, step: str) -> None:
    """Refuse data whose `interval`, in seconds, does not fit the step, or with a stray stamp."""
    step_seconds = _STEPS[step].seconds
    fits = interval <= step_seconds
    if fits and step == "hour":
        per_hour = step_seconds / interval
        fits = abs(per_hour - round(per_hour)) <= _DIVISION_TOLERANCE
    if not fits:
        article = "an" if step == "hour" else "a"
        raise InputError(
            f"data has a step of {interval:g} seconds, which does not divide "
            f"{article} {step}. Choose a longer step (--average)."
        )
    if too_sparse((index[-1] - index[0]).total_seconds() / step_seconds, len(index)):
        raise InputError(
            f"data has {len(index):,} rows from {index[0]} to {index[-1]}. "
            "Correct or drop the stray time stamp."
        )


def _durations(
    column: pd.Series, usual_interval: float, max_interval: float, stamps_at_end: bool
) -> pd.Series:
    """Return the seconds that each value represents, and 0 for a missing value.

    A value represents the logger's interval at the time, or the time to the next value if that is
    clearly shorter. If stamps mark the ends of intervals, the same holds with time reversed.
    """
    observed = column.dropna().index
    order = slice(None, None, -1) if stamps_at_end else slice(None)
    steps = _seconds_between(observed)[order]
    # The last value has no next one. The slice matters only if there are no values at all.
    to_next = np.append(steps, np.inf)[: len(observed)]
    intervals = _logger_intervals(to_next, usual_interval, max_interval)
    durations = np.where(to_next < _MIN_WHOLE_STEP * intervals, to_next, intervals)
    return pd.Series(durations[order], observed).reindex(column.index, fill_value=0.0)


def _logger_intervals(steps: Array, usual_interval: float, max_interval: float) -> Array:
    """Estimate the logger's interval at each step, in seconds.

    It is the step of the latest long run of equal steps, and `usual_interval` before the first such
    run. Steps longer than `max_interval` are gaps, however regular they are.
    """
    run_starts = np.flatnonzero(np.diff(steps, prepend=-1))
    run_lengths = np.diff(run_starts, append=len(steps))
    is_in_long_run = np.repeat(run_lengths, run_lengths) >= _MIN_STEADY_STEPS
    steady_steps = np.where(is_in_long_run & (steps <= max_interval), steps, np.nan)
    return pd.Series(steady_steps).ffill().fillna(usual_interval).to_numpy()


def _weighted_means(values: pd.Series, durations: pd.Series, frequency: str) -> pd.Series:
    """Average the values within each step, weighted by their durations."""
    weights = durations.where(values.notna())
    return (values * weights).resample(frequency).sum() / weights.resample(frequency).sum()


def _mean_directions(
    degrees: pd.Series, speed: pd.Series | float, durations: pd.Series, frequency: str
) -> pd.Series:
    """Return the direction of each step's mean vector, or NaN where the vectors cancel."""
    angle = np.radians(degrees)
    east = _weighted_means(speed * np.sin(angle), durations, frequency)
    north = _weighted_means(speed * np.cos(angle), durations, frequency)
    # Without the rounding, a tiny negative angle would become 360 instead of 0.
    direction = np.degrees(np.arctan2(east, north)).round(10) % 360
    return direction.where(np.hypot(east, north) > _ZERO_LENGTH)


def _direction_columns(table: pd.DataFrame, directions: Directions) -> dict[Any, Any]:
    """Map each named or detected column of degrees to its column of speeds, or to None."""
    if directions is False:
        return {}
    speed_names: dict[Any, Any]
    if isinstance(directions, str):
        speed_names = {directions: None}
    elif isinstance(directions, Mapping):
        speed_names = dict(directions)
    else:
        speed_names = dict.fromkeys(directions or [])
    for name in (*speed_names, *filter(None, speed_names.values())):
        if name not in table:
            raise InputError(f"directions names {name!r}, but the columns are {list(table)}.")

    detected = [name for name in table if name not in speed_names and _is_direction(table[name])]
    if detected:
        warn(
            f"These columns look like directions, and are averaged as vectors: {detected}. Name "
            "them in directions, or set directions=False to average them as numbers."
        )
    return speed_names | dict.fromkeys(detected)


def _is_direction(column: pd.Series) -> bool:
    """Whether a column holds directions in degrees, going by its name or else by its jumps.

    A direction jumps by nearly 360 when it passes north, and seldom by about 180. In other
    quantities, the larger jumps are the rarer.
    """
    values = column.dropna().to_numpy()
    if len(values) == 0 or np.mean((values < -180) | (values > 360)) > _MAX_SHARE_OUT_OF_RANGE:
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()  # splits "WindDir"
    if re.search(_DIRECTION_WORDS, words):
        return not re.search(_STATISTIC_WORDS, words)
    jumps = np.abs(np.diff(values))
    north_crossings = np.sum((jumps > 300) & (jumps <= 360))
    reversals = np.sum((jumps > 150) & (jumps < 210))
    return north_crossings > reversals

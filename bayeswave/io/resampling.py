"""Averaging short steps into hours, days or months, and wind components into speeds."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.io.codes import codes
from bayeswave.time.align import onto, read_together
from bayeswave.time.axis import describe_rows, too_sparse

Directions = str | Sequence[str] | Mapping[str, str] | Literal[False] | None

#: pandas' name for each step, and its greatest length in seconds.
_STEPS = {"hour": ("h", 3600), "day": ("D", 86400), "month": ("MS", 31 * 86400)}
# So many equal steps in a row are the logger's rate, and no accident of missing rows.
_STEADY_RUN = 24
_DIRECTION_WORDS = r"(?<![a-z])(w(ind)?dir(ection)?|dir(ection)?|wd|vane|bearing|heading)(?![a-z])"
_SPREAD_WORDS = r"std|sd(?![a-z])|sig|dev|var|count"


def to_hourly(
    data: pd.DataFrame | pd.Series,
    coverage: float = 0.8,
    directions: Directions = None,
    *,
    stamps: str = "start",
    keep_suspect: bool = False,
) -> Any:
    """The mean of each hour, labelled by its start: `to_means` with ``step="hour"``.

    Parameters
    ----------
    data, coverage, directions, stamps, keep_suspect
        As for `to_means`.

    Returns
    -------
    pandas.DataFrame or pandas.Series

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
    """The mean of each hour, day or month, labelled by its start. Columns of text are left out.

    Parameters
    ----------
    data
        Values at a shorter step, such as 10 minutes. The logger may change its rate: each value
        counts for the time that it stands for.
    step
        ``"hour"``, ``"day"`` or ``"month"``.
    coverage
        The share of a step that its values must cover.
    directions
        Columns of degrees, which are averaged as unit vectors; or a dict from each to the column
        of speeds that weighs it. Other columns whose name or values show a direction are averaged
        so too, with a warning. False averages every column as a number.
    stamps
        Whether a stamp marks the ``"start"`` or the ``"end"`` of its value's interval.
    keep_suspect
        Keep values such as 99.99 or -999 that lie far from all others. By default they are left
        out, with a warning, since a mean would hide them.

    Returns
    -------
    pandas.DataFrame or pandas.Series
        ``attrs["dropped"]`` counts the steps that had some values, but too few.

    Examples
    --------
    >>> hours = pd.Series(np.arange(48.0), pd.date_range("2020-01-01 01:00", periods=48, freq="h"))
    >>> bw.to_means(hours, "day", stamps="end").tolist()
    [11.5, 35.5]
    """
    check_choice("step", step, _STEPS)
    check_choice("stamps", stamps, ("start", "end"))
    check_number("coverage", coverage, at_least=0, at_most=1)
    table = _dated_numbers(data)
    table = table if keep_suspect else table.apply(_without_codes)
    rule, longest = _STEPS[step]
    usual = _usual_step(table.index, longest)
    if usual > longest or (step == "hour" and abs(3600 / usual - round(3600 / usual)) > 0.02):
        raise InputError(
            f"data has a step of {usual:g} seconds, which does not divide "
            f"{'an' if step == 'hour' else 'a'} {step}. Choose a longer step (--average)."
        )
    if too_sparse((table.index[-1] - table.index[0]).total_seconds() / longest, len(table)):
        raise InputError(
            f"data has {len(table):,} rows from {table.index[0]} to {table.index[-1]}. "
            "Correct or drop the stray time stamp."
        )
    seconds = table.apply(lambda column: _durations(column, usual, longest, stamps == "end"))
    if stamps == "end":
        table.index = seconds.index = table.index - pd.Timedelta(1, table.index.unit)
    covered = seconds.resample(rule).sum()

    def mean(values: pd.Series, name: Any) -> pd.Series:
        weights = seconds[name].where(values.notna())
        return (values * weights).resample(rule).sum() / weights.resample(rule).sum()

    means = pd.DataFrame({name: mean(table[name], name) for name in table})
    for name, speed in _direction_columns(table, directions).items():
        size, angle = 1.0 if speed is None else table[speed], np.radians(table[name])
        east, north = (mean(size * f(angle), name) for f in (np.sin, np.cos))
        degrees = np.degrees(np.arctan2(east, north)).round(10) % 360
        means[name] = degrees.where(np.hypot(east, north) > 1e-9)
    edges = pd.date_range(means.index[0], periods=len(means) + 1, freq=rule)
    enough = covered.ge(coverage * (edges[1:] - edges[:-1]).total_seconds() - 1e-6, axis=0)
    means = means.where(enough)
    answer = means.iloc[:, 0].rename(data.name) if isinstance(data, pd.Series) else means
    answer.attrs = {**data.attrs, "dropped": (~enough & (covered > 0)).sum().to_dict()}
    return answer


def speed_and_direction(u: SeriesLike, v: SeriesLike) -> pd.DataFrame:
    """The wind's speed and direction from its components, as reanalyses give them.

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
    parts = -east.column, -onto(north, east).column
    direction = np.degrees(np.arctan2(*parts)) % 360
    return pd.DataFrame({"speed": np.hypot(*parts), "direction": direction}, east.index)


def _dated_numbers(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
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
    values = column.to_numpy()
    coded = codes(values, wind=False) | codes(-values, wind=False)
    if coded.any():
        warn(
            f"{column.name} reads {values[coded][0]:g}, a code for missing, at "
            f"{describe_rows(column.index, coded)}. These values are left out. If they are true, "
            "set keep_suspect=True (--keep-suspect)."
        )
    return column.mask(coded)


def _seconds_between(index: pd.DatetimeIndex) -> Array:
    return np.asarray((index[1:] - index[:-1]).total_seconds())


def _usual_step(index: pd.DatetimeIndex, alone: float) -> float:
    """The commonest step in seconds; for a single stamp, `alone`."""
    steps, counts = np.unique(_seconds_between(index), return_counts=True)
    return float(steps[np.argmax(counts)]) if len(steps) else alone


def _durations(column: pd.Series, usual: float, longest: float, ends: bool) -> pd.Series:
    """The seconds that each value stands for: the logger's rate at the time."""
    seen = column.dropna().index
    steps = _seconds_between(seen)[:: -1 if ends else 1]
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    lengths = np.diff(starts, append=len(steps))
    steady = (np.repeat(lengths, lengths) >= _STEADY_RUN) & (steps <= longest)
    rates = pd.Series(np.append(np.where(steady, steps, np.nan), np.nan)[: len(seen)])
    rates = rates.ffill().fillna(usual).to_numpy()
    # A stamp that jitters by a few seconds keeps the whole of its rate.
    following = np.append(steps, np.inf)[: len(seen)]
    durations = np.where(following < 0.9 * rates, following, rates)
    return pd.Series(durations[:: -1 if ends else 1], seen).reindex(column.index, fill_value=0.0)


def _direction_columns(table: pd.DataFrame, directions: Directions) -> dict[Any, Any]:
    """Each column of degrees, and the column that weighs it or None."""
    if directions is False:
        return {}
    names = [directions] if isinstance(directions, str) else directions or []
    weights: dict[Any, Any] = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    if absent := [n for n in (*weights, *filter(None, weights.values())) if n not in table]:
        raise InputError(f"directions names {absent[0]!r}, but the columns are {list(table)}.")
    found = [name for name in table if name not in weights and _is_direction(table[name])]
    if found:
        warn(
            f"These columns look like directions, and are averaged as vectors: {found}. Name "
            "them in directions, or set directions=False to average them as numbers."
        )
    return weights | dict.fromkeys(found)


def _is_direction(column: pd.Series) -> bool:
    """Degrees, by their name or because they pass north more often than they turn about."""
    values = column.dropna().to_numpy()
    if len(values) == 0 or np.mean((values < -180) | (values > 360)) > 0.01:
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).lower()
    if re.search(_DIRECTION_WORDS, words):
        return not re.search(_SPREAD_WORDS, words)
    jumps = np.abs(np.diff(values))
    return np.sum((jumps > 300) & (jumps <= 360)) > np.sum((jumps > 150) & (jumps < 210))

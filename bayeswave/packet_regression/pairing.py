"""Making a reference fit its target: wind components, unlike steps, and which inputs are speeds."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.resampling import speed_and_direction, to_means
from bayeswave.packet_regression.climate import as_dates, is_dated
from bayeswave.packet_regression.data_checks import DataCheck, from_to
from bayeswave.time.align import onto
from bayeswave.time.axis import describe_span, step_seconds
from bayeswave.time.series import Series, as_series

_DAY, _SHORTEST_MONTH = 86400, 28 * 86400
_EASTWARD = r"(?i)(?<![a-z])u(?=$|[^a-z]|wnd|wind|grd|as$)|eastward"
# Speeds at neighbouring nodes correlate at 0.8 or more; temperature with speed hardly at all.
_ALIKE = 0.5
# No temperature in Celsius or Fahrenheit is this low.
_NEGATIVE_CODE = -99


def component_pairs(x: Series) -> tuple[tuple[str, str], ...]:
    """The signed columns that are named as a wind's components, such as u100 and v100."""
    names = {name.lower(): name for name in x.names}
    signed = dict(zip(x.names, (x.values < 0).any(axis=0), strict=True))
    pairs = []
    for name in x.names:
        twin = re.sub(_EASTWARD, lambda m: "v" if len(m[0]) == 1 else "northward", name, count=1)
        other = names.get(twin.lower(), name)
        if other != name and (signed[name] or signed[other]):
            pairs.append((name, other))
    return tuple(pairs)


def from_components(x: Series, pairs: Sequence[tuple[str, str]]) -> tuple[Series, Series]:
    """The speeds followed by the other columns, and the directions."""
    table, used = pd.DataFrame(x.values, x.index, x.names), [n for pair in pairs for n in pair]
    if absent := [name for name in used if name not in table]:
        raise InputError(f"x lacks the wind component {absent[0]!r}. It has {x.names}.")
    winds = {f"speed of {u}, {v}": speed_and_direction(table[u], table[v]) for u, v in pairs}
    speeds, directions = (
        pd.DataFrame({name: wind[part] for name, wind in winds.items()})
        for part in ("speed", "direction")
    )
    directions.columns = [name.replace("speed", "direction", 1) for name in directions]
    return as_series(speeds.join(table.drop(columns=used)), "x"), as_series(directions, "direction")


def step_name(index: pd.Index) -> str | None:
    """``"day"`` or ``"month"`` if that is the step of the index."""
    seconds = step_seconds(index) or 0
    if abs(seconds / _DAY - 1) < 0.05:
        return "day"
    return "month" if 0.99 * _SHORTEST_MONTH < seconds < 32 * _DAY else None


def is_finer(series: Series, step: str) -> bool:
    """Whether at least two rows of the series make such a step."""
    seconds = step_seconds(series.index) if is_dated(series.index) else None
    return seconds is not None and 2 * seconds <= (_DAY if step == "day" else _SHORTEST_MONTH)


def averaged(series: Series, step: str, degrees: bool = False) -> Series:
    """The means of days or months."""
    table = pd.DataFrame(series.values, as_dates(series.index))
    means = to_means(table, step, directions=list(table) if degrees else False, keep_suspect=True)
    return replace(series, values=means.to_numpy(), index=means.index)


def step_of_means(x: Series, y: Series) -> str | None:
    """The step of a target that holds daily or monthly means, beside a finer reference.

    A target that follows the reference at its own stamps better than the reference's means is a
    sparse record of single rows.
    """
    measured = y.index[~np.isnan(y.column)]
    if not is_dated(y.index) or len(measured) < 3:
        return None
    dates = as_dates(measured)
    step = step_name(dates[:1].append(dates[:1] + (dates[1:] - dates[:-1]).median()))
    if step is None or not is_finer(x, step):
        return None
    target = pd.Series(y.column[~np.isnan(y.column)], dates)
    reference = pd.Series(x.column, as_dates(x.index))
    if (dates.tz is None) != (reference.index.tz is None) or not _starts(dates, step).is_unique:
        return None
    means = to_means(reference, step, directions=False, keep_suspect=True)
    with_means = _correlation(means.reindex(_starts(dates, step, means.index.tz)), target)
    return step if with_means > _correlation(reference.reindex(dates), target) else None


def at_starts(y: Series, step: str, like: Series) -> Series:
    """Daily or monthly means, stamped as `averaged` stamps them."""
    seen = ~np.isnan(y.column)
    stamps = _starts(as_dates(y.index[seen]), step, like.index.tz)
    return replace(y, values=y.values[seen], index=stamps)


def means_check(x: Series, y: Series, step: str) -> DataCheck:
    """What is said when the reference has been averaged to the target's step."""
    rows, means = np.flatnonzero(~np.isnan(y.column)), "daily" if step == "day" else "monthly"
    return DataCheck(
        "time steps",
        False,
        f"{y.names[0]} holds {means} means {from_to(y.index, rows[0], rows[-1])}, but the "
        f"reference has a step of {describe_span(x.index, 1)}. It is averaged into {step}s, and "
        f"all answers are {means} means. To confirm that, average it first with bw.to_means "
        f"(--average {step}).",
    )


def target_on(y: Series, x: Series) -> Series:
    """The target on the reference's index. An error names what would pair them."""
    step = step_name(x.index)
    if step and step == step_name(y.index) and is_dated(x.index) and is_dated(y.index):
        # Means of one day or month belong together, whichever moment of it stamps them.
        own, theirs = (_starts(as_dates(one.index), step) for one in (y, x))
        rows = theirs.get_indexer(own) if theirs.is_unique else np.full(1, -1)
        if (rows >= 0).any():
            y = replace(y, values=y.values[rows >= 0], index=x.index[rows[rows >= 0]])
    try:
        return onto(y, x)
    except InputError as error:
        remedy = ""
        if "with a time zone" in str(error):
            remedy = " On the command line, give both --timezone and --reference-timezone."
        elif "stamps between" in str(error):
            flag = f"to_means (--average {step})" if step else "to_hourly (--hourly)"
            remedy = f" bw.{flag} does that."
        raise InputError(f"{error}{remedy}") from None


def which_are_speeds(
    x: Series, directions: int, family: str, speeds: bool | Sequence[str] | None
) -> Array:
    """A flag for each input. The first `directions` of them have a direction."""
    if isinstance(speeds, bool | np.bool_):
        return np.full(len(x.channels), bool(speeds))
    if speeds is not None:
        if absent := [name for name in speeds if name not in x.names]:
            raise InputError(f"speeds names {absent[0]!r}, but the columns of x are {x.names}.")
        return np.isin(x.names, list(speeds))
    flags = np.arange(len(x.channels)) < directions
    if family != "gamma":
        return flags
    for k, column in enumerate(x.values.T):
        values = column[~np.isnan(column)]
        # A few negative values are faults in a speed; many make a signed quantity.
        unsigned = np.mean(values < 0) < 0.1 or values.max() <= 0
        frosty = ((values < 0) & (values > _NEGATIVE_CODE)).any()
        if k > 0 and (directions or frosty):
            unsigned = unsigned and not frosty and _correlation(x.column, column) > _ALIKE
        flags[k] |= unsigned
    return flags


def follows_a_speed(x: Series, y: Series, speeds: Array) -> bool:
    """Whether a target on the index of its reference follows that as a neighbour's wind does."""
    ranks = (pd.Series(own.column).rank() for own in (x, y))  # so that no one storm decides
    return bool(speeds[0]) and _correlation(*ranks) > _ALIKE


def _starts(dates: pd.DatetimeIndex, step: str, zone: object = None) -> pd.DatetimeIndex:
    """The start of each stamp's day or month by its own clock, put in `zone`."""
    starts = dates.tz_localize(None).to_period("D" if step == "day" else "M").to_timestamp()
    summer = np.ones(len(starts), dtype=bool)
    return starts.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def _correlation(first: Array | pd.Series, second: Array | pd.Series) -> float:
    """Over the rows that both have; -1 if they tell nothing."""
    pairs = pd.DataFrame({"first": np.asarray(first), "second": np.asarray(second)})
    return float(np.nan_to_num(pairs.corr().iloc[0, 1], nan=-1.0))

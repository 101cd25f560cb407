"""Pairing a target with a reference whose time step or stamps differ from its own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.resampling import to_means
from bayeswave.time.align import onto
from bayeswave.time.axis import as_dates, describe_span, is_dated, step_seconds
from bayeswave.time.data_checks import DataCheck, from_to
from bayeswave.time.series import Series

_DAY, _SHORTEST_MONTH = 86400, 28 * 86400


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
    with_means = pairwise_correlation(means.reindex(_starts(dates, step, means.index.tz)), target)
    return step if with_means > pairwise_correlation(reference.reindex(dates), target) else None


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


def _starts(dates: pd.DatetimeIndex, step: str, zone: object = None) -> pd.DatetimeIndex:
    """The start of each stamp's day or month by its own clock, put in `zone`."""
    starts = dates.tz_localize(None).to_period("D" if step == "day" else "M").to_timestamp()
    summer = np.ones(len(starts), dtype=bool)
    return starts.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def pairwise_correlation(first: Array | pd.Series, second: Array | pd.Series) -> float:
    """Over the rows that both have; -1 if they tell nothing."""
    pairs = pd.DataFrame({"first": np.asarray(first), "second": np.asarray(second)})
    return float(np.nan_to_num(pairs.corr().iloc[0, 1], nan=-1.0))

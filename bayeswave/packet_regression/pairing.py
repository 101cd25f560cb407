"""Pairing a target with a reference whose time step or stamps differ from the target's.

The main case is a target of daily or monthly means beside an hourly reference, which is then
averaged to match. In this module a `step` is "day" or "month".
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.resampling import to_means
from bayeswave.time.align import align_to
from bayeswave.time.axis import as_dates, describe_span, is_dated, step_seconds
from bayeswave.time.data_checks import DataCheck, describe_row_range
from bayeswave.time.series import Series

# Lengths in seconds.
_DAY = 86400
_SHORTEST_MONTH = 28 * _DAY
# A step within this share of 24 hours is a day, which covers the days on which clocks change.
_DAY_TOLERANCE = 0.05
# A step between these bounds is a month. They too leave a margin for a change of the clocks.
_MONTH_BOUNDS = (0.99 * _SHORTEST_MONTH, 32 * _DAY)
# With fewer measurements, correlations cannot show whether they are means.
_MIN_MEASUREMENTS = 3


def step_name(index: pd.Index) -> str | None:
    """Return "day" or "month" if that is the time step of the index, and otherwise None."""
    seconds = step_seconds(index) or 0
    if abs(seconds / _DAY - 1) < _DAY_TOLERANCE:
        return "day"
    shortest, longest = _MONTH_BOUNDS
    return "month" if shortest < seconds < longest else None


def is_finer(series: Series, step: str) -> bool:
    """Whether the series is dated, and has at least two rows in each day or month."""
    seconds = step_seconds(series.index) if is_dated(series.index) else None
    return seconds is not None and 2 * seconds <= (_DAY if step == "day" else _SHORTEST_MONTH)


def averaged(x: Series, direction: Series | None, step: str) -> tuple[Series, Series | None]:
    """The daily or monthly means of a reference, and of its direction if it has one."""

    def means_of(series: Series, are_directions: bool) -> Series:
        table = pd.DataFrame(series.values, as_dates(series.index))
        means = to_means(
            table, step, directions=list(table) if are_directions else False, keep_suspect=True
        )
        return replace(series, values=means.to_numpy(), index=means.index)

    mean_x = means_of(x, are_directions=False)
    if direction is None:
        return mean_x, None
    return mean_x, means_of(direction, are_directions=True)


def step_of_means(x: Series, y: Series) -> str | None:
    """Return "day" or "month" if the target holds such means and the reference is finer.

    A target with one value a day or a month might instead hold single readings. It is taken for
    means only if it correlates better with the reference's means than with the reference's values
    at the target's own stamps.
    """
    is_measured = ~np.isnan(y.column)
    if not is_dated(y.index) or is_measured.sum() < _MIN_MEASUREMENTS:
        return None
    dates = as_dates(y.index[is_measured])
    median_interval = (dates[1:] - dates[:-1]).median()
    step = step_name(dates[:1].append(dates[:1] + median_interval))
    if step is None or not is_finer(x, step):
        return None

    target = pd.Series(y.column[is_measured], dates)
    reference = pd.Series(x.column, as_dates(x.index))
    only_one_has_zone = (dates.tz is None) != (reference.index.tz is None)
    if only_one_has_zone or not _period_starts(dates, step).is_unique:
        return None
    means = to_means(reference, step, directions=False, keep_suspect=True)
    paired_means = means.reindex(_period_starts(dates, step, means.index.tz))
    with_means = pairwise_correlation(paired_means, target)
    with_single_rows = pairwise_correlation(reference.reindex(dates), target)
    return step if with_means > with_single_rows else None


def stamped_at_starts(y: Series, step: str, reference: Series) -> Series:
    """Restamp a target of means at the start of each day or month, in the reference's time zone.

    That is how `averaged` stamps the reference. Rows without a measurement are dropped.
    """
    is_measured = ~np.isnan(y.column)
    stamps = _period_starts(as_dates(y.index[is_measured]), step, reference.index.tz)
    return replace(y, values=y.values[is_measured], index=stamps)


def averaging_notice(x: Series, y: Series, step: str) -> DataCheck:
    """The failed check which tells the user that the reference is averaged to the target's step."""
    rows = np.flatnonzero(~np.isnan(y.column))
    adjective = "daily" if step == "day" else "monthly"
    return DataCheck(
        "time steps",
        False,
        f"{y.names[0]} holds {adjective} means {describe_row_range(y.index, rows[0], rows[-1])}, "
        f"but the reference has a step of {describe_span(x.index, 1)}. It is averaged into "
        f"{step}s, and all answers are {adjective} means. To confirm that, average it first with "
        f"bw.to_means (--average {step}).",
    )


def target_on_reference(y: Series, x: Series) -> Series:
    """Put the target on the reference's index. If that fails, the error says how to pair them."""
    step = step_name(x.index)
    if step and step == step_name(y.index) and is_dated(x.index) and is_dated(y.index):
        y = _matched_by_period(y, x, step)
    try:
        return align_to(y, x)
    except InputError as error:
        remedy = ""
        if "with a time zone" in str(error):
            remedy = " On the command line, give both --timezone and --reference-timezone."
        elif "stamps between" in str(error):
            function = f"to_means (--average {step})" if step else "to_hourly (--hourly)"
            remedy = f" bw.{function} does that."
        raise InputError(f"{error}{remedy}") from None


def pairwise_correlation(first: Array | pd.Series, second: Array | pd.Series) -> float:
    """Pearson's correlation over the rows at which both are observed; -1 if it is undefined."""
    pairs = pd.DataFrame({"first": np.asarray(first), "second": np.asarray(second)})
    return float(np.nan_to_num(pairs.corr().iloc[0, 1], nan=-1.0))


def _matched_by_period(y: Series, x: Series, step: str) -> Series:
    """Give each of the target's means the reference's stamp for the same day or month.

    Two means of one period belong together, whichever moment of it each is stamped at. If no period
    can be matched, the target is returned as it is.
    """
    reference_periods = _period_starts(as_dates(x.index), step)
    if not reference_periods.is_unique:
        return y
    rows = reference_periods.get_indexer(_period_starts(as_dates(y.index), step))
    is_matched = rows >= 0
    if not is_matched.any():
        return y
    return replace(y, values=y.values[is_matched], index=x.index[rows[is_matched]])


def _period_starts(dates: pd.DatetimeIndex, step: str, zone: object = None) -> pd.DatetimeIndex:
    """The start of each stamp's day or month by its own wall clock, labelled with `zone`."""
    starts = dates.tz_localize(None).to_period("D" if step == "day" else "M").to_timestamp()
    # Where a change of the clocks repeats midnight, the first one, in summer time, is meant.
    is_summer_time = np.ones(len(starts), dtype=bool)
    return starts.tz_localize(zone, ambiguous=is_summer_time, nonexistent="shift_forward")

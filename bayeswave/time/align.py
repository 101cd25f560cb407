"""Aligning inputs with each other and with a fit's training data.

Rows are matched by their time stamps, and channels by their names. An input that has neither is
matched by position.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.axis import (
    describe_span,
    describe_stamp,
    extend,
    step_seconds,
    timetable_of,
)
from bayeswave.time.series import Series, as_series
from bayeswave.time.tables import as_pandas, with_time_index

# New data count as having the training's step if the ratio of their mean steps is between these.
# Business days and months vary in length, so a short stretch of them has another mean step.
_MIN_STEP_RATIO = 0.55
_MAX_STEP_RATIO = 1.8


def read_together(*inputs: tuple[str, SeriesLike | None]) -> list[Series | None]:
    """Read inputs, given as (argument name, data), as one `Series` each. None stays None.

    An input without time stamps takes those of the first stamped input that is as long as itself.
    """
    given = _with_shared_dates({name: data for name, data in inputs if data is not None})
    series = {name: as_series(data, name) for name, data in given.items()}
    stamped = [data for name, data in given.items() if series[name].stamped]
    for name in given:
        unstamped = series[name]
        if unstamped.stamped:
            continue
        for stamps in map(_original_index, stamped):
            if len(stamps) == len(unstamped):
                dated = as_series(pd.DataFrame(unstamped.values, index=stamps), name)
                series[name] = replace(
                    unstamped, values=dated.values, index=dated.index, stamped=True
                )
                break
    return [series.get(name) for name, _ in inputs]


def read_pair(x: SeriesLike, y: SeriesLike, least: int, purpose: str) -> tuple[Series, Series]:
    """Read two single series onto one index, trimmed to the span in which both are observed.

    Both must vary, and be observed together in at least `least` rows. `purpose` names what needs
    those rows, for the message.
    """
    first, second = read_together(("x", x), ("y", y))
    if first is None or second is None or len(first.channels) + len(second.channels) > 2:
        raise InputError("x and y must be one series each. Choose a column of each.")
    if not (first.stamped and second.stamped) and len(first) != len(second):
        raise InputError(
            f"x has {len(first):,} rows and y {len(second):,}. Give both as many, or time stamps."
        )
    second = align_to(second, first)
    rows = np.flatnonzero(~np.isnan(first.column + second.column))
    if len(rows) < least:
        raise InputError(
            f"x and y are both observed in {len(rows)} rows, and {purpose} needs {least}."
        )
    first, second = (series.rows(slice(rows[0], rows[-1] + 1)) for series in (first, second))
    for series in (first, second):
        series.require_squarable()
        series.require_variation()
    return first, second


def _with_shared_dates(inputs: dict[str, Any]) -> dict[str, Any]:
    """Move each table's date columns to its index, and give those dates to its other parts.

    For example, with ``x=table[["date", "price"]]`` and ``y=table["sales"]``, y gets the dates of
    x. The parts of one table are recognised by their equal original indexes.
    """
    tables = {name: as_pandas(data) for name, data in inputs.items()}
    dated = {
        name: with_time_index(table, name, single=name == "y") for name, table in tables.items()
    }
    reindexed = [name for name in tables if dated[name] is not tables[name]]
    for name, table in tables.items():
        if name in reindexed or not isinstance(table, pd.Series | pd.DataFrame):
            continue
        for source in reindexed:
            if tables[source].index.equals(table.index):
                dated[name] = table.set_axis(dated[source].index)
                break
    return dated


def align_to(series: Series, reference: Series) -> Series:
    """Put `series` on the index of `reference`, with NaN in the rows that it lacks.

    Its rows before or after the reference are dropped. Values that fall between the reference's
    rows are refused, since nothing is interpolated.
    """
    index = _comparable_index(series, reference)
    rows = reference.index.get_indexer(index)
    matched = rows >= 0
    inside = (index >= reference.index[0]) & (index <= reference.index[-1])
    off_grid = inside & ~matched & ~np.isnan(series.values).all(axis=1)
    if not inside.any():
        raise InputError(
            f"{series.argument} ({_extent(series)}) and {reference.argument} "
            f"({_extent(reference)}) have no overlap in time. Give stretches that overlap."
        )
    # Values at times that the reference's timetable skips, such as nights, may be dropped.
    if off_grid.any() and not (matched.any() and _skips_times(reference.index)):
        raise InputError(
            f"{series.argument} has time stamps between those of {reference.argument}, such as "
            f"{index[off_grid][0]}, so their rows do not overlap. Resample both to the same step."
        )
    values = np.full((len(reference), len(series.channels)), np.nan)
    values[rows[matched]] = series.values[matched]
    return replace(series, values=values, index=reference.index)


def conform_to_training(series: Series, training: Series) -> Series:
    """Check that new data have the training's step and channels, and put those in its order.

    Channels are matched by name if both have names, unless each has just one channel.
    """
    if _has_other_step(series.index, training.index):
        raise InputError(
            f"{series.argument} has a step of {describe_span(series.index, 1)}, but the fit was "
            f"trained at {describe_span(training.index, 1)}. Resample it to that step."
        )
    wanted = training.channels
    if series.named and training.named and len(series.channels) + len(wanted) > 2:
        absent = [label for label in wanted if label not in series.channels]
        if absent:
            raise InputError(
                f"{series.argument} lacks the channel {absent[0]!r}. It has "
                f"{list(series.channels)}, and the fit was trained on {list(wanted)}."
            )
        order = [series.channels.index(label) for label in wanted]
        return replace(series, values=series.values[:, order], channels=wanted)
    if len(series.channels) != len(wanted):
        raise InputError(
            f"{series.argument} has {len(series.channels)} channels, but the fit was trained on "
            f"{len(wanted)}. Give the same channels, as columns."
        )
    return replace(series, channels=wanted)


def future_inputs(
    x: SeriesLike | None,
    training: Series | None,
    index: pd.Index,
    horizon: int | None,
    *,
    allow_gaps: bool = False,
    allow_spare: bool = True,
) -> tuple[pd.Index, Array]:
    """Return the stamps that follow `index`, and the inputs `x` at them, over (horizon, input).

    `training` holds the inputs that the fit was trained with, if any. If `x` has time stamps, its
    rows are picked by them. Otherwise they are taken as the future's rows, in order. Without a
    `horizon`, the future lasts as long as `x` does.

    Every input needs a value in every future row, or with `allow_gaps` in at least one. Without
    `allow_spare`, an `x` that is read in order may not be longer than the horizon, since its first
    rows might then be the past.
    """
    check_count("horizon", horizon, optional=x is not None)
    if (x is None) != (training is None):
        raise InputError(
            "x was given, but the fit was trained without inputs. Leave it out."
            if training is None
            else "x is missing: the fit was trained with inputs, so give their future values."
        )
    check_memory(horizon or 0, "The horizon", "Lower horizon")
    if training is None:
        return extend(index, horizon or 1), np.zeros((horizon or 1, 0))
    series = conform_to_training(as_series(x, "x"), training)
    if _is_read_in_order(series, index):
        if not allow_spare and len(series) > (horizon or len(series)):
            raise InputError(
                f"x has {len(series):,} rows for {horizon:,} steps, and no time stamps after the "
                "fit's to pick them by. Give only the future's rows, or give x the stamps."
            )
        future = extend(index, horizon or len(series))
        values = np.full((len(future), len(series.channels)), np.nan)
        values[: len(series)] = series.values[: len(future)]
    else:
        stamps = _comparable_index(series, replace(training, index=index, argument="y"))
        future = extend(index, horizon or max(1, int(np.sum(stamps > index[-1]))))
        rows = stamps.get_indexer(future)
        values = np.where(rows[:, None] >= 0, series.values[rows], np.nan)
    missing = np.isnan(values)
    if allow_gaps:
        missing &= missing.all(axis=0)
    replace(series, values=values, index=future).refuse(
        missing, "has no future value", "Give the inputs at every step of the horizon."
    )
    return future, values


def _is_read_in_order(future: Series, past: pd.Index) -> bool:
    """Whether future inputs have no stamps to pick their rows by.

    Row numbers from 0 are probably just pandas' default index. They count as stamps only if the
    `past` is numbered too, and they go on beyond its end.
    """
    if not future.stamped:
        return True
    if not (_is_numbered(future.index) and future.index[0] == 0):
        return False
    return not _is_numbered(past) or future.index[-1] <= past[-1]


def positions_from(series: Series, training: Series) -> Array:
    """Return each row's position on the training's time axis, extended as far as is needed.

    A row that is not on that axis is refused, unless it has no value. Its position is then -1.
    """
    stamps = _comparable_index(series, training)
    index = training.index
    while index[-1] < stamps[-1]:  # each round doubles the axis
        check_memory(8 * len(index), f"The rows up to {series.argument}", "Check its time stamps")
        index = training.index.append(extend(training.index, 2 * len(index) - len(training)))
    positions = index.get_indexer(stamps)
    off_grid = (positions < 0) & ~np.isnan(series.values).all(axis=1)
    if off_grid.any():
        raise InputError(
            f"{series.argument} has {describe_stamp(stamps[off_grid][0])}, which is not on the "
            f"time axis of the fit. That starts at {describe_stamp(index[0])}, with a step of "
            f"{describe_span(training.index, 1)}. Resample the rows to it."
        )
    return np.asarray(positions)


def rows_after(data: SeriesLike, argument: str, training: Series) -> Series:
    """Read new observations of one series as the rows that directly follow the training's last.

    Any rows between the two are filled with NaN. Values are taken to follow at once if they have no
    time stamps, or only row numbers where the training has real times.
    """
    series = as_series(data, argument, single=True)
    series.require_rows(1, "this")
    series.require_squarable()
    values = series.values
    if series.stamped and (not _is_numbered(series.index) or _is_numbered(training.index)):
        if _comparable_index(series, training)[0] <= training.index[-1]:
            raise InputError(
                f"{argument} ({_extent(series)}) overlaps the rows of the fit "
                f"({_extent(training)}). Give only the rows that come after those."
            )
        rows = positions_from(series, training) - len(training)
        values = np.full((rows.max() + 1, 1), np.nan)
        values[rows[rows >= 0]] = series.values[rows >= 0]
    index = extend(training.index, len(values))
    return replace(training, values=values, index=index, argument=argument)


def _original_index(data: SeriesLike) -> pd.Index:
    """Return a stamped input's index as the user gave it, neither sorted nor completed."""
    if isinstance(data, dict):
        return pd.DataFrame(data).index
    if hasattr(data, "indexes"):
        return data.indexes["time" if "time" in data.indexes else next(iter(data.dims))]
    return data.index


def _has_other_step(new: pd.Index, training: pd.Index) -> bool:
    """Whether new data have a clearly different step from the training's, where both are known."""
    new_step = step_seconds(new)
    training_step = step_seconds(training)
    if new_step is None or training_step is None:
        return False
    if _MIN_STEP_RATIO < new_step / training_step < _MAX_STEP_RATIO:
        return False
    if timetable_of(training) is None:
        return True
    # One trading day has a far shorter mean step than weeks of them, which include the nights. So
    # under a timetable the shortest steps are compared.
    return (new[1:] - new[:-1]).min() != (training[1:] - training[:-1]).min()


def _skips_times(index: pd.Index) -> bool:
    """Whether a regular index follows a timetable, or has rows only on chosen weekdays."""
    has_custom_week = isinstance(getattr(index, "freq", None), pd.offsets.CustomBusinessDay)
    return has_custom_week or timetable_of(index) is not None


def _is_numbered(index: pd.Index) -> bool:
    return _kind(index) == "row numbers"


def _extent(series: Series) -> str:
    return f"{describe_stamp(series.index[0])} to {describe_stamp(series.index[-1])}"


def _kind(index: pd.Index) -> str:
    """Name the kind of an index. Only indexes of one kind can be aligned."""
    if isinstance(index, pd.DatetimeIndex):
        return "dates without a time zone" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return f"periods of {index.freqstr}"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "row numbers"


def _comparable_index(series: Series, reference: Series) -> pd.Index:
    """Return the index of `series` in the reference's time zone. Refuse one of another kind."""
    kind = _kind(series.index)
    reference_kind = _kind(reference.index)
    if kind != reference_kind:
        raise InputError(
            f"{series.argument} is indexed by {kind} and {reference.argument} by {reference_kind}, "
            "so they cannot be aligned in time. Give both the same kind of index."
        )
    zone = getattr(reference.index, "tz", None)
    return series.index if zone is None else series.index.tz_convert(zone)

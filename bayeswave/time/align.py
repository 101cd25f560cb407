"""Bringing inputs together: rows by time, channels by name."""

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


def read_together(*inputs: tuple[str, SeriesLike | None]) -> list[Series | None]:
    """Read (argument, data) pairs. A plain array takes the stamps of an input as long as itself."""
    given = _with_shared_dates([(name, data) for name, data in inputs if data is not None])
    series = {name: as_series(data, name) for name, data in given}
    stamped = [(name, data) for name, data in given if series[name].stamped]
    for name, _ in given:
        plain = series[name]
        if plain.stamped or not stamped:
            continue
        stamps = next((at for _, d in stamped if len(at := _stamps(d)) == len(plain)), None)
        if stamps is not None:
            dated = as_series(pd.DataFrame(plain.values, index=stamps), name)
            series[name] = replace(plain, values=dated.values, index=dated.index, stamped=True)
    return [series.get(name) for name, _ in inputs]


def read_pair(x: SeriesLike, y: SeriesLike, least: int, purpose: str) -> tuple[Series, Series]:
    """Two single series that vary, from the first to the last row at which both are observed."""
    first, second = read_together(("x", x), ("y", y))
    if first is None or second is None or len(first.channels) + len(second.channels) > 2:
        raise InputError("x and y must be one series each. Choose a column of each.")
    if not (first.stamped and second.stamped) and len(first) != len(second):
        raise InputError(
            f"x has {len(first):,} rows and y {len(second):,}. Give both as many, or time stamps."
        )
    second = onto(second, first)
    rows = np.flatnonzero(~np.isnan(first.column + second.column))
    if len(rows) < least:
        raise InputError(
            f"x and y are both observed in {len(rows)} rows, and {purpose} needs {least}."
        )
    first, second = (one.rows(slice(rows[0], rows[-1] + 1)) for one in (first, second))
    for one in (first, second):
        one.require_squarable()
        one.require_variation()
    return first, second


def _with_shared_dates(given: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Where a table has its dates in a column, other parts of that table take them too."""
    tables = [(name, as_pandas(data)) for name, data in given]
    dated = [(name, with_time_index(data, name, single=name == "y")) for name, data in tables]
    moved = [
        (old.index, new.index)
        for (_, old), (_, new) in zip(tables, dated, strict=True)
        if old is not new
    ]
    for k, (name, data) in enumerate(dated):
        if isinstance(data, pd.Series | pd.DataFrame) and data is tables[k][1]:
            stamps = next((new for old, new in moved if old.equals(data.index)), None)
            dated[k] = name, data if stamps is None else data.set_axis(stamps)
    return dated


def onto(series: Series, reference: Series) -> Series:
    """`series` on the index of `reference`, with gaps where it has nothing."""
    index = _comparable(series, reference)
    rows = reference.index.get_indexer(index)
    inside = (index >= reference.index[0]) & (index <= reference.index[-1])
    astray = inside & (rows < 0) & ~np.isnan(series.values).all(axis=1)
    if not inside.any():
        raise InputError(
            f"{series.argument} ({_extent(series)}) and {reference.argument} "
            f"({_extent(reference)}) have no overlap in time. Give stretches that overlap."
        )
    # What a timetable skips is no row of the reference, so nothing is lost there.
    skips = isinstance(getattr(reference.index, "freq", None), pd.offsets.CustomBusinessDay)
    if astray.any() and not ((rows >= 0).any() and (skips or timetable_of(reference.index))):
        raise InputError(
            f"{series.argument} has time stamps between those of {reference.argument}, such as "
            f"{index[astray][0]}, so their rows do not overlap. Resample both to the same step."
        )
    values = np.full((len(reference), len(series.channels)), np.nan)
    values[rows[rows >= 0]] = series.values[rows >= 0]
    return replace(series, values=values, index=reference.index)


def like_training(series: Series, training: Series) -> Series:
    """New data with the channels of the training data, in their order, and at the same step."""
    new, old = step_seconds(series.index), step_seconds(training.index)
    # Business days and months vary in length, so a short stretch has another mean step.
    if (
        new is not None
        and old is not None
        and not 0.55 < new / old < 1.8
        and not _same_shortest_step(series.index, training.index)
    ):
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
    """The stamps that follow `index`, and the inputs there, over (horizon, input).

    Dated inputs are picked by date. Others are read as the rows of the future, in order. With
    `allow_gaps`, an input needs only some value there. Without `allow_spare`, rows that are read
    in order must be no more than the horizon, since they may begin with the past.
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
    series = like_training(as_series(x, "x"), training)
    from_zero = _kind(series.index) == "row numbers" and series.index[0] == 0
    if not series.stamped or (
        from_zero and (_kind(index) != "row numbers" or series.index[-1] <= index[-1])
    ):
        if not allow_spare and len(series) > (horizon or len(series)):
            raise InputError(
                f"x has {len(series):,} rows for {horizon:,} steps, and no time stamps after the "
                "fit's to pick them by. Give only the future's rows, or give x the stamps."
            )
        future = extend(index, horizon or len(series))
        values = np.full((len(future), len(series.channels)), np.nan)
        values[: len(series)] = series.values[: len(future)]
    else:
        stamps = _comparable(series, replace(training, index=index, argument="y"))
        future = extend(index, horizon or max(1, int(np.sum(stamps > index[-1]))))
        rows = stamps.get_indexer(future)
        values = np.where(rows[:, None] >= 0, series.values[rows], np.nan)
    missing = np.isnan(values)
    replace(series, values=values, index=future).refuse(
        missing & missing.all(axis=0) if allow_gaps else missing,
        "has no future value",
        "Give the inputs at every step of the horizon.",
    )
    return future, values


def positions_from(series: Series, training: Series) -> Array:
    """Each row's position on the training's time axis, as that axis goes on past its end.

    A row without any value may lie off the axis, and then has -1.
    """
    stamps, index = _comparable(series, training), training.index
    while index[-1] < stamps[-1]:
        check_memory(8 * len(index), f"The rows up to {series.argument}", "Check its time stamps")
        index = training.index.append(extend(training.index, 2 * len(index) - len(training)))
    positions = index.get_indexer(stamps)
    if (astray := (positions < 0) & ~np.isnan(series.values).all(axis=1)).any():
        raise InputError(
            f"{series.argument} has {describe_stamp(stamps[astray][0])}, which is not on the time "
            f"axis of the fit. That starts at {describe_stamp(index[0])}, with a step of "
            f"{describe_span(training.index, 1)}. Resample the rows to it."
        )
    return np.asarray(positions)


def rows_after(data: SeriesLike, argument: str, training: Series) -> Series:
    """One series from the row after the training's last, with gaps up to its own first row.

    Values without time stamps are taken to follow at once.
    """
    series = as_series(data, argument, single=True)
    series.require_rows(1, "this")
    series.require_squarable()
    values = series.values
    if series.stamped and (
        _kind(series.index) != "row numbers" or _kind(training.index) == "row numbers"
    ):
        if _comparable(series, training)[0] <= training.index[-1]:
            raise InputError(
                f"{argument} ({_extent(series)}) overlaps the rows of the fit "
                f"({_extent(training)}). Give only the rows that come after those."
            )
        rows = positions_from(series, training) - len(training)
        values = np.full((rows.max() + 1, 1), np.nan)
        values[rows[rows >= 0]] = series.values[rows >= 0]
    index = extend(training.index, len(values))
    return replace(training, values=values, index=index, argument=argument)


def _stamps(data: SeriesLike) -> pd.Index:
    """The index of a stamped input as the user gave it: unsorted, absent stamps left out."""
    if isinstance(data, dict):
        return pd.DataFrame(data).index
    if hasattr(data, "indexes"):
        return data.indexes["time" if "time" in data.indexes else next(iter(data.dims))]
    return data.index


def _same_shortest_step(new: pd.Index, old: pd.Index) -> bool:
    """One trading day has a far shorter mean step than weeks of them, with their nights."""
    return (
        timetable_of(old) is not None and (new[1:] - new[:-1]).min() == (old[1:] - old[:-1]).min()
    )


def _extent(series: Series) -> str:
    return f"{describe_stamp(series.index[0])} to {describe_stamp(series.index[-1])}"


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates without a time zone" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return f"periods of {index.freqstr}"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "row numbers"


def _comparable(series: Series, reference: Series) -> pd.Index:
    own, other = _kind(series.index), _kind(reference.index)
    if own != other:
        raise InputError(
            f"{series.argument} is indexed by {own} and {reference.argument} by {other}, so "
            "they cannot be aligned in time. Give both the same kind of index."
        )
    zone = getattr(reference.index, "tz", None)
    return series.index if zone is None else series.index.tz_convert(zone)

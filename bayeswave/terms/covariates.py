"""Selecting the covariates that terms use, aligning them in a `Frame`, and checking their range."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.summary import format_number
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.terms.context import Frame
from bayeswave.terms.term import ColumnTerm, Term
from bayeswave.time.align import conform_to_training, positions_from
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series, as_series
from bayeswave.time.tables import as_pandas, with_time_index

# A forecast warns when a covariate exceeds its training range by this fraction of that range. A
# trending covariate exceeds it slightly in most forecasts, which only widens the intervals.
_WARNING_EXCESS = 0.5


def columns_used(terms: Sequence[Term], x: SeriesLike | None) -> SeriesLike | None:
    """Return the columns of `x` that these terms use. Raise an InputError if none uses `x`."""
    if x is None:
        return None
    column_terms = [term for term in terms if isinstance(term, ColumnTerm)]
    if not column_terms:
        raise InputError(
            "x was given, but no term reads it. Add Linear(), Packets() or Varying() to the "
            "terms, or leave x out."
        )
    if any(not term.columns for term in column_terms):  # such a term uses every column
        return x
    return _select_columns(x, [column for term in column_terms for column in term.columns])


def _select_columns(x: SeriesLike, wanted: Sequence[str]) -> SeriesLike:
    """Keep the `wanted` columns of `x`, and any that hold its time stamps.

    A DataFrame's other columns are dropped before it is validated, since they may hold text or be
    empty.
    """
    table = as_pandas(x)
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        return _select_channels(x, wanted)
    _require_columns(list(map(str, table.columns)), wanted)
    with caught_warnings():  # warnings about the kept columns are raised again when they are read
        value_columns = with_time_index(table, "x").columns
    return table.drop(columns=[name for name in value_columns if str(name) not in wanted])


def _select_channels(x: SeriesLike, wanted: Sequence[str]) -> SeriesLike:
    """Keep the `wanted` channels of any other input. One without names is returned whole."""
    series = as_series(x, "x")
    if not series.named:
        return x
    _require_columns(series.names, wanted)
    kept = [k for k, name in enumerate(series.names) if name in wanted]
    if len(kept) == len(series.names):
        return x
    channels = tuple(series.channels[k] for k in kept)
    return replace(series, values=series.values[:, kept], channels=channels)


def _require_columns(present: Sequence[str], wanted: Sequence[str]) -> None:
    absent = [name for name in wanted if name not in present]
    if absent:
        raise InputError(
            f"The terms need the column {absent[0]!r}, which x lacks. It has {list(present)}. "
            "Correct the name, or add the column."
        )


def columns_like(x: SeriesLike | None, training: Series | None) -> SeriesLike | None:
    """Keep the columns of `x` that the `training` covariates had, if those were named."""
    if x is None or training is None or not training.named:
        return x
    return _select_columns(x, training.names)


def frame_of(index: pd.Index, x: Series | None) -> Frame:
    """Return the frame of the training rows. Missing covariates are interpolated linearly."""
    columns = {} if x is None else dict(zip(x.names, x.interpolated().T, strict=True))
    return Frame(index, columns, len(index))


def frame_at(
    frame: Frame, y: Series, training: Series | None, index: pd.Index, x: Any
) -> tuple[Frame, Array]:
    """Extend the training `frame` to cover the time stamps of `index`, and put `x` into it.

    `y` and `training` are the series and the covariates of the fit. The new covariates `x` are
    aligned by their own time stamps, or else row by row with `index`. They replace any training
    values that they overlap, and must cover every future row.

    Returns the new frame, and the row of each stamp of `index` in it.
    """
    stamps = replace(y, values=np.zeros((len(index), 1)), index=index, argument="index")
    positions = positions_from(stamps, y)
    horizon = max(int(positions.max()) + 1 - frame.rows, 0)
    if horizon:
        frame = frame.extended(np.full((horizon, len(frame.x)), np.nan))
    if training is None:
        if x is not None:
            raise InputError("x was given, but no term of this model reads it. Leave it out.")
        return frame, positions
    table = np.column_stack(list(frame.x.values()))
    if x is not None:
        given = conform_to_training(as_series(columns_like(x, training), "x"), training)
        if not given.stamped and len(given) != len(index):
            raise InputError(f"x has {len(given)} rows, and index {len(index)}. Give as many.")
        rows = positions_from(given, y) if given.stamped else positions
        inside = (rows >= 0) & (rows < len(table))
        new_values = given.values[inside]
        table[rows[inside]] = np.where(np.isnan(new_values), table[rows[inside]], new_values)
    replace(training, values=table, index=frame.index).refuse(
        np.isnan(table), "has no future value", "Give x at every row after those of the fit."
    )
    columns = dict(zip(frame.x, table.T, strict=True))
    return Frame(frame.index, columns, frame.rows), positions


def warn_of_extrapolation(frame: Frame) -> None:
    """Warn of each covariate whose future values lie far outside its training range."""
    sentences = []
    for column, values in frame.x.items():
        low, high = values[frame.past].min(), values[frame.past].max()
        excess = np.maximum(values - high, low - values)
        is_far = excess > _WARNING_EXCESS * (high - low)
        if not is_far.any():
            continue
        where = describe_rows(frame.index, is_far)
        farthest = format_number(values[np.argmax(excess)])
        if low == high:
            sentences.append(
                f"{column!r} never varied in the fit's rows, but changes at {where}. Its effect is "
                "known only from its prior."
            )
        else:
            sentences.append(
                f"{column!r} is far outside its past at {where}: it reaches {farthest}, and the "
                f"fit saw {format_number(low)} to {format_number(high)}. "
                "Its effect may not carry on so far."
            )
    if sentences:
        warn(f"{' '.join(sentences)} The band is wider for that.")

"""Reading the covariates of terms, and warning where they leave what the fit has seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.summary import number
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.terms.context import Frame
from bayeswave.terms.term import ColumnTerm, Term
from bayeswave.time.align import like_training, positions_from
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series, as_series
from bayeswave.time.tables import as_pandas, with_time_index

# A covariate is far outside its past once it has left its range by this share of that range. One
# that drifts leaves it by a little in most forecasts, which only widens the band.
_FAR = 0.5


def columns_read(terms: Sequence[Term], x: SeriesLike | None) -> SeriesLike | None:
    """The part of `x` that these terms read. Some term must, if there is one."""
    readers = [term for term in terms if isinstance(term, ColumnTerm)]
    if x is not None and not readers:
        raise InputError(
            "x was given, but no term reads it. Add Linear(), Packets() or Varying() to the "
            "terms, or leave x out."
        )
    if x is not None and all(term.columns for term in readers):
        return with_columns(x, [column for term in readers for column in term.columns])
    return x


def with_columns(x: SeriesLike, wanted: Sequence[str]) -> SeriesLike:
    """`x` without the named columns that no term reads, which may hold text or nothing at all."""
    table = as_pandas(x)
    if not isinstance(table, pd.DataFrame) or isinstance(table.columns, pd.RangeIndex):
        series = as_series(x, "x")
        if not series.named:
            return x
        _require_columns(series.names, wanted)
        kept = [k for k, name in enumerate(series.names) if name in wanted]
        if len(kept) == len(series.names):
            return x
        channels = tuple(series.channels[k] for k in kept)
        return replace(series, values=series.values[:, kept], channels=channels)
    _require_columns(list(map(str, table.columns)), wanted)
    with caught_warnings():  # any that concern the columns which are kept come again
        not_dates = with_time_index(table, "x").columns
    return table.drop(columns=[name for name in not_dates if str(name) not in wanted])


def _require_columns(present: Sequence[str], wanted: Sequence[str]) -> None:
    if absent := [name for name in wanted if name not in present]:
        raise InputError(
            f"The terms need the column {absent[0]!r}, which x lacks. It has {list(present)}. "
            "Correct the name, or add the column."
        )


def columns_like(x: SeriesLike | None, training: Series | None) -> SeriesLike | None:
    """`x` without the named columns that the `training` did not have."""
    named = x is not None and training is not None and training.named
    return with_columns(x, training.names) if named and training is not None else x


def frame_of(index: pd.Index, x: Series | None) -> Frame:
    """The fit's rows. Gaps in the covariates are bridged by straight lines."""
    columns = {} if x is None else dict(zip(x.names, x.interpolated().T, strict=True))
    return Frame(index, columns, len(index))


def frame_at(
    frame: Frame, y: Series, training: Series | None, index: pd.Index, x: Any
) -> tuple[Frame, Array]:
    """The fit's `frame`, grown to hold any stamps and with `x` in it; and the stamps' positions."""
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
        given = like_training(as_series(columns_like(x, training), "x"), training)
        if not given.stamped and len(given) != len(index):
            raise InputError(f"x has {len(given)} rows, and index {len(index)}. Give as many.")
        rows = positions_from(given, y) if given.stamped else positions
        inside = (rows >= 0) & (rows < len(table))
        known = given.values[inside]
        table[rows[inside]] = np.where(np.isnan(known), table[rows[inside]], known)
    replace(training, values=table, index=frame.index).refuse(
        np.isnan(table), "has no future value", "Give x at every row after those of the fit."
    )
    return Frame(frame.index, dict(zip(frame.x, table.T, strict=True)), frame.rows), positions


def warn_of_extrapolation(frame: Frame) -> None:
    """Name each covariate whose future lies far outside its range in the fit's rows."""
    sentences = []
    for column, values in frame.x.items():
        low, high = values[frame.past].min(), values[frame.past].max()
        beyond = np.maximum(values - high, low - values)
        if not (far := beyond > _FAR * (high - low)).any():
            continue
        where, farthest = describe_rows(frame.index, far), number(values[np.argmax(beyond)])
        if low == high:
            sentences.append(
                f"{column!r} never varied in the fit's rows, but changes at {where}. Its effect is "
                "known only from its prior."
            )
        else:
            sentences.append(
                f"{column!r} is far outside its past at {where}: it reaches {farthest}, and the "
                f"fit saw {number(low)} to {number(high)}. Its effect may not carry on so far."
            )
    if sentences:
        warn(f"{' '.join(sentences)} The band is wider for that.")

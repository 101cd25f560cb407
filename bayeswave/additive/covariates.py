"""Reading an additive model's covariates, and warning where they leave what the fit has seen."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.core.align import future_inputs, like_training, positions_from
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.series import Series, as_series
from bayeswave.core.summary import number
from bayeswave.core.tables import as_pandas, with_time_index
from bayeswave.core.timeaxis import describe_rows
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.terms.context import Frame
from bayeswave.terms.holidays import HolidaysComponent

# A covariate is far outside its past once it has left its range by this share of that range. One
# that drifts leaves it by a little in most forecasts, which only widens the band.
_FAR = 0.5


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


def _like(x: SeriesLike | None, training: Series | None) -> SeriesLike | None:
    named = x is not None and training is not None and training.named
    return with_columns(x, training.names) if named and training is not None else x


def future_covariates(
    x: SeriesLike | None,
    training: Series | None,
    index: pd.Index,
    horizon: int | None,
    allow_gaps: bool = False,
) -> Array:
    """The covariates at the rows that follow `index`, over (row, column)."""
    x = _like(x, training)
    return future_inputs(x, training, index, horizon, allow_gaps=allow_gaps, allow_spare=False)[1]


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
        given = like_training(as_series(_like(x, training), "x"), training)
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


def warn_of_constants(frame: Frame, columns: Collection[str]) -> None:
    """Name those of these covariates whose effect the fit's rows say nothing about."""
    if constant := [name for name in columns if np.ptp(frame.x[name][frame.past]) == 0]:
        warn(
            f"{', '.join(map(repr, constant))} never varied in the fit's rows, so its effect is "
            "known only from its prior."
        )


def warn_of_new_holidays(composition: Composition, frame: Frame) -> None:
    """Name each holiday in the frame's future on which no value of the fit's was observed."""
    for own in composition.mean.components:
        if not isinstance(own, HolidaysComponent):
            continue
        columns = own.design(frame, slice(0, len(frame.index)))[1] != 0
        if (new := columns[frame.future] & ~columns[composition.seen].any(axis=0)).any():
            names = ", ".join(np.array(list(own.calendar))[new.any(axis=0)])
            days = describe_rows(frame.index[frame.future], new.any(axis=1))
            warn(
                f"The history has no value on these holidays, so their own effects are unknown: "
                f"{names}, at {days}. They get the usual effect of a holiday, with a wider band."
            )

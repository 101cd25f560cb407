"""An additive model's future covariates, and warnings of effects that its rows say nothing of."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayeswave.additive.composition import Composition
from bayeswave.core.errors import InputError, warn
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import columns_like
from bayeswave.terms.holidays import HolidaysComponent
from bayeswave.time.align import future_inputs
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series


def future_covariates(
    x: SeriesLike | None,
    training: Series | None,
    index: pd.Index,
    horizon: int | None,
    allow_gaps: bool = False,
) -> Array:
    """The covariates at the rows that follow `index`, over (row, column)."""
    x = columns_like(x, training)
    return future_inputs(x, training, index, horizon, allow_gaps=allow_gaps, allow_spare=False)[1]


def require_read(column: str, read: list[str]) -> None:
    """Refuse a column that is not among those which the predictor's terms `read`."""
    if column not in read:
        raise InputError(
            f"No term of the predictor reads the column {column!r}. "
            + (f"Use one of {read}." if read else "Add Linear() or Packets().")
        )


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

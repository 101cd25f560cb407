"""Reading an additive model's future covariates, and warning of effects that lack any data."""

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
    """Read `x` at the rows that follow `index`, over (row, column of the `training` covariates)."""
    x = columns_like(x, training)
    _, values = future_inputs(x, training, index, horizon, allow_gaps=allow_gaps, allow_spare=False)
    return values


def require_known_covariate(column: str, columns_read: list[str]) -> None:
    """Raise an `InputError` unless this column is among those that the mean's terms read."""
    if column not in columns_read:
        remedy = f"Use one of {columns_read}." if columns_read else "Add Linear() or Packets()."
        raise InputError(f"No term of the predictor reads the column {column!r}. {remedy}")


def warn_of_constants(frame: Frame, columns: Collection[str]) -> None:
    """Warn if any of these covariates is constant in the fit's rows."""
    constant = [name for name in columns if np.ptp(frame.x[name][frame.past]) == 0]
    if constant:
        warn(
            f"{', '.join(map(repr, constant))} never varied in the fit's rows, so its effect is "
            "known only from its prior."
        )


def warn_of_new_holidays(composition: Composition, frame: Frame) -> None:
    """Warn of holidays in the frame's future that fall on none of the fit's observed rows."""
    for component in composition.mean.components:
        if not isinstance(component, HolidaysComponent):
            continue
        _, holiday_columns = component.design(frame, slice(0, len(frame.index)))
        is_holiday = holiday_columns != 0  # over (row, holiday)
        was_observed = is_holiday[composition.observed_rows].any(axis=0)
        is_new = is_holiday[frame.future] & ~was_observed
        if is_new.any():
            names = ", ".join(np.array(list(component.calendar))[is_new.any(axis=0)])
            days = describe_rows(frame.index[frame.future], is_new.any(axis=1))
            warn(
                f"The history has no value on these holidays, so their own effects are unknown: "
                f"{names}, at {days}. They get the usual effect of a holiday, with a wider band."
            )

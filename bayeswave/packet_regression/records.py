"""The reference series, its direction and the target, checked and on one time axis."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeswave.core.align import like_training, onto, read_together
from bayeswave.core.errors import InputError, warn
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.timeaxis import describe_rows
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.wavelets.columns import ColumnLabels, is_labelled, read_columns

_MIN_ROWS = 24
# No wind is this many times the speed that one hour in fifty exceeds.
_ABSURD = 10
# Two weeks of hours.
_SHOWN_ROWS = 336


@storable
@dataclass(frozen=True, eq=False)
class Inputs:
    """The reference series, and directions for the first of them, or for each.

    With `labels`, the channels of `x` are the user's own coefficients, and are used as they are.
    """

    x: Series
    direction: Series | None
    labels: ColumnLabels | None = None

    @property
    def plain_names(self) -> list[str]:
        """The inputs that enter the regression themselves, beside their packets."""
        return self.x.names if self.labels is None else []

    def beside(self, y: SeriesLike) -> Series:
        """A target on the index of these inputs."""
        table = pd.DataFrame(index=self.x.index).assign(x=0.0)
        target = read_together(("x", table if self.x.stamped else self.x), ("y", y))[1]
        assert target is not None
        return onto(target, self.x)


@storable
@dataclass(frozen=True, eq=False)
class Records:
    """Training data. `y` lies on the index of the inputs, with gaps where it was not measured.

    `ceilings` holds the largest credible value of each input that is a speed, and NaN for others.
    """

    inputs: Inputs
    y: Series
    ceilings: Array

    @property
    def speeds(self) -> Array:
        """Which inputs are speeds."""
        return ~np.isnan(self.ceilings)

    @property
    def rows(self) -> Array:
        """The rows at which the target and every input were observed."""
        return np.flatnonzero(~np.isnan(self.y.column + self.inputs.x.values.sum(axis=1)))

    def to_show(
        self, x: SeriesLike | None, direction: SeriesLike | None, y: SeriesLike | None
    ) -> tuple[Inputs, Series | None, slice]:
        """A plot's inputs, its observed target and its rows; by default the end of the training."""
        if x is None:
            first, last = self.rows[[0, -1]]
            return self.inputs, self.y, slice(max(first, last - _SHOWN_ROWS), last + 1)
        inputs = self.new_inputs(x, direction)
        return inputs, None if y is None else inputs.beside(y), slice(None)

    def new_inputs(self, x: SeriesLike, direction: SeriesLike | None) -> Inputs:
        """Check inputs to predict from against those of the training."""
        trained = self.inputs.direction
        if (direction is None) != (trained is None):
            raise InputError(
                "direction was given, but the fit was trained without one. Leave it out."
                if trained is None
                else "direction is missing, and the fit was trained with one. Give it too."
            )
        labels = self.inputs.labels
        if labels is not None:
            x = _as_table(*read_columns(x, "x", like=labels))
        elif is_labelled(x):
            raise InputError(
                "x holds coefficients, but the fit was trained on a series. Give that."
            )
        series, degrees = read_together(("x", x), ("direction", direction))
        if series is None:
            raise InputError("x is None. Give the reference series to predict from.")
        series = _without_absurd(like_training(series, self.inputs.x), self.ceilings)
        series.require_rows(1, "a prediction")
        _refuse_negative(series, self.speeds)
        if degrees is not None and trained is not None:
            degrees = _directions(like_training(degrees, trained), series)
        return Inputs(series, degrees, labels)


def read_records(
    x: SeriesLike, y: SeriesLike, direction: SeriesLike | None, family: str, speeds: bool | None
) -> Records:
    """Check training data. With ``speeds=None``, decide from the data which inputs are speeds."""
    labels = None
    if is_labelled(x):
        if direction is not None:
            raise InputError(
                "direction needs the reference series itself as x, not its coefficients."
            )
        values, index, labels = read_columns(x, "x")
        x, speeds = _as_table(values, index, labels), False
    series, target, degrees = read_together(("x", x), ("y", y), ("direction", direction))
    if series is None or target is None:
        raise InputError("x and y are both needed: give the reference series and the target.")
    if len(target.channels) != 1:
        raise InputError(f"y has {len(target.channels)} columns, but must be one series.")
    for one in (series, target):
        one.require_rows(_MIN_ROWS, "a regression")
    flags = np.full(len(series.channels), bool(speeds))
    if speeds is None and family == "gamma":
        # A few negative values are faults in a speed; many make a signed quantity.
        negative = np.sum(series.values < 0, axis=0) / np.sum(~np.isnan(series.values), axis=0)
        flags = (negative < 0.1) | (np.nanmax(series.values, axis=0) <= 0)
    if degrees is not None:
        degrees.require_rows(1, "a regression")
        degrees = _directions(degrees, series)
        flags[: len(degrees.channels)] |= speeds is None
    _refuse_negative(series, flags)
    target = _check_target(onto(target, series), family, degrees is not None)
    ceilings = np.where(flags, _ceilings(series), np.nan)
    records = Records(Inputs(_without_absurd(series, ceilings), degrees, labels), target, ceilings)
    rows = records.rows
    if len(rows) < _MIN_ROWS:
        raise InputError(
            f"x and y are both observed in too few rows: {len(rows)} overlap, and a regression "
            f"needs {_MIN_ROWS}. Give stretches with more overlap in time."
        )
    for one in (records.inputs.x, target):
        one.require_squarable()
        shared = np.full_like(one.values, np.nan)
        shared[rows] = one.values[rows]
        # Some packets of a series that varies may well be constant.
        if one is target or labels is None or not one.with_values(shared).spread.any():
            one.with_values(shared).require_variation()
    return records


def _as_table(values: Array, index: pd.Index, labels: ColumnLabels) -> pd.DataFrame:
    return pd.DataFrame(values.T, index, labels.names())


def _check_target(y: Series, family: str, wind: bool) -> Series:
    if family == "bernoulli":
        odd = ~np.isnan(y.values) & (y.values != 0) & (y.values != 1)
        y.refuse(odd, "is neither 0 nor 1", "family='bernoulli' needs 0 and 1, or True and False.")
    if family in ("poisson", "negative_binomial"):
        odd = (y.values < 0) | (y.values % 1 > 0)
        y.refuse(odd, "is not a count", f"family={family!r} needs whole numbers from 0.")
    if family != "gamma":
        return y
    y.refuse(
        y.values < 0,
        "is negative",
        "A speed cannot be: replace codes for missing with NaN, or use family='normal'.",
    )
    return _without_absurd(y, _ceilings(y)) if wind and not np.isnan(y.values).all() else y


def _refuse_negative(x: Series, speeds: Array) -> None:
    x.refuse(
        (x.values < 0) & speeds,
        "has negative speeds",
        "Replace codes for missing with NaN, or set speeds=False if it is not a speed.",
    )


def _directions(direction: Series, x: Series) -> Series:
    if len(direction.channels) not in (1, len(x.channels)):
        raise InputError(
            f"direction has {len(direction.channels)} columns and x has {len(x.channels)}. "
            "Give one direction, for the first input, or one for each."
        )
    direction.refuse(
        (direction.values < 0) | (direction.values > 360),
        "lies outside 0 to 360 degrees",
        "Replace codes for missing with NaN.",
    )
    if len(x.channels) > 1 and x.named and set(direction.channels) == set(x.channels):
        direction = like_training(direction, x)
    aligned = onto(direction, x)
    return aligned.with_values(aligned.values % 360)


def _ceilings(series: Series) -> Array:
    tops = [np.quantile(v[v > 0], 0.98) if (v > 0).any() else np.inf for v in series.values.T]
    return _ABSURD * np.array(tops)


def _without_absurd(series: Series, ceilings: Array) -> Series:
    absurd = series.values > ceilings
    for channel in np.flatnonzero(absurd.any(axis=0)):
        warn(
            f"{series.describe(int(channel))} reaches "
            f"{np.nanmax(series.values[:, channel]):g}, far "
            f"above any other speed, at {describe_rows(series.index, absurd[:, channel])}. "
            "Such values are treated as gaps."
        )
    return series.with_values(np.where(absurd, np.nan, series.values))

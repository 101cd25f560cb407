"""The reference series, its direction and the target, checked and on one time axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import pairing
from bayeswave.time.align import like_training, onto, read_together
from bayeswave.time.axis import describe_rows
from bayeswave.time.data_checks import DataCheck, warn_of
from bayeswave.time.series import Series
from bayeswave.wavelets.columns import ColumnLabels, is_labelled, read_columns
from bayeswave.wind import sensors
from bayeswave.wind.agreement import agreement_checks, steadiness_checks
from bayeswave.wind.speeds import (
    component_pairs,
    follows_a_speed,
    from_components,
    which_are_speeds,
)

_MIN_ROWS = 24
# A campaign of a year, with some months lost, has only so many monthly means.
_MIN_MONTHS = 8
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

    def vane(self, degrees: SeriesLike) -> Array:
        """A mast's own directions on this index, without the stretches in which it was stuck."""
        series = replace(self.beside(degrees), argument="site_direction")
        series = _directions(series, self.x)
        series.require_rows(_MIN_ROWS, "a wind rose")
        series, check = sensors.screened_vane(series)
        warn_of([check])
        return series.column


@storable
@dataclass(frozen=True)
class Preparation:
    """What was done to the reference in training, and so is done to any other.

    `components` names its pairs of u and v. `step` is the day or month it was averaged into.
    Unless the target `is_wind`, no anemometer's faults are sought.
    """

    components: tuple[tuple[str, str], ...]
    step: str | None
    keep_suspect: bool
    is_wind: bool = True


@storable
@dataclass(frozen=True, eq=False)
class Records:
    """Training data. `y` lies on the index of the inputs, with gaps where it was not measured.

    `ceilings` holds the largest credible value of each input that is a speed, and NaN for others.
    Fits of the first release have no `preparation` and no `checks`.
    """

    inputs: Inputs
    y: Series
    ceilings: Array
    preparation: Preparation | None = None
    checks: tuple[DataCheck, ...] = ()

    @property
    def speeds(self) -> Array:
        """Which inputs are speeds."""
        return ~np.isnan(self.ceilings)

    @property
    def is_wind(self) -> bool:
        """Whether the target is taken for a wind speed."""
        return self.preparation is None or self.preparation.is_wind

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

    def measured_at(self, inputs: Inputs) -> Array:
        """The target at the rows of other inputs; NaN where it is not known to be measured."""
        if inputs is self.inputs:
            return self.y.column
        own, wanted = self.y.index, inputs.x.index
        stamped = self.inputs.x.stamped and inputs.x.stamped
        same = np.array_equal(inputs.x.values, self.inputs.x.values, equal_nan=True)
        rows = own.get_indexer(wanted) if stamped or same else np.full(len(wanted), -1)
        return np.where(rows >= 0, self.y.column[rows], np.nan)

    def campaign(self) -> "Records":
        """The stretch in which the target was measured, with a margin for the packets."""
        first, last = self.rows[[0, -1]]
        rows, inputs = slice(max(first - _SHOWN_ROWS, 0), last + 1 + _SHOWN_ROWS), self.inputs
        direction = inputs.direction and inputs.direction.rows(rows)
        inputs = replace(inputs, x=inputs.x.rows(rows), direction=direction)
        return replace(self, inputs=inputs, y=self.y.rows(rows))

    def without(self, rows: Array) -> "Records":
        """The same, with the target hidden at these rows."""
        values = self.y.column.copy()
        values[rows] = np.nan
        return replace(self, y=self.y.with_values(values))

    def new_inputs(self, x: SeriesLike, direction: SeriesLike | None) -> Inputs:
        """Check inputs to predict from against those of the training, and prepare them alike."""
        trained, labels, prepared = self.inputs.direction, self.inputs.labels, self.preparation
        if x is self.inputs.x and direction is trained:
            return self.inputs
        if labels is not None:
            x = _as_table(*read_columns(x, "x", like=labels))
        elif is_labelled(x):
            raise InputError(
                "x holds coefficients, but the fit was trained on a series. Give that."
            )
        series, degrees = read_together(("x", x), ("direction", direction))
        if series is None:
            raise InputError("x is None. Give the reference series to predict from.")
        if prepared and prepared.components and degrees is None:
            series, degrees = from_components(series, prepared.components)
        if (degrees is None) != (trained is None):
            raise InputError(
                "direction was given, but the fit was trained without one. Leave it out."
                if trained is None
                else "direction is missing, and the fit was trained with one. Give it too."
            )
        if prepared and prepared.step and pairing.is_finer(series, prepared.step):
            degrees = degrees and _directions(degrees, series)
            series, degrees = _averaged(series, degrees, prepared.step)
        series = _without_absurd(like_training(series, self.inputs.x), self.ceilings)
        series.require_rows(1, "a prediction")
        _refuse_negative(series, self.speeds)
        if degrees is not None and trained is not None:
            degrees = _directions(like_training(degrees, trained), series)
        if prepared and not prepared.keep_suspect:
            series, degrees, found = sensors.screened_reference(series, degrees, self.speeds, False)
            found += steadiness_checks(series, self.speeds & self.is_wind)
            warn_of([check for check in found if check not in self.checks])
        return Inputs(series, degrees, labels)


def read_records(
    x: SeriesLike,
    y: SeriesLike,
    direction: SeriesLike | None,
    family: str,
    speeds: bool | Sequence[str] | None,
    keep_suspect: bool = False,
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
    least = _MIN_MONTHS if pairing.step_name(target.index) == "month" else _MIN_ROWS
    for one in (series, target):
        one.require_rows(least, "a regression")
        one.require_squarable()
    components: tuple[tuple[str, str], ...] = ()
    if degrees is not None:
        degrees.require_rows(1, "a regression")
        degrees = _directions(degrees, series)
    elif family == "gamma" and speeds in (None, True):
        components = component_pairs(series)
        if components:
            series, degrees = from_components(series, components)
    wind = degrees is not None and family == "gamma"
    flags = which_are_speeds(series, len(degrees.channels) if degrees else 0, family, speeds)
    _refuse_negative(series, flags)
    series, degrees, checks = sensors.screened_reference(series, degrees, flags, keep_suspect)
    step = None if labels else pairing.step_of_means(series, target)
    if step is not None:
        checks.append(pairing.means_check(series, target, step))
        series, degrees = _averaged(series, degrees, step)
        target = pairing.at_starts(target, step, series)
    target = _check_target(pairing.target_on(target, series), family)
    is_declared = degrees is not None or bool(speeds)
    is_wind = is_declared or (family == "gamma" and follows_a_speed(series, target, flags))
    # A cloudburst is no faulty reading, as an absurd wind is.
    ceilings = np.where(flags, _ceilings(series) if is_wind else np.inf, np.nan)
    series = _without_absurd(series, ceilings)
    if family == "gamma" and not np.isnan(target.values).all():
        target = _without_absurd(target, _ceilings(target)) if wind else target
        target, found = sensors.screened_target(target, series, wind, keep_suspect, is_wind)
        checks = [*found, *checks]
    preparation = Preparation(components, step, keep_suspect, is_wind)
    records = Records(Inputs(series, degrees, labels), target, ceilings, preparation)
    warn_of(checks)
    _require_overlap(records, least)
    found = agreement_checks(series, target, flags, wind) if family == "gamma" and is_wind else []
    warn_of(found)
    return replace(records, checks=(*checks, *found))


def _require_overlap(records: Records, least: int) -> None:
    rows = records.rows
    if len(rows) < least:
        raise InputError(
            f"x and y are both observed in too few rows: {len(rows)} overlap, and a regression "
            f"needs {least}. Give stretches with more overlap in time."
        )
    for one in (records.inputs.x, records.y):
        shared = np.full_like(one.values, np.nan)
        shared[rows] = one.values[rows]
        # Some packets of a series that varies may well be constant.
        given = one is not records.y and records.inputs.labels is not None
        if not given or not one.with_values(shared).spread.any():
            one.with_values(shared).require_variation()


def _averaged(x: Series, direction: Series | None, step: str) -> tuple[Series, Series | None]:
    return pairing.averaged(x, step), direction and pairing.averaged(direction, step, degrees=True)


def _as_table(values: Array, index: pd.Index, labels: ColumnLabels) -> pd.DataFrame:
    return pd.DataFrame(values.T, index, labels.names())


def _check_target(y: Series, family: str) -> Series:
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
        "A speed cannot be: replace codes for missing with NaN (--missing), or use "
        "family='normal'.",
    )
    return y


def _refuse_negative(x: Series, speeds: Array) -> None:
    x.refuse(
        (x.values < 0) & speeds,
        "has negative speeds",
        "Replace codes for missing with NaN (--missing). If it is not a speed, set speeds=False, "
        "or name in speeds the columns that are (--covariate names those that are not).",
    )


def _directions(direction: Series, x: Series) -> Series:
    if len(direction.channels) > len(x.channels):
        raise InputError(
            f"direction has {len(direction.channels)} columns and x has {len(x.channels)}. "
            "Give one direction for each of the first inputs."
        )
    direction.refuse(
        (direction.values < 0) | (direction.values > 360),
        "lies outside 0 to 360 degrees",
        "Replace codes for missing with NaN (--missing).",
    )
    if (
        np.nanmax(direction.values, initial=0) <= 2 * np.pi
        and len(np.unique(direction.values)) > _MIN_ROWS
    ):
        warn(f"{direction.argument} never passes 6.3. If it is in radians, convert it to degrees.")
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

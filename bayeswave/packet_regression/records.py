"""The data of a regression: the reference, its direction and the target, on one time axis.

`read_records` prepares the training data, and `Records.new_inputs` prepares any other reference in
the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import input_checks, pairing
from bayeswave.time.align import align_to, conform_to_training, read_together
from bayeswave.time.data_checks import DataCheck, warn_of_failed_checks
from bayeswave.time.series import Series
from bayeswave.wavelets.columns import ColumnLabels, is_labelled, read_columns
from bayeswave.wind import sensors
from bayeswave.wind.agreement import agreement_checks, steadiness_checks
from bayeswave.wind.speeds import (
    component_pairs,
    from_components,
    resembles_wind,
    which_are_speeds,
)

# The fewest rows that a regression is trained on.
_MIN_ROWS = 24
# Monthly means need fewer, since a campaign of a year that lost some months has only this many.
_MIN_MONTHS = 8
# The rows of the reference that are kept on either side of the campaign, for the packets to reach
# into. It is two weeks of hours.
_CAMPAIGN_MARGIN = 336


@storable
@dataclass(frozen=True, eq=False)
class Inputs:
    """A checked reference.

    Attributes
    ----------
    x
        The reference series, one in each channel.
    direction
        Directions in degrees, on the same index, for the first few channels of `x` or for all.
    labels
        None, unless the channels of `x` are wavelet coefficients that the user computed. These
        labels then describe them, and they are used as they are.
    """

    x: Series
    direction: Series | None
    labels: ColumnLabels | None = None

    @property
    def linear_names(self) -> list[str]:
        """The names of the inputs that are columns of the Bayesian regression themselves."""
        return self.x.names if self.labels is None else []

    @property
    def names_with_direction(self) -> list[str]:
        """The names of the inputs that have a direction."""
        return [] if self.direction is None else self.x.names[: len(self.direction.channels)]

    def align(self, y: SeriesLike) -> Series:
        """Read a series that was measured at the site, and put it on the index of these inputs."""
        # A plain array takes its stamps from a table as long as itself.
        reference = pd.DataFrame(index=self.x.index).assign(x=0.0) if self.x.stamped else self.x
        _, series = read_together(("x", reference), ("y", y))
        assert series is not None
        return align_to(series, self.x)


@storable
@dataclass(frozen=True)
class Preparation:
    """How the reference was prepared in training, so that any other can be prepared alike.

    Attributes
    ----------
    components
        The names of each pair of columns (u, v) that was converted to a speed and a direction.
    step
        "day" or "month" if the reference was averaged into such means, and otherwise None.
    keep_suspect
        Whether readings that look faulty are kept.
    is_wind
        Whether the target is taken for a wind speed. If not, no anemometer's faults are sought.
    """

    components: tuple[tuple[str, str], ...]
    step: str | None
    keep_suspect: bool
    is_wind: bool = True


@storable
@dataclass(frozen=True, eq=False)
class Records:
    """The checked training data.

    Attributes
    ----------
    inputs
        The whole reference, which may be much longer than the campaign.
    y
        The target on the index of the inputs, with gaps where it was not measured.
    ceilings
        The highest plausible value of each input that is a speed, which is infinite unless the
        target is wind. Other inputs have NaN.
    preparation
        How the reference was prepared. It is None in fits saved by the first release.
    checks
        The results of the checks of the data. Fits saved by the first release have none.
    """

    inputs: Inputs
    y: Series
    ceilings: Array
    preparation: Preparation | None = None
    checks: tuple[DataCheck, ...] = ()

    @property
    def speeds(self) -> Array:
        """A flag for each input: whether it is a speed."""
        return ~np.isnan(self.ceilings)

    @property
    def is_wind(self) -> bool:
        """Whether the target is taken for a wind speed."""
        return self.preparation is None or self.preparation.is_wind

    @property
    def is_from_first_release(self) -> bool:
        """Whether the first release saved the fit, which must go on giving the same answers."""
        return self.preparation is None

    @property
    def rows(self) -> Array:
        """The training rows: those at which the target and every input were observed."""
        return np.flatnonzero(~np.isnan(self.y.column + self.inputs.x.values.sum(axis=1)))

    def on_all_rows(self, values: Array) -> Array:
        """Put `values` that belong to the training rows on the whole index, with NaN elsewhere."""
        expanded = np.full(len(self.y), np.nan)
        expanded[self.rows] = values
        return expanded

    def measured_at(self, inputs: Inputs) -> Array:
        """The target's measurements at the rows of other inputs, with NaN where there are none.

        Rows are matched by their stamps. Without stamps, they are matched only if the inputs have
        the very values of the training's.
        """
        if inputs is self.inputs:
            return self.y.column
        both_stamped = self.inputs.x.stamped and inputs.x.stamped
        same_values = np.array_equal(inputs.x.values, self.inputs.x.values, equal_nan=True)
        if not (both_stamped or same_values):
            return np.full(len(inputs.x), np.nan)
        rows = self.y.index.get_indexer(inputs.x.index)
        return np.where(rows >= 0, self.y.column[rows], np.nan)

    def cut_to_campaign(self) -> "Records":
        """Return the records of the campaign alone, with a margin for the packets."""
        first, last = self.rows[[0, -1]]
        kept = slice(max(first - _CAMPAIGN_MARGIN, 0), last + 1 + _CAMPAIGN_MARGIN)
        x, direction = self.inputs.x, self.inputs.direction
        if direction is not None:
            direction = direction.rows(kept)
        inputs = replace(self.inputs, x=x.rows(kept), direction=direction)
        return replace(self, inputs=inputs, y=self.y.rows(kept))

    def with_target_hidden(self, rows: Array) -> "Records":
        """Return the records with gaps in the target at these rows."""
        values = self.y.column.copy()
        values[rows] = np.nan
        return replace(self, y=self.y.with_values(values))

    def new_inputs(self, x: SeriesLike, direction: SeriesLike | None) -> Inputs:
        """Check a reference to predict from against the training's, and prepare it alike."""
        trained, preparation = self.inputs, self.preparation
        if x is trained.x and direction is trained.direction:
            return trained
        reference, degrees = self._read_reference(x, direction)

        if preparation and preparation.step and pairing.is_finer(reference, preparation.step):
            if degrees is not None:
                degrees = input_checks.checked_directions(degrees, reference)
            reference, degrees = pairing.averaged(reference, degrees, preparation.step)
        reference = conform_to_training(reference, trained.x)
        reference = input_checks.without_values_above(reference, self.ceilings)
        reference.require_rows(1, "a prediction")
        input_checks.refuse_negative_speeds(reference, self.speeds)
        if degrees is not None and trained.direction is not None:
            degrees = conform_to_training(degrees, trained.direction)
            degrees = input_checks.checked_directions(degrees, reference)

        if preparation:
            reference, degrees, checks = sensors.screened_reference(
                reference, degrees, self.speeds, preparation.keep_suspect
            )
            if self.is_wind:
                checks += steadiness_checks(reference, self.speeds)
            # The fit has already warned of its own findings.
            warn_of_failed_checks([check for check in checks if check not in self.checks])
        return Inputs(reference, degrees, trained.labels)

    def _read_reference(
        self, x: SeriesLike, direction: SeriesLike | None
    ) -> tuple[Series, Series | None]:
        """Read a new reference and its direction, which must be of the training's kind."""
        if self.inputs.labels is not None:
            x, _ = _read_coefficients(x, like=self.inputs.labels)
        elif is_labelled(x):
            raise InputError(
                "x holds coefficients, but the fit was trained on a series. Give that."
            )
        reference, degrees = read_together(("x", x), ("direction", direction))
        if reference is None:
            raise InputError("x is None. Give the reference series to predict from.")
        if self.preparation and self.preparation.components and degrees is None:
            reference, degrees = from_components(reference, self.preparation.components)
        if degrees is not None and self.inputs.direction is None:
            raise InputError(
                "direction was given, but the fit was trained without one. Leave it out."
            )
        if degrees is None and self.inputs.direction is not None:
            raise InputError("direction is missing, and the fit was trained with one. Give it too.")
        return reference, degrees


def read_records(
    x: SeriesLike,
    y: SeriesLike,
    direction: SeriesLike | None,
    family: str,
    speeds: bool | Sequence[str] | None,
    keep_suspect: bool = False,
) -> Records:
    """Read, check and pair the training data, and warn of what is wrong with them.

    The arguments are those of `PacketRegression` and its `fit`.
    """
    labels = None
    if is_labelled(x):
        if direction is not None:
            raise InputError(
                "direction needs the reference series itself as x, not its coefficients."
            )
        x, labels = _read_coefficients(x)
        speeds = False
    reference, target, degrees = _read_training_series(x, y, direction)
    min_rows = _min_training_rows(target)

    # Find the directions and the speeds, and remove the reference's faulty readings.
    components: tuple[tuple[str, str], ...] = ()
    if degrees is None and family == "gamma" and speeds in (None, True):
        components = component_pairs(reference)
        if components:
            reference, degrees = from_components(reference, components)
    direction_count = 0 if degrees is None else len(degrees.channels)
    has_direction = direction_count > 0
    is_speed = which_are_speeds(reference, direction_count, family, speeds)
    input_checks.refuse_negative_speeds(reference, is_speed)
    reference, degrees, checks = sensors.screened_reference(
        reference, degrees, is_speed, keep_suspect
    )

    # Put the target on the reference's time axis.
    step = pairing.step_of_means(reference, target) if labels is None else None
    if step is not None:
        checks.append(pairing.averaging_notice(reference, target, step))
        reference, degrees = pairing.averaged(reference, degrees, step)
        target = pairing.stamped_at_starts(target, step, reference)
    target = pairing.target_on_reference(target, reference)
    input_checks.refuse_impossible_target(target, family)

    # Only wind has a ceiling. In other series, such as rainfall, a huge value may be real.
    is_wind = has_direction or bool(speeds)
    if not is_wind and family == "gamma":
        is_wind = resembles_wind(reference, target, is_speed)
    highest = input_checks.speed_ceilings(reference) if is_wind else np.inf
    ceilings = np.where(is_speed, highest, np.nan)
    reference = input_checks.without_values_above(reference, ceilings)

    if family == "gamma" and not np.isnan(target.values).all():
        if has_direction:
            target = input_checks.without_values_above(target, input_checks.speed_ceilings(target))
        target, target_checks = sensors.screened_target(
            target, reference, has_direction, keep_suspect, is_wind
        )
        checks = target_checks + checks
    warn_of_failed_checks(checks)

    preparation = Preparation(components, step, keep_suspect, is_wind)
    records = Records(Inputs(reference, degrees, labels), target, ceilings, preparation)
    input_checks.require_training_rows(
        reference, target, records.rows, min_rows, are_coefficients=labels is not None
    )
    if family == "gamma" and is_wind:
        agreement = agreement_checks(reference, target, is_speed, has_direction)
        warn_of_failed_checks(agreement)
        checks += agreement
    return replace(records, checks=tuple(checks))


def _read_training_series(
    x: SeriesLike, y: SeriesLike, direction: SeriesLike | None
) -> tuple[Series, Series, Series | None]:
    """Read the reference, the target and any direction, and check each by itself."""
    reference, target, degrees = read_together(("x", x), ("y", y), ("direction", direction))
    if reference is None or target is None:
        raise InputError("x and y are both needed: give the reference series and the target.")
    if len(target.channels) != 1:
        raise InputError(f"y has {len(target.channels)} columns, but must be one series.")
    for series in (reference, target):
        series.require_rows(_min_training_rows(target), "a regression")
        series.require_squarable()
    if degrees is not None:
        degrees.require_rows(1, "a regression")
        degrees = input_checks.checked_directions(degrees, reference)
    return reference, target, degrees


def _min_training_rows(target: Series) -> int:
    return _MIN_MONTHS if pairing.step_name(target.index) == "month" else _MIN_ROWS


def _read_coefficients(
    x: SeriesLike, like: ColumnLabels | None = None
) -> tuple[pd.DataFrame, ColumnLabels]:
    """Turn the output of `nwpt` or `modwt` into a table with a column for each packet."""
    values, index, labels = read_columns(x, "x", like=like)
    return pd.DataFrame(values.T, index, labels.names()), labels

"""Checks that the values of a target, a reference and a direction are possible at all.

Impossible values are refused, and implausibly high speeds become gaps. The subtler faults of
anemometers and vanes are sought in `bayeswave.wind.sensors`.
"""

import numpy as np

from bayeswave.core.errors import InputError, warn
from bayeswave.core.typing import Array
from bayeswave.time.align import align_to, conform_to_training
from bayeswave.time.axis import describe_rows
from bayeswave.time.series import Series

# A speed's ceiling is a multiple of this quantile of its positive readings, which a few faulty
# readings do not move.
_CEILING_QUANTILE = 0.98
# No real wind is this many times that quantile.
_CEILING_FACTOR = 10
# Directions that never pass 2 pi are suspected of being in radians only if they have more distinct
# values than this.
_MIN_DISTINCT_DIRECTIONS = 24


def refuse_impossible_target(y: Series, family: str) -> None:
    """Raise an InputError if the target has values that the family cannot produce."""
    if family == "bernoulli":
        invalid = ~np.isnan(y.values) & (y.values != 0) & (y.values != 1)
        y.refuse(
            invalid, "is neither 0 nor 1", "family='bernoulli' needs 0 and 1, or True and False."
        )
    elif family in ("poisson", "negative_binomial"):
        invalid = (y.values < 0) | (y.values % 1 > 0)
        y.refuse(invalid, "is not a count", f"family={family!r} needs whole numbers from 0.")
    elif family == "gamma":
        y.refuse(
            y.values < 0,
            "is negative",
            "A speed cannot be: replace codes for missing with NaN (--missing), or use "
            "family='normal'.",
        )


def refuse_negative_speeds(x: Series, is_speed: Array) -> None:
    """Raise an InputError if any input that is flagged as a speed has a negative value."""
    x.refuse(
        (x.values < 0) & is_speed,
        "has negative speeds",
        "Replace codes for missing with NaN (--missing). If it is not a speed, set speeds=False, "
        "or name in speeds the columns that are (--covariate names those that are not).",
    )


def checked_directions(direction: Series, x: Series) -> Series:
    """Check directions in degrees, and put them on the index of `x`, with 360 written as 0.

    If their columns have the names of the inputs, they are also put in the inputs' order.
    """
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
    within_two_pi = np.nanmax(direction.values, initial=0) <= 2 * np.pi
    if within_two_pi and len(np.unique(direction.values)) > _MIN_DISTINCT_DIRECTIONS:
        warn(f"{direction.argument} never passes 6.3. If it is in radians, convert it to degrees.")
    if len(x.channels) > 1 and x.named and set(direction.channels) == set(x.channels):
        direction = conform_to_training(direction, x)
    aligned = align_to(direction, x)
    return aligned.with_values(aligned.values % 360)


def speed_ceilings(series: Series) -> Array:
    """The highest plausible value of each channel, if it is a wind speed."""
    ceilings = np.full(len(series.channels), np.inf)
    for channel, values in enumerate(series.values.T):
        positive = values[values > 0]
        if len(positive):
            ceilings[channel] = _CEILING_FACTOR * np.quantile(positive, _CEILING_QUANTILE)
    return ceilings


def without_values_above(series: Series, ceilings: Array) -> Series:
    """Replace values above their channel's ceiling by gaps, and warn. A NaN ceiling allows all."""
    too_high = series.values > ceilings
    for channel in np.flatnonzero(too_high.any(axis=0)):
        warn(
            f"{series.describe(int(channel))} reaches "
            f"{np.nanmax(series.values[:, channel]):g}, far "
            f"above any other speed, at {describe_rows(series.index, too_high[:, channel])}. "
            "Such values are treated as gaps."
        )
    return series.with_values(np.where(too_high, np.nan, series.values))


def require_training_rows(
    x: Series, y: Series, rows: Array, min_rows: int, are_coefficients: bool
) -> None:
    """Raise an InputError if the training `rows` are too few, or x or y is constant over them.

    If x holds coefficients, it is enough that one of its columns varies, since some packets of a
    varying series may well be constant.
    """
    if len(rows) < min_rows:
        raise InputError(
            f"x and y are both observed in too few rows: {len(rows)} overlap, and a regression "
            f"needs {min_rows}. Give stretches with more overlap in time."
        )
    training_x = _only_at(x, rows)
    if not (are_coefficients and training_x.spread.any()):
        training_x.require_variation()
    _only_at(y, rows).require_variation()


def _only_at(series: Series, rows: Array) -> Series:
    """The series with gaps at all but these rows."""
    values = np.full_like(series.values, np.nan)
    values[rows] = series.values[rows]
    return series.with_values(values)

"""Adjustments that let a wind engineer use simulated series as if they were measurements.

Speeds are quantile-mapped to the measured ones, and spliced to pass through the measurements.
Directions are turned from the reference's to the site's, and their rounding is undone.
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.packet_regression.directions import angular_distance, sector_of
from bayeswave.packet_regression.serial_correlation import MAX_CORRELATION, fill_gaps

# The probabilities at which quantiles are matched. They are close enough to follow a Weibull's
# shape, and far enough apart that a short campaign's single storms are not copied.
_MATCHED_PROBABILITIES = np.array([0.002, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
# A quantile is matched only if at least this many measurements lie below it.
_MIN_ROWS_BELOW = 2
# At least this many must also lie above it.
_MIN_ROWS_ABOVE = 5

# The veer from the reference to the site is resampled within this many sectors of the reference.
_VEER_SECTORS = 12
# A recorded direction with a smaller share of the rows is left rounded, since it moves no sector's
# share noticeably.
_MIN_SHARE_OF_ROWS = 0.001
# The next point of a compass has at least this share of a point's rows. A stray reading has less.
_MIN_NEIGHBOUR_SHARE = 0.2
# No vane is read more coarsely than to eight points, which are this many degrees apart.
_COARSEST_RESOLUTION = 45


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """A map from the distribution that a model simulates in the campaign to the measured one.

    Attributes
    ----------
    simulated, measured
        The quantiles of the two distributions at the same probabilities. They are the map's knots.
    calms
        The lowest measurements, as large a share of them as the model simulates zeros. Each
        simulated zero is replaced by one of these at random.
    """

    simulated: Array
    measured: Array
    calms: Array

    @classmethod
    def of(cls, simulated: Array, measured: Array) -> "QuantileMap":
        """Estimate the map from paths over (path, row), and the measurements at those rows."""
        count = len(measured)
        enough_below = _MATCHED_PROBABILITIES * count >= _MIN_ROWS_BELOW
        enough_above = (1 - _MATCHED_PROBABILITIES) * count >= _MIN_ROWS_ABOVE
        probabilities = _MATCHED_PROBABILITIES[enough_below & enough_above]
        calm_share = float(np.mean(simulated == 0))
        if calm_share > 0:
            # All lower quantiles are zero, so the first knot is where the zeros end.
            probabilities = np.append(calm_share, probabilities[probabilities > calm_share])
        return cls(
            simulated=np.quantile(simulated, probabilities),
            measured=np.quantile(measured, probabilities),
            calms=np.sort(measured)[: int(np.ceil(calm_share * count))],
        )

    def __call__(self, values: Array, rng: np.random.Generator) -> Array:
        """Map the values, linearly between knots. Beyond an outer knot, they shift as it does."""
        if len(self.simulated) == 0:
            return values
        mapped = values + np.interp(values, self.simulated, self.measured - self.simulated)
        if len(self.calms):
            mapped[values == 0] = rng.choice(self.calms, np.sum(values == 0))
        return mapped


def spliced(path: Array, measured: Array, correlation: float) -> Array:
    """Put the measurements into a path, and adjust the rows near them so that it has no jump.

    `measured` has NaN at the other rows. There, the difference between the measurements and the
    path is interpolated as an AR(1) with mean zero and this lag-one `correlation`.
    """
    adjustment, _ = fill_gaps(measured - path, 0.0, min(correlation, MAX_CORRELATION), causal=False)
    return np.where(np.isnan(measured), path + adjustment, measured)


def unrounded(degrees: Array, rng: np.random.Generator) -> Array:
    """Scatter the rows of each recorded direction evenly over the arc that rounds to it.

    Of 16 sectors, some contain three multiples of 10 degrees and others two. Counting the readings
    as they are would give the first kind half as much wind again. The arc's width is the distance
    to the nearest other value that is not much rarer, so a record may mix resolutions.
    """
    recorded = degrees.round(6) % 360
    values, counts = np.unique(recorded[~np.isnan(recorded)], return_counts=True)
    is_common = counts >= _MIN_SHARE_OF_ROWS * counts.sum()
    scattered = recorded.copy()
    for value, count in zip(values[is_common], counts[is_common], strict=True):
        neighbours = values[(counts >= _MIN_NEIGHBOUR_SHARE * count) & (values != value)]
        width = angular_distance(neighbours, value).min(initial=360)
        if width <= _COARSEST_RESOLUTION:
            rows = np.flatnonzero(recorded == value)
            evenly_spaced = (np.arange(count) + 0.5) / count - 0.5
            scattered[rng.permutation(rows)] += width * evenly_spaced
    return scattered % 360


def veered(reference: Array, site: Array, rng: np.random.Generator) -> Array:
    """Fill the gaps in the site's directions from the reference's, both in degrees.

    The veer is the site's direction less the reference's. Each gap gets the reference's direction
    plus the veer of a random measured row, from the same sector of the reference if there is one.
    """
    veers = site - reference
    is_measured = ~np.isnan(veers)
    if not is_measured.any():
        raise InputError(
            "site_direction has no reading at a time when the reference has a direction, so the "
            "veer between them is unknown. Leave it out, or check its dates."
        )
    sector = sector_of(reference, _VEER_SECTORS)
    simulated = reference.copy()
    for k in range(_VEER_SECTORS):
        in_sector = sector == k
        pool = veers[is_measured & in_sector]
        if len(pool) == 0:
            pool = veers[is_measured]
        simulated[in_sector] += rng.choice(pool, np.sum(in_sector))
    return np.where(np.isnan(site), simulated, site) % 360

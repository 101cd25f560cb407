"""From a model's predictive paths to series that a wind engineer can use as measurements."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.packet_regression.streams import bridge, sector_of

# The quantiles that are matched: close enough to follow a Weibull's shape, and far enough apart
# that a short campaign's single storms are not copied.
_MATCHED = np.array([0.002, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_VEER_SECTORS = 12
# A direction that holds less of the record than this moves no sector's share noticeably.
_LEAST_SHARE = 0.001
# The next point of a compass holds at least this share of a point's rows. Stray readings hold less.
_LEAST_NEIGHBOUR = 0.2
# No vane is read more coarsely than to eight points.
_COARSEST_DEGREES = 45


@dataclass(frozen=True, eq=False)
class QuantileMap:
    """Takes the values that a model simulates in the campaign to those that were measured."""

    simulated: Array
    measured: Array
    #: The least measurements, as large a share as the model puts at zero.
    calms: Array

    @classmethod
    def of(cls, simulated: Array, measured: Array) -> "QuantileMap":
        """From paths over (path, row), and the measurements at those rows."""
        count, calm = len(measured), float(np.mean(simulated == 0))
        chances = _MATCHED[(_MATCHED * count >= 2) & ((1 - _MATCHED) * count >= 5)]
        chances = np.append([calm] if calm else [], chances[chances > calm])
        knots = np.quantile(simulated, chances), np.quantile(measured, chances)
        return cls(*knots, np.sort(measured)[: int(np.ceil(calm * count))])

    def __call__(self, values: Array, rng: np.random.Generator) -> Array:
        """Beyond the outer knots, values are moved as those are."""
        if len(self.simulated) == 0:
            return values
        moved = values + np.interp(values, self.simulated, self.measured - self.simulated)
        if len(self.calms):
            moved[values == 0] = rng.choice(self.calms, np.sum(values == 0))
        return moved


def spliced(path: Array, measured: Array, correlation: float) -> Array:
    """The path, bent near the measurements so that it passes through them without a jump."""
    bend = bridge(measured - path, 0.0, min(correlation, 0.999), causal=False)[0]
    return np.where(np.isnan(measured), path + bend, measured)


def unrounded(degrees: Array, rng: np.random.Generator) -> Array:
    """Directions with each recorded value spread evenly over the arc that rounds to it.

    Of 16 sectors, some hold three multiples of 10 degrees and others two. Counting the readings as
    they are would give the first kind half as much wind again. The arc's width is the distance to
    the nearest value that is recorded about as often, so a record may mix resolutions.
    """
    out = degrees.round(6) % 360
    values, counts = np.unique(out[~np.isnan(out)], return_counts=True)
    common = counts >= _LEAST_SHARE * counts.sum()
    rows_of = {k: np.flatnonzero(out == values[k]) for k in np.flatnonzero(common)}
    for k, rows in rows_of.items():
        neighbours = values[(counts >= _LEAST_NEIGHBOUR * counts[k]) & (values != values[k])]
        width = np.abs((neighbours - values[k] + 180) % 360 - 180).min(initial=360)
        if width <= _COARSEST_DEGREES:
            out[rng.permutation(rows)] += width * ((np.arange(len(rows)) + 0.5) / len(rows) - 0.5)
    return out % 360


def veered(reference: Array, site: Array, rng: np.random.Generator) -> Array:
    """The site's directions. Where it has none, the reference's turned as in a measured row.

    That row is drawn from the same sector of the reference.
    """
    turns, sector = site - reference, sector_of(reference, _VEER_SECTORS)
    known, out = ~np.isnan(turns), reference.copy()
    for k in range(_VEER_SECTORS):
        pool = turns[known & (sector == k)]
        out[sector == k] += rng.choice(pool if len(pool) else turns[known], np.sum(sector == k))
    return np.where(np.isnan(site), out, site) % 360

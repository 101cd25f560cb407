"""The model of counts, and of amounts that are often exactly zero.

Whether a row is above zero, and its size if it is, each have a discounted mean of the past, which
is drawn toward a long-run value. That is Croston's (1972) split, with a likelihood.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import signal, special

from bayeswave.core.typing import Array
from bayeswave.seasonality.phases import phase_means

#: The share of its weight that the past keeps at each row.
DISCOUNTS = np.array([0.5, 0.7, 0.8, 0.87, 0.92, 0.96, 0.99])
#: The lognormal priors (median, sd of the log) of the rows that the long-run values are worth, and
#: of the sizes' Gamma shape. The long-run size has this sd about the data's mean.
ANCHOR_PRIOR, SHAPE_PRIOR, SIZE_SD = (4.0, 1.5), (2.0, 1.5), 1.0
_SUREST = 1 - 1e-6


class Intermittent:
    """Values with gaps. If they are `whole`, a size is what a count has above one."""

    def __init__(self, y: Array, whole: bool, period: int) -> None:
        self.y, self.whole, self.seen = y, whole, np.flatnonzero(~np.isnan(y))
        occurs = np.where(np.isnan(y), np.nan, y > 0)
        sizes = np.where(y > 0, y - whole, np.nan)
        self.indices = np.array([_seasonal_index(values, period) for values in (occurs, sizes)])
        self.typical_size = float(np.nansum(sizes) + 0.5 * whole) / max(np.nansum(occurs), 1)
        #: Over (discount, sum, row), up to the row after the last. See `increments`.
        rows = np.pad(self.increments(y, np.arange(len(y))), ((0, 0), (1, 0)))
        self.sums = np.array([signal.lfilter([1], [1, -keep], rows) for keep in DISCOUNTS])

    def index(self, rows: Array) -> Array:
        """The seasonal factors on the chance and on the size, over (2, row)."""
        return self.indices[:, rows % self.indices.shape[1]]

    def increments(self, y: Array, rows: Array) -> Array:
        """What rows add to the four sums: occurrences and their exposure; sizes and theirs."""
        often, large = self.index(rows)
        occurs = y > 0
        return np.array(
            [occurs, often * ~np.isnan(y), np.where(occurs, y - self.whole, 0), large * occurs]
        )

    def expected(self, sums: Any, rows: Array, variables: Mapping[str, Any]) -> tuple[Any, Any]:
        """The chance of a value above zero, and the mean size, from sums over (4, ...)."""
        (often, large), anchor = self.index(rows), variables["anchor"]
        chance = often * (anchor * variables["chance"] + sums[0]) / (anchor + sums[1])
        size = large * (anchor * variables["size"] + sums[2]) / (anchor + sums[3])
        return chance.clip(1 - _SUREST, _SUREST), size

    def one_step(self, state: Mapping[str, Any]) -> tuple[Array, Array]:
        """`expected` at the observed rows."""
        return self.expected(self.sums[int(state["discount"])][:, self.seen], self.seen, state)

    def log_likelihood(self, state: Mapping[str, Any]) -> Array:
        """Of each observed row."""
        (chance, size), y, shape = self.one_step(state), self.y[self.seen], state["shape"]
        density, above = np.log1p(-chance), y > 0
        x, size = y[above] - self.whole, size[above]
        if self.whole:
            own = special.gammaln(x + shape) - special.gammaln(x + 1) + x * np.log(size / shape)
            own -= (x + shape) * np.log1p(size / shape)
        else:
            own = shape * np.log(shape * x / size) - np.log(x) - shape * x / size
        density[above] = np.log(chance[above]) + own - math.lgamma(shape)
        return density

    def draw(self, chance: Array, size: Array, shape: Any, rng: np.random.Generator) -> Array:
        """Values with these chances and mean sizes."""
        amounts = rng.gamma(shape, size / shape)
        return (rng.random(size.shape) < chance) * (
            1.0 + rng.poisson(amounts) if self.whole else amounts
        )

    def paths(self, draws: Mapping[str, Array], steps: int, rng: np.random.Generator) -> Array:
        """Over (draw, step). Each path's own values move its means on."""
        sums, keep = self.sums[draws["discount"], :, -1].T, DISCOUNTS[draws["discount"]]
        paths = np.empty((steps, len(keep)))
        for step in range(steps):
            rows = np.full(len(keep), len(self.y) + step)
            paths[step] = self.draw(*self.expected(sums, rows, draws), draws["shape"], rng)
            sums = keep * sums + self.increments(paths[step], rows)
        return paths.T


def _seasonal_index(values: Array, period: int) -> Array:
    """Each phase's mean over that of all, shrunk to one twice as hard as by James and Stein."""
    seen = np.flatnonzero(~np.isnan(values))
    if period == 1 or len(seen) < 2 * period or not values[seen].any():
        return np.ones(period)
    counts, mean = np.bincount(seen % period, minlength=period), values[seen].mean()
    means = np.where(counts > 0, phase_means(values, period), mean)
    within = np.sum((values[seen] - means[seen % period]) ** 2) / (len(seen) - period)
    between = counts @ (means - mean) ** 2 / (period - 1)
    kept = np.clip(1 - 2 * within / max(between, 1e-300), 0, 0.98)
    return 1 + kept * (means / mean - 1)

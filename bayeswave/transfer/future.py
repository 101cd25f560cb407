"""Forecasts of a transfer function, whose coefficients go on changing after the end.

Each draw of the coefficients is split into a slow, piecewise linear part and Haar levels of the
rest. Under the prior, a level's details far ahead are independent of the last ones. So each level
keeps its last value for about its own time scale, and is then resampled from its past values, with
a random sign. A brief peak therefore fades. A record shows too few of the slowest swings to say
that they revert, so the slow part goes on with one of its past slopes, again with a random sign.

All terms are resampled together, since a change in one often offsets a change in another. A step
that would make a path's autoregression explosive is rejected.
"""

from collections.abc import Iterable

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.transfer.dynamics import largest_root, unstable

# The slow part is linear over each of this many stretches. The coarsest Haar level has as many
# cells, so it must be a power of two.
_SLOW_STRETCHES = 4
# A path that starts unstable has each level resampled up to this many times, the finest first.
_RESAMPLING_TRIES = 5
# Whether the data are explosive is decided on this share of the record, at its end.
_RECENT_SHARE = 1 / 8


def root_limit(estimate: Array, order: int) -> float:
    """The largest root allowed in a forecast, from the estimated coefficients over (term, time).

    It is 1, unless the recent autoregression is explosive. Then it exceeds 1 by twice as much as
    that autoregression's `largest_root` does.
    """
    recent_rows = max(round(_RECENT_SHARE * estimate.shape[1]), 1)
    recent_ar = np.median(estimate[:order, -recent_rows:], axis=1)
    return max(2 * largest_root(recent_ar) - 1, 1.0)


def simulate_output(
    y: Array, exogenous: Array, coefficients: Iterable[Array], shocks: Array, order: int
) -> Array:
    """Paths over (draw, row) that keep the known values of `y`, and simulate its NaN in order.

    `coefficients` yields each row's, over (draw, term). Their first `order` terms multiply the
    lags of the path, and the rest the `exogenous` regressors over (term, row). `shocks` is the
    noise over (draw, row).
    """
    paths = np.tile(y, (len(shocks), 1))
    lags = np.arange(1, order + 1)
    for row, at_row in enumerate(coefficients):
        if np.isnan(y[row]):
            lagged = paths[:, np.maximum(row - lags, 0)]
            paths[:, row] = np.sum(at_row[:, :order] * lagged, axis=1) + shocks[:, row]
            paths[:, row] += at_row[:, order:] @ exogenous[:, row]
    return paths


class FutureCoefficients:
    """A simulation of each draw's coefficients, row by row after the end of the record.

    Parameters
    ----------
    grid
        The coefficients over (draw, term, cell), at evenly spaced rows that end with the last. The
        number of cells is a power of two.
    rows
        The length of the record.
    order, limit
        The first `order` terms are an autoregression, whose largest root stays below `limit`.

    Attributes
    ----------
    slow, slope
        The slow part's current value and its change in each row, over (draw, term).
    past_levels
        Each Haar level's values in the record, over (draw, term, cell of that level).
    levels
        Their current values, over (level, draw, term).
    renewal_chances
        The probability in each row that each level is resampled.
    """

    def __init__(
        self, grid: Array, rows: int, order: int, limit: float, rng: np.random.Generator
    ) -> None:
        self.order = order
        self.limit = limit
        self.rng = rng
        cells = grid.shape[2]

        # The slow part is the least-squares fit of a linear spline, in the basis of hat functions.
        stretches = min(_SLOW_STRETCHES, cells - 1)
        knots = np.arange(stretches + 1)[:, None]
        hats = np.maximum(1 - np.abs(np.linspace(0, stretches, cells) - knots), 0)
        at_knots = grid @ np.linalg.pinv(hats)
        self.slow = at_knots[..., -1]
        # A grid of one cell has no stretch, and its only slope is zero.
        past_slopes = np.diff(at_knots) * stretches / rows if stretches else np.zeros(grid.shape)
        self.slope = self._resample(past_slopes)

        self.past_levels = _haar_levels(grid - at_knots @ hats)
        self.levels = np.array([past[..., -1] for past in self.past_levels])
        self.renewal_chances = np.array([past.shape[-1] / rows for past in self.past_levels])
        self._stabilise(grid.mean(axis=2))

    @property
    def values(self) -> Array:
        """The current coefficients over (draw, term)."""
        return np.asarray(self.slow + self.levels.sum(axis=0))

    def step(self) -> Array:
        """Move on by one row, and return the `values`.

        A draw that would become explosive keeps its values, and its slow part reverses direction.
        """
        slow = self.slow + self.slope
        levels = self.levels.copy()
        is_renewed = self.rng.random(levels.shape[:2]) < self.renewal_chances[:, None]
        for level in np.flatnonzero(is_renewed.any(axis=1)).tolist():
            draws = is_renewed[level]
            levels[level, draws] = self._resample(self.past_levels[level])[draws]
        accepted = ~self._explodes(slow + levels.sum(axis=0))
        self.slow[accepted] = slow[accepted]
        self.levels[:, accepted] = levels[:, accepted]
        self.slope[~accepted] *= -1
        return self.values

    def _explodes(self, values: Array) -> Array:
        """Whether each draw of `values` (draw, term) has a root at or beyond the limit."""
        # Dividing the coefficient of lag k by limit^k divides every root by the limit.
        rescaled = values[:, : self.order] / self.limit ** np.arange(1, self.order + 1)
        return unstable(rescaled[..., None], self.order)[:, 0]

    def _resample(self, past: Array) -> Array:
        """Pick one cell of `past` (draw, term, cell) for each draw, and give it a random sign."""
        draws, _, cells = past.shape
        picked = past[np.arange(draws), :, self.rng.integers(cells, size=draws)]
        return np.asarray(picked * self.rng.choice([-1, 1], (draws, 1)))

    def _stabilise(self, time_means: Array) -> None:
        """Give a stable start to the draws that are explosive at the end of the record.

        Their levels are resampled. If that fails they start from their `time_means` over (draw,
        term), and as a last resort from the mean of those over all draws.
        """
        for level in reversed(range(len(self.past_levels))):
            for _ in range(_RESAMPLING_TRIES):
                explodes = self._explodes(self.values)
                self.levels[level, explodes] = self._resample(self.past_levels[level])[explodes]
        for fallback in time_means, time_means.mean(axis=0):
            explodes = self._explodes(self.values)
            self.levels[:, explodes] = 0.0
            self.slow = np.where(explodes[:, None], fallback, self.slow)


def _haar_levels(values: Array) -> list[Array]:
    """The Haar multiresolution of `values` over (..., cell), coarsest first.

    The first level holds block means, and each later one details on twice as many cells. Repeated
    to the full number of cells, the levels add up to the values.
    """
    details = []
    while values.shape[-1] > _SLOW_STRETCHES:
        means = (values[..., ::2] + values[..., 1::2]) / 2
        details.append(values - np.repeat(means, 2, axis=-1))
        values = means
    return [values, *reversed(details)]

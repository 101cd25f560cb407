"""The coefficients of a transfer function after the end.

Under the prior, a level's details far ahead are independent of the last ones. So each level keeps
its last value for about its own scale, and is then drawn afresh from the values that it had. A
passing peak therefore fades. A record shows too few of the slowest swings to say that they return,
so those go on at a pace that they had, up or down. All the terms move together, since a change in
one often makes up for a change in another.

The prior is held to stability: a step that would make a path's process explode is refused.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.transfer.dynamics import largest_root, unstable

# The slow part of a function is linear over each of so many stretches, as a power of two.
_SLOW_LEVELS = 2
# A path whose end is not stable has its levels drawn afresh, the finest first, so many times each.
_TRIES = 5
# Whether the data are explosive is judged on this share of the record, at its end.
_RECENT = 1 / 8


def root_limit(estimate: Array, order: int) -> float:
    """How large the roots of a future process may be, from coefficients over (term, time).

    That is one, unless the recent data are explosive. It is then twice as far beyond one as they.
    """
    recent = estimate[:order, -max(round(_RECENT * estimate.shape[1]), 1) :]
    return max(2 * largest_root(np.median(recent, axis=1)) - 1, 1.0)


class FutureCoefficients:
    """Each draw's coefficients, row by row after the end of so many `rows`.

    `grid` is over (draw, term, cell). Its cells are a power of two, and the last is the last row.
    The first `order` terms are an autoregression, whose roots stay within the `limit`.
    """

    def __init__(
        self, grid: Array, rows: int, order: int, limit: float, rng: np.random.Generator
    ) -> None:
        self.order, self.limit, self.rng = order, limit, rng
        count, _, cells = grid.shape
        stretches = min(2**_SLOW_LEVELS, cells - 1)
        hats = np.maximum(1 - np.abs(np.linspace(0, stretches, cells) - np.c_[: stretches + 1]), 0)
        knots = grid @ np.linalg.pinv(hats)
        paces = np.diff(knots, prepend=knots[..., :1]) * stretches / rows
        picked = rng.integers(min(stretches, 1), stretches + 1, count)
        self.pace = paces[np.arange(count), :, picked] * rng.choice([-1, 1], (count, 1))
        self.details = _haar_levels(grid - knots @ hats)
        #: The chance at a row that each level is drawn afresh.
        self.chances = np.array([own.shape[-1] / rows for own in self.details])
        #: Over (draw, term); and each level's present value, over (level, draw, term).
        self.slow, self.levels = knots[..., -1], np.array([own[..., -1] for own in self.details])
        self._settle(grid.mean(axis=2))

    @property
    def values(self) -> Array:
        """Over (draw, term)."""
        return np.asarray(self.slow + self.levels.sum(axis=0))

    def _explodes(self, values: Array) -> Array:
        shrunk = values[:, : self.order] / self.limit ** np.arange(1, self.order + 1)
        return unstable(np.c_[shrunk, values[:, :1]][..., None], self.order)[:, 0]

    def _fresh(self, level: int) -> Array:
        """A value that this level had somewhere, with a random sign, over (draw, term)."""
        count, _, cells = self.details[level].shape
        drawn = self.details[level][np.arange(count), :, self.rng.integers(cells, size=count)]
        return np.asarray(drawn * self.rng.choice([-1, 1], (count, 1)))

    def _settle(self, means: Array) -> None:
        """The first step of the paths that end unstable. The last resort is a function's mean."""
        for level in np.repeat(np.arange(len(self.details))[::-1], _TRIES).tolist():
            explodes = self._explodes(self.values)
            self.levels[level, explodes] = self._fresh(level)[explodes]
        for resort in means, means.mean(axis=0):
            explodes = self._explodes(self.values)
            self.levels[:, explodes] = 0.0
            self.slow = np.where(explodes[:, None], resort, self.slow)

    def step(self) -> Array:
        """Move on by one row, and return the `values`."""
        slow, levels = self.slow + self.pace, self.levels.copy()
        renewed = self.rng.random(levels.shape[:2]) < self.chances[:, None]
        for level in np.flatnonzero(renewed.any(axis=1)).tolist():
            levels[level, renewed[level]] = self._fresh(level)[renewed[level]]
        passes = ~self._explodes(slow + levels.sum(axis=0))
        self.slow[passes], self.levels[:, passes] = slow[passes], levels[:, passes]
        self.pace[~passes] *= -1
        return self.values


def _haar_levels(values: Array) -> list[Array]:
    """Parts over (..., cell) that add up to the values. Each has twice the cells of the last."""
    found = []
    while values.shape[-1] > 2**_SLOW_LEVELS:
        means = (values[..., ::2] + values[..., 1::2]) / 2
        found.append(values - np.repeat(means, 2, axis=-1))
        values = means
    return [values, *found[::-1]]

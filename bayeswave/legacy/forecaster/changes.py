"""Columns by which the slope and the season change over time.

The history is cut into dyadic blocks counted back from its end, as by the Haar wavelets that touch
the last row. So the recent past, on which a forecast rests, is resolved best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.typing import Array

# The latest block of slope has at least so many rows, and there are at most so many blocks.
_SLOPE_ROWS, _SLOPE_BLOCKS = 4, 5
# The slope forgets a swing in this share of the history, but in no fewer rows than this.
_MEMORY_SHARE, _LEAST_MEMORY = 0.25, 6.0
# The latest block of a season has so many cycles.
_SEASON_CYCLES, _SEASON_BLOCKS = 3, 4


def dyadic_edges(rows: int, shortest: float, most: int) -> Array:
    """From the first row to the last. Going back, each block but the second is twice the last."""
    count = int(np.clip(np.log2(max((rows - 1) / shortest, 1)) + 1, 1, most))
    return (rows - 1) * np.r_[1 - 0.5 ** np.arange(count), 1]


@dataclass(frozen=True, eq=False)
class Swings:
    """The slope's swings about the drift, over so many `rows`: a stationary AR(1), by block."""

    rows: int

    @property
    def memory(self) -> float:
        """The rows in which a swing fades by a factor of e."""
        return max(_MEMORY_SHARE * self.rows, _LEAST_MEMORY)

    @cached_property
    def _edges(self) -> Array:
        return dyadic_edges(self.rows, _SLOPE_ROWS, _SLOPE_BLOCKS)

    @cached_property
    def _root(self) -> Array:
        """Over (block, effect): each block's mean slope, from independent effects of unit sd."""
        inside = self._edges[:-1, None] + np.outer(np.diff(self._edges), (np.arange(8) + 0.5) / 8)
        apart = np.abs(inside[:, :, None, None] - inside)
        return np.linalg.cholesky(np.exp(-apart / self.memory).mean(axis=(1, 3)))

    def columns(self, time: Array) -> Array:
        """Over (effect, time). Past the end, the last block's swing fades."""
        within = np.clip(time - self._edges[:-1, None], 0, np.diff(self._edges)[:, None])
        ahead = np.maximum(time - (self.rows - 1), 0)
        within[-1] -= self._kept * self.memory * np.expm1(-ahead / self.memory)
        return self._root.T @ within

    def fresh(self, count: int, steps: int, rng: np.random.Generator) -> Array:
        """What swings that are yet to come add to the level, over (draw, step), for a unit sd."""
        keep, slopes = np.exp(-1 / self.memory), rng.standard_normal((steps, count))
        slopes[:, 1::2] = -slopes[:, : count - 1 : 2]
        slopes[0] *= np.sqrt(
            1 - (self._kept * self._root[-1] @ self._root[-1] * keep) * self._kept * keep
        )
        for step in range(1, steps):
            slopes[step] = keep * slopes[step - 1] + np.sqrt(1 - keep**2) * slopes[step]
        return np.cumsum(slopes, axis=0).T

    @property
    def _kept(self) -> float:
        """The regression of the slope at the last row on the last block's mean."""
        length = (self._edges[-1] - self._edges[-2]) / self.memory
        return float(min(-np.expm1(-length) / length / (self._root[-1] @ self._root[-1]), 1.0))


def season_ramps(rows: int, period: float, time: Array) -> Array:
    """Over (block, time): a random walk back from the last row, with a unit step for each cycle."""
    edges = dyadic_edges(rows, _SEASON_CYCLES * period, _SEASON_BLOCKS)
    lengths = np.diff(edges)[:, None]
    return np.clip((edges[1:, None] - time) / lengths, 0, 1) * np.sqrt(lengths / period)

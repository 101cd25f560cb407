"""The regression columns by which the forecaster's slope and seasons change over time.

A saved `BayesianForecastFit` that has a `plan` needs this.

The history is cut into dyadic blocks counted back from its end, as by the Haar wavelets that touch
the last row. So the recent past, on which a forecast rests, is resolved best.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeswave.core.typing import Array

# The least number of rows in the slope's latest block, and the greatest number of blocks.
_SLOPE_ROWS, _SLOPE_BLOCKS = 4, 5
# `Swings.memory` is the share _MEMORY_SHARE of the history, but at least _LEAST_MEMORY rows.
_MEMORY_SHARE, _LEAST_MEMORY = 0.25, 6.0
# The least number of cycles in a season's latest block, and the greatest number of blocks.
_SEASON_CYCLES, _SEASON_BLOCKS = 3, 4


def dyadic_edges(rows: int, shortest: float, most: int) -> Array:
    """The edges of at most `most` blocks, at 0, 1/2, 3/4, ... and 1 of the way through the rows.

    The last two blocks are equally long, and at least `shortest` unless the whole history is less.
    """
    count = int(np.clip(np.log2(max((rows - 1) / shortest, 1)) + 1, 1, most))
    return (rows - 1) * np.r_[1 - 0.5 ** np.arange(count), 1]


@dataclass(frozen=True, eq=False)
class Swings:
    """The slope's deviations from the drift, over a history of this many `rows`.

    They are a stationary AR(1) process of unit variance, represented by its mean in each block.
    """

    rows: int

    @property
    def memory(self) -> float:
        """The number of rows in which the autocorrelation falls by a factor of e."""
        return max(_MEMORY_SHARE * self.rows, _LEAST_MEMORY)

    @cached_property
    def _edges(self) -> Array:
        return dyadic_edges(self.rows, _SLOPE_ROWS, _SLOPE_BLOCKS)

    @cached_property
    def _root(self) -> Array:
        """The Cholesky factor of the covariance of the blocks' mean slopes, over (block, effect).

        The covariance is averaged over eight evenly spaced points in each block.
        """
        points = self._edges[:-1, None] + np.outer(np.diff(self._edges), (np.arange(8) + 0.5) / 8)
        distances = np.abs(points[:, :, None, None] - points)
        return np.linalg.cholesky(np.exp(-distances / self.memory).mean(axis=(1, 3)))

    def columns(self, time: Array) -> Array:
        """What each standard normal effect adds to the level, over (effect, time).

        After the last row, the last block's deviation decays at the rate of the AR(1) process.
        """
        rows_in_block = np.clip(time - self._edges[:-1, None], 0, np.diff(self._edges)[:, None])
        ahead = np.maximum(time - (self.rows - 1), 0)
        rows_in_block[-1] -= self._kept * self.memory * np.expm1(-ahead / self.memory)
        return self._root.T @ rows_in_block

    def fresh(self, count: int, steps: int, rng: np.random.Generator) -> Array:
        """Simulate what future innovations of the slope add to the level, over (draw, step).

        The process has unit variance, and the `count` draws come in antithetic pairs.
        """
        autocorrelation, slopes = np.exp(-1 / self.memory), rng.standard_normal((steps, count))
        slopes[:, 1::2] = -slopes[:, : count - 1 : 2]
        # The first step has the variance that the last block's mean leaves unexplained.
        slopes[0] *= np.sqrt(
            1
            - (self._kept * self._root[-1] @ self._root[-1] * autocorrelation)
            * self._kept
            * autocorrelation
        )
        for step in range(1, steps):
            slopes[step] = (
                autocorrelation * slopes[step - 1] + np.sqrt(1 - autocorrelation**2) * slopes[step]
            )
        return np.cumsum(slopes, axis=0).T

    @property
    def _kept(self) -> float:
        """The coefficient of the last row's slope regressed on the last block's mean, at most 1."""
        length = (self._edges[-1] - self._edges[-2]) / self.memory
        return float(min(-np.expm1(-length) / length / (self._root[-1] @ self._root[-1]), 1.0))


def season_ramps(rows: int, period: float, time: Array) -> Array:
    """The basis of a random walk that runs back from the last row, over (block, time).

    The walk is linear within each block. With standard normal effects, it gains a unit of variance
    in each cycle. It is zero from the last row on.
    """
    edges = dyadic_edges(rows, _SEASON_CYCLES * period, _SEASON_BLOCKS)
    lengths = np.diff(edges)[:, None]
    return np.clip((edges[1:, None] - time) / lengths, 0, 1) * np.sqrt(lengths / period)

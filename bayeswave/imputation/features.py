"""The imputer's multiscale summaries of the past, and the coordinates in which priors are set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

_SINGLE_LAGS = 8
# No channel is predicted to better than this share of its usual step, or this share of its sd. That
# keeps an exact relation between channels, or a constant channel, from being singular.
_FLOOR_OF_A_STEP, _FLOOR_OF_THE_SD = 1e-3, 1e-6
# The metric's ridge is worth so many rows.
_RIDGE_ROWS = 2
# With as many columns as rows, least squares leaves no error, and the prior of the noise would be
# centred on nil. So its centre gains a share of a step, which falls by this power of their ratio.
_OVERFITTING_POWER = 4


def lag_weights(memory: int) -> Array:
    """Over (feature, lag), from lag 0.

    Up to 8 lags stand alone. A longer memory keeps four, and then the means of dyadic blocks, which
    span the same space as the coarser Haar details.
    """
    edges = list(range(memory + 1)) if memory <= _SINGLE_LAGS else [0, 1, 2, 3, 4]
    while edges[-1] < memory:
        edges.append(min(2 * edges[-1], memory))
    lag, edge = np.arange(memory + 1), np.array(edges)[:, None]
    return ((lag > edge[:-1]) & (lag <= edge[1:])) / np.diff(edge, axis=0)


def feature_weights(memory: int) -> Array:
    """`lag_weights`, and last the weights that give the row itself."""
    return np.vstack([lag_weights(memory), np.arange(memory + 1) == 0])


@jit
def summaries(x: Array, weights: Array) -> Array:
    """For rows from the second on: a constant, and then each feature of each channel.

    `weights` is over (feature, lag). Lags before the start read the first row.
    """
    n = x.shape[1]
    out = np.zeros((len(x) - 1, 1 + n * len(weights)))
    for t in range(len(out)):
        out[t, 0] = 1
    for f in range(len(weights)):
        for lag in range(weights.shape[1]):
            if weights[f, lag] != 0:
                for q in range(n):
                    column, weight = np.uint64(1 + f * n + q), weights[f, lag]
                    for t in range(len(out)):
                        out[t, column] += weight * x[np.uint64(max(t + 1 - lag, 0)), q]
    return out


@storable
@dataclass(frozen=True, eq=False)
class Coordinates:
    """Two lower triangular transforms of the `summaries`, whose last columns are the row itself.

    Attributes
    ----------
    memory
        How many past rows the summaries reach.
    details
        Gives each channel's last value, the Haar-like differences between its neighbouring
        features, and its innovation under an AR(1); all of unit size. Most slopes on these are
        near zero, so the prior of the common slopes is set on them.
    whitener
        Gives uncorrelated columns of unit size. A segment's departure from the common slopes has
        independent priors on these, as under Zellner's g-prior.
    floor
        The least variance of each channel's error.
    """

    memory: int
    details: Array
    whitener: Array
    floor: Array

    @classmethod
    def plain(cls, memory: int, channels: int) -> "Coordinates":
        """Those that leave the summaries as they are."""
        identity = np.eye(1 + channels * len(feature_weights(memory)))
        return cls(memory, identity, identity, np.full(channels, _FLOOR_OF_THE_SD**2))

    @classmethod
    def of(cls, x: Array, memory: int) -> "Coordinates":
        """From a table without gaps, whose channels have sds of about one."""
        table, n = summaries(x, feature_weights(memory)), x.shape[1]
        size, products = table.shape[1], table.T @ table / len(table)
        steps = np.mean(np.diff(x, axis=0) ** 2, axis=0)
        floor = _FLOOR_OF_A_STEP**2 * steps + _FLOOR_OF_THE_SD**2
        of_features = np.tile(_RIDGE_ROWS * steps / len(table) + floor, (size - 1) // n - 1)
        overfitted = min(size / len(table), 1.0) ** _OVERFITTING_POWER * steps
        products += np.diag(np.r_[0, of_features, floor + overfitted])

        details, last_row = np.eye(size), np.arange(1, n + 1)
        later, present = np.arange(n + 1, size - n), np.arange(size - n, size)
        details[later, later - n] = -1
        details[present, last_row] = -products[present, last_row] / products[last_row, last_row]
        details /= np.sqrt(np.sum(details @ products * details, axis=1))[:, None]
        factor = np.linalg.cholesky(details @ products @ details.T + 1e-12 * np.eye(size))
        return cls(memory, details, linalg.solve_triangular(factor, details, lower=True), floor)

    @cached_property
    def to_white(self) -> Array:
        """The lower triangular transform from the details to the whitened columns."""
        transposed = linalg.solve_triangular(self.details.T, self.whitener.T)
        return np.ascontiguousarray(np.tril(transposed.T))

    @cached_property
    def from_white(self) -> Array:
        """The inverse of `to_white`."""
        identity = np.eye(len(self.details))
        return np.ascontiguousarray(linalg.solve_triangular(self.to_white, identity, lower=True))

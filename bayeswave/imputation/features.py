"""The imputer's regression table, and the linear transforms of it on which priors are set.

A feature is a single lag of a channel, or the mean of a block of its lags. The regression table has
a constant, then the first feature of every channel, then the second, and so on. Its last columns
are the channels' present values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# With a memory of up to this many rows, each lag is a feature.
_MAX_UNPOOLED_MEMORY = 8
# With a longer memory, only this many lags are features on their own.
_SINGLE_LAGS = 4
# An error's sd is at least this share of the channel's root mean square step. That keeps an exact
# relation between channels from being singular.
_FLOOR_SHARE_OF_STEP = 1e-3
# It is also at least this share of the channel's sd, which does the same for a constant channel.
_FLOOR_SHARE_OF_SD = 1e-6
# The ridge on the features' cross-products is worth this many rows of the size of a step.
_RIDGE_ROWS = 2
# With as many columns as rows, least squares leaves no error, and the prior of the noise would be
# centred on zero. So the mean squared step is added to it, times (columns / rows) to this power.
_OVERFITTING_POWER = 4
# This is added to the diagonal of a matrix of unit size, so that its Cholesky factor exists.
_JITTER = 1e-12


def feature_weights(memory: int) -> Array:
    """The weights over (feature, lag), from lag 0, that make each feature from a channel's values.

    A long memory keeps a few single lags, and then the means of dyadic blocks, which span the same
    space as the coarser Haar details. The last row is no feature, and picks the present value.
    """
    single_lags = memory if memory <= _MAX_UNPOOLED_MEMORY else _SINGLE_LAGS
    block_edges = list(range(single_lags + 1))
    while block_edges[-1] < memory:
        block_edges.append(min(2 * block_edges[-1], memory))
    edges = np.array(block_edges)[:, None]
    lags = np.arange(memory + 1)
    in_block = (lags > edges[:-1]) & (lags <= edges[1:])
    return np.vstack([in_block / np.diff(edges, axis=0), lags == 0])


@jit
def regression_table(x: Array, weights: Array) -> Array:
    """The regression table of `x` (row, channel), for the rows from the second on.

    `weights` is the result of `feature_weights`. Lags before the start read the first row.
    """
    channels = x.shape[1]
    table = np.zeros((len(x) - 1, 1 + channels * len(weights)))
    for t in range(len(table)):
        table[t, 0] = 1
    for feature in range(len(weights)):
        for lag in range(weights.shape[1]):
            if weights[feature, lag] != 0:
                for q in range(channels):
                    # Unsigned indices spare numba's test for negative ones.
                    column = np.uint64(1 + feature * channels + q)
                    weight = weights[feature, lag]
                    for t in range(len(table)):
                        table[t, column] += weight * x[np.uint64(max(t + 1 - lag, 0)), q]
    return table


def regression_columns(memory: int, channels: int) -> int:
    """The number of columns of the regression table."""
    return 1 + channels * len(feature_weights(memory))


@storable
@dataclass(frozen=True, eq=False)
class Coordinates:
    """Two lower triangular transforms of a row of the regression table.

    Attributes
    ----------
    memory
        How many past rows the features reach.
    details
        The matrix that gives each channel's last value, the Haar-like differences between its
        neighbouring features, and its innovation under an AR(1), all with unit mean square. Most
        slopes on these are near zero, so the prior of the common slopes is set on them.
    whitener
        The matrix that gives uncorrelated columns with unit mean square. A segment's departures
        from the common slopes have independent priors on these, as under Zellner's g-prior.
    floor
        The least variance of each channel's error.
    """

    memory: int
    details: Array
    whitener: Array
    floor: Array

    @classmethod
    def identity(cls, memory: int, channels: int) -> "Coordinates":
        """The coordinates that leave the regression table as it is."""
        identity = np.eye(regression_columns(memory, channels))
        return cls(memory, identity, identity, np.full(channels, _FLOOR_SHARE_OF_SD**2))

    @classmethod
    def of(cls, x: Array, memory: int) -> "Coordinates":
        """Estimate the coordinates from `x` (row, channel), which has no gaps and sds near one."""
        table = regression_table(x, feature_weights(memory))
        rows, column_count = table.shape
        channels = x.shape[1]
        squared_steps = np.mean(np.diff(x, axis=0) ** 2, axis=0)
        floor = _FLOOR_SHARE_OF_STEP**2 * squared_steps + _FLOOR_SHARE_OF_SD**2

        features = (column_count - 1) // channels - 1
        feature_ridge = np.tile(_RIDGE_ROWS * squared_steps / rows + floor, features)
        overfitting = min(column_count / rows, 1.0) ** _OVERFITTING_POWER * squared_steps
        moments = table.T @ table / rows
        moments += np.diag(np.r_[0, feature_ridge, floor + overfitting])

        details = _detail_transform(moments, channels)
        factor = np.linalg.cholesky(details @ moments @ details.T + _JITTER * np.eye(column_count))
        whitener = linalg.solve_triangular(factor, details, lower=True)
        return cls(memory, details, whitener, floor)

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


def _detail_transform(moments: Array, channels: int) -> Array:
    """`Coordinates.details`, from the second `moments` of the regression table's columns."""
    column_count = len(moments)
    first_lag = np.arange(1, channels + 1)
    later_features = np.arange(channels + 1, column_count - channels)
    present = np.arange(column_count - channels, column_count)
    details = np.eye(column_count)
    details[later_features, later_features - channels] = -1
    details[present, first_lag] = -moments[present, first_lag] / moments[first_lag, first_lag]
    mean_squares = np.sum(details @ moments * details, axis=1)
    return details / np.sqrt(mean_squares)[:, None]

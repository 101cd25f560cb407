"""The mean over many rows of a costly function of eta, for every draw."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

_KNOTS = 96
# A column that is in more of the draws than this is quicker in a product of dense matrices.
_COMMON = 0.15


class EtaHistogram:
    """Each draw's values of eta, as weights on a grid, so the function is evaluated only there.

    A value shares its weight among three knots, as quadratic interpolation would.
    """

    def __init__(self, typical: Array, coefficients: Array) -> None:
        """`typical` is eta at the mean `coefficients`, which are over (draw, column)."""
        margin = 0.25 * np.ptp(typical) + 0.1 * np.abs(typical).max() * (np.ptp(typical) == 0)
        margin = max(margin, 1e-9)
        self.knots = np.linspace(typical.min() - margin, typical.max() + margin, _KNOTS)
        self.common = np.mean(coefficients != 0, axis=0) > _COMMON
        self.dense = np.ascontiguousarray(coefficients[:, self.common])
        self.sparse = csr_array(coefficients * ~self.common)
        self.weights = np.zeros((coefficients.shape[0], _KNOTS))

    def add(self, columns: Array, counts: Array) -> None:
        """Count the rows of (column, row), each so many times."""
        sparse = self.sparse.indptr, self.sparse.indices, self.sparse.data
        for start in range(0, columns.shape[1], 128):
            block = np.ascontiguousarray(columns[:, start : start + 128])
            etas, each = self.dense @ block[self.common], counts[start : start + 128]
            _count(block, etas, each, sparse, self.knots, self.weights)

    def add_to_all(self, eta: Array, counts: Array) -> None:
        """Count the same values for every draw. A count may be negative."""
        shared, nothing = np.zeros((1, _KNOTS)), csr_array((1, 1))
        sparse = nothing.indptr, nothing.indices, nothing.data
        _count(np.zeros((1, 1)), eta[None].copy(), counts, sparse, self.knots, shared)
        self.weights += shared

    def mean_of(self, function: Callable[[Array], Array]) -> Array:
        """The mean of `function`, which maps the knots to (draw, knot)."""
        return np.sum(self.weights * function(self.knots), axis=1) / self.weights.sum(axis=1)


@jit
def _count(
    columns: Array,
    etas: Array,
    counts: Array,
    sparse: tuple[Array, Array, Array],
    knots: Array,
    weights: Array,
) -> None:
    starts, which, values = sparse
    step = knots[1] - knots[0]
    for draw in range(len(weights)):
        eta = etas[draw]
        for k in range(starts[draw], starts[draw + 1]):
            column, value = columns[which[k]], values[k]
            for t in range(len(eta)):
                eta[t] += value * column[t]
        row = weights[draw]
        for t in range(len(eta)):
            place, count = (eta[t] - knots[0]) / step, counts[t]
            knot = int(min(max(place + 0.5, 1.0), len(knots) - 2.0))
            d = place - knot
            # Past the ends of the grid the interpolation turns linear.
            bend = 0.5 * d * d if abs(d) <= 1 else abs(d) - 0.5
            row[knot - 1] += count * (bend - 0.5 * d)
            row[knot] += count * (1 - 2 * bend)
            row[knot + 1] += count * (bend + 0.5 * d)

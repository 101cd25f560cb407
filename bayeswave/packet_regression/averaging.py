"""The mean over many rows of a costly function of eta, for every draw."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

_KNOTS = 96


class EtaHistogram:
    """Each draw's values of eta, as weights on a grid, so the function is evaluated only there.

    A value shares its weight among three knots, as quadratic interpolation would.
    """

    def __init__(self, typical: Array, coefficients: Any) -> None:
        """`typical` is eta at the mean coefficients; `coefficients` is a sparse (draw, column)."""
        margin = 0.25 * np.ptp(typical) + 0.1 * np.abs(typical).max() * (np.ptp(typical) == 0)
        margin = max(margin, 1e-9)
        self.knots = np.linspace(typical.min() - margin, typical.max() + margin, _KNOTS)
        self.coefficients = coefficients
        self.weights = np.zeros((coefficients.shape[0], _KNOTS))

    def add(self, columns: Array) -> None:
        """Count the rows of (column, row)."""
        sparse = self.coefficients
        for start in range(0, columns.shape[1], 128):
            block = np.ascontiguousarray(columns[:, start : start + 128])
            _count(block, sparse.indptr, sparse.indices, sparse.data, self.knots, self.weights)

    def mean_of(self, function: Callable[[Array], Array]) -> Array:
        """The mean of `function`, which maps the knots to (draw, knot)."""
        return np.sum(self.weights * function(self.knots), axis=1) / self.weights.sum(axis=1)


@jit
def _count(
    columns: Array, starts: Array, which: Array, values: Array, knots: Array, weights: Array
) -> None:
    step, eta = knots[1] - knots[0], np.empty(columns.shape[1])
    for draw in range(len(weights)):
        eta[:] = -knots[0] / step
        for k in range(starts[draw], starts[draw + 1]):
            column, value = columns[which[k]], values[k] / step
            for t in range(len(eta)):
                eta[t] += value * column[t]
        row = weights[draw]
        for place in eta:
            knot = int(min(max(place + 0.5, 1.0), len(knots) - 2.0))
            d = place - knot
            # Past the ends of the grid the interpolation turns linear.
            bend = 0.5 * d * d if abs(d) <= 1 else abs(d) - 0.5
            row[knot - 1] += bend - 0.5 * d
            row[knot] += 1 - 2 * bend
            row[knot + 1] += bend + 0.5 * d

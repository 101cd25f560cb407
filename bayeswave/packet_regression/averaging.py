"""The weighted mean of f(eta) over many rows, for every draw, where f is costly to evaluate.

The function f is replaced by its piecewise quadratic interpolant on a grid of knots. That is linear
in the values of f at the knots, so::

    sum over rows of weight[row] f(eta[draw, row]) ~ sum over knots of W[draw, knot] f(knot)

The weights W do not depend on f. Once they are known, f is needed only at the knots.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

# The number of knots. More would interpolate better, and need more evaluations of f.
_KNOTS = 96
# The grid extends beyond eta at the mean coefficients by this share of its range, on either side,
# since single draws reach further.
_MARGIN = 0.25
# If eta is constant, the margin is this share of its size instead.
_MARGIN_IF_CONSTANT = 0.1
# A column that is in the model in more than this share of the draws is quicker to multiply as part
# of a dense matrix than of a sparse one.
_DENSE_SHARE = 0.15
# The values of eta are formed for this many rows at a time, which bounds their memory.
_ROWS_AT_ONCE = 128


class EtaHistogram:
    """For each draw, the distribution of eta over rows, as `weights` over (draw, knot).

    Each row shares its weight among the three nearest knots, so a knot's weight may be negative.
    """

    def __init__(self, central_eta: Array, coefficients: Array) -> None:
        """Start with no rows.

        `coefficients` is over (draw, column). `central_eta`, which is eta at their mean, sets the
        range of the grid.
        """
        if np.ptp(central_eta) > 0:
            margin = _MARGIN * np.ptp(central_eta)
        else:
            margin = _MARGIN_IF_CONSTANT * np.abs(central_eta).max()
        margin = max(margin, 1e-9)
        self.knots = np.linspace(central_eta.min() - margin, central_eta.max() + margin, _KNOTS)
        self.weights = np.zeros((coefficients.shape[0], _KNOTS))

        self.is_dense = np.mean(coefficients != 0, axis=0) > _DENSE_SHARE
        self.dense = np.ascontiguousarray(coefficients[:, self.is_dense])
        self.sparse = csr_array(coefficients * ~self.is_dense)

    def add_rows(self, columns: Array, row_weights: Array) -> None:
        """Add rows of the design matrix, over (column, row), at each draw's own coefficients."""
        sparse = _csr_parts(self.sparse)
        for start in range(0, columns.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            block = np.ascontiguousarray(columns[:, rows])
            dense_eta = self.dense @ block[self.is_dense]
            _accumulate(block, dense_eta, row_weights[rows], sparse, self.knots, self.weights)

    def add_to_every_draw(self, eta: Array, row_weights: Array) -> None:
        """Add rows whose `eta` is the same in every draw. Their weights may be negative."""
        shared = np.zeros((1, _KNOTS))
        no_columns = np.zeros((1, 1))
        no_coefficients = _csr_parts(csr_array((1, 1)))
        _accumulate(no_columns, eta[None].copy(), row_weights, no_coefficients, self.knots, shared)
        self.weights += shared

    def mean_of(self, function: Callable[[Array], Array]) -> Array:
        """Each draw's mean of a `function` that maps the knots to values over (draw, knot)."""
        return np.sum(self.weights * function(self.knots), axis=1) / self.weights.sum(axis=1)


def _csr_parts(matrix: csr_array) -> tuple[Array, Array, Array]:
    """The three arrays of a compressed sparse row matrix, which compiled code can read."""
    return matrix.indptr, matrix.indices, matrix.data


@jit
def _accumulate(
    columns: Array,
    dense_eta: Array,
    row_weights: Array,
    sparse: tuple[Array, Array, Array],
    knots: Array,
    weights: Array,
) -> None:
    """Complete each draw's eta with its `sparse` coefficients, and add the rows to `weights`.

    `dense_eta` is the other coefficients' part of eta, over (draw, row). It is overwritten.
    """
    starts, column_numbers, coefficients = sparse
    spacing = knots[1] - knots[0]
    for draw in range(len(weights)):
        eta = dense_eta[draw]
        for k in range(starts[draw], starts[draw + 1]):
            column = columns[column_numbers[k]]
            coefficient = coefficients[k]
            for t in range(len(eta)):
                eta[t] += coefficient * column[t]
        knot_weights = weights[draw]
        for t in range(len(eta)):
            position = (eta[t] - knots[0]) / spacing
            weight = row_weights[t]
            # The nearest knot that has a neighbour on both sides.
            knot = int(min(max(position + 0.5, 1.0), len(knots) - 2.0))
            offset = position - knot
            # These are Lagrange's weights. Past the ends of the grid they continue linearly.
            quadratic = 0.5 * offset * offset if abs(offset) <= 1 else abs(offset) - 0.5
            knot_weights[knot - 1] += weight * (quadratic - 0.5 * offset)
            knot_weights[knot] += weight * (1 - 2 * quadratic)
            knot_weights[knot + 1] += weight * (quadratic + 0.5 * offset)

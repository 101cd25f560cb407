"""A regression whose errors follow a state space model: its data types and its normal equations.

The coefficients have normal priors, whose sds depend on some scales:

    coefficient[j] ~ Normal(0, sd[j])
    sd[j] = base_sd[j] * exp(sum_k log_scales[k] * loadings[k, j])

A sparse coefficient has a spike-and-slab prior instead. It follows that normal with a probability
called its sparsity, and is zero otherwise.

Each term is the product of two factors, each linear in its own coefficients: the term's shape, and
one plus its growth. So conditional on either factor, the term is a linear regression.

Throughout, X is the whitened columns and e the whitened residual. The information matrix of the
coefficients is X'X, and their scores, the gradient of the log likelihood, are X'e.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.blas import add_cross_products
from bayeswave.samplers.state_space import EXTRA_WORKSPACE_ROWS, KalmanFilter, whiten_columns
from bayeswave.samplers.tabulated import PriorTables

# Columns are whitened in stretches of this many rows, which stay in the processor's cache.
_ROWS_IN_CACHE = 128


class RegressionColumns(NamedTuple):
    """The design matrix.

    Attributes
    ----------
    values
        Over (column, row).
    factor
        The index of the factor to which each column adds. Term k has the shape 2 k and the growth
        2 k + 1.
    """

    values: Array
    factor: Array


class ScalePrior(NamedTuple):
    """The prior of the coefficients' sds.

    Attributes
    ----------
    base_sd
        The sd of each coefficient when all log scales are zero.
    loadings
        The power to which a scale is raised in a coefficient's sd, over (scale, coefficient).
    mean, sd
        The normal prior of each log scale.
    unidentified_directions
        Orthonormal directions in which the standardised log scales can move without changing any
        coefficient's sd, over (direction, scale). The data say nothing about these.
    tables
        Tabulated priors, which replace the normal prior of the scales that have one.
    """

    base_sd: Array
    loadings: Array
    mean: Array
    sd: Array
    unidentified_directions: Array
    tables: PriorTables


class RegressionState(NamedTuple):
    """The regression's variables, and two derived arrays that every move keeps up to date.

    Attributes
    ----------
    coefficients, log_scales
        As in the module's formula.
    sparsity
        The probability of inclusion in each group of sparse coefficients.
    sd
        The prior sd of each coefficient at the current scales.
    factors
        The value of each shape and of one plus each growth, over (factor, row).
    """

    coefficients: Array
    log_scales: Array
    sparsity: Array
    sd: Array
    factors: Array


class RegressionTuning(NamedTuple):
    """What a chain learns about a regression during warm-up.

    Attributes
    ----------
    widths
        The approximate sd of a step in each log scale.
    information
        A running mean of each coefficient's information, the diagonal of X'X.
    estimates
        A running mean of each coefficient's least-squares estimate, conditional on all the others.
    inclusion_rates
        A running mean of whether each coefficient is nonzero.
    update_counts
        The number of updates that each coefficient's `information` and `estimates` have had.
    """

    widths: Array
    information: Array
    estimates: Array
    inclusion_rates: Array
    update_counts: Array


@vectorised
def add_multiple(target: Array, multiplier: float, source: Array) -> None:
    """Compute ``target += multiplier * source`` over the length of `target`."""
    for i in range(len(target)):
        target[i] += multiplier * source[i]


@vectorised
def dot(first: Array, second: Array) -> float:
    """Return the inner product over the length of `first`."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@vectorised
def add_product(target: Array, multiplier: float, first: Array, second: Array) -> None:
    """Compute ``target += multiplier * first * second`` over the length of `target`."""
    for i in range(len(target)):
        target[i] += multiplier * first[i] * second[i]


@inlined
def other_factor(factor: int) -> int:
    """Return the index of the same term's other factor: 2 k + 1 for 2 k, and the reverse."""
    return factor ^ 1


@in_place
def apply_coefficient_change(
    columns: RegressionColumns, state: RegressionState, j: int, change: float, residual: Array
) -> None:
    """Update the factors and the `residual` for a change that was made to coefficient j."""
    if change != 0:
        factor = columns.factor[j]
        add_multiple(state.factors[factor], change, columns.values[j])
        add_product(residual, -change, columns.values[j], state.factors[other_factor(factor)])


@in_place
def _fill_design(
    columns: RegressionColumns,
    factors: Array,
    chosen: Array,
    residual: Array,
    first_row: int,
    out: Array,
) -> None:
    """Fill `out`, over (row, column), with a stretch of the design that begins at `first_row`.

    Each chosen column is multiplied by its term's other factor. The residual is the last column.
    """
    for i in range(len(chosen)):
        column = columns.values[chosen[i], first_row:]
        multiplier = factors[other_factor(columns.factor[chosen[i]]), first_row:]
        for t in range(len(out)):
            out[t, i] = column[t] * multiplier[t]
    for t in range(len(out)):
        out[t, len(chosen)] = residual[first_row + t]


@jit
def cross_products(
    kalman: KalmanFilter,
    columns: RegressionColumns,
    factors: Array,
    chosen: Array,
    residual: Array,
    keep_table: bool,
) -> tuple[Array, Array]:
    """Whiten the `chosen` columns and the residual, and compute their inner products.

    Returns
    -------
    products
        The symmetric matrix [X e]' [X e]. Its last row and its last column hold the scores.
    table
        If `keep_table`, this is [X e] with a row of zeros appended. Otherwise it is a workspace of
        no further use.
    """
    row_count = len(residual)
    width = len(chosen) + 1
    table = np.zeros((row_count + 1 if keep_table else _ROWS_IN_CACHE, width))
    products = np.zeros((width, width))
    workspace = np.zeros((len(kalman.ar_coefficients) + EXTRA_WORKSPACE_ROWS, width))
    for first_row in range(0, row_count, _ROWS_IN_CACHE):
        start = first_row if keep_table else 0
        stretch = table[start : start + min(_ROWS_IN_CACHE, row_count - first_row)]
        _fill_design(columns, factors, chosen, residual, first_row, stretch)
        whiten_columns(kalman, first_row, stretch, workspace)
        add_cross_products(stretch, products)
    for i in range(width):
        for j in range(i):
            products[i, j] = products[j, i]
    return products, table


@in_place
def integrate_out(system: Array, j: int, prior_sd: float) -> None:
    """Integrate coefficient j out of the normal equations, by one step of Cholesky's method.

    The upper triangle of the square `system` holds the information matrix, and its last column
    holds the scores at coefficients of zero. Row j becomes a row of the Cholesky factor of the
    posterior precision, and the rows below it become the equations of the later coefficients with
    this one integrated out. So calls must go in order of j. A coefficient that is skipped is
    thereby fixed at zero.
    """
    row = system[j]
    pivot = math.sqrt(max(row[j], 0.0) + 1 / prior_sd**2)
    row[j] = pivot
    for i in range(j + 1, len(row)):
        row[i] /= pivot
    for i in range(j + 1, len(row) - 1):
        add_multiple(system[i, i:], -row[i], row[i:])


@in_place
def draw_integrated(system: Array, coefficients: Array, rng: np.random.Generator) -> None:
    """Draw from the coefficients' joint posterior, by back-substitution in a factorised `system`.

    On entry, `coefficients` is nonzero exactly for those that went through `integrate_out`. These
    entries are replaced by the draw.
    """
    count = len(coefficients)
    for j in range(count - 1, -1, -1):
        if coefficients[j] != 0:
            remainder = system[j, count] - dot(coefficients[j + 1 :], system[j, j + 1 :])
            coefficients[j] = (remainder + rng.standard_normal()) / system[j, j]

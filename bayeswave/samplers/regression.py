"""A regression whose errors follow a state space model: its parts, and its normal equations.

    coefficient[j] = 0, or with the chance sparsity[entry[j]] a normal with the sd
    base_sd[j] * exp(the sum over k of log_scales[k] * loadings[k, j])

A term is the product of two factors, each of which is a sum of columns times coefficients: its
shape, and one plus its growth. Given either factor, the term is linear in the other.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.blas import add_cross_products
from bayeswave.samplers.state_space import Filter, whiten_columns
from bayeswave.samplers.tabulated import Tables

# Columns are whitened in stretches of so many rows, which stay in the processor's cache.
_ROWS_IN_CACHE = 128


class Columns(NamedTuple):
    """The `values` over (column, row), and the `factor` to which each column adds.

    Term k has the shape 2 k and the growth 2 k + 1.
    """

    values: Array
    factor: Array


class ScalePrior(NamedTuple):
    """The prior of the coefficients' sds.

    Attributes
    ----------
    base_sd, loadings
        Over the coefficients, and over (scale, coefficient).
    mean, sd
        The normal prior of each log scale.
    idle
        Over (direction, scale): the directions of the standardised log scales that change no sd.
    tables
        The priors that take the place of the normal one, for any scales.
    """

    base_sd: Array
    loadings: Array
    mean: Array
    sd: Array
    idle: Array
    tables: Tables


class RegressionState(NamedTuple):
    """What the moves change. The prior `sd`, and the `factors` over (factor, row), follow."""

    coefficients: Array
    log_scales: Array
    sparsity: Array
    sd: Array
    factors: Array


class RegressionTuning(NamedTuple):
    """Each scale's proposal sd, and running means for each column.

    Those are its information, its least-squares estimate given all the others, and whether it is in
    use. `seen` counts the sweeps that went into the first two.
    """

    widths: Array
    information: Array
    estimates: Array
    usage: Array
    seen: Array


@vectorised
def add_multiple(target: Array, factor: float, source: Array) -> None:
    """``target += factor * source``, over the length of `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@vectorised
def dot(first: Array, second: Array) -> float:
    """The inner product, over the length of `first`."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@vectorised
def add_product(target: Array, factor: float, first: Array, second: Array) -> None:
    """``target += factor * first * second``."""
    for i in range(len(target)):
        target[i] += factor * first[i] * second[i]


@in_place
def change_coefficient(
    columns: Columns, state: RegressionState, j: int, change: float, residual: Array
) -> None:
    """Bring the factors and the `residual` up to date with a change in coefficient j."""
    if change != 0:
        factor = columns.factor[j]
        add_multiple(state.factors[factor], change, columns.values[j])
        add_product(residual, -change, columns.values[j], state.factors[factor ^ 1])


@in_place
def _gather(
    columns: Columns, factors: Array, chosen: Array, residual: Array, first: int, out: Array
) -> None:
    """From the row `first` on: the chosen columns times their other factors, and the residual."""
    for i in range(len(chosen)):
        column = columns.values[chosen[i], first:]
        other = factors[columns.factor[chosen[i]] ^ 1, first:]
        for t in range(len(out)):
            out[t, i] = column[t] * other[t]
    for t in range(len(out)):
        out[t, len(chosen)] = residual[first + t]


@jit
def cross_products(
    model: Filter, columns: Columns, factors: Array, chosen: Array, residual: Array, keep: bool
) -> tuple[Array, Array]:
    """The inner products of the whitened columns, with the whitened residual as a last column.

    Also returns the whitened table over (row, column), with one more row of zeros. That is whole
    only if it is to be kept.
    """
    rows, width = len(residual), len(chosen) + 1
    table = np.zeros((rows + 1 if keep else _ROWS_IN_CACHE, width))
    products, filtered = np.zeros((width, width)), np.zeros((len(model.lags) + 4, width))
    for first in range(0, rows, _ROWS_IN_CACHE):
        start = first if keep else 0
        stretch = table[start : start + min(_ROWS_IN_CACHE, rows - first)]
        _gather(columns, factors, chosen, residual, first, stretch)
        whiten_columns(model, first, stretch, filtered)
        add_cross_products(stretch, products)
    for i in range(width):
        for j in range(i):
            products[i, j] = products[j, i]
    return products, table


@in_place
def integrate_out(system: Array, j: int, prior_sd: float) -> None:
    """One step of Cholesky's method, which integrates coefficient j out of those after it.

    The upper triangle of `system` holds the information, and its last column the scores at zero.
    """
    row = system[j]
    root = math.sqrt(max(row[j], 0.0) + 1 / prior_sd**2)
    row[j] = root
    for i in range(j + 1, len(row)):
        row[i] /= root
    for i in range(j + 1, len(row) - 1):
        add_multiple(system[i, i:], -row[i], row[i:])


@in_place
def draw_integrated(system: Array, drawn: Array, rng: np.random.Generator) -> None:
    """Draw the coefficients whose entry in `drawn` is not zero, once all are integrated out."""
    count = len(drawn)
    for j in range(count - 1, -1, -1):
        if drawn[j] != 0:
            left = system[j, count] - dot(drawn[j + 1 :], system[j, j + 1 :])
            drawn[j] = (left + rng.standard_normal()) / system[j, j]

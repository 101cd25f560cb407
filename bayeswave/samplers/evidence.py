"""Spike-and-slab selection in a Gaussian model, from its Gram matrix alone.

The log likelihood is ``scale * (moment @ b - b @ gram @ b / 2)``, and each coefficient in the model
has a zero-mean normal prior. With L the Cholesky factor of the posterior precision of the columns
in `order`, `rows` holds L^-1 (scale * gram[order]), so every candidate's evidence costs O(k).
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array


class Gaussian(NamedTuple):
    """The likelihood and the prior."""

    gram: Array
    moment: Array
    scale: float
    precision: Array
    odds: Array


class Factor(NamedTuple):
    """The factorisation, with room for more columns than are in the model."""

    order: Array
    rows: Array
    pivots: Array
    solved: Array


@jit
def new_factor(room: int, columns: int) -> Factor:
    """Space for models of up to `room` columns."""
    order = np.empty(room, dtype=np.int64)
    return Factor(order, np.empty((room, columns)), np.empty(room), np.empty(room))


@jit
def factorise(model: Gaussian, factor: Factor, start: int, size: int) -> None:
    """Bring rows `start` to `size` of the factor up to date with its order."""
    order, rows, pivots, solved = factor
    for i in range(start, size):
        column, row = order[i], rows[i]
        source, u = model.gram[column], model.scale * model.moment[column]
        for j in range(len(row)):
            row[j] = model.scale * source[j]
        for m in range(0, i - 1, 2):
            first, second = rows[m], rows[m + 1]
            a, b = first[column], second[column]
            u -= a * solved[m] + b * solved[m + 1]
            for j in range(len(row)):
                row[j] -= a * first[j] + b * second[j]
        if i % 2:
            first = rows[i - 1]
            a = first[column]
            u -= a * solved[i - 1]
            for j in range(len(row)):
                row[j] -= a * first[j]
        pivots[i] = math.sqrt(max(row[column], 0.0) + model.precision[column])
        shrink = 1 / pivots[i]
        solved[i] = u * shrink
        for j in range(len(row)):
            row[j] *= shrink


@jit
def explain(factor: Factor, start: int, size: int, variance: Array, score: Array) -> None:
    """Take from each column's variance and score what rows `start` to `size` account for."""
    for i in range(start, size):
        row, u = factor.rows[i], factor.solved[i]
        for j in range(len(row)):
            variance[j] -= row[j] * row[j]
            score[j] -= row[j] * u


@jit
def load(model: Gaussian, factor: Factor, start: int, chosen: Array) -> int:
    """Put the columns `chosen` into the factor, after the first `start`. Returns its size."""
    size = start
    for j in range(len(chosen)):
        if chosen[j]:
            factor.order[size] = j
            size += 1
    factorise(model, factor, start, size)
    return size


@jit
def load_fixed(model: Gaussian, factor: Factor, chosen: Array) -> tuple[int, tuple[Array, Array]]:
    """Begin with the columns that always stay: their number, and the `left` of `replace_one`."""
    fixed = load(model, factor, 0, chosen)
    left = model.scale * np.diag(model.gram), model.scale * model.moment
    explain(factor, 0, fixed, *left)
    return fixed, left


@jit
def replace_one(
    model: Gaussian,
    factor: Factor,
    fixed: int,
    size: int,
    left: tuple[Array, Array],
    rng: np.random.Generator,
) -> int:
    """Take one column out (or none), and draw its successor (or none) by its evidence.

    This is a Gibbs step on the pair of a model and what remains of it, so it is reversible.
    The first `fixed` columns always stay, and `left` is the variance and score they leave.
    Returns the new size.
    """
    order = factor.order
    slot = fixed + int(rng.random() * (size - fixed + 1))
    if slot < size:
        size -= 1
        for i in range(slot, size):
            order[i] = order[i + 1]
        factorise(model, factor, slot, size)
    variance, gain = left[0].copy(), left[1].copy()
    explain(factor, fixed, size, variance, gain)
    for j in range(len(gain)):
        variance[j] = max(variance[j], 0.0) + model.precision[j]
        gain[j] = 0.5 * gain[j] ** 2 / variance[j]
        variance[j] = model.odds[j] * math.sqrt(model.precision[j] / variance[j])
    for i in range(size):
        gain[order[i]] = -np.inf
    top, total = max(gain.max(), 0.0), 0.0
    for j in range(len(gain)):
        gain[j] = variance[j] * math.exp(gain[j] - top)
        total += gain[j]
    # A larger model spreads its mass over one more slot.
    none = math.exp(-top) * (size - fixed + 2) / (size - fixed + 1)
    target = rng.random() * (total + none)
    for j in range(len(gain)):
        target -= gain[j]
        if target < 0:
            order[size] = j
            factorise(model, factor, size, size + 1)
            return size + 1
    return size


@jit
def back_solve(factor: Factor, size: int, values: Array) -> Array:
    """Solve L' b = values: the posterior mean for `solved`, a deviation for standard normals."""
    out = np.empty(size)
    for i in range(size - 1, -1, -1):
        total = values[i]
        for m in range(i + 1, size):
            total -= factor.rows[i, factor.order[m]] * out[m]
        out[i] = total / factor.pivots[i]
    return out

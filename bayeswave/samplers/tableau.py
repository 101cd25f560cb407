"""A Gaussian regression under the sweep operator, so that any few columns are cheap to try.

The log likelihood is ``scale * (moment @ b - b @ gram @ b / 2)``. Only the rows of the columns in
the model are kept. At such a column, a row holds minus the posterior covariance; at any other, how
much of that column it stands in for.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack


class Tableau(NamedTuple):
    """`slot` is each column's row, or -1, and `active` is the reverse.

    For a column in the model, `diagonal` is minus its variance and `score` its mean. For any
    other, they are the precision and the score that the model leaves it.
    """

    gram: Array
    scale: float
    rows: Array
    slot: Array
    active: Array
    diagonal: Array
    score: Array


@jit
def empty_model(gram: Array, moment: Array, scale: float) -> Tableau:
    """The tableau without any column."""
    total = len(moment)
    slot, active = np.empty(total, np.int64), np.empty(total, np.int64)
    diagonal, score = np.empty(total), np.empty(total)
    for j in range(total):
        slot[j], diagonal[j], score[j] = -1, scale * gram[j, j], scale * moment[j]
    return Tableau(gram, scale, np.empty((total, total)), slot, active, diagonal, score)


@inlined
def _pivot(table: Tableau, j: int, variance: float) -> float:
    """The diagonal with the prior, kept from changing sign by rounding."""
    if table.slot[j] >= 0:
        return min(table.diagonal[j], -1e-300)
    return max(table.diagonal[j], 1e-13 * table.scale * table.gram[j, j]) + 1 / variance


@vectorised
def flip(table: Tableau, size: int, j: int, variance: float) -> int:
    """Add column j with this prior variance, or take it out. Returns the model's new size."""
    rows, slot, active, diagonal, score = table[2:]
    pivot, mean, leaving = _pivot(table, j, variance), score[j], slot[j] >= 0
    own, sign = on_stack(len(slot)), -1.0 if leaving else 1.0
    if leaving:
        size -= 1
        hole, last, row = slot[j], rows[size], rows[slot[j]]
        for k in range(len(own)):
            own[k], row[k] = row[k], last[k]
        active[hole], slot[active[size]], slot[j] = active[size], hole, -1
    else:
        source = table.gram[j]
        for k in range(len(own)):
            own[k] = table.scale * source[k]
        for a in range(size):
            row, weight = rows[a], table.scale * source[active[a]]
            for k in range(len(own)):
                own[k] -= weight * row[k]
        for a in range(size):
            own[active[a]] = rows[a, j]
    for a in range(size):
        row, weight = rows[a], rows[a, j] / pivot
        for k in range(len(own)):
            row[k] -= weight * own[k]
        row[j] = sign * weight
    inverse = 1 / pivot
    for k in range(len(own)):
        diagonal[k] -= own[k] * own[k] * inverse
        score[k] -= own[k] * mean * inverse
    diagonal[j], score[j] = -inverse - leaving / variance, sign * mean * inverse
    if leaving:
        return size
    row, active[size], slot[j] = rows[size], j, size
    for k in range(len(own)):
        row[k] = own[k] * inverse
    row[j] = -inverse
    return size + 1


@inlined
def log_gain(
    table: Tableau, size: int, chosen: Array, count: int, variances: Array, work: Array
) -> float:
    """The change in the log evidence if the first `count` columns of `chosen` were all flipped."""
    squares, product = 0.0, 1.0
    for i in range(count):
        j = chosen[i]
        pivot, score = _pivot(table, j, variances[j]), table.score[j]
        for m in range(i):
            k = chosen[m]
            if table.slot[j] >= 0:
                link = table.rows[table.slot[j], k]
            elif table.slot[k] >= 0:
                link = table.rows[table.slot[k], j]
            else:
                link = table.gram[j, k]
                for a in range(size):
                    link -= table.gram[j, table.active[a]] * table.rows[a, k]
                link *= table.scale
            for n in range(m):
                link -= work[i, n] * work[m, n] * work[n, n]
            work[i, m] = link / work[m, m]
            pivot -= link * work[i, m]
            score -= work[i, m] * work[-1, m]
        work[i, i], work[-1, i] = pivot, score
        squares += score * score / pivot
        product *= -pivot / variances[j] if table.slot[j] >= 0 else pivot * variances[j]
    return (squares - math.log(product)) / 2  # NaN, and so refused, if rounding spoilt a pivot


@jit
def draw_coefficients(table: Tableau, size: int, rng: np.random.Generator) -> Array:
    """All coefficients, from the posterior: each in turn, with the rest conditioned on it."""
    out, covariance = np.zeros(len(table.slot)), np.empty((size, size))
    for a in range(size):
        out[table.active[a]] = table.score[table.active[a]]
        for b in range(a + 1):
            covariance[a, b] = -table.rows[a, table.active[b]]
    for last in range(size - 1, -1, -1):
        column, variance = covariance[last], max(covariance[last, last], 1e-300)
        change = math.sqrt(variance) * rng.standard_normal()
        out[table.active[last]] += change
        for a in range(last):
            row, weight = covariance[a], column[a] / variance
            for b in range(a + 1):
                row[b] -= weight * column[b]
            out[table.active[a]] += weight * change
    return out

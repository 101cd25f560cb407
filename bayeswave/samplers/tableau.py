"""A Gaussian regression under the sweep operator, for trying to add or remove several columns.

    log likelihood = scale * (moment @ b - b @ gram @ b / 2)
    b[j] ~ Normal(0, variances[j]) if column j is in the model, and b[j] = 0 if not

To flip a column is to add it to the model or to remove it. The tableau holds the posterior
covariance of the current model, from which `log_bayes_factor` evaluates any few flips without
making them. Because it updates an inverse, it is less accurate than the Cholesky factor of
`samplers.evidence` when columns are nearly duplicates and the noise is very small.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack

# A floor on posterior variances, which rounding could make zero or negative.
_SMALLEST_VARIANCE = 1e-300
# A column keeps at least this share of its information, however well the model explains it.
_SMALLEST_INFORMATION_SHARE = 1e-13


class Tableau(NamedTuple):
    """The swept Gram matrix of a model. The model's size is passed beside it.

    Attributes
    ----------
    gram, scale
        As in the module's formula.
    swept
        The swept matrix over (slot, column), with one slot for each column in the model. At a
        column in the model, it holds minus the posterior covariance. At any other, it holds the
        coefficients of that column's ridge regression on those in the model.
    slot
        Each column's slot, or -1 if it is not in the model.
    active
        The column in each slot.
    diagonal, score
        For a column in the model, minus its posterior variance, and its posterior mean. For any
        other, its information and its score with the model's coefficients integrated out.
    """

    gram: Array
    scale: float
    swept: Array
    slot: Array
    active: Array
    diagonal: Array
    score: Array


@jit
def empty_model(gram: Array, moment: Array, scale: float) -> Tableau:
    """Return the tableau of the model without any column."""
    count = len(moment)
    slot = np.empty(count, np.int64)
    active = np.empty(count, np.int64)
    diagonal = np.empty(count)
    score = np.empty(count)
    for j in range(count):
        slot[j] = -1
        diagonal[j] = scale * gram[j, j]
        score[j] = scale * moment[j]
    return Tableau(gram, scale, np.empty((count, count)), slot, active, diagonal, score)


@jit
def add_columns(table: Tableau, is_chosen: Array, variances: Array) -> int:
    """Add the chosen columns to an empty model, and return its size."""
    size = 0
    for j in range(len(is_chosen)):
        if is_chosen[j]:
            size = flip(table, size, j, variances[j])
    return size


@vectorised
def flip(table: Tableau, size: int, j: int, variance: float) -> int:
    """Add or remove column j, whose prior has this variance, and return the model's new size."""
    swept, slot, active = table.swept, table.slot, table.active
    diagonal, score = table.diagonal, table.score
    pivot = _pivot(table, j, variance)
    pivot_score = score[j]
    is_leaving = slot[j] >= 0
    sign = -1.0 if is_leaving else 1.0

    # Find the entries of the swept matrix between column j and every column.
    pivot_entries = on_stack(len(slot))
    if is_leaving:
        # They are stored. The column in the last slot moves into the slot that falls free.
        size -= 1
        freed = slot[j]
        entries, last_entries = swept[freed], swept[size]
        for k in range(len(pivot_entries)):
            pivot_entries[k] = entries[k]
            entries[k] = last_entries[k]
        active[freed] = active[size]
        slot[active[size]] = freed
        slot[j] = -1
    else:
        products = table.gram[j]
        for k in range(len(pivot_entries)):
            pivot_entries[k] = table.scale * products[k]
        for a in range(size):
            entries = swept[a]
            weight = table.scale * products[active[a]]
            for k in range(len(pivot_entries)):
                pivot_entries[k] -= weight * entries[k]
        for a in range(size):
            pivot_entries[active[a]] = swept[a, j]

    # The sweep itself is a rank-one update of all that does not involve column j.
    for a in range(size):
        entries = swept[a]
        weight = swept[a, j] / pivot
        for k in range(len(pivot_entries)):
            entries[k] -= weight * pivot_entries[k]
        entries[j] = sign * weight
    inverse = 1 / pivot
    for k in range(len(pivot_entries)):
        diagonal[k] -= pivot_entries[k] * pivot_entries[k] * inverse
        score[k] -= pivot_entries[k] * pivot_score * inverse
    score[j] = sign * pivot_score * inverse
    if is_leaving:
        diagonal[j] = -inverse - 1 / variance
        return size

    diagonal[j] = -inverse
    active[size] = j
    slot[j] = size
    entries = swept[size]
    for k in range(len(pivot_entries)):
        entries[k] = pivot_entries[k] * inverse
    entries[j] = -inverse
    return size + 1


@inlined
def log_bayes_factor(
    table: Tableau, size: int, chosen: Array, count: int, variances: Array, workspace: Array
) -> float:
    """Return the change in the log evidence if the columns ``chosen[:count]`` were all flipped.

    It comes from the L D L' factorisation of the swept matrix among those columns. The `workspace`
    must be at least (count + 1, count). It receives L below its diagonal, D on it, and the
    transformed scores in its last line.

    The result can be NaN if rounding has spoilt a pivot, and a sampler then rejects the move.
    """
    squares = 0.0
    determinant_ratio = 1.0
    for i in range(count):
        j = chosen[i]
        pivot = _pivot(table, j, variances[j])
        score = table.score[j]
        for m in range(i):
            entry = _swept_entry(table, size, j, chosen[m])
            for n in range(m):
                entry -= workspace[i, n] * workspace[m, n] * workspace[n, n]
            workspace[i, m] = entry / workspace[m, m]
            pivot -= entry * workspace[i, m]
            score -= workspace[i, m] * workspace[-1, m]
        workspace[i, i] = pivot
        workspace[-1, i] = score
        squares += score * score / pivot
        determinant_ratio *= -pivot / variances[j] if table.slot[j] >= 0 else pivot * variances[j]
    return (squares - math.log(determinant_ratio)) / 2


@jit
def draw_coefficients(table: Tableau, size: int, rng: np.random.Generator) -> Array:
    """Draw all coefficients from their posterior. Those that are not in the model are zero.

    Each is drawn in turn, and the mean and covariance of the rest are then conditioned on it.
    """
    coefficients = np.zeros(len(table.slot))
    covariance = np.empty((size, size))
    for a in range(size):
        coefficients[table.active[a]] = table.score[table.active[a]]
        for b in range(a + 1):
            covariance[a, b] = -table.swept[a, table.active[b]]

    for last in range(size - 1, -1, -1):
        with_last = covariance[last]
        variance = max(covariance[last, last], _SMALLEST_VARIANCE)
        deviation = math.sqrt(variance) * rng.standard_normal()
        coefficients[table.active[last]] += deviation
        for a in range(last):
            entries = covariance[a]
            weight = with_last[a] / variance
            for b in range(a + 1):
                entries[b] -= weight * with_last[b]
            coefficients[table.active[a]] += weight * deviation
    return coefficients


@inlined
def _pivot(table: Tableau, j: int, variance: float) -> float:
    """Return the pivot for flipping column j, bounded so that rounding cannot change its sign.

    For a column in the model it is minus the posterior variance. For any other it is the posterior
    precision that the coefficient would have.
    """
    if table.slot[j] >= 0:
        return min(table.diagonal[j], -_SMALLEST_VARIANCE)
    floor = _SMALLEST_INFORMATION_SHARE * table.scale * table.gram[j, j]
    return max(table.diagonal[j], floor) + 1 / variance


@inlined
def _swept_entry(table: Tableau, size: int, j: int, k: int) -> float:
    """Return the swept matrix's entry for two columns. It is stored if either is in the model."""
    if table.slot[j] >= 0:
        return table.swept[table.slot[j], k]
    if table.slot[k] >= 0:
        return table.swept[table.slot[k], j]
    entry = table.gram[j, k]
    for a in range(size):
        entry -= table.gram[j, table.active[a]] * table.swept[a, k]
    return entry * table.scale

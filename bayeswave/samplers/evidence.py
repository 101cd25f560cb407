"""Spike-and-slab selection in a Gaussian regression, by updating a Cholesky factor.

    log likelihood = scale * (moment @ b - b @ gram @ b / 2)
    b[j] ~ Normal(0, 1 / prior_precision[j]) if column j is in the model, and b[j] = 0 if not

The evidence of a model is its likelihood with the coefficients integrated out. Given the Cholesky
factor of the posterior precision of k columns, the evidence for adding any other costs O(k).

`samplers.exchanges` makes nearly the same move with the sweep operator of `samplers.tableau`. This
version is kept for `samplers.selection` and `samplers.surrogate`, for two measured reasons.

- Accuracy. With 2,000 rows, columns that agree to 1e-6, and a noise sd of 1e-3 prior sds, the sweep
  operator gave wrong inclusion probabilities and infinite coefficients. The Cholesky factor still
  matched an enumeration of the models at a noise sd of 1e-5.
- Speed. `PacketRegression` keeps some 80 columns in every model of `datasets.nyc_wind`. The sweep
  operator updates them all at every move, whereas here they are factorised once a sweep. With the
  same number of moves, that gave 1.3 to 1.7 times the effective draws per CPU second on 2,160 rows,
  depending on the quantity, and 1.15 to 1.6 times on 8,700 rows.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array


class GaussianRegression(NamedTuple):
    """The likelihood and the prior of the module's formula.

    `prior_odds` holds each column's prior odds of being in the model.
    """

    gram: Array
    moment: Array
    scale: float
    prior_precision: Array
    prior_odds: Array


class CholeskyFactor(NamedTuple):
    """The lower Cholesky factor L of the posterior precision of the columns in the model.

    The arrays have spare capacity, so only their first `size` entries count. That size is passed
    beside the factor.

    Attributes
    ----------
    order
        The columns in the model, in the order in which they are factorised.
    whitened_gram
        ``L^-1 (scale * gram[order])``, over (position in `order`, column). It also holds L below
        the diagonal: for m > i, ``L[m, i] = whitened_gram[i, order[m]]``.
    diagonal
        The diagonal of L.
    whitened_moment
        ``L^-1 (scale * moment[order])``.
    """

    order: Array
    whitened_gram: Array
    diagonal: Array
    whitened_moment: Array


class FixedColumns(NamedTuple):
    """The columns that stay in every model. They are the first `size` of the factor.

    With their coefficients integrated out, the log likelihood of any other single coefficient is
    ``score[j] * b - information[j] * b^2 / 2``.
    """

    size: int
    information: Array
    score: Array


@jit
def new_factor(capacity: int, columns: int) -> CholeskyFactor:
    """Allocate a factor for models that hold up to `capacity` of the `columns`."""
    order = np.empty(capacity, dtype=np.int64)
    whitened_gram = np.empty((capacity, columns))
    return CholeskyFactor(order, whitened_gram, np.empty(capacity), np.empty(capacity))


@jit
def load_fixed(model: GaussianRegression, factor: CholeskyFactor, is_fixed: Array) -> FixedColumns:
    """Start the factor with the columns that stay in every model."""
    size = load(model, factor, 0, is_fixed)
    information = model.scale * np.diag(model.gram)
    score = model.scale * model.moment
    _integrate_out(factor, 0, size, information, score)
    return FixedColumns(size, information, score)


@jit
def load(model: GaussianRegression, factor: CholeskyFactor, start: int, is_chosen: Array) -> int:
    """Keep the factor's first `start` columns, append the chosen ones, and return the new size."""
    size = start
    for j in range(len(is_chosen)):
        if is_chosen[j]:
            factor.order[size] = j
            size += 1
    _factorise(model, factor, start, size)
    return size


@jit
def replace_one(
    model: GaussianRegression,
    factor: CholeskyFactor,
    fixed: FixedColumns,
    size: int,
    rng: np.random.Generator,
) -> int:
    """Remove a random column or none, then add a column or none, and return the new size.

    The second choice is drawn from its conditional distribution given the reduced model. So this is
    a Gibbs step on the pair of a model and its reduced model, and it is reversible.
    """
    order = factor.order
    position = fixed.size + int(rng.random() * (size - fixed.size + 1))
    if position < size:
        size -= 1
        for i in range(position, size):
            order[i] = order[i + 1]
        _factorise(model, factor, position, size)

    weights, total = _successor_weights(model, factor, fixed, size)
    target = rng.random() * total
    for j in range(len(weights)):
        target -= weights[j]
        if target < 0:
            order[size] = j
            _factorise(model, factor, size, size + 1)
            return size + 1
    return size


@jit
def draw_coefficients(factor: CholeskyFactor, size: int, rng: np.random.Generator) -> Array:
    """Draw the coefficients in the model from their posterior, in the factor's order."""
    return back_solve(factor, size, factor.whitened_moment[:size] + rng.standard_normal(size))


@jit
def back_solve(factor: CholeskyFactor, size: int, values: Array) -> Array:
    """Solve ``L' b = values`` for b, in the factor's order.

    For the `whitened_moment`, b is the posterior mean. For standard normal values, it is a draw
    from the posterior less its mean.
    """
    solution = np.empty(size)
    for i in range(size - 1, -1, -1):
        total = values[i]
        for m in range(i + 1, size):
            total -= factor.whitened_gram[i, factor.order[m]] * solution[m]
        solution[i] = total / factor.diagonal[i]
    return solution


@jit
def _successor_weights(
    model: GaussianRegression, factor: CholeskyFactor, fixed: FixedColumns, size: int
) -> tuple[Array, float]:
    """Return the weight of adding each column, and the total with the weight of adding none.

    A column's weight is proportional to its prior odds times its Bayes factor,

        sqrt(prior_precision / precision) * exp(score^2 / (2 * precision)),

    where `precision` is its coefficient's posterior precision if it were added.
    """
    information = fixed.information.copy()
    score = fixed.score.copy()
    _integrate_out(factor, fixed.size, size, information, score)

    # Each result overwrites an array that is no longer needed.
    weights = information
    exponents = score
    for j in range(len(weights)):
        precision = max(information[j], 0.0) + model.prior_precision[j]
        exponents[j] = 0.5 * score[j] ** 2 / precision
        weights[j] = model.prior_odds[j] * math.sqrt(model.prior_precision[j] / precision)
    for i in range(size):
        exponents[factor.order[i]] = -np.inf

    largest = max(exponents.max(), 0.0)
    total = 0.0
    for j in range(len(weights)):
        weights[j] = weights[j] * math.exp(exponents[j] - largest)
        total += weights[j]
    # With s removable columns, this model is reduced to itself with probability 1 / (s + 1). A
    # model with one more column is reduced to it with probability 1 / (s + 2).
    removable = size - fixed.size
    weight_of_none = math.exp(-largest) * (removable + 2) / (removable + 1)
    return weights, total + weight_of_none


@jit
def _factorise(model: GaussianRegression, factor: CholeskyFactor, start: int, size: int) -> None:
    """Compute the factor's entries for the columns ``order[start:size]``, given those before."""
    order, whitened_gram, diagonal, whitened_moment = factor
    for i in range(start, size):
        column = order[i]
        products = model.gram[column]
        entries = whitened_gram[i]
        moment = model.scale * model.moment[column]
        for j in range(len(entries)):
            entries[j] = model.scale * products[j]

        # Earlier columns are eliminated two at a time, which halves the passes over `entries`.
        for m in range(0, i - 1, 2):
            first, second = whitened_gram[m], whitened_gram[m + 1]
            first_weight, second_weight = first[column], second[column]
            moment -= first_weight * whitened_moment[m] + second_weight * whitened_moment[m + 1]
            for j in range(len(entries)):
                entries[j] -= first_weight * first[j] + second_weight * second[j]
        if i % 2 == 1:
            last = whitened_gram[i - 1]
            last_weight = last[column]
            moment -= last_weight * whitened_moment[i - 1]
            for j in range(len(entries)):
                entries[j] -= last_weight * last[j]

        # Rounding can make the information that is left in a duplicated column negative.
        diagonal[i] = math.sqrt(max(entries[column], 0.0) + model.prior_precision[column])
        inverse = 1 / diagonal[i]
        whitened_moment[i] = moment * inverse
        for j in range(len(entries)):
            entries[j] *= inverse


@jit
def _integrate_out(
    factor: CholeskyFactor, start: int, size: int, information: Array, score: Array
) -> None:
    """Update every column's information and score for integrating out ``order[start:size]``."""
    for i in range(start, size):
        entries = factor.whitened_gram[i]
        moment = factor.whitened_moment[i]
        for j in range(len(entries)):
            information[j] -= entries[j] * entries[j]
            score[j] -= entries[j] * moment

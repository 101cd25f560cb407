"""Gibbs moves among the spike-and-slab columns of an additive model's block.

`AdditiveModel` and its presets use these moves for sparse terms, such as `Wavelet` and `Packets`.
Unlike in `samplers.selection`, the likelihood here is already Gaussian, and only a block's few
candidate columns are left in it. Unlike in `samplers.tree_moves`, the indicators are independent
given their prior odds. All coefficients are integrated out, so only the indicators move.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tableau
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.tableau import Tableau


@jit
def exchange_columns(
    system: Array, sd: Array, odds: Array, used: Array, moves: int, rng: np.random.Generator
) -> None:
    """Update the indicators `used` of a regression's sparse columns in place, by `moves` exchanges.

    Parameters
    ----------
    system
        The information matrix in its upper triangle, with the scores in a last column. The sparse
        columns come last, and those before them must already be integrated out.
    sd, odds
        Each sparse column's prior sd if it is in the model, and its prior odds of being in.
    """
    count = len(used)
    first = len(system) - 1 - count
    gram = np.zeros((count, count))
    moment = np.zeros(count)
    variances = np.zeros(count)
    for i in range(count):
        moment[i] = system[first + i, first + count]
        variances[i] = sd[i] ** 2
        for j in range(i, count):
            gram[i, j] = gram[j, i] = system[first + i, first + j]

    table = tableau.empty_model(gram, moment, 1.0)
    size = tableau.add_columns(table, used, variances)
    for _ in range(moves):
        size = _exchange(table, size, odds, variances, rng)
    for j in range(count):
        used[j] = table.slot[j] >= 0


@in_place
def _exchange(
    table: Tableau, size: int, odds: Array, variances: Array, rng: np.random.Generator
) -> int:
    """Remove a random column with probability 1/2, add a column or none, and return the new size.

    The second choice is drawn from its conditional distribution given the reduced model, which
    makes the whole a Gibbs step. A column's weight is its prior odds times its Bayes factor.
    """
    if size > 0 and rng.random() < 0.5:
        j = table.active[int(rng.random() * size)]
        size = tableau.flip(table, size, j, variances[j])

    # Columns that are in the model keep a weight of zero.
    weights = on_stack(len(odds))
    exponents = on_stack(len(odds))
    largest = 0.0
    for j in range(len(odds)):
        if table.slot[j] < 0:
            # This is the posterior variance over the prior variance.
            variance_ratio = 1 / (1 + variances[j] * max(table.diagonal[j], 0.0))
            weights[j] = odds[j] * math.sqrt(variance_ratio)
            exponents[j] = variance_ratio * variances[j] * table.score[j] ** 2 / 2
            largest = max(largest, exponents[j])

    # This model is reduced to itself with probability 1/2, or 1 if it is empty. A model with one
    # more column is reduced to it with probability 1 / (2 * (size + 1)).
    weight_of_none = size + 1 if size > 0 else 2
    total = weight_of_none * math.exp(-largest)
    for j in range(len(odds)):
        weights[j] *= math.exp(exponents[j] - largest)
        total += weights[j]

    target = total * rng.random()
    for j in range(len(odds)):
        target -= weights[j]
        if target < 0:
            return tableau.flip(table, size, j, variances[j])
    return size

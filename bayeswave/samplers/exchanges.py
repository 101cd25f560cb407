"""Moves among the sets of sparse columns in use, with their coefficients integrated out."""

import math

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tableau
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.tableau import Tableau


@in_place
def _exchange(
    table: Tableau, size: int, odds: Array, variances: Array, rng: np.random.Generator
) -> int:
    """At even odds take a column out. Then put one in, or none, by its posterior.

    The weights allow for the chance of undoing the first step, which makes the whole a Gibbs step.
    Returns the new `size`, which is the number of columns in use.
    """
    if size and rng.random() < 0.5:
        j = table.active[int(rng.random() * size)]
        size = tableau.flip(table, size, j, variances[j])
    weights, gains, best = on_stack(len(odds)), on_stack(len(odds)), 0.0
    for j in range(len(odds)):
        if table.slot[j] < 0:
            kept = 1 / (1 + variances[j] * max(table.diagonal[j], 0.0))
            weights[j] = odds[j] * math.sqrt(kept)
            gains[j] = kept * variances[j] * table.score[j] ** 2 / 2
            best = max(best, gains[j])
    total = (size + 1 if size else 2) * math.exp(-best)
    for j in range(len(odds)):
        weights[j] *= math.exp(gains[j] - best)
        total += weights[j]
    total *= rng.random()
    for j in range(len(odds)):
        total -= weights[j]
        if total < 0:
            return tableau.flip(table, size, j, variances[j])
    return size


@jit
def exchange_columns(
    system: Array, sd: Array, odds: Array, used: Array, moves: int, rng: np.random.Generator
) -> None:
    """Make so many moves among the last columns of a system of `regression.integrate_out`.

    The others must have been integrated out of it. `used` flags those in use, and follows.
    """
    count, first = len(used), len(system) - 1 - len(used)
    gram, moment, variances = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for i in range(count):
        moment[i], variances[i] = system[first + i, first + count], sd[i] ** 2
        for j in range(i, count):
            gram[i, j] = gram[j, i] = system[first + i, first + j]
    table, size = tableau.empty_model(gram, moment, 1.0), 0
    for j in range(count):
        if used[j]:
            size = tableau.flip(table, size, j, variances[j])
    for _ in range(moves):
        size = _exchange(table, size, odds, variances, rng)
    for j in range(count):
        used[j] = table.slot[j] >= 0

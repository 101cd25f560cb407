"""The tree of indicators summed out, and drawn as a whole, by passing messages along it.

Drawn one at a time, a parent and its children hold each other in place, and all of them hold the
sparsity. Coefficients must come level by level, coarsest first.
"""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_WEIGHTS, Tree

_TINY = 1e-150
_TRIES = 3


@jit
def upward(
    tree: Tree, scores: Array, sparsity: Array, slab_variance: Array, factor: float = 1.0
) -> tuple[float, Array]:
    """The log likelihood of coefficients with unit noise, and the evidence below each of them.

    The evidence is over (coefficient, 4): the likelihood of its subtree if it is out, and the
    running total over the slab's three normals if it is in. The first and the last add up to 1.
    The squared scores and the slab's variances are first multiplied by `factor`.
    """
    kept, heights = np.empty((len(slab_variance), 3)), np.empty((len(slab_variance), 3))
    for j in range(len(slab_variance)):
        for c in range(3):
            kept[j, c] = 1 / (1 + factor * slab_variance[j] * SLAB_RATIOS[c])
            heights[j, c] = math.sqrt(kept[j, c]) * SLAB_WEIGHTS[c]
    evidence, total, product = np.ones((len(scores), 4)), 0.0, 1.0
    for k in range(len(scores) - 1, -1, -1):
        j, half = tree.level[k], 0.5 * factor * scores[k] ** 2
        widest, below = kept[j, 2], evidence[k, 3]
        out = evidence[k, 0] * math.exp(half * (widest - 1))
        first = below * heights[j, 0] * math.exp(half * (widest - kept[j, 0]))
        second = first + below * heights[j, 1] * math.exp(half * (widest - kept[j, 1]))
        inside = second + below * heights[j, 2]
        total -= half * widest
        product *= out + inside
        share = 1 / (out + inside)
        out, inside = out * share, inside * share
        evidence[k, 0], evidence[k, 1] = out, first * share
        evidence[k, 2], evidence[k, 3] = second * share, inside
        if_in = (1 - sparsity[j, 1]) * out + sparsity[j, 1] * inside
        if_out = (1 - sparsity[j, 0]) * out + sparsity[j, 0] * inside
        if tree.parent[k] < 0:
            product *= if_in if tree.parent[k] == -1 else if_out
        else:
            evidence[tree.parent[k], 0] *= if_out
            evidence[tree.parent[k], 3] *= if_in
        if not _TINY < product < 1 / _TINY:
            total, product = total + math.log(product), 1.0
    return total + math.log(product), evidence


@inlined
def _state_above(tree: Tree, component: Array, k: int) -> int:
    """One if the parent of coefficient k counts as included, and otherwise zero."""
    return tree.parent[k] + 2 if tree.parent[k] < 0 else int(component[tree.parent[k]] >= 0)


@jit
def downward(tree: Tree, evidence: Array, sparsity: Array, rng: np.random.Generator) -> Array:
    """Each coefficient's normal of the slab, or -1.

    A level's sparsity moves before the level is drawn, unless it holds parents of its own.
    """
    component, start = np.empty(len(evidence), dtype=np.int64), 0
    chances = np.empty((2, len(evidence)))
    while start < len(evidence):
        j, stop, counts = tree.level[start], start, np.zeros(2, dtype=np.int64)
        is_chain = False
        while stop < len(evidence) and tree.level[stop] == j:
            is_chain |= tree.parent[stop] >= start
            if not is_chain:
                state = _state_above(tree, component, stop)
                chances[state, counts[state]] = evidence[stop, 3]
                counts[state] += 1
            stop += 1
        for group in range(2):
            if counts[group] > 8 and not is_chain:
                own = chances[group, : counts[group]]
                sparsity[j, group] = _move_sparsity(
                    sparsity[j, group], own, tree.beta[j, group], rng
                )
        for k in range(start, stop):
            p = sparsity[j, _state_above(tree, component, k)]
            target = rng.random() * (evidence[k, 0] * (1 - p) / p + evidence[k, 3])
            place = int(target >= evidence[k, 1]) + int(target >= evidence[k, 2])
            component[k] = place if target < evidence[k, 3] else -1
        start = stop
    return component


@jit
def _move_sparsity(p: float, chances: Array, beta: Array, rng: np.random.Generator) -> float:
    """Metropolis steps on the log odds, given each coefficient's chance of being in."""
    current = -np.inf
    for attempt in range(_TRIES + 1):
        step = math.exp(1 - 2.5 * rng.random()) * rng.standard_normal() if attempt else 0.0
        proposal = p / (p + (1 - p) * math.exp(step))
        if not 1e-13 < proposal < 1 - 1e-13:
            continue
        density = beta[0] * math.log(proposal) + beta[1] * math.log1p(-proposal)
        for first in range(0, len(chances), 20):  # so few factors cannot underflow
            product = 1.0
            for chance in chances[first : first + 20]:
                product *= (1 - proposal) * (1 - chance) + proposal * chance
            density += math.log(product)
        if density - current > -rng.standard_exponential():
            p, current = proposal, density
    return p

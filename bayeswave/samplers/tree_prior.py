"""The spike-and-slab prior on wavelet coefficients, in which a parent makes its children likelier.

    included[k] ~ Bernoulli(sparsity[level, included[parent]])
    slab[k] ~ a mixture of three normals with variances slab_variance[level] * SLAB_RATIOS

Parents come before their children. A parent of -1 counts as included, and one of -2 as not.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array

#: Three normals stand in for heavy tails, and keep every update in closed form.
SLAB_RATIOS = (1 / 3, 1.0, 8.0)
SLAB_WEIGHTS = (0.45, 0.4, 0.15)
#: The shape of the inverse-gamma prior on each level's slab variance.
SLAB_SHAPE = 1.0


class Tree(NamedTuple):
    """Each coefficient's level (from 0) and parent, and each one's children as a sparse list.

    `beta` is over (level, parent included, 2): the parameters of the sparsity's Beta prior.
    `rate` is each level's rate for the slab variance.
    """

    level: Array
    parent: Array
    first_child: Array
    children: Array
    beta: Array
    rate: Array

    @classmethod
    def of(cls, level: Array, parent: Array, beta: Any, scale: Any) -> "Tree":
        """`scale` is the typical sd of a slab; it and `beta` are broadcast over the levels."""
        children = np.argsort(parent, kind="stable")
        first = np.searchsorted(parent[children], np.arange(len(parent) + 1))
        levels = int(level.max(initial=-1)) + 1
        rate = SLAB_SHAPE * np.asarray(scale, dtype=float) ** 2 * np.ones(levels)
        return cls(level, parent, first, children, np.asarray(beta) * np.ones((levels, 2, 2)), rate)


@inlined
def prior_odds(tree: Tree, k: int, included: Array, sparsity: Array) -> float:
    """The odds that coefficient k is included, given its parent and its children."""
    above = tree.parent[k] + 2 if tree.parent[k] < 0 else included[tree.parent[k]]
    p = sparsity[tree.level[k], above]
    odds = p / (1 - p)
    for i in range(tree.first_child[k], tree.first_child[k + 1]):
        child = tree.children[i]
        out, inside = sparsity[tree.level[child], 0], sparsity[tree.level[child], 1]
        odds *= inside / out if included[child] else (1 - inside) / (1 - out)
    return odds


@jit
def draw_component(
    odds: float, variance: float, precision: float, score: float, uniform: float
) -> int:
    """Which normal of the slab a coefficient comes from, or -1 for the spike.

    Its log likelihood is ``score * b - precision * b^2 / 2``.
    """
    half = 0.5 * score * score / precision if precision > 0 else 0.0
    if half < 8 and uniform > odds * math.exp(half) * (1 - uniform):  # a bound that settles most
        return -1
    a = 1 / (1 + precision * variance * SLAB_RATIOS[0])
    b = 1 / (1 + precision * variance * SLAB_RATIOS[1])
    c = 1 / (1 + precision * variance * SLAB_RATIOS[2])
    first = SLAB_WEIGHTS[0] * math.sqrt(a) * math.exp(half * (c - a))
    second = first + SLAB_WEIGHTS[1] * math.sqrt(b) * math.exp(half * (c - b))
    third = second + SLAB_WEIGHTS[2] * math.sqrt(c)
    target = uniform * (third + math.exp(half * (c - 1)) / odds)
    return -1 if target >= third else 0 if target < first else 1 if target < second else 2


@jit
def draw_value(variance: float, precision: float, score: float, normal: float) -> float:
    """A coefficient from its posterior under a normal prior with this variance."""
    left = variance / (1 + precision * variance)
    return left * score + math.sqrt(left) * normal


@jit
def count_states(tree: Tree, included: Array) -> Array:
    """`beta`, plus how many coefficients are in and how many are out."""
    counts = tree.beta.copy()
    for k in range(len(included)):
        above = tree.parent[k] + 2 if tree.parent[k] < 0 else int(included[tree.parent[k]])
        counts[tree.level[k], above, 1 - int(included[k])] += 1
    return counts


@inlined
def any_component(uniform: float) -> int:
    """One of the slab's normals, from their prior."""
    return int(uniform >= SLAB_WEIGHTS[0]) + int(uniform >= 1 - SLAB_WEIGHTS[2])


@jit
def update_levels(
    tree: Tree,
    component: Array,
    squares: Array,
    sparsity: Array,
    variance: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each level's sparsity and slab variance, with the unused slabs integrated out."""
    counts, sums, used = tree.beta.copy(), np.zeros(len(variance)), np.zeros(len(variance))
    for k in range(len(component)):
        j, parent = tree.level[k], tree.parent[k]
        above = parent + 2 if parent < 0 else int(component[parent] >= 0)
        counts[j, above, int(component[k] < 0)] += 1
        if component[k] >= 0:
            sums[j] += squares[k] / SLAB_RATIOS[component[k]]
            used[j] += 1
    for j in range(len(variance)):
        variance[j] = (tree.rate[j] + sums[j] / 2) / rng.gamma(SLAB_SHAPE + used[j] / 2)
        for above in range(2):
            p = rng.beta(counts[j, above, 0], counts[j, above, 1])
            sparsity[j, above] = min(max(p, 1e-12), 1 - 1e-12)


@jit
def refill_slabs(
    tree: Tree, included: Array, slab: Array, variance: Array, unit: Array, rng: np.random.Generator
) -> None:
    """Draw the slabs that are switched off from their prior."""
    for k in range(len(slab)):
        if not included[k]:
            ratio = SLAB_RATIOS[any_component(rng.random())]
            slab[k] = unit[k] * math.sqrt(variance[tree.level[k]] * ratio) * rng.standard_normal()


@jit
def component_of(square: float, uniform: float) -> int:
    """Which normal of the slab a known value came from, given its square over the slab variance."""
    first, second, third = _mass(square, 0), _mass(square, 1), _mass(square, 2)
    target = uniform * (first + second + third)
    return 0 if target < first else 1 if target < first + second else 2


@inlined
def _mass(square: float, c: int) -> float:
    gap = 1 / SLAB_RATIOS[c] - 1 / SLAB_RATIOS[2]
    return SLAB_WEIGHTS[c] / math.sqrt(SLAB_RATIOS[c]) * math.exp(-0.5 * square * gap)


@jit
def draw_components(included: Array, squares: Array, rng: np.random.Generator) -> Array:
    """Each coefficient's normal: given its square if it is in, and otherwise from the prior."""
    components = np.empty(len(included), dtype=np.int64)
    for k in range(len(included)):
        uniform = rng.random()
        components[k] = component_of(squares[k], uniform) if included[k] else any_component(uniform)
    return components

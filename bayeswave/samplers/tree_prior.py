"""A spike-and-slab prior on wavelet coefficients, in which inclusion depends on the parent's.

    coefficient[k] = included[k] * slab[k]
    included[k] ~ Bernoulli(sparsity[level[k], included[parent[k]]])
    slab[k] ~ sum over c of SLAB_WEIGHTS[c] * Normal(0, slab_variance[level[k]] * SLAB_RATIOS[c])
    sparsity[j, s] ~ Beta(beta[j, s, 0], beta[j, s, 1])
    slab_variance[j] ~ InverseGamma(SLAB_SHAPE, rate[j])

So `sparsity` is a probability of being included, and Normal takes a variance here. A coefficient's
`component` is the index c of the normal from which its slab comes, or -1 for the spike. This module
holds the conditional updates that the samplers of this prior share.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array

#: The variances of the slab's normals, over the level's slab variance. A mixture of three gives
#: heavy tails, and keeps every update in closed form.
SLAB_RATIOS = (1 / 3, 1.0, 8.0)
#: The probabilities of those normals.
SLAB_WEIGHTS = (0.45, 0.4, 0.15)
#: The shape of the inverse-gamma prior on each level's slab variance.
SLAB_SHAPE = 1.0

# Sparsities are kept this far from 0 and 1, so that their odds are finite and positive.
_SPARSITY_MARGIN = 1e-12
# `draw_component` tries its shortcut only below this log likelihood ratio. It affects speed alone.
_SHORTCUT_BELOW = 8


class Tree(NamedTuple):
    """The structure and the hyperparameters of the prior. `of` builds it.

    Attributes
    ----------
    level
        Each coefficient's level, counted from 0.
    parent
        Each coefficient's parent, which comes before it. A root has -1 to be treated as if its
        parent were included, or -2 as if it were not.
    first_child, children
        Coefficient k has the children ``children[first_child[k] : first_child[k + 1]]``.
    beta
        The parameters of each sparsity's Beta prior, over (level, parent included, 2).
    rate
        The rate of the inverse-gamma prior on each level's slab variance.
    """

    level: Array
    parent: Array
    first_child: Array
    children: Array
    beta: Array
    rate: Array

    @classmethod
    def of(cls, level: Array, parent: Array, beta: Any, scale: Any) -> "Tree":
        """Build a tree whose slabs have the typical sd `scale`.

        Both `beta` and `scale` are broadcast over the levels.
        """
        children = np.argsort(parent, kind="stable")
        first_child = np.searchsorted(parent[children], np.arange(len(parent) + 1))
        levels = int(level.max(initial=-1)) + 1
        beta = np.asarray(beta) * np.ones((levels, 2, 2))
        rate = SLAB_SHAPE * np.asarray(scale, dtype=float) ** 2 * np.ones(levels)
        return cls(level, parent, first_child, children, beta, rate)


@inlined
def parent_state(tree: Tree, k: int, included: Array) -> int:
    """Return 1 if the parent of coefficient k counts as included, and 0 if not."""
    parent = tree.parent[k]
    if parent < 0:
        return parent + 2  # a root's -1 gives 1, and its -2 gives 0
    return int(included[parent])


@inlined
def prior_odds(tree: Tree, k: int, included: Array, sparsity: Array) -> float:
    """Return the prior odds that coefficient k is included, given its parent and its children."""
    probability = sparsity[tree.level[k], parent_state(tree, k, included)]
    odds = probability / (1 - probability)
    for i in range(tree.first_child[k], tree.first_child[k + 1]):
        child = tree.children[i]
        if_excluded = sparsity[tree.level[child], 0]
        if_included = sparsity[tree.level[child], 1]
        if included[child]:
            odds *= if_included / if_excluded
        else:
            odds *= (1 - if_included) / (1 - if_excluded)
    return odds


@jit
def count_states(tree: Tree, included: Array) -> Array:
    """Return the parameters of the sparsities' Beta posteriors, in the shape of `tree.beta`.

    On the last axis, entry 0 counts the included coefficients and entry 1 the excluded ones.
    """
    counts = tree.beta.copy()
    for k in range(len(included)):
        counts[tree.level[k], parent_state(tree, k, included), 1 - int(included[k])] += 1
    return counts


@jit
def draw_component(
    odds: float, variance: float, precision: float, score: float, uniform: float
) -> int:
    """Draw a coefficient's component from its posterior, with its value integrated out.

    The coefficient b has the log likelihood ``score * b - precision * b^2 / 2``, the prior `odds`
    of being included, and the slab variance `variance`. `uniform` is the random number to use.
    """
    # No Bayes factor exceeds the maximised likelihood ratio. That bound is enough to show that
    # most coefficients fall in the spike.
    max_log_ratio = 0.5 * score * score / precision if precision > 0 else 0.0
    if max_log_ratio < _SHORTCUT_BELOW and uniform > odds * math.exp(max_log_ratio) * (1 - uniform):
        return -1

    # If a normal's posterior variance is r times its prior variance, its Bayes factor is
    # sqrt(r) * exp(max_log_ratio * (1 - r)). All weights are divided by the widest normal's
    # exponential, so that none overflows.
    narrow = 1 / (1 + precision * variance * SLAB_RATIOS[0])
    middle = 1 / (1 + precision * variance * SLAB_RATIOS[1])
    wide = 1 / (1 + precision * variance * SLAB_RATIOS[2])
    narrow_weight = SLAB_WEIGHTS[0] * math.sqrt(narrow) * math.exp(max_log_ratio * (wide - narrow))
    middle_weight = SLAB_WEIGHTS[1] * math.sqrt(middle) * math.exp(max_log_ratio * (wide - middle))
    wide_weight = SLAB_WEIGHTS[2] * math.sqrt(wide)
    slab_weight = narrow_weight + middle_weight + wide_weight
    spike_weight = math.exp(max_log_ratio * (wide - 1)) / odds

    target = uniform * (slab_weight + spike_weight)
    if target >= slab_weight:
        return -1
    return _component_at(target, narrow_weight, middle_weight)


@jit
def draw_value(variance: float, precision: float, score: float, normal: float) -> float:
    """Draw a coefficient from its posterior under a zero-mean normal prior with this variance.

    The log likelihood is as in `draw_component`, and `normal` is the standard normal draw to use.
    """
    posterior_variance = variance / (1 + precision * variance)
    return posterior_variance * score + math.sqrt(posterior_variance) * normal


@inlined
def prior_component(uniform: float) -> int:
    """Draw one of the slab's normals from their prior, given a uniform random number."""
    return int(uniform >= SLAB_WEIGHTS[0]) + int(uniform >= 1 - SLAB_WEIGHTS[2])


@jit
def draw_component_given_slab(square: float, uniform: float) -> int:
    """Draw the normal from which a known slab came, given its square over the slab variance."""
    narrow_weight = _component_weight(square, 0)
    middle_weight = _component_weight(square, 1)
    wide_weight = _component_weight(square, 2)
    target = uniform * (narrow_weight + middle_weight + wide_weight)
    return _component_at(target, narrow_weight, middle_weight)


@jit
def draw_components(included: Array, squares: Array, rng: np.random.Generator) -> Array:
    """Draw every slab's normal: given the slab if it is included, or else from the prior.

    No component is -1, since an excluded coefficient has a slab as well.
    """
    components = np.empty(len(included), dtype=np.int64)
    for k in range(len(included)):
        uniform = rng.random()
        if included[k]:
            components[k] = draw_component_given_slab(squares[k], uniform)
        else:
            components[k] = prior_component(uniform)
    return components


@jit
def update_levels(
    tree: Tree,
    component: Array,
    squares: Array,
    sparsity: Array,
    variance: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each level's `sparsity` and slab `variance` in place, from their conjugate posteriors.

    `squares` holds the squared slabs. Those of excluded coefficients, whose `component` is -1, are
    integrated out, so they must be drawn afresh before anything else uses them.
    """
    counts = tree.beta.copy()
    sums_of_squares = np.zeros(len(variance))
    included_counts = np.zeros(len(variance))
    for k in range(len(component)):
        level = tree.level[k]
        parent = tree.parent[k]
        state_of_parent = parent + 2 if parent < 0 else int(component[parent] >= 0)
        if component[k] >= 0:
            counts[level, state_of_parent, 0] += 1
            sums_of_squares[level] += squares[k] / SLAB_RATIOS[component[k]]
            included_counts[level] += 1
        else:
            counts[level, state_of_parent, 1] += 1

    for level in range(len(variance)):
        rate = tree.rate[level] + sums_of_squares[level] / 2
        variance[level] = rate / rng.gamma(SLAB_SHAPE + included_counts[level] / 2)
        for state in range(2):
            drawn = rng.beta(counts[level, state, 0], counts[level, state, 1])
            sparsity[level, state] = min(max(drawn, _SPARSITY_MARGIN), 1 - _SPARSITY_MARGIN)


@jit
def refill_slabs(
    tree: Tree, included: Array, slab: Array, variance: Array, unit: Array, rng: np.random.Generator
) -> None:
    """Draw the slabs of the excluded coefficients in place, from their prior.

    `variance` is each level's slab variance, and `unit` is a factor on each coefficient's sd.
    """
    for k in range(len(slab)):
        if not included[k]:
            ratio = SLAB_RATIOS[prior_component(rng.random())]
            slab[k] = unit[k] * math.sqrt(variance[tree.level[k]] * ratio) * rng.standard_normal()


@inlined
def _component_weight(square: float, component: int) -> float:
    """Return a normal's prior probability times its density at a slab, up to a common factor.

    The widest normal's exponential is divided out, so that the weights cannot all underflow.
    """
    extra_precision = 1 / SLAB_RATIOS[component] - 1 / SLAB_RATIOS[2]
    height = SLAB_WEIGHTS[component] / math.sqrt(SLAB_RATIOS[component])
    return height * math.exp(-0.5 * square * extra_precision)


@inlined
def _component_at(target: float, narrow_weight: float, middle_weight: float) -> int:
    """Return the first of the three normals whose cumulative weight exceeds the `target`."""
    if target < narrow_weight:
        return 0
    if target < narrow_weight + middle_weight:
        return 1
    return 2

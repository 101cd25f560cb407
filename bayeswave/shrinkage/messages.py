"""Exact message passing for the inclusion indicators of a tree of wavelet coefficients.

With unit noise and the signal's coefficients integrated out, an observed coefficient is

    Normal(0, 1)                                          if it is excluded,
    Normal(0, 1 + slab_variance[level] * SLAB_RATIOS[c])  if it comes from slab component c.

The indicators form a hidden Markov tree. `upward` sums them out, and `downward` draws them jointly.
One-at-a-time updates would mix slowly, since the indicators are strongly dependent on each other
and on the sparsity. Coefficients must be ordered by level, coarsest first.
"""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_WEIGHTS, Tree

# The columns of the evidence that `upward` returns. The last three are cumulative sums over the
# slab's components, so the last is the total for an included coefficient.
_EXCLUDED, _UP_TO_FIRST, _UP_TO_SECOND, _INCLUDED = range(4)
# A running product is moved into a sum of logs once it falls below this or exceeds its inverse.
_MIN_PRODUCT = 1e-150
# A sparsity gets Metropolis steps here only if it governs more coefficients than this.
_FEW_COEFFICIENTS = 8
# The number of those steps in a sweep.
_SPARSITY_STEPS = 3
# A proposed sparsity this close to 0 or 1 is rejected, which keeps its logs finite.
_SPARSITY_MARGIN = 1e-13
# The sparsity's likelihood takes one log for this many factors, which are too few to underflow.
_FACTORS_PER_LOG = 20


@jit
def upward(
    tree: Tree, scores: Array, sparsity: Array, slab_variance: Array, factor: float = 1.0
) -> tuple[float, Array]:
    """Sum out the indicators, from the leaves to the roots.

    `scores` are the observed coefficients in units of the noise sd. Their squares and the slab
    variances are multiplied by `factor`, which is equivalent to dividing the noise variance by it.

    Returns the log marginal likelihood up to a constant, and the evidence over (coefficient, 4):
    the likelihood of each coefficient's subtree given its state, scaled so that the columns
    `_EXCLUDED` and `_INCLUDED` add up to 1.
    """
    precisions = np.empty((len(slab_variance), 3))
    heights = np.empty((len(slab_variance), 3))
    for j in range(len(slab_variance)):
        for c in range(3):
            precisions[j, c] = 1 / (1 + factor * slab_variance[j] * SLAB_RATIOS[c])
            heights[j, c] = math.sqrt(precisions[j, c]) * SLAB_WEIGHTS[c]

    evidence = np.ones((len(scores), 4))
    log_likelihood = 0.0
    product = 1.0
    for k in range(len(scores) - 1, -1, -1):
        j = tree.level[k]
        half_square = 0.5 * factor * scores[k] ** 2
        # The exponent of the widest component is factored out, so that no exponential overflows.
        widest = precisions[j, 2]
        # So far, this row of the evidence holds the product of the children's messages.
        children = evidence[k, _INCLUDED]
        excluded = evidence[k, _EXCLUDED] * math.exp(half_square * (widest - 1))
        first = children * heights[j, 0] * math.exp(half_square * (widest - precisions[j, 0]))
        second = first + children * heights[j, 1] * math.exp(
            half_square * (widest - precisions[j, 1])
        )
        included = second + children * heights[j, 2]
        log_likelihood -= half_square * widest
        product *= excluded + included

        normaliser = 1 / (excluded + included)
        excluded *= normaliser
        included *= normaliser
        evidence[k, _EXCLUDED] = excluded
        evidence[k, _UP_TO_FIRST] = first * normaliser
        evidence[k, _UP_TO_SECOND] = second * normaliser
        evidence[k, _INCLUDED] = included

        if_parent_in = (1 - sparsity[j, 1]) * excluded + sparsity[j, 1] * included
        if_parent_out = (1 - sparsity[j, 0]) * excluded + sparsity[j, 0] * included
        if tree.parent[k] < 0:  # a root, whose parent counts as included (-1) or excluded (-2)
            product *= if_parent_in if tree.parent[k] == -1 else if_parent_out
        else:
            evidence[tree.parent[k], _EXCLUDED] *= if_parent_out
            evidence[tree.parent[k], _INCLUDED] *= if_parent_in
        if not _MIN_PRODUCT < product < 1 / _MIN_PRODUCT:
            log_likelihood += math.log(product)
            product = 1.0
    return log_likelihood + math.log(product), evidence


@inlined
def _parent_state(tree: Tree, component: Array, k: int) -> int:
    """Return 1 if the parent of coefficient k counts as included, and otherwise 0."""
    return tree.parent[k] + 2 if tree.parent[k] < 0 else int(component[tree.parent[k]] >= 0)


@jit
def downward(tree: Tree, evidence: Array, sparsity: Array, rng: np.random.Generator) -> Array:
    """Draw each coefficient's slab component, or -1 if it is excluded, from the roots down.

    Before a level is drawn, its `sparsity` is updated in place with the indicators of that level
    and below summed out. That needs the states of all its parents, so it is skipped for a level
    that contains parents of its own, as a level of packets does.
    """
    component = np.empty(len(evidence), dtype=np.int64)
    evidence_by_parent = np.empty((2, len(evidence)))
    start = 0
    while start < len(evidence):
        j = tree.level[start]
        stop = start
        counts = np.zeros(2, dtype=np.int64)
        is_chain = False
        while stop < len(evidence) and tree.level[stop] == j:
            is_chain |= tree.parent[stop] >= start
            if not is_chain:
                state = _parent_state(tree, component, stop)
                evidence_by_parent[state, counts[state]] = evidence[stop, _INCLUDED]
                counts[state] += 1
            stop += 1
        for state in range(2):
            if counts[state] > _FEW_COEFFICIENTS and not is_chain:
                if_included = evidence_by_parent[state, : counts[state]]
                sparsity[j, state] = _update_sparsity(
                    sparsity[j, state], if_included, tree.beta[j, state], rng
                )
        for k in range(start, stop):
            p = sparsity[j, _parent_state(tree, component, k)]
            target = rng.random() * (evidence[k, _EXCLUDED] * (1 - p) / p + evidence[k, _INCLUDED])
            # Counting the sums that the target has passed avoids unpredictable branches.
            passed = int(target >= evidence[k, _UP_TO_FIRST])
            passed += int(target >= evidence[k, _UP_TO_SECOND])
            component[k] = passed if target < evidence[k, _INCLUDED] else -1
        start = stop
    return component


@jit
def _update_sparsity(p: float, if_included: Array, beta: Array, rng: np.random.Generator) -> float:
    """Random-walk Metropolis steps on the log odds of an inclusion probability `p`.

    The prior is Beta(`beta`). The likelihood is the product of ``(1 - p) (1 - e) + p e`` over the
    normalised evidence e in `if_included`. Each step's sd is random, from about 0.2 to 2.7.
    """
    current = -np.inf
    for attempt in range(_SPARSITY_STEPS + 1):
        step = 0.0  # the first pass only evaluates the density at the current value
        if attempt > 0:
            step = math.exp(1 - 2.5 * rng.random()) * rng.standard_normal()
        proposal = p / (p + (1 - p) * math.exp(step))
        if not _SPARSITY_MARGIN < proposal < 1 - _SPARSITY_MARGIN:
            continue
        log_density = beta[0] * math.log(proposal) + beta[1] * math.log1p(-proposal)
        for first in range(0, len(if_included), _FACTORS_PER_LOG):
            product = 1.0
            for evidence in if_included[first : first + _FACTORS_PER_LOG]:
                product *= (1 - proposal) * (1 - evidence) + proposal * evidence
            log_density += math.log(product)
        if log_density - current > -rng.standard_exponential():
            p = proposal
            current = log_density
    return p

"""One sweep over the details of several functions, whose columns may be nearly collinear.

Indicators move with the coefficients and the sparsity integrated out. Besides single flips, a
detail flips with a relative or with its twin in another function, and two functions exchange whole
branches, since a change in time can often be laid at the door of either.
"""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tableau, tree_prior
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree

_MOST_FLIPS = 24
# Adding or removing two details at once is dear, and seldom passes among the many fine ones. Beyond
# a function's first so many, it is tried in only this share of the sweeps.
_COARSE_DETAILS, _JOINT_SHARE = 15, 0.1
_SINGLE, _RELATIVE, _TWIN, _BRANCH = range(4)


@inlined
def _recount(counts: Array, level: int, above: int, state: int, now_above: int, now: int) -> float:
    """Move a coefficient to another cell of the Beta's counts. Returns the prior's ratio."""
    counts[level, above, 1 - state] -= 1
    before = counts[level, above, 1 - state] * (
        counts[level, now_above, 0] + counts[level, now_above, 1]
    )
    after = counts[level, now_above, 1 - now] * (counts[level, above, 0] + counts[level, above, 1])
    counts[level, now_above, 1 - now] += 1
    return after / before


@inlined
def _toggle(tree: Tree, k: int, included: Array, counts: Array) -> float:
    """Flip one indicator. Returns the ratio of the prior, with the sparsity integrated out."""
    state = int(included[k])
    above = tree.parent[k] + 2 if tree.parent[k] < 0 else int(included[tree.parent[k]])
    ratio = _recount(counts, tree.level[k], above, state, above, 1 - state)
    for i in range(tree.first_child[k], tree.first_child[k + 1]):
        own = int(included[tree.children[i]])
        ratio *= _recount(counts, tree.level[tree.children[i]], state, own, 1 - state, own)
    included[k] = 1 - state
    return ratio


@inlined
def _differing(
    tree: Tree, root: int, apart: int, included: Array, sites: Array, queue: Array
) -> int:
    """List both ends of each difference between a branch and its twin, while either goes on."""
    count, waiting, queue[0] = 0, 1, root
    while waiting:
        waiting -= 1
        k = queue[waiting]
        if included[k] != included[k + apart]:
            if count == len(sites):
                return 0
            sites[count], sites[count + 1] = k, k + apart
            count += 2
        if included[k] or included[k + apart]:
            for i in range(tree.first_child[k], tree.first_child[k + 1]):
                queue[waiting] = tree.children[i]
                waiting += 1
    return count


@jit
def move_indicators(
    tree: Tree,
    table: tableau.Tableau,
    size: int,
    included: Array,
    layout: tuple[Array, Array, int],
    variances: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> int:
    """Metropolis moves from every detail. Returns the model's new size.

    `layout` holds each detail's column, whether it may move, and the number of functions. A sweep
    that runs `backwards` at even odds is reversible.
    """
    columns, movable, functions = layout
    total, kinds = len(included), 4 if functions > 1 else 2
    details, counts = total // functions, tree_prior.count_states(tree, included)
    sites, chosen = np.empty(_MOST_FLIPS, np.int64), np.empty(_MOST_FLIPS, np.int64)
    queue, work = np.empty(details + 1, np.int64), np.empty((_MOST_FLIPS + 1, _MOST_FLIPS))
    for turn in range(total):
        k = total - 1 - turn if backwards else turn
        for attempt in range(kinds if movable[k] else 0):
            kind = kinds - 1 - attempt if backwards else attempt
            count, sites[0], pick = 1 if kind == _SINGLE else 2, k, rng.random()
            twin = (k + details * (1 + int(pick * (functions - 1)))) % total
            if kind == _RELATIVE:
                sites[1] = tree.parent[k] if pick < 0.5 else k - 1 - int(pick > 0.8)
                count *= sites[1] >= 0
            elif kind == _TWIN:
                sites[1] = twin
            elif kind == _BRANCH:
                count = _differing(tree, k, twin - k, included, sites, queue)
            # Both ways, such a move joins two details in the same state. So it stays reversible.
            is_joint = kind != _BRANCH and count == 2 and included[sites[0]] == included[sites[1]]
            if is_joint and k % details >= _COARSE_DETAILS and rng.random() > _JOINT_SHARE:
                continue
            free = count > 0
            for i in range(count):
                free &= movable[sites[i]]
            if not free:
                continue
            ratio = 1.0
            for i in range(count):
                ratio *= _toggle(tree, sites[i], included, counts)
                chosen[i] = columns[sites[i]]
            gain = tableau.log_gain(table, size, chosen, count, variances, work)
            # Barker's rule, since a sure flip at even odds would only swing back and forth.
            accepted = gain > -30 and rng.random() * (1 + math.exp(-gain) / ratio) < 1
            for i in range(count):
                if accepted:
                    size = tableau.flip(table, size, chosen[i], variances[chosen[i]])
                else:
                    _toggle(tree, sites[i], included, counts)
    return size


@jit
def flip_singly(
    tree: Tree, included: Array, log_evidence: Array, sites: Array, rng: np.random.Generator
) -> None:
    """Gibbs steps at `sites` in turn, for orthogonal columns, each with its own evidence."""
    counts = tree_prior.count_states(tree, included)
    for k in sites:
        gain = -log_evidence[k] if included[k] else log_evidence[k]
        ratio = _toggle(tree, k, included, counts)
        if not rng.random() * (1 + math.exp(-gain) / ratio) < 1:
            _toggle(tree, k, included, counts)


@jit
def sweep(
    tree: Tree,
    likelihood: tuple[Array, Array, float],
    constant_variance: Array,
    state: tuple[Array, Array, Array, Array],
    rng: np.random.Generator,
) -> Array:
    """Move `state` in place, and return the constants. Each function's columns begin with its own.

    `likelihood` holds the Gram matrix, the products with the data, and their common factor.
    """
    included, slab, sparsity, slab_variance = state
    table, size = tableau.empty_model(*likelihood), 0
    width = len(table.slot) // len(constant_variance)
    columns, component = np.empty(len(slab), np.int64), np.empty(len(slab), np.int64)
    variances, constants = np.empty(len(table.slot)), np.empty(len(constant_variance))
    for f in range(len(constants)):
        variances[f * width] = constant_variance[f]
        size = tableau.flip(table, size, f * width, constant_variance[f])
        for k in range(width - 1):
            columns[f * (width - 1) + k] = f * width + k + 1
    for k in range(len(slab)):
        variance = slab_variance[tree.level[k]]
        if included[k]:
            component[k] = tree_prior.component_of(slab[k] ** 2 / variance, rng.random())
        else:
            component[k] = tree_prior.any_component(rng.random())
        variances[columns[k]] = variance * SLAB_RATIOS[component[k]]
        if included[k]:
            size = tableau.flip(table, size, columns[k], variances[columns[k]])
    layout = columns, np.ones(len(columns), dtype=np.bool_), len(constant_variance)
    size = move_indicators(tree, table, size, included, layout, variances, False, rng)
    values, squares = tableau.draw_coefficients(table, size, rng), np.empty(len(slab))
    for k in range(len(slab)):
        slab[k], component[k] = values[columns[k]], component[k] if included[k] else -1
        squares[k] = slab[k] ** 2
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.ones(len(slab)), rng)
    for f in range(len(constants)):
        constants[f] = values[f * width]
    return constants

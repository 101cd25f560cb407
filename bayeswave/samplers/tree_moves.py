"""Moves of the indicators of wavelet details under the tree prior, in a Gaussian regression.

`TimeVaryingTransfer` uses them, and so does the step that ``pm.sample`` picks for a tree prior in a
shrinkage or transfer model. Unlike in `samplers.selection` and `samplers.exchanges`, the indicators
depend on each other, and the columns of several functions may be nearly collinear. So a move may
have to flip several indicators at once.

The indicators move with the coefficients and the sparsities integrated out. Besides flipping alone,
a detail flips with a relative, or with its twin, which is the same detail of another function. Two
functions also swap whole branches, because either can often explain the same change in time.

They make a transfer function several times faster than the additive model's sweep makes `Varying`.
docs/benchmarks.md gives the measured gain.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tableau, tree_prior
from bayeswave.samplers.tableau import Tableau
from bayeswave.samplers.tree_prior import SLAB_RATIOS, Tree

# The kinds of move. The last two need more than one function.
_SINGLE, _RELATIVE, _TWIN, _BRANCH = range(4)
# A swap of branches that would flip more indicators is not tried. This sizes the workspaces.
_MAX_FLIPS = 24
# Each function's first details, this many, count as coarse. All their moves are tried in each scan.
_COARSE_DETAILS = 15
# Adding or removing two of the many fine details at once is costly, and is seldom accepted. So it
# is tried with only this probability.
_FINE_PAIR_PROBABILITY = 0.1
# A move whose log Bayes factor is below this is rejected without a random draw.
_NEGLIGIBLE_LOG_BAYES_FACTOR = -30


class DetailLayout(NamedTuple):
    """Where a tree's details are in a regression.

    Attributes
    ----------
    columns
        Each detail's column.
    movable
        Whether each detail's indicator may change.
    functions
        The number of functions. They have equally many details, and follow one another in the tree.
    """

    columns: Array
    movable: Array
    functions: int


class TreeState(NamedTuple):
    """The variables of the model in `samplers.tree_prior`."""

    included: Array
    slab: Array
    sparsity: Array
    slab_variance: Array


@jit
def sweep(
    tree: Tree,
    likelihood: tuple[Array, Array, float],
    constant_variance: Array,
    state: TreeState,
    rng: np.random.Generator,
) -> Array:
    """Make one Gibbs sweep over several functions, each of which is a constant plus details.

    The `state` of the details is updated in place, and the new constants are returned.

    Parameters
    ----------
    likelihood
        The (gram, moment, scale) of `samplers.tableau`. Its columns go function by function, and
        each function's constant comes before its details.
    constant_variance
        The prior variance of each function's constant, which is always in the model.
    """
    included, slab, sparsity, slab_variance = state
    functions = len(constant_variance)
    table = tableau.empty_model(*likelihood)
    width = len(table.slot) // functions

    # Put the constants into the model, and note the columns of the details.
    size = 0
    variances = np.empty(len(table.slot))
    columns = np.empty(len(slab), np.int64)
    for f in range(functions):
        variances[f * width] = constant_variance[f]
        size = tableau.flip(table, size, f * width, constant_variance[f])
        for k in range(width - 1):
            columns[f * (width - 1) + k] = f * width + k + 1

    # Given its component, each slab has a normal prior, and so can be integrated out.
    component = np.empty(len(slab), np.int64)
    for k in range(len(slab)):
        variance = slab_variance[tree.level[k]]
        if included[k]:
            component[k] = tree_prior.draw_component_given_slab(
                slab[k] ** 2 / variance, rng.random()
            )
        else:
            component[k] = tree_prior.prior_component(rng.random())
        variances[columns[k]] = variance * SLAB_RATIOS[component[k]]
        if included[k]:
            size = tableau.flip(table, size, columns[k], variances[columns[k]])

    layout = DetailLayout(columns, np.ones(len(columns), dtype=np.bool_), functions)
    size = move_indicators(tree, table, size, included, layout, variances, False, rng)

    # Draw all that was integrated out.
    coefficients = tableau.draw_coefficients(table, size, rng)
    squares = np.empty(len(slab))
    for k in range(len(slab)):
        slab[k] = coefficients[columns[k]]
        squares[k] = slab[k] ** 2
        if not included[k]:
            component[k] = -1
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.ones(len(slab)), rng)

    constants = np.empty(functions)
    for f in range(functions):
        constants[f] = coefficients[f * width]
    return constants


@jit
def move_indicators(
    tree: Tree,
    table: Tableau,
    size: int,
    included: Array,
    layout: DetailLayout,
    variances: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> int:
    """Try each kind of move at every movable detail, and return the model's new size.

    Both `included` and the tableau are updated in place. `variances` holds each column's prior
    variance. A scan that runs `backwards` with probability 1/2 is reversible.
    """
    columns, movable, functions = layout
    total = len(included)
    details = total // functions
    kinds = 4 if functions > 1 else 2
    counts = tree_prior.count_states(tree, included)
    sites = np.empty(_MAX_FLIPS, np.int64)
    site_columns = np.empty(_MAX_FLIPS, np.int64)
    stack = np.empty(details + 1, np.int64)
    workspace = np.empty((_MAX_FLIPS + 1, _MAX_FLIPS))

    for turn in range(total):
        k = total - 1 - turn if backwards else turn
        if not movable[k]:
            continue
        for attempt in range(kinds):
            kind = kinds - 1 - attempt if backwards else attempt
            count = _choose_sites(tree, k, kind, functions, included, rng.random(), sites, stack)

            # Two indicators that are equal are still equal once both are flipped. So a move and
            # its reverse are skipped equally often, and the step stays reversible.
            is_pair = kind != _BRANCH and count == 2 and included[sites[0]] == included[sites[1]]
            if is_pair and k % details >= _COARSE_DETAILS and rng.random() > _FINE_PAIR_PROBABILITY:
                continue
            is_allowed = count > 0
            for i in range(count):
                is_allowed &= movable[sites[i]]
            if not is_allowed:
                continue

            prior_ratio = 1.0
            for i in range(count):
                prior_ratio *= _toggle(tree, sites[i], included, counts)
                site_columns[i] = columns[sites[i]]
            log_factor = tableau.log_bayes_factor(
                table, size, site_columns, count, variances, workspace
            )
            is_accepted = log_factor > _NEGLIGIBLE_LOG_BAYES_FACTOR and _barker_accepts(
                log_factor, prior_ratio, rng.random()
            )
            for i in range(count):
                if is_accepted:
                    size = tableau.flip(table, size, site_columns[i], variances[site_columns[i]])
                else:
                    _toggle(tree, sites[i], included, counts)
    return size


@jit
def flip_singly(
    tree: Tree, included: Array, log_bayes_factors: Array, sites: Array, rng: np.random.Generator
) -> None:
    """Make a Gibbs update of the indicator at each of the `sites` in turn, in place.

    The columns must be orthogonal, so that each has one log Bayes factor for being included,
    whatever the others' indicators are.
    """
    counts = tree_prior.count_states(tree, included)
    for k in sites:
        log_factor = -log_bayes_factors[k] if included[k] else log_bayes_factors[k]
        prior_ratio = _toggle(tree, k, included, counts)
        if not _barker_accepts(log_factor, prior_ratio, rng.random()):
            _toggle(tree, k, included, counts)


@inlined
def _barker_accepts(log_bayes_factor: float, prior_ratio: float, uniform: float) -> bool:
    """Accept with probability r / (1 + r), where r is the posterior ratio (Barker's rule).

    At a ratio of one, Metropolis's rule would flip every time, and the chain would only alternate.
    """
    return uniform * (1 + math.exp(-log_bayes_factor) / prior_ratio) < 1


@inlined
def _choose_sites(
    tree: Tree,
    k: int,
    kind: int,
    functions: int,
    included: Array,
    uniform: float,
    sites: Array,
    stack: Array,
) -> int:
    """Write into `sites` the details that a move from detail k flips, and return their number.

    It is zero if there is no such move. `uniform` picks the relative or the other function.
    """
    sites[0] = k
    if kind == _SINGLE:
        return 1
    if kind == _RELATIVE:
        # The relative is the parent, or one of the two details just before k.
        if uniform < 0.5:
            sites[1] = tree.parent[k]
        elif uniform <= 0.8:
            sites[1] = k - 1
        else:
            sites[1] = k - 2
        return 2 if sites[1] >= 0 else 0

    details = len(included) // functions
    functions_ahead = 1 + int(uniform * (functions - 1))
    twin = (k + details * functions_ahead) % len(included)
    if kind == _TWIN:
        sites[1] = twin
        return 2
    return _branch_differences(tree, k, twin - k, included, sites, stack)


@inlined
def _branch_differences(
    tree: Tree, root: int, twin_offset: int, included: Array, sites: Array, stack: Array
) -> int:
    """Write into `sites` the details whose flips swap the branch at `root` with its twin's.

    Detail k has the twin ``k + twin_offset``. The search descends while either of the two is
    included, and lists both wherever they differ. Returns their number, or zero if they do not fit.
    """
    count = 0
    stack[0] = root
    waiting = 1
    while waiting > 0:
        waiting -= 1
        k = stack[waiting]
        twin = k + twin_offset
        if included[k] != included[twin]:
            if count == len(sites):
                return 0
            sites[count] = k
            sites[count + 1] = twin
            count += 2
        if included[k] or included[twin]:
            for i in range(tree.first_child[k], tree.first_child[k + 1]):
                stack[waiting] = tree.children[i]
                waiting += 1
    return count


@inlined
def _toggle(tree: Tree, k: int, included: Array, counts: Array) -> float:
    """Flip indicator k, and return the new prior probability over the old one.

    The sparsities are integrated out, through the `counts` of `tree_prior.count_states`, which are
    kept up to date. The flip changes the count of detail k and those of its children.
    """
    old = int(included[k])
    new = 1 - old
    parent = tree_prior.parent_state(tree, k, included)
    ratio = _recount(counts, tree.level[k], parent, old, parent, new)
    for i in range(tree.first_child[k], tree.first_child[k + 1]):
        child = tree.children[i]
        child_state = int(included[child])
        ratio *= _recount(counts, tree.level[child], old, child_state, new, child_state)
    included[k] = new
    return ratio


@inlined
def _recount(
    counts: Array, level: int, old_parent: int, old_state: int, new_parent: int, new_state: int
) -> float:
    """Move one detail to another cell of the `counts`, and return the prior ratio, new to old.

    The arguments are indicators of the detail and of its parent. The ratio is that of the detail's
    two Beta-Bernoulli predictive probabilities, given all other details.
    """
    counts[level, old_parent, 1 - old_state] -= 1
    old_count = counts[level, old_parent, 1 - old_state]
    old_total = counts[level, old_parent, 0] + counts[level, old_parent, 1]
    new_count = counts[level, new_parent, 1 - new_state]
    new_total = counts[level, new_parent, 0] + counts[level, new_parent, 1]
    counts[level, new_parent, 1 - new_state] += 1
    return (new_count * old_total) / (old_count * new_total)

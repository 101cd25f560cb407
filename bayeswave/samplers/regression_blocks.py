"""Blocked Gibbs updates of a regression's coefficients, with a state space model integrated out.

Columns that are confounded with each other belong in one block. Computing a block's cross products
takes time in proportion to the rows, but the moves that use them do not. So a longer series gets
more of those moves for each computation.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.exchanges import exchange_columns
from bayeswave.samplers.metropolis import draw_beta
from bayeswave.samplers.regression import (
    RegressionColumns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
    add_multiple,
    apply_coefficient_change,
    cross_products,
    dot,
    draw_integrated,
    integrate_out,
)
from bayeswave.samplers.regression_scales import move_in_block
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import KalmanFilter

# An update considers about this many of a block's excluded columns, chosen at random. Its cost
# grows as the square of the columns that it considers.
_RANDOM_CANDIDATES = 20
# A column that was included in this fraction of the warm-up sweeps is always considered.
_OFTEN_INCLUDED = 0.1
# A block with sparse columns gets one round of moves, and one more for every this many rows.
_ROWS_PER_ROUND = 300
# No block gets more rounds than this.
_MOST_ROUNDS = 4
# A round makes at least this many moves that add, remove or swap a sparse column.
_LEAST_EXCHANGES = 12
# It makes one more for every this many rows.
_ROWS_PER_EXCHANGE = 20
# No round makes more of them than this.
_MOST_EXCHANGES = 60
# In a running mean, update n has a weight that grows as n ** (_FORGETTING - 1). So the first sweeps
# of warm-up are soon forgotten.
_FORGETTING = 4


class RegressionBlocks(NamedTuple):
    """The grouping of the columns into blocks, and the priors of the sparse ones.

    Attributes
    ----------
    column_order, cuts
        Block b has the columns ``column_order[cuts[b] : cuts[b + 1]]``, with any sparse ones last.
    block_of_scale
        For each scale, the block that holds all its coefficients, or -1 if they lie in several.
    sparsity_index
        For each column, its index into `RegressionState.sparsity`, or -1 if it is not sparse.
    sparsity_prior
        The parameters of the Beta prior of each probability of inclusion, over (entry, 2).
    """

    column_order: Array
    cuts: Array
    block_of_scale: Array
    sparsity_index: Array
    sparsity_prior: Array


@in_place
def draw_sparsities(
    blocks: RegressionBlocks, state: RegressionState, rng: np.random.Generator
) -> None:
    """Draw each probability of inclusion from its Beta posterior."""
    included = on_stack(len(state.sparsity))
    excluded = on_stack(len(state.sparsity))
    for j in range(len(blocks.sparsity_index)):
        entry = blocks.sparsity_index[j]
        if entry < 0:
            continue
        if state.coefficients[j] == 0:
            excluded[entry] += 1
        else:
            included[entry] += 1
    for entry in range(len(state.sparsity)):
        alpha, beta = blocks.sparsity_prior[entry, 0], blocks.sparsity_prior[entry, 1]
        state.sparsity[entry] = draw_beta(alpha + included[entry], beta + excluded[entry], rng)


@in_place
def _choose_candidates(
    blocks: RegressionBlocks,
    block: int,
    state: RegressionState,
    usage: Array,
    chosen: Array,
    odds: Array,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Choose a block's dense columns, its included sparse ones, and a random subset of the rest.

    Their indices go into `chosen`, and the sparse ones' prior odds of inclusion into `odds`. These
    odds are conditional on the choice. An included column is always chosen, so they are divided by
    the chance that an excluded one is.

    Returns the number of dense columns, which come first, and the number chosen in all.
    """
    block_columns = blocks.column_order[blocks.cuts[block] : blocks.cuts[block + 1]]
    dense_count = count = 0
    for j in block_columns:
        if blocks.sparsity_index[j] < 0:
            chosen[count] = j
            dense_count += 1
            count += 1
            continue
        sparse_count = len(block_columns) - dense_count
        chance_of_choice = min(_RANDOM_CANDIDATES / sparse_count + usage[j] / _OFTEN_INCLUDED, 1.0)
        if state.coefficients[j] != 0 or rng.random() < chance_of_choice:
            sparsity = state.sparsity[blocks.sparsity_index[j]]
            chosen[count] = j
            odds[count] = sparsity / (1 - sparsity) / chance_of_choice
            count += 1
    return dense_count, count


@in_place
def _draw_coefficients(
    state: RegressionState,
    chosen: Array,
    dense_count: int,
    odds: Array,
    products: Array,
    system: Array,
    exchanges: int,
    rng: np.random.Generator,
) -> None:
    """Update which sparse columns are included, with the coefficients integrated out; draw those.

    `products` are the `cross_products` of the chosen columns, and the scores in their last row are
    kept up to date. `system` is a workspace of the same shape. The factors and the residual are
    left for the caller to update.
    """
    count = len(chosen)
    scores = products[count]
    before = on_stack(count)
    sd = on_stack(count)
    drawn = on_stack(count)  # it flags the included columns until it receives their coefficients
    for i in range(count):
        before[i] = state.coefficients[chosen[i]]
        sd[i] = state.sd[chosen[i]]
        if i < dense_count or before[i] != 0:
            drawn[i] = 1.0

    for i in range(count):
        for j in range(i, count):
            system[i, j] = products[i, j]
        system[i, count] = scores[i] + dot(before, products[i])  # the score at zero
    for i in range(count):
        if i == dense_count:  # all dense columns have been integrated out
            exchange_columns(system, sd[i:], odds[i:], drawn[i:], exchanges, rng)
        if drawn[i]:
            integrate_out(system, i, sd[i])
    draw_integrated(system, drawn, rng)

    for i in range(count):
        state.coefficients[chosen[i]] = drawn[i]
        add_multiple(scores[:count], before[i] - drawn[i], products[i])


@in_place
def _update_running_means(
    tuning: RegressionTuning, j: int, coefficient: float, score: float, information: float
) -> None:
    """Update the running means of coefficient j's information and least-squares estimate.

    The current estimate is ``coefficient + score / information``, and is weighted by its
    information.
    """
    weight = _FORGETTING / (tuning.update_counts[j] + _FORGETTING)
    tuning.information[j] += weight * (information - tuning.information[j])
    if information > 0:
        weighted_deviation = score + information * (coefficient - tuning.estimates[j])
        tuning.estimates[j] += weight * weighted_deviation / tuning.information[j]
    tuning.update_counts[j] += 1


@jit
def move_block(
    kalman: KalmanFilter,
    columns: RegressionColumns,
    prior: ScalePrior,
    blocks: RegressionBlocks,
    block: int,
    state: RegressionState,
    tuning: RegressionTuning,
    residual: Array,
    backwards: bool,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> None:
    """Draw a block's coefficients, and then update the scales that act in this block alone.

    A block with sparse columns gets several such rounds. With `backwards`, all the moves are made
    in the reverse order. The factors and the `residual` are updated.
    """
    size = blocks.cuts[block + 1] - blocks.cuts[block]
    chosen = on_stack(size, np.int64)
    odds = on_stack(size)
    dense_count, count = _choose_candidates(
        blocks, block, state, tuning.inclusion_rates, chosen, odds, rng
    )
    chosen, odds = chosen[:count], odds[:count]
    system = np.zeros((count + 1, count + 1))
    products, _ = cross_products(kalman, columns, state.factors, chosen, residual, False)

    before = on_stack(count)
    for i in range(count):
        j = chosen[i]
        before[i] = state.coefficients[j]
        if adaptation_rate and (before[i] != 0 or not tuning.update_counts[j]):
            _update_running_means(tuning, j, before[i], products[count, i], products[i, i])

    rounds = 1
    if dense_count < size:
        rounds = min(1 + len(residual) // _ROWS_PER_ROUND, _MOST_ROUNDS)
    exchanges = min(_LEAST_EXCHANGES + len(residual) // _ROWS_PER_EXCHANGE, _MOST_EXCHANGES)
    scale_count = len(blocks.block_of_scale)
    turn_of_coefficients = 1 if backwards else 0  # a round has two turns
    for turn in range(2 * rounds):
        if turn % 2 == turn_of_coefficients:
            _draw_coefficients(state, chosen, dense_count, odds, products, system, exchanges, rng)
            continue
        for n in range(scale_count):
            k = scale_count - 1 - n if backwards else n
            if blocks.block_of_scale[k] == block:
                move_in_block(prior, state, tuning, k, chosen, products, adaptation_rate, rng)

    for i in range(count):
        change = state.coefficients[chosen[i]] - before[i]
        apply_coefficient_change(columns, state, chosen[i], change, residual)

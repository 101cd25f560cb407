"""Drawing a regression's coefficients a block at a time, with a state space model integrated out.

Columns that can stand in for each other belong in one block. Once a block's cross products are
known, its moves take no time that grows with the rows. So a long series gets more of them.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import regression, regression_scales
from bayeswave.samplers.exchanges import exchange_columns
from bayeswave.samplers.metropolis import draw_share
from bayeswave.samplers.regression import Columns, RegressionState, RegressionTuning, ScalePrior
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import Filter

# A block looks at about so many of its unused columns at random. Its cost grows as their square.
_CANDIDATES = 20
# It always looks at one that was in use in this share of the sweeps of tuning.
_OFTEN_USED = 0.1
# A block with sparse columns is drawn once for every so many rows, up to so many times.
_ROWS_A_ROUND, _MOST_ROUNDS = 300, 4
# A round exchanges a sparse column once for every so many rows, within these limits.
_ROWS_AN_EXCHANGE, _LEAST_EXCHANGES, _MOST_EXCHANGES = 20, 12, 60
# In a running mean, the sweeps of tuning count as their number to this power, less one.
_FORGETTING = 4


class Blocks(NamedTuple):
    """How the columns are grouped, and which of them are sparse.

    Attributes
    ----------
    members, cuts
        Block b has the columns ``members[cuts[b] : cuts[b + 1]]``, with any sparse ones last.
    home
        The one block in which each scale acts, or -1 if it acts in several.
    entry, sparsity
        Each column's entry among the sparsities, or -1; and their Beta priors over (entry, 2).
    """

    members: Array
    cuts: Array
    home: Array
    entry: Array
    sparsity: Array


@in_place
def draw_sparsities(blocks: Blocks, state: RegressionState, rng: np.random.Generator) -> None:
    """Draw each chance of inclusion from its Beta posterior."""
    counts = on_stack((len(state.sparsity), 2))
    for j in range(len(blocks.entry)):
        if blocks.entry[j] >= 0:
            counts[blocks.entry[j], 1 if state.coefficients[j] == 0 else 0] += 1
    for entry in range(len(counts)):
        alpha, beta = blocks.sparsity[entry, 0], blocks.sparsity[entry, 1]
        state.sparsity[entry] = draw_share(alpha + counts[entry, 0], beta + counts[entry, 1], rng)


@in_place
def _choose_candidates(
    blocks: Blocks,
    block: int,
    state: RegressionState,
    usage: Array,
    chosen: Array,
    odds: Array,
    rng: np.random.Generator,
) -> tuple[int, int]:
    """Choose the columns in use and a random share of the others, and give their prior odds.

    Given that a column was chosen, its odds of being in use are higher by one over that share.
    Returns how many of the chosen are not sparse, and how many there are in all.
    """
    members, dense, count = blocks.members[blocks.cuts[block] : blocks.cuts[block + 1]], 0, 0
    for j in members:
        chosen[count] = j
        if blocks.entry[j] < 0:
            count = dense = dense + 1
            continue
        share = min(_CANDIDATES / (len(members) - dense) + usage[j] / _OFTEN_USED, 1.0)
        chance = state.sparsity[blocks.entry[j]]
        odds[count] = chance / (1 - chance) / share
        count += state.coefficients[j] != 0 or rng.random() < share
    return dense, count


@in_place
def _draw(
    state: RegressionState,
    chosen: Array,
    dense: int,
    odds: Array,
    products: Array,
    system: Array,
    exchanges: int,
    rng: np.random.Generator,
) -> None:
    """Exchange sparse columns with all the block's coefficients integrated out; then draw those.

    The scores in the last row of `products` follow. `system` is room for as many numbers.
    """
    count = len(chosen)
    before, drawn, sd, scores = on_stack(count), on_stack(count), on_stack(count), products[count]
    for i in range(count):
        before[i], sd[i] = state.coefficients[chosen[i]], state.sd[chosen[i]]
        drawn[i] = i < dense or before[i] != 0
    for i in range(count):
        for j in range(i, count):
            system[i, j] = products[i, j]
        system[i, count] = scores[i] + regression.dot(before, products[i])
    for i in range(count):
        if i == dense:
            exchange_columns(system, sd[dense:], odds[dense:], drawn[dense:], exchanges, rng)
        if drawn[i]:
            regression.integrate_out(system, i, sd[i])
    regression.draw_integrated(system, drawn, rng)
    for i in range(count):
        state.coefficients[chosen[i]] = drawn[i]
        regression.add_multiple(scores[:count], before[i] - drawn[i], products[i])


@in_place
def _note(tuning: RegressionTuning, j: int, value: float, score: float, information: float) -> None:
    """Add one sweep to column j's running means, in which the first sweeps soon fade."""
    share = _FORGETTING / (tuning.seen[j] + _FORGETTING)
    tuning.information[j] += share * (information - tuning.information[j])
    if information > 0:  # each sweep's estimate is weighted by its information
        pull = score + information * (value - tuning.estimates[j])
        tuning.estimates[j] += share * pull / tuning.information[j]
    tuning.seen[j] += 1


@jit
def move_block(
    model: Filter,
    columns: Columns,
    prior: ScalePrior,
    blocks: Blocks,
    block: int,
    state: RegressionState,
    tuning: RegressionTuning,
    residual: Array,
    backwards: bool,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Draw a block's coefficients and then move its own scales, or do that `backwards`."""
    most = blocks.cuts[block + 1] - blocks.cuts[block]
    chosen, odds, before = on_stack(most, np.int64), on_stack(most), on_stack(most)
    dense, count = _choose_candidates(blocks, block, state, tuning.usage, chosen, odds, rng)
    chosen, odds, system = chosen[:count], odds[:count], np.zeros((count + 1, count + 1))
    products, _ = regression.cross_products(model, columns, state.factors, chosen, residual, False)
    own_scales, scale_count = on_stack(len(blocks.home) + 1, np.int64), 0
    for k in range(len(blocks.home)):
        own_scales[scale_count] = k
        scale_count += blocks.home[k] == block
    for i in range(count):
        before[i] = state.coefficients[chosen[i]]
        if rate and (before[i] != 0 or not tuning.seen[chosen[i]]):
            _note(tuning, chosen[i], before[i], products[count, i], products[i, i])
    rounds = min(1 + len(residual) // _ROWS_A_ROUND, _MOST_ROUNDS) if dense < most else 1
    exchanges = min(_LEAST_EXCHANGES + len(residual) // _ROWS_AN_EXCHANGE, _MOST_EXCHANGES)
    for turn in range(2 * rounds):
        if turn % 2 == backwards:
            _draw(state, chosen, dense, odds, products, system, exchanges, rng)
            continue
        for n in range(scale_count):
            k = own_scales[scale_count - 1 - n if backwards else n]
            regression_scales.move_in_block(prior, state, tuning, k, chosen, products, rate, rng)
    for i in range(count):
        change = state.coefficients[chosen[i]] - before[i]
        regression.change_coefficient(columns, state, chosen[i], change, residual)

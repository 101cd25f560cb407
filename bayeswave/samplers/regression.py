"""Normal and spike-and-slab coefficients, sampled with a state space model integrated out.

    coefficient[j] = 0, or with probability inclusion[j] a normal with the sd
    exp(offset[j] + the sum over k of log_scales[k] * loadings[k, j])

The columns are split into blocks, each of which is drawn given the others. Columns that can stand
in for each other belong in one block. Every function keeps the whitened residual up to date.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tableau
from bayeswave.samplers.blas import cross_products
from bayeswave.samplers.metropolis import ACCEPTANCE
from bayeswave.samplers.state_space import Filter, whiten, whiten_columns

# A block looks at about so many of its unused columns in a sweep. Its cost grows as their square.
_CANDIDATES = 40
# How often a sweep exchanges a sparse column, and tries each scale that acts within one block.
_EXCHANGES, _SCALE_TRIES = 16, 3
# A table is transposed in stretches of so many rows, which stay in the fastest cache.
_ROWS_IN_CACHE = 32


class Columns(NamedTuple):
    """The fixed parts of a regression.

    Attributes
    ----------
    values
        Over (column, row).
    term
        Each column's term. The column is multiplied by that term's row of the `gains`.
    members, cuts
        Block b has the columns ``members[cuts[b] : cuts[b + 1]]``.
    loadings, prior_mean, prior_sd
        Over (scale, column); and the normal prior of each log scale.
    home
        The one block in which each scale acts, or -1 if it acts in several.
    """

    values: Array
    term: Array
    members: Array
    cuts: Array
    loadings: Array
    prior_mean: Array
    prior_sd: Array
    home: Array


class Position(NamedTuple):
    """What a sweep changes. `sd` is each coefficient's prior sd under the `log_scales`."""

    coefficients: Array
    log_scales: Array
    sd: Array
    residual: Array


class Tuning(NamedTuple):
    """Each scale's proposal sd, and each column's information. Both are frozen at a `rate` of 0."""

    widths: Array
    information: Array
    rate: float


@in_place
def _propose_scale(
    columns: Columns,
    position: Position,
    tuning: Tuning,
    k: int,
    chosen: Array,
    moves: Array,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """A step in one log scale, and the log ratio of the priors, with the Jacobian.

    A coefficient that the data fix stays, and one that they say little about is stretched with its
    scale (Papaspiliopoulos, Roberts and Skold, 2007). The changes go into `moves`.
    """
    step = tuning.widths[k] * math.exp(0.6 * rng.standard_normal()) * rng.standard_normal()
    deviation = position.log_scales[k] - columns.prior_mean[k]
    log_ratio = -step * (deviation + step / 2) / columns.prior_sd[k] ** 2
    for i in range(len(chosen)):
        j, moves[i] = chosen[i], 0.0
        change, value = step * columns.loadings[k, j], position.coefficients[j]
        if change != 0 and value != 0:
            # The variance is taken halfway, so that the opposite step undoes this one.
            stretched = 1 / (1 + position.sd[j] ** 2 * math.exp(change) * tuning.information[j])
            held = (1 - stretched) * change
            moves[i] = value * math.expm1(stretched * change)
            log_ratio -= held + 0.5 * (value / position.sd[j]) ** 2 * math.expm1(-2 * held)
    return step, log_ratio


@in_place
def _settle_scale(
    columns: Columns,
    position: Position,
    tuning: Tuning,
    k: int,
    step: float,
    log_ratio: float,
    rng: np.random.Generator,
) -> bool:
    """Accept or refuse the step of `_propose_scale`. The caller moves the coefficients."""
    accepted = log_ratio > -rng.standard_exponential()
    tuning.widths[k] *= math.exp(tuning.rate * (accepted - ACCEPTANCE))
    if accepted:
        position.log_scales[k] += step
        for j in range(len(position.sd)):
            if columns.loadings[k, j] != 0:
                position.sd[j] *= math.exp(step * columns.loadings[k, j])
    return accepted


@jit
def _move_own_scales(
    columns: Columns,
    position: Position,
    tuning: Tuning,
    block: int,
    chosen: Array,
    likelihood: tuple[Array, Array],
    rng: np.random.Generator,
) -> None:
    """Metropolis steps, in random order, of the scales that act in this block alone."""
    gram, moment = likelihood
    own, count = np.empty(len(columns.home), np.int64), 0
    for k in range(len(own)):
        own[count] = k
        count += columns.home[k] == block
    moves = np.empty(len(chosen))
    for _ in range(_SCALE_TRIES * count):
        k = own[int(rng.random() * count)]
        step, log_ratio = _propose_scale(columns, position, tuning, k, chosen, moves, rng)
        for i in range(len(chosen)):
            if moves[i] != 0:
                score = moment[i]
                for m in range(len(chosen)):
                    score -= gram[i, m] * (position.coefficients[chosen[m]] + moves[m] / 2)
                log_ratio += moves[i] * score
        if _settle_scale(columns, position, tuning, k, step, log_ratio, rng):
            for i in range(len(chosen)):
                position.coefficients[chosen[i]] += moves[i]


@jit
def _exchange(table: tableau.Tableau, size: int, odds: Array, rng: np.random.Generator) -> int:
    """At even odds take a sparse column out. Then put one in, or none, by its posterior.

    The weights allow for the chance of undoing the first step, which makes the whole a Gibbs step.
    Columns have unit prior variance, and infinite `odds` if they are always in.
    """
    present, count = np.empty(len(odds), np.int64), 0
    for j in range(len(odds)):
        present[count] = j
        count += table.slot[j] >= 0 and odds[j] < np.inf
    if count and rng.random() < 0.5:
        size = tableau.flip(table, size, present[int(rng.random() * count)], 1.0)
        count -= 1
    logs, best = np.empty(len(odds)), math.log((count + 1) * (1 if count else 2))
    none = best
    for j in range(len(odds)):
        logs[j] = -np.inf
        if table.slot[j] < 0:
            precision = 1 + max(table.diagonal[j], 0.0)
            logs[j] = math.log(odds[j] / math.sqrt(precision)) + table.score[j] ** 2 / precision / 2
            best = max(best, logs[j])
    total = math.exp(none - best)
    for j in range(len(odds)):
        logs[j] = math.exp(logs[j] - best)
        total += logs[j]
    total *= rng.random()
    for j in range(len(odds)):
        total -= logs[j]
        if total < 0:
            return tableau.flip(table, size, j, 1.0)
    return size


@jit
def _draw_block(
    position: Position,
    chosen: Array,
    odds: Array,
    likelihood: tuple[Array, Array],
    rng: np.random.Generator,
) -> None:
    """Exchange sparse columns with all the block's coefficients integrated out; then draw those."""
    count, sparse = len(chosen), False
    gram, moment = np.empty((count, count)), np.empty(count)
    for i in range(count):
        moment[i] = likelihood[1][i] * position.sd[chosen[i]]
        for m in range(count):
            gram[i, m] = likelihood[0][i, m] * position.sd[chosen[i]] * position.sd[chosen[m]]
    table = tableau.empty_model(gram, moment, 1.0)
    size: Any = np.int64(0)  # a plain 0 would compile every callee a second time, for that literal
    for i in range(count):
        sparse |= odds[i] < np.inf
        if odds[i] == np.inf or position.coefficients[chosen[i]] != 0:
            size = tableau.flip(table, size, i, 1.0)
    for _ in range(_EXCHANGES * sparse):
        size = _exchange(table, size, odds, rng)
    drawn = tableau.draw_coefficients(table, size, rng)
    for i in range(count):
        position.coefficients[chosen[i]] = drawn[i] * position.sd[chosen[i]]


@jit
def _candidates(
    members: Array, inclusion: Array, coefficients: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The columns in use and a random share of the others, with their prior odds of being used.

    Given that a column was chosen, its odds are higher by one over that share.
    """
    sparse = 0
    for j in members:
        sparse += inclusion[j] < 1
    share = min(1.0, _CANDIDATES / max(sparse, 1))
    chosen, odds, count = np.empty(len(members), np.int64), np.empty(len(members)), 0
    for j in members:
        if inclusion[j] == 1 or coefficients[j] != 0 or rng.random() < share:
            chosen[count], odds[count] = j, inclusion[j] / (1 - inclusion[j]) / share
            count += 1
    return chosen[:count], odds[:count]


@in_place
def _gather(columns: Columns, gains: Array, chosen: Array, out: Array) -> None:
    """Copy the chosen columns times their gains, and a column of zeros, over (row, column)."""
    for first in range(0, len(out), _ROWS_IN_CACHE):
        stop = min(first + _ROWS_IN_CACHE, len(out))
        for i in range(len(chosen)):
            source, gain = columns.values[chosen[i]], gains[columns.term[chosen[i]]]
            for t in range(np.uint64(first), np.uint64(stop)):
                out[t, i] = gain[t] * source[t]
        for t in range(first, stop):
            out[t, len(chosen)] = 0.0


@jit
def move_blocks(
    model: Filter,
    columns: Columns,
    gains: Array,
    inclusion: Array,
    position: Position,
    tuning: Tuning,
    backwards: bool,
    rng: np.random.Generator,
) -> None:
    """Each block's coefficients and then its own scales; or all that `backwards`."""
    blocks, residual = len(columns.cuts) - 1, position.residual
    widest = 0
    for block in range(blocks):
        widest = max(widest, columns.cuts[block + 1] - columns.cuts[block])
    room = np.empty(len(residual) * (widest + 1))
    for turn in range(blocks):
        block = blocks - 1 - turn if backwards else turn
        members = columns.members[columns.cuts[block] : columns.cuts[block + 1]]
        chosen, odds = _candidates(members, inclusion, position.coefficients, rng)
        count = len(chosen)
        # The residual is a last column, so that one product gives its moments too.
        whitened = room[: len(residual) * (count + 1)].reshape(len(residual), count + 1)
        _gather(columns, gains, chosen, whitened)
        whiten_columns(model, whitened)
        for t in range(len(residual)):
            whitened[t, count] = residual[t]
        gram = cross_products(whitened)
        before, moment = np.empty(count), gram[count].copy()
        for i in range(count):
            before[i] = position.coefficients[chosen[i]]
            if tuning.rate > 0:
                tuning.information[chosen[i]] = gram[i, i]
            for m in range(count):
                moment[m] += gram[i, m] * before[i]
        for stage in range(2):
            if (stage == 1) == backwards:
                _draw_block(position, chosen, odds, (gram, moment), rng)
            else:
                _move_own_scales(columns, position, tuning, block, chosen, (gram, moment), rng)
        for i in range(count):
            before[i] -= position.coefficients[chosen[i]]
        for t in range(len(residual)):
            total = 0.0
            for i in range(count):
                total += whitened[t, i] * before[i]
            residual[t] += total


@jit
def move_shared_scales(
    model: Filter,
    columns: Columns,
    gains: Array,
    position: Position,
    tuning: Tuning,
    order: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> None:
    """A Metropolis step of each of these scales, which act in several blocks of one term."""
    residual, effect = position.residual, np.empty(len(position.residual))
    for turn in range(len(order)):
        k = order[len(order) - 1 - turn if backwards else turn]
        first, last = len(position.sd), 0
        for j in range(len(position.sd)):
            if columns.loadings[k, j] != 0:
                first, last = min(first, j), j
        chosen, moves = np.arange(first, last + 1), np.empty(last + 1 - first)
        step, log_ratio = _propose_scale(columns, position, tuning, k, chosen, moves, rng)
        np.dot(moves, columns.values[first : last + 1], effect)
        for t in range(len(effect)):
            effect[t] *= gains[columns.term[first], t]
        whiten(model, effect)
        for t in range(len(effect)):
            log_ratio += effect[t] * (residual[t] - effect[t] / 2)
        if _settle_scale(columns, position, tuning, k, step, log_ratio, rng):
            for i in range(len(moves)):
                position.coefficients[first + i] += moves[i]
            for t in range(len(effect)):
                residual[t] -= effect[t]

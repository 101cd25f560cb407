"""Change points of a vector autoregression, with each segment's parameters integrated out.

The regression table has a constant, features of the past, and last the present value of each
channel. Equation p regresses channel p's present value, its response, on all the columns before it,
so the equations' errors are independent. In each segment the prior is the conjugate one::

    variance[p] ~ InverseGamma(noise_rows / 2, noise_rows * noise[p] / 2)
    slopes[p] ~ Normal(centre[p], variance[p] / ridge)

A segment's marginal likelihood, or evidence, then depends only on the cross-products of its rows.
The rows are grouped into blocks, and a change can come only at a boundary between two blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.small_matrices import back_substitute, cholesky, forward_substitute

# A change point is proposed to move by one block, plus the whole part of an exponential variable
# with this mean.
_MEAN_SHIFT = 2.0


class BlockSums(NamedTuple):
    """A regression table reduced to its blocks, and the change points between them.

    Attributes
    ----------
    sums
        The `running_sums` over (entry of `ends`, column, column).
    ends
        Zero, and then the row at which each block ends.
    change
        For each block but the last, 1 if a new segment starts after it, and else 0.
    """

    sums: Array
    ends: Array
    change: Array


class SegmentPrior(NamedTuple):
    """The prior that all segments share.

    Attributes
    ----------
    centre
        The slopes' mean over (equation, column).
    ridge
        For each column, how many rows that mean is worth.
    noise, noise_rows
        Each equation's typical variance, and how many rows that is worth.
    floor
        For each equation, what is added to every row's squared error to keep the variance positive.
    """

    centre: Array
    ridge: Array
    noise: Array
    noise_rows: float
    floor: Array


class SegmentStatistics(NamedTuple):
    """The sufficient statistics of each segment, given the change points and the prior's slopes.

    Attributes
    ----------
    factors
        Over (segment, column, column): the Cholesky factor of the cross-products plus the ridge.
    rows
        The number of rows in each segment.
    squares
        Over (segment, equation): the penalised residual sum of squares.
    """

    factors: Array
    rows: Array
    squares: Array


@jit
def running_sums(table: Array, ends: Array) -> Array:
    """The cross-products of the rows before each of the `ends`, over (end, column, column).

    The first end must be zero. Only the lower triangles are filled.
    """
    column_count = table.shape[1]
    sums = np.zeros((len(ends), column_count, column_count))
    for b in range(1, len(ends)):
        block = table[ends[b - 1] : ends[b]]
        products = block.T @ block
        before, after = sums[b - 1], sums[b]
        # Unsigned indices spare numba's test for negative ones.
        for i in range(np.uint64(column_count)):
            for j in range(i + np.uint64(1)):
                after[i, j] = before[i, j] + products[i, j]
    return sums


@jit
def segment_edges(change: Array) -> Array:
    """The edges of the segments: the block at which each starts, and last the number of blocks."""
    edges = np.zeros(len(change) + 2, np.int64)
    count = 1
    for b in range(1, len(change) + 2):
        if b > len(change) or change[b - 1]:
            edges[count] = b
            count += 1
    return edges[:count]


@jit
def _factorise(blocks: BlockSums, start: int, stop: int, ridge: Array, factor: Array) -> None:
    """Write into `factor` the Cholesky factor of a segment's cross-products plus the ridge.

    The segment has the blocks from `start` up to `stop`.
    """
    after = blocks.sums[stop].ravel()
    before = blocks.sums[start].ravel()
    flat = factor.reshape(-1)
    for k in range(len(flat)):
        flat[k] = after[k] - before[k]
    for i in range(len(factor)):
        factor[i, i] += ridge[i]
    cholesky(factor, len(factor))


@vectorised
def _residual_squares(
    factor: Array, prior: SegmentPrior, p: int, rows: int, scaled_mean: Array
) -> float:
    """Equation p's penalised residual sum of squares in one segment, plus the floor of its `rows`.

    That is the minimum over the slopes b of ``|y - X b|^2 + sum(ridge * (b - centre)^2)``. The
    minimum lies at the posterior mean, and `scaled_mean` is overwritten with ``factor' b`` there.
    """
    response = len(factor) - len(prior.noise) + p
    total = factor[response, response] ** 2 - prior.ridge[response]
    for i in range(response):
        scaled_mean[i] = prior.ridge[i] * prior.centre[p, i]
        total += scaled_mean[i] * prior.centre[p, i]
    forward_substitute(factor, scaled_mean, response)
    for i in range(response):
        total -= scaled_mean[i] * (scaled_mean[i] + 2 * factor[response, i])
        scaled_mean[i] += factor[response, i]
    return max(total, 0.0) + rows * prior.floor[p]


@in_place
def marginal_log_density(squares: float, rows: float, noise: float, noise_rows: float) -> float:
    """The log density of `rows` normal errors with this sum of `squares`: a multivariate t.

    Their variance is integrated out under the prior that `noise` and `noise_rows` give it.
    """
    standardised = student.log_density(squares / noise, noise_rows, float(rows))
    return standardised - rows / 2 * math.log(noise)


@jit
def _log_evidence(
    blocks: BlockSums, start: int, stop: int, prior: SegmentPrior, workspace: Array
) -> float:
    """The log marginal likelihood of the blocks from `start` up to `stop`, as one segment.

    `workspace` has the shape of the cross-products, with one more row.
    """
    factor = workspace[:-1]
    rows = blocks.ends[stop] - blocks.ends[start]
    _factorise(blocks, start, stop, prior.ridge, factor)
    first_response = len(factor) - len(prior.noise)
    total = 0.0
    # This is half the log of det(ridge) / det(X'X + ridge), with X the columns so far.
    log_occam_factor = 0.0
    for i in range(len(factor)):
        if i >= first_response:
            p = i - first_response
            squares = _residual_squares(factor, prior, p, rows, workspace[-1])
            log_density = marginal_log_density(squares, rows, prior.noise[p], prior.noise_rows)
            total += log_occam_factor + log_density
        log_occam_factor += math.log(prior.ridge[i] / factor[i, i] ** 2) / 2
    return total


@jit
def log_evidences(blocks: BlockSums, prior: SegmentPrior) -> Array:
    """Each segment's log marginal likelihood at the block where it starts, and zero elsewhere."""
    edges = segment_edges(blocks.change)
    column_count = len(prior.ridge)
    workspace = np.empty((column_count + 1, column_count))
    by_block = np.zeros(len(blocks.change) + 1)
    for s in range(len(edges) - 1):
        by_block[edges[s]] = _log_evidence(blocks, edges[s], edges[s + 1], prior, workspace)
    return by_block


@jit
def update_changes(
    blocks: BlockSums,
    prior: SegmentPrior,
    evidence: Array,
    rate: float,
    birth_chance: float,
    death_chance: float,
    rng: np.random.Generator,
) -> None:
    """Make Metropolis-Hastings steps that add or remove change points, and then that shift them.

    `evidence` is the result of `log_evidences`. It changes in place, as does `blocks.change`.
    `rate` is the prior probability of a change at a boundary. A boundary without a change is
    proposed one with the `birth_chance`. A change is proposed for removal with the `death_chance`,
    and for a shift with the same chance.
    """
    change = blocks.change
    block_count = len(change) + 1
    column_count = len(prior.ridge)
    workspace = np.empty((column_count + 1, column_count))

    # The prior odds of a birth, times its Hastings ratio.
    log_odds = math.log(rate / (1 - rate) * death_chance / birth_chance)
    start = 0
    for b in range(1, block_count):
        if rng.random() < (death_chance if change[b - 1] else birth_chance):
            stop = b + 1
            while stop < block_count and not change[stop - 1]:
                stop += 1
            if change[b - 1]:
                merged = _log_evidence(blocks, start, stop, prior, workspace)
                if merged - evidence[start] - evidence[b] - log_odds > -rng.standard_exponential():
                    change[b - 1] = 0
                    evidence[start], evidence[b] = merged, 0.0
            else:
                left = _log_evidence(blocks, start, b, prior, workspace)
                right = _log_evidence(blocks, b, stop, prior, workspace)
                if left + right - evidence[start] + log_odds > -rng.standard_exponential():
                    change[b - 1] = 1
                    evidence[start], evidence[b] = left, right
        if change[b - 1]:
            start = b

    # A shift is symmetric, and keeps the change point between its neighbours.
    edges = segment_edges(change)
    for s in range(1, len(edges) - 1):
        start, old, stop = edges[s - 1], edges[s], edges[s + 1]
        distance = int(1 + rng.exponential(_MEAN_SHIFT))
        new = old + distance if rng.random() < 0.5 else old - distance
        if start < new < stop and rng.random() < death_chance:
            left = _log_evidence(blocks, start, new, prior, workspace)
            right = _log_evidence(blocks, new, stop, prior, workspace)
            if left + right - evidence[start] - evidence[old] > -rng.standard_exponential():
                change[old - 1], change[new - 1] = 0, 1
                edges[s] = new
                evidence[start], evidence[old], evidence[new] = left, 0.0, right


@jit
def segment_statistics(blocks: BlockSums, prior: SegmentPrior) -> SegmentStatistics:
    """Compute all that the parameters' conditionals need, given the change points."""
    edges = segment_edges(blocks.change)
    segment_count = len(edges) - 1
    column_count = len(prior.ridge)
    channels = len(prior.noise)
    factors = np.empty((segment_count, column_count, column_count))
    rows = np.empty(segment_count, np.int64)
    squares = np.empty((segment_count, channels))
    workspace = np.empty(column_count)
    for s in range(segment_count):
        rows[s] = blocks.ends[edges[s + 1]] - blocks.ends[edges[s]]
        _factorise(blocks, edges[s], edges[s + 1], prior.ridge, factors[s])
        for p in range(channels):
            squares[s, p] = _residual_squares(factors[s], prior, p, rows[s], workspace)
    return SegmentStatistics(factors, rows, squares)


@jit
def draw_precisions(
    segments: SegmentStatistics, prior: SegmentPrior, rng: np.random.Generator
) -> Array:
    """Draw the errors' precisions over (segment, equation), with the slopes integrated out."""
    precisions = np.empty(segments.squares.shape)
    for s in range(len(precisions)):
        for p in range(precisions.shape[1]):
            squares = prior.noise_rows * prior.noise[p] + segments.squares[s, p]
            precisions[s, p] = rng.chisquare(prior.noise_rows + segments.rows[s]) / squares
    return precisions


@jit
def draw_equations(
    segments: SegmentStatistics, prior: SegmentPrior, precisions: Array, rng: np.random.Generator
) -> Array:
    """Draw each segment's slopes, given the errors' `precisions`.

    The result is over (segment, equation, column). An equation holds ``(-slopes, 1) / sd`` and then
    zeros, so its product with a row of the table is a standard normal error.
    """
    segment_count, channels = precisions.shape
    column_count = len(prior.ridge)
    equations = np.zeros((segment_count, channels, column_count))
    for s in range(segment_count):
        for p in range(channels):
            equation = equations[s, p]
            response = column_count - channels + p
            inverse_sd = math.sqrt(precisions[s, p])
            # Only the scaled posterior mean is wanted, which this writes into `equation`.
            _residual_squares(segments.factors[s], prior, p, 0, equation)
            for i in range(response):
                equation[i] = rng.standard_normal() - inverse_sd * equation[i]
            back_substitute(segments.factors[s], equation, response)
            equation[response] = inverse_sd
    return equations

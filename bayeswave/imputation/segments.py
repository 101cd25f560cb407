"""Change points of a recursive autoregression, with each segment's parameters integrated out.

Equation p regresses one of the table's last columns on all the columns before it. In each segment::

    variance[p] ~ InverseGamma(v / 2, v * noise[p] / 2)
    slopes[p] ~ Normal(centre[p], variance[p] / ridge)

`sums` holds the table's running cross-products at the `ends` of blocks of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.small_matrices import backward, cholesky, forward


class Blocks(NamedTuple):
    """The running cross-products, their row numbers, and whether a change follows each block."""

    sums: Array
    ends: Array
    change: Array


class SegmentPrior(NamedTuple):
    """What all segments share.

    Attributes
    ----------
    centre, ridge
        The slopes' mean over (equation, column), and how many rows it is worth in each column.
    noise, noise_rows
        Each equation's usual variance, and how many rows that is worth.
    floor
        For each equation, what is added to every row's squared error.
    """

    centre: Array
    ridge: Array
    noise: Array
    noise_rows: float
    floor: Array


@jit
def running_sums(table: Array, ends: Array) -> Array:
    """The cross-products of the rows before each end. Only their lower triangles are filled."""
    size = table.shape[1]
    sums = np.zeros((len(ends), size, size))
    for b in range(1, len(ends)):
        block = table[ends[b - 1] : ends[b]]
        own, last, products = sums[b], sums[b - 1], block.T @ block
        for i in range(np.uint64(size)):
            for j in range(i + np.uint64(1)):
                own[i, j] = last[i, j] + products[i, j]
    return sums


@jit
def boundaries(change: Array) -> Array:
    """The block at which each segment starts, and then the number of blocks."""
    cuts, count = np.zeros(len(change) + 2, np.int64), 1
    for b in range(1, len(change) + 2):
        if b > len(change) or change[b - 1]:
            cuts[count] = b
            count += 1
    return cuts[:count]


@jit
def factorise(blocks: Blocks, start: int, stop: int, ridge: Array, factor: Array) -> None:
    """Put into `factor` the Cholesky factor of some blocks' cross-products plus the ridge."""
    after, before, flat = blocks.sums[stop].ravel(), blocks.sums[start].ravel(), factor.reshape(-1)
    for k in range(len(flat)):
        flat[k] = after[k] - before[k]
    for i in range(len(factor)):
        factor[i, i] += ridge[i]
    cholesky(factor, len(factor))


@vectorised
def squared_errors(factor: Array, prior: SegmentPrior, p: int, rows: int, mean: Array) -> float:
    """Equation p's least sum of squared errors, with the ridge's penalty and the floor.

    `mean` is left with the slopes' posterior mean, times the transpose of the `factor`.
    """
    own = len(factor) - len(prior.noise) + p
    total = factor[own, own] ** 2 - prior.ridge[own]
    for i in range(own):
        mean[i] = prior.ridge[i] * prior.centre[p, i]
        total += mean[i] * prior.centre[p, i]
    forward(factor, mean, own)
    for i in range(own):
        total -= mean[i] * (mean[i] + 2 * factor[own, i])
        mean[i] += factor[own, i]
    return max(total, 0.0) + rows * prior.floor[p]


@in_place
def log_student(squares: float, rows: float, noise: float, noise_rows: float) -> float:
    """The log density of so many normal errors, with their variance integrated out."""
    return student.log_density(squares / noise, noise_rows, float(rows)) - rows / 2 * math.log(
        noise
    )


@jit
def evidence(blocks: Blocks, start: int, stop: int, prior: SegmentPrior, work: Array) -> float:
    """The log marginal likelihood of the blocks from `start` up to `stop`, as one segment.

    `work` has one row more than the cross-products.
    """
    factor, rows = work[:-1], blocks.ends[stop] - blocks.ends[start]
    factorise(blocks, start, stop, prior.ridge, factor)
    total, of_slopes, features = 0.0, 0.0, len(factor) - len(prior.noise)
    for i in range(len(factor)):
        if i >= features:
            p = i - features
            squares = squared_errors(factor, prior, p, rows, work[-1])
            total += of_slopes + log_student(squares, rows, prior.noise[p], prior.noise_rows)
        of_slopes += math.log(prior.ridge[i] / factor[i, i] ** 2) / 2
    return total


@jit
def evidences(blocks: Blocks, prior: SegmentPrior) -> Array:
    """Each segment's `evidence` at the block where it starts, and zero at the other blocks."""
    cuts, size = boundaries(blocks.change), len(prior.ridge)
    work, found = np.empty((size + 1, size)), np.zeros(len(blocks.change) + 1)
    for s in range(len(cuts) - 1):
        found[cuts[s]] = evidence(blocks, cuts[s], cuts[s + 1], prior, work)
    return found


@jit
def update_changes(
    blocks: Blocks,
    prior: SegmentPrior,
    held: Array,
    rate: float,
    visited: tuple[float, float],
    rng: np.random.Generator,
) -> None:
    """Metropolis steps that add or drop a change point, and then ones that move it.

    `held` is the result of `evidences`, and is kept up to date. `visited` holds the chance that a
    boundary without a change is tried, and the chance that one with a change is.
    """
    change, size = blocks.change, len(prior.ridge)
    work, count = np.empty((size + 1, size)), len(change) + 1
    log_odds, start = math.log(rate / (1 - rate) * visited[1] / visited[0]), 0
    for b in range(1, count):
        if rng.random() < visited[change[b - 1]]:
            stop = b + 1
            while stop < count and not change[stop - 1]:
                stop += 1
            if change[b - 1]:
                whole = evidence(blocks, start, stop, prior, work)
                if whole - held[start] - held[b] - log_odds > -rng.standard_exponential():
                    change[b - 1], held[start], held[b] = 0, whole, 0.0
            else:
                left = evidence(blocks, start, b, prior, work)
                right = evidence(blocks, b, stop, prior, work)
                if left + right - held[start] + log_odds > -rng.standard_exponential():
                    change[b - 1], held[start], held[b] = 1, left, right
        if change[b - 1]:
            start = b
    cuts = boundaries(change)
    for s in range(1, len(cuts) - 1):
        start, at, stop = cuts[s - 1], cuts[s], cuts[s + 1]
        to = at + int(1 + rng.exponential(2.0)) * (1 if rng.random() < 0.5 else -1)
        if start < to < stop and rng.random() < visited[1]:
            left = evidence(blocks, start, to, prior, work)
            right = evidence(blocks, to, stop, prior, work)
            if left + right - held[start] - held[at] > -rng.standard_exponential():
                change[at - 1], change[to - 1], cuts[s] = 0, 1, to
                held[start], held[at], held[to] = left, 0.0, right


class Segments(NamedTuple):
    """Each segment's Cholesky factor and rows; and `squared_errors` over (segment, equation)."""

    factors: Array
    rows: Array
    squares: Array


@jit
def summarise(blocks: Blocks, prior: SegmentPrior) -> Segments:
    """All that the parameters' conditionals need, once the change points are given."""
    cuts, size, n = boundaries(blocks.change), len(prior.ridge), len(prior.noise)
    count, mean = len(cuts) - 1, np.empty(size)
    factors, rows = np.empty((count, size, size)), np.empty(count, np.int64)
    squares = np.empty((count, n))
    for s in range(count):
        rows[s] = blocks.ends[cuts[s + 1]] - blocks.ends[cuts[s]]
        factorise(blocks, cuts[s], cuts[s + 1], prior.ridge, factors[s])
        for p in range(n):
            squares[s, p] = squared_errors(factors[s], prior, p, rows[s], mean)
    return Segments(factors, rows, squares)


@jit
def draw_precisions(segments: Segments, prior: SegmentPrior, rng: np.random.Generator) -> Array:
    """One over each variance, over (segment, equation), with the own slopes integrated out."""
    out = np.empty(segments.squares.shape)
    for s in range(len(out)):
        for p in range(out.shape[1]):
            squares = prior.noise_rows * prior.noise[p] + segments.squares[s, p]
            out[s, p] = rng.chisquare(prior.noise_rows + segments.rows[s]) / squares
    return out


@jit
def draw_equations(
    segments: Segments, prior: SegmentPrior, precisions: Array, rng: np.random.Generator
) -> Array:
    """For each segment, a posterior draw of E such that E @ (a row of the table) is white."""
    (count, n), size = precisions.shape, len(prior.ridge)
    out = np.zeros((count, n, size))
    for s in range(count):
        for p in range(n):
            row, own, root = out[s, p], size - n + p, math.sqrt(precisions[s, p])
            squared_errors(segments.factors[s], prior, p, 0, row)
            for i in range(own):
                row[i] = rng.standard_normal() - root * row[i]
            backward(segments.factors[s], row, own)
            row[own] = root
    return out

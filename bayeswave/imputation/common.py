"""What the segments of `segments` have in common, and how strongly: its priors and its updates.

The common slopes are Student-t on the `Coordinates.details`. Those of a channel on its own past
share a scale for each feature, and so do those on other channels. A scale that the data do not need
falls to near zero, which is how the model chooses its memory.
"""

import math

import numpy as np

from bayeswave.core.jit import jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.imputation.segments import (
    Blocks,
    SegmentPrior,
    Segments,
    evidences,
    log_student,
)
from bayeswave.samplers.metropolis import accepts, random_step
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.small_matrices import backward, cholesky, forward

#: The lognormal prior of `prior_rows`, for the slopes and for the noise. It reaches from segments
#: that share next to nothing to a series that is as good as steady.
ROWS_MEDIANS, ROWS_LOG_SD = (100.0, 10.0), 2.0
#: Slopes that are worth more rows than this are as good as steady, and would be lost in rounding.
MOST_ROWS = 1e6
#: The sd of the log of an equation's usual variance, whose median is that of the whitened table.
NOISE_LOG_SD = 1.5
#: The slopes' degrees of freedom: a few may be large where most are nil.
FREEDOM = 3.0
#: A group's scale is this number over the size of a standard normal, so it has no upper limit.
#: The first is for slopes on a channel's own past, and the second for those on other channels.
LEAST_SCALES = (0.05, 0.02)
# The noise's rows lie over nine prior sds below this, beyond which the density cannot be computed.
_LOST_IN_ROUNDING = 1e9
# Each sweep makes so many steps in the noise's numbers, which need no factorisation.
_NOISE_STEPS = 3
# With one segment the data say little of the rows, and a step in their log is about this wide.
_WIDEST_STEP = 2.5


def slope_places(size: int, channels: int) -> tuple[Array, Array]:
    """The equation and the column of each slope. An equation has the columns before its own."""
    equation, column = np.nonzero(np.tri(size, k=-1)[-channels:])
    return equation, column


def slope_groups(size: int, channels: int) -> tuple[Array, Array]:
    """Each slope's group, and each group's entry in `LEAST_SCALES`. Constants form a group."""
    equation, column = slope_places(size, channels)
    feature, channel = np.divmod(column - 1, channels)
    is_other = (channel != equation) & (column > 0)
    keys, groups = np.unique(2 * (feature + 1) + is_other, return_inverse=True)
    return groups, keys % 2


@jit
def centre_of(slopes: Array, to_white: Array, from_white: Array, channels: int) -> Array:
    """The common slopes on the whitened columns, over (equation, column)."""
    size, first = len(to_white), 0
    centre = np.zeros((channels, size))
    for p in range(channels):
        own = size - channels + p
        for i in range(own):
            on_detail = to_white[own, own] * slopes[first + i] + to_white[own, i]
            add_multiple(centre[p, : i + 1], on_detail, from_white[i])
        first += own
    return centre


@jit
def draw_slope_precisions(
    slopes: Array, groups: Array, scales: Array, least: Array, rng: np.random.Generator
) -> Array:
    """Draw each slope's weight as a scale mixture of normals, and then the groups' `scales`.

    `scales` holds one over their squares, and is changed in place. Returns the slopes' precisions.
    """
    weights, counts, squares = np.empty(len(slopes)), np.ones(len(scales)), least**2
    for i in range(len(slopes)):
        weights[i] = rng.chisquare(FREEDOM + 1) / (FREEDOM + scales[groups[i]] * slopes[i] ** 2)
        counts[groups[i]] += 1
        squares[groups[i]] += weights[i] * slopes[i] ** 2
    for group in range(len(scales)):
        scales[group] = rng.chisquare(counts[group]) / squares[group]
    for i in range(len(slopes)):
        weights[i] *= scales[groups[i]]
    return weights


@vectorised
def _add_segment(
    factor: Array, ridge: Array, precisions: Array, information: Array, scores: Array, work: Array
) -> None:
    """Add what one segment says of the centre, with its own slopes integrated out.

    With R the ridge and L the `factor` of the columns before an equation's own, its information is
    R - R (L L')^-1 R. That is `kept`, which grows by one column at a time.
    """
    solved, kept, size = work[0], work[1], len(ridge)
    for own in range(size):
        p = own - size + len(precisions)
        if p >= 0:
            for i in range(own):
                add_multiple(information[p, i, : i + 1], precisions[p], kept[i])
                add_multiple(scores[p, : i + 1], precisions[p] * factor[own, i], solved[i])
        for i in range(size):
            solved[own, i] = kept[own, i] = 0.0
        # This is a row of L^-1 R.
        solved[own, own], kept[own, own] = ridge[own] / factor[own, own], ridge[own]
        for i in range(own):
            add_multiple(solved[own, : i + 1], -factor[own, i] / factor[own, own], solved[i])
        for i in range(own + 1):
            add_multiple(kept[i, : i + 1], -solved[own, i], solved[own])


@jit
def draw_slopes(
    segments: Segments,
    ridge: Array,
    precisions: Array,
    slope_precisions: Array,
    to_white: Array,
    rng: np.random.Generator,
) -> Array:
    """The common slopes on the details, given each segment's `precisions`."""
    n, size = precisions.shape[1], len(ridge)
    information, scores, work = (
        np.zeros((n, size, size)),
        np.zeros((n, size)),
        np.zeros((2, size, size)),
    )
    for s in range(len(precisions)):
        _add_segment(segments.factors[s], ridge, precisions[s], information, scores, work)
    slopes, first = np.empty(len(slope_precisions)), 0
    for p in range(n):
        own, system, drawn = size - n + p, information[p], scores[p]
        weighted, gain = np.zeros((size, size)), to_white[size - n + p, size - n + p]
        for i in range(own):
            for k in range(i + 1):
                weighted[i, k] = to_white[i, k] * slope_precisions[first + k] / gain**2
            drawn[i] += dot(weighted[i, :own], to_white[own])
        system += weighted @ to_white.T
        cholesky(system, own)
        forward(system, drawn, own)
        for i in range(own):
            drawn[i] += rng.standard_normal()
        backward(system, drawn, own)
        on_details = slopes[first : first + own]
        on_details[:] = -to_white[own, :own] / gain
        for i in range(own):
            add_multiple(on_details[: i + 1], drawn[i] / gain, to_white[i])
        first += own
    return slopes


@jit
def _log_prior_of_rows(rows: float, which: int) -> float:
    return -((math.log(rows / ROWS_MEDIANS[which]) / ROWS_LOG_SD) ** 2) / 2


@jit
def slope_rows_factor(
    blocks: Blocks, prior: SegmentPrior, rows: float, current: float, rng: np.random.Generator
) -> float:
    """A Metropolis step in the `rows` that the centre is worth. Returns the factor on them.

    `current` is the sum of the segments' evidences.
    """
    width = _WIDEST_STEP / math.sqrt(1 + blocks.change.sum())
    factor = math.exp(random_step(width, rng))
    ridge = prior.ridge * (min(rows * factor, MOST_ROWS) / min(rows, MOST_ROWS))
    trial = SegmentPrior(prior.centre, ridge, prior.noise, prior.noise_rows, prior.floor)
    gain = evidences(blocks, trial).sum() - current
    gain += _log_prior_of_rows(rows * factor, 0) - _log_prior_of_rows(rows, 0)
    return factor if accepts(gain, rng) else 1.0


@jit
def _log_density_of_noise(segments: Segments, p: int, noise: float, noise_rows: float) -> float:
    total = -((math.log(noise) / NOISE_LOG_SD) ** 2) / 2
    for s in range(len(segments.rows)):
        total += log_student(segments.squares[s, p], segments.rows[s], noise, noise_rows)
    return total


@jit
def move_noise(
    segments: Segments, noise: Array, noise_rows: float, rng: np.random.Generator
) -> float:
    """Steps in each usual variance, in place; and in `noise_rows`, which is returned."""
    current, proposed = np.empty(len(noise)), np.empty(len(noise))
    for p in range(len(noise)):
        current[p] = _log_density_of_noise(segments, p, noise[p], noise_rows)
    count, rows = len(segments.rows), segments.rows.sum()
    for _ in range(_NOISE_STEPS):
        # About two posterior sds: those of the segments' variances and of their mean add up.
        width = 2 * math.sqrt(2 / (count * noise_rows) + 2 / rows)
        for p in range(len(noise)):
            trial = noise[p] * math.exp(random_step(width, rng))
            density = _log_density_of_noise(segments, p, trial, noise_rows)
            if accepts(density - current[p], rng):
                noise[p], current[p] = trial, density
        trial = noise_rows * math.exp(random_step(3 / math.sqrt(count * len(noise)), rng))
        if trial > _LOST_IN_ROUNDING:
            continue
        for p in range(len(noise)):
            proposed[p] = _log_density_of_noise(segments, p, noise[p], trial)
        gain = _log_prior_of_rows(trial, 1) - _log_prior_of_rows(noise_rows, 1)
        if accepts(gain + proposed.sum() - current.sum(), rng):
            noise_rows, current[:] = trial, proposed
    return noise_rows

"""The parameters that all segments share (see `segments`): their priors and their updates.

    common slope ~ StudentT(FREEDOM, scale of its group)
    scale of a group = its entry in GROUP_PRIOR_SCALES / |Normal(0, 1)|
    noise[p] ~ LogNormal(0, NOISE_LOG_SD)
    (slope rows, noise rows) ~ LogNormal(log PRIOR_ROWS_MEDIANS, PRIOR_ROWS_LOG_SD)

The common slopes are coefficients of the `Coordinates.details`. For each feature, the slopes of
channels on their own past form one group, and those on other channels another. The scale of a group
that the data do not need falls to near zero, which is how the model chooses its memory.

The two `prior_rows` are prior sample sizes. They say how many rows of data the common slopes and
the common noise are worth in each segment.
"""

import math

import numpy as np

from bayeswave.core.jit import jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.imputation.segments import (
    BlockSums,
    SegmentPrior,
    SegmentStatistics,
    log_evidences,
    marginal_log_density,
)
from bayeswave.samplers.metropolis import accepts, random_step
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.small_matrices import back_substitute, cholesky, forward_substitute

#: The position in `prior_rows` of the slopes' prior sample size.
SLOPE_ROWS = 0
#: The position in `prior_rows` of the noise's prior sample size.
NOISE_ROWS = 1
#: The prior medians of `prior_rows`.
PRIOR_ROWS_MEDIANS = (100.0, 10.0)
#: The prior sd of their logs. It covers nearly independent segments and nearly identical ones.
PRIOR_ROWS_LOG_SD = 2.0
#: The slope rows are capped here. Segments are then as good as identical, and with a larger ridge
#: their data would be lost in rounding.
MAX_SLOPE_ROWS = 1e6
#: The prior sd of the log of an equation's typical variance. Its median is 1, as in the whitened
#: table.
NOISE_LOG_SD = 1.5
#: The common slopes' degrees of freedom. Heavy tails let a few be large while most are near zero.
FREEDOM = 3.0
#: The numerator of a group's scale, for slopes on a channel's own past and on other channels.
GROUP_PRIOR_SCALES = (0.05, 0.02)
# Proposals of more noise rows are rejected, because rounding spoils the density there. The limit
# lies over nine prior sds above the median.
_MAX_NOISE_ROWS = 1e9
# The Metropolis steps in the noise's parameters in each sweep. They need no factorisation, so they
# are cheap.
_NOISE_STEPS = 3
# The proposal width of the log slope rows with one segment, when the data say little about them.
_SLOPE_ROWS_WIDTH = 2.5
# The proposal width of the log noise rows, times the root of the number of variances they govern.
_NOISE_ROWS_WIDTH = 3


def predictor_mask(column_count: int, channels: int) -> Array:
    """Over (equation, column): 1 for the columns before the equation's response, and else 0."""
    return np.tri(column_count, k=-1)[-channels:]


def slope_positions(column_count: int, channels: int) -> tuple[Array, Array]:
    """The equation and the column of each entry in the vector of common slopes."""
    equation, column = np.nonzero(predictor_mask(column_count, channels))
    return equation, column


def group_slopes(column_count: int, channels: int) -> tuple[Array, Array]:
    """Each common slope's group, and each group's entry in `GROUP_PRIOR_SCALES`.

    The equations' constants form a group of their own.
    """
    equation, column = slope_positions(column_count, channels)
    feature, channel = np.divmod(column - 1, channels)  # the constant gets the feature -1
    is_cross_channel = (channel != equation) & (column > 0)
    # Even keys are for a channel's own past, and odd ones for other channels.
    keys, groups = np.unique(2 * (feature + 1) + is_cross_channel, return_inverse=True)
    return groups, np.array(GROUP_PRIOR_SCALES)[keys % 2]


@jit
def whitened_slopes(slopes: Array, to_white: Array, from_white: Array, channels: int) -> Array:
    """Express the common `slopes` on the details as slopes on the whitened columns.

    The result is `SegmentPrior.centre`, over (equation, column).
    """
    column_count = len(to_white)
    centre = np.zeros((channels, column_count))
    first_slope = 0
    for p in range(channels):
        response = column_count - channels + p
        gain = to_white[response, response]
        for i in range(response):
            on_detail = gain * slopes[first_slope + i] + to_white[response, i]
            add_multiple(centre[p, : i + 1], on_detail, from_white[i])
        first_slope += response
    return centre


@jit
def draw_slope_precisions(
    slopes: Array,
    groups: Array,
    group_precisions: Array,
    prior_scales: Array,
    rng: np.random.Generator,
) -> Array:
    """Gibbs update of the common slopes' Student-t prior, written as a scale mixture of normals.

    It draws each slope's mixing weight, and then in place the `group_precisions`, which are one
    over the squared scales. It returns each slope's normal precision, the product of the two.
    """
    weights = np.empty(len(slopes))
    # The gamma prior of a group's precision is worth one slope of the size of its prior scale.
    counts = np.ones(len(group_precisions))
    squares = prior_scales**2
    for i in range(len(slopes)):
        group = groups[i]
        scaled_square = group_precisions[group] * slopes[i] ** 2
        weights[i] = rng.chisquare(FREEDOM + 1) / (FREEDOM + scaled_square)
        counts[group] += 1
        squares[group] += weights[i] * slopes[i] ** 2
    for group in range(len(group_precisions)):
        group_precisions[group] = rng.chisquare(counts[group]) / squares[group]
    for i in range(len(slopes)):
        weights[i] *= group_precisions[groups[i]]
    return weights


@vectorised
def _add_segment_information(
    factor: Array,
    ridge: Array,
    precisions: Array,
    information: Array,
    scores: Array,
    workspace: Array,
) -> None:
    """Add one segment's likelihood of the centre, with the segment's slopes integrated out.

    For an equation with predictors X and response y, let R = diag(ridge) and L L' = X'X + R, where
    L is a leading block of `factor`. Its `information` gains R - R (L L')^-1 R, and its `scores`
    gain R (L L')^-1 X'y, both times its error precision. Each equation has one predictor more than
    the last, so the matrices are built up one column at a time.
    """
    solved = workspace[0]  # L^-1 R
    unit_information = workspace[1]  # R - R (L L')^-1 R
    column_count = len(ridge)
    for j in range(column_count):
        p = j - column_count + len(precisions)
        if p >= 0:  # column j is the response of equation p
            for i in range(j):
                add_multiple(information[p, i, : i + 1], precisions[p], unit_information[i])
                add_multiple(scores[p, : i + 1], precisions[p] * factor[j, i], solved[i])
        # Column j joins the predictors.
        for i in range(column_count):
            solved[j, i] = unit_information[j, i] = 0.0
        solved[j, j] = ridge[j] / factor[j, j]
        unit_information[j, j] = ridge[j]
        for i in range(j):
            add_multiple(solved[j, : i + 1], -factor[j, i] / factor[j, j], solved[i])
        for i in range(j + 1):
            add_multiple(unit_information[i, : i + 1], -solved[j, i], solved[j])


@jit
def draw_slopes(
    segments: SegmentStatistics,
    ridge: Array,
    error_precisions: Array,
    slope_precisions: Array,
    to_white: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw the common slopes from their normal conditional, with the segments' integrated out.

    `error_precisions` is over (segment, equation), and `slope_precisions` holds the prior precision
    of each common slope. The draw is made on the whitened columns, and returned on the details.
    """
    channels = error_precisions.shape[1]
    column_count = len(ridge)
    information = np.zeros((channels, column_count, column_count))
    scores = np.zeros((channels, column_count))
    workspace = np.zeros((2, column_count, column_count))
    for s in range(len(error_precisions)):
        _add_segment_information(
            segments.factors[s], ridge, error_precisions[s], information, scores, workspace
        )

    slopes = np.empty(len(slope_precisions))
    first_slope = 0
    for p in range(channels):
        response = column_count - channels + p
        gain = to_white[response, response]
        system = information[p]
        centre = scores[p]  # the score, until the solves below turn it into the draw

        # Add the prior of ``slopes = (to_white' centre - to_white[response]) / gain``.
        weighted = np.zeros((column_count, column_count))
        for i in range(response):
            for k in range(i + 1):
                weighted[i, k] = to_white[i, k] * slope_precisions[first_slope + k] / gain**2
            centre[i] += dot(weighted[i, :response], to_white[response])
        system += weighted @ to_white.T

        cholesky(system, response)
        forward_substitute(system, centre, response)
        for i in range(response):
            centre[i] += rng.standard_normal()
        back_substitute(system, centre, response)

        on_details = slopes[first_slope : first_slope + response]
        on_details[:] = -to_white[response, :response] / gain
        for i in range(response):
            add_multiple(on_details[: i + 1], centre[i] / gain, to_white[i])
        first_slope += response
    return slopes


@jit
def _log_prior_of_rows(rows: float, position: int) -> float:
    """The log prior density of ``log(prior_rows[position])``, up to a constant."""
    return -((math.log(rows / PRIOR_ROWS_MEDIANS[position]) / PRIOR_ROWS_LOG_SD) ** 2) / 2


@jit
def update_slope_rows(
    blocks: BlockSums,
    prior: SegmentPrior,
    slope_rows: float,
    log_evidence: float,
    rng: np.random.Generator,
) -> float:
    """Make a Metropolis step in the log of the slopes' prior sample size, and return the new size.

    `log_evidence` is the sum of the segments' `log_evidences` under the current `prior`.
    """
    width = _SLOPE_ROWS_WIDTH / math.sqrt(1 + blocks.change.sum())
    proposal = slope_rows * math.exp(random_step(width, rng))
    ridge = prior.ridge * (min(proposal, MAX_SLOPE_ROWS) / min(slope_rows, MAX_SLOPE_ROWS))
    proposed_prior = SegmentPrior(prior.centre, ridge, prior.noise, prior.noise_rows, prior.floor)
    log_ratio = log_evidences(blocks, proposed_prior).sum() - log_evidence
    log_prior = _log_prior_of_rows(proposal, SLOPE_ROWS)
    log_ratio += log_prior - _log_prior_of_rows(slope_rows, SLOPE_ROWS)
    return proposal if accepts(log_ratio, rng) else slope_rows


@jit
def _log_density_of_noise(
    segments: SegmentStatistics, p: int, noise: float, noise_rows: float
) -> float:
    """The log prior of equation p's log typical variance, plus its marginal log likelihood."""
    total = -((math.log(noise) / NOISE_LOG_SD) ** 2) / 2
    for s in range(len(segments.rows)):
        total += marginal_log_density(segments.squares[s, p], segments.rows[s], noise, noise_rows)
    return total


@jit
def update_noise_prior(
    segments: SegmentStatistics, noise: Array, noise_rows: float, rng: np.random.Generator
) -> float:
    """Make Metropolis steps in the logs of each typical variance and of their prior sample size.

    `noise` changes in place, and the new `noise_rows` is returned.
    """
    channels = len(noise)
    current = np.empty(channels)
    proposed = np.empty(channels)
    for p in range(channels):
        current[p] = _log_density_of_noise(segments, p, noise[p], noise_rows)
    segment_count = len(segments.rows)
    total_rows = segments.rows.sum()
    for _ in range(_NOISE_STEPS):
        # This is about two posterior sds. The variance between segments and that within them add.
        width = 2 * math.sqrt(2 / (segment_count * noise_rows) + 2 / total_rows)
        for p in range(channels):
            proposal = noise[p] * math.exp(random_step(width, rng))
            log_density = _log_density_of_noise(segments, p, proposal, noise_rows)
            if accepts(log_density - current[p], rng):
                noise[p] = proposal
                current[p] = log_density

        width = _NOISE_ROWS_WIDTH / math.sqrt(segment_count * channels)
        proposal = noise_rows * math.exp(random_step(width, rng))
        if proposal > _MAX_NOISE_ROWS:
            continue
        for p in range(channels):
            proposed[p] = _log_density_of_noise(segments, p, noise[p], proposal)
        log_prior = _log_prior_of_rows(proposal, NOISE_ROWS)
        log_prior_ratio = log_prior - _log_prior_of_rows(noise_rows, NOISE_ROWS)
        if accepts(log_prior_ratio + proposed.sum() - current.sum(), rng):
            noise_rows = proposal
            current[:] = proposed
    return noise_rows

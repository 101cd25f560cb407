"""One Gibbs sweep of the shrinkage model, wholly among the coefficients.

The data's coefficients are d = known + impulses @ gap_values, and d ~ Normal(theta, sd). Entry 0 is
the mean; the others follow the tree prior, in units of their own noise sd.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tree_prior
from bayeswave.samplers.small_matrices import carry_on
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_SHAPE, Tree
from bayeswave.samplers.volatility import Knots, scaled_sd, update_noise
from bayeswave.shrinkage import messages


class Sparse(NamedTuple):
    """The columns of a sparse matrix."""

    starts: Array
    rows: Array
    values: Array


class Gaps(NamedTuple):
    """How gaps enter.

    `impulses` has a column for each gap. The coefficients `hidden` lie mostly in gaps: moving one
    carries the gap values along by its column of `carried`, and so changes the noise only by its
    column of `seen`.
    """

    impulses: Sparse
    hidden: Array
    carried: Sparse
    seen: Sparse


class Draws(NamedTuple):
    """The variables over (draw, ...). `mean` is the first coefficient."""

    mean: Array
    noise_variance: Array
    included: Array
    slab: Array
    sparsity: Array
    slab_variance: Array
    noise_steps: Array
    gap_values: Array


@inlined
def _add(matrix: Sparse, column: int, amount: float, target: Array) -> None:
    for i in range(matrix.starts[column], matrix.starts[column + 1]):
        target[matrix.rows[i]] += amount * matrix.values[i]


@inlined
def _along(matrix: Sparse, column: int, noise: Array, weight: Array) -> tuple[float, float]:
    """The precision and the score of the noise along one column."""
    precision = score = 0.0
    for i in range(matrix.starts[column], matrix.starts[column + 1]):
        row, value = matrix.rows[i], matrix.values[i]
        precision += weight[row] * value * value
        score += weight[row] * value * noise[row]
    return precision, score


@jit
def _rescale(
    tree: Tree,
    scores: Array,
    mean: float,
    sparsity: Array,
    slab_variance: Array,
    shape: float,
    rate: float,
    rng: np.random.Generator,
) -> tuple[float, Array]:
    """A Metropolis step on the noise variance, with the slabs' absolute variances held.

    All is in units of the present noise, and the indicators are summed out. Returns the factor on
    the noise variance, and the tree's evidence there.
    """
    current, evidence = messages.upward(tree, scores[1:], sparsity, slab_variance, 1.0)
    change = 4 / math.sqrt(len(scores) / 2 + shape) * rng.standard_normal()
    shrink = math.exp(-change)
    proposed, moved = messages.upward(tree, scores[1:], sparsity, slab_variance, shrink)
    gain = proposed - current - (len(scores) / 2 + shape - SLAB_SHAPE * len(tree.rate)) * change
    gain -= (rate + (scores[0] - mean) ** 2 / 2) * (shrink - 1)
    for j in range(len(slab_variance)):
        gain -= tree.rate[j] / slab_variance[j] * (1 / shrink - 1)
    if gain < -rng.standard_exponential():
        return 1.0, evidence
    for j in range(len(slab_variance)):
        slab_variance[j] *= shrink
    return 1 / shrink, moved


@jit
def sweep(
    known: Array,
    gaps: Gaps,
    tree: Tree,
    knots: Knots,
    priors: tuple[float, float, float, float],
    state: tuple[Array, Array, Array, Array, Array, Array],
    variance: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Move `state` in place, and return the new mean coefficient and noise variance.

    `priors` holds the noise variance's shape and rate, the noise's drift and the mean's variance.
    """
    included, slab, sparsity, slab_variance, steps, gap_values = state
    d, work = known.copy(), np.empty(len(known))
    for i in range(len(gap_values)):
        _add(gaps.impulses, i, gap_values[i], d)
    sd = scaled_sd(knots, steps, math.sqrt(variance))
    for k in range(len(d)):
        work[k] = d[k] / sd[k]
    mean = tree_prior.draw_value(priors[3], sd[0] ** -2, d[0] / sd[0] ** 2, rng.standard_normal())

    # Indicators and noise are drawn with the coefficients integrated out.
    factor, evidence = _rescale(
        tree, work, mean / sd[0], sparsity, slab_variance, priors[0], priors[1] / variance, rng
    )
    variance *= factor
    component = messages.downward(tree, evidence, sparsity, rng)
    squares = work
    squares[0] = (d[0] - mean) ** 2
    for k in range(len(slab)):
        included[k], squares[k + 1] = component[k] >= 0, d[k + 1] * d[k + 1]
        if included[k]:
            squares[k + 1] /= 1 + slab_variance[tree.level[k]] * SLAB_RATIOS[component[k]]
    variance = update_noise(squares, knots, steps, priors[:3], rng)
    sd = scaled_sd(knots, steps, math.sqrt(variance))
    noise = d
    noise[0] -= mean
    for k in range(len(slab)):
        if included[k]:
            spread, unit = slab_variance[tree.level[k]] * SLAB_RATIOS[component[k]], sd[k + 1]
            slab[k] = unit * tree_prior.draw_value(
                spread, 1.0, d[k + 1] / unit, rng.standard_normal()
            )
            noise[k + 1] -= slab[k]

    weight = work
    for k in range(len(sd) if len(gap_values) else 0):
        weight[k] = 1 / (sd[k] * sd[k])
    for i, k in enumerate(gaps.hidden):
        precision, score = _along(gaps.seen, i, noise, weight)
        old, spread = included[k] * slab[k], slab_variance[tree.level[k]] * sd[k + 1] ** 2
        score += precision * old
        odds = tree_prior.prior_odds(tree, k, included, sparsity)
        component[k] = tree_prior.draw_component(odds, spread, precision, score, rng.random())
        included[k] = component[k] >= 0
        if included[k]:
            spread *= SLAB_RATIOS[component[k]]
            slab[k] = tree_prior.draw_value(spread, precision, score, rng.standard_normal())
        if included[k] or old != 0:
            _add(gaps.seen, i, old - included[k] * slab[k], noise)
            _add(gaps.carried, i, included[k] * slab[k] - old, gap_values)
    for i in range(len(gap_values)):
        precision, score = _along(gaps.impulses, i, noise, weight)
        change = rng.standard_normal() / math.sqrt(precision) - score / precision
        gap_values[i] += change
        _add(gaps.impulses, i, change, noise)

    for k in range(len(slab)):
        squares[k] = (slab[k] / sd[k + 1]) ** 2
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, sd[1:], rng)
    return mean, variance


@jit
def run(
    known: Array,
    gaps: Gaps,
    tree: Tree,
    knots: Knots,
    priors: tuple[float, float, float, float],
    out: Draws,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Start from the first draw of `out`, and fill each in turn after `thin` sweeps."""
    for i in range(len(out.mean)):
        state = (
            carry_on(out.included, i), carry_on(out.slab, i), carry_on(out.sparsity, i),
            carry_on(out.slab_variance, i), carry_on(out.noise_steps, i),
            carry_on(out.gap_values, i),
        )  # fmt: skip
        variance = out.noise_variance[max(i - 1, 0)]
        for _ in range(thin):
            out.mean[i], variance = sweep(known, gaps, tree, knots, priors, state, variance, rng)
        out.noise_variance[i] = variance

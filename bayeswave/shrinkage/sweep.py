"""The compiled sweep for normal noise that is independent among the wavelet coefficients.

The series, completed by the values in its gaps, has the coefficients

    d = known + impulses @ gap_values,    d[k] ~ Normal(theta[k], sd[k]).

Entry 0 of theta stands for the mean and has a normal prior. The others have the spike-and-slab
prior of `samplers.tree_prior`, each in units of its noise sd.

`samplers.tree_moves` samples the same prior for general columns, from their Gram matrix. Here the
basis is orthogonal, so no such matrix is needed and a sweep of a complete series costs O(n). That
is what lets a million rows be fitted. docs/benchmarks.md gives the measured gain.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tree_prior
from bayeswave.samplers.small_matrices import start_from_previous
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_SHAPE, Tree
from bayeswave.samplers.volatility import Knots, scaled_sd, update_noise
from bayeswave.shrinkage import messages

# The sd of a proposed change in the log noise variance, as a multiple of roughly the posterior sd
# that it would have if all coefficients were noise.
_RESCALING_STEP = 4


class SparseColumns(NamedTuple):
    """A sparse matrix, whose column j has the entries ``starts[j] : starts[j + 1]``."""

    starts: Array
    rows: Array
    values: Array


class GapColumns(NamedTuple):
    """How the missing values enter the coefficients.

    A basis function that lies largely in gaps is confounded with the gap values. So when its
    coefficient changes, the gap values move along with it, and only the observed part of the
    function changes the residuals.

    Attributes
    ----------
    impulses
        Over (coefficient, gap): the transform of a unit impulse at each missing row.
    hidden
        The indices, among the details, of the functions that lie largely in gaps.
    in_gaps
        Over (gap, hidden): those functions' values at the missing rows.
    observed
        Over (coefficient, hidden): the transform of each such function with its gaps set to zero.
    """

    impulses: SparseColumns
    hidden: Array
    in_gaps: SparseColumns
    observed: SparseColumns


class SweepPriors(NamedTuple):
    """The hyperparameters that the `Tree` does not hold.

    Attributes
    ----------
    noise_shape, noise_rate
        The parameters of the inverse-gamma prior on the noise variance at the first knot.
    noise_drift
        The sd of a step of the log noise sd from one knot to the next.
    mean_variance
        The prior variance of ``theta[0]``.
    """

    noise_shape: float
    noise_rate: float
    noise_drift: float
    mean_variance: float


class SweepState(NamedTuple):
    """The model's array variables, which a sweep updates in place."""

    included: Array
    slab: Array
    sparsity: Array
    slab_variance: Array
    noise_steps: Array
    gap_values: Array


class SweepDraws(NamedTuple):
    """The model's variables over (draw, ...).

    `mean` holds ``theta[0]``. It and the `gap_values` are relative to the prior mean.
    """

    mean: Array
    noise_variance: Array
    included: Array
    slab: Array
    sparsity: Array
    slab_variance: Array
    noise_steps: Array
    gap_values: Array


@inlined
def _add_column(matrix: SparseColumns, column: int, multiple: float, target: Array) -> None:
    """Add a multiple of one column to `target`."""
    for i in range(matrix.starts[column], matrix.starts[column + 1]):
        target[matrix.rows[i]] += multiple * matrix.values[i]


@inlined
def _precision_and_score(
    matrix: SparseColumns, column: int, residuals: Array, noise_precision: Array
) -> tuple[float, float]:
    """Return x'Wx and x'Wr, for a column x, the residuals r and the noise's precisions W."""
    precision = score = 0.0
    for i in range(matrix.starts[column], matrix.starts[column + 1]):
        row, value = matrix.rows[i], matrix.values[i]
        precision += noise_precision[row] * value * value
        score += noise_precision[row] * value * residuals[row]
    return precision, score


@jit
def _rescale_noise(
    tree: Tree,
    scores: Array,
    mean: float,
    sparsity: Array,
    slab_variance: Array,
    shape: float,
    rate: float,
    rng: np.random.Generator,
) -> tuple[float, Array]:
    """A Metropolis step on the log noise variance, with the details and indicators summed out.

    The slab variances are relative to the noise's. They are rescaled in place, so that their
    absolute values stay fixed. The coefficients `scores`, the `mean` coefficient and the `rate` of
    the noise's inverse-gamma prior are all in units of the current noise.

    Returns the factor by which the noise variance changes, and the evidence of `messages.upward`
    at the resulting variance.
    """
    current, evidence = messages.upward(tree, scores[1:], sparsity, slab_variance, 1.0)
    posterior_shape = len(scores) / 2 + shape
    log_change = _RESCALING_STEP / math.sqrt(posterior_shape) * rng.standard_normal()
    factor = math.exp(-log_change)  # on the noise's precision
    proposed, new_evidence = messages.upward(tree, scores[1:], sparsity, slab_variance, factor)
    log_ratio = proposed - current - (posterior_shape - SLAB_SHAPE * len(tree.rate)) * log_change
    log_ratio -= (rate + (scores[0] - mean) ** 2 / 2) * (factor - 1)
    for j in range(len(slab_variance)):
        log_ratio -= tree.rate[j] / slab_variance[j] * (1 / factor - 1)
    if log_ratio < -rng.standard_exponential():
        return 1.0, evidence
    for j in range(len(slab_variance)):
        slab_variance[j] *= factor
    return 1 / factor, new_evidence


@jit
def _update_gaps(
    gaps: GapColumns,
    tree: Tree,
    state: SweepState,
    component: Array,
    residuals: Array,
    sd: Array,
    workspace: Array,
    rng: np.random.Generator,
) -> None:
    """Gibbs updates of each hidden coefficient, and then of each gap value.

    `residuals` and `sd` are over all coefficients. The slab `component` of each detail and the
    `residuals` are kept up to date.
    """
    included, slab, sparsity, slab_variance, _, gap_values = state
    noise_precision = workspace
    for k in range(len(sd)):
        noise_precision[k] = 1 / (sd[k] * sd[k])

    for i, k in enumerate(gaps.hidden):
        precision, score = _precision_and_score(gaps.observed, i, residuals, noise_precision)
        old = included[k] * slab[k]
        prior_variance = slab_variance[tree.level[k]] * sd[k + 1] ** 2
        score += precision * old
        odds = tree_prior.prior_odds(tree, k, included, sparsity)
        component[k] = tree_prior.draw_component(
            odds, prior_variance, precision, score, rng.random()
        )
        included[k] = component[k] >= 0
        if included[k]:
            prior_variance *= SLAB_RATIOS[component[k]]
            slab[k] = tree_prior.draw_value(prior_variance, precision, score, rng.standard_normal())
        if included[k] or old != 0:
            _add_column(gaps.observed, i, old - included[k] * slab[k], residuals)
            _add_column(gaps.in_gaps, i, included[k] * slab[k] - old, gap_values)

    for i in range(len(gap_values)):
        precision, score = _precision_and_score(gaps.impulses, i, residuals, noise_precision)
        change = rng.standard_normal() / math.sqrt(precision) - score / precision
        gap_values[i] += change
        _add_column(gaps.impulses, i, change, residuals)


@jit
def sweep(
    known: Array,
    gaps: GapColumns,
    tree: Tree,
    knots: Knots,
    priors: SweepPriors,
    state: SweepState,
    noise_variance: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update `state` in place, and return the new mean coefficient and noise variance.

    Detail k of the state is entry k + 1 of the arrays over all coefficients.
    """
    included, slab, sparsity, slab_variance, noise_steps, gap_values = state
    d = known.copy()
    for i in range(len(gap_values)):
        _add_column(gaps.impulses, i, gap_values[i], d)
    sd = scaled_sd(knots, noise_steps, math.sqrt(noise_variance))
    workspace = np.empty(len(known))
    scores = workspace
    for k in range(len(d)):
        scores[k] = d[k] / sd[k]
    mean = tree_prior.draw_value(
        priors.mean_variance, sd[0] ** -2, d[0] / sd[0] ** 2, rng.standard_normal()
    )

    # The indicators and the noise are drawn with the details integrated out.
    scaled_rate = priors.noise_rate / noise_variance
    factor, evidence = _rescale_noise(
        tree, scores, mean / sd[0], sparsity, slab_variance, priors.noise_shape, scaled_rate, rng
    )
    noise_variance *= factor
    component = messages.downward(tree, evidence, sparsity, rng)
    squares = workspace
    squares[0] = (d[0] - mean) ** 2
    for k in range(len(slab)):
        included[k] = component[k] >= 0
        squares[k + 1] = d[k + 1] * d[k + 1]
        if included[k]:
            squares[k + 1] /= 1 + slab_variance[tree.level[k]] * SLAB_RATIOS[component[k]]
    noise_prior = priors.noise_shape, priors.noise_rate, priors.noise_drift
    noise_variance = update_noise(squares, knots, noise_steps, noise_prior, rng)
    sd = scaled_sd(knots, noise_steps, math.sqrt(noise_variance))

    # The included details are drawn given those, and subtracted from the data.
    residuals = d
    residuals[0] -= mean
    for k in range(len(slab)):
        if included[k]:
            prior_variance = slab_variance[tree.level[k]] * SLAB_RATIOS[component[k]]
            unit = sd[k + 1]
            slab[k] = unit * tree_prior.draw_value(
                prior_variance, 1.0, d[k + 1] / unit, rng.standard_normal()
            )
            residuals[k + 1] -= slab[k]

    if len(gap_values) > 0:
        _update_gaps(gaps, tree, state, component, residuals, sd, workspace, rng)

    # The levels' hyperparameters are drawn last, and then the slabs of the excluded details.
    for k in range(len(slab)):
        squares[k] = (slab[k] / sd[k + 1]) ** 2
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, sd[1:], rng)
    return mean, noise_variance


@jit
def run_sweeps(
    known: Array,
    gaps: GapColumns,
    tree: Tree,
    knots: Knots,
    priors: SweepPriors,
    out: SweepDraws,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Fill each draw of `out` after `thin` sweeps. On entry, its first draw holds the start."""
    for i in range(len(out.mean)):
        state = SweepState(
            start_from_previous(out.included, i),
            start_from_previous(out.slab, i),
            start_from_previous(out.sparsity, i),
            start_from_previous(out.slab_variance, i),
            start_from_previous(out.noise_steps, i),
            start_from_previous(out.gap_values, i),
        )
        variance = out.noise_variance[max(i - 1, 0)]
        for _ in range(thin):
            out.mean[i], variance = sweep(known, gaps, tree, knots, priors, state, variance, rng)
        out.noise_variance[i] = variance

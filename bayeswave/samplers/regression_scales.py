"""Joint Metropolis updates of a scale and of the regression coefficients whose sds it sets.

Conditional on its coefficients, a scale could hardly move. So a proposal is made under a surrogate
likelihood, in which the coefficients are independent and can be integrated out:

    estimate[j] ~ Normal(coefficient[j], variance=1 / information[j])

The estimates and their information are those of a `RegressionTuning`. The log scale takes a few
Metropolis steps on its marginal posterior under the surrogate. Each coefficient is then moved so
that it keeps its z-score in its conditional posterior. This is reversible under the surrogate, so
it is accepted on the ratio of the true likelihood to the surrogate.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, adapted_width, random_step
from bayeswave.samplers.regression import (
    RegressionColumns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
    add_multiple,
    add_product,
    dot,
    other_factor,
)
from bayeswave.samplers.running_products import keep_in_range
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import KalmanFilter, whiten
from bayeswave.samplers.tabulated import log_density_or

# The number of Metropolis steps under the surrogate that make up one proposal.
_SURROGATE_STEPS = 5

# The columns of the table `affected`, which has a row for each coefficient that a scale moves.
_LOADING = 0  # the coefficient's loading on the scale
_SIGNAL_TO_NOISE = 1  # its current prior variance times its information
_SQUARED_Z = 2  # its squared estimate times its information


@in_place
def _log_marginal_posterior(
    prior: ScalePrior, k: int, log_scale: float, step: float, affected: Array
) -> float:
    """Return the surrogate's log posterior of scale k at ``log_scale + step``, up to a constant.

    With its coefficient integrated out, a standardised estimate is normal with mean zero and the
    variance ``1 + signal_to_noise * exp(2 * step * loading)``.
    """
    log_normal = -(((log_scale + step - prior.mean[k]) / prior.sd[k]) ** 2) / 2
    deviance = -2 * log_density_or(log_normal, prior.tables, k, log_scale + step)
    variances = 1.0  # a running product
    loading = 0.0
    variance_factor = 1.0
    for i in range(len(affected)):
        if affected[i, _LOADING] != loading:  # a run of equal loadings shares one exponential
            loading = affected[i, _LOADING]
            variance_factor = math.exp(2 * step * loading)
        variance = 1 + variance_factor * affected[i, _SIGNAL_TO_NOISE]
        deviance += affected[i, _SQUARED_Z] / variance
        deviance, variances = keep_in_range(deviance, variances * variance)
    return -(deviance + math.log(variances)) / 2


@inlined
def _walk_under_surrogate(
    prior: ScalePrior,
    k: int,
    log_scale: float,
    width: float,
    affected: Array,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Run a short random-walk Metropolis chain on `_log_marginal_posterior`.

    Returns the net change of the log scale, and the fraction of the steps that were accepted.
    """
    step = trial = 0.0
    current = -np.inf
    # The first iteration evaluates the starting point. It is accepted, but is not counted.
    accepted_count = -1
    for _ in range(1 + _SURROGATE_STEPS):
        proposed = _log_marginal_posterior(prior, k, log_scale, trial, affected)
        if accepts(proposed - current, rng):
            step = trial
            current = proposed
            accepted_count += 1
        trial = step + random_step(width, rng)
    return step, accepted_count / _SURROGATE_STEPS


@in_place
def _propose(
    prior: ScalePrior,
    state: RegressionState,
    tuning: RegressionTuning,
    k: int,
    chosen: Array,
    changes: Array,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """Propose a step in log scale k, with the matching `changes` of the `chosen` coefficients.

    `changes` must start as zeros. Returns the step, the change in the surrogate's log likelihood,
    and the acceptance rate of the steps under the surrogate.
    """
    affected = on_stack((len(chosen), 3))
    positions = on_stack(len(chosen), np.int64)  # of the affected coefficients among the chosen
    count = 0
    for i in range(len(chosen)):
        j = chosen[i]
        if prior.loadings[k, j] != 0 and state.coefficients[j] != 0:
            positions[count] = i
            affected[count, _LOADING] = prior.loadings[k, j]
            affected[count, _SIGNAL_TO_NOISE] = state.sd[j] ** 2 * tuning.information[j]
            affected[count, _SQUARED_Z] = tuning.estimates[j] ** 2 * tuning.information[j]
            count += 1
    step, acceptance = _walk_under_surrogate(
        prior, k, state.log_scales[k], tuning.widths[k], affected[:count], rng
    )
    surrogate_gain = 0.0
    if step == 0:
        return step, surrogate_gain, acceptance

    # Under the surrogate, a coefficient's posterior has the variance `fraction * sd^2` and the mean
    # `fraction * sd^2 * score`, where the score is taken at zero.
    for n in range(count):
        j = chosen[positions[n]]
        sd_factor = math.exp(step * affected[n, _LOADING])
        fraction = 1 / (1 + affected[n, _SIGNAL_TO_NOISE])
        new_fraction = 1 / (1 + affected[n, _SIGNAL_TO_NOISE] * sd_factor**2)
        # A column with hardly any information has a huge estimate, so only their product is used.
        score = tuning.estimates[j] * tuning.information[j]
        scaled_score = state.sd[j] ** 2 * score
        old = state.coefficients[j]
        new = (old - fraction * scaled_score) * sd_factor * math.sqrt(new_fraction / fraction)
        new += new_fraction * sd_factor**2 * scaled_score
        changes[positions[n]] = new - old
        surrogate_gain += (new - old) * (score - tuning.information[j] * (new + old) / 2)
    return step, surrogate_gain, acceptance


@in_place
def _apply_proposal(
    prior: ScalePrior, state: RegressionState, k: int, step: float, chosen: Array, changes: Array
) -> None:
    """Set log scale k, the chosen coefficients and the prior sds to what `_propose` proposed."""
    state.log_scales[k] += step
    for i in range(len(chosen)):
        state.coefficients[chosen[i]] += changes[i]
    scale_factor = math.exp(step)
    for j in range(len(state.sd)):
        loading = prior.loadings[k, j]
        if loading != 0:
            state.sd[j] *= scale_factor if loading == 1 else scale_factor**loading


@in_place
def move_in_block(
    prior: ScalePrior,
    state: RegressionState,
    tuning: RegressionTuning,
    k: int,
    chosen: Array,
    products: Array,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> None:
    """Update scale k, whose nonzero coefficients must all be among the `chosen`.

    The true likelihood comes from `products`, the `regression.cross_products` of those columns.
    The scores in their last row are kept up to date. The factors and the residual are left for
    the caller to update.
    """
    count = len(chosen)
    scores = products[count]
    changes = on_stack(count)
    step, surrogate_gain, acceptance = _propose(prior, state, tuning, k, chosen, changes, rng)
    fall_in_scores = on_stack(count)  # the information matrix times the changes
    for i in range(count):
        if changes[i] != 0:
            add_multiple(fall_in_scores, changes[i], products[i])
    true_gain = dot(changes, scores) - dot(changes, fall_in_scores) / 2
    accepted = accepts(true_gain - surrogate_gain, rng)
    tuning.widths[k] = adapted_width(
        tuning.widths[k], acceptance if accepted else 0.0, adaptation_rate
    )
    if accepted:
        _apply_proposal(prior, state, k, step, chosen, changes)
        add_multiple(scores[:count], -1.0, fall_in_scores)


@in_place
def _move_by_whitening(
    kalman: KalmanFilter,
    columns: RegressionColumns,
    prior: ScalePrior,
    state: RegressionState,
    tuning: RegressionTuning,
    k: int,
    residual: Array,
    whitened: Array,
    workspace: Array,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> None:
    """Update scale k, with the true likelihood found by whitening the proposed change of its term.

    All the scale's coefficients must belong to one factor. The factors, the `residual` and its
    `whitened` copy are kept up to date. `workspace` is over (2, row).
    """
    chosen = on_stack(len(state.sd), np.int64)
    count = 0
    for j in range(len(state.sd)):
        if prior.loadings[k, j] != 0:
            chosen[count] = j
            count += 1
    chosen = chosen[:count]
    changes = on_stack(count)
    step, surrogate_gain, acceptance = _propose(prior, state, tuning, k, chosen, changes, rng)

    factor = columns.factor[chosen[0]]
    multiplier = state.factors[other_factor(factor)]
    factor_change, term_change = workspace[0], workspace[1]
    for t in range(len(residual)):
        factor_change[t] = term_change[t] = 0.0
    for i in range(count):
        add_multiple(factor_change, changes[i], columns.values[chosen[i]])
    add_product(term_change, 1.0, factor_change, multiplier)
    whiten(kalman, term_change)

    true_gain = dot(term_change, whitened) - dot(term_change, term_change) / 2
    accepted = accepts(true_gain - surrogate_gain, rng)
    tuning.widths[k] = adapted_width(
        tuning.widths[k], acceptance if accepted else 0.0, adaptation_rate
    )
    if accepted:
        _apply_proposal(prior, state, k, step, chosen, changes)
        add_multiple(state.factors[factor], 1.0, factor_change)
        add_product(residual, -1.0, factor_change, multiplier)
        add_multiple(whitened, -1.0, term_change)


@in_place
def move_across_blocks(
    kalman: KalmanFilter,
    columns: RegressionColumns,
    prior: ScalePrior,
    block_of_scale: Array,
    state: RegressionState,
    tuning: RegressionTuning,
    residual: Array,
    workspace: Array,
    backwards: bool,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> None:
    """Update each scale whose coefficients lie in several blocks, as -1 in `block_of_scale` marks.

    The factors and the `residual` are kept up to date. `workspace` is over (3, row).
    """
    whitened = workspace[0]
    is_whitened = False
    for turn in range(len(block_of_scale)):
        k = len(block_of_scale) - 1 - turn if backwards else turn
        if block_of_scale[k] >= 0:
            continue
        if not is_whitened:  # a model without such a scale is spared this
            for t in range(len(residual)):
                whitened[t] = residual[t]
            whiten(kalman, whitened)
            is_whitened = True
        _move_by_whitening(
            kalman, columns, prior, state, tuning, k, residual, whitened, workspace[1:],
            adaptation_rate, rng,
        )  # fmt: skip


@in_place
def draw_unidentified_directions(
    prior: ScalePrior, state: RegressionState, rng: np.random.Generator
) -> None:
    """Redraw the log scales from their prior along the directions that change no coefficient's sd.

    Along such a direction the standardised log scales are standard normal, whatever the data.
    """
    for i in range(len(prior.unidentified_directions)):
        direction = prior.unidentified_directions[i]
        step = rng.standard_normal()  # the new coordinate, from which the old one is subtracted
        for k in range(len(direction)):
            step -= direction[k] * (state.log_scales[k] - prior.mean[k]) / prior.sd[k]
        add_product(state.log_scales, step, direction, prior.sd)

"""Metropolis steps of the scales of a regression's coefficients.

With the coefficients held, a scale could hardly move. So the likelihood is replaced by a surrogate
in which each column has only its own least-squares estimate, and the scale makes a few steps with
the coefficients integrated out of that. Each coefficient keeps its standardised place in its
posterior. The whole is one proposal, accepted on the ratio of the true likelihood to the surrogate.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, adapted, random_step
from bayeswave.samplers.regression import (
    Columns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
    add_multiple,
    add_product,
    dot,
)
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import Filter, whiten
from bayeswave.samplers.tabulated import log_density_or

# The steps under the surrogate that make one proposal.
_STEPS = 5


@in_place
def _log_marginal(
    prior: ScalePrior, k: int, log_scale: float, step: float, affected: Array
) -> float:
    """The log posterior of scale k after a step, under the surrogate.

    `affected` has a row for each coefficient: its loading, its prior variance times its
    information, and its squared estimate times that information.
    """
    normal = -(((log_scale + step - prior.mean[k]) / prior.sd[k]) ** 2) / 2
    total, product = -2 * log_density_or(normal, prior.tables, k, log_scale + step), 1.0
    loading, growth = 0.0, 1.0
    for i in range(len(affected)):
        if affected[i, 0] != loading:
            loading, growth = affected[i, 0], math.exp(2 * step * affected[i, 0])
        widening = 1 + growth * affected[i, 1]
        total, product = total + affected[i, 2] / widening, product * widening
        if product > 1e100:  # one logarithm serves many coefficients
            total, product = total + math.log(product), 1.0
    return -(total + math.log(product)) / 2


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
    """A step in log scale k. The `changes` of the chosen coefficients are added to zeros.

    Also returns what the surrogate's log likelihood gains, and the share of its steps that passed.
    """
    affected, places, count = on_stack((len(chosen), 3)), on_stack(len(chosen), np.int64), 0
    for i in range(len(chosen)):
        j = chosen[i]
        if prior.loadings[k, j] != 0 and state.coefficients[j] != 0:
            own, places[count], count = affected[count], i, count + 1
            own[0], own[1] = prior.loadings[k, j], state.sd[j] ** 2 * tuning.information[j]
            own[2] = tuning.estimates[j] ** 2 * tuning.information[j]
    step, trial, current, passed, gain = 0.0, 0.0, -np.inf, -1, 0.0
    for _ in range(1 + _STEPS):
        proposed = _log_marginal(prior, k, state.log_scales[k], trial, affected[:count])
        if accepts(proposed - current, rng):
            step, current, passed = trial, proposed, passed + 1
        trial = step + random_step(tuning.widths[k], rng)
    for n in range(count * (step != 0)):
        j, factor = chosen[places[n]], math.exp(step * affected[n, 0])
        kept, new_kept = 1 / (1 + affected[n, 1]), 1 / (1 + affected[n, 1] * factor**2)
        # A column with hardly any information has a huge estimate, so only their product is used.
        value, pull = state.coefficients[j], tuning.estimates[j] * tuning.information[j]
        shift = state.sd[j] ** 2 * pull
        moved = (value - kept * shift) * factor * math.sqrt(new_kept / kept)
        moved += new_kept * factor**2 * shift
        changes[places[n]] = moved - value
        gain += (moved - value) * (pull - tuning.information[j] * (moved + value) / 2)
    return step, gain, passed / _STEPS


@in_place
def _take(
    prior: ScalePrior, state: RegressionState, k: int, step: float, chosen: Array, changes: Array
) -> None:
    """Make the step that `_propose` proposed."""
    state.log_scales[k] += step
    for i in range(len(chosen)):
        state.coefficients[chosen[i]] += changes[i]
    factor = math.exp(step)
    for j in range(len(state.sd)):
        if prior.loadings[k, j] != 0:
            state.sd[j] *= factor if prior.loadings[k, j] == 1 else factor ** prior.loadings[k, j]


@in_place
def move_in_block(
    prior: ScalePrior,
    state: RegressionState,
    tuning: RegressionTuning,
    k: int,
    chosen: Array,
    products: Array,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Step in a scale whose coefficients in use are all among the `chosen`.

    `products` are their `regression.cross_products`. The last row holds the scores, which follow.
    """
    changes, pull, scores = on_stack(len(chosen)), on_stack(len(chosen)), products[len(chosen)]
    step, gain, passed = _propose(prior, state, tuning, k, chosen, changes, rng)
    for i in range(len(chosen)):
        if changes[i] != 0:
            add_multiple(pull, changes[i], products[i])
    accepted = accepts(dot(changes, scores) - dot(changes, pull) / 2 - gain, rng)
    tuning.widths[k] = adapted(tuning.widths[k], accepted * passed, rate)
    if accepted:
        _take(prior, state, k, step, chosen, changes)
        add_multiple(scores[: len(chosen)], -1.0, pull)


@in_place
def _move_by_rows(
    model: Filter,
    columns: Columns,
    prior: ScalePrior,
    state: RegressionState,
    tuning: RegressionTuning,
    k: int,
    residuals: Array,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Step in a scale of one term's shape, and judge that on the rows themselves."""
    chosen, count = on_stack(len(state.sd), np.int64), 0
    for j in range(len(chosen)):
        chosen[count] = j
        count += prior.loadings[k, j] != 0
    chosen, changes = chosen[:count], on_stack(count)
    step, gain, passed = _propose(prior, state, tuning, k, chosen, changes, rng)
    factor, in_shape, in_term = columns.factor[chosen[0]], residuals[2], residuals[3]
    for t in range(len(in_shape)):
        in_shape[t] = in_term[t] = 0.0
    for i in range(count):
        add_multiple(in_shape, changes[i], columns.values[chosen[i]])
    add_product(in_term, 1.0, in_shape, state.factors[factor ^ 1])
    whiten(model, in_term)
    accepted = accepts(dot(in_term, residuals[1]) - dot(in_term, in_term) / 2 - gain, rng)
    tuning.widths[k] = adapted(tuning.widths[k], accepted * passed, rate)
    if accepted:
        _take(prior, state, k, step, chosen, changes)
        add_multiple(state.factors[factor], 1.0, in_shape)
        add_product(residuals[0], -1.0, in_shape, state.factors[factor ^ 1])
        add_multiple(residuals[1], -1.0, in_term)


@in_place
def move_across_blocks(
    model: Filter,
    columns: Columns,
    prior: ScalePrior,
    home: Array,
    state: RegressionState,
    tuning: RegressionTuning,
    residuals: Array,
    backwards: bool,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Step in each scale that has no `home` in one block.

    The first row of `residuals` is the residual, which follows. Three more are room to work in.
    """
    is_whitened = False
    for turn in range(len(home)):
        k = len(home) - 1 - turn if backwards else turn
        if home[k] >= 0:
            continue
        if not is_whitened:
            for t in range(residuals.shape[1]):
                residuals[1, t] = residuals[0, t]
            whiten(model, residuals[1])
            is_whitened = True
        _move_by_rows(model, columns, prior, state, tuning, k, residuals, rate, rng)


@in_place
def draw_idle_directions(
    prior: ScalePrior, state: RegressionState, rng: np.random.Generator
) -> None:
    """Draw the log scales from their prior, in the directions that change no coefficient's sd."""
    for direction in range(len(prior.idle)):
        along, step = prior.idle[direction], rng.standard_normal()
        for k in range(len(along)):
            step -= along[k] * (state.log_scales[k] - prior.mean[k]) / prior.sd[k]
        add_product(state.log_scales, step, along, prior.sd)

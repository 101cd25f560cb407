"""All moves of a regression's coefficients, of their scales and of their sparsities."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import regression
from bayeswave.samplers.metropolis import draw_share
from bayeswave.samplers.regression import Columns, Position, Tuning
from bayeswave.samplers.state_space import Filter


class RegressionModel(NamedTuple):
    """The `columns`, and what else is fixed.

    Attributes
    ----------
    base_sd
        Each coefficient's prior sd where all log scales are zero.
    shared
        The scales that act in several blocks, in the order in which they are tried.
    idle
        Over (direction, scale): the directions of the standardised log scales that change no sd.
    entry, sparsity
        Each coefficient's entry among the sparsities, or -1; and their Beta priors over (entry, 2).
    """

    columns: Columns
    base_sd: Array
    shared: Array
    idle: Array
    entry: Array
    sparsity: Array


class RegressionState(NamedTuple):
    """What the moves change. `widths` and `information` are those of `regression.Tuning`."""

    coefficients: Array
    log_scales: Array
    sparsity: Array
    widths: Array
    information: Array


@jit
def sums(model: RegressionModel, state: RegressionState, start: float, terms: int) -> Array:
    """Over (term, row): `start` plus the term's columns times their coefficients."""
    values = model.columns.values
    out = np.empty((terms, values.shape[1]))
    for term in range(terms):
        for t in range(out.shape[1]):
            out[term, t] = start
    for j in range(len(values)):
        target, column, coefficient = out[model.columns.term[j]], values[j], state.coefficients[j]
        for t in range(len(target) * (coefficient != 0)):
            target[t] += coefficient * column[t]
    return out


@jit
def _move_priors(model: RegressionModel, state: RegressionState, rng: np.random.Generator) -> None:
    """Draw what the data do not see: the sparsities, and the scales' idle directions."""
    counts, mean, sd = model.sparsity.copy(), model.columns.prior_mean, model.columns.prior_sd
    for j in range(len(model.entry)):
        if model.entry[j] >= 0:
            counts[model.entry[j], int(state.coefficients[j] == 0)] += 1
    for entry in range(len(counts)):
        state.sparsity[entry] = draw_share(counts[entry, 0], counts[entry, 1], rng)
    for direction in range(len(model.idle)):
        step = rng.standard_normal()
        for k in range(len(mean)):
            step -= model.idle[direction, k] * (state.log_scales[k] - mean[k]) / sd[k]
        for k in range(len(mean)):
            state.log_scales[k] += step * model.idle[direction, k] * sd[k]


@jit
def move(
    model: RegressionModel,
    state: RegressionState,
    kalman: Filter,
    residual: Array,
    gains: Array,
    backwards: bool,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """The blocks, the shared scales and the priors, or all that `backwards`.

    Each term's columns are multiplied by its row of `gains`. The whitened `residual` follows.
    """
    columns, sd, inclusion = model.columns, np.empty(len(model.entry)), np.empty(len(model.entry))
    if backwards:
        _move_priors(model, state, rng)
    for j in range(len(sd)):
        log_sd = 0.0
        for k in range(len(state.log_scales)):
            log_sd += state.log_scales[k] * columns.loadings[k, j]
        sd[j] = model.base_sd[j] * math.exp(log_sd)
        inclusion[j] = 1.0 if model.entry[j] < 0 else state.sparsity[model.entry[j]]
    position = Position(state.coefficients, state.log_scales, sd, residual)
    tuning = Tuning(state.widths, state.information, rate)
    for stage in range(2):
        if (stage == 1) == backwards:
            regression.move_blocks(
                kalman, columns, gains, inclusion, position, tuning, backwards, rng
            )
        else:
            regression.move_shared_scales(
                kalman, columns, gains, position, tuning, model.shared, backwards, rng
            )
    if not backwards:
        _move_priors(model, state, rng)

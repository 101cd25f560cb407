"""The backward passes over a `state_space.Filter`: the evidence for steps, and draws of the state.

A step at row t adds one to that row and to all later ones, as a shock to the level does. Its score
and its information are the first and minus the second derivative of the log likelihood in its size.
They are entries of Durbin and Koopman's (2012, section 4.4) r and N.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.regression import add_multiple
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    KEPT,
    LEVEL,
    LEVEL_GAIN,
    MEMORY,
    MEMORY_GAIN,
    ROOT,
    SLOPE,
    SLOPE_GAIN,
    SPAN,
    Filter,
    Rows,
    noise_variance,
    shock_variances,
    step_forward,
)


@inlined
def step_back(
    model: Filter, t: int, level: float, slope: float, memory: Array, own: float
) -> tuple[float, float]:
    """The transpose of `step_forward`: take a gradient in the state from row t + 1 to row t.

    `own` is the gradient in that row's innovation. `memory` changes in place.
    """
    step, lags, latest = model.steps[t], model.lags, memory[0]
    slope = step[KEPT] * slope + step[SPAN] * level
    own -= step[LEVEL_GAIN] * level + step[SLOPE_GAIN] * slope
    for k in range(len(lags)):
        memory[k] = earlier = lags[k] * latest + memory[k + 1]
        own -= step[MEMORY_GAIN + k] * earlier
    if len(lags):
        memory[0] += own
    return level + own, slope


@in_place
def step_scores(model: Filter, whitened: Array) -> None:
    """Replace a whitened series by the score of a step at each row."""
    level, slope, memory = 0.0, 0.0, on_stack(len(model.lags) + 1)
    for t in range(len(model.steps) - 1, -1, -1):
        level, slope = step_back(model, t, level, slope, memory, model.steps[t, ROOT] * whitened[t])
        whitened[t] = level


@vectorised
def step_scores_of_columns(model: Filter, table: Array, state: Array) -> None:
    """`step_scores` for each column of a table. `state` is zeros, as for `whiten_columns`."""
    level, slope, latest = state[LEVEL], state[SLOPE], state[len(state) - 1]
    for t in range(len(model.steps) - 1, -1, -1):
        step, row = model.steps[t], table[t]
        span, kept, root = step[SPAN], step[KEPT], step[ROOT]
        level_gain, slope_gain = step[LEVEL_GAIN], step[SLOPE_GAIN]
        for j in range(len(row)):
            slope[j] = earlier = kept * slope[j] + span * level[j]
            row[j] = root * row[j] - level_gain * level[j] - slope_gain * earlier
        for k in range(len(model.lags)):
            target, source = state[MEMORY + k], state[MEMORY + k + 1]
            gain, lag = step[MEMORY_GAIN + k], model.lags[k]
            for j in range(len(row)):
                target[j] = earlier = lag * latest[j] + source[j]
                row[j] -= gain * earlier
        for j in range(len(row)):
            latest[j] = state[MEMORY, j] + row[j]
            level[j] = row[j] = level[j] + row[j]


@in_place
def step_curvatures(model: Filter, out: Array) -> None:
    """Fill in the first column of N, over (row, state). Its first entry is a step's information."""
    size = out.shape[1]
    curvature = on_stack((size, size + 1))
    for t in range(len(model.steps) - 1, -1, -1):
        for side in range(2):
            for i in range(size):
                row, is_seen = curvature[i], side == 1 and (i == LEVEL or i == MEMORY)  # noqa: SIM109
                own = model.steps[t, ROOT] ** 2 if is_seen else 0.0
                row[LEVEL], row[SLOPE] = step_back(
                    model, t, row[LEVEL], row[SLOPE], row[MEMORY:], own
                )
            for i in range(size * (side == 0)):
                for j in range(i):
                    curvature[i, j], curvature[j, i] = curvature[j, i], curvature[i, j]
        for i in range(size):
            out[t, i] = curvature[LEVEL, i]


@in_place
def draw_states(
    rows: Rows,
    scales: Array,
    model: Filter,
    whitened: Array,
    shocks: Array,
    paths: Array,
    rng: np.random.Generator,
) -> None:
    """The simulation smoother of Durbin and Koopman (2002).

    It fills in the `shocks` and the `paths` of the level, the slope and the memory.
    """
    lags, count = model.lags, len(whitened)
    differences = paths[LEVEL]  # from the innovations of a series simulated from the prior
    # Here the state is the filter's prediction of that series' state, less the state itself.
    level, slope, memory = 0.0, 0.0, on_stack(len(lags) + 1)
    fill_shock_sds(rows, scales, model, shocks)
    for t in range(count):
        for part in range(3):
            shocks[part, t] *= rng.standard_normal() if shocks[part, t] else 0.0
        level, slope = level - shocks[LEVEL, t], slope - shocks[SLOPE, t]
        memory[0] -= shocks[MEMORY, t]
        noise = math.sqrt(noise_variance(rows, scales, t)) if rows.weight[t] > 0 else 0.0
        noise *= rng.standard_normal()
        level, slope, innovation = step_forward(model, t, level, slope, memory, noise)
        differences[t] = whitened[t] - model.steps[t, ROOT] * innovation

    level, slope, memory = 0.0, 0.0, on_stack(len(lags) + 1)
    for t in range(count - 1, -1, -1):
        own, variances = model.steps[t, ROOT] * differences[t], shock_variances(rows, scales, t)
        level, slope = step_back(model, t, level, slope, memory, own)
        shocks[LEVEL, t] += variances[LEVEL] * level
        shocks[SLOPE, t] += variances[SLOPE] * slope
        shocks[MEMORY, t] += variances[MEMORY] * memory[0] * (len(lags) > 0)
    fill_paths(model, shocks, paths)


@in_place
def fill_paths(model: Filter, shocks: Array, paths: Array) -> None:
    """The level, the slope and the memory that these shocks make. Both are over (part, row)."""
    level, slope, lags = 0.0, 0.0, model.lags
    for t in range(len(model.steps)):
        level, slope, latest = level + shocks[LEVEL, t], slope + shocks[SLOPE, t], shocks[MEMORY, t]
        for k in range(min(t, len(lags))):
            latest += lags[k] * paths[MEMORY, t - 1 - k]
        paths[LEVEL, t], paths[SLOPE, t], paths[MEMORY, t] = level, slope, latest
        level, slope = level + model.steps[t, SPAN] * slope, model.steps[t, KEPT] * slope


@in_place
def fill_shock_sds(rows: Rows, scales: Array, model: Filter, out: Array) -> None:
    """The prior sds of the shocks, over (part, row)."""
    for t in range(len(model.steps)):
        variances = shock_variances(rows, scales, t)
        for part in range(3):
            out[part, t] = math.sqrt(variances[part]) if part != MEMORY or len(model.lags) else 0.0


@jit
def respond(model: Filter, parts: Array, shocks: Array, out: Array) -> None:
    """The level plus the memory that each series of `shocks` makes, in its one of the `parts`."""
    paths = np.empty((3, len(model.steps)))
    for k in range(len(parts)):
        every = np.zeros(paths.shape)
        add_multiple(every[parts[k]], 1.0, shocks[k])
        fill_paths(model, every, paths)
        for t in range(len(model.steps)):
            out[k, t] = paths[LEVEL, t] + paths[MEMORY, t]


@in_place
def draw_many_states(
    rows: Rows,
    scales: Array,
    model: Filter,
    whitened: Array,
    shocks: Array,
    paths: Array,
    rng: np.random.Generator,
) -> None:
    """`draw_states` for each entry of `shocks`, over (draw, part, row). `paths` is room to work."""
    for draw in range(len(shocks)):
        draw_states(rows, scales, model, whitened, shocks[draw], paths, rng)

"""The backward passes of a Kalman filter: the evidence for steps, and draws of the state.

A step at row t adds one to that row and to all later rows, as a shock to the level does. Its score
is the derivative of the log likelihood with respect to its size, and its information is minus the
second derivative. They are the level's entries of r and N in the smoothing recursions of Durbin
and Koopman (2012, section 4.4):

    r[t - 1] = Z' v[t] / F[t] + L[t]' r[t]
    N[t - 1] = Z' Z / F[t] + L[t]' N[t] L[t]

Here v is the innovation and F its variance. Z picks the level plus the memory out of the state,
and L[t] carries an error in the predicted state from row t to the next.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.regression import add_multiple
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    DAMPING,
    INVERSE_SD,
    LEVEL,
    LEVEL_GAIN,
    MEMORY,
    MEMORY_GAIN,
    PART_COUNT,
    SLOPE,
    SLOPE_GAIN,
    SPAN,
    KalmanFilter,
    RowInputs,
    noise_variance,
    shock_variances,
    step_forward,
)


@inlined
def step_back(
    kalman: KalmanFilter,
    t: int,
    level: float,
    slope: float,
    memory: Array,
    scaled_innovation: float,
) -> tuple[float, float]:
    """Take r back over row t, which is the transpose of `step_forward`.

    `level`, `slope` and `memory` are the entries of r, and `scaled_innovation` is v[t] / F[t].
    Returns the new entries for the level and the slope. `memory` changes in place.
    """
    entries = kalman.table[t]
    lags = kalman.ar_coefficients
    latest = memory[0]
    slope = entries[DAMPING] * slope + entries[SPAN] * level
    smoothing_error = scaled_innovation
    smoothing_error -= entries[LEVEL_GAIN] * level + entries[SLOPE_GAIN] * slope
    for k in range(len(lags)):
        earlier = lags[k] * latest + memory[k + 1]
        memory[k] = earlier
        smoothing_error -= entries[MEMORY_GAIN + k] * earlier
    if len(lags):
        memory[0] += smoothing_error
    return level + smoothing_error, slope


@in_place
def step_scores(kalman: KalmanFilter, whitened: Array) -> None:
    """Replace a whitened series by the score of a step at each row."""
    level = slope = 0.0
    memory = on_stack(len(kalman.ar_coefficients) + 1)
    for t in range(len(kalman.table) - 1, -1, -1):
        scaled_innovation = kalman.table[t, INVERSE_SD] * whitened[t]
        level, slope = step_back(kalman, t, level, slope, memory, scaled_innovation)
        whitened[t] = level


@vectorised
def step_scores_of_columns(kalman: KalmanFilter, table: Array, workspace: Array) -> None:
    """Apply `step_scores` to each column of a table over (row, column).

    `workspace` must be zeros, in the shape that `state_space.whiten_columns` takes. This is
    `step_back` with the loop over the columns innermost, where it can be vectorised.
    """
    level, slope = workspace[LEVEL], workspace[SLOPE]
    latest = workspace[len(workspace) - 1]
    for t in range(len(kalman.table) - 1, -1, -1):
        entries = kalman.table[t]
        row = table[t]  # it holds the smoothing errors until the last loop
        span, damping, inverse_sd = entries[SPAN], entries[DAMPING], entries[INVERSE_SD]
        level_gain, slope_gain = entries[LEVEL_GAIN], entries[SLOPE_GAIN]
        for j in range(len(row)):
            earlier = damping * slope[j] + span * level[j]
            slope[j] = earlier
            row[j] = inverse_sd * row[j] - level_gain * level[j] - slope_gain * earlier
        for k in range(len(kalman.ar_coefficients)):
            target, source = workspace[MEMORY + k], workspace[MEMORY + k + 1]
            gain = entries[MEMORY_GAIN + k]
            coefficient = kalman.ar_coefficients[k]
            for j in range(len(row)):
                earlier = coefficient * latest[j] + source[j]
                target[j] = earlier
                row[j] -= gain * earlier
        for j in range(len(row)):
            latest[j] = workspace[MEMORY, j] + row[j]
            level[j] = row[j] = level[j] + row[j]


@in_place
def step_curvatures(kalman: KalmanFilter, out: Array) -> None:
    """Fill `out`, over (row, entry of the state), with the level's column of N.

    So ``out[t, LEVEL]`` is the information about a step at row t.
    """
    size = out.shape[1]
    curvature = on_stack((size, size + 1))  # N, with the memory's spare entry in each row
    for t in range(len(kalman.table) - 1, -1, -1):
        # `step_back` on every row multiplies N by L from the right. Doing that twice, with a
        # transposition in between, gives L' N L. The second time also adds Z' Z / F.
        for side in range(2):
            for i in range(size):
                row = curvature[i]
                precision = 0.0
                if side == 1 and (i == LEVEL or i == MEMORY):  # noqa: SIM109
                    precision = kalman.table[t, INVERSE_SD] ** 2
                row[LEVEL], row[SLOPE] = step_back(
                    kalman, t, row[LEVEL], row[SLOPE], row[MEMORY:], precision
                )
            if side == 0:
                for i in range(size):
                    for j in range(i):
                        curvature[i, j], curvature[j, i] = curvature[j, i], curvature[i, j]
        for i in range(size):
            out[t, i] = curvature[LEVEL, i]


@in_place
def draw_states(
    rows: RowInputs,
    scales: Array,
    kalman: KalmanFilter,
    whitened: Array,
    shocks: Array,
    paths: Array,
    rng: np.random.Generator,
) -> None:
    """Draw the state from its posterior by the simulation smoother of Durbin and Koopman (2002).

    Shocks and a series are simulated from the prior. Adding the smoothed shocks of the difference
    between the observed series and the simulated one makes them a draw from the posterior.

    `kalman` and `whitened` come from `run_filter`. The draw goes into `shocks` and `paths`, which
    are both over (part of the state, row).
    """
    order = len(kalman.ar_coefficients)
    differences = paths[LEVEL]  # a workspace until `fill_paths` overwrites it

    # Simulate and filter in one pass. Only the filter's error is needed for that, so these three
    # hold its prediction of the simulated state, minus that state.
    level = slope = 0.0
    memory = on_stack(order + 1)
    fill_shock_sds(rows, scales, kalman, shocks)
    for t in range(len(whitened)):
        for part in range(PART_COUNT):
            if shocks[part, t] != 0:
                shocks[part, t] *= rng.standard_normal()
        level -= shocks[LEVEL, t]
        slope -= shocks[SLOPE, t]
        memory[0] -= shocks[MEMORY, t]
        noise_sd = math.sqrt(noise_variance(rows, scales, t)) if rows.weight[t] > 0 else 0.0
        noise = noise_sd * rng.standard_normal()
        level, slope, innovation = step_forward(kalman, t, level, slope, memory, noise)
        differences[t] = whitened[t] - kalman.table[t, INVERSE_SD] * innovation

    # A smoothed shock is its prior variance times its entry of r, which these three hold next.
    level = slope = 0.0
    memory = on_stack(order + 1)
    for t in range(len(whitened) - 1, -1, -1):
        scaled_innovation = kalman.table[t, INVERSE_SD] * differences[t]
        variances = shock_variances(rows, scales, t)
        level, slope = step_back(kalman, t, level, slope, memory, scaled_innovation)
        shocks[LEVEL, t] += variances[LEVEL] * level
        shocks[SLOPE, t] += variances[SLOPE] * slope
        if order:
            shocks[MEMORY, t] += variances[MEMORY] * memory[0]
    fill_paths(kalman, shocks, paths)


@in_place
def draw_many_states(
    rows: RowInputs,
    scales: Array,
    kalman: KalmanFilter,
    whitened: Array,
    shocks: Array,
    workspace: Array,
    rng: np.random.Generator,
) -> None:
    """Fill `shocks`, over (draw, part of the state, row), with independent posterior draws.

    `workspace` has the shape of one draw. The other arguments are those of `draw_states`.
    """
    for draw in range(len(shocks)):
        draw_states(rows, scales, kalman, whitened, shocks[draw], workspace, rng)


@in_place
def fill_paths(kalman: KalmanFilter, shocks: Array, paths: Array) -> None:
    """Run the state equations from `shocks` to `paths`. Both are over (part of the state, row)."""
    lags = kalman.ar_coefficients
    level = slope = 0.0
    for t in range(len(kalman.table)):
        level += shocks[LEVEL, t]
        slope += shocks[SLOPE, t]
        memory = shocks[MEMORY, t]
        for k in range(min(t, len(lags))):
            memory += lags[k] * paths[MEMORY, t - 1 - k]
        paths[LEVEL, t] = level
        paths[SLOPE, t] = slope
        paths[MEMORY, t] = memory
        level += kalman.table[t, SPAN] * slope
        slope *= kalman.table[t, DAMPING]


@in_place
def fill_shock_sds(rows: RowInputs, scales: Array, kalman: KalmanFilter, out: Array) -> None:
    """Fill `out`, over (part of the state, row), with the prior sds of the shocks."""
    has_memory = len(kalman.ar_coefficients) > 0
    for t in range(len(kalman.table)):
        variances = shock_variances(rows, scales, t)
        for part in range(PART_COUNT):
            out[part, t] = math.sqrt(variances[part]) if part != MEMORY or has_memory else 0.0


@jit
def fill_shock_responses(kalman: KalmanFilter, parts: Array, shocks: Array, out: Array) -> None:
    """Compute the response of the level plus the memory to each of several series of shocks.

    `shocks` and `out` are over (series, row). Series k acts on the part ``parts[k]`` of the state,
    while the other parts get no shocks.
    """
    paths = np.empty((PART_COUNT, len(kalman.table)))
    for k in range(len(parts)):
        shocks_by_part = np.zeros(paths.shape)
        add_multiple(shocks_by_part[parts[k]], 1.0, shocks[k])
        fill_paths(kalman, shocks_by_part, paths)
        for t in range(len(kalman.table)):
            out[k, t] = paths[LEVEL, t] + paths[MEMORY, t]

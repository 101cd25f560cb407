"""The Kalman filter of a damped local linear trend plus an autoregression, observed with noise.

    level[t] = level[t - 1] + span[t] * slope[t - 1] + level shock
    slope[t] = exp(-1 / fading) * slope[t - 1] + slope shock
    memory[t] = sum_k lags[k] * memory[t - 1 - k] + memory shock
    z[t] = level[t] + memory[t] + noise

The autoregression is called the memory, and `lags` holds its coefficients. The state consists of
the level, the slope, and one past value of the memory for each lag. It is zero before the first
row, so that row's shocks are its initial values. Over a span of zero, the level and the slope do
not change. The recursions are those of Durbin and Koopman (2012), section 4.3.

For speed, the functions pass the level and the slope as plain numbers. Only the memory's values
are an array. It has the latest value first, and one spare entry at the end to shift them into.

Other terms are sampled with this state integrated out. They need only `whiten`, which turns a
series with this model's covariance into independent standard normals.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.running_products import keep_in_range
from bayeswave.samplers.stack_arrays import on_stack

# The three parts of the state, in the order of every array over them.
LEVEL = 0
SLOPE = 1
MEMORY = 2
PART_COUNT = 3

#: The entries of the vector `scales`. The first three are in the order of the parts of the state,
#: so `LEVEL`, `SLOPE` and `MEMORY` index them.
SCALES = (
    "first_level",  # the sd of the level at the first row
    "first_slope",  # the sd of the slope at the first row
    "first_memory",  # the sd of the memory at the first row
    "level",  # the sd of the level's shock over a span of one
    "slope",  # the sd of the slope's shock over a span of one
    "memory",  # the sd of the memory's shock from the third row on
    "noise",  # the sd of the noise that `RowInputs.volatility` multiplies
    "rounding",  # the sd of further noise, which the volatility does not multiply
    "fading",  # the number of rows in which the slope decays by a factor of e
    "second_memory",  # the sd of the memory's shock at the second row
)
LEVEL_SD = SCALES.index("level")
SLOPE_SD = SCALES.index("slope")
MEMORY_SD = SCALES.index("memory")
NOISE_SD = SCALES.index("noise")
ROUNDING_SD = SCALES.index("rounding")
FADING = SCALES.index("fading")
SECOND_MEMORY_SD = SCALES.index("second_memory")

# The columns of `KalmanFilter.table`.
SPAN = 0  # the time from this row to the next
DAMPING = 1  # the factor by which the slope decays from this row to the next
INVERSE_SD = 2  # one over the sd of the innovation, or zero at a gap
LEVEL_GAIN = 3  # the Kalman gain of the level
SLOPE_GAIN = 4  # the Kalman gain of the slope
MEMORY_GAIN = 5  # the Kalman gain of the memory's latest value; those of earlier values follow

#: The workspace of `whiten_columns` has one row for each lag and this many more: for the level,
#: the slope, the memory's spare entry and the memory's prediction.
EXTRA_WORKSPACE_ROWS = 4


class RowInputs(NamedTuple):
    """The inputs of the model that vary from row to row.

    Attributes
    ----------
    span
        The time since the row before.
    volatility
        A factor on the sds of the noise and of the memory's shock.
    weight
        A factor on the precision of the noise. It is zero at a gap.
    shock_weight
        A factor on the precision of the memory's shock.
    """

    span: Array
    volatility: Array
    weight: Array
    shock_weight: Array


class KalmanFilter(NamedTuple):
    """The part of a Kalman filter that does not depend on the observed values.

    Attributes
    ----------
    table
        The transition, the innovation's inverse sd and the Kalman gains, over (row, column). The
        columns are `SPAN` to `MEMORY_GAIN`.
    ar_coefficients
        The coefficients of the memory's autoregression. Without a memory there are none.
    """

    table: Array
    ar_coefficients: Array

    @classmethod
    def empty(cls, rows: int, lags: int) -> "KalmanFilter":
        """Allocate a filter. Its `ar_coefficients` must be set before `run_filter`."""
        return cls(np.zeros((rows, MEMORY_GAIN + lags)), np.zeros(lags))


@inlined
def step_forward(
    kalman: KalmanFilter, t: int, level: float, slope: float, memory: Array, z: float
) -> tuple[float, float, float]:
    """Update the predicted state with the value `z` at row t, and predict the next row's state.

    Returns the predicted level and slope, and the innovation at row t. `memory` changes in place.
    """
    entries = kalman.table[t]
    lags = kalman.ar_coefficients
    innovation = z - memory[0] - level
    predicted = 0.0
    for k in range(len(lags) - 1, -1, -1):
        updated = memory[k] + entries[MEMORY_GAIN + k] * innovation
        memory[k + 1] = updated
        predicted += lags[k] * updated
    memory[0] = predicted
    slope += entries[SLOPE_GAIN] * innovation
    level += entries[LEVEL_GAIN] * innovation + entries[SPAN] * slope
    return level, entries[DAMPING] * slope, innovation


@inlined
def shock_variances(rows: RowInputs, scales: Array, t: int) -> tuple[float, float, float]:
    """Return the variances of the shocks to the level, the slope and the memory at row t."""
    memory_factor = rows.volatility[t] ** 2 / rows.shock_weight[t]
    if t == 0:
        return scales[LEVEL] ** 2, scales[SLOPE] ** 2, memory_factor * scales[MEMORY] ** 2
    span = rows.span[t]
    memory_sd = scales[SECOND_MEMORY_SD if t == 1 else MEMORY_SD]
    return span * scales[LEVEL_SD] ** 2, span * scales[SLOPE_SD] ** 2, memory_factor * memory_sd**2


@inlined
def noise_variance(rows: RowInputs, scales: Array, t: int) -> float:
    """Return the variance of the noise at row t, which must not be a gap."""
    volatile_variance = (scales[NOISE_SD] * rows.volatility[t]) ** 2
    return (volatile_variance + scales[ROUNDING_SD] ** 2) / rows.weight[t]


@inlined
def _advance_memory_covariances(
    kalman: KalmanFilter, t: int, covariances: Array, with_z: Array, precision: float
) -> None:
    """Update the covariances that involve the memory with row t, and predict them for the next row.

    `covariances` is over (entry of the state, value of the memory). `with_z` holds the covariance
    of each entry of the state with z[t], and `precision` is that of the innovation. The memory's
    gains at row t are stored in the filter.
    """
    entries = kalman.table[t]
    lags = kalman.ar_coefficients
    # The covariances of the memory's next value with the level and the slope, and its variance.
    next_with_level = next_with_slope = next_variance = 0.0
    for i in range(len(lags) - 1, -1, -1):
        # Value i of the memory becomes value i + 1 at the next row.
        gain = with_z[MEMORY + i] * precision
        entries[MEMORY_GAIN + i] = gain
        with_slope = covariances[SLOPE, i] - gain * with_z[SLOPE]
        with_level = covariances[LEVEL, i] - gain * with_z[LEVEL] + entries[SPAN] * with_slope
        damped = entries[DAMPING] * with_slope
        covariances[LEVEL, i + 1] = with_level
        covariances[SLOPE, i + 1] = damped
        next_with_level += lags[i] * with_level
        next_with_slope += lags[i] * entries[DAMPING] * with_slope

        source, target = covariances[MEMORY + i], covariances[MEMORY + i + 1]
        with_next = 0.0
        for j in range(len(lags)):
            updated = source[j] - gain * with_z[MEMORY + j]
            target[j + 1] = updated
            with_next += lags[j] * updated
        target[0] = with_next
        next_variance += lags[i] * with_next
    covariances[LEVEL, 0] = next_with_level
    covariances[SLOPE, 0] = next_with_slope
    covariances[MEMORY, 0] = next_variance
    for j in range(1, len(lags)):
        covariances[MEMORY, j] = covariances[MEMORY + j, 0]


@in_place
def run_filter(
    rows: RowInputs, scales: Array, kalman: KalmanFilter, z: Array, whitened: Array
) -> float:
    """Run the Kalman filter over `z`, and return the log likelihood up to a constant.

    It fills `kalman.steps`, and fills `whitened` with the innovations divided by their sds.
    """
    order = len(kalman.ar_coefficients)
    # The predicted state, and its covariance. The trend's block of that is three plain numbers.
    level = slope = 0.0
    memory = on_stack(order + 1)
    level_variance = slope_variance = level_with_slope = 0.0
    with_z = on_stack(MEMORY + order + 1)
    memory_covariances = on_stack((MEMORY + order + 1, order + 1))

    usual_damping = math.exp(-1 / scales[FADING])
    log_likelihood = 0.0
    inverse_sds = 1.0  # a running product
    for t in range(len(z)):
        # Add this row's shocks, and find the covariances of the state with z[t].
        variances = shock_variances(rows, scales, t)
        level_variance += variances[LEVEL]
        slope_variance += variances[SLOPE]
        level_with_z = level_variance
        slope_with_z = level_with_slope
        memory_with_z = 0.0
        if order:
            memory_covariances[MEMORY, 0] += variances[MEMORY]
            with_z[LEVEL] = level_with_z = level_variance + memory_covariances[LEVEL, 0]
            with_z[SLOPE] = slope_with_z = level_with_slope + memory_covariances[SLOPE, 0]
            for k in range(order):
                with_z[MEMORY + k] = memory_covariances[LEVEL, k] + memory_covariances[MEMORY, k]
            memory_with_z = with_z[MEMORY]
        precision = 0.0  # of the innovation
        if rows.weight[t] > 0:
            # The sum is a variance, which only rounding can make negative.
            precision = 1 / (abs(level_with_z + memory_with_z) + noise_variance(rows, scales, t))

        entries = kalman.table[t]
        span = rows.span[t + 1] if t + 1 < len(z) else 1.0
        damping = usual_damping if span else 1.0
        entries[SPAN] = span
        entries[DAMPING] = damping
        entries[INVERSE_SD] = math.sqrt(precision)
        entries[LEVEL_GAIN] = level_with_z * precision
        entries[SLOPE_GAIN] = slope_with_z * precision

        # Condition the covariance on z[t], and carry it to the next row.
        level_variance -= level_with_z * level_with_z * precision
        level_with_slope -= level_with_z * slope_with_z * precision
        slope_variance -= slope_with_z * slope_with_z * precision
        level_variance += span * (2 * level_with_slope + span * slope_variance)
        level_with_slope = damping * (level_with_slope + span * slope_variance)
        slope_variance *= damping * damping
        if order:
            _advance_memory_covariances(kalman, t, memory_covariances, with_z, precision)

        level, slope, innovation = step_forward(kalman, t, level, slope, memory, z[t])
        whitened[t] = innovation * entries[INVERSE_SD]
        log_likelihood -= 0.5 * innovation * innovation * precision
        inverse_sds *= entries[INVERSE_SD] if precision else 1.0
        log_likelihood, inverse_sds = keep_in_range(log_likelihood, inverse_sds)
    return log_likelihood + math.log(inverse_sds)


@in_place
def whiten(kalman: KalmanFilter, series: Array) -> None:
    """Replace a series by its innovations divided by their sds. Gaps become zeros."""
    level = slope = 0.0
    memory = on_stack(len(kalman.ar_coefficients) + 1)
    for t in range(len(kalman.table)):
        level, slope, innovation = step_forward(kalman, t, level, slope, memory, series[t])
        series[t] = innovation * kalman.table[t, INVERSE_SD]


@vectorised
def whiten_columns(kalman: KalmanFilter, first_row: int, table: Array, workspace: Array) -> None:
    """Apply `whiten` to each column of a table over (row, column) that begins at `first_row`.

    `workspace` is over (lags + `EXTRA_WORKSPACE_ROWS`, column), and must be zeros at row 0. It is
    left with each column's predicted state, so a further call can go on with the next rows.

    This is `step_forward` with the loop over the columns innermost, where it can be vectorised.
    """
    level, slope = workspace[LEVEL], workspace[SLOPE]
    predicted = workspace[len(workspace) - 1]
    for t in range(len(table)):
        entries = kalman.table[first_row + t]
        row = table[t]
        latest = workspace[MEMORY]
        span, damping, inverse_sd = entries[SPAN], entries[DAMPING], entries[INVERSE_SD]
        level_gain, slope_gain = entries[LEVEL_GAIN], entries[SLOPE_GAIN]
        if len(kalman.ar_coefficients):
            for j in range(len(row)):
                row[j] -= predicted[j]
                latest[j] = predicted[j]
                predicted[j] = 0.0
            for k in range(len(kalman.ar_coefficients) - 1, -1, -1):
                source, target = workspace[MEMORY + k], workspace[MEMORY + k + 1]
                gain = entries[MEMORY_GAIN + k]
                coefficient = kalman.ar_coefficients[k]
                for j in range(len(row)):
                    updated = source[j] + gain * (row[j] - level[j])
                    target[j] = updated
                    predicted[j] += coefficient * updated
        for j in range(len(row)):
            innovation = row[j] - level[j]
            updated = slope[j] + slope_gain * innovation
            level[j] += level_gain * innovation + span * updated
            slope[j] = damping * updated
            row[j] = inverse_sd * innovation

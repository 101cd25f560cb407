"""The Kalman filter of a local linear trend plus an autoregression, seen in noise.

    level[t] = level[t - 1] + span[t] * slope[t - 1] + level shock
    slope[t] = exp(-1 / fading) * slope[t - 1] + slope shock
    memory[t] = the sum over k of lags[k] * memory[t - 1 - k] + memory shock
    z[t] = level[t] + memory[t] + noise

The state is the level, the slope, and as many values of the memory as it has lags. It starts from
zero, so the first row's shocks are its first values. Over a span of zero, the level and the slope
stay as they are. The recursions are those of Durbin and Koopman
(2012), section 4.3. For speed the level and the slope are plain numbers, and only the memory's
values are an array: the latest first, and one spare entry at the end.

Other terms are sampled with this state integrated out. They need only `whiten`, which turns a
series with this model's covariance into independent standard normals.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack

#: The parts of the state, in the order of every array over them.
LEVEL, SLOPE, MEMORY = 0, 1, 2
#: The entries of the vector of scales. All but `fading` are standard deviations. Those of the
#: level and the slope are for a span of one. The first row's shocks have their own, and so has the
#: memory's at the second row. `rounding` is noise that `volatility` leaves alone.
SCALES = (
    "first_level", "first_slope", "first_memory", "level", "slope", "memory", "noise", "rounding",
    "fading", "second_memory",
)  # fmt: skip
LEVEL_SD, SLOPE_SD, MEMORY_SD, NOISE_SD, ROUNDING_SD, FADING, SECOND_MEMORY_SD = range(3, 10)
#: The columns of `Filter.steps`: the time to the next row, and the share of the slope that is kept
#: until then; one over the sd of the innovation, or zero at a gap; and the Kalman gains.
SPAN, KEPT, ROOT, LEVEL_GAIN, SLOPE_GAIN, MEMORY_GAIN = range(6)


class Rows(NamedTuple):
    """What is given for each row.

    `span` is the time since the row before. `volatility` multiplies the sd of the noise and of the
    memory's shock. `weight` multiplies the noise's precision, and is zero at a gap. `shock_weight`
    multiplies that of the memory's shock.
    """

    span: Array
    volatility: Array
    weight: Array
    shock_weight: Array


class Filter(NamedTuple):
    """The part of a Kalman filter that does not depend on the data. `steps` has a row for each."""

    steps: Array
    lags: Array

    @classmethod
    def empty(cls, rows: int, lags: int) -> "Filter":
        """Room for `run_filter`, which needs the `lags` filled in."""
        return cls(np.zeros((rows, MEMORY_GAIN + lags)), np.zeros(lags))


@inlined
def step_forward(
    model: Filter, t: int, level: float, slope: float, memory: Array, z: float
) -> tuple[float, float, float]:
    """Correct the predicted state by the value `z` at row t, and predict that of the next row.

    Returns the new level and slope, and the innovation. `memory` changes in place.
    """
    step, lags = model.steps[t], model.lags
    innovation, predicted = z - memory[0] - level, 0.0
    for k in range(len(lags) - 1, -1, -1):
        memory[k + 1] = corrected = memory[k] + step[MEMORY_GAIN + k] * innovation
        predicted += lags[k] * corrected
    memory[0] = predicted
    slope += step[SLOPE_GAIN] * innovation
    level += step[LEVEL_GAIN] * innovation + step[SPAN] * slope
    return level, step[KEPT] * slope, innovation


@inlined
def shock_variances(rows: Rows, scales: Array, t: int) -> tuple[float, float, float]:
    """The variances of the shocks to the level, the slope and the memory at row t."""
    factor = rows.volatility[t] ** 2 / rows.shock_weight[t]
    if t == 0:
        return scales[LEVEL] ** 2, scales[SLOPE] ** 2, factor * scales[MEMORY] ** 2
    span, memory_sd = rows.span[t], scales[SECOND_MEMORY_SD if t == 1 else MEMORY_SD]
    return span * scales[LEVEL_SD] ** 2, span * scales[SLOPE_SD] ** 2, factor * memory_sd**2


@inlined
def noise_variance(rows: Rows, scales: Array, t: int) -> float:
    """The variance of the noise at a row that has a value."""
    own = (scales[NOISE_SD] * rows.volatility[t]) ** 2
    return (own + scales[ROUNDING_SD] ** 2) / rows.weight[t]


@inlined
def _step_memory_covariances(
    model: Filter, t: int, covariances: Array, with_value: Array, precision: float
) -> None:
    """Correct by row t, and predict for the next row, the covariances that involve the memory.

    `covariances` is over (entry of the state, value of the memory). `with_value` holds each entry's
    covariance with the row's value, whose variance is one over `precision`.
    """
    step, lags = model.steps[t], model.lags
    with_level = with_slope = variance = 0.0
    for i in range(len(lags) - 1, -1, -1):
        step[MEMORY_GAIN + i] = gain = with_value[MEMORY + i] * precision
        slope = covariances[SLOPE, i] - gain * with_value[SLOPE]
        level = covariances[LEVEL, i] - gain * with_value[LEVEL] + step[SPAN] * slope
        covariances[LEVEL, i + 1], covariances[SLOPE, i + 1] = level, step[KEPT] * slope
        with_level += lags[i] * level
        with_slope += lags[i] * step[KEPT] * slope
        source, target, with_next = covariances[MEMORY + i], covariances[MEMORY + i + 1], 0.0
        for j in range(len(lags)):
            target[j + 1] = corrected = source[j] - gain * with_value[MEMORY + j]
            with_next += lags[j] * corrected
        target[0] = with_next
        variance += lags[i] * with_next
    covariances[LEVEL, 0], covariances[SLOPE, 0] = with_level, with_slope
    covariances[MEMORY, 0] = variance
    for j in range(1, len(lags)):
        covariances[MEMORY, j] = covariances[MEMORY + j, 0]


@in_place
def run_filter(rows: Rows, scales: Array, model: Filter, z: Array, whitened: Array) -> float:
    """Fill in the filter and the `whitened` z. Returns z's log likelihood, but for a constant."""
    count = len(model.lags)
    memory, with_value = on_stack(count + 1), on_stack(MEMORY + count + 1)
    covariances = on_stack((MEMORY + count + 1, count + 1))
    level = slope = level_variance = slope_variance = between = 0.0
    kept_by_a_step, total, product = math.exp(-1 / scales[FADING]), 0.0, 1.0
    for t in range(len(z)):
        shocks = shock_variances(rows, scales, t)
        level_variance += shocks[LEVEL]
        slope_variance += shocks[SLOPE]
        with_level, with_slope, with_memory = level_variance, between, 0.0
        if count:
            covariances[MEMORY, 0] += shocks[MEMORY]
            with_value[LEVEL] = with_level = level_variance + covariances[LEVEL, 0]
            with_value[SLOPE] = with_slope = between + covariances[SLOPE, 0]
            for k in range(count):
                with_value[MEMORY + k] = covariances[LEVEL, k] + covariances[MEMORY, k]
            with_memory = with_value[MEMORY]
        precision = 0.0
        if rows.weight[t] > 0:
            precision = 1 / (abs(with_level + with_memory) + noise_variance(rows, scales, t))

        step, span = model.steps[t], rows.span[t + 1] if t + 1 < len(z) else 1.0
        kept = kept_by_a_step if span else 1.0
        step[SPAN], step[KEPT], step[ROOT] = span, kept, math.sqrt(precision)
        step[LEVEL_GAIN], step[SLOPE_GAIN] = with_level * precision, with_slope * precision
        level_variance -= with_level * with_level * precision
        between -= with_level * with_slope * precision
        slope_variance -= with_slope * with_slope * precision
        level_variance += span * (2 * between + span * slope_variance)
        between = kept * (between + span * slope_variance)
        slope_variance *= kept * kept
        if count:
            _step_memory_covariances(model, t, covariances, with_value, precision)

        level, slope, innovation = step_forward(model, t, level, slope, memory, z[t])
        whitened[t] = innovation * step[ROOT]
        total -= 0.5 * innovation * innovation * precision
        product *= step[ROOT] if precision else 1.0
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@in_place
def whiten(model: Filter, series: Array) -> None:
    """Replace a series by its innovations over their sds."""
    level, slope, memory = 0.0, 0.0, on_stack(len(model.lags) + 1)
    for t in range(len(model.steps)):
        level, slope, innovation = step_forward(model, t, level, slope, memory, series[t])
        series[t] = innovation * model.steps[t, ROOT]


@vectorised
def whiten_columns(model: Filter, first: int, table: Array, state: Array) -> None:
    """`whiten` for each column of a table over (row, column), which begins at the row `first`.

    `state` is over (2 + lags + 2, column). It starts as zeros, and leads on to the next rows.
    """
    level, slope, predicted = state[LEVEL], state[SLOPE], state[len(state) - 1]
    for t in range(len(table)):
        step, row, latest = model.steps[first + t], table[t], state[MEMORY]
        span, kept, root = step[SPAN], step[KEPT], step[ROOT]
        level_gain, slope_gain = step[LEVEL_GAIN], step[SLOPE_GAIN]
        if len(model.lags):
            for j in range(len(row)):
                row[j] -= predicted[j]
                latest[j], predicted[j] = predicted[j], 0.0
            for k in range(len(model.lags) - 1, -1, -1):
                source, target = state[MEMORY + k], state[MEMORY + k + 1]
                gain, lag = step[MEMORY_GAIN + k], model.lags[k]
                for j in range(len(row)):
                    target[j] = corrected = source[j] + gain * (row[j] - level[j])
                    predicted[j] += lag * corrected
        for j in range(len(row)):
            innovation = row[j] - level[j]
            corrected = slope[j] + slope_gain * innovation
            level[j] += level_gain * innovation + span * corrected
            slope[j], row[j] = kept * corrected, root * innovation

"""The Kalman filter and smoother of a local linear trend plus an autoregression, seen in noise.

    level[t] = level[t - 1] + span[t] * slope[t - 1] + level shock
    slope[t] = exp(-span[t] / fading) * slope[t - 1] + slope shock
    memory[t] = the sum over k of lags[k] * memory[t - 1 - k] + memory shock
    z[t] = level[t] + memory[t] + noise

The state is the level, the slope, and as many values of the memory as it has lags. It starts from
zero, so the first row's shocks are its first values. The recursions are those of Durbin and Koopman
(2012), sections 4.3 to 4.5.

Other terms are sampled with this state integrated out. They need only `whiten`, which turns a
series with this model's covariance into independent standard normals.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit
from bayeswave.core.typing import Array

#: The entries of the state. Earlier values of the memory follow its latest.
LEVEL, SLOPE, MEMORY = 0, 1, 2
#: The entries of the vector of scales. All but `fading` are standard deviations. Those of the
#: level and the slope are for a span of one. The first row's shocks have their own, and so has the
#: memory's at the second row.
#: `rounding` is noise that `volatility` leaves alone.
SCALES = (
    "first_level", "first_slope", "first_memory", "level", "slope", "memory", "noise", "rounding",
    "fading", "second_memory",
)  # fmt: skip
_LEVEL_SD, _SLOPE_SD, _MEMORY_SD, _NOISE_SD, _ROUNDING_SD, _FADING, _SECOND_MEMORY_SD = range(3, 10)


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
    """The part of a Kalman filter that does not depend on the data.

    `kept` is the share of the slope that reaches each row, `gains` is over (row, state), and `root`
    is one over the sd of each row's innovation, or zero at a gap.
    """

    span: Array
    kept: Array
    lags: Array
    gains: Array
    root: Array


@inlined
def advance(model: Filter, t: int, state: Array) -> None:
    """Take a state from row t - 1 to row t, without shocks."""
    state[LEVEL] += model.span[t] * state[SLOPE]
    state[SLOPE] *= model.kept[t]
    latest = 0.0
    for k in range(len(model.lags) - 1, -1, -1):
        latest += model.lags[k] * state[MEMORY + k]
        state[MEMORY + k] = state[MEMORY + k - 1] if k else latest


@inlined
def retreat(model: Filter, t: int, gradient: Array) -> None:
    """The transpose of `advance`: take a gradient in the state from row t to row t - 1."""
    gradient[SLOPE] = model.kept[t] * gradient[SLOPE] + model.span[t] * gradient[LEVEL]
    count = len(model.lags)
    latest = gradient[MEMORY] if count else 0.0
    for k in range(count):
        older = gradient[MEMORY + k + 1] if k + 1 < count else 0.0
        gradient[MEMORY + k] = model.lags[k] * latest + older


@inlined
def observed(state: Array) -> float:
    """The part of a state that a row shows."""
    return state[LEVEL] + state[MEMORY] if len(state) > MEMORY else state[LEVEL]


@inlined
def carry_error(model: Filter, t: int, error: Array) -> None:
    """Take an error in the predicted state from row t - 1 to row t. The filter corrects a part."""
    seen = observed(error)
    for i in range(len(error)):
        error[i] -= model.gains[t - 1, i] * seen
    advance(model, t, error)


@inlined
def carry_gradient(model: Filter, t: int, gradient: Array, own: float) -> None:
    """The transpose of `carry_error`, from row t + 1 to row t, plus that row's `own` gradient."""
    if t + 1 < len(model.span):
        retreat(model, t + 1, gradient)
    for i in range(len(gradient)):
        own -= model.gains[t, i] * gradient[i]
    gradient[LEVEL] += own
    if len(gradient) > MEMORY:
        gradient[MEMORY] += own


@inlined
def _shock_sds(rows: Rows, scales: Array, t: int) -> tuple[float, float, float]:
    """The sds of the shocks to the level, the slope and the memory at row t."""
    factor = rows.volatility[t]
    factor /= 1.0 if rows.shock_weight[t] == 1 else math.sqrt(rows.shock_weight[t])
    if t == 0:
        return scales[LEVEL], scales[SLOPE], scales[MEMORY] * factor
    root = 1.0 if rows.span[t] == 1 else math.sqrt(rows.span[t])
    memory = scales[_SECOND_MEMORY_SD if t == 1 else _MEMORY_SD] * factor
    return root * scales[_LEVEL_SD], root * scales[_SLOPE_SD], memory


@inlined
def _noise_variance(rows: Rows, scales: Array, t: int) -> float:
    own = (scales[_NOISE_SD] * rows.volatility[t]) ** 2
    return (own + scales[_ROUNDING_SD] ** 2) / rows.weight[t]


@inlined
def _advance_covariance(model: Filter, t: int, covariance: Array, latest: Array) -> None:
    """`advance`, applied to both sides of a symmetric matrix. `latest` is room to work in."""
    size, count = len(covariance), len(model.lags)
    span, kept = model.span[t], model.kept[t]
    if count:
        for j in range(size):
            total = 0.0
            for k in range(count):
                total += model.lags[k] * covariance[j, MEMORY + k]
            latest[j] = total
        total = 0.0
        for k in range(count):
            total += model.lags[k] * latest[MEMORY + k]
        for i in range(size - 1, MEMORY, -1):
            for j in range(size - 1, MEMORY, -1):
                covariance[i, j] = covariance[i - 1, j - 1]
            covariance[i, LEVEL] = covariance[i - 1, LEVEL]
            covariance[i, SLOPE] = covariance[i - 1, SLOPE]
            covariance[i, MEMORY] = latest[i - 1]
        covariance[MEMORY, MEMORY] = total
        covariance[MEMORY, LEVEL], covariance[MEMORY, SLOPE] = latest[LEVEL], latest[SLOPE]
        for i in range(MEMORY, size):
            covariance[i, LEVEL] += span * covariance[i, SLOPE]
            covariance[i, SLOPE] *= kept
            covariance[MEMORY, i] = covariance[i, MEMORY]
            covariance[LEVEL, i], covariance[SLOPE, i] = covariance[i, LEVEL], covariance[i, SLOPE]
    between, slope = covariance[LEVEL, SLOPE], covariance[SLOPE, SLOPE]
    covariance[LEVEL, LEVEL] += span * (2 * between + span * slope)
    covariance[LEVEL, SLOPE] = covariance[SLOPE, LEVEL] = kept * (between + span * slope)
    covariance[SLOPE, SLOPE] = kept * kept * slope


@jit
def run_filter(rows: Rows, scales: Array, lags: Array, z: Array) -> tuple[float, Filter, Array]:
    """The log likelihood of `z` but for a constant, the filter, and the whitened `z`."""
    count, size = len(z), MEMORY + len(lags)
    model = Filter(rows.span, np.empty(count), lags, np.zeros((count, size)), np.zeros(count))
    whitened = np.zeros(count)
    return _filter(rows, scales, model, z, whitened, np.zeros((size + 2, size))), model, whitened


@in_place
def _filter(
    rows: Rows, scales: Array, model: Filter, z: Array, whitened: Array, work: Array
) -> float:
    lags, size, total, product = model.lags, work.shape[1], 0.0, 1.0
    state, shared, covariance = work[size], work[size + 1], work[:size]
    usual = math.exp(-1 / scales[_FADING])
    for t in range(len(z)):
        model.kept[t] = usual if rows.span[t] == 1 else usual ** rows.span[t]
        advance(model, t, state)
        _advance_covariance(model, t, covariance, shared)
        level, slope, memory = _shock_sds(rows, scales, t)
        covariance[LEVEL, LEVEL] += level * level
        covariance[SLOPE, SLOPE] += slope * slope
        if len(lags):
            covariance[MEMORY, MEMORY] += memory * memory
        if rows.weight[t] == 0:
            continue
        for i in range(size):
            shared[i] = covariance[LEVEL, i] + (covariance[MEMORY, i] if len(lags) else 0.0)
        precision = 1 / (max(observed(shared), 0.0) + _noise_variance(rows, scales, t))
        error = z[t] - observed(state)
        for i in range(size):
            gain = shared[i] * precision
            model.gains[t, i] = gain
            state[i] += gain * error
            for j in range(size):
                covariance[i, j] -= gain * shared[j]
        model.root[t] = math.sqrt(precision)
        whitened[t] = error * model.root[t]
        total -= 0.5 * whitened[t] ** 2
        product *= model.root[t]
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@jit
def whiten(model: Filter, series: Array) -> None:
    """Replace a series by its innovations over their sds."""
    _whiten(model, series, np.zeros(model.gains.shape[1]))


@in_place
def _whiten(model: Filter, series: Array, state: Array) -> None:
    for t in range(len(series)):
        advance(model, t, state)
        error = series[t] - observed(state)
        for i in range(len(state)):
            state[i] += model.gains[t, i] * error
        series[t] = error * model.root[t]


@jit
def whiten_columns(model: Filter, columns: Array) -> None:
    """`whiten` for each column of a table over (row, column), all at once."""
    width, count = columns.shape[1], len(model.lags)
    level, slope, error = np.zeros(width), np.zeros(width), np.empty(width)
    # Past values of the memory stay where they are, and `newest` moves round them.
    memory, latest, newest = np.zeros((max(count, 1), width)), np.zeros(width), 0
    for t in range(len(columns)):
        span, kept, root = model.span[t], model.kept[t], model.root[t]
        level_gain, slope_gain = model.gains[t, LEVEL], model.gains[t, SLOPE]
        for j in range(width):
            expected = level[j] + span * slope[j]
            error[j] = columns[t, j] - expected - latest[j]
            level[j] = expected + level_gain * error[j]
            slope[j] = kept * slope[j] + slope_gain * error[j]
            columns[t, j] = root * error[j]
        if count:
            newest = (newest + count - 1) % count
            for j in range(width):
                memory[newest, j], latest[j] = latest[j], 0.0
            for k in range(count):
                place, gain, lag = (newest + k) % count, model.gains[t, MEMORY + k], model.lags[k]
                for j in range(width):
                    memory[place, j] += gain * error[j]
                    latest[j] += lag * memory[place, j]


@jit
def shock_scores(model: Filter, whitened: Array) -> Array:
    """The log likelihood's gradient in each row's shocks, over (level, slope or memory; row).

    It has one row more than the series, in which a shock changes nothing.
    """
    gradient, scores = np.zeros(model.gains.shape[1]), np.zeros((3, len(whitened) + 1))
    _scores(model, whitened, gradient, scores)
    return scores


@in_place
def _scores(model: Filter, whitened: Array, gradient: Array, scores: Array) -> None:
    for t in range(len(whitened) - 1, -1, -1):
        carry_gradient(model, t, gradient, model.root[t] * whitened[t])
        for i in range(min(3, len(gradient))):
            scores[i, t] = gradient[i]


@jit
def level_curvatures(model: Filter) -> Array:
    """Over (row, state): minus the log likelihood's second derivative in the level and each entry.

    This is the first column of Durbin and Koopman's N. It too has one row more than the series.
    """
    count, size = model.gains.shape
    out = np.zeros((count + 1, size))
    _curvatures(model, np.zeros((size, size)), out)
    return out


@in_place
def _curvatures(model: Filter, curvature: Array, out: Array) -> None:
    count, size = model.gains.shape
    for t in range(count - 1, -1, -1):
        for side in range(2):
            for i in range(size):
                shown = side == 1 and (i == LEVEL or i == MEMORY)  # noqa: SIM109
                carry_gradient(model, t, curvature[i], model.root[t] ** 2 if shown else 0.0)
            for i in range(size):
                for j in range(i):
                    curvature[i, j], curvature[j, i] = curvature[j, i], curvature[i, j]
        for i in range(size):
            out[t, i] = curvature[LEVEL, i]


@in_place
def _follow(model: Filter, shocks: Array, state: Array, paths: Array) -> None:
    """Write the level and the memory under these shocks into `paths`."""
    for t in range(shocks.shape[1]):
        advance(model, t, state)
        for i in range(min(3, len(state))):
            state[i] += shocks[i, t]
        paths[0, t] = state[LEVEL]
        paths[1, t] = state[MEMORY] if len(model.lags) else 0.0


@in_place
def _smooth(
    rows: Rows,
    scales: Array,
    model: Filter,
    whitened: Array,
    draw: Array,
    work: Array,
    states: Array,
) -> None:
    """Turn standard normals in the first four rows of `draw` into shocks and then paths."""
    shocks, errors, paths = draw[:3], draw[3], draw[4:]
    for t in range(len(whitened)):
        sds = _shock_sds(rows, scales, t)
        for i in range(3):
            shocks[i, t] *= sds[i]
    _follow(model, shocks, states[0], paths)
    for t in range(len(whitened)):
        noise = math.sqrt(_noise_variance(rows, scales, t)) if rows.weight[t] > 0 else 0.0
        errors[t] = paths[0, t] + paths[1, t] + noise * errors[t]
    _whiten(model, errors, states[1])
    for t in range(len(whitened)):
        errors[t] = whitened[t] - errors[t]
    _scores(model, errors, states[2], work)
    for t in range(len(whitened)):
        sds = _shock_sds(rows, scales, t)
        for i in range(3):
            shocks[i, t] += sds[i] ** 2 * work[i, t]
    _follow(model, shocks, states[3], paths)


def draw_shocks(
    rows: Rows, scales: Array, model: Filter, whitened: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The simulation smoother of Durbin and Koopman (2002).

    Returns the shocks over (level, slope or memory; row), and the level's and memory's paths.
    """
    draw, states = np.empty((6, len(whitened))), np.zeros((4, model.gains.shape[1]))
    rng.standard_normal(out=draw[:4])
    _smooth(rows, scales, model, whitened, draw, np.zeros((3, len(whitened))), states)
    return draw[:3], draw[4:]


@jit
def autoregress(lags: Array, shocks: Array) -> Array:
    """x[t] = the sum over k of lags[k] * x[t - 1 - k] + shocks[t], from zero, for each draw.

    `lags` is over (draw, lag), and `shocks` over (draw, row).
    """
    x = shocks.copy()
    for draw in range(len(x)):
        for t in range(1, x.shape[1]):
            for k in range(min(t, lags.shape[1])):
                x[draw, t] += lags[draw, k] * x[draw, t - 1 - k]
    return x

"""Gibbs sweeps of the forecasting model.

    z = values - effects @ columns
    z[t] - z[t - 1] = weights @ features(z before t) + Student-t noise

The features are causal Haar details, then seasonal terms; `taps` lists what each reads.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers.small_matrices import backward, cholesky, forward
from bayeswave.samplers.volatility import Knots, scaled_sd, update_noise

FREEDOM = 6.0
#: The shape of the inverse-gamma prior on the variance of each group of effects.
GROUP_SHAPE = 0.7
#: That for the slope's swings. It is larger, since future swings are drawn from it.
SWING_SHAPE = 1.5


class Data(NamedTuple):
    """The series and its design. `taps` is over (feature, lag), for the lags in `lags`.

    `centres` holds the weights' prior mean for each smoothing constant; `log_odds` is its prior.
    `spread` is a known factor on the noise's sd at each row from the second on. If `leaping`,
    the groups' variances also move with the effects integrated out.
    """

    values: Array
    gaps: Array
    columns: Array
    group: Array
    relative: Array
    group_rate: Array
    lags: Array
    taps: Array
    centres: Array
    log_odds: Array
    weight_sd: Array
    group_shape: Array
    spread: Array
    leaping: bool


@jit
def filtered(rows: Array, lags: Array, taps: Array) -> Array:
    """The sum of taps[k] * row[t - lags[k]] for t from 1. Lags before the start read the first."""
    n, reach = rows.shape[1], lags[-1]
    out, padded = np.zeros((len(rows), n - 1)), np.empty(reach + n)
    # The taps in use go four at a time. Unsigned places spare the test for negative ones.
    starts, weights, count = np.zeros(len(lags) + 3, np.uint64), np.zeros(len(lags) + 3), 0
    for k in range(len(lags)):
        if taps[k] != 0:
            starts[count], weights[count] = reach + 1 - lags[k], taps[k]
            count += 1
    for r in range(len(rows)):
        for t in range(reach):
            padded[t] = rows[r, 0]
        for t in range(n):
            padded[np.uint64(reach + t)] = rows[r, t]
        for k in range(0, count, 4):
            a, b, c, d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
            p, q, u, v = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            for i in range(np.uint64(n - 1)):
                out[r, i] += (
                    p * padded[a + i] + q * padded[b + i] + u * padded[c + i] + v * padded[d + i]
                )
    return out


@jit
def _regression(design: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    weighted, moment = np.empty(design.shape), np.zeros(len(design))
    for i in range(len(design)):
        total = 0.0
        for t in range(len(target)):
            weighted[i, t] = design[i, t] * weights[t]
            total += weighted[i, t] * target[t]
        moment[i] = total
    return weighted @ design.T, moment


@jit
def _less(target: Array, coefficients: Array, design: Array) -> Array:
    """``target - coefficients @ design``."""
    out = target.copy()
    for i in range(len(design)):
        for t in range(len(out)):
            out[t] -= coefficients[i] * design[i, t]
    return out


@jit
def _collapsed(
    data: Data, gram: Array, moment: Array, variances: Array
) -> tuple[float, Array, Array]:
    """The log likelihood with the effects integrated out, and what it takes to draw them."""
    factor, solved, total = gram.copy(), moment.copy(), 0.0
    for i in range(len(solved)):
        variance = data.relative[i] ** 2 * variances[data.group[i]]
        factor[i, i] += 1 / variance
        total -= math.log(variance) / 2
    total -= cholesky(factor, len(solved))
    forward(factor, solved, len(solved))
    for i in range(len(solved)):
        total += solved[i] ** 2 / 2
    return total, factor, solved


@jit
def _draw_effects(
    data: Data, gram: Array, moment: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """The effects. A small variance and small effects hold each other, so one leaps first."""
    current, factor, solved = _collapsed(data, gram, moment, variances)
    if data.leaping:
        g, change = int(rng.random() * len(variances)), 4 * rng.random() * rng.standard_normal()
        trial = variances.copy()
        trial[g] *= math.exp(change)
        gain, other, other_solved = _collapsed(data, gram, moment, trial)
        gain -= data.group_shape[g] * change + data.group_rate[g] * (
            1 / trial[g] - 1 / variances[g]
        )
        if gain - current > -rng.standard_exponential():
            factor, solved = other, other_solved
    for i in range(len(solved)):
        solved[i] += rng.standard_normal()
    backward(factor, solved, len(solved))
    return solved


@jit
def _draw_variances(data: Data, effects: Array, variances: Array, rng: np.random.Generator) -> None:
    shape, rate = data.group_shape.copy(), data.group_rate.copy()
    for i, g in enumerate(data.group):
        shape[g] += 0.5
        rate[g] += (effects[i] / data.relative[i]) ** 2 / 2
    for g in range(len(variances)):
        variances[g] = rate[g] / rng.gamma(shape[g])


@jit
def _draw_weights(
    data: Data, z: Array, trust: Array, rng: np.random.Generator
) -> tuple[int, Array]:
    """The smoothing constant, with the weights integrated out; and then the weights."""
    count = len(data.taps)
    features, steps = np.empty((count, len(trust))), np.empty(len(trust))
    for f in range(count):
        own = filtered(z.reshape(1, -1), data.lags, data.taps[f])
        for t in range(len(trust)):
            features[f, t], steps[t] = own[0, t], z[t + 1] - z[t]
    gram, moment = _regression(features, steps, trust)
    for f in range(count):
        gram[f, f] += data.weight_sd[f] ** -2
    cholesky(gram, count)
    best, choice, weights, trial = -np.inf, 0, np.empty(count), np.empty(count)
    for c in range(len(data.centres)):
        for f in range(count):
            trial[f] = moment[f] + data.centres[c, f] / data.weight_sd[f] ** 2
        forward(gram, trial, count)
        score = data.log_odds[c] - math.log(rng.standard_exponential())
        for f in range(count):
            score += (trial[f] ** 2 - (data.centres[c, f] / data.weight_sd[f]) ** 2) / 2
        if score > best:
            best, choice, weights, trial = score, c, trial, weights
    for f in range(count):
        weights[f] += rng.standard_normal()
    backward(gram, weights, count)
    return choice, weights


@jit
def _draw_gaps(
    data: Data, taps: Array, trust: Array, values: Array, errors: Array, rng: np.random.Generator
) -> None:
    for t in data.gaps:
        precision, score, reached = 0.0, 0.0, 0
        while reached < len(taps) and t + data.lags[reached] < len(values):
            row = t + data.lags[reached] - 1
            precision += trust[row] * taps[reached] ** 2
            score += trust[row] * taps[reached] * errors[row]
            reached += 1
        change = rng.standard_normal() / math.sqrt(precision) - score / precision
        values[t] += change
        for k in range(reached):
            errors[t + data.lags[k] - 1] += change * taps[k]


@jit
def error_taps(data: Data, weights: Array) -> Array:
    """The filter that turns z into its errors."""
    step = np.zeros(len(data.lags))
    step[0], step[1] = 1, -1
    return _less(step, weights, data.taps)


@jit
def _write(draws: Array, draw: int, values: Array) -> None:
    for k in range(len(values)):
        draws[draw, k] = values[k]


@jit
def run(
    data: Data,
    knots: Knots,
    noise_prior: tuple[float, float, float],
    out: tuple[Array, Array, Array, Array, Array, Array, Array],
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Start from the first row of each array in `out`, and fill each row after `thin` sweeps."""
    effects, variances, weights = out[0][0].copy(), out[1][0].copy(), out[2][0].copy()
    variance, steps, values = out[4][0], out[5][0].copy(), data.values.copy()
    for i, t in enumerate(data.gaps):
        values[t] = out[6][0, i]
    z = _less(values, effects, data.columns)
    errors = filtered(z.reshape(1, -1), data.lags, error_taps(data, weights))[0]
    sd = scaled_sd(knots, steps, math.sqrt(variance))
    squares, trust = np.empty(len(errors)), np.empty(len(errors))
    for count in range(len(out[0]) * thin):
        for t in range(len(errors)):
            square = (errors[t] / data.spread[t]) ** 2
            trust[t] = 2 * rng.standard_gamma((FREEDOM + 1) / 2) / (FREEDOM + square / sd[t] ** 2)
            squares[t] = trust[t] * square
        variance = update_noise(squares, knots, steps, noise_prior, rng)
        sd = scaled_sd(knots, steps, math.sqrt(variance))
        for t in range(len(errors)):
            trust[t] /= (data.spread[t] * sd[t]) ** 2

        choice, weights = _draw_weights(data, z, trust, rng)
        taps = error_taps(data, weights)
        design = filtered(data.columns, data.lags, taps)
        errors = filtered(values.reshape(1, -1), data.lags, taps)[0]
        gram, moment = _regression(design, errors, trust)
        effects = _draw_effects(data, gram, moment, variances, rng)
        errors = _less(errors, effects, design)
        _draw_variances(data, effects, variances, rng)
        _draw_gaps(data, taps, trust, values, errors, rng)
        z = _less(values, effects, data.columns)

        draw = count // thin
        _write(out[0], draw, effects)
        _write(out[1], draw, variances)
        _write(out[2], draw, weights)
        _write(out[5], draw, steps)
        out[3][draw], out[4][draw] = choice, variance
        for i, t in enumerate(data.gaps):
            out[6][draw, i] = values[t]


@jit
def continue_paths(past: Array, lags: Array, taps: Array, shocks: Array, limit: float) -> Array:
    """Run each draw's z on, given its last values, its error filter and its future errors."""
    paths, known = np.concatenate((past, shocks), axis=1), past.shape[1]
    for d in range(len(paths)):
        path = paths[d]
        for t in range(known, len(path)):
            for k in range(1, len(lags)):
                path[t] -= taps[d, k] * path[max(t - lags[k], 0)]
            path[t] = min(max(path[t], -limit), limit)
    return paths[:, known:]

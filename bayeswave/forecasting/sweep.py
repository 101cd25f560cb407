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
from bayeswave.samplers.volatility import Knots, relative_sd, update_noise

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
    weighted = design * weights
    return weighted @ design.T, weighted @ target


@jit
def _collapsed(gram: Array, moment: Array, sd: Array) -> tuple[float, Array, Array]:
    """The log likelihood with the effects integrated out, and what it takes to draw them."""
    factor, solved, total = gram.copy(), moment.copy(), 0.0
    for i in range(len(sd)):
        factor[i, i] += sd[i] ** -2
    total -= cholesky(factor, len(sd))
    forward(factor, solved, len(sd))
    for i in range(len(sd)):
        total += solved[i] ** 2 / 2 - math.log(sd[i])
    return total, factor, solved


@jit
def _draw(
    data: Data, gram: Array, moment: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """The effects. A small variance and small effects hold each other, so one leaps first."""
    current, factor, solved = _collapsed(
        gram, moment, data.relative * np.sqrt(variances[data.group])
    )
    if data.leaping:
        g, change = int(rng.random() * len(variances)), 4 * rng.random() * rng.standard_normal()
        trial = variances.copy()
        trial[g] *= math.exp(change)
        gain, other, other_solved = _collapsed(
            gram, moment, data.relative * np.sqrt(trial[data.group])
        )
        gain -= data.group_shape[g] * change + data.group_rate[g] * (
            1 / trial[g] - 1 / variances[g]
        )
        if gain - current > -rng.standard_exponential():
            factor, solved = other, other_solved
    solved += rng.standard_normal(len(solved))
    backward(factor, solved, len(solved))
    return solved


@jit
def error_taps(data: Data, weights: Array) -> Array:
    """The filter that turns z into its errors."""
    taps = -(weights @ data.taps)
    taps[0] += 1
    taps[1] -= 1
    return taps


@jit
def run(
    data: Data,
    knots: Knots,
    noise_prior: tuple[float, float, float],
    out: tuple[Array, Array, Array, Array, Array, Array, Array],
    tune: int,
    rng: np.random.Generator,
) -> None:
    """Start from the first row of each array in `out`, discard `tune` sweeps, and fill them all."""
    effects, variances, weights = out[0][0].copy(), out[1][0].copy(), out[2][0].copy()
    variance, steps, values = out[4][0], out[5][0].copy(), data.values.copy()
    values[data.gaps] = out[6][0]
    z, n = (values - effects @ data.columns).reshape(1, -1), len(values)
    errors = filtered(z, data.lags, error_taps(data, weights))[0]
    features, scales = np.empty((len(weights), n - 1)), np.empty(n - 1)
    noise = variance * (data.spread * relative_sd(knots, steps)) ** 2
    for draw in range(-tune, len(out[0])):
        for t in range(n - 1):
            scales[t] = (
                2 * rng.standard_gamma((FREEDOM + 1) / 2) / (FREEDOM + errors[t] ** 2 / noise[t])
            )
        variance = update_noise(
            scales * (errors / data.spread) ** 2, knots, steps, noise_prior, rng
        )
        noise = variance * (data.spread * relative_sd(knots, steps)) ** 2
        trust = scales / noise

        # The smoothing constant is drawn with the weights integrated out, and then the weights.
        for f in range(len(weights)):
            features[f] = filtered(z, data.lags, data.taps[f])[0]
        gram, moment = _regression(features, z[0, 1:] - z[0, :-1], trust)
        for f in range(len(weights)):
            gram[f, f] += data.weight_sd[f] ** -2
        cholesky(gram, len(weights))
        best, choice, pull = -np.inf, 0, moment.copy()
        for c in range(len(data.centres)):
            trial = moment + data.centres[c] / data.weight_sd**2
            forward(gram, trial, len(weights))
            score = data.log_odds[c] - math.log(rng.standard_exponential())
            for f in range(len(weights)):
                score += (trial[f] ** 2 - (data.centres[c, f] / data.weight_sd[f]) ** 2) / 2
            if score > best:
                best, choice, pull = score, c, trial
        weights = pull + rng.standard_normal(len(weights))
        backward(gram, weights, len(weights))

        taps = error_taps(data, weights)
        design = filtered(data.columns, data.lags, taps)
        errors = filtered(values.reshape(1, -1), data.lags, taps)[0]
        gram, moment = _regression(design, errors, trust)
        effects = _draw(data, gram, moment, variances, rng)
        errors -= effects @ design
        for g in range(len(variances)):
            own = (effects / data.relative)[data.group == g]
            variances[g] = (data.group_rate[g] + np.sum(own**2) / 2) / rng.gamma(
                data.group_shape[g] + len(own) / 2
            )
        for t in data.gaps:
            reached = data.lags[data.lags < n - t] + t - 1
            used = taps[: len(reached)]
            precision = np.sum(trust[reached] * used**2)
            change = (
                rng.standard_normal() / math.sqrt(precision)
                - np.sum(trust[reached] * used * errors[reached]) / precision
            )
            values[t] += change
            errors[reached] += change * used
        z = (values - effects @ data.columns).reshape(1, -1)
        if draw >= 0:
            out[0][draw] = effects
            out[1][draw] = variances
            out[2][draw] = weights
            out[3][draw] = choice
            out[4][draw], out[5][draw], out[6][draw] = variance, steps, values[data.gaps]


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

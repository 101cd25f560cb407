"""The arrays of the forecaster's model, and the linear filters that run it.

Every saved `BayesianForecastFit` needs this for its one-step errors and its paths. The model is::

    z = values - effects @ columns
    z[t] - z[t - 1] = weights @ features[t] + Student-t noise
    features[t] = taps @ z[t - lags]

The features are causal Haar details of z, followed by seasonal terms.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

#: The degrees of freedom of the Student-t noise, which are fixed.
FREEDOM = 6.0
#: The shape of the inverse-gamma prior on the variance of each group of effects.
GROUP_SHAPE = 0.7
#: The shape for the slope's changes. Its tail is lighter, as future changes have this variance.
SWING_SHAPE = 1.5


class Data(NamedTuple):
    """The standardised series, its design and its priors.

    Attributes
    ----------
    values, gaps
        The series with its gaps interpolated, and the missing rows after the first.
    columns
        The regression's columns, over (effect, row).
    group, relative
        Each effect's group, and its prior sd relative to that of the group.
    group_shape, group_rate
        The inverse-gamma prior of each group's variance.
    lags, taps
        The lags in use, from 0, and each feature's weights on them over (feature, lag).
    centres, weight_sd
        The prior mean of the weights over (smoothing constant, feature), and their prior sd.
    log_odds
        The log prior probability of each smoothing constant.
    spread
        A known factor on the noise's sd at each row from the second on.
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


@jit
def filtered(rows: Array, lags: Array, taps: Array) -> Array:
    """Filter each series in `rows`: the sum over k of taps[k] * series[t - lags[k]], for t from 1.

    Lags before the start read the first value.
    """
    length, longest_lag = rows.shape[1], lags[-1]
    out, padded = np.zeros((len(rows), length - 1)), np.empty(longest_lag + length)
    # The non-zero taps are applied four at a time. Unsigned indices skip numba's test for negative
    # ones.
    starts, weights, count = np.zeros(len(lags) + 3, np.uint64), np.zeros(len(lags) + 3), 0
    for k in range(len(lags)):
        if taps[k] != 0:
            starts[count], weights[count] = longest_lag + 1 - lags[k], taps[k]
            count += 1
    for series in range(len(rows)):
        for t in range(longest_lag):
            padded[t] = rows[series, 0]
        for t in range(length):
            padded[np.uint64(longest_lag + t)] = rows[series, t]
        for k in range(0, count, 4):
            a, b, c, d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
            p, q, u, v = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            for i in range(np.uint64(length - 1)):
                out[series, i] += (
                    p * padded[a + i] + q * padded[b + i] + u * padded[c + i] + v * padded[d + i]
                )
    return out


@jit
def _less(target: Array, coefficients: Array, design: Array) -> Array:
    """Compute ``target - coefficients @ design``."""
    out = target.copy()
    for i in range(len(design)):
        for t in range(len(out)):
            out[t] -= coefficients[i] * design[i, t]
    return out


@jit
def error_taps(data: Data, weights: Array) -> Array:
    """The taps of the filter that turns z into its one-step errors, for these `weights`."""
    difference = np.zeros(len(data.lags))
    difference[0], difference[1] = 1, -1
    return _less(difference, weights, data.taps)


@jit
def continue_paths(past: Array, lags: Array, taps: Array, shocks: Array, limit: float) -> Array:
    """Continue each draw's z over (draw, step), clipping it to plus or minus `limit`.

    `past` holds the latest values of z, `taps` the filter of `error_taps`, and `shocks` the future
    errors. Each has a row for each draw.
    """
    paths, past_rows = np.concatenate((past, shocks), axis=1), past.shape[1]
    for draw in range(len(paths)):
        path = paths[draw]
        for t in range(past_rows, len(path)):
            for k in range(1, len(lags)):
                path[t] -= taps[draw, k] * path[max(t - lags[k], 0)]
            path[t] = min(max(path[t], -limit), limit)
    return paths[:, past_rows:]

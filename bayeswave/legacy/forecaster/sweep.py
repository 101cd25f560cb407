"""The arrays of the model, and its filter.

    z = values - effects @ columns
    z[t] - z[t - 1] = weights @ features(z before t) + Student-t noise

The features are causal Haar details, then seasonal terms; `taps` lists what each reads.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

FREEDOM = 6.0
#: The shape of the inverse-gamma prior on the variance of each group of effects.
GROUP_SHAPE = 0.7
#: That for the slope's swings. It is larger, since future swings are drawn from it.
SWING_SHAPE = 1.5


class Data(NamedTuple):
    """The series and its design. `taps` is over (feature, lag), for the lags in `lags`.

    `centres` holds the weights' prior mean for each smoothing constant; `log_odds` is its prior.
    `spread` is a known factor on the noise's sd at each row from the second on.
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
def _less(target: Array, coefficients: Array, design: Array) -> Array:
    """``target - coefficients @ design``."""
    out = target.copy()
    for i in range(len(design)):
        for t in range(len(out)):
            out[t] -= coefficients[i] * design[i, t]
    return out


@jit
def error_taps(data: Data, weights: Array) -> Array:
    """The filter that turns z into its errors."""
    step = np.zeros(len(data.lags))
    step[0], step[1] = 1, -1
    return _less(step, weights, data.taps)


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

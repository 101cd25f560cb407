"""The responses and the stability of a transfer function, with its coefficients frozen in time.

`coefficients` is always over (draw, term, time), and each time is treated as a time-invariant
system of its own.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.transfer.regressors import Terms


def _by_input(coefficients: Array, terms: Terms) -> list[Array]:
    """The coefficients of each input's lags, each over (draw, lag, time)."""
    edges = terms.ar + np.cumsum([0, *map(len, terms.lags)])
    _autoregressive, *by_input, _intercept = np.split(coefficients, edges, axis=1)
    return by_input


def impulse_response(coefficients: Array, terms: Terms, steps: int) -> Array:
    """The output's response to a unit pulse in each input, over (draw, input, lag, time).

    It is ``h[lag] = w[lag] + sum over i of ar[i] h[lag - i]``, with w the input's coefficients.
    """
    draws, _, times = coefficients.shape
    response = np.zeros((draws, len(terms.lags), steps + 1, times))
    for k, weights in enumerate(_by_input(coefficients, terms)):
        for i, lag in enumerate(terms.lags[k]):
            if lag <= steps:
                response[:, k, lag] = weights[:, i]
    for lag in range(1, steps + 1):
        for i in range(min(terms.ar, lag)):
            response[:, :, lag] += coefficients[:, None, i] * response[:, :, lag - 1 - i]
    return response


def long_run_gain(coefficients: Array, terms: Terms) -> Array:
    """The output's limit after a unit step in each input, over (draw, input, time).

    It is ``sum(w) / (1 - sum(ar))``, with w the input's coefficients.
    """
    sums = np.stack([weights.sum(axis=1) for weights in _by_input(coefficients, terms)], axis=1)
    return sums / (1 - coefficients[:, : terms.ar].sum(axis=1, keepdims=True))


def unstable(coefficients: Array, order: int) -> Array:
    """Whether the autoregression in the first `order` terms is unstable, over (draw, time).

    The step-down (reverse Levinson) recursion gives its partial autocorrelations. It is stable if
    they all lie strictly between -1 and 1.
    """
    draws, _, times = coefficients.shape
    is_unstable = np.zeros((draws, times), dtype=bool)
    ar = coefficients[:, :order]
    for _ in range(order):
        is_unstable |= np.abs(ar[:, -1]) >= 1
        # Cases that are already decided go on with zero, which avoids dividing by zero.
        partial = np.where(is_unstable, 0, ar[:, -1])[:, None]
        earlier = ar[:, :-1]
        ar = (earlier + partial * earlier[:, ::-1]) / (1 - partial**2)
    return is_unstable


def largest_root(ar: Array) -> float:
    """The spectral radius of an autoregression's companion matrix. Above 1 it is explosive."""
    return float(np.abs(np.roots(np.r_[1.0, -ar])).max(initial=0.0))

"""What coefficients imply, frozen at each time. Arrays are over (draw, term, time)."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.transfer.terms import Terms


def by_input(coefficients: Array, terms: Terms) -> list[Array]:
    """Each input's coefficients."""
    ends = terms.ar + np.cumsum([0, *map(len, terms.lags)])
    return np.split(coefficients, ends, axis=1)[1:-1]


def impulse_response(coefficients: Array, terms: Terms, steps: int) -> Array:
    """(draw, input, lag, time): the output's response to a unit pulse in each input."""
    response = np.zeros((len(coefficients), len(terms.lags), steps + 1, coefficients.shape[2]))
    for k, (lags, weights) in enumerate(
        zip(terms.lags, by_input(coefficients, terms), strict=True)
    ):
        for i, lag in enumerate(lags):
            if lag <= steps:
                response[:, k, lag] = weights[:, i]
    for lag in range(1, steps + 1):
        for i in range(min(terms.ar, lag)):
            response[:, :, lag] += coefficients[:, None, i] * response[:, :, lag - 1 - i]
    return response


def long_run_gain(coefficients: Array, terms: Terms) -> Array:
    """(draw, input, time): where the output settles after a unit step in each input."""
    sums = np.stack([weights.sum(axis=1) for weights in by_input(coefficients, terms)], axis=1)
    return sums / (1 - coefficients[:, : terms.ar].sum(axis=1, keepdims=True))


def unstable(coefficients: Array, order: int) -> Array:
    """(draw, time): whether a root lies on or inside the unit circle, by the step-down test."""
    ar, found = coefficients[:, :order], np.zeros(coefficients[:, 0].shape, dtype=bool)
    for _ in range(order):
        found |= np.abs(ar[:, -1]) >= 1
        last = np.where(found, 0, ar[:, -1])[:, None]
        ar = (ar[:, :-1] + last * ar[:, :-1][:, ::-1]) / (1 - last**2)
    return found


def largest_root(ar: Array) -> float:
    """The factor by which an autoregression's slowest response grows at each step."""
    return float(np.abs(np.roots(np.r_[1.0, -ar])).max(initial=0.0))

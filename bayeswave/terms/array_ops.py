"""NumPy forms of the two operations in components' formulas that NumPy lacks."""

import numpy as np
from scipy.signal import lfilter

from bayeswave.core.typing import Array


def add_at(values: Array, positions: Array, size: int) -> Array:
    """Sum each draw's `values` into `size` bins, by their `positions`. Both are over (draw, i)."""
    draws = len(values)
    flat_positions = (positions + size * np.arange(draws)[:, None]).ravel()
    return np.bincount(flat_positions, values.ravel(), draws * size).reshape(-1, size)


def autoregress(coefficients: Array, shocks: Array) -> Array:
    """Run x[t] = sum over k of coefficients[k] * x[t - 1 - k] + shocks[t] from a past of zeros.

    `coefficients` is over (draw, lag). `shocks` and the result are over (draw, row). The Python
    loop is over the draws or over the rows, whichever are fewer.
    """
    if shocks.shape[1] > len(shocks):
        polynomials = np.insert(-coefficients, 0, 1.0, axis=1)
        draws = zip(polynomials, np.asarray(shocks, dtype=float), strict=True)
        return np.array([lfilter([1.0], polynomial, series) for polynomial, series in draws])
    by_row = np.array(shocks.T, dtype=float, order="C")
    by_lag = np.ascontiguousarray(coefficients.T)
    for row in range(1, len(by_row)):
        for lag, coefficient in enumerate(by_lag[:row], 1):
            by_row[row] += coefficient * by_row[row - lag]
    return by_row.T

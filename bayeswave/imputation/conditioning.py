"""All gaps drawn together from their Gaussian conditional, whose precision is banded."""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

#: The prior sd of a missing value in the first row, which has no equation.
FIRST_SD = 2.0


@jit
def draw_gaps(
    x: Array, gaps: Array, taps: Array, constants: Array, stops: Array, normals: Array
) -> Array:
    """New values for the flat positions `gaps` of x (time, channel), which holds the present ones.

    In segment s, which ends before row ``stops[s]``, the errors ``constants[s] + sum over lag of
    x[t - lag] @ taps[s, lag]`` are standard normal. Lags before the start read the first row.
    """
    lags, n = taps.shape[1:3]
    first = np.searchsorted(gaps, np.maximum(gaps // n - lags + 1, 0) * n)
    offset = np.cumsum(np.arange(len(gaps)) - first + 1) - np.arange(len(gaps)) - 1
    band, score = np.zeros(offset[-1] + len(gaps)), np.zeros(len(gaps))
    error, columns = np.empty(n), np.empty((lags * n, n))
    low = high = s = 0
    for t in range(1, len(x)):
        s += t >= stops[s]
        while high < len(gaps) and gaps[high] < (t + 1) * n:
            high += 1
        while low < high and gaps[low] < (t - lags + 1) * n:
            low += 1
        if low == high:
            continue
        for p in range(n):
            error[p] = constants[s, p]
        for lag in range(lags):
            for q in range(n):
                value = x[max(t - lag, 0), q]
                for p in range(n):
                    error[p] += value * taps[s, lag, q, p]
        for i in range(low, high):
            row, q = divmod(gaps[i], n)
            for p in range(n):
                total = taps[s, t - row, q, p]
                for lag in range(t + 1, lags if row == 0 else 0):
                    total += taps[s, lag, q, p]
                columns[i - low, p] = total
                score[i] -= total * error[p]
            for j in range(low, i + 1):
                total = 0.0
                for p in range(n):
                    total += columns[i - low, p] * columns[j - low, p]
                band[offset[i] + j] += total
    flat = x.reshape(-1)
    for i in range(len(gaps)):
        own = band[offset[i] + first[i] : offset[i] + i + 1]
        if gaps[i] < n:
            own[-1] += FIRST_SD**-2
            score[i] -= flat[gaps[i]] / FIRST_SD**2
        for k in range(len(own)):
            j = first[i] + k
            other, total = band[offset[j] + first[i] : offset[j] + j + 1], own[k]
            for m in range(k):
                total -= own[m] * other[m]
            if j < i:
                own[k] = total / other[k]
                score[i] -= own[k] * score[j]
            else:
                own[k] = math.sqrt(max(total, 1e-12 * own[k]))
                score[i] /= own[k]
    score += normals
    for i in range(len(gaps) - 1, -1, -1):
        score[i] /= band[offset[i] + i]
        for j in range(first[i], i):
            score[j] -= band[offset[i] + j] * score[i]
    return flat[gaps] + score

"""Drawing what was not seen: all gaps together, by their banded precision; and censored cells."""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

#: The prior sd of a missing value in the first row, which has no equation.
FIRST_SD = 2.0
# Censored cells move one at a time, so a long run of them needs several sweeps.
_DEPTH_SWEEPS = 3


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


@jit
def draw_depths(
    x: Array,
    cells: Array,
    sides: Array,
    depths: Array,
    model: tuple[Array, Array, Array],
    rng: np.random.Generator,
) -> None:
    """Move in place how far each censored cell lies beyond its bound, one cell at a time.

    `x` holds the present values. `model` is the taps, constants and stops of `draw_gaps`.
    """
    taps, constants, stops = model
    lags, n = taps.shape[1:3]
    errors, segment = np.zeros(x.shape), np.searchsorted(stops, np.arange(len(x)), side="right")
    for t in range(1, len(x)):
        for p in range(n):
            errors[t, p] = constants[segment[t], p]
        for lag in range(lags):
            for q in range(n):
                for p in range(n):
                    errors[t, p] += x[max(t - lag, 0), q] * taps[segment[t], lag, q, p]
    columns = np.zeros((lags, n))
    for i in range(_DEPTH_SWEEPS * len(cells)):
        k = i % len(cells)
        row, q = divmod(cells[k], n)
        precision, score = (FIRST_SD**-2, -depths[k] * FIRST_SD**-2) if row == 0 else (0.0, 0.0)
        for t in range(max(row, 1), min(row + lags, len(x))):
            for p in range(n):
                total = taps[segment[t], t - row, q, p]
                for lag in range(t + 1, lags if row == 0 else 0):
                    total += taps[segment[t], lag, q, p]
                columns[t - row, p] = total * sides[k]
                precision += total * total
                score -= total * sides[k] * errors[t, p]
        root = math.sqrt(precision)
        change = _excess_over(-(depths[k] + score / precision) * root, rng) / root - depths[k]
        depths[k] += change
        for t in range(max(row, 1), min(row + lags, len(x))):
            for p in range(n):
                errors[t, p] += change * columns[t - row, p]


@jit
def _excess_over(limit: float, rng: np.random.Generator) -> float:
    """How far a standard normal lies above a limit, given that it does (Robert, 1995)."""
    rate = (limit + math.sqrt(limit * limit + 4)) / 2
    for _ in range(1000):
        if limit < 0:
            excess = rng.standard_normal() - limit
            if excess > 0:
                return excess
        else:
            excess = rng.standard_exponential() / rate
            if (limit + excess - rate) ** 2 < 2 * rng.standard_exponential():
                return excess
    return np.nan

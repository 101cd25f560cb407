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
def _errors(x: Array, taps: Array, constants: Array, stops: Array) -> Array:
    """The errors of `draw_gaps`, over (time, equation): each is a product with a stretch of x."""
    lags, n = taps.shape[1:3]
    padded, errors = np.empty((lags - 1 + len(x)) * n), np.zeros(x.shape)
    for t in range(lags - 1 + len(x)):
        for q in range(n):
            padded[t * n + q] = x[max(t - lags + 1, 0), q]
    weights, start = np.empty(lags * n), 1
    for s in range(len(stops)):
        for p in range(n):
            for lag in range(lags):
                for q in range(n):
                    weights[(lags - 1 - lag) * n + q] = taps[s, lag, q, p]
            for t in range(start, min(stops[s], len(x))):
                total, first = constants[s, p], np.uint64(t * n)
                for k in range(np.uint64(len(weights))):
                    total += weights[k] * padded[first + k]
                errors[t, p] = total
        start = stops[s]
    return errors


@jit
def draw_gaps(
    x: Array, gaps: Array, taps: Array, constants: Array, stops: Array, normals: Array
) -> Array:
    """New values for the flat positions `gaps` of x (time, channel), which holds the present ones.

    In segment s, which ends before row ``stops[s]``, the errors ``constants[s] + sum over lag of
    x[t - lag] @ taps[s, lag]`` are standard normal. Lags before the start read the first row.
    """
    lags, n = taps.shape[1:3]
    first, offset = np.empty(len(gaps), np.int64), np.empty(len(gaps), np.int64)
    rows, low, size = np.empty(len(gaps), np.int64), 0, 0
    for i in range(len(gaps)):
        rows[i] = gaps[i] // n
        while rows[low] <= rows[i] - lags:
            low += 1
        first[i], offset[i] = low, size - low
        size += i - low + 1
    band, score = np.zeros(size), np.zeros(len(gaps))
    errors, columns = _errors(x, taps, constants, stops), np.empty((lags * n, n))
    low = high = s = 0
    for t in range(1, len(x)):
        s += t >= stops[s]
        while high < len(gaps) and rows[high] <= t:
            high += 1
        while low < high and rows[low] <= t - lags:
            low += 1
        for i in range(low, high):
            row, q = rows[i], gaps[i] - rows[i] * n
            for p in range(n):
                total = taps[s, t - row, q, p]
                for lag in range(t + 1, lags if row == 0 else 0):
                    total += taps[s, lag, q, p]
                columns[i - low, p] = total
                score[i] -= total * errors[t, p]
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
    for i in range(len(gaps)):
        score[i] += normals[i]
    for i in range(len(gaps) - 1, -1, -1):
        score[i] /= band[offset[i] + i]
        for j in range(first[i], i):
            score[j] -= band[offset[i] + j] * score[i]
    for i in range(len(gaps)):
        score[i] += flat[gaps[i]]
    return score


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
    errors, segment = _errors(x, taps, constants, stops), np.zeros(len(x), np.int64)
    for t in range(1, len(x)):
        segment[t] = segment[t - 1] + (t >= stops[segment[t - 1]])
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

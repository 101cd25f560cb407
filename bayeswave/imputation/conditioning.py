"""Drawing what was not seen: the gaps, the depths of censored cells, and the truth under faults."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array

#: The prior sd of a missing value in the first row, which has no equation.
FIRST_SD = 2.0
# Censored cells move one at a time, so a long run of them needs several sweeps.
_DEPTH_SWEEPS = 3


class Equations(NamedTuple):
    """An autoregression whose coefficients change from one segment of rows to the next.

    In segment s, which ends before row ``stops[s]``, the errors ``constants[s] + sum over lag of
    x[t - lag] @ taps[s, lag]`` are standard normal. Lags before the start read the first row.
    Each cell also has a normal factor about zero, with its entry of `restraint` as the precision.
    """

    taps: Array
    constants: Array
    stops: Array
    restraint: Array


@jit
def errors_of(x: Array, equations: Equations) -> Array:
    """The errors over (time, equation). The first row has no equation, and its errors are zero."""
    taps, constants, stops, _ = equations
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
def draw_gaps(x: Array, gaps: Array, equations: Equations, normals: Array) -> Array:
    """New values for the flat positions `gaps` of x (time, channel), which holds the present ones.

    All are drawn together, by the Cholesky factor of their banded precision.
    """
    taps, _, stops, restraint = equations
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
    errors, columns = errors_of(x, equations), np.empty((lags * n, n))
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
        precision = restraint[rows[i], gaps[i] - rows[i] * n]
        own[-1] += precision
        score[i] -= precision * flat[gaps[i]]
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


@in_place
def _conditional(
    equations: Equations, errors: Array, cell: int, slopes: Array
) -> tuple[float, float]:
    """Given all other cells: how far one cell's mean lies above its value, and its sd.

    `slopes` is left with the errors' derivatives by that cell, over (later row, equation).
    """
    taps, _, stops, _ = equations
    lags, n = taps.shape[1:3]
    row, channel = divmod(cell, n)
    segment, precision, score = np.searchsorted(stops, row, side="right"), 0.0, 0.0
    for t in range(row, min(row + lags, len(errors))):
        segment += t >= stops[segment]
        for p in range(n):
            slopes[t - row, p] = slope = taps[segment, t - row, channel, p]
            precision += slope * slope
            score -= slope * errors[t, p]
    return score / precision, precision**-0.5


@in_place
def _change_cell(x: Array, errors: Array, cell: int, slopes: Array, change: float) -> None:
    """After `_conditional`: add a `change` to the cell, and bring the errors up to date."""
    row, channel = divmod(cell, x.shape[1])
    x[row, channel] += change
    for t in range(row, min(row + len(slopes), len(x))):
        for p in range(x.shape[1]):
            errors[t, p] += change * slopes[t - row, p]


@jit
def draw_depths(
    x: Array,
    cells: Array,
    sides: Array,
    depths: Array,
    equations: Equations,
    rng: np.random.Generator,
) -> None:
    """Draw how far each censored cell lies beyond its bound, one at a time. `x` follows.

    The `cells` are flat positions that have no restraint.
    """
    errors, slopes = errors_of(x, equations), np.zeros(equations.taps.shape[1:3])
    for i in range(_DEPTH_SWEEPS * len(cells)):
        k = i % len(cells)
        shift, sd = _conditional(equations, errors, cells[k], slopes)
        depth = sd * _excess_over(-(depths[k] + sides[k] * shift) / sd, rng)
        _change_cell(x, errors, cells[k], slopes, sides[k] * (depth - depths[k]))
        depths[k] = depth


@jit
def draw_faults(
    x: Array,
    cells: Array,
    readings: Array,
    log_odds: Array,
    equations: Equations,
    rng: np.random.Generator,
) -> Array:
    """Draw whether each of some `readings` is a fault. `x` gets the reading, or else a true value.

    The `cells` are flat positions that have no restraint. `log_odds` is the log of a fault's prior
    odds times the density that a fault gives to the reading.
    """
    errors, slopes = errors_of(x, equations), np.zeros(equations.taps.shape[1:3])
    faults = np.zeros(len(cells), np.int8)
    for k in range(len(cells)):
        present = x[cells[k] // x.shape[1], cells[k] % x.shape[1]]
        shift, sd = _conditional(equations, errors, cells[k], slopes)
        score = (readings[k] - present - shift) / sd
        if_sound = -score * score / 2 - math.log(sd * math.sqrt(2 * math.pi))
        faults[k] = log_odds[k] - if_sound > rng.logistic()
        change = shift + sd * rng.standard_normal() if faults[k] else readings[k] - present
        _change_cell(x, errors, cells[k], slopes, change)
    return faults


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

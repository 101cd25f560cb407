"""Draws of the unobserved values, conditional on the autoregression and on the rest of the table.

These are the gaps, the depths of censored cells beyond their bounds, and the true values behind
faulty readings. Throughout, `x` holds the deviations from the baselines over (row, channel), with
the current draw of every unobserved value. A cell is a position in ``x.ravel()``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array

#: The prior sd of a deviation in the first row, which has no past and so no equation. It is also
#: the sd of the stand-in prior that the PyMC model gives to each unobserved cell.
FIRST_ROW_SD = 2.0
# Censored cells are drawn one at a time, so a long run of them needs several passes in each sweep.
_DEPTH_PASSES = 3
# A squared pivot of a Cholesky factor is at least this share of its diagonal entry, so that
# rounding cannot make it negative.
_MIN_PIVOT_SHARE = 1e-12
# Rejection sampling gives up after this many proposals, so that a NaN cannot loop for ever.
_MAX_PROPOSALS = 1000


class PiecewiseAutoregression(NamedTuple):
    """A vector autoregression whose coefficients change from one segment of rows to the next.

    For each row t > 0, in its segment s, these errors are independent standard normals::

        constants[s] + sum over lag of x[t - lag] @ lag_coefficients[s, lag]

    Lags before the start read the first row.

    Attributes
    ----------
    lag_coefficients
        Over (segment, lag, channel, equation), from lag 0.
    constants
        Over (segment, equation).
    stops
        The first row after each segment.
    penalty
        Over (row, channel). The density has the further factor ``exp(-penalty * x^2 / 2)``. It
        holds the first row's prior, and any shrinkage of the gaps.
    """

    lag_coefficients: Array
    constants: Array
    stops: Array
    penalty: Array


@jit
def standardised_errors(x: Array, process: PiecewiseAutoregression) -> Array:
    """The errors over (row, equation). The first row has no equation, and its errors are zero."""
    lag_coefficients, constants, stops, _ = process
    lags, channels = lag_coefficients.shape[1:3]
    # With x flat and its first row repeated, each error is one contiguous inner product.
    padded = np.empty((lags - 1 + len(x)) * channels)
    errors = np.zeros(x.shape)
    for t in range(lags - 1 + len(x)):
        for q in range(channels):
            padded[t * channels + q] = x[max(t - lags + 1, 0), q]
    weights = np.empty(lags * channels)
    start = 1
    for s in range(len(stops)):
        for p in range(channels):
            for lag in range(lags):
                for q in range(channels):
                    weights[(lags - 1 - lag) * channels + q] = lag_coefficients[s, lag, q, p]
            for t in range(start, min(stops[s], len(x))):
                total = constants[s, p]
                # Unsigned indices spare numba's test for negative ones.
                oldest = np.uint64(t * channels)
                for k in range(np.uint64(len(weights))):
                    total += weights[k] * padded[oldest + k]
                errors[t, p] = total
        start = stops[s]
    return errors


@jit
def draw_gaps(x: Array, gaps: Array, process: PiecewiseAutoregression, normals: Array) -> Array:
    """Draw the sorted cells `gaps` jointly from their normal conditional. `x` is not changed.

    Let L L' be their precision matrix, and g the gradient of the log density at their current
    values. The draw is those values plus ``L'^-1 (L^-1 g + normals)``.

    Two gaps interact only if they share an equation, so the matrix is banded. Its lower triangle
    is stored row after row: the entry (i, j) is ``band[offset[i] + j]``, for j from ``first[i]``
    to i.
    """
    lags, channels = process.lag_coefficients.shape[1:3]
    rows = np.empty(len(gaps), np.int64)
    first = np.empty(len(gaps), np.int64)
    offset = np.empty(len(gaps), np.int64)
    earliest = 0
    band_size = 0
    for i in range(len(gaps)):
        rows[i] = gaps[i] // channels
        while rows[earliest] <= rows[i] - lags:
            earliest += 1
        first[i] = earliest
        offset[i] = band_size - earliest
        band_size += i - earliest + 1

    # `solution` begins as g, and each later step transforms it in place.
    band, solution = _gap_precision_and_gradient(x, gaps, rows, offset, band_size, process)
    _factorise_and_solve(band, first, offset, solution)
    for i in range(len(gaps)):
        solution[i] += normals[i]
    for i in range(len(gaps) - 1, -1, -1):
        solution[i] /= band[offset[i] + i]
        for j in range(first[i], i):
            solution[j] -= band[offset[i] + j] * solution[i]
    flat = x.reshape(-1)
    for i in range(len(gaps)):
        solution[i] += flat[gaps[i]]
    return solution


@jit
def _gap_precision_and_gradient(
    x: Array,
    gaps: Array,
    rows: Array,
    offset: Array,
    band_size: int,
    process: PiecewiseAutoregression,
) -> tuple[Array, Array]:
    """The gaps' precision matrix, stored as in `draw_gaps`, and the gradient of the log density."""
    lag_coefficients, _, stops, penalty = process
    lags, channels = lag_coefficients.shape[1:3]
    band = np.zeros(band_size)
    gradient = np.zeros(len(gaps))
    errors = standardised_errors(x, process)
    # The gaps from `low` up to `high` enter the equations of row t, with these derivatives.
    derivatives = np.empty((lags * channels, channels))
    low = high = segment = 0
    for t in range(1, len(x)):
        if t >= stops[segment]:
            segment += 1
        while high < len(gaps) and rows[high] <= t:
            high += 1
        while low < high and rows[low] <= t - lags:
            low += 1
        for i in range(low, high):
            row = rows[i]
            channel = gaps[i] - row * channels
            for p in range(channels):
                derivative = lag_coefficients[segment, t - row, channel, p]
                if row == 0:  # lags before the start all read the first row
                    for lag in range(t + 1, lags):
                        derivative += lag_coefficients[segment, lag, channel, p]
                derivatives[i - low, p] = derivative
                gradient[i] -= derivative * errors[t, p]
            for j in range(low, i + 1):
                total = 0.0
                for p in range(channels):
                    total += derivatives[i - low, p] * derivatives[j - low, p]
                band[offset[i] + j] += total
    for i in range(len(gaps)):
        row = rows[i]
        channel = gaps[i] - row * channels
        band[offset[i] + i] += penalty[row, channel]
        gradient[i] -= penalty[row, channel] * x[row, channel]
    return band, gradient


@jit
def _factorise_and_solve(band: Array, first: Array, offset: Array, vector: Array) -> None:
    """Replace the `band` of `draw_gaps` by its Cholesky factor L, and `vector` by L^-1 vector."""
    for i in range(len(vector)):
        row_i = band[offset[i] + first[i] : offset[i] + i + 1]
        for k in range(len(row_i)):
            j = first[i] + k
            row_j = band[offset[j] + first[i] : offset[j] + j + 1]
            total = row_i[k]
            for m in range(k):
                total -= row_i[m] * row_j[m]
            if j < i:
                row_i[k] = total / row_j[k]
                vector[i] -= row_i[k] * vector[j]
            else:
                row_i[k] = math.sqrt(max(total, _MIN_PIVOT_SHARE * row_i[k]))
                vector[i] /= row_i[k]


@in_place
def _cell_conditional(
    process: PiecewiseAutoregression, errors: Array, cell: int, derivatives: Array
) -> tuple[float, float]:
    """One cell's normal conditional given all others: its mean less its current value, and its sd.

    `derivatives` is overwritten with the errors' derivatives by that cell, over (lag, equation).
    The cell must have no penalty, and must not lie in the first row.
    """
    lag_coefficients, _, stops, _ = process
    lags, channels = lag_coefficients.shape[1:3]
    row, channel = divmod(cell, channels)
    segment = np.searchsorted(stops, row, side="right")
    precision = 0.0
    gradient = 0.0
    for t in range(row, min(row + lags, len(errors))):
        if t >= stops[segment]:
            segment += 1
        for p in range(channels):
            derivative = lag_coefficients[segment, t - row, channel, p]
            derivatives[t - row, p] = derivative
            precision += derivative * derivative
            gradient -= derivative * errors[t, p]
    return gradient / precision, precision**-0.5


@in_place
def _add_to_cell(x: Array, errors: Array, cell: int, derivatives: Array, change: float) -> None:
    """Add `change` to a cell, and update the `errors` by the derivatives of `_cell_conditional`."""
    row, channel = divmod(cell, x.shape[1])
    x[row, channel] += change
    for t in range(row, min(row + len(derivatives), len(x))):
        for p in range(x.shape[1]):
            errors[t, p] += change * derivatives[t - row, p]


@jit
def draw_depths(
    x: Array,
    cells: Array,
    sides: Array,
    depths: Array,
    process: PiecewiseAutoregression,
    rng: np.random.Generator,
) -> None:
    """Gibbs update of how far each censored cell lies beyond its bound, by truncated normals.

    `sides` is -1 for a cell below its bound and 1 for one above. `depths` and `x` change in place.
    The `cells` must have no penalty. Returns the indicators.
    """
    errors = standardised_errors(x, process)
    derivatives = np.zeros(process.lag_coefficients.shape[1:3])
    for visit in range(_DEPTH_PASSES * len(cells)):
        k = visit % len(cells)
        shift, sd = _cell_conditional(process, errors, cells[k], derivatives)
        mean_depth = depths[k] + sides[k] * shift
        depth = sd * _normal_excess(-mean_depth / sd, rng)
        _add_to_cell(x, errors, cells[k], derivatives, sides[k] * (depth - depths[k]))
        depths[k] = depth


@jit
def draw_faults(
    x: Array,
    cells: Array,
    readings: Array,
    fault_log_weights: Array,
    process: PiecewiseAutoregression,
    rng: np.random.Generator,
) -> Array:
    """Draw whether each of the `readings` is a fault, with its true value integrated out.

    Each cell of `x` is then set to its reading or, for a fault, to a draw of the true value.
    `fault_log_weights` is the log of a fault's prior odds times the reading's density as a fault.
    The `cells` must have no penalty.
    """
    errors = standardised_errors(x, process)
    derivatives = np.zeros(process.lag_coefficients.shape[1:3])
    faults = np.zeros(len(cells), np.int8)
    for k in range(len(cells)):
        current = x[cells[k] // x.shape[1], cells[k] % x.shape[1]]
        shift, sd = _cell_conditional(process, errors, cells[k], derivatives)
        z = (readings[k] - current - shift) / sd
        log_density_if_valid = -z * z / 2 - math.log(sd * math.sqrt(2 * math.pi))
        faults[k] = fault_log_weights[k] - log_density_if_valid > rng.logistic()
        change = shift + sd * rng.standard_normal() if faults[k] else readings[k] - current
        _add_to_cell(x, errors, cells[k], derivatives, change)
    return faults


@jit
def _normal_excess(limit: float, rng: np.random.Generator) -> float:
    """Draw ``z - limit`` for a standard normal z, conditional on ``z > limit``.

    Proposals are normal for a negative limit, and otherwise exponential (Robert, 1995).
    """
    rate = (limit + math.sqrt(limit * limit + 4)) / 2
    for _ in range(_MAX_PROPOSALS):
        if limit < 0:
            excess = rng.standard_normal() - limit
            if excess > 0:
                return excess
        else:
            excess = rng.standard_exponential() / rate
            if (limit + excess - rate) ** 2 < 2 * rng.standard_exponential():
                return excess
    return np.nan

"""Linear algebra and copying for small arrays, in plain loops.

At these sizes a loop is faster than a call to LAPACK, and it compiles quickly.
"""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array

# A squared pivot is at least this share of its diagonal entry, which is about its rounding error.
_MIN_PIVOT_SHARE = 1e-14
# It is also at least this, in case that entry is zero.
_MIN_SQUARED_PIVOT = 1e-200


@jit
def cholesky(matrix: Array, n: int) -> float:
    """Overwrite the lower triangle of ``matrix[:n, :n]`` with its Cholesky factor L.

    Returns the log determinant of L, which is half that of the matrix. The pivots have a floor, so
    a matrix that is singular to rounding raises no error.
    """
    # Unsigned indices spare numba its test for negative ones.
    size = np.uint64(n)
    one = np.uint64(1)
    log_determinant = 0.0
    product = 1.0
    for j in range(size):
        total = matrix[j, j]
        for k in range(j):
            total -= matrix[j, k] * matrix[j, k]
        floor = _MIN_PIVOT_SHARE * abs(matrix[j, j])
        matrix[j, j] = math.sqrt(max(total, floor, _MIN_SQUARED_PIVOT))

        # Logs are slow, so the pivots are multiplied until their product nears a float's limits.
        product *= matrix[j, j]
        if not 1e-100 < product < 1e100:
            log_determinant += math.log(product)
            product = 1.0

        # The column is computed four entries at a time, which keeps the processor's pipelines full.
        inverse = 1 / matrix[j, j]
        first = j + one
        while first + np.uint64(4) <= size:
            second = first + one
            third = first + np.uint64(2)
            fourth = first + np.uint64(3)
            first_total = matrix[first, j]
            second_total = matrix[second, j]
            third_total = matrix[third, j]
            fourth_total = matrix[fourth, j]
            for k in range(j):
                first_total -= matrix[first, k] * matrix[j, k]
                second_total -= matrix[second, k] * matrix[j, k]
                third_total -= matrix[third, k] * matrix[j, k]
                fourth_total -= matrix[fourth, k] * matrix[j, k]
            matrix[first, j] = first_total * inverse
            matrix[second, j] = second_total * inverse
            matrix[third, j] = third_total * inverse
            matrix[fourth, j] = fourth_total * inverse
            first = fourth + one
        for i in range(first, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * inverse
    return log_determinant + math.log(product)


@inlined
def forward_substitute(factor: Array, vector: Array, n: int) -> None:
    """Solve ``L x = vector[:n]`` in place by forward substitution. L is the lower `factor`."""
    for i in range(n):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@inlined
def back_substitute(factor: Array, vector: Array, n: int) -> None:
    """Solve ``L' x = vector[:n]`` in place by back substitution. L is the lower `factor`."""
    for i in range(n - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@jit
def start_from_previous(draws: Array, draw: int) -> Array:
    """Copy the previous draw, if there is one, into ``draws[draw]``, and return that as a view.

    A sampler that works in place can then continue its chain within the contiguous array of draws.
    """
    if draw > 0:
        previous = draws[draw - 1].flat
        current = draws[draw].flat
        for k in range(draws[draw].size):
            current[k] = previous[k]
    return draws[draw]

"""Work on small arrays, in plain loops: these beat a call to LAPACK, and compile quickly."""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array


@jit
def cholesky(a: Array, n: int) -> float:
    """Factor the leading n by n lower triangle in place. Returns half the log determinant.

    Each column is found four rows at a time, which keeps the processor's pipelines full. Unsigned
    places spare the test for negative ones.
    """
    half, product, size, one = 0.0, 1.0, np.uint64(n), np.uint64(1)
    for j in range(size):
        total = a[j, j]
        for k in range(j):
            total -= a[j, k] * a[j, k]
        a[j, j] = math.sqrt(max(total, 1e-14 * abs(a[j, j]), 1e-200))
        product *= a[j, j]
        if not 1e-100 < product < 1e100:
            half, product = half + math.log(product), 1.0
        inverse, first = 1 / a[j, j], j + one
        while first + np.uint64(4) <= size:
            second, third, fourth = first + one, first + np.uint64(2), first + np.uint64(3)
            p, q, u, v = a[first, j], a[second, j], a[third, j], a[fourth, j]
            for k in range(j):
                p -= a[first, k] * a[j, k]
                q -= a[second, k] * a[j, k]
                u -= a[third, k] * a[j, k]
                v -= a[fourth, k] * a[j, k]
            a[first, j], a[second, j] = p * inverse, q * inverse
            a[third, j], a[fourth, j] = u * inverse, v * inverse
            first = fourth + one
        for i in range(first, size):
            p = a[i, j]
            for k in range(j):
                p -= a[i, k] * a[j, k]
            a[i, j] = p * inverse
    return half + math.log(product)


@inlined
def forward(factor: Array, v: Array, n: int) -> None:
    """Replace v by L^-1 v."""
    for i in range(n):
        total = v[i]
        for k in range(i):
            total -= factor[i, k] * v[k]
        v[i] = total / factor[i, i]


@inlined
def backward(factor: Array, v: Array, n: int) -> None:
    """Replace v by L'^-1 v."""
    for i in range(n - 1, -1, -1):
        v[i] /= factor[i, i]
        for k in range(i):
            v[k] -= factor[i, k] * v[i]


@jit
def carry_on(draws: Array, draw: int) -> Array:
    """This one of contiguous draws, after copying the one before into it."""
    if draw > 0:
        last, own = draws[draw - 1].flat, draws[draw].flat
        for k in range(draws[draw].size):
            own[k] = last[k]
    return draws[draw]

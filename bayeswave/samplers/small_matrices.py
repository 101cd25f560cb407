"""Cholesky algebra on matrices too small to be worth a call to LAPACK."""

import math

from bayeswave.core.jit import inlined
from bayeswave.core.typing import Array


@inlined
def cholesky(a: Array, n: int) -> float:
    """Factor the leading n by n lower triangle in place. Returns half the log determinant."""
    half, product = 0.0, 1.0
    for i in range(n):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= a[i, k] * a[j, k]
            a[i, j] = (
                total / a[j, j] if j < i else math.sqrt(max(total, 1e-14 * abs(a[i, i]), 1e-200))
            )
        product *= a[i, i]
        if i % 4 == 3 or i == n - 1:
            half, product = half + math.log(product), 1.0
    return half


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

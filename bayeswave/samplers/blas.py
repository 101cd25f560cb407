"""The one routine of BLAS that numba does not reach: a matrix times its own transpose."""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

# A kernel that calls a symbol by name can be cached, unlike one that holds its address.
_SYMBOL = "bayeswave_dsyrk"
binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"))
_dsyrk = types.ExternalFunction(_SYMBOL, types.void(*[types.uintp] * 10))
_UPPER, _NOT_TRANSPOSED = ord("U"), ord("N")


@jit
def cross_products(table: Array) -> Array:
    """``table.T @ table`` of a contiguous table, in half the time of a general product."""
    rows, count = table.shape
    out, factors = np.empty((count, count)), np.empty(2)
    # Fortran takes every argument by its address, and sees the table transposed.
    letters, sizes = np.empty(2, np.uint8), np.empty(2, np.int32)
    letters[0], letters[1], sizes[0], sizes[1] = _UPPER, _NOT_TRANSPOSED, count, rows
    factors[0], factors[1] = 1.0, 0.0
    _call(letters, sizes, factors, table, out)
    for i in range(count):
        for j in range(i):
            out[j, i] = out[i, j]
    return out


@jit
def _call(letters: Array, sizes: Array, factors: Array, table: Array, out: Array) -> None:
    """As arguments, the arrays stay alive until BLAS has returned."""
    count, rows = sizes.ctypes.data, sizes[1:].ctypes.data
    _dsyrk(
        letters.ctypes.data, letters[1:].ctypes.data, count, rows, factors.ctypes.data,
        table.ctypes.data, count, factors[1:].ctypes.data, out.ctypes.data, count,
    )  # fmt: skip

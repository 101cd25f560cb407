"""Two routines of BLAS that numba does not reach.

Fortran takes every argument by its address, and sees each table transposed.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack

_LOWER, _LEFT, _NO = (ord(letter) for letter in "LLN")


def _routine(name: str, arguments: int) -> Any:
    """A kernel that calls a symbol by name can be cached, unlike one that holds its address."""
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"bayeswave_{name}", address)
    return types.ExternalFunction(f"bayeswave_{name}", types.void(*[types.uintp] * arguments))


_dsyrk, _dtrsm = _routine("dsyrk", 10), _routine("dtrsm", 11)


@in_place
def add_cross_products(table: Array, total: Array) -> None:
    """Add ``table.T @ table`` to the upper triangle of `total`. Both are contiguous."""
    letters, sizes, one = on_stack(2, np.uint8), on_stack(2, np.int32), on_stack(1)
    letters[0], letters[1], one[0] = _LOWER, _NO, 1.0
    sizes[0], sizes[1] = table.shape
    lower, rows, unit = letters.ctypes.data, sizes.ctypes.data, one.ctypes.data
    no, columns = lower + 1, rows + 4
    _dsyrk(
        lower, no, columns, rows, unit, table.ctypes.data, columns, unit, total.ctypes.data, columns
    )


@in_place
def divide_by_triangle(table: Array, upper: Array, count: int) -> None:
    """Multiply the first `count` columns of `table` by the inverse of that corner of `upper`.

    The two are contiguous, and equally wide.
    """
    letters, sizes, one = on_stack(3, np.uint8), on_stack(3, np.int32), on_stack(1)
    letters[0], letters[1], letters[2], one[0] = _LEFT, _LOWER, _NO, 1.0
    sizes[0], sizes[1], sizes[2] = count, table.shape[0], table.shape[1]
    left, columns = letters.ctypes.data, sizes.ctypes.data
    lower, no, rows, width = left + 1, left + 2, columns + 4, columns + 8
    _dtrsm(
        left, lower, no, no, columns, rows, one.ctypes.data, upper.ctypes.data, width,
        table.ctypes.data, width,
    )  # fmt: skip

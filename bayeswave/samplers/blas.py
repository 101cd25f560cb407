"""Two BLAS routines that numba does not expose, for use within compiled kernels.

Fortran takes every argument by its address, so letters and sizes are first put in small arrays. It
also sees a C-contiguous matrix as its transpose, so our upper triangle is its lower one, and our
multiplication from the right is its multiplication from the left.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack

# The option for the lower triangle.
_LOWER = ord("L")
# The option for a triangular matrix that multiplies from the left.
_LEFT = ord("L")
# The option for "not transposed", and also for "no unit diagonal".
_NO = ord("N")
# The distance between the addresses of consecutive 32-bit sizes.
_SIZE_BYTES = 4


def _routine(name: str, arguments: int) -> Any:
    """Make one of SciPy's BLAS routines callable from a kernel, with addresses as its arguments.

    It is registered as a named symbol, because a kernel that held its address could not be cached.
    """
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"bayeswave_{name}", address)
    return types.ExternalFunction(f"bayeswave_{name}", types.void(*[types.uintp] * arguments))


_dsyrk = _routine("dsyrk", 10)
_dtrsm = _routine("dtrsm", 11)


@in_place
def add_cross_products(table: Array, total: Array) -> None:
    """Add ``table.T @ table`` to the upper triangle of `total`. Both must be C-contiguous."""
    letters = on_stack(2, np.uint8)
    letters[0], letters[1] = _LOWER, _NO
    sizes = on_stack(2, np.int32)
    sizes[0], sizes[1] = table.shape
    multiplier = on_stack(1)
    multiplier[0] = 1.0

    # These are all addresses.
    lower = letters.ctypes.data
    no = lower + 1
    rows = sizes.ctypes.data
    columns = rows + _SIZE_BYTES
    one = multiplier.ctypes.data
    # The arguments are uplo, trans, n, k, alpha, a, lda, beta, c, ldc.
    _dsyrk(
        lower, no, columns, rows, one, table.ctypes.data, columns, one, total.ctypes.data, columns
    )


@in_place
def divide_by_triangle(table: Array, upper: Array, count: int) -> None:
    """Replace ``table[:, :count]`` by its product with the inverse of ``upper[:count, :count]``.

    Only the upper triangle of `upper` is read. Both arrays must be C-contiguous and equally wide.
    """
    letters = on_stack(3, np.uint8)
    letters[0], letters[1], letters[2] = _LEFT, _LOWER, _NO
    sizes = on_stack(3, np.int32)
    sizes[0] = count
    sizes[1], sizes[2] = table.shape
    multiplier = on_stack(1)
    multiplier[0] = 1.0

    # These are all addresses.
    left = letters.ctypes.data
    lower = left + 1
    no = left + 2
    columns = sizes.ctypes.data
    rows = columns + _SIZE_BYTES
    width = rows + _SIZE_BYTES
    one = multiplier.ctypes.data
    # The arguments are side, uplo, transa, diag, m, n, alpha, a, lda, b, ldb.
    _dtrsm(
        left, lower, no, no, columns, rows, one, upper.ctypes.data, width, table.ctypes.data, width
    )

"""Small arrays on the stack, for compiled kernels that may not allocate memory.

In plain Python, `on_stack` is ``np.zeros``. The two private functions tell numba the type of a call
to it, and the machine code to emit for one.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from bayeswave.core.typing import Array


def on_stack(shape: int | tuple[int, int], dtype: type = np.float64) -> Array:
    """Return an array of zeros, which in a kernel lives on the stack until that kernel returns.

    So a kernel must never return it. The stack is small, so never make one in a loop either, or
    give it the length of a series.
    """
    return np.zeros(shape, dtype)


@type_callable(on_stack)
def _type_of_call(_: Any) -> Any:
    """Give numba the result's type, which is a contiguous array."""

    def result_type(shape: Any, dtype: Any = None) -> Any:
        dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
        return types.Array(types.float64 if dtype is None else dtype.dtype, dimensions, "C")

    return result_type


@lower_builtin(on_stack, types.VarArg(types.Any))
def _code_of_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the LLVM code that reserves the stack space, zeroes it, and wraps it as an array."""
    array_type = signature.return_type
    entry_type = context.get_data_type(array_type.dtype)
    entry_bytes = context.get_constant(types.intp, context.get_abi_sizeof(entry_type))
    if array_type.ndim == 1:
        shape = [arguments[0]]
        strides = [entry_bytes]
        count = shape[0]
    else:
        shape = cgutils.unpack_tuple(builder, arguments[0])
        strides = [builder.mul(shape[1], entry_bytes), entry_bytes]
        count = builder.mul(*shape)

    data = builder.alloca(entry_type, size=count)
    cgutils.memset(builder, data, builder.mul(count, entry_bytes), 0)
    array = context.make_array(array_type)(context, builder)
    # Without a meminfo, numba neither counts references to the array nor frees it.
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=entry_bytes, meminfo=None
    )
    return array._getvalue()

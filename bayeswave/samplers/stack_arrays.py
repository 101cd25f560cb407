"""Small arrays for kernels that may not allocate."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from bayeswave.core.typing import Array


def on_stack(shape: int | tuple[int, int], dtype: type = np.float64) -> Array:
    """``np.zeros``, but in a kernel the array lives on the stack until that kernel returns.

    So never return it, make it in a loop, or give it the length of a series.
    """
    return np.zeros(shape, dtype)


@type_callable(on_stack)
def _type_of_call(_: Any) -> Any:
    def result(shape: Any, dtype: Any = None) -> Any:
        dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
        return types.Array(types.float64 if dtype is None else dtype.dtype, dimensions, "C")

    return result


@lower_builtin(on_stack, types.VarArg(types.Any))
def _code_of_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.return_type
    shape = [arguments[0]] if kind.ndim == 1 else cgutils.unpack_tuple(builder, arguments[0])
    entry = context.get_data_type(kind.dtype)
    entry_bytes = context.get_constant(types.intp, context.get_abi_sizeof(entry))
    strides = [entry_bytes] if kind.ndim == 1 else [builder.mul(shape[1], entry_bytes), entry_bytes]
    count = shape[0] if kind.ndim == 1 else builder.mul(*shape)
    data = builder.alloca(entry, size=count)
    cgutils.memset(builder, data, builder.mul(count, entry_bytes), 0)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=entry_bytes, meminfo=None
    )
    return array._getvalue()

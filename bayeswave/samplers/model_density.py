"""Kernels that call a model's compiled log density, with no Python between the calls.

The density is a C function of two pointers, ``void (double *x, double *out)``, and kernels take its
address as a plain number. So one cached kernel serves every model.
"""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack

#: The density's type, for ctypes.
SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
# An interval that has shrunk this many times is narrower than the rounding error of its start.
_MAX_SHRINKS = 100


class Density(NamedTuple):
    """A compiled log density, with the arrays that it reads and writes.

    Attributes
    ----------
    address
        The address of the C function.
    x
        Its argument, which holds the model's variables.
    out
        Its result, which begins with the gradient in the first entries of `x`.
    factors
        A view of the part of `out` that holds the log density of each of the model's factors.
    """

    address: int
    x: Array
    out: Array
    factors: Array


def _call(address: int, x: Array, out: Array) -> None:
    """Call the C function at an address. In a kernel, the next two functions take its place."""
    SIGNATURE(address)(x.ctypes.data, out.ctypes.data)


@type_callable(_call)
def _type_of_call(_: Any) -> Any:
    """Tell numba that `_call` returns nothing."""
    return lambda address, x, out: types.none


@lower_builtin(_call, types.Integer, types.Array, types.Array)
def _code_of_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the LLVM code that casts the address to a function, and calls it on the arrays' data."""
    pointers = [
        context.make_array(array_type)(context, builder, array).data
        for array_type, array in zip(signature.args[1:], arguments[1:], strict=True)
    ]
    function_type = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    builder.call(builder.inttoptr(arguments[0], function_type.as_pointer()), pointers)
    return context.get_dummy_value()


@in_place
def evaluate(density: Density) -> float:
    """Evaluate the function at `x`, and return the whole log density, or NaN if the call fails."""
    for k in range(len(density.factors)):
        density.factors[k] = np.nan
    _call(density.address, density.x, density.out)
    total = 0.0
    for factor in density.factors:
        total += factor
    return total


@in_place
def probe(density: Density, centre: Array, steps: Array, nodes: Array, slopes: Array) -> None:
    """Fill `slopes`, over (node, entry), with the gradient at each ``centre + node * steps``.

    `centre` is a whole argument of the density, and `steps` covers its first entries. It is used as
    a workspace, and ends at the last node, whereas the density's `x` is left unchanged. An entry of
    the gradient that is not finite counts as zero.
    """
    for k in range(len(nodes)):
        previous_node = nodes[k - 1] if k > 0 else 0.0
        for i in range(len(steps)):
            centre[i] += (nodes[k] - previous_node) * steps[i]
        _call(density.address, centre, density.out)
        for i in range(len(steps)):
            slopes[k, i] = density.out[i] if np.isfinite(density.out[i]) else 0.0


@in_place
def _evaluate_along(density: Density, direction: Array, position: Array, distance: float) -> float:
    """Move `x` to a `distance` along a line, and return the log density there.

    ``position[0]`` is the distance at which `x` stands, and is kept up to date.
    """
    for i in range(len(direction)):
        density.x[i] += (distance - position[0]) * direction[i]
    position[0] = distance
    return evaluate(density)


@in_place
def slice_along(
    density: Density,
    current: float,
    directions: Array,
    widths: Array,
    most_steps_out: int,
    distances: Array,
    rng: np.random.Generator,
) -> None:
    """Move the density's `x` by a slice step along each of the `directions` in turn (Neal, 2003).

    Afterwards, the density's `out` holds its values at the new `x`.

    Parameters
    ----------
    current
        The log density at the start.
    widths
        The width of each direction's first interval, and of each step out.
    most_steps_out
        The limit on the steps out, which is split at random between the interval's two ends.
    distances
        This receives the distance moved along each direction.
    """
    position = on_stack(1)
    for k in range(len(directions)):
        direction = directions[k]
        width = widths[k]
        threshold = current + math.log(rng.random())
        position[0] = 0.0

        # Place an interval at random about the start, and step its ends out of the slice.
        low = -width * rng.random()
        high = low + width
        steps_down = int(rng.random() * (most_steps_out + 1))
        for _ in range(steps_down):
            if not _evaluate_along(density, direction, position, low) > threshold:
                break
            low -= width
        for _ in range(most_steps_out - steps_down):
            if not _evaluate_along(density, direction, position, high) > threshold:
                break
            high += width

        # Shrink it until a trial falls in the slice. The last resort is to return to the start.
        for shrinks in range(_MAX_SHRINKS + 1):
            trial = low + (high - low) * rng.random() if shrinks < _MAX_SHRINKS else 0.0
            current = _evaluate_along(density, direction, position, trial)
            if current > threshold:
                break
            if trial < 0:
                low = trial
            else:
                high = trial
        distances[k] = position[0]

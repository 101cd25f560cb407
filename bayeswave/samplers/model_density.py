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
# A slice that has shrunk so many times is narrower than the rounding of its start.
_MOST_SHRINKS = 100


class Density(NamedTuple):
    """The function's `address`, its argument and its result.

    `out` begins with the gradient in the first entries of `x`. `factors` is that part of `out`
    which holds the log density, factor by factor.
    """

    address: int
    x: Array
    out: Array
    factors: Array


def _call(address: int, x: Array, out: Array) -> None:
    SIGNATURE(address)(x.ctypes.data, out.ctypes.data)


@type_callable(_call)
def _type_of_call(_: Any) -> Any:
    return lambda address, x, out: types.none


@lower_builtin(_call, types.Integer, types.Array, types.Array)
def _code_of_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    arrays = zip(signature.args[1:], arguments[1:], strict=True)
    pointers = [context.make_array(kind)(context, builder, own).data for kind, own in arrays]
    function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
    builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)
    return context.get_dummy_value()


@in_place
def evaluate(density: Density) -> float:
    """Fill in `out`, and return the whole log density. It is NaN if the function fails."""
    for k in range(len(density.factors)):
        density.factors[k] = np.nan
    _call(density.address, density.x, density.out)
    total = 0.0
    for factor in density.factors:
        total += factor
    return total


@in_place
def probe(density: Density, centre: Array, steps: Array, nodes: Array, slopes: Array) -> None:
    """The gradient over (node, entry), at the `centre` plus each node times the `steps`.

    The density's own `x` is left as it is. Where the gradient is not finite, it counts as zero.
    """
    for k in range(len(nodes)):
        for i in range(len(steps)):
            centre[i] += (nodes[k] - (nodes[k - 1] if k else 0.0)) * steps[i]
        _call(density.address, centre, density.out)
        for i in range(len(steps)):
            slopes[k, i] = density.out[i] if np.isfinite(density.out[i]) else 0.0


@in_place
def _along(density: Density, direction: Array, place: Array, distance: float) -> float:
    """The log density at a distance along a line, on which `x` is now at the distance `place`."""
    for i in range(len(direction)):
        density.x[i] += (distance - place[0]) * direction[i]
    place[0] = distance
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
    """Neal's (2003) slice move of `x` along each direction, from the log density `current`.

    The interval grows by so many widths at most, shared at random between its two ends. Fills in
    the `distances` moved, and leaves `out` as it is at the last place.
    """
    place = on_stack(1)
    for k in range(len(directions)):
        direction, width, level = directions[k], widths[k], current + math.log(rng.random())
        place[0], low = 0.0, -width * rng.random()
        high, to_the_left = low + width, int(rng.random() * (most_steps_out + 1))
        for _ in range(to_the_left):
            if not _along(density, direction, place, low) > level:
                break
            low -= width
        for _ in range(most_steps_out - to_the_left):
            if not _along(density, direction, place, high) > level:
                break
            high += width
        for shrinks in range(_MOST_SHRINKS + 1):
            trial = low + (high - low) * rng.random() if shrinks < _MOST_SHRINKS else 0.0
            current = _along(density, direction, place, trial)
            if current > level:
                break
            if trial < 0:
                low = trial
            else:
                high = trial
        distances[k] = place[0]

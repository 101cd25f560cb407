"""A function of time with a sparse wavelet prior, as a term of any PyMC model."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import own_dimension
from bayeswave.blocks.places import Places
from bayeswave.blocks.timeline import share_dimension, time_of
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.clock import Clock, read_index
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, present_value, pt, pytensor
from bayeswave.samplers.varying import Functions
from bayeswave.wavelets.filters import WaveletLike

_DEFAULT_RESOLUTION, _FINEST = 5, 10
# The horseshoe's scale for a level, as a share of the slab's: it has no spike to absorb noise.
_HORSESHOE_SHARE = 0.5


def wavelet_function(
    name: str,
    length: Any,
    *,
    wavelet: WaveletLike = "sym4",
    resolution: int | None = None,
    scale: Any = 0.3,
    constant_sd: float = 1.0,
    prior: str = "spike_and_slab",
    dims: str | Sequence[str] | None = None,
) -> Any:
    """A function of time: a normal constant plus sparse wavelet details. Its ends are not tied.

    On the dimension `time` it follows `set_time` and `set_coefficients` to other stamps. Past an
    end it stays at its last value on average, and strays from it by as much as it changed over
    stretches of the same length.

    Parameters
    ----------
    name
        The function's name in the model and the trace.
    length
        Its number of rows, or its time index, whose stamps may repeat or be unevenly spaced.
    wavelet
        Haar gives steps; other wavelets give curves.
    resolution
        The function has 2^resolution coefficients. By default 5, or as many as the rows allow.
    scale
        The typical size of its variation: a number, or a random variable. With groups there may be
        one for each.
    constant_sd
        The prior sd of its mean. With 0 its mean is zero.
    prior
        ``"spike_and_slab"``, or the continuous ``"horseshoe"``, which NUTS samples.
    dims
        Its dimension: by default `time` for an index, and none for a number. A tuple that ends in
        the time dimension gives one function for each group, such as ``("site", "time")``.

    Returns
    -------
    TensorVariable
        The function over `dims`.

    Raises
    ------
    InputError
        If the index disagrees with the model's own, or a group's dimension is not in the model.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model(coords={"site": ["a", "b"]}) as model:
    ...     days = pd.date_range("2020", periods=200)
    ...     rate = bw.blocks.wavelet_function("rate", days, dims=("site", "time"))
    >>> model.named_vars_to_dims["rate"]
    ('site', 'time')
    """
    model = pm.modelcontext(None)
    check_choice("prior", prior, ("spike_and_slab", "horseshoe"))
    check_number("constant_sd", constant_sd, at_least=0)
    dims, clock, index = _time_axis(model, name, length, dims)
    groups = _group_shape(model, dims[:-1])
    count, rows = int(np.prod(groups)), len(clock.grid)
    finest = min(_FINEST, rows.bit_length() - 1)
    resolution = min(_DEFAULT_RESOLUTION, finest) if resolution is None else resolution
    check_count("resolution", resolution)
    check_number("resolution", resolution, at_most=finest)
    functions = Functions(rows, resolution, wavelet, 0, np.ones(count))

    normals = []
    if constant_sd > 0:
        normals.append(pm.Normal(f"{name}_constant", 0, constant_sd, dims=dims[:-1] or None))
    constants = normals[0].ravel() if normals else pt.zeros(count)
    details = _details(name, functions, _scale_of_each(scale, groups), prior)
    grid = grid_values(functions, constants, details)
    places = Places(clock, 2**resolution, functions.smooth)
    if dims[-1:] == ("time",):
        model.add_coord("end", ["first", "last"])
        normals.append(pm.Normal(f"{name}_beyond", dims=(*dims[:-1], "end")))
        values = places.following_time(name, grid, normals[-1].reshape((count, 2)), index)
    else:
        values = places.fixed(grid, index)
    if prior == "spike_and_slab":
        claim(*normals)
    values = values.reshape((*groups, values.shape[1])) if groups else values[0]
    function = pm.Deterministic(name, values, dims=dims or None)
    if isinstance(scale, Real) and constant_sd > 0 and not groups and clock.grid.equals(index):
        # The plain form is the one that `wavelet_function_step` can sample.
        function.tag.wavelet_prior = replace(functions, scales=np.array([scale])), constant_sd
    return function


def grid_values(functions: Functions, constants: Any, details: Any | None) -> Any:
    """The functions' values on their grid, as a tensor over (function, cell)."""
    values = constants[:, None] * functions.matrix[:, 0]
    if details is None:
        return values
    shape = len(functions.scales), len(functions.matrix) - 1
    return values + details.reshape(shape) @ functions.matrix[:, 1:].T


def _time_axis(
    model: Any, name: str, length: Any, dims: str | Sequence[str] | None
) -> tuple[tuple[str, ...], Clock, pd.Index]:
    """The function's dimensions, its clock, and the stamps at which it is wanted."""
    named = (dims,) if isinstance(dims, str) else tuple(dims or ())
    if np.ndim(length):
        index, named = read_index(length, "length"), named or ("time",)
        share_dimension(model, named[-1], length, name)
    else:
        check_count("length", length, 2)
        index = pd.RangeIndex(length)
        if named and named[-1] in model.coords:
            if (rows := int(present_value(model.dim_lengths[named[-1]]))) != length:
                raise InputError(
                    f"{name!r} has {length} rows, but the model's {named[-1]!r} has {rows}."
                )
            stamps = time_of(model) if named[-1] == "time" else None
            index = index if stamps is None else stamps
        elif named:
            model.add_coord(named[-1], index)
    clock = Clock.of(index)
    if len(clock.grid) < 2:
        raise InputError(f"{name!r} needs at least two different time stamps.")
    return named, clock, index


def _group_shape(model: Any, dims: Sequence[str]) -> tuple[int, ...]:
    if absent := [dim for dim in dims if dim not in model.coords]:
        raise InputError(
            f"dims names {absent[0]!r}, which the model lacks. Give its labels in "
            "pm.Model(coords=...), and put the time dimension last."
        )
    return tuple(int(present_value(model.dim_lengths[dim])) for dim in dims)


def _scale_of_each(scale: Any, groups: tuple[int, ...]) -> Any:
    """A tensor over the functions."""
    if not isinstance(scale, pytensor.graph.basic.Variable):
        for size in np.ravel(scale).tolist():
            check_number("scale", size, above=0)
    scale = pt.as_tensor(scale).astype("float64")
    if scale.ndim > len(groups):
        raise InputError("scale must be one value, or one for each group.")
    return (scale * np.ones(groups)).ravel()


def _details(name: str, functions: Functions, scales: Any, prior: str) -> Any:
    """All the functions' coefficients but their constants, one function after another."""
    tree, count, levels = functions.tree, len(functions.scales), len(functions.tree.rate)
    dims = (
        own_dimension(f"{name}_coefficient", range(len(tree.level))),
        own_dimension(f"{name}_level", range(1, levels + 1)),
    )
    scale = scales[np.repeat(np.arange(count), levels // count)]
    if prior == "spike_and_slab":
        return tree_coefficients(f"{name}_", tree, dims, scale=scale, functions=count)
    typical = _HORSESHOE_SHARE * np.sqrt(tree.rate) * scale
    by_level = pm.HalfNormal(f"{name}_level_scale", typical, dims=dims[1])
    local = pm.HalfStudentT(f"{name}_local_scale", 3, sigma=1, dims=dims[0])
    return by_level[tree.level] * local * pm.Normal(f"{name}_unit", dims=dims[0])

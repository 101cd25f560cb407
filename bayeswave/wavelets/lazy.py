"""Extending the transforms to DataArrays that have more than two dimensions or are held by dask."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.time.series import time_first

F = TypeVar("F", bound=Callable[..., Any])

#: These coordinates of a result differ between channels, so they are handled like its data.
_PER_CHANNEL_COORDINATES = ("source", "remainder")


def lazy_over_channels(transform: F) -> F:
    """Decorate a transform of (time, channel) so that it also takes fields and dask arrays.

    A field, such as one over (time, latitude, longitude), gives coefficients that keep its further
    dimensions. A dask array gives coefficients that are computed only when they are needed.
    """

    @wraps(transform)
    def wrapper(x: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(x, xr.DataArray) and x.ndim > 2:
            return _transform_field(time_first(x), lambda cells: wrapper(cells, *args, **kwargs))
        if not isinstance(x, xr.DataArray) or x.chunks is None or x.ndim not in (1, 2):
            return transform(x, *args, **kwargs)
        return _transform_lazily(time_first(x), lambda chunk: transform(chunk, *args, **kwargs))

    return cast(F, wrapper)


def _transform_field(x: xr.DataArray, transform: Callable[[xr.DataArray], Any]) -> Any:
    """Transform each cell of a field over (time, ...) as a channel, and restore the dimensions.

    A cell that is missing at all times, such as land in a field of sea temperatures, gets NaN.
    """
    time_dim, *cell_dims = x.dims
    has_data = x.notnull().any([time_dim]).variable
    time_labels = {time_dim: x.indexes[time_dim]} if time_dim in x.indexes else {}
    values = x.variable.where(has_data, 0).data.reshape(len(x), -1)
    flat = transform(xr.DataArray(values, time_labels, (time_dim, "channel"), attrs=x.attrs))
    for dim in cell_dims:
        if dim != "channel" and dim in {*flat.dims, *flat.coords}:
            raise InputError(f"x has a dimension named {dim!r}, as the coefficients do. Rename it.")

    def unflatten(variable: xr.Variable) -> xr.Variable:
        """Replace the last dimension, `channel`, by the dimensions of the cells."""
        dims = (*variable.dims[:-1], *cell_dims)
        data = variable.data.reshape(*variable.shape[:-1], *x.shape[1:])
        return xr.Variable(dims, data).where(has_data)

    coords = flat.drop_vars(["channel", *_PER_CHANNEL_COORDINATES], errors="ignore").coords
    cell_coords = {
        name: coordinate.variable
        for name, coordinate in x.coords.items()
        if time_dim not in coordinate.dims and name not in coords
    }
    per_channel = [name for name in _PER_CHANNEL_COORDINATES if name in flat.coords]
    coords = coords.assign(cell_coords)
    coords = coords.assign({name: unflatten(flat[name].variable) for name in per_channel})
    if isinstance(flat, xr.Dataset):
        variables = {}
        for name, part in flat.items():
            variables[name] = unflatten(part.variable)
            variables[name].attrs = part.attrs
        return xr.Dataset(variables, coords, {} if x.name is None else {"name": x.name})
    return xr.DataArray(unflatten(flat.variable), coords, name=x.name, attrs=flat.attrs)


def _transform_lazily(x: xr.DataArray, transform: Callable[[xr.DataArray], Any]) -> Any:
    """Transform a dask array over (time) or (time, channel), with one task a chunk of channels."""
    import dask
    import dask.array

    has_channels = x.ndim == 2
    table = x if has_channels else x.expand_dims("channel", axis=1)
    time_dim, channel_dim = table.dims
    # Transforming one channel of zeros gives the labels and shapes, and checks the arguments early.
    zeros = table.isel({channel_dim: 0}, drop=True).copy(data=np.zeros(len(x)))
    template = transform(zeros)
    chunked = table.data.rechunk({0: -1})  # a transform needs all the times at once
    time_labels = {}
    if time_dim in zeros.indexes:
        time_labels["time"] = zeros.indexes[time_dim].rename("time")
    channels = table[channel_dim].to_numpy()

    def transform_chunk(values: Any, names: Any) -> Any:
        labels = {**time_labels, "channel": names}
        return transform(xr.DataArray(values, labels, ("time", "channel")))

    names_by_chunk = np.split(channels, np.cumsum(chunked.chunks[1])[:-1])
    tasks = [
        dask.delayed(transform_chunk)(chunk, names)
        for chunk, names in zip(chunked.to_delayed()[0], names_by_chunk, strict=True)
    ]

    def gather(like: xr.DataArray, key: str | None) -> xr.Variable:
        """Join the tasks' variable `key`, or their data if it is None, along the channels."""
        parts = []
        for task, names in zip(tasks, names_by_chunk, strict=True):
            delayed = task if key is None else task[key]
            shape = (*like.shape, len(names))
            parts.append(dask.array.from_delayed(delayed.data, shape, like.dtype))
        data = dask.array.concatenate(parts, axis=-1)
        joined = xr.Variable((*like.dims, "channel"), data, like.attrs)
        return joined if has_channels else joined.isel(channel=0)

    coords = template.coords.assign({"channel": channels} if has_channels else {})
    if isinstance(template, xr.Dataset):
        variables = {key: gather(like, str(key)) for key, like in template.items()}
        return xr.Dataset(variables, coords, {} if has_channels else template.attrs)
    coords = coords.assign(
        {key: gather(template[key], key) for key in _PER_CHANNEL_COORDINATES if key in coords}
    )
    return xr.DataArray(gather(template, None), coords, name=None if has_channels else x.name)

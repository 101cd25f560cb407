"""Transforms of xarray's arrays: over further dimensions, and lazily by chunks of channels."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.time.series import time_first

F = TypeVar("F", bound=Callable[..., Any])

#: The coordinates that hold values for each channel.
_BY_CHANNEL = ("source", "remainder")


def lazy_over_channels(transform: F) -> F:
    """Let a transform return lazy coefficients when its input is lazy, and take a field."""

    @wraps(transform)
    def wrapper(x: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(x, xr.DataArray) and x.ndim > 2:
            return _over_cells(time_first(x), lambda cells: wrapper(cells, *args, **kwargs))
        if not isinstance(x, xr.DataArray) or x.chunks is None or x.ndim not in (1, 2):
            return transform(x, *args, **kwargs)
        return _lazily(time_first(x), lambda part: transform(part, *args, **kwargs))

    return cast(F, wrapper)


def _over_cells(x: xr.DataArray, transform: Callable[[xr.DataArray], Any]) -> Any:
    """Each cell of a field as a channel. One that is missing at all times, like land, stays so."""
    time, *others = x.dims
    shape = x.shape[1:]
    known = x.notnull().any([time]).variable
    labels = {time: x.indexes[time]} if time in x.indexes else {}
    values = x.variable.where(known, 0).data.reshape(len(x), -1)
    found = transform(xr.DataArray(values, labels, (time, "channel"), attrs=x.attrs))
    if taken := [dim for dim in others if dim != "channel" and dim in {*found.dims, *found.coords}]:
        raise InputError(
            f"x has a dimension named {taken[0]!r}, as the coefficients do. Rename it."
        )

    def spread(variable: xr.Variable) -> xr.Variable:
        dims, data = (
            (*variable.dims[:-1], *others),
            variable.data.reshape(*variable.shape[:-1], *shape),
        )
        return xr.Variable(dims, data).where(known)

    coords = found.drop_vars(["channel", *_BY_CHANNEL], errors="ignore").coords
    coords = coords.assign(
        {
            name: c.variable
            for name, c in x.coords.items()
            if time not in c.dims and name not in coords
        }
    )
    coords = coords.assign(
        {key: spread(found[key].variable) for key in _BY_CHANNEL if key in found.coords}
    )
    if isinstance(found, xr.Dataset):
        variables = {key: (spread(part.variable)) for key, part in found.items()}
        for key, variable in variables.items():
            variable.attrs = found[key].attrs
        return xr.Dataset(variables, coords, {} if x.name is None else {"name": x.name})
    return xr.DataArray(spread(found.variable), coords, name=x.name, attrs=found.attrs)


def _lazily(x: xr.DataArray, transform: Callable[[xr.DataArray], Any]) -> Any:
    import dask
    import dask.array

    wide = x if x.ndim == 2 else x.expand_dims("channel", axis=1)
    # One channel of zeros gives the labels and the shapes, and checks the arguments now.
    blank = wide.isel({wide.dims[1]: 0}, drop=True).copy(data=np.zeros(len(x)))
    template, blocks = transform(blank), wide.data.rechunk({0: -1})
    labels = (
        {"time": blank.indexes[blank.dims[0]].rename("time")}
        if blank.dims[0] in blank.indexes
        else {}
    )
    names = wide[wide.dims[1]].to_numpy()

    def run(values: Any, channels: Any) -> Any:
        return transform(xr.DataArray(values, {**labels, "channel": channels}, ("time", "channel")))

    chunks = np.split(names, np.cumsum(blocks.chunks[1])[:-1])
    tasks = [
        dask.delayed(run)(block, c) for block, c in zip(blocks.to_delayed()[0], chunks, strict=True)
    ]

    def gathered(like: xr.DataArray, key: str | None) -> xr.Variable:
        parts = [
            dask.array.from_delayed(
                (task if key is None else task[key]).data, (*like.shape, len(c)), like.dtype
            )
            for task, c in zip(tasks, chunks, strict=True)
        ]
        whole = xr.Variable(
            (*like.dims, "channel"), dask.array.concatenate(parts, axis=-1), like.attrs
        )
        return whole if x.ndim == 2 else whole.isel(channel=0)

    coords = template.coords.assign({"channel": names} if x.ndim == 2 else {})
    if isinstance(template, xr.Dataset):
        return xr.Dataset({key: gathered(like, str(key)) for key, like in template.items()}, coords)
    coords = coords.assign(
        {key: gathered(template[key], key) for key in _BY_CHANNEL if key in coords}
    )
    return xr.DataArray(gathered(template, None), coords, name=x.name if x.ndim == 1 else None)

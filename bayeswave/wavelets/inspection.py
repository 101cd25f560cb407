"""Questions about labelled coefficients: their energy, and what the boundary did to them."""

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.wavelets.cwt import is_continuous
from bayeswave.wavelets.inversion import packet_dim, packet_nodes
from bayeswave.wavelets.layout import PERIOD_ATTRS, Layout
from bayeswave.wavelets.packets import Node, period_of


def scalogram(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """The energy (sum of squares) of the details at each level; of each packet, for `nwpt`.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray
        Over `level`, or the packets or periods, and any channels.

    Examples
    --------
    >>> bw.scalogram(bw.dwt([1.0, -1.0, 1.0, -1.0])).values.round(9)
    array([4., 0.])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        energy = (abs(coefficients) ** 2).sum("time", skipna=False)
        return energy.drop_vars("transform").drop_attrs(deep=False).rename("energy")
    layout = Layout.of(coefficients)
    values = coefficients["detail"] if isinstance(coefficients, xr.Dataset) else coefficients
    if layout.kind != "dwt":
        energy = (values**2).sum("time", skipna=False)
    else:
        kind, level = (
            values[name].broadcast_like(values["position"]) for name in ("kind", "level")
        )
        levels = np.unique(level.to_numpy()[kind.to_numpy() == "detail"])
        if not len(levels):
            raise InputError("coefficients holds no details, so it has no scalogram.")
        squares, along = values.variable**2, str(level.dims[0])
        sums = [
            squares.isel({along: ((kind == "detail") & (level == j)).to_numpy()}).sum(
                along, skipna=False
            )
            for j in levels
        ]
        coords = {"level": levels, "period": ("level", period_of(levels), PERIOD_ATTRS)}
        energy = xr.DataArray(xr.Variable.concat(sums, "level"), coords)
        energy = energy.assign_coords({d: values[d].variable for d in energy.dims[1:]})
    return energy.drop_vars("transform", errors="ignore").drop_attrs(deep=False).rename("energy")


def boundary_mask(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """True at each coefficient whose filter reached past an end of the series.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        With the dimensions and labels of `coefficients`.

    Examples
    --------
    >>> bw.boundary_mask(bw.modwt(np.arange(6.0))).detail.sel(level=2).values
    array([ True,  True,  True, False, False, False])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        inside = (
            coefficients["edge"].variable.set_dims(coefficients.sizes).transpose(*coefficients.dims)
        )
        return coefficients.copy(data=inside.to_numpy().copy()).drop_attrs(deep=False)
    layout = Layout.of(coefficients)
    if isinstance(coefficients, xr.Dataset):
        masks = {name: boundary_mask(coefficients[name]) for name in ("detail", "smooth")}
        return xr.Dataset(masks)
    if layout.kind == "dwt":
        labels = xr.broadcast(*(coefficients[name] for name in ("kind", "level", "position")))
        kind, level, position = (label.to_numpy() for label in labels)
        touched = np.zeros(position.shape, dtype=bool)
        for (which, j), flags in _pyramid_mask(layout).items():
            chosen = (kind == which) & (level == j)
            touched[chosen] = flags[position[chosen]]
        mask = xr.Variable(labels[0].dims, touched)
    else:
        nodes: tuple[Node, ...]
        if layout.kind == "nwpt":
            along, nodes = packet_dim(coefficients), packet_nodes(coefficients)
        elif "level" in coefficients.coords and coefficients.name != "smooth":
            along, nodes = "level", tuple((j, 1) for j in np.atleast_1d(coefficients["level"]))
        else:
            along, nodes = "level", ((layout.levels, 0),)
        rows = layout.index.get_indexer(coefficients.indexes["time"])
        reach = np.array([layout.wavelet.reach(int(level)) for level, _ in nodes])[:, None]
        newest = rows + layout.shifts(nodes)[:, None]
        ahead = reach if layout.kind == "mra" else 0
        mask = xr.Variable((along, "time"), (newest < reach) | (newest + ahead >= layout.rows))
        mask = mask if along in coefficients.dims else mask.isel({along: 0})
    flags = mask.set_dims(coefficients.sizes).transpose(*coefficients.dims).to_numpy().copy()
    return coefficients.copy(data=flags).drop_attrs(deep=False)


def _pyramid_mask(layout: Layout) -> dict[tuple[str, int], Array]:
    """Follow the rows outside the series down the pyramid."""
    width, masks = layout.wavelet.width, {}
    touched = np.zeros(layout.rows, dtype=bool)
    for level, size in enumerate(layout.sizes[1:], 1):
        outside = np.pad(touched, 2 * width, constant_values=True)
        counts = np.concatenate([[0], np.cumsum(outside)])
        for kind in ("detail", "smooth"):
            ahead = kind == "smooth" and layout.boundary == "periodic"
            first = 2 * width + 2 * np.arange(size) + (0 if ahead else 2 - width)
            masks[kind, level] = counts[first + width] > counts[first]
        touched = masks["smooth", level]
    return masks

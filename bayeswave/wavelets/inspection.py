"""Summaries of labelled coefficients: their energy, and which of them the boundary affects."""

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.wavelets.cwt import is_continuous
from bayeswave.wavelets.inversion import packet_dim, packet_nodes
from bayeswave.wavelets.layout import PERIOD_ATTRS, TransformLayout
from bayeswave.wavelets.packets import Node, period_of


def scalogram(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """The energy (sum of squares) of the details at each level, or of each packet or period.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray
        The energy over `level` and any channels. For `nwpt` it is over the packets instead of the
        levels, and for `cwt` over the periods.

    Examples
    --------
    >>> bw.scalogram(bw.dwt([1.0, -1.0, 1.0, -1.0])).values.round(9)
    array([4., 0.])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        energy = (abs(coefficients) ** 2).sum("time", skipna=False)
        return energy.drop_vars("transform").drop_attrs(deep=False).rename("energy")
    layout = TransformLayout.of(coefficients)
    values = coefficients["detail"] if isinstance(coefficients, xr.Dataset) else coefficients
    if layout.kind == "dwt":
        energy = _dwt_energy(values)
    else:
        energy = (values**2).sum("time", skipna=False)
    return energy.drop_vars("transform", errors="ignore").drop_attrs(deep=False).rename("energy")


def _dwt_energy(coefficients: xr.DataArray) -> xr.DataArray:
    """Sum the squared details of a DWT within each level that is present."""
    # Selecting one kind or level makes its coordinate a scalar.
    kind = coefficients["kind"].broadcast_like(coefficients["position"])
    level = coefficients["level"].broadcast_like(coefficients["position"])
    levels = np.unique(level.to_numpy()[kind.to_numpy() == "detail"])
    if not len(levels):
        raise InputError("coefficients holds no details, so it has no scalogram.")
    squares = coefficients.variable**2
    dim = str(level.dims[0])
    sums = []
    for j in levels:
        in_level = ((kind == "detail") & (level == j)).to_numpy()
        sums.append(squares.isel({dim: in_level}).sum(dim, skipna=False))
    coords = {"level": levels, "period": ("level", period_of(levels), PERIOD_ATTRS)}
    energy = xr.DataArray(xr.Variable.concat(sums, "level"), coords)
    return energy.assign_coords({name: coefficients[name].variable for name in energy.dims[1:]})


def boundary_mask(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Mark each coefficient whose filter reaches past an end of the series.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A mask with the dimensions and labels of `coefficients`, which is True where the boundary
        has an effect. For `cwt` it is the cone of influence.

    Examples
    --------
    >>> bw.boundary_mask(bw.modwt(np.arange(6.0))).detail.sel(level=2).values
    array([ True,  True,  True, False, False, False])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        return _broadcast_mask(coefficients["edge"].variable, coefficients)
    layout = TransformLayout.of(coefficients)
    if isinstance(coefficients, xr.Dataset):
        masks = {name: boundary_mask(coefficients[name]) for name in ("detail", "smooth")}
        return xr.Dataset(masks)
    if layout.kind == "dwt":
        return _broadcast_mask(_dwt_mask(coefficients, layout), coefficients)
    return _broadcast_mask(_undecimated_mask(coefficients, layout), coefficients)


def _broadcast_mask(mask: xr.Variable, coefficients: xr.DataArray) -> xr.DataArray:
    """Give a mask all the dimensions and labels of the coefficients."""
    flags = mask.set_dims(coefficients.sizes).transpose(*coefficients.dims).to_numpy().copy()
    return coefficients.copy(data=flags).drop_attrs(deep=False)


def _undecimated_mask(coefficients: xr.DataArray, layout: TransformLayout) -> xr.Variable:
    """The boundary mask of packets, or of the details or the smooth of `modwt` or `mra`."""
    nodes: tuple[Node, ...]
    if layout.kind == "nwpt":
        node_dim = packet_dim(coefficients)
        nodes = packet_nodes(coefficients)
    elif "level" in coefficients.coords and coefficients.name != "smooth":
        node_dim = "level"
        nodes = tuple((j, 1) for j in np.atleast_1d(coefficients["level"]))
    else:
        node_dim = "level"
        nodes = ((layout.levels, 0),)
    rows = layout.index.get_indexer(coefficients.indexes["time"])
    unshifted_rows = rows + layout.shifts(nodes)[:, None]
    reach_back = np.array([layout.wavelet.reach(int(level)) for level, _ in nodes])[:, None]
    # A component of `mra` is filtered in both directions.
    reach_ahead = reach_back if layout.kind == "mra" else 0
    affected = (unshifted_rows < reach_back) | (unshifted_rows + reach_ahead >= layout.rows)
    mask = xr.Variable((node_dim, "time"), affected)
    return mask if node_dim in coefficients.dims else mask.isel({node_dim: 0})


def _dwt_mask(coefficients: xr.DataArray, layout: TransformLayout) -> xr.Variable:
    """The boundary mask of any selection of the coefficients of `dwt`."""
    labels = xr.broadcast(*(coefficients[name] for name in ("kind", "level", "position")))
    kinds, levels, positions = (label.to_numpy() for label in labels)
    affected = np.zeros(positions.shape, dtype=bool)
    for (kind, level), flags in _pyramid_masks(layout).items():
        chosen = (kinds == kind) & (levels == level)
        affected[chosen] = flags[positions[chosen]]
    return xr.Variable(labels[0].dims, affected)


def _pyramid_masks(layout: TransformLayout) -> dict[tuple[str, int], Array]:
    """The boundary mask of each (kind, level) of a whole DWT.

    A coefficient is affected if its filter covers a position outside the previous level's smooth,
    or a coefficient of that smooth that is itself affected.
    """
    width = layout.wavelet.width
    margin = 2 * width
    masks = {}
    affected = np.zeros(layout.rows, dtype=bool)
    for level, size in enumerate(layout.sizes[1:], 1):
        padded = np.pad(affected, margin, constant_values=True)
        affected_before = np.concatenate([[0], np.cumsum(padded)])
        for kind in ("detail", "smooth"):
            # Filter k starts at 2k for a periodic smooth. In all other cases it ends at 2k + 1.
            offset = 0 if kind == "smooth" and layout.boundary == "periodic" else 2 - width
            first = margin + 2 * np.arange(size) + offset
            masks[kind, level] = affected_before[first + width] > affected_before[first]
        affected = masks["smooth", level]
    return masks

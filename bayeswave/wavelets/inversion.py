"""From labelled coefficients back to the series."""

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.wavelets import packets as tree
from bayeswave.wavelets.cwt import inverse_cwt, is_continuous
from bayeswave.wavelets.decimated import idwt_array
from bayeswave.wavelets.edges import cut_edge, join_edge
from bayeswave.wavelets.layout import Layout, coefficient_coordinates
from bayeswave.wavelets.undecimated import modwt_adjoint

_ZERO_INSTEAD = "To leave some out, set them to zero: coefficients.where(keep, 0)."


def inverse(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """The series behind the output of `dwt`, `modwt`, `nwpt`, `mra` or `cwt`, with its index.

    The coefficients may have been changed. Packets are inverted from the deepest ones present,
    so select a level, or any set that covers all frequencies, to invert from that.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray
        Over `time`, and any further dimensions that the series had.

    Examples
    --------
    >>> c = bw.dwt([1.0, 3.0, 5.0, 5.0, 2.0], levels=1)
    >>> bw.inverse(c.where(c.kind == "smooth", 0)).values.round(9)
    array([2., 2., 5., 5., 2.])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        return inverse_cwt(coefficients)
    layout = Layout.of(coefficients)
    if isinstance(coefficients, xr.Dataset):
        if not {"detail", "smooth"} <= set(coefficients.data_vars):
            raise InputError(f"coefficients lacks `detail` or `smooth`. {_ZERO_INSTEAD}")
        model, own, name = coefficients["detail"], ["level", "time"], coefficients.attrs.get("name")
    elif layout.kind in ("modwt", "mra"):
        raise InputError("coefficients must be the whole Dataset, with `detail` and `smooth`.")
    else:
        model, name = coefficients, coefficients.name
        own = ["coefficient"] if layout.kind == "dwt" else [packet_dim(coefficients), "time"]
    others = model.isel({dim: 0 for dim in own if dim in model.dims}, drop=True)
    if isinstance(coefficients, xr.Dataset):
        values = _from_levels(coefficients, layout, others)
    elif layout.kind == "dwt":
        values = _from_pyramid(coefficients, layout, others)
    else:
        values = _from_packets(coefficients, layout, others)
    coords = {dim: others[dim] for dim in others.dims if dim in others.indexes}
    return xr.DataArray(
        values.T.reshape(layout.rows, *others.shape),
        {"time": time_coordinate(layout.index), **{k: v.variable for k, v in coords.items()}},
        ("time", *others.dims),
        name,
        {"units": model.attrs["units"]} if "units" in model.attrs else None,
    )


def packet_dim(packets: xr.DataArray) -> str:
    """The dimension along which packets lie: selecting a level renames it to `band`."""
    return next((dim for dim in ("band", "level") if dim in packets.dims), "packet")


def packet_nodes(packets: xr.DataArray) -> tuple[tree.Node, ...]:
    """The (level, band) of each packet."""
    level, band = np.broadcast_arrays(np.atleast_1d(packets["level"]), packets["band"])
    return tuple(zip(level.tolist(), band.tolist(), strict=True))


def _values(array: xr.DataArray, others: xr.DataArray, sizes: dict[str, int]) -> Array:
    """The values as (channel, *sizes), where a channel is any combination of other dimensions."""
    for dim, size in sizes.items():
        if array.sizes.get(dim) != size:
            raise InputError(
                f"coefficients has {array.sizes.get(dim, 'no')} entries along `{dim}`, and "
                f"inverting needs all {size}. {_ZERO_INSTEAD}"
            )
    whole = array.variable.set_dims({**others.sizes, **array.sizes})
    values = np.asarray(whole.transpose(*others.dims, *sizes), dtype=np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"coefficients holds NaN or infinite values. {_ZERO_INSTEAD}")
    return values.reshape(-1, *sizes.values())


def _from_pyramid(coefficients: xr.DataArray, layout: Layout, others: xr.DataArray) -> Array:
    labels = coefficient_coordinates(tuple(layout.sizes[1:].tolist())).indexes["coefficient"]
    values = _values(coefficients, others, {"coefficient": len(labels)})
    found = coefficients.indexes.get("coefficient", labels)
    if not found.equals(labels):
        values = values[:, found.get_indexer(labels)]
    return idwt_array(values, layout.wavelet, layout.rows, layout.levels, layout.boundary)


def _from_levels(coefficients: xr.Dataset, layout: Layout, others: xr.DataArray) -> Array:
    if "level" in coefficients.dims:
        coefficients = coefficients.sortby("level")

    def stacked(suffix: str, dim: str, size: int) -> Array:
        smooth = coefficients["smooth" + suffix]
        if "level" in smooth.dims:  # Dataset.where spreads a condition on level over the smooth
            smooth = smooth.isel(level=-1)
        details = _values(coefficients["detail" + suffix], others, {"level": depth, dim: size})
        return np.concatenate([details, _values(smooth, others, {dim: size})[:, None]], axis=1)

    depth = layout.levels
    if "time" in coefficients.get("detail_edge", others).dims:
        raise InputError(
            "A condition over time was applied to the whole Dataset, edges included. Apply it "
            "to one variable: coefficients.assign(detail=coefficients.detail.where(keep, 0))."
        )
    rows = stacked("", "time", layout.rows)
    if layout.kind == "mra":
        return rows.sum(axis=1)
    shifts = layout.shifts(tree.modwt_nodes(depth))
    if layout.boundary == "periodic":
        rows = tree.windows(rows, -shifts, layout.rows)
    elif {"detail_edge", "smooth_edge"} <= set(coefficients.data_vars):
        edge = stacked("_edge", "edge", coefficients.sizes["edge"])
        rows = join_edge(rows, edge, shifts, layout.reach)
    else:
        raise InputError("coefficients lacks `detail_edge` or `smooth_edge`. Keep both to invert.")
    series = modwt_adjoint(np.ascontiguousarray(rows), *tree.scaled_taps(layout.wavelet))
    return series[:, : layout.rows]


def _from_packets(packets: xr.DataArray, layout: Layout, others: xr.DataArray) -> Array:
    nodes = packet_nodes(packets)
    if (hole := tree.uncovered(nodes)) is not None:
        raise InputError(
            f"coefficients has no packet for band {hole[1]} of level {hole[0]}, so some "
            f"frequencies are missing. {_ZERO_INSTEAD}"
        )
    rows = _values(packets, others, {packet_dim(packets): len(nodes), "time": layout.rows})
    shifts = layout.shifts(nodes)
    if layout.boundary == "periodic":
        rows = tree.windows(rows, -shifts, layout.rows)
    elif "source" in packets.coords:
        source = _values(packets["source"], others, {"time": layout.rows})
        extended = tree.extended_packets(source, layout.wavelet, nodes, layout.boundary)
        edge = cut_edge(extended, shifts, layout.rows)
        rows = join_edge(rows, edge, shifts, extended.shape[2] - layout.rows)
    else:
        raise InputError(
            "coefficients has lost its `source` coordinate, as happens when packets of two "
            "series are combined. Invert each and combine the results, or use boundary='periodic'."
        )
    series = [tree.rebuild(dict(zip(nodes, row, strict=True)), layout.wavelet) for row in rows]
    return np.array(series)[:, : layout.rows]

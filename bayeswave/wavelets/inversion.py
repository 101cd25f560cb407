"""The inverse of every public transform, from labelled coefficients back to the series.

The user may have changed, reordered or broadcast the coefficients. Each combination of their
dimensions other than the transform's own is inverted as a separate channel.
"""

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.wavelets import packets as tree
from bayeswave.wavelets.cwt import inverse_cwt, is_continuous
from bayeswave.wavelets.decimated import idwt_array
from bayeswave.wavelets.edges import cut_edge, join_edge
from bayeswave.wavelets.layout import TransformLayout, coefficient_coordinates
from bayeswave.wavelets.undecimated import modwt_adjoint

_ZERO_INSTEAD = "To leave some out, set them to zero: coefficients.where(keep, 0)."


def inverse(coefficients: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Rebuild the series, with its index, from `dwt`, `modwt`, `nwpt`, `mra` or `cwt`.

    The coefficients may have been changed. Packets are inverted from the deepest ones present. To
    invert from others, first select one level, or any set of packets that covers all frequencies.

    Parameters
    ----------
    coefficients
        The output of a transform.

    Returns
    -------
    xarray.DataArray
        The series over `time`, and over any further dimensions that it had.

    Examples
    --------
    >>> c = bw.dwt([1.0, 3.0, 5.0, 5.0, 2.0], levels=1)
    >>> bw.inverse(c.where(c.kind == "smooth", 0)).values.round(9)
    array([2., 2., 5., 5., 2.])
    """
    if isinstance(coefficients, xr.DataArray) and is_continuous(coefficients):
        return inverse_cwt(coefficients)
    layout = TransformLayout.of(coefficients)
    if isinstance(coefficients, xr.Dataset):
        if not {"detail", "smooth"} <= set(coefficients.data_vars):
            raise InputError(f"coefficients lacks `detail` or `smooth`. {_ZERO_INSTEAD}")
        template = coefficients["detail"]
        transform_dims = ["level", "time"]
        name = coefficients.attrs.get("name")
    elif layout.kind in ("modwt", "mra"):
        raise InputError("coefficients must be the whole Dataset, with `detail` and `smooth`.")
    else:
        template = coefficients
        transform_dims = ["coefficient"] if layout.kind == "dwt" else [packet_dim(template), "time"]
        name = coefficients.name
    # Only the dimensions and labels of `channels` are used, not its values.
    channels = template.isel({dim: 0 for dim in transform_dims if dim in template.dims}, drop=True)
    if isinstance(coefficients, xr.Dataset):
        values = _invert_levels(coefficients, layout, channels)
    elif layout.kind == "dwt":
        values = _invert_dwt(coefficients, layout, channels)
    else:
        values = _invert_nwpt(coefficients, layout, channels)
    labels = {dim: channels[dim].variable for dim in channels.dims if dim in channels.indexes}
    return xr.DataArray(
        values.T.reshape(layout.rows, *channels.shape),
        coords={"time": time_coordinate(layout.index), **labels},
        dims=("time", *channels.dims),
        name=name,
        attrs={"units": template.attrs["units"]} if "units" in template.attrs else None,
    )


def packet_dim(packets: xr.DataArray) -> str:
    """The dimension along which the packets lie.

    It is `packet`, unless selecting one level has renamed it `band`, or one band `level`.
    """
    for dim in ("band", "level"):
        if dim in packets.dims:
            return dim
    return "packet"


def packet_nodes(packets: xr.DataArray) -> tuple[tree.Node, ...]:
    """The (level, band) of each packet."""
    level, band = np.broadcast_arrays(np.atleast_1d(packets["level"]), packets["band"])
    return tuple(zip(level.tolist(), band.tolist(), strict=True))


def _checked_values(array: xr.DataArray, channels: xr.DataArray, sizes: dict[str, int]) -> Array:
    """Check that `array` is finite and has these `sizes`, and return it over (channel, *sizes).

    The array is broadcast over the dimensions of `channels`, which are flattened into one axis.
    """
    for dim, size in sizes.items():
        if array.sizes.get(dim) != size:
            raise InputError(
                f"coefficients has {array.sizes.get(dim, 'no')} entries along `{dim}`, and "
                f"inverting needs all {size}. {_ZERO_INSTEAD}"
            )
    broadcast = array.variable.set_dims({**channels.sizes, **array.sizes})
    values = np.asarray(broadcast.transpose(*channels.dims, *sizes), dtype=np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"coefficients holds NaN or infinite values. {_ZERO_INSTEAD}")
    return values.reshape(-1, *sizes.values())


def _invert_dwt(
    coefficients: xr.DataArray, layout: TransformLayout, channels: xr.DataArray
) -> Array:
    """Invert the output of `dwt`, whose coefficients may be in any order, to (channel, time)."""
    expected = coefficient_coordinates(tuple(layout.sizes[1:].tolist())).indexes["coefficient"]
    values = _checked_values(coefficients, channels, {"coefficient": len(expected)})
    actual = coefficients.indexes.get("coefficient", expected)
    if not actual.equals(expected):
        values = values[:, actual.get_indexer(expected)]
    return idwt_array(values, layout.wavelet, layout.rows, layout.levels, layout.boundary)


def _invert_levels(
    coefficients: xr.Dataset, layout: TransformLayout, channels: xr.DataArray
) -> Array:
    """Invert the output of `modwt` or `mra`, to (channel, time)."""
    if "level" in coefficients.dims:
        coefficients = coefficients.sortby("level")

    def stack(detail: xr.DataArray, smooth: xr.DataArray, dim: str, size: int) -> Array:
        """Join the details and the smooth into one array over (channel, levels + 1, dim)."""
        if "level" in smooth.dims:  # Dataset.where broadcasts the smooth over a condition on level
            smooth = smooth.isel(level=-1)
        detail_values = _checked_values(detail, channels, {"level": layout.levels, dim: size})
        smooth_values = _checked_values(smooth, channels, {dim: size})
        return np.concatenate([detail_values, smooth_values[:, None]], axis=1)

    if "time" in coefficients.get("detail_edge", channels).dims:
        raise InputError(
            "A condition over time was applied to the whole Dataset, edges included. Apply it "
            "to one variable: coefficients.assign(detail=coefficients.detail.where(keep, 0))."
        )
    values = stack(coefficients["detail"], coefficients["smooth"], "time", layout.rows)
    if layout.kind == "mra":
        return values.sum(axis=1)
    shifts = layout.shifts(tree.modwt_nodes(layout.levels))
    if layout.boundary == "periodic":
        values = tree.shifted_windows(values, -shifts, layout.rows)
    elif {"detail_edge", "smooth_edge"} <= set(coefficients.data_vars):
        edge_size = coefficients.sizes["edge"]
        edge = stack(coefficients["detail_edge"], coefficients["smooth_edge"], "edge", edge_size)
        values = join_edge(values, edge, shifts, layout.reach)
    else:
        raise InputError("coefficients lacks `detail_edge` or `smooth_edge`. Keep both to invert.")
    series = modwt_adjoint(np.ascontiguousarray(values), *tree.scaled_taps(layout.wavelet))
    return series[:, : layout.rows]


def _invert_nwpt(packets: xr.DataArray, layout: TransformLayout, channels: xr.DataArray) -> Array:
    """Invert packets from `nwpt` that cover all frequencies, to (channel, time)."""
    nodes = packet_nodes(packets)
    uncovered = tree.uncovered_band(nodes)
    if uncovered is not None:
        level, band = uncovered
        raise InputError(
            f"coefficients has no packet for band {band} of level {level}, so some "
            f"frequencies are missing. {_ZERO_INSTEAD}"
        )
    sizes = {packet_dim(packets): len(nodes), "time": layout.rows}
    values = _checked_values(packets, channels, sizes)
    shifts = layout.shifts(nodes)
    if layout.boundary == "periodic":
        values = tree.shifted_windows(values, -shifts, layout.rows)
    elif "source" in packets.coords:
        # The coefficients beyond the ends are recomputed from the original series.
        source = _checked_values(packets["source"], channels, {"time": layout.rows})
        extended = tree.extended_packets(source, layout.wavelet, nodes, layout.boundary)
        edge = cut_edge(extended, shifts, layout.rows)
        values = join_edge(values, edge, shifts, extended.shape[2] - layout.rows)
    else:
        raise InputError(
            "coefficients has lost its `source` coordinate, as happens when packets of two "
            "series are combined. Invert each and combine the results, or use boundary='periodic'."
        )
    series = [
        tree.invert_packets(dict(zip(nodes, channel, strict=True)), layout.wavelet)
        for channel in values
    ]
    return np.array(series)[:, : layout.rows]

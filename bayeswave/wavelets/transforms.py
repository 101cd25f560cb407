"""The public discrete wavelet transforms, which take a series and return labelled coefficients.

Each checks its arguments, calls an algorithm on plain arrays, and labels the result.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.series import Series, view_series
from bayeswave.wavelets import packets as tree
from bayeswave.wavelets.decimated import dwt_array
from bayeswave.wavelets.edges import cut_edge
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.layout import (
    TransformLayout,
    coefficient_coordinates,
    level_coordinates,
    packet_coordinates,
)
from bayeswave.wavelets.lazy import lazy_over_channels
from bayeswave.wavelets.multiresolution import modwt_array, mra_array


@lazy_over_channels
def dwt(
    x: SeriesLike,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
) -> xr.DataArray:
    """The decimated wavelet transform of a series of any length.

    Parameters
    ----------
    x
        A series without gaps. Two dimensions are read as (time, channel). A DataArray may have
        further dimensions, such as latitude and longitude, which the coefficients keep.
    wavelet
        A PyWavelets name, a name that counts taps (``d4``, ``la8``), or low-pass taps.
    levels
        The number of levels. The default is the deepest level whose filter fits in the series.
    boundary
        How the series is continued past its ends: ``"periodic"`` wraps it around, ``"reflect"``
        mirrors it, and ``"causal"`` repeats the end values. Only ``"causal"`` never looks ahead.

    Returns
    -------
    xarray.DataArray
        The coefficients along the dimension `coefficient`. They are labelled by `kind` ("detail"
        or "smooth"), `level` (1 is the finest), `position` and `period`.

    Examples
    --------
    >>> c = bw.dwt([1.0, 3.0, 5.0, 5.0])
    >>> c.sel(kind="detail", level=1).values.round(3)
    array([-1.414,  0.   ])
    """
    series, values = read_complete(x)
    layout = TransformLayout.from_arguments("dwt", series, wavelet, levels, boundary)
    coefficients = dwt_array(values, layout.wavelet, layout.levels, boundary)
    coords = coefficient_coordinates(tuple(layout.sizes[1:].tolist()))
    return _labelled_array(coefficients, ("coefficient",), coords, series, layout, {})


@lazy_over_channels
def modwt(
    x: SeriesLike,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    align: bool = False,
) -> xr.Dataset:
    """The maximal overlap (undecimated) wavelet transform.

    Parameters
    ----------
    x, wavelet, levels, boundary
        These have the same meaning as in `dwt`.
    align
        Whether to shift each level back by its filter's delay, to line it up with the series.

    Returns
    -------
    xarray.Dataset
        `detail` over (level, time) and `smooth` over time. Unless the boundary is periodic,
        `detail_edge` and `smooth_edge` hold the coefficients beyond the ends, for `inverse`.

    Examples
    --------
    >>> bw.modwt([1.0, 3.0, 5.0, 5.0], levels=1, boundary="causal").smooth.values
    array([1., 2., 4., 5.])
    """
    series, values = read_complete(x)
    layout = TransformLayout.from_arguments("modwt", series, wavelet, levels, boundary, align)
    _check_output_memory(series, layout, layout.levels + 1, "Lower levels, or split the channels")
    coefficients = modwt_array(values, layout.wavelet, layout.levels, boundary)
    shifts = layout.shifts(tree.modwt_nodes(layout.levels))
    edge = None if boundary == "periodic" else cut_edge(coefficients, shifts, layout.rows)
    return _labelled_dataset(
        tree.shifted_windows(coefficients, shifts, layout.rows), edge, series, layout
    )


@lazy_over_channels
def mra(
    x: SeriesLike,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
) -> xr.Dataset:
    """The multiresolution analysis: zero-phase components that add up to the series.

    Parameters
    ----------
    x, wavelet, levels, boundary
        These have the same meaning as in `dwt`. Each component depends on later values, so the
        boundary ``"causal"`` is refused.

    Returns
    -------
    xarray.Dataset
        `detail` over (level, time) and `smooth` over time.

    Examples
    --------
    >>> parts = bw.mra([1.0, 3.0, 5.0, 5.0, 2.0])
    >>> (parts.detail.sum("level") + parts.smooth).values.round(9)
    array([1., 3., 5., 5., 2.])
    """
    series, values = read_complete(x)
    layout = TransformLayout.from_arguments("mra", series, wavelet, levels, boundary)
    _check_output_memory(series, layout, layout.levels + 1, "Lower levels, or split the channels")
    components = mra_array(values, layout.wavelet, layout.levels, boundary)
    return _labelled_dataset(components, None, series, layout)


@lazy_over_channels
def nwpt(
    x: SeriesLike,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    align: bool = False,
    *,
    packets: Sequence[tuple[int, int]] | None = None,
) -> xr.DataArray:
    """The nondecimated wavelet packet transform.

    Parameters
    ----------
    x, wavelet, levels, boundary, align
        These have the same meaning as in `modwt`.
    packets
        The pairs of (level, band) to compute. By default the whole tree is computed.

    Returns
    -------
    xarray.DataArray
        The coefficients over (packet, time). Each packet is labelled by its `level`, its `band`
        (in order of frequency) and its `period`.

    Examples
    --------
    >>> bw.nwpt(np.arange(100.0), levels=3).shape
    (14, 100)
    >>> bw.nwpt(np.arange(100.0), packets=[(6, 5)]).period.values.round(1)
    array([23.3])
    """
    series, values = read_complete(x)
    nodes = None if packets is None else _check_nodes(packets, levels)
    depth = levels if nodes is None else max(level for level, _ in nodes)
    layout = TransformLayout.from_arguments("nwpt", series, wavelet, depth, boundary, align)
    count = 2 ** (layout.levels + 1) - 2 if nodes is None else len(nodes)
    _check_output_memory(series, layout, count, "Lower levels, or choose some with packets=")
    nodes = nodes or tree.whole_tree(layout.levels)
    extra_coords: dict[str, Any] = {"time": time_coordinate(series.index)}
    if boundary == "periodic":
        coefficients = tree.periodic_packets(values, layout.wavelet, nodes)
    else:
        coefficients = tree.extended_packets(values, layout.wavelet, nodes, boundary)
        # A DataArray cannot also hold the coefficients beyond the ends. It keeps the series
        # instead, from which `inverse` recomputes them.
        extra_coords["source"] = channel_variable(values.copy(), ("time",), series)
    coefficients = tree.shifted_windows(coefficients, layout.shifts(nodes), layout.rows)
    coords = packet_coordinates(nodes)
    return _labelled_array(coefficients, ("packet", "time"), coords, series, layout, extra_coords)


def waveform(level: int, band: int = 1, wavelet: WaveletLike = "haar") -> xr.DataArray:
    """The filter of one packet: the weights that it gives to the series. Draw it with ``.plot()``.

    Parameters
    ----------
    level
        The packet's depth; 1 is the finest.
    band
        The packet's band in order of frequency, from 0 to 2^level - 1. Band 1 is the wavelet.
    wavelet
        A name such as ``"haar"`` or ``"sym8"``.

    Returns
    -------
    xarray.DataArray
        The weights over `lag`. An unaligned coefficient at time t is the sum of
        weight[lag] * x[t - lag]. The attribute `delay` is the shift that ``align=True`` applies.

    Examples
    --------
    >>> bw.waveform(2, 1).values
    array([ 0.25,  0.25, -0.25, -0.25])
    """
    nodes = _check_nodes([(level, band)], None)
    filters = get_wavelet(wavelet)
    check_memory(2 * level * filters.reach(level), f"A waveform of level {level}", "Lower level")
    weights = tree.impulse_responses(filters, nodes)[0]
    coords: dict[str, Any] = {"lag": np.arange(len(weights)), "level": level, "band": band}
    coords["period"] = tree.period_of(level, band)
    attrs = {"delay": int(tree.delays(filters, nodes)[0])}
    return xr.DataArray(weights, coords, dims="lag", name="weight", attrs=attrs)


def read_complete(x: SeriesLike) -> tuple[Series, Array]:
    """Read a series that must be finite, and return it with its values over (channel, time)."""
    series = view_series(x, "x")
    # A finite sum shows in one pass that all values are finite. Any other sum may merely have
    # overflowed, so the values are then checked one by one.
    with np.errstate(all="ignore"):
        sum_is_finite = np.isfinite(series.values.sum())
    if not sum_is_finite:
        series.require_complete()
        series.refuse(np.isinf(series.values), "has infinite values", "Replace them.")
    return series, series.values.T


def _check_output_memory(series: Series, layout: TransformLayout, bands: int, remedy: str) -> None:
    """Raise if an undecimated transform with this many `bands` would exceed the memory limit."""
    floats_per_band = layout.rows
    if layout.boundary != "periodic":
        floats_per_band += 2 * layout.reach  # the padding at both ends
    if layout.align:
        floats_per_band += layout.rows  # the shifted copy
    floats = bands * len(series.channels) * floats_per_band
    check_memory(floats, f"{bands:,} bands of {series.values.size:,} values", remedy)


def _check_nodes(packets: Any, levels: int | None) -> tuple[tree.Node, ...]:
    """Check a user's (level, band) pairs, and return them in order without duplicates."""
    try:
        pairs = [(level, band) for level, band in packets]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError(f"packets must be a list of (level, band) pairs, not {packets!r}.")
    for level, band in pairs:
        check_count("A packet's level", level)
        check_count("A packet's band", band, 0)
        if int(band).bit_length() > level:
            raise InputError(f"Level {level} has bands 0 to {2**level - 1}, and no band {band}.")
        if levels is not None and level > levels:
            raise InputError(f"packets asks for level {level}, deeper than levels={levels}.")
    return tuple(dict.fromkeys((int(level), int(band)) for level, band in pairs))


def channel_variable(values: Array, dims: tuple[str, ...], series: Series) -> xr.Variable:
    """Wrap values over (channel, *dims) as a variable over (*dims, channel), in the series' units.

    A one-dimensional series gets no channel dimension.
    """
    attrs = {"units": series.units} if series.units else None
    if series.flat:
        return xr.Variable(dims, values[0], attrs)
    return xr.Variable((*dims, "channel"), np.moveaxis(values, 0, -1), attrs)


def _common_coordinates(series: Series, layout: TransformLayout) -> dict[str, Any]:
    """The coordinates that every result has: `transform`, and `channel` if the series has it."""
    channel = {} if series.flat else {"channel": list(series.channels)}
    return {**channel, "transform": layout.to_coordinate()}


def series_name(series: Series) -> Any:
    """The name of a one-dimensional series, which its coefficients keep, or else None."""
    return series.channels[0] if series.flat and series.named else None


def _labelled_array(
    coefficients: Array,
    dims: tuple[str, ...],
    cached_coords: xr.Coordinates,
    series: Series,
    layout: TransformLayout,
    extra_coords: dict[str, Any],
) -> xr.DataArray:
    """Label coefficients over (channel, *dims), without copying the large `cached_coords`."""
    new_coords = xr.Coordinates({**extra_coords, **_common_coordinates(series, layout)})
    variables = {**cached_coords.variables, **new_coords.variables}
    indexes = {**cached_coords.xindexes, **new_coords.xindexes}
    # The public constructor would copy the labels, which takes longer than the transform.
    return xr.DataArray(
        channel_variable(coefficients, dims, series),
        {name: variable.copy(deep=False) for name, variable in variables.items()},
        name=series_name(series),
        indexes=indexes,
        fastpath=True,
    )


def _labelled_dataset(
    coefficients: Array, edge: Array | None, series: Series, layout: TransformLayout
) -> xr.Dataset:
    """Label values over (channel, levels + 1, time), and any edge, as details and a smooth."""
    variables = {
        "detail": channel_variable(coefficients[:, :-1], ("level", "time"), series),
        "smooth": channel_variable(coefficients[:, -1], ("time",), series),
    }
    if edge is not None:
        variables["detail_edge"] = channel_variable(edge[:, :-1], ("level", "edge"), series)
        variables["smooth_edge"] = channel_variable(edge[:, -1], ("edge",), series)
    coords = {**level_coordinates(layout.levels), "time": time_coordinate(series.index)}
    name = series_name(series)
    attrs = {} if name is None else {"name": name}
    return xr.Dataset(variables, coords | _common_coordinates(series, layout), attrs)

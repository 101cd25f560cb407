"""The labelled forward transforms."""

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
    Layout,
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
    """The decimated wavelet transform, at any length.

    Parameters
    ----------
    x
        A series without gaps; two dimensions mean (time, channel). A DataArray may have more, such
        as latitude and longitude, which the coefficients keep.
    wavelet
        A PyWavelets name, a name that counts taps (``d4``, ``la8``), or low-pass taps.
    levels
        The depth. By default, the deepest level whose filter fits in the series.
    boundary
        ``"periodic"``, ``"reflect"`` or ``"causal"``. Only the last never looks ahead.

    Returns
    -------
    xarray.DataArray
        Over `coefficient`, labelled by `kind`, `level` (1 is the finest), `position` and `period`.

    Examples
    --------
    >>> c = bw.dwt([1.0, 3.0, 5.0, 5.0])
    >>> c.sel(kind="detail", level=1).values.round(3)
    array([-1.414,  0.   ])
    """
    series, values = read_complete(x)
    layout = Layout.choose("dwt", series, wavelet, levels, boundary)
    rows = dwt_array(values, layout.wavelet, layout.levels, boundary)
    coords = coefficient_coordinates(tuple(layout.sizes[1:].tolist()))
    return _array(rows, ("coefficient",), coords, series, layout, {})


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
        As for `dwt`.
    align
        Shift each level back by its filter's delay, so that it lines up with the series.

    Returns
    -------
    xarray.Dataset
        `detail` over (level, time) and `smooth` over time. Unless the boundary is periodic,
        `detail_edge` and `smooth_edge` carry what `inverse` needs from beyond the ends.

    Examples
    --------
    >>> bw.modwt([1.0, 3.0, 5.0, 5.0], levels=1, boundary="causal").smooth.values
    array([1., 2., 4., 5.])
    """
    series, values = read_complete(x)
    layout = Layout.choose("modwt", series, wavelet, levels, boundary, align)
    _check_size(series, layout, layout.levels + 1, "Lower levels, or split the channels")
    rows = modwt_array(values, layout.wavelet, layout.levels, boundary)
    shifts = layout.shifts(tree.modwt_nodes(layout.levels))
    edge = None if boundary == "periodic" else cut_edge(rows, shifts, layout.rows)
    return _dataset(tree.windows(rows, shifts, layout.rows), edge, series, layout)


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
        As for `dwt`. The components look ahead, so ``"causal"`` is refused.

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
    layout = Layout.choose("mra", series, wavelet, levels, boundary)
    _check_size(series, layout, layout.levels + 1, "Lower levels, or split the channels")
    return _dataset(
        mra_array(values, layout.wavelet, layout.levels, boundary), None, series, layout
    )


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
        As for `modwt`.
    packets
        Pairs of (level, band) to compute, instead of the whole tree.

    Returns
    -------
    xarray.DataArray
        Over (packet, time), labelled by `level`, `band` (in order of frequency) and `period`.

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
    layout = Layout.choose("nwpt", series, wavelet, depth, boundary, align)
    count = 2 ** (layout.levels + 1) - 2 if nodes is None else len(nodes)
    _check_size(series, layout, count, "Lower levels, or choose some with packets=")
    nodes = nodes or tree.whole_tree(layout.levels)
    extra: dict[str, Any] = {"time": time_coordinate(series.index)}
    if boundary == "periodic":
        rows = tree.periodic_packets(values, layout.wavelet, nodes)
    else:
        rows = tree.extended_packets(values, layout.wavelet, nodes, boundary)
        # An array has no room for coefficients beyond the ends: `inverse` recomputes them.
        extra["source"] = by_channel(values.copy(), ("time",), series)
    rows = tree.windows(rows, layout.shifts(nodes), layout.rows)
    return _array(rows, ("packet", "time"), packet_coordinates(nodes), series, layout, extra)


def waveform(level: int, band: int = 1, wavelet: WaveletLike = "haar") -> xr.DataArray:
    """The weights that one packet gives to the series. Draw them with ``.plot()``.

    Parameters
    ----------
    level
        The packet's depth; 1 is the finest.
    band
        Its place in order of frequency, from 0 to 2^level - 1. Band 1 is the wavelet.
    wavelet
        A name such as ``"haar"`` or ``"sym8"``.

    Returns
    -------
    xarray.DataArray
        Over `lag`: an unaligned coefficient at time t is the sum of weight[lag] * x[t - lag].
        The attribute `delay` is the shift that ``align=True`` applies.

    Examples
    --------
    >>> bw.waveform(2, 1).values
    array([ 0.25,  0.25, -0.25, -0.25])
    """
    nodes, filters = _check_nodes([(level, band)], None), get_wavelet(wavelet)
    check_memory(2 * level * filters.reach(level), f"A waveform of level {level}", "Lower level")
    weights = tree.impulse_responses(filters, nodes)[0]
    coords: dict[str, Any] = {"lag": np.arange(len(weights)), "level": level, "band": band}
    coords["period"] = tree.period_of(level, band)
    attrs = {"delay": int(tree.delays(filters, nodes)[0])}
    return xr.DataArray(weights, coords, "lag", "weight", attrs)


def read_complete(x: SeriesLike) -> tuple[Series, Array]:
    """The series, and its values as (channel, time)."""
    series = view_series(x, "x")
    with np.errstate(all="ignore"):
        suspect = not np.isfinite(series.values.sum())
    if suspect:
        series.require_complete()
        series.refuse(np.isinf(series.values), "has infinite values", "Replace them.")
    return series, series.values.T


def _check_size(series: Series, layout: Layout, count: int, remedy: str) -> None:
    padded = layout.rows + (0 if layout.boundary == "periodic" else 2 * layout.reach)
    floats = count * len(series.channels) * (padded + layout.align * layout.rows)
    check_memory(floats, f"{count:,} bands of {series.values.size:,} values", remedy)


def _check_nodes(packets: Any, levels: int | None) -> tuple[tree.Node, ...]:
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


def by_channel(values: Array, dims: tuple[str, ...], series: Series) -> xr.Variable:
    """Values over (channel, ...) with the channel last, or without it for a flat series."""
    attrs = {"units": series.units} if series.units else None
    if series.flat:
        return xr.Variable(dims, values[0], attrs)
    return xr.Variable((*dims, "channel"), np.moveaxis(values, 0, -1), attrs)


def _shared(series: Series, layout: Layout) -> dict[str, Any]:
    channel = {} if series.flat else {"channel": list(series.channels)}
    return {**channel, "transform": layout.tag()}


def name_of(series: Series) -> Any:
    """The name that the coefficients of a single named series keep."""
    return series.channels[0] if series.flat and series.named else None


def _array(
    values: Array,
    dims: tuple[str, ...],
    labels: xr.Coordinates,
    series: Series,
    layout: Layout,
    extra: dict[str, Any],
) -> xr.DataArray:
    own = xr.Coordinates({**extra, **_shared(series, layout)})
    variables = {**labels.variables, **own.variables}
    indexes = {**labels.xindexes, **own.xindexes}
    # The public constructor would copy the labels, which takes longer than the transform.
    return xr.DataArray(
        by_channel(values, dims, series),
        {name: variable.copy(deep=False) for name, variable in variables.items()},
        name=name_of(series),
        indexes=indexes,
        fastpath=True,
    )


def _dataset(rows: Array, edge: Array | None, series: Series, layout: Layout) -> xr.Dataset:
    variables = {
        "detail": by_channel(rows[:, :-1], ("level", "time"), series),
        "smooth": by_channel(rows[:, -1], ("time",), series),
    }
    if edge is not None:
        variables["detail_edge"] = by_channel(edge[:, :-1], ("level", "edge"), series)
        variables["smooth_edge"] = by_channel(edge[:, -1], ("edge",), series)
    coords = {**level_coordinates(layout.levels), "time": time_coordinate(series.index)}
    attrs = {} if name_of(series) is None else {"name": name_of(series)}
    return xr.Dataset(variables, coords | _shared(series, layout), attrs)

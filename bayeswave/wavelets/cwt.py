"""The labelled continuous transform, and its inverse."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.index_codec import encode_index
from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.axis import own_unit
from bayeswave.time.series import Series
from bayeswave.wavelets.continuous import VOICES, cone, cwt_array, get_mother, inverse_weights
from bayeswave.wavelets.layout import PERIOD_ATTRS
from bayeswave.wavelets.lazy import lazy_over_channels
from bayeswave.wavelets.transforms import by_channel, name_of, read_complete

_LEAST_ROWS = 4


@lazy_over_channels
def cwt(
    x: SeriesLike, wavelet: str = "morlet", periods: Sequence[float] | Array | None = None
) -> xr.DataArray:
    """The continuous wavelet transform of a series less its mean.

    Parameters
    ----------
    x
        A series without gaps; two dimensions mean (time, channel). A DataArray may have more.
    wavelet
        ``"morlet"`` (frequency 6), ``"paul"`` (order 4) or ``"mexican_hat"``.
    periods
        Fourier periods in time steps. By default twelve an octave, from 2 to half the length.

    Returns
    -------
    xarray.DataArray
        Complex, over (period, time). White noise has a mean squared modulus equal to its variance.
        `edge` is True within the cone of influence. `duration` is the period in the series' own
        units, `scale` the wavelet's, and `remainder` what the periods leave of the series: its
        mean and its slowest part, which `inverse` adds back.

    References
    ----------
    Torrence and Compo (1998), A practical guide to wavelet analysis.

    Examples
    --------
    >>> power = abs(bw.cwt(np.sin(2 * np.pi * np.arange(500) / 16))) ** 2
    >>> round(float(power.mean("time").idxmax("period")))
    16
    """
    series, values = read_complete(x)
    mother, chosen = get_mother(wavelet), choose_periods(periods, series)
    scales, count = chosen / mother.period, len(series.channels)
    what = f"{len(chosen):,} periods of {values.size:,} values"
    check_memory(
        2.2 * len(chosen) * (values.size + len(series) * (count > 1)), what, "Give fewer periods"
    )
    if count == 1:
        found = cwt_array(values[0] - values[0].mean(), mother, scales)[None]
    else:
        found = np.empty((count, len(chosen), len(series)), dtype=complex)
        for out, column in zip(found, values, strict=True):
            out[:] = cwt_array(column - column.mean(), mother, scales)
    record = {
        "kind": "cwt",
        "wavelet": mother.name,
        "periods": chosen.tolist(),
        "index": encode_index(series.index),
    }
    coords = period_coordinates(chosen, series.index) | {
        "scale": ("period", scales),
        "edge": (("period", "time"), cone(len(series), mother, scales)),
        "remainder": by_channel(
            values - _summed(inverse_weights(mother, scales), found), ("time",), series
        ),
        "transform": xr.Variable((), np.array(json.dumps(record), dtype=object)),
    }
    coords |= {} if series.flat else {"channel": list(series.channels)}
    variable = by_channel(found, ("period", "time"), series)
    return xr.DataArray(variable, coords, name=name_of(series), attrs=variable.attrs)


def is_continuous(coefficients: Any) -> bool:
    """Whether these came from `cwt`."""
    tag = getattr(coefficients, "coords", {}).get("transform")
    return tag is not None and str(tag.item()).startswith('{"kind": "cwt"')


def inverse_cwt(coefficients: xr.DataArray) -> xr.DataArray:
    """The weighted sum of the real parts, and the remainder. A period left out counts as zero."""
    record = json.loads(coefficients["transform"].item())
    mother, periods = get_mother(record["wavelet"]), np.array(record["periods"])
    found = coefficients if "period" in coefficients.dims else coefficients.expand_dims("period")
    places = pd.Index(periods).get_indexer(found.indexes["period"])
    if (places < 0).any() or found.isnull().any():
        raise InputError(
            "coefficients holds NaN, or periods that cwt did not give. To leave some out, set "
            "them to zero: coefficients.where(keep, 0)."
        )
    weights = xr.Variable("period", inverse_weights(mother, periods / mother.period)[places])
    total = (found.variable.real * weights).sum("period", skipna=False)
    total = total + found["remainder"].variable if "remainder" in found.coords else total
    labels = {dim: found.indexes[dim] for dim in total.dims if dim in found.indexes}
    units = {key: value for key, value in found.attrs.items() if key == "units"}
    return xr.DataArray(total.transpose("time", ...), labels, name=found.name, attrs=units)


def choose_periods(periods: Any, series: Series) -> Array:
    """Those given, checked and in rising order; or the default ones."""
    if len(series) < _LEAST_ROWS:
        raise InputError(f"{series.argument} has {len(series)} rows, and this needs {_LEAST_ROWS}.")
    if periods is None:
        return 2 * 2 ** (np.arange(int(VOICES * np.log2(len(series) / 4)) + 1) / VOICES)
    try:
        found = np.unique(np.asarray(periods, dtype=float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if np.asarray(periods).dtype.kind == "m" or not (
        len(found) and found[0] >= 2 - 1e-9 and np.isfinite(found[-1])
    ):
        raise InputError(
            "periods must be numbers of time steps, each at least 2: the shortest cycle that a "
            "series can show."
        )
    return found


def period_coordinates(periods: Array, index: pd.Index) -> dict[str, Any]:
    """`period` in steps, its `duration` in the series' own units, and `time`."""
    size, unit = own_unit(index, float(np.median(periods)))
    return {
        "period": ("period", periods, PERIOD_ATTRS),
        "time": time_coordinate(index),
        "duration": ("period", periods * size, {"units": unit}),
    }


def _summed(weights: Array, coefficients: Array) -> Array:
    """Of the real parts over (channel, period, time). As a product of reals, it copies none."""
    return (weights @ coefficients.view(float))[:, ::2]

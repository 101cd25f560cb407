"""The public continuous wavelet transform and its inverse, on labelled series."""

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
from bayeswave.time.series import Series
from bayeswave.wavelets.continuous import cone_of_influence, cwt_array, get_mother, inverse_weights
from bayeswave.wavelets.layout import PERIOD_ATTRS, duration_coordinate, transform_coordinate
from bayeswave.wavelets.lazy import lazy_over_channels
from bayeswave.wavelets.transforms import channel_variable, read_complete, series_name

# The default periods run from 2 to half the length, so a shorter series would have none.
_MIN_ROWS = 4
# The default periods are spaced at this many to an octave.
_PERIODS_PER_OCTAVE = 12
# The Nyquist period of 2 rows, less an allowance for rounding.
_MIN_PERIOD = 2 - 1e-9
# The memory check allows two floats for each complex coefficient, and a tenth more.
_FLOATS_PER_COEFFICIENT = 2.2


@lazy_over_channels
def cwt(
    x: SeriesLike, wavelet: str = "morlet", periods: Sequence[float] | Array | None = None
) -> xr.DataArray:
    """The continuous wavelet transform of a series, after subtracting its mean.

    Parameters
    ----------
    x
        A series without gaps. Two dimensions are read as (time, channel). A DataArray may have
        further dimensions.
    wavelet
        ``"morlet"`` (frequency 6), ``"paul"`` (order 4) or ``"mexican_hat"``.
    periods
        The Fourier periods, in time steps. By default there are twelve to an octave, from 2 up to
        half the length of the series.

    Returns
    -------
    xarray.DataArray
        Complex coefficients over (period, time). For white noise their mean squared modulus equals
        the variance. The coordinate `edge` is True within the cone of influence, `duration` is the
        period in the series' own units of time, and `scale` is the wavelet's scale. `remainder` is
        the part of the series that the periods do not capture, such as its mean and its slowest
        variation. `inverse` adds it back.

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
    mother = get_mother(wavelet)
    periods = choose_periods(periods, series)
    scales = periods / mother.fourier_factor
    channels = len(series.channels)
    # With several channels, each is transformed into a temporary array and then copied.
    temporary_size = len(series) if channels > 1 else 0
    check_memory(
        _FLOATS_PER_COEFFICIENT * len(periods) * (values.size + temporary_size),
        f"{len(periods):,} periods of {values.size:,} values",
        "Give fewer periods",
    )
    if channels == 1:
        coefficients = cwt_array(values[0] - values[0].mean(), mother, scales)[None]
    else:
        coefficients = np.empty((channels, len(periods), len(series)), dtype=complex)
        for out, column in zip(coefficients, values, strict=True):
            out[:] = cwt_array(column - column.mean(), mother, scales)
    remainder = values - _sum_real_parts(inverse_weights(mother, scales), coefficients)
    record = {
        "kind": "cwt",  # `is_continuous` relies on this key coming first
        "wavelet": mother.name,
        "periods": periods.tolist(),
        "index": encode_index(series.index),
    }
    coords = period_coordinates(periods, series.index) | {
        "scale": ("period", scales),
        "edge": (("period", "time"), cone_of_influence(len(series), mother, scales)),
        "remainder": channel_variable(remainder, ("time",), series),
        "transform": transform_coordinate(record),
    }
    if not series.flat:
        coords["channel"] = list(series.channels)
    variable = channel_variable(coefficients, ("period", "time"), series)
    return xr.DataArray(variable, coords, name=series_name(series), attrs=variable.attrs)


def is_continuous(coefficients: Any) -> bool:
    """Whether the coefficients came from `cwt`."""
    record = getattr(coefficients, "coords", {}).get("transform")
    return record is not None and str(record.item()).startswith('{"kind": "cwt"')


def inverse_cwt(coefficients: xr.DataArray) -> xr.DataArray:
    """Rebuild the series as a weighted sum of the coefficients' real parts, plus the remainder.

    A period that has been dropped from the coefficients counts as zero.
    """
    record = json.loads(coefficients["transform"].item())
    mother = get_mother(record["wavelet"])
    all_periods = np.array(record["periods"])
    if "period" not in coefficients.dims:
        coefficients = coefficients.expand_dims("period")
    positions = pd.Index(all_periods).get_indexer(coefficients.indexes["period"])
    if (positions < 0).any() or coefficients.isnull().any():
        raise InputError(
            "coefficients holds NaN, or periods that cwt did not give. To leave some out, set "
            "them to zero: coefficients.where(keep, 0)."
        )
    all_weights = inverse_weights(mother, all_periods / mother.fourier_factor)
    weights = xr.Variable("period", all_weights[positions])
    total = (coefficients.variable.real * weights).sum("period", skipna=False)
    if "remainder" in coefficients.coords:
        total = total + coefficients["remainder"].variable
    labels = {dim: coefficients.indexes[dim] for dim in total.dims if dim in coefficients.indexes}
    units = {key: value for key, value in coefficients.attrs.items() if key == "units"}
    return xr.DataArray(total.transpose("time", ...), labels, name=coefficients.name, attrs=units)


def choose_periods(periods: Any, series: Series) -> Array:
    """Check and sort a user's periods, or make the default ones if `periods` is None."""
    if len(series) < _MIN_ROWS:
        raise InputError(f"{series.argument} has {len(series)} rows, and this needs {_MIN_ROWS}.")
    if periods is None:
        octaves = np.log2(len(series) / 4)  # from a period of 2 to half the length
        count = int(_PERIODS_PER_OCTAVE * octaves) + 1
        return 2 * 2 ** (np.arange(count) / _PERIODS_PER_OCTAVE)
    try:
        ordered = np.unique(np.asarray(periods, dtype=float))
    except (TypeError, ValueError):
        ordered = np.zeros(0)
    are_timedeltas = np.asarray(periods).dtype.kind == "m"
    are_in_range = len(ordered) > 0 and ordered[0] >= _MIN_PERIOD and np.isfinite(ordered[-1])
    if are_timedeltas or not are_in_range:
        raise InputError(
            "periods must be numbers of time steps, each at least 2: the shortest cycle that a "
            "series can show."
        )
    return ordered


def period_coordinates(periods: Array, index: pd.Index) -> dict[str, Any]:
    """The coordinates `time`, `period` in time steps, and `duration` in the index's units."""
    return {
        "period": ("period", periods, PERIOD_ATTRS),
        "time": time_coordinate(index),
        "duration": duration_coordinate("period", periods, index),
    }


def _sum_real_parts(weights: Array, coefficients: Array) -> Array:
    """Sum the real parts of (channel, period, time) over the periods, with these weights."""
    # Viewing the complex numbers as pairs of floats avoids a copy of their real parts.
    return (weights @ coefficients.view(float))[:, ::2]

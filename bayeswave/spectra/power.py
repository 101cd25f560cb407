"""The wavelet power spectrum, tested against red noise."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from bayeswave.core.checks import check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.series import as_series
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.red_noise import lag_one_memory, red_spectrum
from bayeswave.wavelets.continuous import Mother, get_mother
from bayeswave.wavelets.cwt import cwt


def wavelet_power(
    x: SeriesLike,
    wavelet: str = "morlet",
    periods: Sequence[float] | Array | None = None,
    *,
    prob: float = 0.95,
) -> xr.Dataset:
    """The squared modulus of `cwt`, and where red noise would rarely reach it.

    Each point is tested by itself, so in red noise patches cover a share 1 - `prob` of the map.

    Parameters
    ----------
    x, wavelet, periods
        As for `cwt`, for one channel or many.
    prob
        The probability that red noise stays under the threshold.

    Returns
    -------
    xarray.Dataset
        `power` and `significant` over (period, time), the latter False within the cone `edge`.
        Over period, the mean power of the `red_noise` with the series' variance and lag-one
        correlation, and its `threshold`.

    References
    ----------
    Torrence and Compo (1998), A practical guide to wavelet analysis, section 4.

    Examples
    --------
    >>> x = np.sin(np.arange(500) * np.pi / 8) + np.random.default_rng(0).normal(size=500)
    >>> bool(bw.wavelet_power(x).significant.sel(period=16).mean() > 0.8)
    True
    """
    check_prob(prob)
    series, mother = as_series(x, "x"), get_mother(wavelet)
    series.require_squarable()
    found = cwt(series, wavelet, periods)
    check_memory(3.5 * found.size, "The power", "Give fewer periods")
    power = (
        (found.real**2 + found.imag**2).drop_vars(["remainder", "transform"]).drop_attrs(deep=False)
    )
    means = [
        column.var() * _mean_power(lag_one_memory(column), mother, found["scale"].to_numpy())
        for column in series.values.T
    ]
    red = (
        xr.Variable("period", means[0])
        if series.flat
        else xr.Variable(("channel", "period"), means).T
    )
    freedom = 1 if mother.real else 2
    threshold = red * special.chdtri(freedom, 1 - prob) / freedom
    significant = (power.variable > threshold) & (threshold > 0) & ~found["edge"].variable
    variables = {
        "power": power,
        "significant": significant,
        "red_noise": red,
        "threshold": threshold,
    }
    return xr.Dataset(variables, attrs={"prob": prob, "wavelet": mother.name, "name": series.label})


def _mean_power(memory: float, mother: Mother, scales: Array) -> Array:
    """The spectrum of red noise, summed under each filter rather than read at its centre."""
    out = np.empty(len(scales))
    for j, scale in enumerate(scales):
        size = 2 * int(32 * scale + 32)
        gain = mother.response(scale, size) ** 2
        gain[size // 2 :] /= 2  # the highest frequency has no twin
        out[j] = (1 + mother.real) * gain @ red_spectrum(memory, size, len(gain)) / size
    return out

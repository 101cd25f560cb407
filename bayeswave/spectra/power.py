"""The wavelet power spectrum, tested against red noise."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, special

from bayeswave.core.checks import check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.red_noise import lag_one_memory, red_spectrum
from bayeswave.time.series import as_series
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

        Over period too, the `global_power`, which is the mean outside the cone, with its
        `global_threshold` and `global_significant`. They are NaN and False where all is cone.

        `rectified_power` and `global_rectified_power` are divided by the scale, so that sines of
        one amplitude peak alike. Their tests are the same, at `rectified_threshold` and
        `global_rectified_threshold`.

    References
    ----------
    Torrence and Compo (1998), A practical guide to wavelet analysis, sections 4 and 5.

    Liu, Liang and Weisberg (2007), Rectification of the bias in the wavelet power spectrum.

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
    scales, outside = found["scale"].variable, ~found["edge"].variable
    counted = outside.set_dims(dict(power.sizes)).transpose("period", "time", ...).to_numpy()
    counted = counted.reshape(*counted.shape[:2], -1)
    backgrounds = [(column.var(), lag_one_memory(column)) for column in series.values.T]
    noises = np.array(
        [
            [
                _in_red_noise(*own, mother, scale, counted[j, :, k])
                for k, own in enumerate(backgrounds)
            ]
            for j, scale in enumerate(scales.to_numpy())
        ]
    )
    dims = ("period",) if series.flat else ("period", "channel")
    red, of_mean = (
        xr.Variable(dims, own[:, 0] if series.flat else own) for own in np.moveaxis(noises, 2, 0)
    )
    freedom = 1 if mother.real else 2
    threshold = red * special.chdtri(freedom, 1 - prob) / freedom
    significant = (power.variable > threshold) & (threshold > 0) & outside
    count = outside.sum("time")
    global_power = (power.variable * outside).sum("time") / count.where(count > 0)
    global_threshold = red * of_mean.copy(data=special.chdtri(of_mean.data, 1 - prob)) / of_mean
    variables = {
        "power": power,
        "significant": significant,
        "red_noise": red,
        "threshold": threshold,
        "global_power": global_power,
        "global_threshold": global_threshold,
        "global_significant": (global_power > global_threshold) & (global_threshold > 0),
        "rectified_power": power.variable / scales,
        "rectified_threshold": threshold / scales,
        "global_rectified_power": global_power / scales,
        "global_rectified_threshold": global_threshold / scales,
    }
    return xr.Dataset(variables, attrs={"prob": prob, "wavelet": mother.name, "name": series.label})


def _in_red_noise(
    variance: float, memory: float, mother: Mother, scale: float, counted: Array
) -> tuple[float, float]:
    """The mean power of a red noise; and the freedom of its mean over time.

    The spectrum is summed under the filter, not read at its centre. The degrees of freedom are
    Satterthwaite's, for the mean over the rows that are `counted`.
    """
    size = 2 * int(32 * scale + 32)
    gain = mother.response(scale, size) ** 2
    gain[size // 2 :] /= 2  # the highest frequency has no twin
    spectrum = gain * red_spectrum(memory, size, len(gain))
    mean = float(variance * (1 + mother.real) * spectrum.sum() / size)
    if not counted.any() or not spectrum.any():
        return mean, np.nan
    lags = min(size // 2, len(counted))
    correlation = size * fft.ifft(spectrum, size)[:lags] / spectrum.sum()
    squares = (correlation.real if mother.real else np.abs(correlation)) ** 2
    pairs = fft.irfft(np.abs(fft.rfft(counted, 2 * len(counted))) ** 2)[:lags]
    return mean, float((2 - mother.real) * counted.sum() ** 2 / (2 * pairs @ squares - pairs[0]))

"""The wavelet power spectrum, tested against red noise (Torrence and Compo, 1998).

Under a Gaussian AR(1) null, the power at a point is its mean times chi-square(d) / d. Here d is 2
for a complex wavelet and 1 for a real one. The mean power over time is given the same form, with an
effective d that allows for the correlation between times.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, special

from bayeswave.core.checks import check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.red_noise import lag_one_correlation, red_spectrum
from bayeswave.time.series import Series, as_series
from bayeswave.wavelets.continuous import MotherWavelet, get_mother
from bayeswave.wavelets.cwt import cwt

# The memory that the coefficients and the results are assumed to need, in floats a coefficient.
_FLOATS_PER_COEFFICIENT = 3.5


def wavelet_power(
    x: SeriesLike,
    wavelet: str = "morlet",
    periods: Sequence[float] | Array | None = None,
    *,
    prob: float = 0.95,
) -> xr.Dataset:
    """The wavelet power, which is the squared modulus of `cwt`, with a test against red noise.

    Each point is tested separately. So even in pure red noise, significant patches cover a share
    1 - `prob` of the points.

    Parameters
    ----------
    x, wavelet, periods
        These have the same meaning as in `cwt`. The series may have one channel or many.
    prob
        The probability that red noise stays under the threshold.

    Returns
    -------
    xarray.Dataset
        `power` and `significant` are over (period, time). `significant` is False within the cone
        of influence, `edge`. Over period, `red_noise` is the mean power of an AR(1) process with
        the series' variance and lag-one correlation, and `threshold` is its `prob` quantile.

        `global_power` is the mean power outside the cone at each period. It is tested by
        `global_threshold` and `global_significant`. At a period that lies wholly in the cone, the
        first two are NaN and the last is False.

        `rectified_power` and `global_rectified_power` are divided by the scale, so that sinusoids
        of equal amplitude have equal peaks. Their tests give the same results, with the thresholds
        `rectified_threshold` and `global_rectified_threshold`.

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
    series = as_series(x, "x")
    mother = get_mother(wavelet)
    series.require_squarable()
    coefficients = cwt(series, wavelet, periods)
    check_memory(_FLOATS_PER_COEFFICIENT * coefficients.size, "The power", "Give fewer periods")
    power = coefficients.real**2 + coefficients.imag**2
    power = power.drop_vars(["remainder", "transform"]).drop_attrs(deep=False)
    scales = coefficients["scale"].variable
    outside_cone = ~coefficients["edge"].variable
    red_noise, global_df = _null_distributions(series, mother, scales, outside_cone)

    pointwise_df = _pointwise_df(mother)
    threshold = red_noise * special.chdtri(pointwise_df, 1 - prob) / pointwise_df
    significant = (power.variable > threshold) & (threshold > 0) & outside_cone

    count = outside_cone.sum("time")
    global_power = (power.variable * outside_cone).sum("time") / count.where(count > 0)
    global_quantile = global_df.copy(data=special.chdtri(global_df.data, 1 - prob))
    global_threshold = red_noise * global_quantile / global_df
    variables = {
        "power": power,
        "significant": significant,
        "red_noise": red_noise,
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


def _pointwise_df(mother: MotherWavelet) -> int:
    """The chi-square degrees of freedom of the power of one coefficient."""
    return 1 if mother.is_real else 2


def _null_distributions(
    series: Series, mother: MotherWavelet, scales: xr.Variable, outside_cone: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """Fit red noise to each channel, and return both results of `_red_noise_power` for it.

    Each is over `period`, and over `channel` if the series has that dimension.
    """
    ar1_fits = [(column.var(), lag_one_correlation(column)) for column in series.values.T]
    mean_power = np.empty((len(scales), len(ar1_fits)))
    global_df = np.empty_like(mean_power)
    for j, (scale, counted) in enumerate(zip(scales.data, outside_cone.data, strict=True)):
        for k, (variance, correlation) in enumerate(ar1_fits):
            mean_power[j, k], global_df[j, k] = _red_noise_power(
                variance, correlation, mother, scale, counted
            )
    if series.flat:
        return xr.Variable("period", mean_power[:, 0]), xr.Variable("period", global_df[:, 0])
    dims = ("period", "channel")
    return xr.Variable(dims, mean_power), xr.Variable(dims, global_df)


def _red_noise_power(
    variance: float, correlation: float, mother: MotherWavelet, scale: float, counted: Array
) -> tuple[float, float]:
    """The expected power of red noise at one scale, and the degrees of freedom of its time mean.

    The expectation integrates the AR(1) spectrum under the wavelet's filter, rather than reading it
    at the filter's centre. The degrees of freedom are Satterthwaite's, for the mean over the n rows
    at which `counted` is True: d n^2 / sum_{s, t} |rho(s - t)|^2, where d is that of one point and
    rho is the coefficients' autocorrelation. They are NaN if no row is counted.
    """
    size = 2 * int(32 * scale + 32)  # a grid of frequencies that resolves the filter
    squared_gain = mother.response(scale, size) ** 2
    squared_gain[size // 2 :] /= 2  # the Nyquist frequency has no negative counterpart
    spectrum = squared_gain * red_spectrum(correlation, size, len(squared_gain))
    sides = 2 if mother.is_real else 1  # a real wavelet passes the negative frequencies too
    mean_power = float(variance * sides * spectrum.sum() / size)
    if not counted.any() or not spectrum.any():
        return mean_power, np.nan
    lags = min(size // 2, len(counted))
    rho = size * fft.ifft(spectrum, size)[:lags] / spectrum.sum()
    squared_rho = (rho.real if mother.is_real else np.abs(rho)) ** 2
    pairs_at_lag = fft.irfft(np.abs(fft.rfft(counted, 2 * len(counted))) ** 2)[:lags]
    sum_over_pairs = 2 * pairs_at_lag @ squared_rho - pairs_at_lag[0]
    return mean_power, float(_pointwise_df(mother) * counted.sum() ** 2 / sum_over_pairs)

"""Wavelet coherence and phase (Grinsted, Moore and Jevrejeva, 2004).

For the Morlet coefficients X and Y of two series at scale s, the squared coherence is

    |S(X conj(Y) / s)|^2 / (S(|X|^2 / s) S(|Y|^2 / s)),

where S smooths over time and scale (their equation 8). The phase is the argument of the smoothed
cross spectrum. Significance is assessed by simulating pairs of independent AR(1) processes.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.red_noise import lag_one_correlation, red_spectrum
from bayeswave.time.align import read_pair
from bayeswave.time.series import Series, interpolate
from bayeswave.wavelets.continuous import MORLET, cone_of_influence, cwt_array, padded_size
from bayeswave.wavelets.cwt import choose_periods, period_coordinates

# A pair of series with fewer rows than this is refused.
_MIN_ROWS = 16
# The memory that the computation is assumed to need, in floats for each period and time.
_FLOATS_PER_POINT = 14
# The width in octaves over which Morlet coefficients are correlated, and so are smoothed.
_OCTAVES_SMOOTHED = 0.6
# A smoothed power below this share of the largest at its scale is taken to be rounding error.
_NEGLIGIBLE_POWER = 1e-12

# Gaps and ends.
# A gap of at least this many rows is itself masked at every period.
_LONG_GAP_ROWS = 4
# Linear interpolation across a gap preserves cycles that are more than this many times as long.
_PERIOD_TO_GAP_RATIO = 4
# A series' ends are levelled if a linear trend explains at least this share of its variance.
_TREND_SHARE = 0.1
# They are also levelled if its lag-one correlation is at least this.
_PERSISTENT_CORRELATION = 0.9
# The value at each end is estimated from the number of rows divided by this.
_END_ROWS_DIVISOR = 30

# The surrogates.
# Scales are simulated in groups that span this many octaves, so short scales use short surrogates.
_GROUP_OCTAVES = 1.5
# A surrogate is circular, and this many times as long as its group's longest scale. Neither the
# wavelet nor the smoothing reaches round such a circle.
_SURROGATE_SCALES = 14
# The coherence of each surrogate is read at this many evenly spaced times.
_TIMES_PER_SURROGATE = 8
# This many surrogates are held in memory at a time.
_SURROGATES_PER_BATCH = 100
# Frequencies at which a wavelet's gain is below this share of its peak are left out.
_NEGLIGIBLE_GAIN = 1e-3
# The smoothing passes frequencies up to about this number divided by the scale, in cycles per row.
_SMOOTHING_BANDWIDTH = 0.7


def wavelet_coherence(
    x: SeriesLike,
    y: SeriesLike,
    surrogates: int = 300,
    seed: Seed = None,
    *,
    periods: Sequence[float] | Array | None = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """The local correlation of two series at each period and time, whatever the lag between them.

    Parameters
    ----------
    x, y
        One series each. They are aligned by time, and may have gaps.
    surrogates
        The number of simulated pairs of independent red noises from which the threshold is
        estimated. With 0 there is no test.
    seed
        The seed from which the surrogates are drawn.
    periods
        The Fourier periods, as in `cwt`. The wavelet is Morlet's.
    prob
        The probability that the coherence of the red noises stays under the threshold.

    Returns
    -------
    xarray.Dataset
        `coherence`, `phase`, `lag` and `significant` are over (period, time). `coherence` is the
        squared coherence. `phase` is in radians and is positive where x leads, and `lag` is the
        same in time steps. `significant` marks where the coherence exceeds the `threshold` of its
        period. It is False within `edge`, which marks the points that an end or a gap affects.

    References
    ----------
    Grinsted, Moore and Jevrejeva (2004), Application of the cross wavelet transform and wavelet
    coherence to geophysical time series.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=502)
    >>> found = bw.wavelet_coherence(x[2:], x[:-2], seed=0).sel(period=16)
    >>> round(float(found.lag.median()))
    2
    """
    check_count("surrogates", surrogates, 0)
    check_prob(prob)
    first, second = read_pair(x, y, _MIN_ROWS, "a coherence")
    periods = choose_periods(periods, first)
    scales = periods / MORLET.fourier_factor
    rows = len(first)
    check_memory(
        _FLOATS_PER_POINT * len(periods) * rows,
        f"{len(periods):,} periods of {rows:,} rows",
        "Give fewer periods",
    )
    x_values, y_values = _level_ends(first), _level_ends(second)
    x_cwt = cwt_array(interpolate(x_values), MORLET, scales)
    y_cwt = cwt_array(interpolate(y_values), MORLET, scales)
    cross = _smooth(x_cwt * y_cwt.conj(), scales)
    # Packed into one complex array, the two real powers are smoothed for the price of one.
    powers = _smooth(abs(x_cwt) ** 2 + 1j * abs(y_cwt) ** 2, scales)
    coherence = _squared_coherence(cross, powers)
    phase = np.angle(cross)
    missing = np.isnan(first.column + second.column)
    edge = cone_of_influence(rows, MORLET, scales) | _affected_by_gaps(missing, periods)
    dims = "period", "time"
    answer = xr.Dataset(
        {
            "coherence": (dims, coherence),
            "phase": (dims, phase, {"units": "radians"}),
            "lag": (dims, phase * periods[:, None] / (2 * np.pi), {"units": "time steps"}),
        },
        coords=period_coordinates(periods, first.index) | {"edge": (dims, edge)},
        attrs={"prob": prob, "x": first.names[0], "y": second.names[0]},
    )
    if surrogates == 0:
        return answer
    correlations = [lag_one_correlation(x_values), lag_one_correlation(y_values)]
    rng = np.random.default_rng(resolve_seed(seed))
    threshold = _null_quantiles(correlations, scales, surrogates, prob, rng)
    return answer.assign(
        significant=(dims, (coherence > threshold[:, None]) & ~edge),
        threshold=("period", threshold),
    )


def _level_ends(series: Series) -> Array:
    """Standardise a series. If it trends or is persistent, subtract the line through its ends.

    The transform pads with zeros. Two such series would both jump to zero at each end, which would
    make them look coherent far into the interior. The wavelet does not respond to the line itself.
    """
    values = series.standardised()[:, 0]
    time = np.arange(len(series))
    filled = interpolate(values)
    trend_share = np.corrcoef(time, filled)[0, 1] ** 2
    if trend_share < _TREND_SHARE and lag_one_correlation(values) < _PERSISTENT_CORRELATION:
        return values
    # Each end's value is the intercept of a line fitted to the rows nearest to it.
    count = max(len(time) // _END_ROWS_DIVISOR, 2)
    _, first_value = np.polyfit(time[:count], filled[:count], 1)
    _, last_value = np.polyfit(time[:count], filled[::-1][:count], 1)
    return values - np.linspace(first_value, last_value, len(time))


def _squared_coherence(cross: Array, powers: Array) -> Array:
    """The squared coherence, from the smoothed cross spectrum and the two smoothed powers.

    The powers are the real and the imaginary part of `powers`. Where a series is flat, its power is
    only rounding error, and the coherence is set to zero.
    """
    product = powers.real * powers.imag
    negligible = _NEGLIGIBLE_POWER * np.abs(powers).max(axis=-1, keepdims=True)
    defined = np.minimum(powers.real, powers.imag) > negligible
    return np.minimum(np.where(defined, np.abs(cross) ** 2 / np.where(defined, product, 1), 0), 1)


def _scale_weights(scales: Array) -> Array:
    """The matrix that smooths across scales, over (smoothed scale, scale).

    Each scale stands for a cell on the axis of octaves. Its weight is the part of that cell inside
    a boxcar window, divided by the scale. The weights are not normalised, as the sum would cancel.
    """
    octaves = np.log2(scales)
    widths = np.minimum(np.gradient(octaves), _OCTAVES_SMOOTHED) if len(scales) > 1 else np.ones(1)
    share_inside = (_OCTAVES_SMOOTHED / 2 - np.abs(octaves[:, None] - octaves)) / widths + 0.5
    return np.clip(share_inside, 0, 1) * widths / scales


def _smooth(values: Array, scales: Array) -> Array:
    """Smooth complex values over (scale, time), first in time and then across scales.

    The window in time is a Gaussian whose sd is the scale. `values` is overwritten.
    """
    rows = values.shape[1]
    for at_scale, scale in zip(values, scales, strict=True):
        size = padded_size(rows, MORLET, scale)
        gain = np.exp(-0.5 * (2 * np.pi * scale * fft.fftfreq(size)) ** 2)
        at_scale[:] = fft.ifft(fft.fft(at_scale, size) * gain, overwrite_x=True)[:rows]
    return (_scale_weights(scales) @ values.view(float)).view(complex)


def _affected_by_gaps(missing: Array, periods: Array) -> Array:
    """A mask over (period, time) of the points that interpolating the `missing` rows distorts.

    It covers every long gap. It also covers the e-folding time around any gap that is at least a
    quarter of the period long.
    """
    gap_numbers, _ = ndimage.label(missing)
    gap_lengths = np.where(missing, np.bincount(gap_numbers)[gap_numbers], 0)
    affected = np.tile(gap_lengths >= _LONG_GAP_ROWS, (len(periods), 1))
    if missing.any():
        for flags, period in zip(affected, periods, strict=True):
            width = int(np.ceil(MORLET.e_folding * period / MORLET.fourier_factor))
            hides_cycle = _PERIOD_TO_GAP_RATIO * gap_lengths >= period
            flags |= ndimage.maximum_filter1d(hides_cycle, 2 * width + 1)
    return affected


def _null_quantiles(
    correlations: Sequence[float], scales: Array, count: int, prob: float, rng: np.random.Generator
) -> Array:
    """The `prob` quantile of the coherence at each scale, from `count` pairs of red noises.

    The two noises are independent, have these lag-one `correlations`, and have no ends.
    """
    weights = _scale_weights(scales)
    quantiles = np.empty(len(scales))
    groups = np.log2(scales / scales[0]) // _GROUP_OCTAVES
    batch_sizes = np.diff([*range(0, count, _SURROGATES_PER_BATCH), count])
    for group in np.unique(groups):
        in_group = groups == group
        needed = weights[in_group].any(axis=0)  # the smoothing also reads neighbouring scales
        group_weights = weights[np.ix_(in_group, needed)]
        draws = [
            _surrogate_coherence(correlations, scales[needed], group_weights, size, rng)
            for size in batch_sizes
        ]
        quantiles[in_group] = np.quantile(np.concatenate(draws, axis=1), prob, axis=1)
    return quantiles


def _surrogate_coherence(
    correlations: Sequence[float],
    scales: Array,
    weights: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Simulate the coherence of `count` pairs of red noises, over (smoothed scale, draw).

    `weights` smooths across the `scales`. Each pair gives several draws, at different times.

    The noises are drawn as Fourier coefficients. A wavelet passes only a narrow band of those, so a
    short inverse FFT gives its coefficients at enough times, however long the period.
    """
    size = 2 * int(np.ceil(_SURROGATE_SCALES * scales[-1] / 2))
    gains = [MORLET.response(scale, size) for scale in scales]
    frequencies = len(gains[0])  # the shortest scale passes the most
    sd = np.sqrt([red_spectrum(correlation, size, frequencies) for correlation in correlations])
    # The axes are (series, surrogate, frequency, real and imaginary part).
    white = rng.standard_normal((2, count, frequencies, 2), np.float32)
    noise = white.view(np.complex64)[..., 0] * sd[:, None].astype(np.float32)

    read_at = np.arange(_TIMES_PER_SURROGATE) / _TIMES_PER_SURROGATE  # as shares of the circle
    cross, powers = np.empty((2, len(scales), count * _TIMES_PER_SURROGATE), dtype=np.complex64)
    for j, (scale, gain) in enumerate(zip(scales, gains, strict=True)):
        # The band is moved down to frequency zero. That multiplies both series' coefficients by the
        # same phase, which cancels in the cross spectrum and in the powers.
        first, last = np.flatnonzero(gain > _NEGLIGIBLE_GAIN * gain.max())[[0, -1]]
        band = noise[..., first : last + 1] * gain[first : last + 1].astype(np.float32)
        # With this many times, the products are not aliased into what the smoothing passes.
        times = fft.next_fast_len(int(last - first + 1 + _SMOOTHING_BANDWIDTH * size / scale))
        x_cwt, y_cwt = fft.ifft(band, times, norm="forward", overwrite_x=True)
        circular_distance = (np.arange(times)[:, None] / times - read_at + 0.5) % 1 - 0.5
        window = np.exp(-0.5 * (circular_distance * size / scale) ** 2)
        window = (window / window.sum(axis=0)).astype(np.complex64)
        cross[j] = ((x_cwt * y_cwt.conj()) @ window).ravel()
        powers[j] = ((x_cwt * x_cwt.conj() + 1j * (y_cwt * y_cwt.conj())) @ window).ravel()
    return _squared_coherence(weights @ cross, weights @ powers)

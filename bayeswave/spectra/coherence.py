"""Wavelet coherence and phase (Grinsted, Moore and Jevrejeva, 2004)."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import fft, ndimage

from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.red_noise import lag_one_memory, red_spectrum
from bayeswave.time.align import read_pair
from bayeswave.time.series import Series, interpolate
from bayeswave.wavelets.continuous import MORLET, cone, cwt_array, padded_size
from bayeswave.wavelets.cwt import choose_periods, period_coordinates

#: The width in octaves over which Morlet's coefficients are correlated, and so are smoothed.
_OCTAVES_SMOOTHED = 0.6
# A straight line across a gap keeps cycles that are this many times as long.
_PERIODS_OVER_GAP = 4
# Surrogates are made for an octave and a half of scales at a time. They are circles of so many of
# the longest scale, which the wavelet and the smoothing do not span, read at so many places.
_BAND_OCTAVES, _CIRCLE_SCALES, _PLACES = 1.5, 14, 8
# The share of the variance in a line, and the lag-one correlation, from which ends are levelled.
_TRENDING, _WANDERING = 0.1, 0.9
_BATCH = 100
_LEAST_ROWS = 16


def wavelet_coherence(
    x: SeriesLike,
    y: SeriesLike,
    surrogates: int = 300,
    seed: Seed = None,
    *,
    periods: Sequence[float] | Array | None = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """Where two series move together, by period and time, whatever the lag between them.

    Parameters
    ----------
    x, y
        One series each. They are aligned by time, and may have gaps.
    surrogates
        How many pairs of unrelated red noises set the threshold. With 0 there is no test.
    seed
        Fixes the surrogates.
    periods
        As for `cwt`. The wavelet is Morlet's.
    prob
        The probability that the red noises stay under the threshold.

    Returns
    -------
    xarray.Dataset
        Over (period, time): the squared `coherence`; the `phase` in radians, positive where x
        leads; the `lag` in time steps that it stands for; and `significant`, which is False within
        `edge`, where an end or a gap reaches. Over period, the `threshold`.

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
    first, second = read_pair(x, y, _LEAST_ROWS, "a coherence")
    chosen, rows = choose_periods(periods, first), len(first)
    scales = chosen / MORLET.period
    check_memory(
        14 * len(chosen) * rows, f"{len(chosen):,} periods of {rows:,} rows", "Give fewer periods"
    )
    series = [_without_jumps(one) for one in (first, second)]
    a, b = (cwt_array(interpolate(values), MORLET, scales) for values in series)
    cross, powers = (
        _smoothed(part, scales) for part in (a * b.conj(), abs(a) ** 2 + 1j * abs(b) ** 2)
    )
    coherence, phase = _squared_coherence(cross, powers), np.angle(cross)
    edge = cone(rows, MORLET, scales) | _near_gaps(np.isnan(first.column + second.column), chosen)
    dims = "period", "time"
    found = xr.Dataset(
        {
            "coherence": (dims, coherence),
            "phase": (dims, phase, {"units": "radians"}),
            "lag": (dims, phase * chosen[:, None] / (2 * np.pi), {"units": "time steps"}),
        },
        period_coordinates(chosen, first.index) | {"edge": (dims, edge)},
        {"prob": prob, "x": first.names[0], "y": second.names[0]},
    )
    if surrogates == 0:
        return found
    memories, rng = (
        [lag_one_memory(values) for values in series],
        np.random.default_rng(resolve_seed(seed)),
    )
    threshold = _thresholds(memories, scales, surrogates, prob, rng)
    return found.assign(
        significant=(dims, (coherence > threshold[:, None]) & ~edge),
        threshold=("period", threshold),
    )


def _without_jumps(series: Series) -> Array:
    """The standardised values; less the line through their two ends, if they trend or wander.

    Such series would both jump to the zeros beyond each end, and be coherent far into the map for
    it. The wavelet does not see a line.
    """
    values, time = series.standardised()[:, 0], np.arange(len(series))
    filled = interpolate(values)
    if np.corrcoef(time, filled)[0, 1] ** 2 < _TRENDING and lag_one_memory(values) < _WANDERING:
        return values
    near = max(len(time) // 30, 2)
    ends = [
        np.polyval(np.polyfit(time[:near], part[:near], 1), 0) for part in (filled, filled[::-1])
    ]
    return values - np.linspace(ends[0], ends[1], len(time))


def _squared_coherence(cross: Array, powers: Array) -> Array:
    """Equation 8. The two smoothed powers are the real and the imaginary part of `powers`."""
    both = powers.real * powers.imag
    # Where a series is flat, its smoothed power is the rounding error of the rest.
    known = np.minimum(powers.real, powers.imag) > 1e-12 * np.abs(powers).max(
        axis=-1, keepdims=True
    )
    return np.minimum(np.where(known, np.abs(cross) ** 2 / np.where(known, both, 1), 0), 1)


def _scale_weights(scales: Array) -> Array:
    """The boxcar over neighbouring scales, each divided by its scale, as (smoothed, scale)."""
    octaves = np.log2(scales)
    widths = np.minimum(np.gradient(octaves), _OCTAVES_SMOOTHED) if len(scales) > 1 else np.ones(1)
    inside = (_OCTAVES_SMOOTHED / 2 - np.abs(octaves[:, None] - octaves)) / widths + 0.5
    return np.clip(inside, 0, 1) * widths / scales


def _smoothed(values: Array, scales: Array) -> Array:
    """Over (scale, time): in time by a Gaussian whose sd is the scale, and then across scales."""
    rows = values.shape[1]
    for row, scale in zip(values, scales, strict=True):
        size = padded_size(rows, MORLET, scale)
        gain = np.exp(-0.5 * (2 * np.pi * scale * fft.fftfreq(size)) ** 2)
        row[:] = fft.ifft(fft.fft(row, size) * gain, overwrite_x=True)[:rows]
    return (_scale_weights(scales) @ values.view(float)).view(complex)


def _near_gaps(missing: Array, periods: Array) -> Array:
    """True over (period, time) in a gap of several rows, and near one long for the period."""
    gaps = ndimage.label(missing)[0]
    lengths = np.bincount(gaps)[gaps] * missing
    out = np.tile(lengths >= _PERIODS_OVER_GAP, (len(periods), 1))
    if missing.any():
        for flags, period in zip(out, periods, strict=True):
            width = int(np.ceil(MORLET.folding * period / MORLET.period))
            flags |= ndimage.maximum_filter1d(_PERIODS_OVER_GAP * lengths >= period, 2 * width + 1)
    return out


def _thresholds(
    memories: Sequence[float], scales: Array, count: int, prob: float, rng: np.random.Generator
) -> Array:
    """The quantile of the coherence of two red noises at each scale, away from any end."""
    weights, out = _scale_weights(scales), np.empty(len(scales))
    bands = np.log2(scales / scales[0]) // _BAND_OCTAVES
    for band in np.unique(bands):
        own = bands == band
        needed = weights[own].any(axis=0)
        batches = np.diff([*range(0, count, _BATCH), count])
        draws = [
            _surrogate_coherence(memories, scales[needed], weights[np.ix_(own, needed)], size, rng)
            for size in batches
        ]
        out[own] = np.quantile(np.concatenate(draws, axis=1), prob, axis=1)
    return out


def _surrogate_coherence(
    memories: Sequence[float], scales: Array, weights: Array, count: int, rng: np.random.Generator
) -> Array:
    """Over (smoothed scale, surrogate and place).

    The noise is drawn as Fourier coefficients. Each wavelet passes few of them, so a short inverse
    transform gives its coefficients at enough times, however long the period.
    """
    size = 2 * int(np.ceil(_CIRCLE_SCALES * scales[-1] / 2))
    gains = [MORLET.response(scale, size) for scale in scales]
    shape = 2, count, len(gains[0])
    spread = np.sqrt([red_spectrum(memory, size, shape[2]) for memory in memories])[:, None]
    noise = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * spread.astype(
        "f4"
    )
    smoothed = np.empty((2, len(scales), count * _PLACES), dtype=np.complex64)
    for j, (scale, gain) in enumerate(zip(scales, gains, strict=True)):
        # Shifting both bands down to zero turns the two series alike, which their product hides.
        first, last = np.flatnonzero(gain > 1e-3 * gain.max())[[0, -1]]
        times = fft.next_fast_len(int(last - first + 1 + 0.7 * size / scale))
        passed = noise[..., first : last + 1] * gain[first : last + 1].astype("f4")
        a, b = fft.ifft(passed, times, norm="forward", overwrite_x=True)
        apart = (np.arange(times)[:, None] / times - np.arange(_PLACES) / _PLACES + 0.5) % 1 - 0.5
        kernel = np.exp(-0.5 * (apart * size / scale) ** 2)
        kernel = (kernel / kernel.sum(axis=0)).astype(np.complex64)
        smoothed[0, j] = ((a * b.conj()) @ kernel).ravel()
        smoothed[1, j] = ((a * a.conj() + 1j * (b * b.conj())) @ kernel).ravel()
    return _squared_coherence(*(weights @ smoothed))

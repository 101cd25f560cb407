"""Wavelet variance and correlation by level, with or without gaps."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import fft, special

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.results import result, tails
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.theory import autocorrelations
from bayeswave.time.align import read_pair
from bayeswave.time.series import Series, as_series, interpolate
from bayeswave.wavelets.filters import Wavelet, WaveletLike, get_wavelet
from bayeswave.wavelets.layout import choose_levels, timed_levels
from bayeswave.wavelets.multiresolution import modwt_array

_LEAST_ROWS = 16
#: By default the longest filter fits this many times into the series.
_FILTERS_IN_SERIES = 8
#: The blocks of the jackknife. Each that is cut out adds two ends, so more would widen intervals.
_BLOCKS = 10
_BURST_BLOCKS = 20


def wavelet_variance(
    x: SeriesLike, levels: int | None = None, *, wavelet: WaveletLike = "haar", prob: float = 0.9
) -> xr.Dataset:
    """How much of a series' variance lies at each level of `modwt`.

    Parameters
    ----------
    x
        One series or several. It may have gaps, and need only have stationary steps.
    levels
        By default, those whose filter spans at most an eighth of the series.
    wavelet
        As for `dwt`. A longer one, such as ``"sym4"``, leaks less and ignores a linear trend.
    prob
        The probability of the intervals.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `level`, and `channel` if there are several.

    References
    ----------
    Percival (1995), On estimation of the wavelet variance. Mondal and Percival (2010), Wavelet
    variance analysis for gappy time series.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=100_000)
    >>> bw.wavelet_variance(x, levels=2).estimate.values.round(2)
    array([0.5 , 0.25])
    """
    series, filters = as_series(x, "x"), get_wavelet(wavelet)
    series.require_rows(_LEAST_ROWS, "a wavelet variance")
    series.require_squarable()
    depth, (low, high) = _depth(levels, filters, series), tails(prob)
    found = np.array([_variance(column, filters, depth) for column in series.standardised().T])
    estimate, sd, freedom = np.moveaxis(found, 0, -1)
    known = (estimate > 0) & (sd > 0)
    # Their chi-square interval; where gaps leave no positive estimate, a normal one from zero.
    shape = np.where(known, np.maximum(2 * (estimate / np.where(known, sd, 1)) ** 2, 1), 1)
    wider = special.stdtrit(freedom, high) / special.ndtri(high)
    lower, upper = (estimate * (shape / special.chdtri(shape, p)) ** wider for p in (low, high))
    upper = np.where(
        known & (shape > 1), upper, np.maximum(estimate, 0) + special.stdtrit(freedom, high) * sd
    )
    parts = [np.maximum(part, 0) * series.spread**2 for part in (estimate, sd, lower, upper)]
    coords = timed_levels(depth, series.index)
    if series.flat:
        parts = [part[:, 0] for part in parts]
    else:
        coords["channel"] = list(series.channels)
    dims, units = ["level", "channel"][: parts[0].ndim], series.units and f"({series.units})^2"
    return result(
        dims, coords, parts[0], (parts[1], parts[2], parts[3]), prob=prob, units=units
    ).assign_attrs(quantity="wavelet variance")


def wavelet_correlation(
    x: SeriesLike,
    y: SeriesLike,
    levels: int | None = None,
    *,
    wavelet: WaveletLike = "haar",
    prob: float = 0.9,
) -> xr.Dataset:
    """The correlation of two series' coefficients at each level of `modwt`, at no lag.

    Parameters
    ----------
    x, y
        One series each. They are aligned by time, and only the rows that both have are used.
    levels, wavelet, prob
        As for `wavelet_variance`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `level`.

    References
    ----------
    Whitcher, Guttorp and Percival (2000), Wavelet analysis of covariance with application to
    atmospheric time series.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    >>> bw.wavelet_correlation(x, x + noise, levels=2).estimate.values.round(1)
    array([0.7, 0.7])
    """
    first, second = read_pair(x, y, _LEAST_ROWS, "a wavelet correlation")
    filters = get_wavelet(wavelet)
    depth, values = (
        _depth(levels, filters, first),
        np.hstack([first.standardised(), second.standardised()]).T,
    )
    values[:, np.isnan(values).any(axis=0)] = np.nan
    filled = _inner_details(interpolate(values.T).T, filters, depth)
    found = np.array([_correlation(*pair) for pair in filled]).T
    if gappy := _gappy_levels(values[0], depth):

        def fisher(pair: Array) -> Array:
            xx, yy, total = _by_steps(np.array([*pair, pair.sum(axis=0)]), filters, gappy)
            return _fisher((total - xx - yy) / 2, xx, yy)

        found[:, :gappy] = _jackknife(fisher, values)
    z, sd, freedom = found
    lower, upper = (np.tanh(z + sd * special.stdtrit(freedom, p)) for p in tails(prob))
    spread = np.minimum(sd * (1 - np.tanh(z) ** 2), 1), lower, upper
    return result(
        ["level"], timed_levels(depth, first.index), np.tanh(z), spread, prob=prob
    ).assign_attrs(quantity="wavelet correlation")


def _depth(levels: int | None, wavelet: Wavelet, series: Series) -> int:
    usual = wavelet.depth(max(len(series) // _FILTERS_IN_SERIES, 2))
    depth = choose_levels(usual if levels is None else levels, wavelet, series)
    if wavelet.reach(depth) > len(series) - 3:
        raise InputError(
            f"The filter of level {depth} spans {wavelet.reach(depth) + 1:,} rows, and "
            f"{series.argument} has {len(series):,}. Lower levels, or take a shorter wavelet."
        )
    check_memory(
        (2 * depth + 30) * len(series), f"{depth} levels of {len(series):,} rows", "Lower levels"
    )
    return depth


def _inner_details(values: Array, wavelet: Wavelet, levels: int) -> list[Array]:
    """For each level, the coefficients over (channel, time) that no end has touched."""
    details = modwt_array(values, wavelet, levels)
    return [details[:, j, wavelet.reach(j + 1) :] for j in range(levels)]


def _lagged_sums(first: Array, second: Array, lags: int) -> Array:
    """The sums of first[t] * second[t + lag], along the last axis, for lags from 0."""
    size = fft.next_fast_len(first.shape[-1] + lags, real=True)
    return fft.irfft(fft.rfft(first, size).conj() * fft.rfft(second, size), size)[..., :lags]


def _gappy_levels(values: Array, levels: int) -> int:
    """How many of the finest levels the gaps matter at.

    A line across the gaps biases a variance by about their share of the rows. At the other levels
    that is under a quarter of the standard error, and the estimator for gaps is far noisier.
    """
    relative_sd = np.sqrt(2.0 ** np.arange(2, levels + 2) / len(values))
    return int(np.sum(np.isnan(values).mean() > relative_sd / 4))


def _variance(values: Array, wavelet: Wavelet, levels: int) -> Array:
    """Over (3, level): the estimate, its sd, and the degrees of freedom of that sd."""
    found = np.empty((3, levels))
    for j, (details,) in enumerate(_inner_details(interpolate(values)[None], wavelet, levels)):
        count, squares = len(details), details**2
        covariances = _lagged_sums(details, details, count) / count
        gaussian = (2 * covariances @ covariances - covariances[0] ** 2) / count
        found[:, j] = squares.mean(), *_wider_if_bursty(gaussian, squares)
    if gappy := _gappy_levels(values, levels):
        found[:, :gappy] = _jackknife(lambda one: _by_steps(one, wavelet, gappy)[0], values[None])
    return found


def _wider_if_bursty(gaussian: float, terms: Array) -> tuple[float, float]:
    """The sd of a mean, and its freedom: a Gaussian process's, unless blocks scatter far more.

    Heavy tails and volatility do that. A Gaussian's blocks pass this limit once in twenty.
    """
    blocks = np.array(
        [part.mean() for part in np.array_split(terms, min(_BURST_BLOCKS, len(terms)))]
    )
    freedom, scatter = len(blocks) - 1, blocks.var(ddof=1) / len(blocks)
    if scatter > gaussian * special.chdtri(freedom, 0.05) / freedom:
        return float(np.sqrt(scatter)), freedom
    return float(np.sqrt(gaussian)), 1e6


def _fisher(covariance: Array, first: Array, second: Array) -> Array:
    """Fisher's z. It is zero where gaps leave a variance no positive estimate."""
    known = (first > 0) & (second > 0)
    correlation = known * covariance / np.sqrt(np.where(known, first * second, 1))
    return np.arctanh(np.clip(correlation, -1 + 1e-12, 1 - 1e-12))


def _correlation(x: Array, y: Array) -> tuple[float, float, float]:
    """Fisher's z, its sd and that sd's freedom, from coefficients without gaps."""
    z = float(_fisher(x @ y, x @ x, y @ y))
    x, y = (one / (np.sqrt(np.mean(one**2)) or 1) for one in (x, y))
    # z is half the log of the ratio of the variances of the sum and the difference.
    total, apart = (one / (np.sqrt(np.mean(one**2)) or 1) for one in (x + y, x - y))
    count = len(x)
    both = np.array([total, apart])
    # Squared sample autocorrelations sum to twice the true ones.
    memory = np.mean([2 * one @ one - 1 for one in _lagged_sums(both, both, count) / count]) / 2
    effective = count / max(memory, 1.0)
    return z, *_wider_if_bursty(1 / max(effective - 3, 1), (total**2 - apart**2) / 2)


def _by_steps(values: Array, wavelet: Wavelet, levels: int) -> Array:
    """The variance over (series, level), from the mean squared step at each lag.

    This is Mondal and Percival's semivariogram estimator, with all pairs of a lag pooled. A lag
    that the gaps leave no pair of is filled in from its neighbours.
    """
    filters = autocorrelations(wavelet, levels) / 2.0 ** np.arange(1, levels + 1)[:, None]
    seen, lags = 1.0 * ~np.isnan(values[0]), filters.shape[1]
    filled = np.nan_to_num(values)
    pairs = _lagged_sums(seen, seen, lags)
    squares = _lagged_sums(filled**2, seen, lags) + _lagged_sums(seen, filled**2, lags)
    squares -= 2 * _lagged_sums(filled, filled, lags)
    known = np.flatnonzero(pairs > 0.5)
    steps = [np.interp(np.arange(lags), known, own[known] / pairs[known]) for own in squares]
    return -np.array(steps) @ filters.T


def _jackknife(statistic: Callable[[Array], Array], values: Array) -> Array:
    """A statistic of (series, time), its sd when each block is a gap in turn, and its freedom."""
    rows, found = np.flatnonzero(~np.isnan(values[0])), []
    if not (np.diff(rows) == 1).any():
        raise InputError("No two neighbouring rows are observed. Give the series at its own step.")
    for block in np.array_split(rows, _BLOCKS):
        rest = values.copy()
        rest[:, block] = np.nan
        found.append(statistic(rest))
    sd = np.sqrt((_BLOCKS - 1) * np.var(found, axis=0))
    return np.array([statistic(values), sd, np.full(len(sd), _BLOCKS - 1.0)])

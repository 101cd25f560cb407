"""The wavelet variance and the wavelet correlation at each level, with confidence intervals.

The variance of a level is estimated by the mean square of the MODWT details that the boundary does
not affect (Percival, 1995). At levels where interpolating the gaps would bias that, it is estimated
from the semivariogram instead (Mondal and Percival, 2010), with an sd from a block jackknife.

The private estimators return three things for each level: the estimate, its sd, and the degrees of
freedom of the Student-t that allows for the error in that sd.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import fft, special

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.results import interval_levels, result
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.spectra.theory import autocorrelations
from bayeswave.time.align import read_pair
from bayeswave.time.series import Series, as_series, interpolate
from bayeswave.wavelets.filters import WaveletFilters, WaveletLike, get_wavelet
from bayeswave.wavelets.layout import choose_levels, level_coordinates_with_duration
from bayeswave.wavelets.multiresolution import modwt_array

# A series with fewer rows than this is refused.
_MIN_ROWS = 16
# By default the longest filter fits this many times into the series.
_FILTERS_IN_SERIES = 8
# The jackknife has this many blocks. Deleting one adds two ends, so more would widen the intervals.
_JACKKNIFE_BLOCKS = 10
# The Gaussian sd of a mean is checked against the scatter of the means of this many batches.
_BATCHES = 20
# That check rejects a Gaussian process with this probability.
_BATCH_TEST_LEVEL = 0.05
# A Student-t with this many degrees of freedom stands in for the normal distribution.
_NORMAL_FREEDOM = 1e6


def wavelet_variance(
    x: SeriesLike, levels: int | None = None, *, wavelet: WaveletLike = "haar", prob: float = 0.9
) -> xr.Dataset:
    """The wavelet variance: the part of a series' variance that lies at each level of `modwt`.

    Parameters
    ----------
    x
        One series or several, which may have gaps. Only the differences need to be stationary.
    levels
        The number of levels. By default the longest filter spans at most an eighth of the series.
    wavelet
        The wavelet, as in `dwt`. A longer one, such as ``"sym4"``, leaks less between levels and is
        not affected by a linear trend.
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
    series = as_series(x, "x")
    filters = get_wavelet(wavelet)
    series.require_rows(_MIN_ROWS, "a wavelet variance")
    series.require_squarable()
    depth = _choose_depth(levels, filters, series)
    tail_probs = interval_levels(prob)
    by_channel = [_variance_by_level(column, filters, depth) for column in series.standardised().T]
    estimate, sd, freedom = np.moveaxis(np.array(by_channel), 0, -1)
    lower, upper = _variance_interval(estimate, sd, freedom, tail_probs)

    def in_units(standardised: Array) -> Array:
        values = np.maximum(standardised, 0) * series.spread**2
        return values[:, 0] if series.flat else values

    dims = ["level"]
    coords = level_coordinates_with_duration(depth, series.index)
    if not series.flat:
        dims.append("channel")
        coords["channel"] = list(series.channels)
    units = f"({series.units})^2" if series.units else None
    uncertainty = in_units(sd), in_units(lower), in_units(upper)
    answer = result(dims, coords, in_units(estimate), uncertainty, prob=prob, units=units)
    return answer.assign_attrs(quantity="wavelet variance")


def wavelet_correlation(
    x: SeriesLike,
    y: SeriesLike,
    levels: int | None = None,
    *,
    wavelet: WaveletLike = "haar",
    prob: float = 0.9,
) -> xr.Dataset:
    """The correlation of two series' coefficients at each level of `modwt`, at lag zero.

    Parameters
    ----------
    x, y
        One series each. They are aligned by time, and only the rows that both have are used.
    levels, wavelet, prob
        These have the same meaning as in `wavelet_variance`.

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
    first, second = read_pair(x, y, _MIN_ROWS, "a wavelet correlation")
    filters = get_wavelet(wavelet)
    depth = _choose_depth(levels, filters, first)
    values = np.hstack([first.standardised(), second.standardised()]).T
    values[:, np.isnan(values).any(axis=0)] = np.nan
    z, z_sd, freedom = _fisher_z_by_level(values, filters, depth)
    lower, upper = (np.tanh(z + z_sd * special.stdtrit(freedom, p)) for p in interval_levels(prob))
    correlation = np.tanh(z)
    sd = np.minimum(z_sd * (1 - correlation**2), 1)  # by the delta method
    coords = level_coordinates_with_duration(depth, first.index)
    answer = result(["level"], coords, correlation, (sd, lower, upper), prob=prob)
    return answer.assign_attrs(quantity="wavelet correlation")


def _choose_depth(levels: int | None, wavelet: WaveletFilters, series: Series) -> int:
    """Check or choose the number of levels. The deepest must leave three interior details."""
    default = wavelet.depth(max(len(series) // _FILTERS_IN_SERIES, 2))
    depth = choose_levels(default if levels is None else levels, wavelet, series)
    if wavelet.reach(depth) > len(series) - 3:
        raise InputError(
            f"The filter of level {depth} spans {wavelet.reach(depth) + 1:,} rows, and "
            f"{series.argument} has {len(series):,}. Lower levels, or take a shorter wavelet."
        )
    check_memory(
        (2 * depth + 30) * len(series), f"{depth} levels of {len(series):,} rows", "Lower levels"
    )
    return depth


def _variance_interval(
    estimate: Array, sd: Array, freedom: Array, tail_probs: tuple[float, float]
) -> tuple[Array, Array]:
    """Percival's chi-square interval, whose degrees of freedom are 2 (estimate / sd)^2.

    On the log scale it is widened by the ratio of the Student-t's quantile to the normal's, to
    allow for the error in the sd. Where the estimate is too uncertain to give more than one degree
    of freedom, or gaps leave it negative, the upper limit is that of a Student-t interval instead.
    """
    low_prob, high_prob = tail_probs
    positive = (estimate > 0) & (sd > 0)
    matched_df = 2 * (estimate / np.where(positive, sd, 1)) ** 2
    chi_square_df = np.where(positive, np.maximum(matched_df, 1), 1)
    t_quantile = special.stdtrit(freedom, high_prob)
    widening = t_quantile / special.ndtri(high_prob)
    lower = estimate * (chi_square_df / special.chdtri(chi_square_df, low_prob)) ** widening
    upper = estimate * (chi_square_df / special.chdtri(chi_square_df, high_prob)) ** widening
    t_upper = np.maximum(estimate, 0) + t_quantile * sd
    return lower, np.where(positive & (chi_square_df > 1), upper, t_upper)


def _interior_details(values: Array, wavelet: WaveletFilters, levels: int) -> list[Array]:
    """For each level, the MODWT details over (channel, time) that the boundary does not affect."""
    details = modwt_array(values, wavelet, levels)
    return [details[:, j, wavelet.reach(j + 1) :] for j in range(levels)]


def _lagged_sums(first: Array, second: Array, lags: int) -> Array:
    """Sum first[t] * second[t + lag] over the last axis, for each lag from 0 to `lags` - 1."""
    size = fft.next_fast_len(first.shape[-1] + lags, real=True)
    return fft.irfft(fft.rfft(first, size).conj() * fft.rfft(second, size), size)[..., :lags]


def _levels_biased_by_gaps(values: Array, levels: int) -> int:
    """The number of finest levels that need the estimator for gaps.

    Linear interpolation biases a variance by about the gaps' share of the rows. At the coarser
    levels that is under a quarter of the standard error, and the estimator for gaps is far noisier.
    """
    relative_sd = np.sqrt(2.0 ** np.arange(2, levels + 2) / len(values))
    return int(np.sum(np.isnan(values).mean() > relative_sd / 4))


def _variance_by_level(values: Array, wavelet: WaveletFilters, levels: int) -> Array:
    """One series' wavelet variance, its sd and that sd's degrees of freedom, over (3, level)."""
    estimates = np.empty((3, levels))
    for j, (details,) in enumerate(_interior_details(interpolate(values)[None], wavelet, levels)):
        count = len(details)
        squares = details**2
        # Percival's estimate of the variance of the mean square, for a Gaussian process.
        covariances = _lagged_sums(details, details, count) / count
        gaussian_variance = (2 * covariances @ covariances - covariances[0] ** 2) / count
        sd, freedom = _sd_of_mean(gaussian_variance, squares)
        estimates[:, j] = squares.mean(), sd, freedom
    biased = _levels_biased_by_gaps(values, levels)
    if biased:
        estimates[:, :biased] = _block_jackknife(
            lambda series: _variance_from_semivariogram(series, wavelet, biased)[0], values[None]
        )
    return estimates


def _sd_of_mean(gaussian_variance: float, terms: Array) -> tuple[float, float]:
    """The sd of the mean of `terms`, and the degrees of freedom of that sd.

    The variance under a Gaussian process is used, unless a chi-square test finds that the means of
    consecutive batches vary more than it allows. Heavy tails and changing volatility cause that,
    and the batch-means estimate is then used instead.
    """
    batches = np.array_split(terms, min(_BATCHES, len(terms)))
    means = np.array([batch.mean() for batch in batches])
    freedom = len(means) - 1
    batch_variance = means.var(ddof=1) / len(means)
    if batch_variance > gaussian_variance * special.chdtri(freedom, _BATCH_TEST_LEVEL) / freedom:
        return float(np.sqrt(batch_variance)), freedom
    return float(np.sqrt(gaussian_variance)), _NORMAL_FREEDOM


def _fisher_z(covariance: Array, x_variance: Array, y_variance: Array) -> Array:
    """Fisher's z = arctanh(correlation). It is zero where either variance is not positive."""
    positive = (x_variance > 0) & (y_variance > 0)
    correlation = positive * covariance / np.sqrt(np.where(positive, x_variance * y_variance, 1))
    return np.arctanh(np.clip(correlation, -1 + 1e-12, 1 - 1e-12))


def _fisher_z_by_level(values: Array, wavelet: WaveletFilters, levels: int) -> Array:
    """Fisher's z, its sd and that sd's degrees of freedom, over (3, level).

    `values` is over (2, time), and both series have the same gaps.
    """
    details = _interior_details(interpolate(values.T).T, wavelet, levels)
    estimates = np.array([_fisher_z_of_details(x, y) for x, y in details]).T
    biased = _levels_biased_by_gaps(values[0], levels)

    def z_despite_gaps(pair: Array) -> Array:
        with_sum = np.array([*pair, pair.sum(axis=0)])
        x_variance, y_variance, of_sum = _variance_from_semivariogram(with_sum, wavelet, biased)
        covariance = (of_sum - x_variance - y_variance) / 2
        return _fisher_z(covariance, x_variance, y_variance)

    if biased:
        estimates[:, :biased] = _block_jackknife(z_despite_gaps, values)
    return estimates


def _unit_mean_square(values: Array) -> Array:
    """Scale values to have a mean square of 1, unless they are all zero."""
    return values / (np.sqrt(np.mean(values**2)) or 1)


def _fisher_z_of_details(x: Array, y: Array) -> tuple[float, float, float]:
    """Fisher's z of one level's details without gaps, its sd, and that sd's degrees of freedom.

    For standardised x and y, z is half the log of var(x + y) / var(x - y). Its Gaussian variance is
    1 / (n - 3), where the effective sample size n allows for the autocorrelation of those two.
    """
    z = float(_fisher_z(x @ y, x @ x, y @ y))
    x, y = _unit_mean_square(x), _unit_mean_square(y)
    total = _unit_mean_square(x + y)
    difference = _unit_mean_square(x - y)
    count = len(x)
    stacked = np.array([total, difference])
    autocorrelation = _lagged_sums(stacked, stacked, count) / count
    # Summed over all lags, squared sample autocorrelations come to about twice the true ones.
    inflation = np.mean([2 * rho @ rho - 1 for rho in autocorrelation]) / 2
    effective_count = count / max(inflation, 1.0)
    # To first order, the error of z is the mean of these terms.
    influence = (total**2 - difference**2) / 2
    sd, freedom = _sd_of_mean(1 / max(effective_count - 3, 1), influence)
    return z, sd, freedom


def _variance_from_semivariogram(values: Array, wavelet: WaveletFilters, levels: int) -> Array:
    """The wavelet variance over (series, level), of values over (series, time) with shared gaps.

    It is -sum_{lag > 0} a_j(lag) D(lag), where a_j is the autocorrelation sequence of the level's
    filter and D is the mean squared difference of the observed pairs at that lag. This is Mondal
    and Percival's semivariogram estimator, with all pairs of a lag pooled. At a lag that has no
    observed pair, D is interpolated from the neighbouring lags.
    """
    lag_weights = autocorrelations(wavelet, levels) / 2.0 ** np.arange(1, levels + 1)[:, None]
    lags = lag_weights.shape[1]
    observed = (~np.isnan(values[0])).astype(float)
    filled = np.nan_to_num(values)
    pair_counts = _lagged_sums(observed, observed, lags)
    # Expanding (a - b)^2 as a^2 + b^2 - 2ab lets FFTs sum it over the observed pairs.
    squares = _lagged_sums(filled**2, observed, lags) + _lagged_sums(observed, filled**2, lags)
    squares -= 2 * _lagged_sums(filled, filled, lags)
    has_pairs = np.flatnonzero(pair_counts > 0.5)  # the counts carry rounding errors
    mean_squares = [
        np.interp(np.arange(lags), has_pairs, sums[has_pairs] / pair_counts[has_pairs])
        for sums in squares
    ]
    return -np.array(mean_squares) @ lag_weights.T


def _block_jackknife(statistic: Callable[[Array], Array], values: Array) -> Array:
    """A statistic of (series, time), its sd and that sd's degrees of freedom, over (3, level).

    Each block of the observed rows is deleted in turn, by making it a gap.
    """
    observed_rows = np.flatnonzero(~np.isnan(values[0]))
    if not (np.diff(observed_rows) == 1).any():
        raise InputError("No two neighbouring rows are observed. Give the series at its own step.")
    replicates = []
    for block in np.array_split(observed_rows, _JACKKNIFE_BLOCKS):
        without_block = values.copy()
        without_block[:, block] = np.nan
        replicates.append(statistic(without_block))
    sd = np.sqrt((_JACKKNIFE_BLOCKS - 1) * np.var(replicates, axis=0))
    freedom = np.full(len(sd), _JACKKNIFE_BLOCKS - 1.0)
    return np.array([statistic(values), sd, freedom])

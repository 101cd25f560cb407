"""The probabilities of white, correlated and changing noise, approximated before any fit.

A rough signal in white noise and a smooth one in correlated noise can look alike. The noise counts
as correlated only to the extent that its autocorrelation is seen to decay: a random walk or a cycle
is signal.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize, special, stats

from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.shrinkage.packets import without_oscillations
from bayeswave.time.series import interpolate
from bayeswave.wavelets.inversion import inverse
from bayeswave.wavelets.thresholds import robust_sd
from bayeswave.wavelets.transforms import modwt

# The prior log odds of a changing noise.
_CHANGING_LOG_ODDS = -2.0
# The prior log odds of a correlated noise, including a penalty for its fitted autocorrelation.
_CORRELATED_LOG_ODDS = -2.7
# An oscillation is never removed completely. So the log evidence for either kind is lowered by this
# much for each packet that was clipped.
_PENALTY_PER_PACKET = 0.05
# Fewer rows could not show an autocorrelation decaying. Nor are they searched for spectral lines.
_MIN_ROWS = 64

# A spectral line is removed completely if its p-value, times the number of rows, is below the first
# of these, and not at all if it is above the second.
_LINE_P_VALUES = (0.01, 0.3)
# At most this many lines are removed.
_MAX_LINES = 12

# The noise's size is compared between at most this many stretches of the series.
_MAX_STRETCHES = 16
# Each stretch has at least this many rows.
_MIN_STRETCH_ROWS = 8
# Under a changing noise, the sd of the log sd's change over the whole series is one of these.
_TOTAL_DRIFTS = (0.4, 0.8, 1.6)
# Neighbouring second differences share rows, which inflates the variance of a mean score by this.
_OVERLAP_INFLATION = 1.9
# The approximate slope of a stretch's mean Savage score in the log sd of a normal noise.
_SCORE_PER_LOG_SD = 1.4

# The autocorrelations that count as noise. Above them, a series is hard to tell from a random walk.
_AUTOCORRELATION_BOUNDS = (0.2, 0.93)
# The bounds on the log variance of a noise or of a walk's steps, for differences of unit variance.
_LOG_VARIANCE_BOUNDS = (-20, 3)
# The bounds on the log variance of the smooth trend's second differences.
_TREND_LOG_VARIANCE_BOUNDS = (-40, 3)
# The search for a maximum is started from each of these values of that log variance.
_TREND_LOG_VARIANCE_STARTS = (-12, -5)
# The periodogram is averaged in bands between at most this many geometrically spaced edges.
_MAX_BAND_EDGES = 128
# A difference or a wavelet coefficient of more than this many robust sds is taken for signal.
_SIGNAL_SDS = 3.5
# Such coefficients are removed from at most this many of the finest levels.
_MAX_LEVELS = 6


def kind_probabilities(y: Array, regular: bool) -> dict[str, float]:
    """The probability of each kind of noise, for values with gaps in order of time.

    A chirp resembles a changing noise, and a tone a correlated one, so oscillations are removed
    first. That step and correlated noise both need a `regular` calendar. A noise that is both
    correlated and changing counts as correlated.
    """
    if regular:
        remainder, clipped_packets = without_oscillations(_without_spectral_lines(y))
        penalty = _PENALTY_PER_PACKET * clipped_packets
        of_change = _log_evidence_of_change(remainder) - penalty
        of_correlation = _log_evidence_of_correlation(remainder) - penalty
    else:
        of_change = _log_evidence_of_change(y)
        of_correlation = -math.inf
    changing = float(special.expit(_CHANGING_LOG_ODDS + of_change))
    correlated = float(special.expit(_CORRELATED_LOG_ODDS + of_correlation))
    return {
        "white": (1 - correlated) * (1 - changing),
        "correlated": correlated,
        "changing": (1 - correlated) * changing,
    }


def _without_spectral_lines(y: Array) -> Array:
    """Subtract steady sinusoids from `y`, each to a degree that grows with its significance.

    `without_oscillations` misses a slow season, whose level has too few packets.
    """
    if len(y) < _MIN_ROWS or np.nanmin(y) == np.nanmax(y):
        return y
    lines = SpectralLines(y)
    frequencies = lines.peaks()
    p_values = np.maximum(lines.p_values(frequencies) * len(y), 1e-300)
    strongest = np.argsort(p_values)[:_MAX_LINES]
    shares = np.interp(np.log(p_values[strongest]), np.log(_LINE_P_VALUES), (1.0, 0.0))
    waves = cosines_then_sines(np.arange(len(y)), frequencies[strongest][shares > 0])
    # The amplitudes are fitted to the first differences, which a trend hardly affects.
    steps = np.diff(interpolate(y))
    amplitudes = np.linalg.lstsq(np.diff(waves, axis=0), steps - steps.mean(), rcond=1e-6)[0]
    return np.asarray(y - waves @ (amplitudes * np.tile(shares[shares > 0], 2)))


def _log_evidence_of_change(y: Array) -> float:
    """The log Bayes factor of a random walk in the noise's log sd, against a constant sd.

    The absolute second differences are replaced by their Savage scores, which suit a comparison of
    scales and are robust to a few spikes. A stretch's mean score is treated as a normal estimate of
    its log sd.
    """
    sizes = np.abs(np.diff(y[~np.isnan(y)], 2))
    count = min(len(sizes) // _MIN_STRETCH_ROWS, _MAX_STRETCHES)
    if count < 2 or np.ptp(sizes) <= 1e-9 * (np.nanmax(y) - np.nanmin(y)):
        return -math.inf
    scores = -np.log1p(-stats.rankdata(sizes) / (len(sizes) + 1))
    stretches = np.array_split(scores / scores.std() / _SCORE_PER_LOG_SD, count)
    log_sd_steps = np.diff([stretch.mean() for stretch in stretches])
    contrasts = np.diff(np.eye(count), axis=0)
    error_covariance = (
        contrasts @ contrasts.T * _OVERLAP_INFLATION * count / len(sizes) / _SCORE_PER_LOG_SD**2
    )

    def log_likelihood(total_drift: float) -> float:
        covariance = error_covariance + np.eye(count - 1) * total_drift**2 / (count - 1)
        return float(stats.multivariate_normal.logpdf(log_sd_steps, cov=covariance))

    by_drift = [log_likelihood(drift) for drift in _TOTAL_DRIFTS]
    return float(special.logsumexp(by_drift, b=1 / len(_TOTAL_DRIFTS)) - log_likelihood(0.0))


def _log_evidence_of_correlation(y: Array) -> float:
    """The log likelihood ratio of AR(1) noise, against a random walk plus white noise.

    Both models include an integrated random walk as a smooth trend. They are fitted to the
    `_cleaned_differences` by Whittle's likelihood.
    """
    steps = _cleaned_differences(y)
    if np.count_nonzero(steps) < _MIN_ROWS:
        return -math.inf
    power, counts, gain = _banded_periodogram(steps)

    def minus_log_likelihood(spectrum: Array, log_trend: float) -> float:
        spectrum = spectrum + np.exp(log_trend) / gain
        return float(counts @ (np.log(spectrum) + power / spectrum))

    def random_walk(parameters: Array) -> float:
        log_noise, log_walk, log_trend = parameters
        return minus_log_likelihood(np.exp(log_noise) * gain + np.exp(log_walk), log_trend)

    def autoregression(parameters: Array) -> float:
        log_noise, rho, log_trend = parameters
        spectrum = np.exp(log_noise) * gain / ((1 - rho) ** 2 + rho * gain)
        return minus_log_likelihood(spectrum, log_trend)

    walk_cost = _minimum(random_walk, -1, _LOG_VARIANCE_BOUNDS)
    autoregression_cost = _minimum(autoregression, 0.5, _AUTOCORRELATION_BOUNDS)
    # The differences of either noise are negatively correlated at lag one. A positive correlation
    # suggests a smooth signal instead, and is penalised.
    lag_one_z = steps[1:] @ steps[:-1] / (steps @ steps) * math.sqrt(len(steps))
    used_share = np.mean(steps != 0)
    return float((walk_cost - autoregression_cost) * used_share + special.log_ndtr(1 - lag_one_z))


def _banded_periodogram(steps: Array) -> tuple[Array, Array, Array]:
    """Average the periodogram of standardised differences in bands that widen with frequency.

    Returns each band's mean power, its number of frequencies, and the squared gain of a first
    difference at its middle.
    """
    power = np.abs(np.fft.rfft(steps / steps.std())[1:]) ** 2 / len(steps)
    edges = np.unique(np.geomspace(1, len(power) + 1, _MAX_BAND_EDGES).astype(int)) - 1
    counts = np.diff(edges)
    mean_power = np.add.reduceat(power[: edges[-1]], edges[:-1]) / counts
    gain = 4 * np.sin(np.pi * (edges[:-1] + edges[1:] + 1) / 2 / len(steps)) ** 2
    return mean_power, counts, gain


def _minimum(cost: Callable[[Array], float], start: float, bounds: tuple[float, float]) -> float:
    """Minimise a `cost` of (the noise's log variance, one more parameter, the trend's).

    `start` and `bounds` are for the middle parameter.
    """
    all_bounds = [_LOG_VARIANCE_BOUNDS, bounds, _TREND_LOG_VARIANCE_BOUNDS]
    return min(
        optimize.minimize(cost, (-1, start, log_trend), bounds=all_bounds).fun
        for log_trend in _TREND_LOG_VARIANCE_STARTS
    )


def _cleaned_differences(y: Array) -> Array:
    """The centred first differences without the signal's sparse part, and zero at gaps and jumps.

    The sparse part consists of the jumps, and of the wavelet coefficients that are large for their
    level (Johnstone and Silverman, 1997). Each is removed together with its two neighbours.
    """
    is_observed = ~np.isnan(np.diff(y))
    if is_observed.sum() < _MIN_ROWS:
        return np.zeros(len(is_observed))
    raw = np.diff(interpolate(y))
    raw = raw - np.median(raw)
    is_jump = ndimage.maximum_filter1d(np.abs(raw) > _SIGNAL_SDS * robust_sd(raw[is_observed]), 3)
    without_jumps = np.r_[0, np.cumsum(np.where(is_jump, 0, raw))]
    transform = modwt(without_jumps, "sym4", min(_MAX_LEVELS, len(y).bit_length() - 3), "reflect")
    for detail in transform["detail"].to_numpy():
        is_large = np.abs(detail) > _SIGNAL_SDS * robust_sd(detail)
        detail[ndimage.maximum_filter1d(is_large, 3)] = 0
    steps = np.diff(inverse(transform).to_numpy())
    return np.where(is_observed & ~is_jump, steps - steps.mean(), 0)

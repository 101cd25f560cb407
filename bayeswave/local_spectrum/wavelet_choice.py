"""Choosing the wavelet whose levels can best make up a series' Fourier spectrum.

A stationary wavelet process has the Fourier spectrum

    f(frequency) = sum over levels of weight[level] * squared gain[level](frequency)

with positive weights. Each candidate's weights are fitted to the periodogram by Whittle's
likelihood, and a longer filter pays a penalty, since it blurs changes in time.
"""

import numpy as np
from scipy import fft, signal

from bayeswave.core.typing import Array
from bayeswave.local_spectrum.features import details, filled_values
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.packets import impulse_responses, modwt_nodes

#: The wavelets to choose from, from the sharpest in time to the sharpest in frequency.
CANDIDATES = ("haar", "sym4", "sym8")
# The log likelihood that each longer filter must gain, for one channel. Between two wavelets that
# both fit white noise, chance gives about 1.
_PENALTY = 4.0
# A chi-square with one degree of freedom exceeds this once in a thousand.
_CRITICAL_DEVIANCE = 10.8
# An oscillation that repeats fewer times than this counts as wandering, and not as a cycle.
_MIN_CYCLES = 6
# The weights get this many multiplicative updates, with no test of convergence.
_ITERATIONS = 200
# A longer series is cut into segments, so that its periodogram has at most this many frequencies.
_MAX_FREQUENCIES = 2048


def fourier_power(x: Series) -> tuple[Array, Array]:
    """The positive frequencies in cycles a row, and the periodogram over (frequency, channel).

    The periodogram is tapered. For a long series it is the mean over segments, by Welch's method.
    """
    length = min(len(x), 2 * _MAX_FREQUENCIES)
    frequencies, power = signal.welch(
        filled_values(x), window=("tukey", 0.3), nperseg=length, noverlap=length // 4, axis=0
    )
    return frequencies[1:], np.maximum(power[1:], 1e-14)


def best_wavelet(x: Series, levels: int) -> tuple[WaveletFilters, bool]:
    """The best candidate, and whether to treat its bands as sharp, with no leakage between them.

    A cycle can be narrower than any wavelet's band. A model with leakage would then put it in a
    wrong level, to keep it from leaking into an empty one. Such a series gets sharp bands, and the
    longest filter.
    """
    frequencies, power = fourier_power(x)
    power = power[:, x.spread > 0]
    penalties = _PENALTY * np.sqrt(power.shape[1]) * np.arange(len(CANDIDATES))
    if _haar_reverses_a_correlation(x, levels):
        # Haar must then beat the next candidate by the margin that it otherwise enjoys.
        penalties[0] = 2 * penalties[1]
    fitted = [
        _fit_spectrum(_squared_gains(get_wavelet(name), levels, frequencies), power)
        for name in CANDIDATES
    ]
    segments = max(1.0, len(x) / (2 * _MAX_FREQUENCIES))
    log_likelihoods = segments * np.array([_whittle(spectrum, power) for spectrum in fitted])
    best = int(np.argmax(log_likelihoods - penalties))
    sharp = best > 0 and (
        _has_narrow_peak(power, levels) or _misses_a_half_octave(fitted[best], power, levels)
    )
    return get_wavelet(CANDIDATES[-1 if sharp else best]), sharp


def _haar_reverses_a_correlation(x: Series, levels: int) -> bool:
    """Whether correcting for Haar's leakage clearly reverses the sign of a level's covariance.

    That happens where two channels share slow variation that is more confined in frequency than
    Haar's wide bands can express.
    """
    if len(x.channels) < 2:
        return False
    haar = get_wavelet("haar")
    coefficients = details(x, haar, levels)
    raw = coefficients.swapaxes(1, 2) @ coefficients / len(x)
    corrected = np.tensordot(np.linalg.inv(inner_products(haar, levels)), raw, 1)
    sd = np.sqrt(np.abs(np.diagonal(corrected, axis1=1, axis2=2)))
    # Three standard errors of a correlation, so that a sign near zero does not count.
    margin = 3 * np.sqrt(2.0 ** np.arange(1, levels + 1) / len(x))[:, None, None]
    return bool((-np.sign(raw) * corrected > margin * sd[:, :, None] * sd[:, None, :]).any())


def _has_narrow_peak(power: Array, levels: int) -> bool:
    """Whether some half octave above the coarsest level holds most of a channel's variance."""
    count = len(power)
    cumulative = np.cumsum(power, axis=0)
    top_of_coarsest = count // 2 ** (levels - 1)
    starts = np.arange(max(top_of_coarsest, _MIN_CYCLES), count)
    stops = np.minimum((np.sqrt(2) * (starts + 1)).astype(int), count - 1)
    return bool((cumulative[stops] - cumulative[starts] > cumulative[-1] / 2).any())


def _misses_a_half_octave(fitted: Array, power: Array, levels: int) -> bool:
    """Whether the fitted spectrum misses a half octave's power significantly, and over twofold."""
    count = len(power)
    # Half octaves are numbered down from the highest frequency, so each level has two.
    half_octave = (2 * np.log2(count / np.arange(1, count + 1))).astype(int)
    for number in np.unique(half_octave[half_octave < 2 * levels]):
        inside = half_octave == number
        ratio = np.maximum(np.mean(power[inside] / fitted[inside], axis=0), 1e-12)
        deviance = 2 * inside.sum() * (ratio - 1 - np.log(ratio))
        if ((deviance > _CRITICAL_DEVIANCE) & (np.abs(np.log2(ratio)) > 1)).any():
            return True
    return False


def _squared_gains(wavelet: WaveletFilters, levels: int, frequencies: Array) -> Array:
    """The squared gain of each level's filter, over (frequency, level).

    A last column holds the smooth's, so that variation slower than all levels favours no wavelet.
    """
    taps = impulse_responses(wavelet, modwt_nodes(levels))
    size = fft.next_fast_len(max(16 * taps.shape[1], 8 * _MAX_FREQUENCIES), real=True)
    gains = np.abs(fft.rfft(taps, size)) ** 2
    return np.array([np.interp(frequencies, fft.rfftfreq(size), gain) for gain in gains]).T


def _fit_spectrum(gains: Array, power: Array) -> Array:
    """The weighted sum of the gains that maximises Whittle's likelihood, for each channel.

    The updates are multiplicative, which keeps the weights positive.
    """
    weights = gains.T @ power / gains.sum(axis=0)[:, None]
    for _ in range(_ITERATIONS):
        fitted = gains @ weights
        weights *= gains.T @ (power / fitted**2) / (gains.T @ (1 / fitted))
    return gains @ weights


def _whittle(spectrum: Array, power: Array) -> float:
    """Whittle's log likelihood of a spectrum, given the periodogram `power`."""
    return float(-np.sum(np.log(spectrum) + power / spectrum))

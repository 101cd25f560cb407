"""The wavelet whose levels can best make up a series' Fourier spectrum."""

import numpy as np
from scipy import fft, signal

from bayeswave.core.series import Series
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.packets import impulse_responses, modwt_nodes

#: From the sharpest in time to the sharpest in frequency.
CANDIDATES = ("haar", "sym4", "sym8")
# The log likelihood that a longer filter must earn, for it blurs time. Between two that both fit
# white noise, chance gives about 1.
_PRICE = 4.0
_ROUNDS = 200
_MOST_FREQUENCIES = 2048


def fourier_power(x: Series) -> tuple[Array, Array]:
    """Frequencies in cycles a step, and the tapered periodogram over (frequency, channel).

    A long series gives the mean over its stretches.
    """
    filled = x.with_values(x.standardised()).interpolated()
    length = min(len(x), 2 * _MOST_FREQUENCIES)
    frequencies, power = signal.welch(
        filled, window=("tukey", 0.3), nperseg=length, noverlap=length // 4, axis=0
    )
    return frequencies[1:], power[1:]


def best_wavelet(x: Series, levels: int) -> Wavelet:
    """By Whittle's likelihood of the spectrum averaged over time."""
    frequencies, power = fourier_power(x)
    power, stretches = power[:, x.spread > 0], max(1.0, len(x) / (2 * _MOST_FREQUENCIES))
    scores = []
    for rank, name in enumerate(CANDIDATES):
        gains = _squared_gains(get_wavelet(name), levels, frequencies)
        scores.append(stretches * _whittle(gains, power) - rank * _PRICE * np.sqrt(power.shape[1]))
    return get_wavelet(CANDIDATES[int(np.argmax(scores))])


def _squared_gains(wavelet: Wavelet, levels: int, frequencies: Array) -> Array:
    """Over (frequency, level), with the smooth last, so that what is slower favours no wavelet."""
    taps = impulse_responses(wavelet, modwt_nodes(levels))
    size = fft.next_fast_len(max(16 * taps.shape[1], 8 * _MOST_FREQUENCIES), real=True)
    gains = np.abs(fft.rfft(taps, size)) ** 2
    return np.array([np.interp(frequencies, fft.rfftfreq(size), gain) for gain in gains]).T


def _whittle(gains: Array, power: Array) -> float:
    """The greatest log likelihood of any sum of the gains, by multiplicative steps."""
    power = np.maximum(power, 1e-14)
    weights = gains.T @ power / gains.sum(axis=0)[:, None]
    for _ in range(_ROUNDS):
        fitted = gains @ weights
        weights *= gains.T @ (power / fitted**2) / (gains.T @ (1 / fitted))
    fitted = gains @ weights
    return float(-np.sum(np.log(fitted) + power / fitted))


def peak_period(x: Series, channel: int, level: int) -> float:
    """The typical period within a level's band, in which the strongest frequencies count most."""
    frequencies, power = fourier_power(x.with_values(x.values[:, channel]))
    inside = (frequencies >= 2.0 ** -(level + 1)) & (frequencies <= 2.0**-level)
    weights = power[inside, 0] ** 2
    return (
        float(weights.sum() / (weights @ frequencies[inside]))
        if weights.any()
        else 2.0 ** (level + 2) / 3
    )

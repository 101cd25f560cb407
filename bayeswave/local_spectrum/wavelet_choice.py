"""The wavelet whose levels can best make up a series' Fourier spectrum."""

import numpy as np
from scipy import fft, signal

from bayeswave.core.typing import Array
from bayeswave.local_spectrum.features import details
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.packets import impulse_responses, modwt_nodes

#: From the sharpest in time to the sharpest in frequency.
CANDIDATES = ("haar", "sym4", "sym8")
# The log likelihood that a longer filter must earn, for it blurs time. Between two that both fit
# white noise, chance gives about 1.
_PRICE = 4.0
# A chi-square of one degree passes this once in a thousand.
_CLEAR_DEVIANCE = 10.8
# A swing that comes fewer times than this is no cycle, but the series wandering.
_LEAST_CYCLES = 6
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
    return frequencies[1:], np.maximum(power[1:], 1e-14)


def best_wavelet(x: Series, levels: int) -> tuple[Wavelet, bool]:
    """By Whittle's likelihood of the spectrum over all time; and whether its bands are sharp.

    A cycle can be narrower than any wavelet's band. A sum of the wavelets' spectra then has to put
    it in a wrong level, to keep its leakage out of an empty one. Bands with sharp edges do not.
    """
    frequencies, power = fourier_power(x)
    power, stretches = power[:, x.spread > 0], max(1.0, len(x) / (2 * _MOST_FREQUENCIES))
    prices = _PRICE * np.sqrt(power.shape[1]) * np.arange(len(CANDIDATES))
    if _reverses_a_link(x, levels):
        prices[0] = 2 * prices[1]
    gains = [_squared_gains(get_wavelet(name), levels, frequencies) for name in CANDIDATES]
    scores = stretches * np.array([_whittle(own, power) for own in gains]) - prices
    best = int(np.argmax(scores))
    sharp = best > 0 and _is_narrower(gains[best], power)
    return get_wavelet(CANDIDATES[-1 if sharp else best]), sharp


def _reverses_a_link(x: Series, levels: int) -> bool:
    """Whether correcting for Haar's leakage turns the sign of a correlation.

    It does where two channels share their slow swings more exclusively than Haar can express. Haar
    must then earn its place.
    """
    if len(x.channels) < 2:
        return False
    haar = get_wavelet("haar")
    found = details(x, haar, levels)
    raw = found.swapaxes(1, 2) @ found / len(x)
    corrected = np.tensordot(np.linalg.inv(inner_products(haar, levels)), raw, 1)
    sd = np.sqrt(np.abs(np.diagonal(corrected, axis1=1, axis2=2)))
    # Three standard errors of a correlation, so that a sign near zero does not count.
    chance = 3 * np.sqrt(2.0 ** np.arange(1, levels + 1) / len(x))[:, None, None]
    return bool((-np.sign(raw) * corrected > chance * sd[:, :, None] * sd[:, None, :]).any())


def _is_narrower(gains: Array, power: Array) -> bool:
    """Whether a half octave holds most of the variance, or the gains clearly miss one twofold."""
    fitted = _fitted(gains, power)
    parts = (2 * np.log2(len(power) / np.arange(1, len(power) + 1))).astype(int)
    running, rows = (
        np.cumsum(power, axis=0),
        np.arange(len(power) >> (gains.shape[1] - 2), len(power)),
    )
    rows = rows[rows >= _LEAST_CYCLES]
    within = (
        running[np.minimum((np.sqrt(2) * (rows + 1)).astype(int), len(power) - 1)] - running[rows]
    )
    if (within > running[-1] / 2).any():
        return True
    for part in np.unique(parts[parts < 2 * (gains.shape[1] - 1)]):
        inside = parts == part
        ratio = np.mean(power[inside] / fitted[inside], axis=0)
        deviance = 2 * inside.sum() * (ratio - 1 - np.log(np.maximum(ratio, 1e-12)))
        if ((deviance > _CLEAR_DEVIANCE) & (np.abs(np.log2(np.maximum(ratio, 1e-12))) > 1)).any():
            return True
    return False


def _squared_gains(wavelet: Wavelet, levels: int, frequencies: Array) -> Array:
    """Over (frequency, level), with the smooth last, so that what is slower favours no wavelet."""
    taps = impulse_responses(wavelet, modwt_nodes(levels))
    size = fft.next_fast_len(max(16 * taps.shape[1], 8 * _MOST_FREQUENCIES), real=True)
    gains = np.abs(fft.rfft(taps, size)) ** 2
    return np.array([np.interp(frequencies, fft.rfftfreq(size), gain) for gain in gains]).T


def _fitted(gains: Array, power: Array) -> Array:
    """The sum of the gains with the greatest likelihood, by multiplicative steps."""
    weights = gains.T @ power / gains.sum(axis=0)[:, None]
    for _ in range(_ROUNDS):
        fitted = gains @ weights
        weights *= gains.T @ (power / fitted**2) / (gains.T @ (1 / fitted))
    return gains @ weights


def _whittle(gains: Array, power: Array) -> float:
    fitted = _fitted(gains, power)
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

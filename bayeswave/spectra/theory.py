"""Autocorrelation wavelets, and what a spectrum implies (Wilson's thesis, section 2.3)."""

from functools import lru_cache

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.packets import impulse_responses, modwt_nodes


def discrete_wavelets(wavelet: Wavelet, levels: int) -> Array:
    """The unit-norm wavelet of each level, over (level, lag)."""
    gains = 2 ** (np.arange(1, levels + 1) / 2)
    return impulse_responses(wavelet, modwt_nodes(levels)[:-1]) * gains[:, None]


@lru_cache(maxsize=16)
def autocorrelations(wavelet: Wavelet, levels: int) -> Array:
    """Psi over (level, lag), for lags from 0 to the deepest filter's reach."""
    wavelets = discrete_wavelets(wavelet, levels)
    size = 2 ** (2 * wavelets.shape[1] - 1).bit_length()
    psi = np.fft.irfft(np.abs(np.fft.rfft(wavelets, size)) ** 2)[:, : wavelets.shape[1]].copy()
    psi.flags.writeable = False
    return psi


def autocorrelations_at(wavelet: Wavelet, levels: int, lags: Array) -> Array:
    """Psi over (level, lag), at any whole lags."""
    psi = autocorrelations(wavelet, levels)
    return psi[:, np.minimum(np.abs(lags), psi.shape[1] - 1)] * (np.abs(lags) < psi.shape[1])


def inner_products(wavelet: Wavelet, levels: int) -> Array:
    """The matrix A by which the periodogram's expectation mixes the levels of the spectrum."""
    psi = autocorrelations(wavelet, levels)
    return 2 * psi @ psi.T - 1


def coherence(spectrum: Array) -> Array:
    """S_pq / sqrt(S_pp S_qq), signed (equation 2.3.14)."""
    sd = np.sqrt(np.diagonal(spectrum, axis1=-2, axis2=-1))
    return np.clip(spectrum / sd[..., None] / sd[..., None, :], -1, 1)


def partial_coherence(spectrum: Array) -> Array:
    """The coherence of each pair given all other channels, with 1 on the diagonal."""
    identity = np.eye(spectrum.shape[-1])
    return 2 * identity - coherence(np.linalg.inv(coherence(spectrum) + 1e-12 * identity))

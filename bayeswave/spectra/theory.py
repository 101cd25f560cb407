"""The theory of locally stationary wavelet processes (Wilson's thesis, section 2.3).

The autocorrelation wavelet of level j is Psi_j(tau) = sum_k psi_j[k] psi_j[k + tau], where psi_j is
the discrete wavelet of unit norm. A process whose spectrum is S_j(t) has the local autocovariance

    c(t, tau) = sum_j S_j(t) Psi_j(tau).
"""

from functools import lru_cache

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.packets import impulse_responses, modwt_nodes

# This is added to the diagonal of a coherence matrix, so that a singular one can be inverted.
_JITTER = 1e-12


def _discrete_wavelets(wavelet: WaveletFilters, levels: int) -> Array:
    """The wavelets psi_j, each of unit norm, over (level, lag)."""
    gains = 2 ** (np.arange(1, levels + 1) / 2)
    return impulse_responses(wavelet, modwt_nodes(levels)[:-1]) * gains[:, None]


@lru_cache(maxsize=16)
def autocorrelations(wavelet: WaveletFilters, levels: int) -> Array:
    """The autocorrelation wavelets Psi over (level, lag), from lag 0 to the deepest one's reach."""
    wavelets = _discrete_wavelets(wavelet, levels)
    length = wavelets.shape[1]
    size = 2 ** (2 * length - 1).bit_length()  # long enough that the correlation does not wrap
    psi = np.fft.irfft(np.abs(np.fft.rfft(wavelets, size)) ** 2)[:, :length].copy()
    psi.flags.writeable = False  # the cache hands the same array to every caller
    return psi


def autocorrelations_at(wavelet: WaveletFilters, levels: int, lags: Array) -> Array:
    """The autocorrelation wavelets Psi over (level, lag), at any integer `lags`."""
    psi = autocorrelations(wavelet, levels)
    distances = np.abs(lags)
    within_reach = distances < psi.shape[1]
    return psi[:, np.minimum(distances, psi.shape[1] - 1)] * within_reach


def inner_products(wavelet: WaveletFilters, levels: int) -> Array:
    """The matrix A[j, l] = sum_tau Psi_j(tau) Psi_l(tau).

    The expected raw periodogram is about A times the spectrum, so A measures how levels leak.
    """
    psi = autocorrelations(wavelet, levels)
    # Doubling accounts for the negative lags, but counts lag 0, where Psi is 1, twice.
    return 2 * psi @ psi.T - 1


def coherence(spectrum: Array) -> Array:
    """The signed coherence S_pq / sqrt(S_pp S_qq), over the last two axes (equation 2.3.14)."""
    sd = np.sqrt(np.diagonal(spectrum, axis1=-2, axis2=-1))
    return np.clip(spectrum / sd[..., None] / sd[..., None, :], -1, 1)


def partial_coherence(spectrum: Array) -> Array:
    """The coherence of each pair of channels given all the others, with 1 on the diagonal.

    It is -G_pq / sqrt(G_pp G_qq), where G is the inverse of the spectral matrix.
    """
    identity = np.eye(spectrum.shape[-1])
    precision = np.linalg.inv(coherence(spectrum) + _JITTER * identity)
    return 2 * identity - coherence(precision)

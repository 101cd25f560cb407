"""Simulating a locally stationary wavelet process from its spectrum.

The process is a sum of undecimated wavelets with random amplitudes,

    x[t] = sum_j sum_k psi_j[t - k] V_j[k] z_j[k],    z_j[k] ~ N(0, I),

where psi_j is the wavelet of level j, with unit norm, and V_j[k] V_j[k]' is the spectral matrix at
that level and at time k.
"""

from typing import Any

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.packets import delays, modwt_nodes, scaled_taps, shifted_windows
from bayeswave.wavelets.undecimated import modwt_adjoint

# A negative eigenvalue within this share of the largest one is put down to rounding.
_EIGENVALUE_TOLERANCE = 1e-9


def from_spectrum(spectrum: Any, wavelet: WaveletLike = "haar", *, seed: Seed = None) -> Array:
    """Simulate a Gaussian locally stationary wavelet series, with periodic boundaries.

    Parameters
    ----------
    spectrum
        The local wavelet spectrum over (level, time, channel, channel2), or over (level, time) for
        a single series. The finest level comes first.
    wavelet
        The wavelet of the process.
    seed
        Fixes the random numbers.

    Returns
    -------
    numpy.ndarray
        The series over (time, channel), or over time alone for a single series.

    Examples
    --------
    >>> x = bw.simulate.from_spectrum(np.ones((2, 10_000)), seed=0)
    >>> round(float(x.var()))
    2
    """
    spectrum = np.asarray(spectrum, dtype=float)
    is_single_series = spectrum.ndim == 2
    matrices = spectrum[..., None, None] if is_single_series else spectrum
    eigenvalues, eigenvectors = _checked_eigendecomposition(matrices)
    levels, rows = matrices.shape[:2]
    filters = get_wavelet(wavelet)

    standard_normals = np.random.default_rng(resolve_seed(seed)).standard_normal(eigenvalues.shape)
    amplitudes = np.sqrt(np.maximum(eigenvalues, 0)) * standard_normals
    # The MODWT's filter of level j has the norm 2^(-j/2), and the process's wavelet has norm 1.
    level_scales = 2 ** (np.arange(1, levels + 1) / 2)
    details = np.einsum("jtpk,jtk,j->pjt", eigenvectors, amplitudes, level_scales)
    smooth = np.zeros_like(details[:, :1])
    coefficients = np.concatenate([details, smooth], axis=1)  # (channel, node, time)

    # Shifting each level by its filter's delay centres each wavelet on its time in the spectrum.
    centred = shifted_windows(coefficients, -delays(filters, modwt_nodes(levels)), rows)
    series = modwt_adjoint(np.ascontiguousarray(centred), *scaled_taps(filters)).T
    return series[:, 0] if is_single_series else series


def _checked_eigendecomposition(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a spectrum, or refuse an invalid one."""
    is_square = matrices.ndim == 4 and matrices.shape[2] == matrices.shape[3]
    if not is_square or not np.isfinite(matrices).all():
        raise InputError(
            "spectrum must be finite, over (level, time) or (level, time, channel, channel)."
        )
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    is_indefinite = eigenvalues.min() < -_EIGENVALUE_TOLERANCE * eigenvalues.max()
    if is_indefinite or not np.allclose(matrices, matrices.swapaxes(2, 3)):
        raise InputError("spectrum must be symmetric, without negative eigenvalues, at every time.")
    return eigenvalues, eigenvectors

"""The wavelet periodogram: raw, smoothed, corrected for bias, and repaired."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.spectra.theory import inner_products
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.multiresolution import modwt_array
from bayeswave.wavelets.packets import delays, modwt_nodes, windows

#: The least eigenvalue of a repaired matrix, for channels of unit variance.
FLOOR = 1e-10
_JACOBI_CHANNELS = 6


def coefficients(x: Array, wavelet: Wavelet, levels: int, align: bool = False) -> Array:
    """Unit-norm periodic details over (level, time, channel), of values over (time, channel).

    They have wavethresh's phase, which looks forward, unless `align` centres them.
    """
    level = np.arange(1, levels + 1)
    backward = modwt_array(x[::-1].T, wavelet, levels)[:, :-1]
    shifts = (
        delays(wavelet, modwt_nodes(levels))[:-1]
        if align
        else 2 ** (level - 1) * (wavelet.width - 2)
    )
    details = windows(backward, shifts, len(x))[:, :, ::-1] * 2 ** (level[:, None] / 2)
    return np.ascontiguousarray(details.transpose(1, 2, 0))


def raw_periodogram(details: Array) -> Array:
    """The outer products of the coefficients."""
    return details[..., None] * details[..., None, :]


def default_smoothing(rows: int) -> int:
    """The half-width of the running mean."""
    return math.isqrt(rows)


def smooth(periodogram: Array, half_width: int) -> Array:
    """The flat mean of 2 * half_width + 1 rows, mirrored at the ends."""
    return uniform_filter1d(periodogram, 2 * half_width + 1, axis=1, mode="mirror")


def correct(periodogram: Array, wavelet: Wavelet) -> Array:
    """Undo the leakage between levels, by the inverse of A."""
    return np.tensordot(np.linalg.inv(inner_products(wavelet, len(periodogram))), periodogram, 1)


def repair(matrices: Array, floor: float = FLOOR) -> Array:
    """The nearest matrices whose eigenvalues are at least `floor`."""
    size = matrices.shape[-1]
    if size > _JACOBI_CHANNELS:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2)
    out = np.array(matrices, order="C")
    floor_eigenvalues(out.reshape(-1, size, size), floor)
    return out


@jit
def floor_eigenvalues(matrices: Array, floor: float) -> None:
    """`repair` in place by Jacobi rotations, which beat LAPACK on matrices this small."""
    n = matrices.shape[1]
    a, v = np.empty((n, n)), np.empty((n, n))
    for m in range(len(matrices)):
        total = 0.0
        for p in range(n):
            for q in range(n):
                a[p, q], v[p, q] = matrices[m, p, q], p == q
                total += a[p, q] ** 2
        turned = True
        while turned:
            turned = False
            for p in range(n):
                for q in range(p):
                    if not a[p, q] ** 2 > 1e-26 * total:
                        continue
                    turned, gap = True, (a[q, q] - a[p, p]) / 2
                    tan = a[p, q] / (gap + math.copysign(math.sqrt(gap**2 + a[p, q] ** 2), gap))
                    cos = 1 / math.sqrt(1 + tan * tan)
                    first, second = a[p, p] - tan * a[p, q], a[q, q] + tan * a[p, q]
                    for k in range(n):
                        a[k, p], a[k, q] = (
                            cos * (a[k, p] - tan * a[k, q]),
                            cos * (a[k, q] + tan * a[k, p]),
                        )
                        v[k, p], v[k, q] = (
                            cos * (v[k, p] - tan * v[k, q]),
                            cos * (v[k, q] + tan * v[k, p]),
                        )
                    for k in range(n):
                        a[p, k], a[q, k] = a[k, p], a[k, q]
                    a[p, p], a[q, q], a[p, q], a[q, p] = first, second, 0.0, 0.0
        for p in range(n):
            for q in range(p + 1):
                entry = 0.0
                for k in range(n):
                    entry += max(a[k, k], floor) * v[p, k] * v[q, k]
                matrices[m, p, q] = matrices[m, q, p] = entry

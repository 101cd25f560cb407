"""The wavelet periodogram of a locally stationary wavelet process, and its use as an estimate.

The spectrum is estimated in four stages, each an array over (level, time, channel, channel):

1. `raw_periodogram` takes the outer products of the undecimated details.
2. `smooth` averages them over time.
3. `correct_leakage` removes the leakage between levels.
4. `nearest_positive_definite` makes each matrix positive definite, which the correction does not
   guarantee.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.spectra.theory import inner_products
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.multiresolution import modwt_array
from bayeswave.wavelets.packets import delays, modwt_nodes, shifted_windows

#: The smallest eigenvalue of a repaired matrix, for channels of unit variance.
MIN_EIGENVALUE = 1e-10
# For matrices up to this size, Jacobi rotations are quicker than LAPACK.
_MAX_JACOBI_CHANNELS = 6
# An off-diagonal entry counts as zero once its square is below this share of the sum of squares.
_JACOBI_TOLERANCE = 1e-26


def unit_norm_details(x: Array, wavelet: WaveletFilters, levels: int, align: bool = False) -> Array:
    """The undecimated details over (level, time, channel), of values over (time, channel).

    The wavelets have unit norm and the boundary is periodic. The details are timed as in the R
    package wavethresh, whose filters run forward in time, unless `align` centres each filter.
    """
    level = np.arange(1, levels + 1)
    # The MODWT's filters run backward in time, so it is applied to the reversed series.
    reversed_details = modwt_array(x[::-1].T, wavelet, levels)[:, :-1]
    if align:
        shifts = delays(wavelet, modwt_nodes(levels))[:-1]
    else:
        shifts = 2 ** (level - 1) * (wavelet.width - 2)
    details = shifted_windows(reversed_details, shifts, len(x))[:, :, ::-1] * 2 ** (
        level[:, None] / 2
    )
    return np.ascontiguousarray(details.transpose(1, 2, 0))


def raw_periodogram(details: Array) -> Array:
    """The outer product of the channels' details, at each level and time."""
    return details[..., None] * details[..., None, :]


def default_smoothing(rows: int) -> int:
    """The default half-width for `smooth`, which is the square root of the series' length."""
    return math.isqrt(rows)


def smooth(periodogram: Array, half_width: int) -> Array:
    """Take the running mean over 2 * half_width + 1 rows, with the ends mirrored."""
    return uniform_filter1d(periodogram, 2 * half_width + 1, axis=1, mode="mirror")


def correct_leakage(periodogram: Array, wavelet: WaveletFilters) -> Array:
    """Remove the leakage between levels, by multiplying by the inverse of `inner_products`."""
    return np.tensordot(np.linalg.inv(inner_products(wavelet, len(periodogram))), periodogram, 1)


def nearest_positive_definite(matrices: Array, floor: float = MIN_EIGENVALUE) -> Array:
    """Replace each symmetric matrix by the nearest one whose eigenvalues are at least `floor`."""
    size = matrices.shape[-1]
    if size > _MAX_JACOBI_CHANNELS:
        values, vectors = np.linalg.eigh(matrices)
        return (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2)
    out = np.array(matrices, order="C")
    floor_eigenvalues(out.reshape(-1, size, size), floor)
    return out


@jit
def floor_eigenvalues(matrices: Array, floor: float) -> None:
    """Raise the eigenvalues of each symmetric matrix of (matrix, n, n) to `floor`, in place.

    The cyclic Jacobi method rotates a copy `a` of the matrix until it is diagonal, and accumulates
    the rotations in `v`. The matrix is then rebuilt as v max(a, floor) v'.
    """
    n = matrices.shape[1]
    a, v = np.empty((n, n)), np.empty((n, n))
    for m in range(len(matrices)):
        sum_of_squares = 0.0
        for p in range(n):
            for q in range(n):
                a[p, q] = matrices[m, p, q]
                v[p, q] = 1.0 if p == q else 0.0
                sum_of_squares += a[p, q] ** 2
        rotated = True
        while rotated:
            rotated = False
            for p in range(n):
                for q in range(p):
                    # Written with `not`, so that a NaN is skipped and the loop ends.
                    if not a[p, q] ** 2 > _JACOBI_TOLERANCE * sum_of_squares:
                        continue
                    rotated = True
                    # This is the smaller of the two rotations that make a[p, q] zero.
                    gap = (a[q, q] - a[p, p]) / 2
                    tan = a[p, q] / (gap + math.copysign(math.sqrt(gap**2 + a[p, q] ** 2), gap))
                    cos = 1 / math.sqrt(1 + tan * tan)
                    new_pp = a[p, p] - tan * a[p, q]
                    new_qq = a[q, q] + tan * a[p, q]
                    for k in range(n):
                        a_kp, a_kq = a[k, p], a[k, q]
                        a[k, p] = cos * (a_kp - tan * a_kq)
                        a[k, q] = cos * (a_kq + tan * a_kp)
                        v_kp, v_kq = v[k, p], v[k, q]
                        v[k, p] = cos * (v_kp - tan * v_kq)
                        v[k, q] = cos * (v_kq + tan * v_kp)
                    for k in range(n):
                        a[p, k], a[q, k] = a[k, p], a[k, q]
                    a[p, p], a[q, q] = new_pp, new_qq
                    a[p, q] = a[q, p] = 0.0
        for p in range(n):
            for q in range(p + 1):
                entry = 0.0
                for k in range(n):
                    entry += max(a[k, k], floor) * v[p, k] * v[q, k]
                matrices[m, p, q] = matrices[m, q, p] = entry

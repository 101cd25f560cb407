"""An orthonormal wavelet basis on an interval of any length, which does not wrap around.

In the interior, each level applies the ordinary filters. Near each end the filters leave a small
subspace unspanned. That subspace is split into boundary scaling functions, which reproduce the
polynomials of low degree, and boundary wavelets, which are orthogonal to those polynomials. This is
the construction of Cohen, Daubechies and Vial, carried out numerically.

When the smooth becomes too short for the filters, a last dense step turns it into functions that
span the whole interval: the constant, any further polynomials that were asked for, and cosines.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.interval_steps import DenseBlock, OrthogonalStep

# The boundary scaling functions reproduce at most this many powers of time, so up to cubics.
_MAX_POLYNOMIALS = 4
# Up to this many entries, dense impulses are quicker to transform than sparse ones.
_MAX_DENSE_ENTRIES = 200_000
# A model average builds each of its 32 bases twice or more, which for a short series takes as long
# as the sampling. So the bases of series up to this length are cached.
_MAX_CACHED_ROWS = 4096
# This many bases of that length take under 60 MB.
_CACHED_BASES = 48
# Multiples of the golden ratio, taken modulo 1, cover the unit interval evenly.
_INVERSE_GOLDEN_RATIO = 0.618
# A column counts as dependent on the earlier ones if they leave less than this share of its norm.
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class IntervalBasis:
    """A basis whose coefficients run from the mean, through the coarsest details, to the finest.

    Attributes
    ----------
    steps
        One orthogonal step for each level, finest first, and lastly the dense step. Each acts on
        the leading entries of the previous step's output, which hold the smooth.
    level
        Each coefficient's level: 1 is the finest, and the mean has the highest.
    centre
        The row on which the energy of each coefficient's basis function is centred.
    """

    steps: tuple[OrthogonalStep, ...]
    level: Array
    centre: Array

    def forward(self, x: Array) -> Array:
        """Transform values over (time, ...) into coefficients over (coefficient, ...)."""
        out = np.array(x, dtype=float, order="C")
        for step in self.steps:
            out[: step.size] = step.apply(out[: step.size])
        return out

    def inverse(self, coefficients: Array) -> Array:
        """Transform coefficients over (coefficient, ...) back into values over (time, ...)."""
        out = np.array(coefficients, dtype=float, order="C")
        for step in reversed(self.steps):
            out[: step.size] = step.apply_transpose(out[: step.size])
        return out

    def columns(self, rows: Array) -> Any:
        """The transform of a unit impulse at each of `rows`, sparse over (coefficient, impulse)."""
        size = len(self.level)
        if size * len(rows) <= _MAX_DENSE_ENTRIES:
            return sparse.csc_array(self.forward(np.arange(size)[:, None] == rows))
        out = sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), (size, len(rows)))
        details = []
        for step in self.steps:
            details.append(out[step.size :])
            # Only those columns of the step are built that multiply a nonzero entry.
            nonzero = np.flatnonzero(np.diff(out.indptr[: step.size + 1]))
            out = step.columns(nonzero) @ out[nonzero]
        return sparse.vstack([out, *details[::-1]], format="csr").tocsc()

    @cached_property
    def parent(self) -> Array:
        """The index of the nearest wavelet of the next coarser level, or -1 if there is none.

        The functions that span the whole interval neither have parents nor are parents.
        """
        return nearest_parents(self.level, self.centre, len(self.steps) - 1)

    @property
    def gain(self) -> float:
        """The first coefficient of a series of ones."""
        return float(np.sqrt(len(self.level)))


def nearest_parents(level: Array, centre: Array, local_levels: int) -> Array:
    """For each coefficient, the index of the one in the next coarser level with the nearest centre.

    Only the first `local_levels` levels are localised in time. A coefficient of the last of those,
    or of a higher level, gets -1.
    """
    parent = np.full(len(level), -1)
    for j in range(1, local_levels):
        children = np.flatnonzero(level == j)
        candidates = np.flatnonzero(level == j + 1)
        if len(candidates):
            candidates = candidates[np.argsort(centre[candidates])]
            midpoints = (centre[candidates][1:] + centre[candidates][:-1]) / 2
            parent[children] = candidates[np.searchsorted(midpoints, centre[children])]
    return parent


def cosine_levels(count: int, local_levels: int) -> Array:
    """Assign levels above the `local_levels` to `count` cosines, one level to each octave.

    The octaves are the cosines 0, 1, 2 to 3, 4 to 7, and so on. The constant has the highest level.
    """
    octave = np.array([k.bit_length() for k in range(count)])
    return local_levels + 1 + octave.max() - octave


def cycle_spinning_shifts(count: int, rows: int) -> list[int]:
    """Choose `count` shifts of a basis that are evenly spread at every level, for cycle spinning.

    They are multiples of one stride, modulo the first power of two above `rows`. The golden ratio
    spreads them at the coarse levels. The stride is odd, so 2^j successive shifts differ mod 2^j.
    """
    modulus = 2 ** rows.bit_length()
    stride = int(_INVERSE_GOLDEN_RATIO * modulus) | 1
    return [i * stride % modulus for i in range(count)]


def interval_basis(
    rows: int, wavelet: WaveletFilters, shift: int = 0, polynomial: int = 1
) -> IntervalBasis:
    """Build the basis for a series of this many `rows`.

    Bit j of `shift` moves the filters of level j + 1 along by one place. Of the functions that span
    the whole interval, the first `polynomial` are Legendre polynomials and the rest are cosines.
    That argument is a count, so 1 gives the constant alone.
    """
    build = _build_cached if rows <= _MAX_CACHED_ROWS else _build
    return build(rows, wavelet, shift, polynomial)


def _build(rows: int, wavelet: WaveletFilters, shift: int, polynomial: int) -> IntervalBasis:
    """Add levels for as long as the filters fit in the smooth, and then the dense step."""
    power_count = min(wavelet.width // 2, _MAX_POLYNOMIALS)
    # The powers of the distance from each end, over (smooth coefficient, degree).
    left_powers = np.arange(rows, dtype=float)[:, None] ** np.arange(power_count)
    right_powers = left_powers[::-1]
    level = np.zeros(rows, dtype=np.int64)
    centre = np.arange(rows, dtype=float)
    steps: list[OrthogonalStep] = []
    size = rows
    # The smooth begins and ends with this many boundary functions, which the filters must skip.
    left_count = right_count = 0
    while True:
        start = left_count + ((shift >> len(steps)) & 1)
        is_haar = wavelet.width == 2
        min_size = start + right_count + 2 if is_haar else 2 * (wavelet.width + power_count)
        if size < min_size:
            break
        step, left_count, right_count = _level_step(
            wavelet, start, size - right_count, left_powers, right_powers
        )
        steps.append(step)
        smooth_size = left_count + step.filter_rows + right_count
        level[smooth_size:size] = len(steps)
        centre[:size] = step.squared().apply(centre[:size])
        left_powers = step.apply(left_powers)[:smooth_size]
        right_powers = step.apply(right_powers)[:smooth_size]
        size = smooth_size

    shapes = _coarse_cosines(left_powers[:, 0], rows)
    polynomial_count = min(polynomial, size)
    if polynomial_count > 1:
        legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), polynomial_count - 1)
        local_basis = IntervalBasis(tuple(steps), level, centre)
        shapes[:, :polynomial_count] = local_basis.forward(legendre)[:size]
    level[:size] = cosine_levels(size, len(steps))
    centre[:size] = (rows - 1) / 2
    steps.append(_orthonormalising_step(shapes))
    return IntervalBasis(tuple(steps), level, centre)


_build_cached = lru_cache(maxsize=_CACHED_BASES)(_build)


def _coarse_cosines(constant: Array, rows: int) -> Array:
    """Approximate the slowest cosines in the coarsest smooth, over (smooth coefficient, cosine).

    `constant` is the smooth of a series of ones. Its squares sum to `rows`, and are taken as the
    lengths of the consecutive stretches that the scaling functions cover.
    """
    midpoints = (np.cumsum(constant**2) - constant**2 / 2) / rows
    return constant[:, None] * np.cos(np.pi * np.outer(midpoints, range(len(constant))))


def _orthonormalising_step(shapes: Array) -> OrthogonalStep:
    """Orthonormalise the columns of `shapes` in order, and make them the rows of a dense step.

    Some boundary functions are orthogonal to the constant, so the last cosines depend linearly on
    the earlier ones. QR would fill their places according to its rounding errors, which differ
    between machines. The most localised basis of the remaining subspace is used instead.
    """
    vectors, triangle = np.linalg.qr(shapes)
    diagonal = np.diag(triangle)
    is_independent = np.abs(diagonal) > _RANK_TOLERANCE * np.linalg.norm(shapes, axis=0)
    rank = int(np.logical_and.accumulate(is_independent).sum())
    leading = (vectors * np.sign(diagonal))[:, :rank].T
    remaining = _rows_with_fixed_signs(_localised(vectors[:, rank:], np.arange(len(shapes))))
    return OrthogonalStep.from_dense(np.vstack([leading, remaining]))


def _localised(vectors: Array, positions: Array) -> Array:
    """Rotate orthonormal columns within their span so that each is as local in time as possible.

    The new columns are the eigenvectors of multiplication by position, restricted to that span.
    """
    _, rotation = np.linalg.eigh(vectors.T @ (positions[:, None] * vectors))
    return vectors @ rotation


class _BoundaryFunctions(NamedTuple):
    """The scaling functions and the wavelets at one end, each over (function, position)."""

    smooth: Array
    detail: Array


def _boundary_functions(
    taps: Array, positions: Array, filter_starts: Array, powers: Array
) -> _BoundaryFunctions:
    """Find an orthonormal basis of what the interior filters leave unspanned at one end.

    The functions are supported on `positions`. `filter_starts` are the first columns of the nearby
    filters, and `powers` holds the polynomials that the scaling functions must reproduce.
    """
    width = taps.shape[1]
    tap_number = positions - filter_starts[:, None]
    overlaps = (tap_number >= 0) & (tap_number < width)
    interior = np.vstack([filter_taps[tap_number % width] * overlaps for filter_taps in taps])
    # This matrix projects onto the unspanned subspace, so its eigenvalues are 0 or 1.
    eigenvalues, eigenvectors = np.linalg.eigh(np.eye(len(positions)) - interior.T @ interior)
    unspanned = eigenvectors[:, eigenvalues > 0.5]
    # After this rotation the leading columns span the polynomials' part of the subspace.
    rotation, _ = np.linalg.qr(unspanned.T @ powers[positions], "complete")
    rotated = unspanned @ rotation
    smooth_count = min(powers.shape[1], unspanned.shape[1])
    return _BoundaryFunctions(
        smooth=_rows_with_fixed_signs(rotated[:, :smooth_count]),
        detail=_rows_with_fixed_signs(_localised(rotated[:, smooth_count:], positions)),
    )


def _level_step(
    wavelet: WaveletFilters, start: int, stop: int, left_powers: Array, right_powers: Array
) -> tuple[OrthogonalStep, int, int]:
    """Build one level, whose interior filters lie within the columns from `start` to `stop`.

    Returns the step, and its numbers of boundary scaling functions at the left and the right end.
    """
    size = len(left_powers)
    width = wavelet.width
    taps = np.array([wavelet.low, wavelet.high])
    filter_starts = np.arange(start, stop - width + 1, 2)
    right_column = int(filter_starts[-1]) + 2
    left_positions = np.arange(start + width - 2)
    right_positions = np.arange(right_column, size)
    left = _boundary_functions(taps, left_positions, filter_starts[:width], left_powers)
    right = _boundary_functions(taps, right_positions, filter_starts[-width:], right_powers)

    # The smooth rows come first and then the details, each in the order left, interior, right.
    low_pass_row = len(left.smooth)
    right_smooth_row = low_pass_row + len(filter_starts)
    left_detail_row = right_smooth_row + len(right.smooth)
    high_pass_row = left_detail_row + len(left.detail)
    right_detail_row = high_pass_row + len(filter_starts)
    step = OrthogonalStep(
        size=size,
        taps=taps,
        first_column=start,
        filter_rows=len(filter_starts),
        first_rows=(low_pass_row, high_pass_row),
        blocks=(
            DenseBlock(0, 0, left.smooth),
            DenseBlock(right_smooth_row, right_column, right.smooth),
            DenseBlock(left_detail_row, 0, left.detail),
            DenseBlock(right_detail_row, right_column, right.detail),
        ),
    )
    return step, len(left.smooth), len(right.smooth)


def _rows_with_fixed_signs(vectors: Array) -> Array:
    """Transpose columns into rows, with signs that do not depend on the LAPACK in use.

    Each sign makes a weighted sum of cubes non-negative. The weights are unequal, so that the sum
    does not vanish for an antisymmetric vector.
    """
    weighted_cubes = np.sqrt(1 + np.arange(len(vectors))) @ vectors**3
    return (vectors * np.where(weighted_cubes < 0, -1, 1)).T

"""An orthonormal wavelet basis on an interval of any length, whose two ends are not tied.

Inside, each level applies the ordinary filters. At each end, the space that they leave over is
split into a smooth part, which holds the low-degree polynomials, and details, which are then blind
to them. This is the construction of Cohen, Daubechies and Vial, done numerically.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.interval_steps import Block, Step

_MAX_POLYNOMIALS = 4
# Up to so many entries, dense impulses are quicker to transform than sparse ones.
_MOST_DENSE = 200_000


@dataclass(frozen=True, eq=False)
class IntervalBasis:
    """Coefficients run from the mean, through the coarsest details, to the finest.

    Attributes
    ----------
    steps
        One orthogonal step per level, finest first. Each acts on the leading entries.
    level
        Each coefficient's level: 1 is the finest, and the mean has the highest.
    centre
        The row about which its energy is centred.
    """

    steps: tuple[Step, ...]
    level: Array
    centre: Array

    def forward(self, x: Array) -> Array:
        """The coefficients of values over (time, ...)."""
        out = np.array(x, dtype=float, order="C")
        for step in self.steps:
            out[: step.size] = step.apply(out[: step.size])
        return out

    def inverse(self, coefficients: Array) -> Array:
        """The values behind coefficients over (coefficient, ...)."""
        out = np.array(coefficients, dtype=float, order="C")
        for step in reversed(self.steps):
            out[: step.size] = step.undo(out[: step.size])
        return out

    def columns(self, rows: Array) -> Any:
        """The sparse coefficients of a unit impulse at each of `rows`."""
        size = len(self.level)
        if size * len(rows) <= _MOST_DENSE:
            return sparse.csc_array(self.forward(np.arange(size)[:, None] == rows))
        out = sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), (size, len(rows)))
        finished = []
        for step in self.steps:
            finished.append(out[step.size :])
            reached = np.flatnonzero(np.diff(out.indptr[: step.size + 1]))
            out = step.columns(reached) @ out[reached]
        return sparse.vstack([out, *finished[::-1]], format="csr").tocsc()

    @cached_property
    def parent(self) -> Array:
        """The nearest coefficient of the next level up, or -1 where that level is not local."""
        return nearest_parents(self.level, self.centre, len(self.steps) - 1)

    @property
    def gain(self) -> float:
        """The first coefficient of a series of ones."""
        return float(np.sqrt(len(self.level)))


def nearest_parents(level: Array, centre: Array, local_levels: int) -> Array:
    """Each coefficient's nearest one in the next level up, among the local levels; or else -1."""
    parent = np.full(len(level), -1)
    for j in range(1, local_levels):
        own, above = np.flatnonzero(level == j), np.flatnonzero(level == j + 1)
        if len(above):
            above = above[np.argsort(centre[above])]
            middles = (centre[above][1:] + centre[above][:-1]) / 2
            parent[own] = above[np.searchsorted(middles, centre[own])]
    return parent


def spread_shifts(count: int, rows: int) -> list[int]:
    """Shifts that differ at every level: multiples of the golden share of the rows, made odd."""
    size = 2 ** rows.bit_length()
    return [i * (int(0.618 * size) | 1) % size for i in range(count)]


def interval_basis(
    rows: int, wavelet: Wavelet, shift: int = 0, polynomial: int = 1
) -> IntervalBasis:
    """Build the basis. Bit j of `shift` moves the filters of level j + 1 along by one place.

    The coarsest functions span the whole interval: `polynomial` Legendre polynomials, then cosines.
    """
    return (_remembered if rows <= _MOST_REMEMBERED_ROWS else _build)(
        rows, wavelet, shift, polynomial
    )


def _build(rows: int, wavelet: Wavelet, shift: int, polynomial: int) -> IntervalBasis:
    degrees = min(wavelet.width // 2, _MAX_POLYNOMIALS)
    from_start = np.arange(rows, dtype=float)[:, None] ** np.arange(degrees)
    polynomials = [from_start, from_start[::-1]]
    level, centre = np.zeros(rows, dtype=np.int64), np.arange(rows, dtype=float)
    steps: list[Step] = []
    size, held = rows, (0, 0)
    while True:
        start = held[0] + (shift >> len(steps) & 1)
        if size < (start + held[1] + 2 if wavelet.width == 2 else 2 * (wavelet.width + degrees)):
            break
        step, smooth, held = _step(wavelet, start, size - held[1], polynomials)
        steps.append(step)
        level[smooth:size], centre[:size] = len(steps), step.squared().apply(centre[:size])
        polynomials, size = [step.apply(values)[:smooth] for values in polynomials], smooth
    # What remains is too short for the filters, and is spanned by cosines in octaves.
    mass = polynomials[0][:, 0]
    places = (np.cumsum(mass**2) - mass**2 / 2) / rows
    shapes = mass[:, None] * np.cos(np.pi * np.outer(places, range(size)))
    if (count := min(polynomial, size)) > 1:
        legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, rows), count - 1)
        shapes[:, :count] = IntervalBasis(tuple(steps), level, centre).forward(legendre)[:size]
    octave = np.array([k.bit_length() for k in range(size)])
    level[:size], centre[:size] = len(steps) + 1 + octave.max() - octave, (rows - 1) / 2
    steps.append(_orthonormal(shapes))
    return IntervalBasis(tuple(steps), level, centre)


# An average builds each of its 32 bases twice or more, and for a short series that takes as long as
# sampling in it. Together these take under 60 MB.
_MOST_REMEMBERED_ROWS = 4096
_remembered = lru_cache(maxsize=48)(_build)


def _orthonormal(shapes: Array) -> Step:
    """The columns, made orthonormal in order, as the rows of a step without filters.

    Some edge functions have no mass, so the last cosines add nothing new, and QR would fill their
    places by its rounding errors. The most local functions of the space left over stand there.
    """
    vectors, triangle = np.linalg.qr(shapes)
    sizes, places = np.diag(triangle), np.arange(len(shapes))
    new = np.abs(sizes) > 1e-7 * np.linalg.norm(shapes, axis=0)
    rank = int(np.logical_and.accumulate(new).sum())
    rest = _with_fixed_signs(_localised(vectors[:, rank:], places))
    whole = np.vstack([(vectors * np.sign(sizes))[:, :rank].T, rest])
    return Step(len(places), np.zeros((2, 0)), 0, 0, (0, 0), (Block(0, 0, whole),))


def _localised(vectors: Array, places: Array) -> Array:
    """Diagonalising time within a space makes each of its vectors as local as it can be."""
    return vectors @ np.linalg.eigh(vectors.T @ (places[:, None] * vectors))[1]


def _step(
    wavelet: Wavelet, start: int, stop: int, polynomials: list[Array]
) -> tuple[Step, int, tuple[int, int]]:
    """One level's step, its number of smooth rows, and how many of those belong to each end."""
    size, width, taps = len(polynomials[0]), wavelet.width, np.array([wavelet.low, wavelet.high])
    firsts = np.arange(start, stop - width + 1, 2)
    smooth, detail = [], []
    zones = np.arange(start + width - 2), np.arange(firsts[-1] + 2, size)
    for zone, near, values in zip(
        zones, (firsts[:width], firsts[-width:]), polynomials, strict=True
    ):
        tap = zone - near[:, None]
        inner = np.vstack([own[tap % width] * ((tap >= 0) & (tap < width)) for own in taps])
        sizes, vectors = np.linalg.eigh(np.eye(len(zone)) - inner.T @ inner)
        left_over = vectors[:, sizes > 0.5]
        count = min(values.shape[1], left_over.shape[1])
        turned = left_over @ np.linalg.qr(left_over.T @ values[zone], "complete")[0]
        smooth.append(_with_fixed_signs(turned[:, :count]))
        detail.append(_with_fixed_signs(_localised(turned[:, count:], zone)))
    # The rows of the step: the smooth ones and then the details, each from left to right.
    counts = [len(smooth[0]), len(firsts), len(smooth[1]), len(detail[0]), len(firsts)]
    rows, right = np.cumsum(counts).tolist(), int(firsts[-1]) + 2
    blocks = (
        Block(0, 0, smooth[0]), Block(rows[1], right, smooth[1]),
        Block(rows[2], 0, detail[0]), Block(rows[4], right, detail[1]),
    )  # fmt: skip
    step = Step(size, taps, start, len(firsts), (rows[0], rows[3]), blocks)
    return step, rows[2], (counts[0], counts[2])


def _with_fixed_signs(vectors: Array) -> Array:
    """Columns as rows, with signs that do not depend on the LAPACK in use."""
    return (vectors * np.where(np.sqrt(1 + np.arange(len(vectors))) @ vectors**3 < 0, -1, 1)).T

"""Orthonormal wavelet packets on an interval of any length, for any bands of frequency.

The series' cosine transform is cut into bands by smooth, overlapping windows, and each band is
transformed back to time. These are the local cosines of Coifman and Meyer (1991), taken along
frequency. Their bands leak far less than those of a filter bank, so a sinusoid occupies only one
or two of them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array

# The memory that `columns` is assumed to need, in floats for each entry of its result.
_FLOATS_PER_ENTRY = 5


class PacketBasis:
    """A basis of the mean and then the bands, from low to high frequency, each in order of time.

    A band of w cosines has w coefficients, which lie rows / w apart in time.

    Attributes
    ----------
    edges
        The index of the cosine at which each band starts. The first is 1, as cosine 0 is the mean.
    level
        Each coefficient's level, where 1 is the finest. A level holds the bands whose middle
        frequencies lie in one octave.
    centre, gain
        Each coefficient's central row, and the first coefficient of a series of ones.
    octave
        For each coefficient, the level that an ordinary wavelet with the same middle frequency
        would have. It need not be a whole number.
    parent
        The index of the previous coefficient in the same band. It is -2 for the first of a band,
        which the tree prior reads as an excluded parent, and -1 for the mean.
    """

    def __init__(self, rows: int, edges: Sequence[int]) -> None:
        self.edges = np.array(edges)
        self.gain = float(np.sqrt(rows))
        widths = np.diff(self.edges, append=rows)
        position = np.arange(1, rows) - np.repeat(self.edges, widths)  # within the band
        self.centre = np.r_[rows / 2, (position + 0.5) * rows / np.repeat(widths, widths)] - 0.5
        band_octaves = np.log2(rows / (self.edges + widths / 2))
        # A wavelet of level j has its middle frequency at the cosine 1.5 * rows / 2^j.
        self.octave = np.r_[np.log2(rows), np.repeat(band_octaves, widths)] + np.log2(1.5)
        _, octave_rank = np.unique(np.floor(band_octaves), return_inverse=True)
        band_levels = 1 + octave_rank
        self.level = np.r_[band_levels[0] + 1, np.repeat(band_levels, widths)]
        self.parent = np.r_[-1, np.where(position > 0, np.arange(rows - 1), -2)]
        # Bands of one width are transformed together. Each entry indexes (band, coefficient).
        self._bands_by_width = [
            self.edges[widths == width, None] + np.arange(width) for width in np.unique(widths)
        ]
        # The windows of two neighbouring bands overlap by this many cosines on each side.
        self._overlaps = np.minimum(widths[:-1], widths[1:]) // 2

    @cached_property
    def _mirrored_pairs(self) -> tuple[Array, Array, Array]:
        """The cosines below each edge, their mirror images above it, and each pair's rotation.

        The angle falls smoothly from pi / 4 at the edge to zero at the end of the overlap.
        """
        counts = self._overlaps
        distance = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        edges = np.repeat(self.edges[1:], counts)
        relative_distance = (distance + 0.5) / np.repeat(counts, counts)
        angle = np.pi / 4 * (1 - np.sin(np.pi / 2 * relative_distance))
        return edges - 1 - distance, edges + distance, angle

    def _fold(self, values: Array, sign: int) -> None:
        """Apply the windows by rotating each mirrored pair in place. A `sign` of -1 undoes it."""
        below, above, angle = self._mirrored_pairs
        angle = sign * angle.reshape(-1, *[1] * (values.ndim - 1))
        cos, sin = np.cos(angle), np.sin(angle)
        lower, upper = values[below], values[above]
        values[below] = cos * lower - sin * upper
        values[above] = cos * upper + sin * lower

    def _transform_bands(self, values: Array) -> None:
        """Apply the DCT-IV, which is its own inverse, to each band in place."""
        for indices in self._bands_by_width:
            values[indices] = fft.dct(values[indices], 4, axis=1, norm="ortho")

    def from_cosines(self, cosines: Array) -> Array:
        """Compute the coefficients from the series' orthonormal cosine transform."""
        out = np.array(cosines)
        self._fold(out, 1)
        self._transform_bands(out)
        return out

    def forward(self, x: Array) -> Array:
        """Transform values over (time, ...) into coefficients over (coefficient, ...)."""
        return self.from_cosines(fft.dct(np.asarray(x, dtype=float), axis=0, norm="ortho"))

    def inverse(self, coefficients: Array) -> Array:
        """Transform coefficients over (coefficient, ...) back into values over (time, ...)."""
        out = np.array(coefficients, dtype=float)
        self._transform_bands(out)
        self._fold(out, -1)
        return np.asarray(fft.idct(out, axis=0, norm="ortho"))

    def columns(self, rows: Array) -> Any:
        """The transform of a unit impulse at each of `rows`, over (coefficient, impulse).

        The matrix has a sparse format, like those of the other bases, but hardly any zeros.
        """
        floats = _FLOATS_PER_ENTRY * len(self.level) * len(rows)
        check_memory(floats, "The packets of each row", "Name a wavelet")
        return sparse.csc_array(self.forward(np.arange(len(self.level))[:, None] == rows))


def even_edges(rows: int, width: int, offset: int = 0) -> list[int]:
    """The edges of bands of equal `width`, which lie `offset` above the multiples of the width."""
    return [1, *(edge for edge in range(offset % width, rows, width) if edge > 1)]


def best_edges(
    x: Array,
    cost: Callable[[Array], Array],
    band_cost: float,
    widths: Sequence[int],
    offset: int = 0,
) -> list[int]:
    """The edges of the bands of least total cost, by Coifman and Wickerhauser's (1992) best basis.

    `cost` maps coefficients to their costs, and `band_cost` is added for each band. Each of the
    `widths` must be twice the one before. Going from narrow to wide, a band replaces the narrower
    ones inside it unless it costs more than they do together.
    """
    rows = len(x)
    cosines = fft.dct(x, norm="ortho")
    edges, costs = np.zeros(0, int), np.zeros(0)  # of the best bands so far
    for width in widths:
        basis = PacketBasis(rows, even_edges(rows, width, offset))
        merged_costs = band_cost + np.add.reduceat(cost(basis.from_cosines(cosines)), basis.edges)
        enclosing_band = np.searchsorted(basis.edges, edges, side="right") - 1
        split_costs = np.bincount(enclosing_band, costs) if len(edges) else np.inf
        is_merged = merged_costs <= split_costs
        is_kept = ~is_merged[enclosing_band]
        edges = np.r_[edges[is_kept], basis.edges[is_merged]]
        costs = np.r_[costs[is_kept], merged_costs[is_merged]]
    return sorted(edges.tolist())

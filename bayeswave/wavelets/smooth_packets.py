"""Orthonormal wavelet packets on an interval of any length, for any bands of frequency.

The series' cosine transform is cut into bands by smooth, overlapping windows, and each band is
transformed back to time. These are the local cosines of Coifman and Meyer (1991), taken along
frequency. Their bands are far cleaner than those of a filter bank, so a tone fills only one or two.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array


class PacketBasis:
    """The mean, and then the bands from slow to fast, each in order of time.

    `edges` are the numbers of the cosines at which the bands start. The first is 1. A band of w
    cosines has w coefficients, which lie rows / w apart in time.

    Attributes
    ----------
    level, centre, gain
        As in `IntervalBasis`. A level holds the bands whose middles lie in one octave.
    octave
        The level of a wavelet whose middle frequency is each one's own. It need not be whole.
    parent
        The coefficient before each in its band, or -2 for a band's first.
    """

    def __init__(self, rows: int, edges: Sequence[int]) -> None:
        self.edges, self.gain = np.array(edges), float(np.sqrt(rows))
        widths = np.diff(self.edges, append=rows)
        place = np.arange(1, rows) - np.repeat(self.edges, widths)
        self.centre = np.r_[rows / 2, (place + 0.5) * rows / np.repeat(widths, widths)] - 0.5
        octaves = np.log2(rows / (self.edges + widths / 2))
        self.octave = np.r_[np.log2(rows), np.repeat(octaves, widths)] + np.log2(1.5)
        levels = 1 + np.unique(np.floor(octaves), return_inverse=True)[1]
        self.level = np.r_[levels[0] + 1, np.repeat(levels, widths)]
        self.parent = np.r_[-1, np.where(place > 0, np.arange(rows - 1), -2)]
        #: For each width: the places of the bands that have it, over (band, coefficient).
        self._bands = [self.edges[widths == w, None] + np.arange(w) for w in np.unique(widths)]
        self._overlaps = np.minimum(widths[:-1], widths[1:]) // 2

    @cached_property
    def _folds(self) -> tuple[Array, Array, Array]:
        """The pairs of cosines that mirror each other about an edge, and the angle of each pair."""
        counts = self._overlaps
        distance = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        edges, share = (
            np.repeat(self.edges[1:], counts),
            (distance + 0.5) / np.repeat(counts, counts),
        )
        return edges - 1 - distance, edges + distance, np.pi / 4 * (1 - np.sin(np.pi / 2 * share))

    def _fold(self, values: Array, sign: int) -> None:
        """Rotate each mirrored pair in place. The other `sign` undoes that."""
        below, above, angle = self._folds
        angle = sign * angle.reshape(-1, *[1] * (values.ndim - 1))
        cos, sin, lower, upper = np.cos(angle), np.sin(angle), values[below], values[above]
        values[below], values[above] = cos * lower - sin * upper, cos * upper + sin * lower

    def _transform_bands(self, values: Array) -> None:
        """In place. The fourth cosine transform is its own inverse."""
        for places in self._bands:
            values[places] = fft.dct(values[places], 4, axis=1, norm="ortho")

    def from_cosines(self, cosines: Array) -> Array:
        """The coefficients, from the series' orthonormal cosine transform."""
        out = np.array(cosines)
        self._fold(out, 1)
        self._transform_bands(out)
        return out

    def forward(self, x: Array) -> Array:
        """The coefficients of values over (time, ...)."""
        return self.from_cosines(fft.dct(np.asarray(x, dtype=float), axis=0, norm="ortho"))

    def inverse(self, coefficients: Array) -> Array:
        """The values behind coefficients over (coefficient, ...)."""
        out = np.array(coefficients, dtype=float)
        self._transform_bands(out)
        self._fold(out, -1)
        return np.asarray(fft.idct(out, axis=0, norm="ortho"))

    def columns(self, rows: Array) -> Any:
        """The coefficients of a unit impulse at each of `rows`. Hardly any is zero."""
        check_memory(5 * len(self.level) * len(rows), "The packets of each row", "Name a wavelet")
        return sparse.csc_array(self.forward(np.arange(len(self.level))[:, None] == rows))


def even_edges(rows: int, width: int, offset: int = 0) -> list[int]:
    """Bands of this `width`, whose edges are `offset` from its multiples."""
    return [1, *(edge for edge in range(offset % width, rows, width) if edge > 1)]


def best_edges(
    x: Array,
    cost: Callable[[Array], Array],
    of_a_band: float,
    widths: Sequence[int],
    offset: int = 0,
) -> list[int]:
    """The bands of least total cost: the best basis of Coifman and Wickerhauser (1992).

    `cost` gives that of each coefficient, and `of_a_band` is added for each band. Each of the
    `widths` is twice the one before.
    """
    cosines, rows = fft.dct(x, norm="ortho"), len(x)
    edges, costs = np.zeros(0, int), np.zeros(0)
    for width in widths:
        basis = PacketBasis(rows, even_edges(rows, width, offset))
        whole = of_a_band + np.add.reduceat(cost(basis.from_cosines(cosines)), basis.edges)
        band = np.searchsorted(basis.edges, edges, side="right") - 1
        is_whole = whole <= (np.bincount(band, costs) if len(edges) else np.inf)
        edges = np.r_[edges[~is_whole[band]], basis.edges[is_whole]]
        costs = np.r_[costs[~is_whole[band]], whole[is_whole]]
    return sorted(edges.tolist())

"""The basis of a user's own `dwt`, in the order and with the methods of an `IntervalBasis`."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from bayeswave.core.typing import Array
from bayeswave.wavelets.decimated import dwt_array, idwt_array, level_sizes
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.interval import nearest_parents
from bayeswave.wavelets.packets import delays, modwt_nodes


class GivenBasis:
    """Cosines of the smooth coefficients, from their mean on; then the details, coarsest first.

    Unless the boundary is periodic and the length halves evenly, the ends hold a few coefficients
    more than there are rows, and the basis is orthonormal only inside.

    Attributes
    ----------
    level, centre
        As in `IntervalBasis`.
    gain
        The first coefficient of a series of ones.
    """

    def __init__(self, rows: int, wavelet: Wavelet, levels: int, boundary: str) -> None:
        self.rows, self.wavelet, self.levels, self.boundary = rows, wavelet, levels, boundary
        sizes = level_sizes(rows, wavelet.width, levels, boundary)[1:]
        self.smooth = int(sizes[-1])
        parts = np.split(np.arange(sizes.sum() + self.smooth), np.cumsum(sizes))
        self.order = np.concatenate(parts[::-1])
        octave = np.array([k.bit_length() for k in range(self.smooth)])
        details = np.repeat(np.arange(levels, 0, -1), sizes[::-1])
        self.level = np.concatenate([levels + 1 + octave.max() - octave, details])
        self.gain = float(np.sqrt(self.smooth * 2**levels))
        middles = [self._centres(j, int(sizes[j - 1])) for j in range(levels, 0, -1)]
        self.centre = np.concatenate([np.full(self.smooth, (rows - 1) / 2), *middles])

    def forward(self, x: Array) -> Array:
        """The coefficients of values over (time, ...)."""
        out = dwt_array(x.T, self.wavelet, self.levels, self.boundary).T[self.order]
        out[: self.smooth] = fft.dct(out[: self.smooth], axis=0, norm="ortho")
        return out

    def inverse(self, coefficients: Array) -> Array:
        """The values behind coefficients over (coefficient, ...)."""
        smooth = fft.idct(coefficients[: self.smooth], axis=0, norm="ortho")
        own = np.concatenate([smooth, coefficients[self.smooth :]])[np.argsort(self.order)]
        return idwt_array(own.T, self.wavelet, self.rows, self.levels, self.boundary).T

    def columns(self, rows: Array) -> Any:
        """The sparse coefficients of a unit impulse at each of `rows`."""
        parts = [sparse.csc_array((len(self.level), 0))]
        for start in range(0, len(rows), 256):
            impulses = 1.0 * (np.arange(self.rows)[:, None] == rows[start : start + 256])
            parts.append(sparse.csc_array(self.forward(impulses)))
        return sparse.hstack(parts, format="csc")

    @cached_property
    def parent(self) -> Array:
        """The nearest detail of the next level up, or -1."""
        return nearest_parents(self.level, self.centre, self.levels)

    def _centres(self, level: int, count: int) -> Array:
        """The row about which each detail of a level has its energy."""
        last, width = np.arange(1, count + 1) * 2**level - 1, self.wavelet.width
        lag = delays(self.wavelet, modwt_nodes(level)[level - 1 : level])[0]
        if self.boundary != "periodic":
            return np.clip(last - lag, 0, self.rows - 1)
        ahead = (2 ** (level - 1) - 1) * (width - 1) + 2 ** (level - 1)
        centres = last + 1 - 2**level + ahead - self.wavelet.reach(level) + lag
        return np.minimum(centres % (count * 2**level), self.rows - 1)

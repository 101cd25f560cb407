"""The basis of the `dwt` whose coefficients a user has given to a model.

It has the methods and the order of coefficients of an `IntervalBasis`, so a model can use either.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from bayeswave.core.typing import Array
from bayeswave.wavelets.decimated import dwt_array, idwt_array, level_sizes
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.interval import cosine_levels, nearest_parents
from bayeswave.wavelets.packets import delays

# `columns` holds at most this many dense impulses in memory at a time.
_IMPULSES_PER_BATCH = 256


class DwtBasis:
    """The DWT, with its smooth coefficients replaced by their discrete cosine transform.

    The cosines come first, starting with the constant. The details follow, coarsest first. Unless
    the boundary is periodic and the length halves evenly at every level, there are a few more
    coefficients than rows, and the basis is orthonormal only away from the ends.

    Attributes
    ----------
    level, centre
        Each coefficient's level and the row on which it is centred, as in `IntervalBasis`.
    gain
        The first coefficient of a series of ones.
    smooth_count
        The number of smooth coefficients, and so of cosines.
    order
        The indices that sort the output of `dwt_array` from coarsest to finest.
    """

    def __init__(self, rows: int, wavelet: WaveletFilters, levels: int, boundary: str) -> None:
        self.rows = rows
        self.wavelet = wavelet
        self.levels = levels
        self.boundary = boundary
        sizes = level_sizes(rows, wavelet.width, levels, boundary)[1:]
        self.smooth_count = int(sizes[-1])
        indices_by_level = np.split(np.arange(sizes.sum() + self.smooth_count), np.cumsum(sizes))
        self.order = np.concatenate(indices_by_level[::-1])
        detail_levels = np.repeat(np.arange(levels, 0, -1), sizes[::-1])
        self.level = np.concatenate([cosine_levels(self.smooth_count, levels), detail_levels])
        self.gain = float(np.sqrt(self.smooth_count * 2**levels))
        centres = [self._detail_centres(j, int(sizes[j - 1])) for j in range(levels, 0, -1)]
        self.centre = np.concatenate([np.full(self.smooth_count, (rows - 1) / 2), *centres])

    def forward(self, x: Array) -> Array:
        """Transform values over (time, ...) into coefficients over (coefficient, ...)."""
        out = dwt_array(x.T, self.wavelet, self.levels, self.boundary).T[self.order]
        out[: self.smooth_count] = fft.dct(out[: self.smooth_count], axis=0, norm="ortho")
        return out

    def inverse(self, coefficients: Array) -> Array:
        """Transform coefficients over (coefficient, ...) back into values over (time, ...)."""
        smooth = fft.idct(coefficients[: self.smooth_count], axis=0, norm="ortho")
        in_dwt_order = np.concatenate([smooth, coefficients[self.smooth_count :]])[
            np.argsort(self.order)
        ]
        return idwt_array(in_dwt_order.T, self.wavelet, self.rows, self.levels, self.boundary).T

    def columns(self, rows: Array) -> Any:
        """The transform of a unit impulse at each of `rows`, sparse over (coefficient, impulse)."""
        parts = [sparse.csc_array((len(self.level), 0))]
        for start in range(0, len(rows), _IMPULSES_PER_BATCH):
            batch = rows[start : start + _IMPULSES_PER_BATCH]
            impulses = (np.arange(self.rows)[:, None] == batch).astype(float)
            parts.append(sparse.csc_array(self.forward(impulses)))
        return sparse.hstack(parts, format="csc")

    @cached_property
    def parent(self) -> Array:
        """The index of the nearest detail of the next coarser level, or -1 if there is none."""
        return nearest_parents(self.level, self.centre, self.levels)

    def _detail_centres(self, level: int, count: int) -> Array:
        """The row on which the energy of each of a level's `count` details is centred."""
        # Detail k belongs to the k-th run of 2^level rows.
        run_starts = np.arange(count) * 2**level
        # Its filter is the reverse of the undecimated one, so its centre lies `delay` rows after
        # the filter's beginning.
        delay = delays(self.wavelet, ((level, 1),))[0]
        if self.boundary != "periodic":  # the filter ends where the run ends
            run_ends = run_starts + 2**level - 1
            return np.clip(run_ends - self.wavelet.reach(level) + delay, 0, self.rows - 1)
        # A periodic detail's filter ends `lead` rows after the start of its run.
        lead = self.wavelet.reach(level - 1) + 2 ** (level - 1)
        centres = run_starts + lead - self.wavelet.reach(level) + delay
        return np.minimum(centres % (count * 2**level), self.rows - 1)

"""Sharp peaks of a long season, which its harmonics cannot draw.

Each is a box one row wide that recurs with the period: the finest Haar function over the season.
Only those that stand out in nearly every cycle are kept, so the basis stays sparse.
"""

import numpy as np
from scipy import ndimage

from bayeswave.core.typing import Array
from bayeswave.wavelets.thresholds import robust_sd

# A peak lies so many sds from its neighbours in three cycles of four, and so many standard errors.
_LEAST_SDS, _LEAST_ERRORS = 2.0, 5.0
_MOST_PEAKS, _NEIGHBOURS = 12, 9
# A period that is not whole slides along the rows, so its boxes are tried at so many places a row.
_PLACES = 8


def find_peaks(values: Array, period: float) -> list[float]:
    """The phases, in rows, at which the boxes start. `values` has no gaps and no shorter season."""
    left = values - ndimage.median_filter(values, _NEIGHBOURS, mode="mirror")
    sd = max(robust_sd(np.diff(values)) / np.sqrt(2), 1e-6 * np.ptp(values), 1e-300)
    starts = np.arange(0, period, 1 if period % 1 == 0 else 1 / _PLACES)
    rows = np.ceil(starts[:, None] + period * np.arange(-1, len(values) / period) - 1e-9).astype(
        int
    )
    inside, found = (rows >= 0) & (rows < len(values)), []
    counts = inside.sum(axis=1)
    for _ in range(_MOST_PEAKS if counts.max() > 1 else 0):
        scores = np.where(inside, left[rows % len(values)] / sd, np.nan)
        scores *= np.sign(np.nansum(scores, axis=1, keepdims=True))
        ordered = np.sort(scores, axis=1)
        least = ordered[np.arange(len(starts)), np.maximum(counts - 1, 0) // 4]
        strong = (counts > 1) & (least > _LEAST_SDS) & (least * np.sqrt(counts) > _LEAST_ERRORS)
        if not strong.any():
            break
        heights = np.where(strong, np.nansum(scores, axis=1), 0)
        tied = np.flatnonzero(heights == heights.max())
        best = tied[len(tied) // 2]
        found.append(float(starts[best]))
        left[rows[best, inside[best]]] = 0
    return found


def peak_columns(peaks: Array, time: Array) -> Array:
    """Over (row, peak), for `peaks` over (peak, 2): each one's period and phase."""
    return 1.0 * ((time[:, None] - peaks[:, 1] + 1e-9) % peaks[:, 0] < 1)

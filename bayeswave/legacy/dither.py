"""The fixed errors that releases up to 36d1cc2 added to stretches without noise.

A model can fit such rows exactly. If its noise may change or has heavy tails, the likelihood then
grows without limit as the noise there shrinks, and there is no posterior to sample.
"""

import numpy as np
from scipy import ndimage

from bayeswave.core.typing import Array

# Three third differences of zero in a row put six values on a line or a parabola.
_RUN, _ORDER = 3, 3
# The dither's sd is that of the values' rounding, up to this share of their own sd. The step of
# that rounding is a low quantile of the other differences: the least may be a float's own error.
_LARGEST, _SMALL_BENDS = 0.003, 0.25
# Differences below this share of the values' size are rounding error.
_TINY = 1e-11


def dithered(values: Array) -> Array:
    """`values`, which may have gaps, with fixed small errors in their exact stretches."""
    seen = np.flatnonzero(~np.isnan(values))
    bends = np.abs(np.diff(values[seen], _ORDER))
    exact = bends <= _TINY * np.abs(values[seen]).max()
    # If all rows are exact, no rounding shows, and the noise's prior alone must hold it.
    if exact.all() or not ndimage.binary_erosion(exact, np.ones(_RUN)).any():
        return values
    rows = seen[np.convolve(exact, np.ones(_ORDER + 1)) > 0]
    rounding = np.quantile(bends[~exact], _SMALL_BENDS)
    sd = min(rounding / np.sqrt(12), _LARGEST * values[seen].std())
    out = values.copy()
    out[rows] += sd * np.random.default_rng(0).standard_normal(len(rows))
    return out

"""Small, fixed errors that are added to the noise-free stretches of a series.

A saved `BayesianShrinkageFit` with Student-t or changing noise needs this, since it was fitted to
the dithered values.

A model can fit noise-free rows exactly. If its noise may change or has heavy tails, the likelihood
then grows without limit as the noise there shrinks, and the posterior is improper.
"""

import numpy as np
from scipy import ndimage

from bayeswave.core.typing import Array

# Dither is added if _RUN consecutive differences of order _ORDER are zero. With three of the third
# order, six values lie on a line or a parabola.
_RUN, _ORDER = 3, 3
# The dither has the sd of the values' rounding error, but at most _LARGEST times their own sd. The
# rounding step is estimated by the quantile _SMALL_BENDS of the non-zero differences, since their
# minimum may be mere floating-point error.
_LARGEST, _SMALL_BENDS = 0.003, 0.25
# Differences below this share of the values' size are floating-point error, and count as zero.
_TINY = 1e-11


def dithered(values: Array) -> Array:
    """Add normal errors, from a fixed seed, to the rows that lie exactly on a line or a parabola.

    `values` may have gaps. They are returned unchanged if no stretch is exact, or if all rows are.
    """
    observed = np.flatnonzero(~np.isnan(values))
    differences = np.abs(np.diff(values[observed], _ORDER))
    is_exact = differences <= _TINY * np.abs(values[observed]).max()
    # If all rows are exact, the rounding step is unknown, and only its prior bounds the noise.
    if is_exact.all() or not ndimage.binary_erosion(is_exact, np.ones(_RUN)).any():
        return values
    rows = observed[np.convolve(is_exact, np.ones(_ORDER + 1)) > 0]
    rounding_step = np.quantile(differences[~is_exact], _SMALL_BENDS)
    sd = min(rounding_step / np.sqrt(12), _LARGEST * values[observed].std())
    result = values.copy()
    result[rows] += sd * np.random.default_rng(0).standard_normal(len(rows))
    return result

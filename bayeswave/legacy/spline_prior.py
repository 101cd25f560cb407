"""The prior of a smooth trend with rare jumps.

A saved `SeasonalDecompositionFit` needs this for its trend, and a saved `BayesianShrinkageFit` if
its stored member is the spline. For evenly spaced rows::

    slope[t] = (1 - damping) * slope[t - 1] + curvature * most_curvature * white_noise[t]
    trend = first_level + the running sum of (slope + included * slab)

Without damping this is the cubic smoothing spline (Wahba, 1978), and with full damping a random
walk. The variable `bends` holds the wavelet coefficients of the white noise, which are nearly
independent in the posterior, so that NUTS can sample them. The jumps, included * slab, have a
spike-and-slab prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import Tree
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import IntervalBasis, interval_basis

# The prior expects about this many jumps in the whole series.
_JUMPS = 0.5
#: The curvature, as a share of its limit, and the damping have a Beta(SHARE_SHAPE, 1) prior. A
#: spline's degrees of freedom then have a density that falls as their square root.
SHARE_SHAPE = 0.25


@dataclass(frozen=True, eq=False)
class SplinePrior:
    """The prior of a trend at a sequence of times, called places, which may be unevenly spaced.

    Attributes
    ----------
    spans
        The distances between neighbouring places, in units of the mean span.
    level, level_sd
        The mean and the sd of the normal prior of the first level.
    slope_sd
        The sd of the normal prior of the first slope, whose mean is zero.
    most_curvature
        The upper limit of the sd of the slope's increment over a unit of time.
    damped
        Whether the slope may decay towards zero.
    jump_size
        The size of a typical jump.
    """

    spans: Array
    level: float
    level_sd: float
    slope_sd: float
    most_curvature: float
    damped: bool
    jump_size: float

    @cached_property
    def basis(self) -> IntervalBasis:
        """The wavelet basis in which the slope's increments are expressed."""
        return interval_basis(len(self.spans), get_wavelet("sym4"))

    @cached_property
    def tree(self) -> Tree:
        """The spike-and-slab prior of the jumps, as a tree of one level without parents."""
        count = len(self.spans)
        return Tree.of(np.zeros(count, int), np.full(count, -2), (_JUMPS, count), self.jump_size)

    @cached_property
    def bend_sd(self) -> Array:
        """The sd of the slope's increment into each span, when the curvature is at its limit."""
        return self.most_curvature * np.sqrt(self.lags)

    def persistence(self, damping: Any) -> Any:
        """The share of the previous slope that each span keeps, under this damping."""
        return (1 - damping) ** self.lags

    @cached_property
    def lags(self) -> Array:
        """The time from the middle of the previous span to the middle of each span."""
        return (self.spans + np.r_[0, self.spans[:-1]]) / 2

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The trend's variables, with their dimensions."""
        dims = {
            "first_level": (),
            "first_slope": (),
            "curvature": (),
            "bends": ("bend",),
            "sparsity": ("level", "parent"),
            "slab_variance": ("level",),
            "included": ("coefficient",),
            "slab": ("coefficient",),
        }
        return dims | {"damping": ()} if self.damped else dims

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the dimensions in `dims`."""
        span_numbers = np.arange(len(self.spans))
        return {
            "bend": span_numbers,
            "coefficient": span_numbers + 1,
            "level": [1],
            "parent": ["out", "in"],
        }

"""The prior of `blocks.trend`: a smooth trend with rare jumps, in a form that NUTS can sample.

    slope[t] = (1 - damping) * slope[t - 1] + curvature * bends[t]
    trend = first_level + the running sum of (slope + included * slab)

Without damping this is the cubic smoothing spline (Wahba, 1978), and with full damping a random
walk. The bends are white noise, held as its wavelet coefficients, among which the posterior is
nearly independent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import Tree
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import IntervalBasis, interval_basis

# The number of jumps expected beforehand.
_JUMPS = 0.5
#: The curvature, as a share of its limit, and the damping have a Beta(this, 1) prior. A spline's
#: degrees of freedom then have a density that falls as their square root.
SHARE_SHAPE = 0.25


@dataclass(frozen=True, eq=False)
class SplinePrior:
    """The prior of a trend at some places, which lie `spans` apart, in mean spans.

    Attributes
    ----------
    level, level_sd, slope_sd
        The normal priors of the first level and of the first slope.
    most_curvature
        The largest sd of the slope's step.
    damped
        Whether the slope may fade.
    jump_size
        That of a typical jump.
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
        """The wavelet basis of the bends."""
        return interval_basis(len(self.spans), get_wavelet("sym4"))

    @cached_property
    def tree(self) -> Tree:
        """The jumps' prior: one level of coefficients without parents."""
        count = len(self.spans)
        return Tree.of(np.zeros(count, int), np.full(count, -2), (_JUMPS, count), self.jump_size)

    @cached_property
    def bend_sd(self) -> Array:
        """The largest sd of the slope's step into each span."""
        return self.most_curvature * np.sqrt(self.lags)

    def persistence(self, damping: Any) -> Any:
        """The share of the slope that each span keeps."""
        return (1 - damping) ** self.lags

    @cached_property
    def lags(self) -> Array:
        """From the middle of the last span to that of each."""
        return (self.spans + np.r_[0, self.spans[:-1]]) / 2

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Its variables, with their dimensions."""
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
        """The labels of those dimensions."""
        spans = np.arange(len(self.spans))
        return {"bend": spans, "coefficient": spans + 1, "level": [1], "parent": ["out", "in"]}

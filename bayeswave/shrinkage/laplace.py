"""The empirical Bayes rule of Johnstone and Silverman (2005), for values with unit noise.

    x ~ Normal(theta, 1)
    theta = 0 with probability 1 - w, and otherwise has the Laplace density a exp(-a |theta|) / 2

As in their paper, `w` is the probability of inclusion and `a` is the slab's rate.
"""

import numpy as np
from scipy import optimize, special

from bayeswave.core.typing import Array

# The interval in which the rate is sought.
_RATE_BOUNDS = (0.04, 3.0)
# With more values than this, the prior is fitted to their histogram, which is far quicker.
_MAX_UNBINNED = 8192
# The number of that histogram's bins, between zero and `_MAX_SIZE`.
_BINS = 2048
# A larger value is from the slab to machine precision, and the ratios below would overflow.
_MAX_SIZE = 35.0


def fit_prior(x: Array, rate: float | None) -> tuple[float, float]:
    """The (w, a) that maximise the marginal likelihood. A given `rate` fixes a.

    The posterior median's threshold may not exceed the universal one, which bounds w from below.
    """
    sizes = np.abs(x)
    counts = np.ones(len(x))
    if len(x) > _MAX_UNBINNED:
        sizes, counts = _histogram(sizes)
    capped = np.minimum(sizes, _MAX_SIZE)
    universal = np.sqrt(2 * np.log(len(x)))

    def profile(a: float) -> tuple[float, float]:
        """The best w for this rate, and the log likelihood there, up to a constant."""
        beta = _slab_ratio(capped, a) - 1
        min_w = min(1.0, 1 / float(a * _mills(a - universal) - _slab_ratio(universal, a) + 1))

        def score(w: float) -> float:
            return float(counts @ (beta / (1 + w * beta)))

        w = 1.0 if score(1.0) >= 0 else min_w
        if w < 1 and score(min_w) > 0:
            w = optimize.brentq(score, min_w, 1.0, xtol=1e-14)
        # Beyond the cap, the slab's log density falls linearly.
        return w, float(counts @ (np.log1p(w * beta) - a * (sizes - capped)))

    if rate is None:
        search = optimize.minimize_scalar(
            lambda a: -profile(a)[1], bounds=_RATE_BOUNDS, options={"xatol": 1e-7}
        )
        rate = float(search.x)
    w, _ = profile(rate)
    return w, rate


def _histogram(sizes: Array) -> tuple[Array, Array]:
    """The mean and the number of the absolute values in each bin that has any."""
    bins = (np.minimum(sizes, _MAX_SIZE) * _BINS / _MAX_SIZE).astype(int)
    counts = np.bincount(bins).astype(float)
    sums = np.bincount(bins, sizes)
    occupied = counts > 0
    return sums[occupied] / counts[occupied], counts[occupied]


def posterior_mean(x: Array, w: float, a: float) -> Array:
    """The posterior mean of theta given each value."""
    capped = np.minimum(np.abs(x), _MAX_SIZE)
    # These are proportional to the slab's posterior mass on either side of zero.
    same_sign = _mills(a - capped)
    other_sign = _mills(a + capped)
    slab = w * a / 2 * (same_sign + other_sign)
    size_in_slab = np.abs(x) - a * (same_sign - other_sign) / (same_sign + other_sign)
    return np.sign(x) * slab / (slab + 1 - w) * size_in_slab


def posterior_median(x: Array, w: float, a: float) -> Array:
    """The posterior median of theta given each value. It is exactly zero below a threshold."""
    capped = np.minimum(np.abs(x), _MAX_SIZE)
    density = np.exp(-0.5 * (capped - a) ** 2) / np.sqrt(2 * np.pi)
    tail = density * (1 / w - 1 + _slab_ratio(capped, a)) / a
    return np.sign(x) * np.maximum(np.abs(x) - a - special.ndtri(np.minimum(tail, 1)), 0)


def _mills(z: Array | float) -> Array:
    """The Mills ratio: the standard normal's upper tail probability divided by its density."""
    return np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))


def _slab_ratio(size: Array | float, a: float) -> Array:
    """The marginal density of a value under the slab, divided by its density under the spike."""
    return a / 2 * (_mills(a - size) + _mills(a + size))

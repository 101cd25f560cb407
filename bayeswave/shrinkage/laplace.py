"""Johnstone and Silverman's empirical Bayes rule, for values with unit noise.

The prior is (1 - w) at zero, plus w times a Laplace density with rate a.
"""

import numpy as np
from scipy import optimize, special

from bayeswave.core.typing import Array

_RATES = (0.04, 3.0)
_MANY, _BINS = 8192, 2048
# Beyond this the slab is certain to machine precision, and the ratios below would overflow.
_CERTAIN = 35.0


def fit_prior(x: Array, rate: float | None) -> tuple[float, float]:
    """The (w, a) of greatest marginal likelihood, with a threshold of at most the universal one."""
    sizes, counts = np.abs(x), np.ones(len(x))
    universal = np.sqrt(2 * np.log(len(x)))
    if len(x) > _MANY:  # a fine histogram is as good, and far quicker
        bins = (np.minimum(sizes, _CERTAIN) * _BINS / _CERTAIN).astype(int)
        counts, sums = np.bincount(bins).astype(float), np.bincount(bins, sizes)
        sizes, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
    near = np.minimum(sizes, _CERTAIN)

    def profile(a: float) -> tuple[float, float]:
        beta = _slab_ratio(near, a) - 1
        least = min(1.0, 1 / float(a * _mills(a - universal) - _slab_ratio(universal, a) + 1))

        def score(w: float) -> float:
            return float(counts @ (beta / (1 + w * beta)))

        w = 1.0 if score(1.0) >= 0 else least
        if w < 1 and score(least) > 0:
            w = optimize.brentq(score, least, 1.0, xtol=1e-14)
        return w, float(counts @ (np.log1p(w * beta) - a * (sizes - near)))

    if rate is None:
        search = optimize.minimize_scalar(
            lambda a: -profile(a)[1], bounds=_RATES, options={"xatol": 1e-7}
        )
        rate = float(search.x)
    return profile(rate)[0], rate


def posterior_mean(x: Array, w: float, a: float) -> Array:
    """The mean of the signal given each value."""
    near = np.minimum(np.abs(x), _CERTAIN)
    up, down = _mills(a - near), _mills(a + near)
    slab = w * a / 2 * (up + down)
    return np.sign(x) * slab / (slab + 1 - w) * (np.abs(x) - a * (up - down) / (up + down))


def posterior_median(x: Array, w: float, a: float) -> Array:
    """The median of the signal given each value: exactly zero below a threshold."""
    near = np.minimum(np.abs(x), _CERTAIN)
    density = np.exp(-0.5 * (near - a) ** 2) / np.sqrt(2 * np.pi)
    tail = density * (1 / w - 1 + _slab_ratio(near, a)) / a
    return np.sign(x) * np.maximum(np.abs(x) - a - special.ndtri(np.minimum(tail, 1)), 0)


def _mills(z: Array | float) -> Array:
    """The normal's upper tail over its density."""
    return np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))


def _slab_ratio(size: Array | float, a: float) -> Array:
    """A value's density under the slab, over that under the spike."""
    return a / 2 * (_mills(a - size) + _mills(a + size))

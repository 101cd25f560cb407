"""What each class looks like, whatever came just before: its level, and its local spectrum.

Each is a Student-t by class. Bouts of one class differ by more than their rows suggest, so a
class's scatter is widened by that between bouts, the more so the fewer bouts it has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeswave.classification.profiles import Profiler
from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.small_matrices import cholesky, forward

# Tails this heavy keep one odd stretch from ruling a class out.
_FREEDOM = 5.0
# Each variance grows by these shares of the class's own and of all rows', since neighbouring rows
# are too alike to tell a large covariance well.
_OWN_SHARE, _COMMON_SHARE = 0.05, 0.001
_EM_STEPS, _MOST_ROWS = 6, 3000


@storable
@dataclass(frozen=True, eq=False)
class Clouds:
    """A Student-t for each class: `centres` over (class, feature), and `scales`.

    Its first kind of evidence is the density of all features together. Features with the same entry
    in `groups` make one more kind, each on its own, so that those that mislead can be left out.
    """

    centres: Array
    scales: Array
    groups: Array

    @classmethod
    def fit(cls, x: Array, codes: Array, bouts: Array, classes: int, groups: Array) -> "Clouds":
        """From the complete rows of x that have a class, and the number of each one's bout."""
        usable = (codes >= 0) & ~np.isnan(x).any(axis=1)
        x, codes, bouts = x[usable], codes[usable], bouts[usable]
        if np.bincount(codes, minlength=classes).min() < 2:  # then it tells nothing
            size = len(groups)
            return cls(np.zeros((classes, size)), np.tile(np.eye(size), (classes, 1, 1)), groups)
        apart, counts = zip(
            *(_bout_means(x[codes == c], bouts[codes == c]) for c in range(classes)), strict=True
        )
        deviations = np.vstack(apart)
        between = deviations.T @ deviations / max(len(deviations) - classes, 1)
        between = (between + np.diag(np.diag(between))) / 2
        floor = _COMMON_SHARE * x.var(axis=0) + 1e-9
        found = [
            _student(x[codes == c], between / count + np.diag(floor))
            for c, count in enumerate(counts)
        ]
        return cls(np.array([f[0] for f in found]), np.array([f[1] for f in found]), groups)

    def evidence(self, x: Array) -> Array:
        """Log densities over (kind, row, class), but for constants. NaN features are left out."""
        return _evidence(self.centres, self.scales, self.groups, x)

    def separation(self) -> Array:
        """For each feature, the largest distance between two classes, in their own sds."""
        variances = np.diagonal(self.scales, axis1=1, axis2=2)
        spread = np.sqrt((variances[:, None] + variances) / 2)
        return np.max(np.abs(self.centres[:, None] - self.centres) / spread, axis=(0, 1))


def _bout_means(x: Array, bouts: Array) -> tuple[Array, float]:
    """Their deviations from the class's mean, weighted by length; and their effective number."""
    starts = np.flatnonzero(np.diff(bouts, prepend=-1))
    lengths = np.diff(starts, append=len(x))
    means = np.add.reduceat(x, starts) / lengths[:, None] - x.mean(axis=0)
    return means * np.sqrt(lengths / lengths.mean())[:, None], len(x) ** 2 / (lengths @ lengths)


def _student(x: Array, widening: Array) -> tuple[Array, Array]:
    """The centre and the scale, by EM."""
    x = x[:: 1 + len(x) // _MOST_ROWS]
    widening, weights = widening + _OWN_SHARE * np.diag(x.var(axis=0)), np.ones(len(x))
    for _ in range(_EM_STEPS):
        centre = weights @ x / weights.sum()
        errors = x - centre
        scale = errors.T * weights @ errors / len(x) + widening
        distance = np.sum(errors @ np.linalg.inv(scale) * errors, axis=1)
        weights = (_FREEDOM + x.shape[1]) / (_FREEDOM + distance)
    return centre, scale


@storable
@dataclass(frozen=True, eq=False)
class Looks:
    """The classes' levels and spectra.

    The kinds of evidence are the level, each channel's own, the spectrum with its coherences, and
    each of its scales' own.
    """

    profiler: Profiler
    level: Clouds
    spectrum: Clouds

    @classmethod
    def fit(
        cls,
        profiler: Profiler,
        rows: Array,
        features: Array,
        codes: Array,
        bouts: Array,
        classes: int,
    ) -> "Looks":
        """From standardised `rows`, and the profiler's `features` of them."""
        n, scales = profiler.channels, np.full(profiler.size, -1)
        scales[: n * profiler.levels] = np.repeat(np.arange(profiler.levels), n)
        level = Clouds.fit(rows, codes, bouts, classes, np.arange(n))
        return cls(profiler, level, Clouds.fit(features, codes, bouts, classes, scales))

    def evidence(self, rows: Array, features: Array) -> Array:
        """Over (kind, row, class)."""
        return np.concatenate([self.level.evidence(rows), self.spectrum.evidence(features)])

    def kinds(self, names: Sequence[str]) -> list[str]:
        """What each kind of evidence is, given the channels' names."""
        scales = [f"spectrum at level {j + 1}" for j in range(self.profiler.levels)]
        return ["level", *(f"level of {name}" for name in names), "spectrum", *scales]


@jit
def _evidence(centres: Array, scales: Array, groups: Array, x: Array) -> Array:
    (classes, size), kinds = centres.shape, groups.max() + 2
    out, factors, halves = (
        np.zeros((kinds, len(x), classes)),
        np.empty_like(scales),
        np.empty(classes),
    )
    seen, error, products = np.zeros(size, np.bool_), np.empty(size), np.empty(kinds)
    inverses, heights = np.empty((classes, size)), np.empty((classes, kinds))
    for t in range(len(x)):
        changed, count = t == 0, 0
        for k in range(size):
            changed |= seen[k] == math.isnan(x[t, k])
            seen[k] = not math.isnan(x[t, k])
            count += seen[k]
        for c in range(classes if changed else 0):  # a missing feature becomes an idle unit one
            for kind in range(kinds):
                heights[c, kind] = 0.0
            for k in range(size):
                for m in range(k + 1):
                    factors[c, k, m] = scales[c, k, m] if seen[k] and seen[m] else 1.0 * (k == m)
                inverses[c, k] = 1 / (_FREEDOM * factors[c, k, k])
                heights[c, groups[k] + 1] -= 0.5 * math.log(factors[c, k, k])
            halves[c] = cholesky(factors[c], size)
        for c in range(classes):
            for kind in range(kinds):
                products[kind] = 1.0
            for k in range(size):
                error[k] = min(max(x[t, k] - centres[c, k], -1e6), 1e6) if seen[k] else 0.0
                products[groups[k] + 1] *= 1 + error[k] ** 2 * inverses[c, k]
            for kind in range(1, kinds):
                falls = (_FREEDOM + 1) / 2 * math.log(min(products[kind], 1e300))
                out[kind, t, c] = heights[c, kind] - falls
            forward(factors[c], error, size)
            distance = 0.0
            for k in range(size):
                distance += error[k] ** 2
            out[0, t, c] = -halves[c] - (_FREEDOM + count) / 2 * math.log1p(distance / _FREEDOM)
    return out

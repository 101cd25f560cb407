"""Class-conditional densities of a row's level and of its local spectrum.

They are marginal in that, unlike the dynamics, they are not conditional on the preceding rows. Each
is a multivariate Student-t for each class, fitted by EM. Here a row's level is simply its value.

A bout is an unbroken stretch of one class. Bouts of one class differ by more than their rows
suggest, so a class's scale matrix is widened by the covariance between bouts, divided by the
class's effective number of bouts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeswave.classification.running_spectrum import RunningSpectrum
from bayeswave.core.jit import inlined, jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.small_matrices import cholesky, forward_substitute

# Tails this heavy keep one odd stretch from ruling a class out.
_FREEDOM = 5.0
# Neighbouring rows are too alike to estimate a large covariance well, so each variance is raised by
# this share of the class's variance.
_CLASS_RIDGE = 0.05
# It is also raised by this share of the variance of all rows, in case a class is nearly constant.
_POOLED_RIDGE = 0.001
# This keeps the scale invertible if a feature is constant in every class.
_MIN_VARIANCE = 1e-9
# EM runs for this many steps, with no test of convergence.
_EM_STEPS = 6
# A class with more rows than this is thinned before EM, to save time.
_MAX_EM_ROWS = 3000
# Errors are clipped to this size, so that an absurd reading cannot overflow a distance.
_MAX_ERROR = 1e6
# A product over many features can still overflow, so it is capped before its log is taken.
_MAX_PRODUCT = 1e300
# The group of a feature that enters the joint density only.
_NO_GROUP = -1


@storable
@dataclass(frozen=True, eq=False)
class ClassDensities:
    """A multivariate Student-t for each class.

    It gives several kinds of evidence, each with a weight of its own, so that misleading features
    can be left out. Kind 0 is the joint density of all features. Kind g + 1 is the product of the
    univariate densities of the features in group g.

    Attributes
    ----------
    centres
        Over (class, feature).
    scales
        The scale matrices, over (class, feature, feature).
    groups
        Each feature's group, numbered from 0, or -1 if it has none.
    """

    centres: Array
    scales: Array
    groups: Array

    @classmethod
    def fit(
        cls, x: Array, codes: Array, bouts: Array, classes: int, groups: Array
    ) -> "ClassDensities":
        """Fit to the complete, labelled rows of x. `bouts` holds the number of each row's bout."""
        usable = (codes >= 0) & ~np.isnan(x).any(axis=1)
        x, codes, bouts = x[usable], codes[usable], bouts[usable]
        if np.bincount(codes, minlength=classes).min() < 2:
            # Some class cannot be fitted. Equal densities give no evidence either way.
            size = len(groups)
            return cls(np.zeros((classes, size)), np.tile(np.eye(size), (classes, 1, 1)), groups)

        between = _between_bout_covariance(x, codes, bouts, classes)
        ridge = np.diag(_POOLED_RIDGE * x.var(axis=0) + _MIN_VARIANCE)
        centres, scales = [], []
        for c in range(classes):
            widening = between / _effective_bouts(bouts[codes == c]) + ridge
            centre, scale = _fit_student(x[codes == c], widening)
            centres.append(centre)
            scales.append(scale)
        return cls(np.array(centres), np.array(scales), groups)

    def evidence(self, x: Array) -> Array:
        """Log densities over (kind, row, class), up to terms that all classes share.

        A feature that is NaN is integrated out.
        """
        return _log_densities(self.centres, self.scales, self.groups, x)

    def separation(self) -> Array:
        """For each feature, the largest distance between two classes, in their pooled sd."""
        variances = np.diagonal(self.scales, axis1=1, axis2=2)
        pooled_sd = np.sqrt((variances[:, None] + variances) / 2)
        return np.max(np.abs(self.centres[:, None] - self.centres) / pooled_sd, axis=(0, 1))


@storable
@dataclass(frozen=True, eq=False)
class MarginalDensities:
    """The class-conditional densities of the level and of the local spectrum.

    Attributes
    ----------
    running_spectrum
        Computes each row's spectral features.
    level
        The densities of the rows themselves. Each channel is a group.
    spectrum
        The densities of the spectral features. The energies of each wavelet level are a group.
    """

    running_spectrum: RunningSpectrum
    level: ClassDensities
    spectrum: ClassDensities

    @classmethod
    def fit(
        cls,
        running_spectrum: RunningSpectrum,
        rows: Array,
        features: Array,
        codes: Array,
        bouts: Array,
        classes: int,
    ) -> "MarginalDensities":
        """Fit to standardised `rows`, and to the `features` that `running_spectrum` gave them."""
        channels, levels = running_spectrum.channels, running_spectrum.levels
        spectrum_groups = np.full(running_spectrum.size, _NO_GROUP)
        spectrum_groups[: channels * levels] = np.repeat(np.arange(levels), channels)
        return cls(
            running_spectrum,
            level=ClassDensities.fit(rows, codes, bouts, classes, np.arange(channels)),
            spectrum=ClassDensities.fit(features, codes, bouts, classes, spectrum_groups),
        )

    def evidence(self, rows: Array, features: Array) -> Array:
        """Log densities over (kind, row, class), with the kinds in the order of `kind_names`."""
        return np.concatenate([self.level.evidence(rows), self.spectrum.evidence(features)])

    def kind_names(self, channel_names: Sequence[str]) -> list[str]:
        """The name of each kind of evidence, for a summary."""
        by_channel = [f"level of {name}" for name in channel_names]
        by_level = [f"spectrum at level {j + 1}" for j in range(self.running_spectrum.levels)]
        return ["level", *by_channel, "spectrum", *by_level]


def _bout_extents(bouts: Array) -> tuple[Array, Array]:
    """The first row and the length of each bout, from the number of each row's bout."""
    starts = np.flatnonzero(np.diff(bouts, prepend=-1))
    return starts, np.diff(starts, append=len(bouts))


def _effective_bouts(bouts: Array) -> float:
    """Kish's effective number of bouts, with their lengths as the weights."""
    _, lengths = _bout_extents(bouts)
    return len(bouts) ** 2 / (lengths @ lengths)


def _between_bout_covariance(x: Array, codes: Array, bouts: Array, classes: int) -> Array:
    """The covariance of the bouts' means about their class's mean, pooled over the classes.

    Bouts are weighted by their length. They are few, so the correlations are shrunk by half.
    """
    by_class = []
    for c in range(classes):
        rows = x[codes == c]
        starts, lengths = _bout_extents(bouts[codes == c])
        offsets = np.add.reduceat(rows, starts) / lengths[:, None] - rows.mean(axis=0)
        by_class.append(offsets * np.sqrt(lengths / lengths.mean())[:, None])
    deviations = np.vstack(by_class)
    covariance = deviations.T @ deviations / max(len(deviations) - classes, 1)
    return (covariance + np.diag(np.diag(covariance))) / 2


def _fit_student(x: Array, widening: Array) -> tuple[Array, Array]:
    """A Student-t's centre and scale matrix by EM, with `widening` added to each step's scale."""
    x = x[:: 1 + len(x) // _MAX_EM_ROWS]
    widening = widening + _CLASS_RIDGE * np.diag(x.var(axis=0))
    weights = np.ones(len(x))
    for _ in range(_EM_STEPS):
        centre = weights @ x / weights.sum()
        errors = x - centre
        scale = errors.T * weights @ errors / len(x) + widening
        distance = np.sum(errors @ np.linalg.inv(scale) * errors, axis=1)
        weights = (_FREEDOM + x.shape[1]) / (_FREEDOM + distance)
    return centre, scale


@jit
def _log_densities(centres: Array, scales: Array, groups: Array, x: Array) -> Array:
    """The compiled body of `ClassDensities.evidence`.

    Arrays over kinds hold group g at g + 1. Their entry 0 collects the features of no group, and is
    never read.
    """
    classes, size = centres.shape
    kinds = groups.max() + 2
    out = np.zeros((kinds, len(x), classes))
    observed = np.zeros(size, np.bool_)
    # These four depend only on which features are observed, so they are rarely recomputed.
    factors = np.empty_like(scales)
    half_log_dets = np.empty(classes)
    error_weights = np.empty((classes, size))
    log_normalisers = np.empty((classes, kinds))
    error = np.empty(size)
    products = np.empty(kinds)
    for t in range(len(x)):
        count, pattern_changed = _mark_observed(x[t], observed)
        if pattern_changed or t == 0:
            for c in range(classes):
                _copy_observed_scale(scales[c], observed, factors[c])
                _univariate_constants(factors[c], groups, error_weights[c], log_normalisers[c])
                half_log_dets[c] = cholesky(factors[c], size)
        for c in range(classes):
            # Multiplying a group's univariate terms together leaves one log for each group.
            for kind in range(kinds):
                products[kind] = 1.0
            for k in range(size):
                clipped = min(max(x[t, k] - centres[c, k], -_MAX_ERROR), _MAX_ERROR)
                error[k] = clipped if observed[k] else 0.0
                products[groups[k] + 1] *= 1 + error[k] ** 2 * error_weights[c, k]
            for kind in range(1, kinds):
                tail = (_FREEDOM + 1) / 2 * math.log(min(products[kind], _MAX_PRODUCT))
                out[kind, t, c] = log_normalisers[c, kind] - tail

            forward_substitute(factors[c], error, size)
            distance = 0.0
            for k in range(size):
                distance += error[k] ** 2
            joint_tail = (_FREEDOM + count) / 2 * math.log1p(distance / _FREEDOM)
            out[0, t, c] = -half_log_dets[c] - joint_tail
    return out


@inlined
def _mark_observed(row: Array, observed: Array) -> tuple[int, bool]:
    """Flag the row's observed features. Returns their number, and whether any flag changed."""
    count = 0
    changed = False
    for k in range(len(row)):
        is_observed = not math.isnan(row[k])
        changed |= is_observed != observed[k]
        observed[k] = is_observed
        if is_observed:
            count += 1
    return count, changed


@inlined
def _copy_observed_scale(scale: Array, observed: Array, out: Array) -> None:
    """Copy a scale's lower triangle, with the identity's row and column for each missing feature.

    Given an error of zero, such a feature adds nothing to the distance or the log determinant.
    """
    for k in range(len(observed)):
        for m in range(k + 1):
            if observed[k] and observed[m]:
                out[k, m] = scale[k, m]
            else:
                out[k, m] = 1.0 if k == m else 0.0


@inlined
def _univariate_constants(
    scale: Array, groups: Array, error_weights: Array, log_normalisers: Array
) -> None:
    """Set each feature's 1 / (freedom * sd^2), and each group's sum of -log(sd)."""
    for kind in range(len(log_normalisers)):
        log_normalisers[kind] = 0.0
    for k in range(len(groups)):
        error_weights[k] = 1 / (_FREEDOM * scale[k, k])
        log_normalisers[groups[k] + 1] -= 0.5 * math.log(scale[k, k])

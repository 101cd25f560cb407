"""The closed-form shrinkage rules, applied to a list of detail levels, finest first.

`shrink_levels` estimates the noise sd and divides the levels by it. The rules see unit noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from bayeswave.core.typing import Array
from bayeswave.shrinkage import laplace
from bayeswave.shrinkage.settings import ShrinkageSettings, rule_of
from bayeswave.wavelets.thresholds import (
    apply_threshold,
    robust_sd,
    sure_threshold,
    universal_threshold,
)

#: The shrunk levels, and by name the values that the rule chose for each level.
Shrunk = tuple[list[Array], dict[str, Any]]

_THRESHOLDS = {"universal": universal_threshold, "sure": sure_threshold}
# The logs of the fitted c1 and c2 are clipped to this range, which keeps them positive and finite.
_LOG_CONSTANT_RANGE = (-20, 200)
# The noise sd is taken to be at least this share of the largest coefficient. Anything less is
# rounding error, and at this floor next to nothing is shrunk.
_MIN_RELATIVE_SD = 1e-14
# If all coefficients are zero, this floor avoids a division by zero.
_MIN_SD = 1e-150


def shrink_levels(
    levels: list[Array], settings: ShrinkageSettings, rows: int, threshold: float | None = None
) -> Shrunk:
    """Estimate the noise and apply the method, to levels scaled as by an orthonormal transform.

    In such a transform the first level would have ``rows / 2`` coefficients. A `threshold`, in the
    units of the levels, takes the place of the method.
    """
    sd = _noise_sds(levels, settings)
    noise = {"noise sd": sd.tolist()}
    if threshold is None:
        threshold = settings.threshold
    if threshold is not None:
        shrunk = [apply_threshold(level, threshold, rule_of(settings)) for level in levels]
        return shrunk, noise | {"threshold": [threshold] * len(levels)}

    largest = max(np.abs(level).max() for level in levels)
    units = np.maximum(sd, max(_MIN_RELATIVE_SD * largest, _MIN_SD))
    scaled = [level / unit for level, unit in zip(levels, units, strict=True)]
    if settings.method == "ebayes":
        shrunk, chosen = _ebayes(scaled, settings)
    elif settings.method == "bayesthresh":
        counts = np.maximum(rows / 2.0 ** np.arange(1, len(levels) + 1), 1)
        c1 = None if settings.c1 is None else settings.c1 / units[0] ** 2
        shrunk, chosen = _bayesthresh(scaled, settings, counts, c1)
    else:
        shrunk, chosen = _apply_threshold(scaled, settings, _THRESHOLDS[settings.method])
        chosen["threshold"] = (sd * chosen["threshold"]).tolist()
    return [level * unit for level, unit in zip(shrunk, units, strict=True)], noise | chosen


def _noise_sds(levels: list[Array], settings: ShrinkageSettings) -> Array:
    """The noise sd at each level: as given, or from a median absolute deviation.

    For white noise, each method follows its implementation in R's wavethresh or EbayesThresh.
    """
    if settings.noise_sd is not None:
        sd = settings.noise_sd
    elif settings.noise == "correlated":
        return np.array([robust_sd(level, centred=False) for level in levels])
    elif settings.method == "ebayes":
        sd = robust_sd(levels[0], centred=False)
    elif settings.method == "bayesthresh":
        sd = robust_sd(levels[0])
    else:
        sd = robust_sd(np.concatenate(levels))
    return np.full(len(levels), sd)


def _apply_threshold(
    levels: list[Array], settings: ShrinkageSettings, choose: Callable[[Array], float]
) -> Shrunk:
    """Choose and apply one threshold for all levels, or one for each if the noise is correlated."""
    if settings.noise == "correlated":
        thresholds = [choose(level) for level in levels]
    else:
        thresholds = [choose(np.concatenate(levels))] * len(levels)
    shrunk = [
        apply_threshold(level, threshold, rule_of(settings))
        for level, threshold in zip(levels, thresholds, strict=True)
    ]
    return shrunk, {"threshold": thresholds}


def _ebayes(levels: list[Array], settings: ShrinkageSettings) -> Shrunk:
    """The posterior mean or median, under a spike-and-Laplace prior fitted to each level."""
    estimate = laplace.posterior_mean if rule_of(settings) == "mean" else laplace.posterior_median
    priors = [laplace.fit_prior(level, settings.rate) for level in levels]
    shrunk = [estimate(level, *prior) for level, prior in zip(levels, priors, strict=True)]
    return shrunk, {"inclusion": [w for w, _ in priors], "rate": [a for _, a in priors]}


def _bayesthresh(
    levels: list[Array], settings: ShrinkageSettings, counts: Array, c1: float | None
) -> Shrunk:
    """The rule of Abramovich, Sapatinas and Silverman (1998), whose slab is normal.

    A level whose entry in `counts` is m has the slab variance c1 / m^alpha and the inclusion
    probability min(1, c2 / m^beta). `c1` is in units of the noise variance. A constant that is not
    given is fitted by maximum marginal likelihood.
    """

    def prior(log_constants: Array) -> tuple[Array, Array]:
        """Each level's slab variance and inclusion probability."""
        variances = (c1 or np.exp(log_constants[0])) * counts**-settings.alpha
        inclusions = (settings.c2 or np.exp(log_constants[1])) * counts**-settings.beta
        return variances, np.minimum(inclusions, 1)

    def minus_log_likelihood(log_constants: Array) -> float:
        by_level = zip(levels, *prior(np.clip(log_constants, *_LOG_CONSTANT_RANGE)), strict=True)
        return -sum(
            float(np.logaddexp(*_log_joint_densities(x, variance, inclusion)).sum())
            for x, variance, inclusion in by_level
        )

    # The search starts from the c1 at which the coarsest slab has about its level's mean square.
    log_c1 = np.log1p(np.mean(levels[-1] ** 2) * counts[-1] ** settings.alpha)
    log_constants = np.array([log_c1, 1.0])
    if c1 is None or settings.c2 is None:
        search = optimize.minimize(minus_log_likelihood, log_constants, method="Nelder-Mead")
        log_constants = np.clip(search.x, *_LOG_CONSTANT_RANGE)
    variances, inclusions = prior(log_constants)

    shrunk = []
    for x, variance, inclusion in zip(levels, variances, inclusions, strict=True):
        slab, spike = _log_joint_densities(x, variance, inclusion)
        # Under the slab, the posterior is normal with mean factor * x and variance factor.
        factor = variance / (1 + variance)
        if rule_of(settings) == "mean":
            shrunk.append(special.expit(slab - spike) * factor * x)
        else:
            margin = special.ndtri((1 + np.exp(np.minimum(spike - slab, 0))) / 2)
            shrunk.append(np.sign(x) * np.maximum(factor * np.abs(x) - np.sqrt(factor) * margin, 0))
    return shrunk, {"inclusion": inclusions.tolist()}


def _log_joint_densities(x: Array, variance: float, inclusion: float) -> tuple[Array, Array]:
    """Return log p(x, slab) and log p(x, spike) for a normal slab, up to one constant."""
    slab = np.log(inclusion) - 0.5 * (np.log1p(variance) + x**2 / (1 + variance))
    spike = np.log(max(1 - inclusion, 1e-300)) - 0.5 * x**2
    return slab, spike

"""Shrinkage rules on a list of detail levels, finest first, each scaled to unit noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from bayeswave.core.typing import Array
from bayeswave.shrinkage import laplace
from bayeswave.shrinkage.settings import ShrinkageSettings, rule_of
from bayeswave.wavelets.thresholds import cut, robust_sd, sure_threshold, universal_threshold

#: The shrunk levels, and what the rule chose, in units of the noise.
Shrunk = tuple[list[Array], dict[str, Any]]


def thresholding(choose: Callable[[Array], float]) -> Callable[..., Shrunk]:
    """A rule that applies one threshold to all levels, or one to each for correlated noise."""

    def rule(levels: list[Array], settings: ShrinkageSettings, counts: Array) -> Shrunk:
        if settings.noise == "correlated":
            thresholds = [choose(level) for level in levels]
        else:
            thresholds = [choose(np.concatenate(levels))] * len(levels)
        shrunk = [cut(v, t, rule_of(settings)) for v, t in zip(levels, thresholds, strict=True)]
        return shrunk, {"threshold": thresholds}

    return rule


def ebayes(levels: list[Array], settings: ShrinkageSettings, counts: Array) -> Shrunk:
    """Each level under its own fitted Laplace prior."""
    estimate = laplace.posterior_mean if rule_of(settings) == "mean" else laplace.posterior_median
    priors = [laplace.fit_prior(level, settings.rate) for level in levels]
    shrunk = [estimate(level, *prior) for level, prior in zip(levels, priors, strict=True)]
    return shrunk, {"inclusion": [w for w, _ in priors], "rate": [a for _, a in priors]}


def bayesthresh(
    levels: list[Array], settings: ShrinkageSettings, counts: Array, c1: float | None = None
) -> Shrunk:
    """The rule of Abramovich, Sapatinas and Silverman. `c1` is in units of the noise variance.

    A level of m coefficients has slab variance c1 / m^alpha and inclusion min(1, c2 / m^beta).
    Constants that are not given maximise the marginal likelihood.
    """

    def prior(logs: Array) -> tuple[Array, Array]:
        variance = (c1 or np.exp(logs[0])) * counts**-settings.alpha
        return variance, np.minimum((settings.c2 or np.exp(logs[1])) * counts**-settings.beta, 1)

    def log_masses(x: Array, variance: float, inclusion: float) -> tuple[Array, Array]:
        slab = np.log(inclusion) - 0.5 * (np.log1p(variance) + x**2 / (1 + variance))
        return slab, np.log(max(1 - inclusion, 1e-300)) - 0.5 * x**2

    def cost(logs: Array) -> float:
        parts = zip(levels, *prior(np.clip(logs, -20, 200)), strict=True)
        return -sum(float(np.logaddexp(*log_masses(*part)).sum()) for part in parts)

    logs = np.array([np.log1p(np.mean(levels[-1] ** 2) * counts[-1] ** settings.alpha), 1.0])
    if c1 is None or settings.c2 is None:
        logs = np.clip(optimize.minimize(cost, logs, method="Nelder-Mead").x, -20, 200)
    shrunk = []
    for x, variance, inclusion in zip(levels, *prior(logs), strict=True):
        slab, spike = log_masses(x, variance, inclusion)
        kept = variance / (1 + variance)
        if rule_of(settings) == "mean":
            shrunk.append(special.expit(slab - spike) * kept * x)
        else:
            margin = special.ndtri((1 + np.exp(np.minimum(spike - slab, 0))) / 2)
            shrunk.append(np.sign(x) * np.maximum(kept * np.abs(x) - np.sqrt(kept) * margin, 0))
    return shrunk, {"inclusion": prior(logs)[1].tolist()}


def shrink_levels(
    levels: list[Array], settings: ShrinkageSettings, rows: int, threshold: float | None = None
) -> Shrunk:
    """Estimate the noise, and apply the method, at the scale of an orthonormal transform."""
    method, threshold = settings.method, settings.threshold if threshold is None else threshold
    sd = np.full(len(levels), settings.noise_sd or 0.0)
    if settings.noise_sd is None and settings.noise == "correlated":
        sd[:] = [robust_sd(level, centred=False) for level in levels]
    elif settings.noise_sd is None:
        pooled = method not in ("ebayes", "bayesthresh")
        sd[:] = robust_sd(np.concatenate(levels) if pooled else levels[0], method != "ebayes")
    found: dict[str, Any] = {"noise sd": sd.tolist()}
    if threshold is not None:
        shrunk = [cut(level, threshold, rule_of(settings)) for level in levels]
        return shrunk, found | {"threshold": [threshold] * len(levels)}
    # Noise far below the rounding of the coefficients is no noise, and nothing is shrunk.
    unit = np.maximum(sd, max(1e-14 * max(np.abs(level).max() for level in levels), 1e-150))
    scaled = [level / size for level, size in zip(levels, unit, strict=True)]
    counts = np.maximum(rows / 2.0 ** np.arange(1, len(levels) + 1), 1)
    if method == "bayesthresh":
        shrunk, chosen = bayesthresh(
            scaled, settings, counts, settings.c1 and settings.c1 / unit[0] ** 2
        )
    else:
        shrunk, chosen = _CHOOSERS[method](scaled, settings, counts)
    if "threshold" in chosen:
        chosen["threshold"] = (sd * chosen["threshold"]).tolist()
    return [level * size for level, size in zip(shrunk, unit, strict=True)], found | chosen


_CHOOSERS = {
    "universal": thresholding(universal_threshold),
    "sure": thresholding(sure_threshold),
    "ebayes": ebayes,
}

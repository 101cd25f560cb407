"""Likelihoods of a generalised linear model, as functions of the linear predictor eta.

`precision` is the Gamma's shape, or one over the normal's variance. A Gamma value marked
`censored` is only known to lie below y.
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array

GAMMA, NORMAL, BERNOULLI = 0, 1, 2
FAMILIES = {"gamma": GAMMA, "normal": NORMAL, "bernoulli": BERNOULLI}


@jit
def log_gamma_cdf(shape: float, z: float) -> float:
    """The log of the regularised lower incomplete gamma function, from its power series."""
    if z > shape + 12 * math.sqrt(shape) + 40:
        return 0.0
    term = total = 1.0
    k = shape
    while term > 1e-14 * total:
        k += 1
        term *= z / k
        total += term
    return shape * math.log(z) - z - math.lgamma(shape + 1) + math.log(total)


@jit
def eta_terms(family: int, y: Array, censored: Array, eta: Array, precision: float) -> float:
    """The log likelihood, without the terms that do not involve eta."""
    total = 0.0
    if family == GAMMA:
        for t in range(len(y)):
            ratio = y[t] * math.exp(-eta[t])
            if censored[t]:
                total += log_gamma_cdf(precision, precision * ratio)
            else:
                total -= precision * (ratio + eta[t])
    elif family == NORMAL:
        for t in range(len(y)):
            total -= 0.5 * precision * (y[t] - eta[t]) ** 2
    else:
        for t in range(len(y)):
            total += y[t] * eta[t] - max(eta[t], 0.0) - math.log1p(math.exp(-abs(eta[t])))
    return total


@jit
def pointwise(family: int, y: Array, censored: Array, eta: Array, precision: float) -> Array:
    """The whole log likelihood of each value."""
    out = np.empty(len(y))
    constant = precision * math.log(precision) - math.lgamma(precision)
    for t in range(len(y)):
        out[t] = eta_terms(family, y[t : t + 1], censored[t : t + 1], eta[t : t + 1], precision)
        if family == NORMAL:
            out[t] += 0.5 * math.log(precision / (2 * math.pi))
        elif family == GAMMA and not censored[t]:
            out[t] += constant + (precision - 1) * math.log(y[t])
    return out


@jit
def slopes(
    family: int, y: Array, censored: Array, eta: Array, precision: float
) -> tuple[Array, Array]:
    """The first and minus the second derivative in eta, both divided by the precision."""
    if family == NORMAL:
        return y - eta, np.ones(len(y))
    if family == BERNOULLI:
        p = 1 / (1 + np.exp(-eta))
        return y - p, np.maximum(p * (1 - p), 1e-6)
    curvature = y * np.exp(-eta)
    score = curvature - 1
    for t in range(len(y)):
        if censored[t]:
            z = precision * curvature[t]
            log_density = precision * math.log(z) - z - math.lgamma(precision)
            hazard = math.exp(log_density - log_gamma_cdf(precision, z))
            score[t] = -hazard / precision
            curvature[t] = max(hazard * (hazard + z - precision) / precision, 1e-6)
    return score, curvature


@jit
def update_precision(
    family: int,
    y: Array,
    censored: Array,
    eta: Array,
    weight: float,
    precision: float,
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> float:
    """Metropolis steps on the log precision, whose prior is normal with this (mean, sd)."""
    total, exact, calm = 0.0, 0, np.empty(len(y))
    for t in range(len(y)):
        if family == NORMAL:
            total -= 0.5 * (y[t] - eta[t]) ** 2
        elif censored[t]:
            calm[t - exact] = y[t] * math.exp(-eta[t])
            continue
        else:
            ratio = y[t] * math.exp(-eta[t])
            total += math.log(ratio) - ratio
        exact += 1
    width = 2.4 / math.sqrt(weight * len(y) / 2 + prior[1] ** -2)
    current, best = math.log(precision), -np.inf
    for attempt in range(7):
        proposal = current + (width * rng.standard_normal() if attempt else 0.0)
        value = math.exp(proposal)
        density = value * total
        density += exact * (
            proposal / 2 if family == NORMAL else value * proposal - math.lgamma(value)
        )
        for ratio in calm[: len(y) - exact]:
            density += log_gamma_cdf(value, value * ratio)
        density = weight * density - 0.5 * ((proposal - prior[0]) / prior[1]) ** 2
        if math.log(rng.random()) < density - best:
            current, best = proposal, density
    return math.exp(current)

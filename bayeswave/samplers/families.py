"""Likelihoods of a generalised linear model, as functions of the linear predictor eta.

`precision` is the shape of a Gamma or a negative binomial, or one over the squared scale of a
normal or a Student's t, which also has degrees of `freedom`. A Gamma value marked `censored` is
only known to lie below y.
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import student

GAMMA, NORMAL, BERNOULLI, POISSON, NEGATIVE_BINOMIAL, STUDENT = range(6)
FAMILIES = {
    "gamma": GAMMA,
    "normal": NORMAL,
    "bernoulli": BERNOULLI,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "student": STUDENT,
}


def information_scale(family: int, precision: float) -> float:
    """The factor that `slopes` leaves out, so that its result serves at any precision."""
    return precision if family in (GAMMA, NORMAL, STUDENT) else 1.0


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
def eta_terms(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> float:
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
    elif family == STUDENT:
        for t in range(len(y)):
            total -= (freedom + 1) / 2 * math.log1p(precision * (y[t] - eta[t]) ** 2 / freedom)
    elif family == POISSON:
        for t in range(len(y)):
            total += y[t] * eta[t] - math.exp(eta[t])
    elif family == NEGATIVE_BINOMIAL:
        for t in range(len(y)):
            total += y[t] * eta[t] - (y[t] + precision) * math.log1p(math.exp(eta[t]) / precision)
    else:
        for t in range(len(y)):
            total += y[t] * eta[t] - max(eta[t], 0.0) - math.log1p(math.exp(-abs(eta[t])))
    return total


@jit
def pointwise(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> Array:
    """The whole log likelihood of each value."""
    out, constant = np.empty(len(y)), 0.0
    if family == GAMMA:
        constant = precision * math.log(precision) - math.lgamma(precision)
    elif family == NORMAL:
        constant = 0.5 * math.log(precision / (2 * math.pi))
    elif family == STUDENT:
        constant = student.log_normaliser(freedom, 1.0) + 0.5 * math.log(precision)
    elif family == NEGATIVE_BINOMIAL:
        constant = -math.lgamma(precision)
    for t in range(len(y)):
        row = slice(t, t + 1)
        out[t] = eta_terms(family, y[row], censored[row], eta[row], precision, freedom)
        if censored[t]:
            continue
        out[t] += constant
        if family == GAMMA:
            out[t] += (precision - 1) * math.log(y[t])
        if family == NEGATIVE_BINOMIAL:
            out[t] += math.lgamma(y[t] + precision) - y[t] * math.log(precision)
        if family in (POISSON, NEGATIVE_BINOMIAL):
            out[t] -= math.lgamma(y[t] + 1)
    return out


@jit
def slopes(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> tuple[Array, Array]:
    """The first and minus the second derivative in eta, both over the `information_scale`.

    Student's t is not log-concave, so its second derivative is replaced by its expectation.
    """
    if family == NORMAL:
        return y - eta, np.ones(len(y))
    if family == STUDENT:
        score = (freedom + 1) * (y - eta) / (freedom + precision * (y - eta) ** 2)
        return score, np.full(len(y), (freedom + 1) / (freedom + 3))
    if family == POISSON:
        return y - np.exp(eta), np.exp(eta)
    if family == NEGATIVE_BINOMIAL:
        share = 1 / (1 + precision * np.exp(-eta))
        return y - (y + precision) * share, (y + precision) * share * (1 - share)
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
    """Metropolis steps on a Gamma's or normal's log precision, whose prior is normal (mean, sd)."""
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

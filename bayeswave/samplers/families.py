"""Likelihoods of a generalised linear model, as functions of the linear predictor eta.

    family               mean of y       precision
    normal, Student-t    eta             one over the squared scale
    Gamma                exp(eta)        the shape
    negative binomial    exp(eta)        the shape: the variance is mean + mean^2 / precision
    Poisson              exp(eta)        ignored
    Bernoulli            expit(eta)      ignored

Only the Student-t uses the degrees of `freedom`. Only a Gamma value can be marked as `censored`,
which means that it is known to lie below y.
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import student

#: Compiled functions take a family as one of these codes.
GAMMA, NORMAL, BERNOULLI, POISSON, NEGATIVE_BINOMIAL, STUDENT = range(6)
FAMILIES = {
    "gamma": GAMMA,
    "normal": NORMAL,
    "bernoulli": BERNOULLI,
    "poisson": POISSON,
    "negative_binomial": NEGATIVE_BINOMIAL,
    "student": STUDENT,
}

# A floor on the curvature of a Bernoulli or a censored row, which is otherwise lost in the tails.
_MIN_CURVATURE = 1e-6
# An update of the precision makes this many Metropolis steps.
_PRECISION_STEPS = 6


def information_scale(family: int, precision: float) -> float:
    """The factor on the log likelihood's derivatives that `score_and_curvature` leaves out.

    Without it, one quadratic expansion can serve while the precision changes.
    """
    return precision if family in (GAMMA, NORMAL, STUDENT) else 1.0


@jit
def log_gamma_cdf(shape: float, z: float) -> float:
    """Return the log of the regularised lower incomplete gamma function, from its power series."""
    # So far into the upper tail the probability rounds to one, and the series would be long.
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
def unnormalised_log_likelihood(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> float:
    """Return the log likelihood of all rows, without the terms that do not involve eta."""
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
    else:  # Bernoulli, with log(1 + exp(eta)) in a form that cannot overflow
        for t in range(len(y)):
            total += y[t] * eta[t] - max(eta[t], 0.0) - math.log1p(math.exp(-abs(eta[t])))
    return total


@jit
def pointwise_log_likelihood(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> Array:
    """Return each row's log likelihood, with all its normalising terms."""
    constant = 0.0
    if family == GAMMA:
        constant = precision * math.log(precision) - math.lgamma(precision)
    elif family == NORMAL:
        constant = 0.5 * math.log(precision / (2 * math.pi))
    elif family == STUDENT:
        constant = student.log_normaliser(freedom, 1.0) + 0.5 * math.log(precision)
    elif family == NEGATIVE_BINOMIAL:
        constant = -math.lgamma(precision)

    log_likelihoods = np.empty(len(y))
    for t in range(len(y)):
        row = slice(t, t + 1)
        log_likelihoods[t] = unnormalised_log_likelihood(
            family, y[row], censored[row], eta[row], precision, freedom
        )
        if censored[t]:  # its log probability is already complete
            continue
        log_likelihoods[t] += constant
        if family == GAMMA:
            log_likelihoods[t] += (precision - 1) * math.log(y[t])
        if family == NEGATIVE_BINOMIAL:
            log_likelihoods[t] += math.lgamma(y[t] + precision) - y[t] * math.log(precision)
        if family in (POISSON, NEGATIVE_BINOMIAL):
            log_likelihoods[t] -= math.lgamma(y[t] + 1)
    return log_likelihoods


@jit
def score_and_curvature(
    family: int, y: Array, censored: Array, eta: Array, precision: float, freedom: float = 0.0
) -> tuple[Array, Array]:
    """Return each row's score and curvature, both divided by the `information_scale`.

    These are the first derivative of the log likelihood in eta, and minus the second. A Student-t
    is not log-concave, so its curvature is replaced by its expectation, the Fisher information.
    """
    if family == NORMAL:
        return y - eta, np.ones(len(y))
    if family == STUDENT:
        score = (freedom + 1) * (y - eta) / (freedom + precision * (y - eta) ** 2)
        return score, np.full(len(y), (freedom + 1) / (freedom + 3))
    if family == POISSON:
        return y - np.exp(eta), np.exp(eta)
    if family == NEGATIVE_BINOMIAL:
        probability = 1 / (1 + precision * np.exp(-eta))
        trials = y + precision
        return y - trials * probability, trials * probability * (1 - probability)
    if family == BERNOULLI:
        probability = 1 / (1 + np.exp(-eta))
        return y - probability, np.maximum(probability * (1 - probability), _MIN_CURVATURE)

    # The Gamma remains. An uncensored row's curvature is its value over its mean.
    curvature = y * np.exp(-eta)
    score = curvature - 1
    for t in range(len(y)):
        if censored[t]:
            # The limit is z for a Gamma with a rate of one. The reversed hazard of log z is its
            # density over its distribution function.
            z = precision * curvature[t]
            log_density = precision * math.log(z) - z - math.lgamma(precision)
            hazard = math.exp(log_density - log_gamma_cdf(precision, z))
            score[t] = -hazard / precision
            curvature[t] = max(hazard * (hazard + z - precision) / precision, _MIN_CURVATURE)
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
    """Return the precision of a Gamma or a normal after some Metropolis steps on its log.

    `prior` is the (mean, sd) of the log precision's normal prior. The likelihood is raised to the
    power `weight`.
    """
    prior_mean, prior_sd = prior

    # The uncensored rows have a sufficient statistic. Censored ones are kept as limit over mean.
    statistic = 0.0
    censored_ratios = np.empty(len(y))
    censored_rows = 0
    for t in range(len(y)):
        if family == NORMAL:
            statistic -= 0.5 * (y[t] - eta[t]) ** 2
        elif censored[t]:
            censored_ratios[censored_rows] = y[t] * math.exp(-eta[t])
            censored_rows += 1
        else:
            ratio = y[t] * math.exp(-eta[t])
            statistic += math.log(ratio) - ratio
    uncensored_rows = len(y) - censored_rows

    # A step is 2.4 posterior sds, given that each row has an information of about a half.
    width = 2.4 / math.sqrt(weight * len(y) / 2 + prior_sd**-2)
    log_precision = math.log(precision)
    log_posterior = -np.inf
    # The first pass proposes the current value, and so only evaluates its density.
    for attempt in range(1 + _PRECISION_STEPS):
        log_proposal = log_precision
        if attempt > 0:
            log_proposal += width * rng.standard_normal()
        proposal = math.exp(log_proposal)
        if family == NORMAL:
            log_normaliser = log_proposal / 2
        else:
            log_normaliser = proposal * log_proposal - math.lgamma(proposal)
        log_likelihood = proposal * statistic + uncensored_rows * log_normaliser
        for ratio in censored_ratios[:censored_rows]:
            log_likelihood += log_gamma_cdf(proposal, proposal * ratio)
        proposed = weight * log_likelihood - 0.5 * ((log_proposal - prior_mean) / prior_sd) ** 2
        if math.log(rng.random()) < proposed - log_posterior:
            log_precision = log_proposal
            log_posterior = proposed
    return math.exp(log_precision)

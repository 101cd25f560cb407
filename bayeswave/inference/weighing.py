"""The weights of the members of a model average.

There are two rules. Members that estimate the same curve under the same noise are stacked, so as
to minimise the estimated squared error of their average. Models that differ in their likelihood
are weighted by their log scores, as in Bayes' rule.
"""

import numpy as np
from scipy import optimize, special

from bayeswave.core.floats import require_finite
from bayeswave.core.typing import Array

# A member with less weight changes the average too little to be worth sampling.
_MIN_WEIGHT = 0.02


def stein_weights(residuals: Array, degrees_of_freedom: Array) -> Array:
    """The weights that minimise Stein's (1981) unbiased estimate of the average's risk,

        |weights @ residuals|^2 + 2 * weights @ degrees_of_freedom.

    The weights are not negative and add up to 1. Very small ones are set to zero.

    `residuals` are over (member, row), in units of the noise's sd. The effective degrees of freedom
    of a posterior mean are the sum of its posterior variances, in the same units.
    """
    members = len(residuals)
    gram = residuals @ residuals.T
    penalties = 2 * degrees_of_freedom
    member_risks = np.diag(gram) + penalties
    require_finite(member_risks, "The errors that weigh the average")
    # The optimiser's tolerance is absolute, so the objective is scaled to be near 1.
    unit = np.min(member_risks) or 1.0
    optimum = optimize.minimize(
        lambda w: (w @ gram @ w + w @ penalties) / unit,
        np.full(members, 1 / members),
        jac=lambda w: (2 * gram @ w + penalties) / unit,
        bounds=[(0, 1)] * members,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12},
    ).x
    succeeded = np.isfinite(optimum).all() and abs(optimum.sum() - 1) < 1e-3
    if not succeeded:  # the best single member gets all the weight
        optimum = np.eye(members)[np.argmin(member_risks)]
    weights = np.where(optimum < _MIN_WEIGHT, 0, optimum.round(4))
    return weights / weights.sum()


def score_weights(log_scores: Array, prior: Array, tempering: float) -> Array:
    """Weights in proportion to ``prior * exp(tempering * log_scores)``.

    A `tempering` under 1 makes the weights more even, to allow for every model being misspecified.
    """
    return np.asarray(special.softmax(tempering * log_scores + np.log(prior)))


def leave_one_out_score(log_densities: Array) -> float:
    """The leave-one-out log score, from the pointwise log likelihood over (draw, row).

    By importance sampling, a row's density given all other rows is the harmonic mean of its
    densities over the draws. The score is the sum of the logarithms of these.
    """
    by_row = np.log(len(log_densities)) - special.logsumexp(-log_densities, axis=0)
    return float(np.sum(by_row))

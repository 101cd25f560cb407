"""How the members of an average get their weights.

There are two rules, because there are two things to compare. Members that estimate one curve under
one noise are stacked by their squared errors. Models that differ in their likelihood are weighed
by their log scores, as in Bayes' rule.
"""

import numpy as np
from scipy import optimize, special

from bayeswave.core.floats import require_finite
from bayeswave.core.typing import Array

# A member with less weight changes the average too little to be worth its draws.
_LEAST_WEIGHT = 0.02


def stein_weights(residuals: Array, degrees_of_freedom: Array) -> Array:
    """The weights that minimise Stein's (1981) unbiased estimate of the average's risk,

        |weights @ residuals|^2 + 2 * weights @ degrees_of_freedom.

    `residuals` are over (member, row), in units of the noise's sd. The degrees of freedom of a
    posterior mean are the sum of its posterior variances, in the same units.
    """
    count, products, penalties = len(residuals), residuals @ residuals.T, 2 * degrees_of_freedom
    risks = np.diag(products) + penalties
    require_finite(risks, "The errors that weigh the average")
    size = np.min(risks) or 1.0
    found = optimize.minimize(
        lambda w: (w @ products @ w + w @ penalties) / size,
        np.full(count, 1 / count),
        jac=lambda w: (2 * products @ w + penalties) / size,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12},
    ).x
    if not (np.isfinite(found).all() and abs(found.sum() - 1) < 1e-3):  # the optimiser failed
        found = np.eye(count)[np.argmin(risks)]
    weights = np.where(found < _LEAST_WEIGHT, 0, found.round(4))
    return weights / weights.sum()


def score_weights(log_scores: Array, prior: Array, tempering: float) -> Array:
    """Weights in proportion to ``prior * exp(tempering * log_scores)``.

    A `tempering` under 1 allows for what the scores cannot show, since every model is wrong.
    """
    return np.asarray(special.softmax(tempering * log_scores + np.log(prior)))


def leave_one_out(log_densities: Array) -> float:
    """The leave-one-out log score, by importance sampling from log densities over (draw, row)."""
    return float(np.sum(np.log(len(log_densities)) - special.logsumexp(-log_densities, axis=0)))

"""What a regression needs to know of the target's distribution, given eta and a precision.

Here `precision` is the one parameter that sets the scatter: the inverse variance of a normal, the
inverse squared scale of a Student-t, or the shape of a Gamma or a negative binomial. The Poisson
and the Bernoulli ignore it. The families themselves are in `response_families` and `counts`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from bayeswave.core.results import interval_levels
from bayeswave.core.typing import Array

# The Gauss-Hermite rule for expectations over a normal eta.
_NODES, _WEIGHTS = special.roots_hermitenorm(24)
# Nodes with a smaller share of the weight are skipped.
_NEGLIGIBLE_WEIGHT = 1e-9
# The variance of eta is capped at this value where it is exponentiated, to avoid overflow.
_MAX_ETA_VARIANCE = 50


class RowSummary(NamedTuple):
    """The mean, the sd and the ends of an equal-tailed interval, each at every row."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


class Response(ABC):
    """The distribution of y given eta and a precision, whose arrays broadcast together."""

    def observations(self, y: Array) -> tuple[Array, Array]:
        """The values that enter the likelihood, and flags for those that are left-censored."""
        return y, np.zeros(len(y), dtype=bool)

    @abstractmethod
    def link(self, y: Array) -> Array:
        """The target roughly on the scale of eta, for scaling priors and for pilot estimates."""

    @abstractmethod
    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """The expectation of y to a whole `power`."""

    @abstractmethod
    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        """The quantile of y at the probability Phi(score), where Phi is the standard normal cdf."""

    @abstractmethod
    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        """Draw independent values of y."""

    @abstractmethod
    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y). They differ where y is discrete or censored."""

    @abstractmethod
    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        """Summarise the predictive distribution of y, when eta is normal at each row.

        `precision` holds all the posterior's draws, and `prob` is the interval's probability.
        """

    def summarize_mean(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        """Summarise the distribution of E[y | eta], which leaves out the noise.

        The arguments are as for `summarize_target`. The precision is fixed at the harmonic mean of
        its draws, and the moments are found by Gauss-Hermite quadrature.
        """
        eta_sd = np.sqrt(eta_variance)
        fixed_precision = float(1 / np.mean(1 / precision))
        # Moments about the value at eta's mean lose less to rounding than moments about zero.
        centre = self.moment(eta_mean, fixed_precision)
        first_moment = np.zeros(len(eta_mean))
        second_moment = np.zeros(len(eta_mean))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            if weight > _NEGLIGIBLE_WEIGHT:
                deviation = self.moment(eta_mean + eta_sd * node, fixed_precision) - centre
                first_moment += weight * deviation
                second_moment += weight * deviation**2
        sd = np.sqrt(np.maximum(second_moment - first_moment**2, 0))
        # The expectation rises with eta, so its quantiles are its values at eta's quantiles.
        lower, upper = (
            self.moment(eta_mean + eta_sd * special.ndtri(tail), fixed_precision)
            for tail in interval_levels(prob)
        )
        return RowSummary(centre + first_moment, sd, lower, upper)


def relative_variance(eta_variance: Array, shape: Array) -> Array:
    """The squared coefficient of variation of exp(eta) G, for normal eta and Gamma G of mean one.

    It is exp(var eta) (1 + E[1 / shape]) - 1, with the expectation over draws of the `shape` of G.
    """
    return np.expm1(np.minimum(eta_variance, _MAX_ETA_VARIANCE) + np.log1p(np.mean(1 / shape)))

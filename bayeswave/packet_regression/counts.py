"""The Poisson and negative binomial distributions of a target that is a count.

The negative binomial has mean m = exp(eta) and variance m + m^2 / shape. The Poisson is computed as
a negative binomial with a huge shape. `response.Response` says what each method computes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayeswave.core.jit import jit
from bayeswave.core.results import interval_levels
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.response import Response, RowSummary, relative_variance

# A negative binomial with this shape is Poisson to within rounding error.
_POISSON_SHAPE = 1e15
# Above this mean, quantiles come from the Gamma with the same mean and variance. It misses the ends
# of a 90% interval by under a third of a count.
_LARGE_MEAN = 200.0
# Normal scores are clipped to this size, so that a sum of probabilities can reach Phi(score).
_MAX_SCORE = 7
# Past the mean, a sum of probabilities stops at a term this small, which rounding would lose.
_NEGLIGIBLE_PROBABILITY = 1e-18


@storable
@dataclass(frozen=True)
class CountResponse(Response):
    """y has mean exp(eta). It is Poisson if `poisson` is true, and otherwise negative binomial."""

    poisson: bool

    def link(self, y: Array) -> Array:
        """log(y + 1/2); or for rare counts, the standardised counts plus the log of their mean.

        The logs of rare counts vary too little to scale the priors by. For Poisson counts, the
        standardised values are the Pearson residuals about the overall rate.
        """
        if y.mean() >= 1:
            return np.log(y + 0.5)
        return np.log(y.mean()) + (y - y.mean()) / y.std()

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """Add up the factorial moments, weighted by Stirling numbers of the second kind."""
        shape = self._shape(precision)
        total = np.zeros(1)
        factorial_moment = np.ones(1)
        for k in range(1, power + 1):
            factorial_moment = factorial_moment * np.exp(eta) * (1 + (k - 1) / shape)
            total = total + special.stirling2(power, k) * factorial_moment
        return total

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        probability = special.ndtr(np.clip(score, -_MAX_SCORE, _MAX_SCORE))
        return _negative_binomial_quantile(np.exp(eta), self._shape(precision), probability)

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        shape = self._shape(precision)
        return rng.poisson(rng.gamma(shape, np.exp(eta) / shape)).astype(float)

    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        def probability_below(count: Array) -> Array:
            """P(Y < count), for a count of at least one."""
            if self.poisson:
                return special.gammaincc(count, np.exp(eta))
            return special.betainc(precision, count, 1 / (1 + np.exp(eta) / precision))

        return np.where(y > 0, probability_below(np.maximum(y, 1)), 0), probability_below(y + 1)

    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        """Approximate the mixture over eta by the negative binomial with the same two moments."""
        overdispersion = relative_variance(eta_variance, self._shape(precision))
        mean = np.exp(eta_mean + eta_variance / 2)
        sd = np.sqrt(mean + overdispersion * mean**2)
        lower, upper = (
            _negative_binomial_quantile(mean, 1 / overdispersion, tail)
            for tail in interval_levels(prob)
        )
        return RowSummary(mean, sd, lower, upper)

    def _shape(self, precision: Array | float) -> Array:
        return np.where(self.poisson, _POISSON_SHAPE, precision)


def _negative_binomial_quantile(mean: Array, shape: Array, probability: Array | float) -> Array:
    """The least count at which the cdf reaches the `probability`; approximate for a large mean."""
    mean, shape, probability = np.broadcast_arrays(mean, shape, probability)
    large = mean > _LARGE_MEAN
    quantiles = np.empty(mean.shape)
    quantiles[~large] = _quantile_by_summing(mean[~large], shape[~large], probability[~large])
    gamma_shape = 1 / (1 / mean[large] + 1 / shape[large])
    unit_scale_quantiles = special.gammaincinv(gamma_shape, probability[large])
    quantiles[large] = np.round(unit_scale_quantiles * mean[large] / gamma_shape)
    return quantiles


@jit
def _quantile_by_summing(mean: Array, shape: Array, probability: Array) -> Array:
    """Add the probabilities of the counts 0, 1, 2, ... until their sum reaches `probability`."""
    counts = np.zeros(len(mean))
    for t in range(len(mean)):
        mass = math.exp(-shape[t] * math.log1p(mean[t] / shape[t]))
        cdf = mass
        while cdf < probability[t] and (mass > _NEGLIGIBLE_PROBABILITY or counts[t] < mean[t]):
            mass *= (counts[t] + shape[t]) / (counts[t] + 1) * mean[t] / (mean[t] + shape[t])
            cdf += mass
            counts[t] += 1
    return counts

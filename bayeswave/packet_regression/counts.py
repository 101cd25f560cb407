"""The distribution of a count, given the linear predictor eta and a shape."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayeswave.core.jit import jit
from bayeswave.core.results import tails
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# A negative binomial of this shape is Poisson to rounding error.
_POISSON_SHAPE = 1e15
# Above this mean, a Gamma with the same two moments misses a 90% end by under a third of a count.
_LARGE_MEAN = 200.0


@storable
@dataclass(frozen=True)
class CountResponse:
    """y is Poisson or negative binomial with mean exp(eta). Its methods are the Gamma's."""

    poisson: bool

    def observations(self, y: Array) -> tuple[Array, Array]:
        return y, np.zeros(len(y), dtype=bool)

    def link(self, y: Array) -> Array:
        # One scoring step from the overall rate gives rare counts a spread that their logs lack.
        return np.log(y + 0.5) if y.mean() >= 1 else np.log(y.mean()) + (y - y.mean()) / y.std()

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """From the factorial moments, by Stirling's numbers of the second kind."""
        total, factorial = np.zeros(1), np.ones(1)
        for k in range(1, power + 1):
            factorial = factorial * np.exp(eta) * (1 + (k - 1) / self._shape(precision))
            total = total + special.stirling2(power, k) * factorial
        return total

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return _quantile(np.exp(eta), self._shape(precision), special.ndtr(np.clip(score, -7, 7)))

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        shape = self._shape(precision)
        return rng.poisson(rng.gamma(shape, np.exp(eta) / shape)).astype(float)

    def chances(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        def below(count: Array) -> Array:
            if self.poisson:
                return special.gammaincc(count, np.exp(eta))
            return special.betainc(precision, count, 1 / (1 + np.exp(eta) / precision))

        return np.where(y > 0, below(np.maximum(y, 1)), 0), below(y + 1)

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        """From the negative binomial with the same moments."""
        excess = np.expm1(np.minimum(variance, 50) + np.log1p(np.mean(1 / self._shape(precision))))
        first = np.exp(mean + variance / 2)
        lower, upper = (_quantile(first, 1 / excess, tail) for tail in tails(prob))
        return first, (np.sqrt(first + excess * first**2), lower, upper)

    def _shape(self, precision: Array | float) -> Array:
        return np.where(self.poisson, _POISSON_SHAPE, precision)


def _quantile(mean: Array, shape: Array, chance: Array | float) -> Array:
    """The least count that a negative binomial stays within, with this chance."""
    mean, shape, chance = np.broadcast_arrays(mean, shape, chance)
    out, large = np.empty(mean.shape), mean > _LARGE_MEAN
    out[~large] = _by_summing(mean[~large], shape[~large], chance[~large])
    matched = 1 / (1 / mean[large] + 1 / shape[large])
    out[large] = np.round(special.gammaincinv(matched, chance[large]) * mean[large] / matched)
    return out


@jit
def _by_summing(mean: Array, shape: Array, chance: Array) -> Array:
    out = np.zeros(len(mean))
    for t in range(len(mean)):
        total = term = math.exp(-shape[t] * math.log1p(mean[t] / shape[t]))
        while total < chance[t] and (term > 1e-18 or out[t] < mean[t]):
            term *= (out[t] + shape[t]) / (out[t] + 1) * mean[t] / (mean[t] + shape[t])
            total += term
            out[t] += 1
    return out

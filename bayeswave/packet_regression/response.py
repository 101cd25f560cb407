"""The distribution of the target, given the linear predictor eta and a precision."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from bayeswave.core.results import tails
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

Spread = tuple[Array, Array, Array]
_NODES, _WEIGHTS = special.roots_hermitenorm(24)


@storable
@dataclass(frozen=True)
class GammaResponse:
    """y + `shift` is Gamma with mean exp(eta). A value below `calm` is reported as zero."""

    shift: float = 0.0
    calm: float = 0.0

    def observations(self, y: Array) -> tuple[Array, Array]:
        """The values that the likelihood sees, and which of them are only upper limits."""
        censored = (y < self.calm) | (y == 0)
        return np.where(censored, self.calm, y) + self.shift, censored

    def link(self, y: Array) -> Array:
        """The target on the scale of eta."""
        return np.log(self.observations(y)[0])

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """The expectation of y to a whole power."""
        scale, total = np.exp(eta) / precision, np.zeros(1)
        for k in range(power + 1):
            above = special.gammaincc(precision + k, (self.calm + self.shift) / scale)
            raw = special.poch(precision, k) * scale**k * above
            total = total + comb(power, k) * (-self.shift) ** (power - k) * raw
        return np.maximum(total, 0)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        """The value that lies as far into the distribution as a standard normal `score`."""
        unit = special.gammaincinv(precision, special.ndtr(np.clip(score, -8, 8))) / precision
        y = np.exp(eta) * unit - self.shift
        return np.where(y < self.calm, 0.0, y)

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        """The mean and spread of y when eta is uncertain, from the Gamma with the same moments."""
        eta = mean + variance / 2
        shape = 1 / np.expm1(np.minimum(variance, 50) + np.log1p(np.mean(1 / precision)))
        first, second = self.moment(eta, shape), self.moment(eta, shape, 2)
        lower, upper = (self.quantile(eta, shape, special.ndtri(tail)) for tail in tails(prob))
        return first, (np.sqrt(np.maximum(second - first**2, 0)), lower, upper)


@storable
@dataclass(frozen=True)
class NormalResponse:
    """y is normal with mean eta."""

    def observations(self, y: Array) -> tuple[Array, Array]:
        return y, np.zeros(len(y), dtype=bool)

    def link(self, y: Array) -> Array:
        return y

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        noise = [float(special.factorial2(k - 1)) if k else 1.0 for k in range(0, power + 1, 2)]
        terms = [
            comb(power, 2 * i) * eta ** (power - 2 * i) * size / precision**i
            for i, size in enumerate(noise)
        ]
        return np.sum(terms, axis=0)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return eta + score / np.sqrt(precision)

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        sd = np.sqrt(variance + np.mean(1 / precision))
        lower, upper = (mean + sd * special.ndtri(tail) for tail in tails(prob))
        return mean, (sd, lower, upper)


@storable
@dataclass(frozen=True)
class BernoulliResponse:
    """y is 1 with log odds eta. Predictions describe that probability, not the 0 or 1."""

    def observations(self, y: Array) -> tuple[Array, Array]:
        return y, np.zeros(len(y), dtype=bool)

    def link(self, y: Array) -> Array:
        # One scoring step from the overall rate.
        rate = np.clip(y.mean(), 0.05, 0.95)
        return special.logit(rate) + (y - rate) / (rate * (1 - rate))

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        return special.expit(eta) + 0 * precision

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return special.expit(eta)

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        return expected(self, mean, variance, precision, prob)


Response = GammaResponse | NormalResponse | BernoulliResponse


def expected(
    response: Response, mean: Array, variance: Array, precision: Array, prob: float
) -> tuple[Array, Spread]:
    """The mean and spread of y's expectation, without the noise, when eta is normal."""
    sd, typical = np.sqrt(variance), float(1 / np.mean(1 / precision))
    first, second = np.zeros(len(mean)), np.zeros(len(mean))
    centre = response.moment(mean, typical)
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        if weight > 1e-9:
            change = response.moment(mean + sd * node, typical) - centre
            first, second = first + weight * change, second + weight * change**2
    lower, upper = (response.moment(mean + sd * special.ndtri(p), typical) for p in tails(prob))
    return centre + first, (np.sqrt(np.maximum(second - first**2, 0)), lower, upper)


def calm_threshold(y: Array) -> float:
    """Where an instrument starts to turn: just under its least reading, if it reports zeros."""
    readings = np.unique(y[y > 0])
    if y.min() > 0 or len(readings) == 0:
        return 0.0
    step = readings[1] - readings[0] if len(readings) > 1 else readings[0]
    return float(readings[0] - min(step, readings[0]) / 2)

"""The distribution of the target, given the linear predictor eta and a precision."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from bayeswave.core.errors import InputError
from bayeswave.core.results import tails
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.counts import CountResponse

Spread = tuple[Array, Array, Array]
_NODES, _WEIGHTS = special.roots_hermitenorm(24)
_SCORES = np.linspace(-7, 7, 1401)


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

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        """Independent values of y."""
        y = rng.gamma(precision, np.exp(eta) / precision) - self.shift
        return np.where(y < self.calm, 0.0, y)

    def chances(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        """The probability of a value below y, and of one up to y."""
        values, censored = self.observations(y)
        up_to = special.gammainc(precision, precision * values * np.exp(-eta))
        return np.where(censored, 0, up_to), up_to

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
        noise = [self._even_moment(k) for k in range(0, power + 1, 2)]
        terms = [
            comb(power, 2 * i) * eta ** (power - 2 * i) * size / precision**i
            for i, size in enumerate(noise)
        ]
        return np.sum(terms, axis=0)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return eta + score / np.sqrt(precision)

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        return self.quantile(eta, precision, rng.standard_normal(eta.shape))

    def chances(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        below = special.ndtr((y - eta) * np.sqrt(precision))
        return below, below

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        sd = np.sqrt(variance + np.mean(1 / precision))
        lower, upper = (mean + sd * special.ndtri(tail) for tail in tails(prob))
        return mean, (sd, lower, upper)

    def _even_moment(self, power: int) -> float:
        return float(np.prod(np.arange(1, power, 2)))


@storable
@dataclass(frozen=True)
class StudentResponse(NormalResponse):
    """y is Student's t about eta. Predictions take `freedom` at its posterior median."""

    freedom: float = 4.0

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        # The map from a normal score is smooth, and its inverse function is dear.
        values = np.arcsinh(special.stdtrit(self.freedom, special.ndtr(_SCORES)))
        return eta + np.sinh(np.interp(score, _SCORES, values)) / np.sqrt(precision)

    def chances(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        below = special.stdtr(self.freedom, (y - eta) * np.sqrt(precision))
        return below, below

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        noise = np.mean(1 / precision)
        ends = special.stdtrit(self.freedom, tails(prob)[1]), special.ndtri(tails(prob)[1])
        half = np.sqrt(noise * ends[0] ** 2 + variance * ends[1] ** 2)
        return mean, (np.sqrt(variance + noise * self._even_moment(2)), mean - half, mean + half)

    def _even_moment(self, power: int) -> float:
        if power >= self.freedom:
            raise InputError(
                f"The noise has {self.freedom:.3g} degrees of freedom, so y to the power {power} "
                "has no mean. Lower power."
            )
        widening = np.prod(self.freedom / (self.freedom - np.arange(2, power + 1, 2)))
        return float(super()._even_moment(power) * widening)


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

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (rng.random(eta.shape) < special.expit(eta))

    def chances(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        zero = special.expit(-eta)
        return y * zero, np.where(y == 1, 1, zero)

    def predictive(
        self, mean: Array, variance: Array, precision: Array, prob: float
    ) -> tuple[Array, Spread]:
        return expected(self, mean, variance, precision, prob)


Response = GammaResponse | NormalResponse | BernoulliResponse | CountResponse


def plain_response(family: str) -> Response:
    """The family's response, before anything is learned from the data."""
    responses: dict[str, Response] = {
        "gamma": GammaResponse(),
        "normal": NormalResponse(),
        "student": StudentResponse(),
        "bernoulli": BernoulliResponse(),
        "poisson": CountResponse(poisson=True),
        "negative_binomial": CountResponse(poisson=False),
    }
    return responses[family]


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

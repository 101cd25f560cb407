"""The Gamma, normal, Student-t and Bernoulli distributions of the target.

`response.Response` says what each method computes. The families for counts are in `counts`.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import special

from bayeswave.core.errors import InputError
from bayeswave.core.results import interval_levels
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.counts import CountResponse
from bayeswave.packet_regression.response import Response, RowSummary, relative_variance

# A Gamma's normal scores are clipped to this size. Not far beyond it, Phi(score) rounds to one.
_MAX_SCORE = 8
# The normal scores at which the Student-t's quantile function is tabulated.
_TABULATED_SCORES = np.linspace(-7, 7, 1401)
# The Bernoulli's `link` keeps the overall rate within these bounds, since it divides by p (1 - p).
_RATE_BOUNDS = (0.05, 0.95)


@storable
@dataclass(frozen=True)
class GammaResponse(Response):
    """y + `shift` is Gamma with mean exp(eta), and a value below `calm` is reported as zero."""

    shift: float = 0.0
    calm: float = 0.0

    def observations(self, y: Array) -> tuple[Array, Array]:
        """The shifted values. A calm is censored, and takes the value of its upper limit."""
        censored = (y < self.calm) | (y == 0)
        return np.where(censored, self.calm, y) + self.shift, censored

    def link(self, y: Array) -> Array:
        shifted, _ = self.observations(y)
        return np.log(shifted)

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """E[(G - shift)^power; G > calm + shift] for the Gamma variable G, expanded binomially."""
        scale = np.exp(eta) / precision
        total = np.zeros(1)
        for k in range(power + 1):
            share_above_calm = special.gammaincc(precision + k, (self.calm + self.shift) / scale)
            partial_moment = special.poch(precision, k) * scale**k * share_above_calm
            total = total + comb(power, k) * (-self.shift) ** (power - k) * partial_moment
        return np.maximum(total, 0)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        probability = special.ndtr(np.clip(score, -_MAX_SCORE, _MAX_SCORE))
        ratio_to_mean = special.gammaincinv(precision, probability) / precision
        return self._reported(np.exp(eta) * ratio_to_mean)

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        return self._reported(rng.gamma(precision, np.exp(eta) / precision))

    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        shifted, censored = self.observations(y)
        cdf = special.gammainc(precision, precision * shifted * np.exp(-eta))
        return np.where(censored, 0, cdf), cdf

    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        """Approximate the mixture over eta by the Gamma with the same mean and variance."""
        log_mean = eta_mean + eta_variance / 2
        shape = 1 / relative_variance(eta_variance, precision)
        mean = self.moment(log_mean, shape)
        sd = np.sqrt(np.maximum(self.moment(log_mean, shape, 2) - mean**2, 0))
        lower, upper = (
            self.quantile(log_mean, shape, special.ndtri(tail)) for tail in interval_levels(prob)
        )
        return RowSummary(mean, sd, lower, upper)

    def _reported(self, gamma_values: Array) -> Array:
        """The readings y that correspond to values of the Gamma variable."""
        y = gamma_values - self.shift
        return np.where(y < self.calm, 0.0, y)


@storable
@dataclass(frozen=True)
class NormalResponse(Response):
    """y is normal with mean eta."""

    def link(self, y: Array) -> Array:
        return y

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        """E[(eta + noise)^power], expanded binomially. The noise's odd moments are zero."""
        terms = [
            comb(power, k) * eta ** (power - k) * self._noise_moment(k) / precision ** (k // 2)
            for k in range(0, power + 1, 2)
        ]
        return np.sum(terms, axis=0)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return eta + score / np.sqrt(precision)

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        return self.quantile(eta, precision, rng.standard_normal(eta.shape))

    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        cdf = special.ndtr((y - eta) * np.sqrt(precision))
        return cdf, cdf

    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        sd = np.sqrt(eta_variance + np.mean(1 / precision))
        lower, upper = (eta_mean + sd * special.ndtri(tail) for tail in interval_levels(prob))
        return RowSummary(eta_mean, sd, lower, upper)

    def _noise_moment(self, power: int) -> float:
        """The moment of an even `power` of noise with scale one: 1 * 3 * ... * (power - 1)."""
        return float(np.prod(np.arange(1, power, 2)))


@storable
@dataclass(frozen=True)
class StudentResponse(NormalResponse):
    """y is Student-t with centre eta. A fit sets `freedom` to its posterior median."""

    freedom: float = 4.0

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        # The inverse cdf is slow, so it is interpolated, on a scale that compresses the tails.
        table = np.arcsinh(special.stdtrit(self.freedom, special.ndtr(_TABULATED_SCORES)))
        return eta + np.sinh(np.interp(score, _TABULATED_SCORES, table)) / np.sqrt(precision)

    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        cdf = special.stdtr(self.freedom, (y - eta) * np.sqrt(precision))
        return cdf, cdf

    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        """Approximate the interval by adding the squared half-widths of the noise and of eta."""
        squared_scale = np.mean(1 / precision)
        _, upper_tail = interval_levels(prob)
        t_quantile = special.stdtrit(self.freedom, upper_tail)
        normal_quantile = special.ndtri(upper_tail)
        half_width = np.sqrt(squared_scale * t_quantile**2 + eta_variance * normal_quantile**2)
        sd = np.sqrt(eta_variance + squared_scale * self._noise_moment(2))
        return RowSummary(eta_mean, sd, eta_mean - half_width, eta_mean + half_width)

    def _noise_moment(self, power: int) -> float:
        """The normal's moment, times freedom / (freedom - k) for each even k from 2 to `power`."""
        if power >= self.freedom:
            raise InputError(
                f"The noise has {self.freedom:.3g} degrees of freedom, so y to the power {power} "
                "has no mean. Lower power."
            )
        inflation = np.prod(self.freedom / (self.freedom - np.arange(2, power + 1, 2)))
        return float(super()._noise_moment(power) * inflation)


@storable
@dataclass(frozen=True)
class BernoulliResponse(Response):
    """y is 1 with log odds eta, and otherwise 0.

    `quantile` and `summarize_target` describe the probability of a 1, and not the outcome.
    """

    def link(self, y: Array) -> Array:
        """The working response of one Fisher scoring step from the overall rate."""
        rate = np.clip(y.mean(), *_RATE_BOUNDS)
        return special.logit(rate) + (y - rate) / (rate * (1 - rate))

    def moment(self, eta: Array, precision: Array | float, power: int = 1) -> Array:
        # The precision only lends its shape to the result, as it does in the other families.
        return special.expit(eta) + np.zeros_like(precision)

    def quantile(self, eta: Array, precision: Array | float, score: Array | float) -> Array:
        return special.expit(eta)

    def draw(self, eta: Array, precision: Array, rng: np.random.Generator) -> Array:
        return (rng.random(eta.shape) < special.expit(eta)).astype(float)

    def cdf_bounds(self, y: Array, eta: Array, precision: float) -> tuple[Array, Array]:
        probability_of_zero = special.expit(-eta)
        return np.where(y == 1, probability_of_zero, 0), np.where(y == 1, 1, probability_of_zero)

    def summarize_target(
        self, eta_mean: Array, eta_variance: Array, precision: Array, prob: float
    ) -> RowSummary:
        return self.summarize_mean(eta_mean, eta_variance, precision, prob)


def default_response(family: str) -> Response:
    """The family's response, before anything such as a shift is estimated from the data."""
    responses: dict[str, Response] = {
        "gamma": GammaResponse(),
        "normal": NormalResponse(),
        "student": StudentResponse(),
        "bernoulli": BernoulliResponse(),
        "poisson": CountResponse(poisson=True),
        "negative_binomial": CountResponse(poisson=False),
    }
    return responses[family]


def calm_threshold(y: Array, declared: float | None) -> float:
    """The speed below which the anemometer reads zero.

    If y has zeros, it is estimated as half a step of the instrument below the least positive
    reading. Otherwise it is zero. A `declared` threshold replaces the estimate if it is higher.
    """
    readings = np.unique(y[y > 0])
    estimate = 0.0
    if y.min() <= 0 and len(readings) > 0:
        least = readings[0]
        step = readings[1] - least if len(readings) > 1 else least
        estimate = float(least - min(step, least) / 2)
    return max(declared or 0.0, estimate)

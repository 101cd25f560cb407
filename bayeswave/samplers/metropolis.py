"""Priors of single numbers, and the parts of a random-walk Metropolis step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array

#: The share of one-dimensional Metropolis proposals that should be accepted.
ACCEPTANCE = 0.4
# Each step's sd is multiplied by a lognormal factor with this sd. A scale that may be nil has a
# posterior that is far wider at one end than at the other.
WIDTH_SPREAD = 0.7
# They read the same backwards, which makes `move_each` reversible.
_UNTUNED_WIDTHS = (2.0, 0.5, 0.12, 0.03, 0.12, 0.5, 2.0)
#: The log of a scale that is as good as zero; and the log odds of a share that is as good as one.
LOG_OF_NIL, _LOG_ODDS_OF_ALL = -115.0, 27.0


class Prior(ABC):
    """A distribution with the name and the parameters of PyMC's. Steps move it on a free scale."""

    @abstractmethod
    def log_density(self, free: Any) -> Any:
        """On the free scale, but for a constant."""

    @abstractmethod
    def centred_on(self, value: float) -> "Prior":
        """The same spread about another typical value."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """A random value near the typical one."""

    def to_free(self, value: Any) -> Any:
        """A value on the whole real line."""
        return value

    def from_free(self, free: Any) -> Any:
        """The inverse of `to_free`."""
        return free

    def to_finite_free(self, value: Any) -> Any:
        """`to_free`, also for a value at the end of the support, where an edit may have put it."""
        with np.errstate(divide="ignore"):
            free = self.to_free(np.asarray(value, dtype=float))
        return np.nan_to_num(free, nan=np.nan, neginf=LOG_OF_NIL, posinf=_LOG_ODDS_OF_ALL)

    def log_slope(self, free: Any) -> Any:
        """The log of the derivative of `from_free`."""
        return 0 * free


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """The normal distribution. Its parameters may be arrays."""

    mu: Any
    sigma: Any

    def log_density(self, free: Any) -> Any:
        return -0.5 * ((free - self.mu) / self.sigma) ** 2

    def centred_on(self, value: float) -> "Prior":
        return replace(self, mu=self.to_free(value) + 0 * self.mu)

    def start(self, rng: np.random.Generator) -> Any:
        return self.from_free(rng.normal(self.mu, self.sigma / 4))


@dataclass(frozen=True, eq=False)
class LogNormal(Normal):
    """A scale whose logarithm is normal."""

    @classmethod
    def about(cls, median: Any, log_sd: Any) -> "LogNormal":
        """With this median."""
        return cls(np.log(median), log_sd)

    def to_free(self, value: Any) -> Any:
        return np.log(value)

    def from_free(self, free: Any) -> Any:
        return np.exp(free)

    def log_slope(self, free: Any) -> Any:
        return free


@dataclass(frozen=True, eq=False)
class LogitNormal(Normal):
    """A share whose log odds are normal."""

    @classmethod
    def about(cls, median: float, log_odds_sd: float) -> "LogitNormal":
        """With this median."""
        return cls(logit(median), log_odds_sd)

    def to_free(self, value: Any) -> Any:
        return logit(value)

    def from_free(self, free: Any) -> Any:
        return expit(free)

    def log_slope(self, free: Any) -> Any:
        return log_expit(free) + log_expit(-free)


@dataclass(frozen=True, eq=False)
class Gamma(Prior):
    """With the shape `alpha` and the rate `beta`."""

    alpha: float
    beta: float

    def log_density(self, free: Any) -> Any:
        return self.alpha * free - self.beta * math.exp(min(free, 700))

    def centred_on(self, value: float) -> "Prior":
        return Gamma(self.alpha, self.alpha / value)

    def start(self, rng: np.random.Generator) -> Any:
        return self.alpha / self.beta * rng.uniform(0.3, 1)

    def to_free(self, value: Any) -> Any:
        return np.log(value)

    def from_free(self, free: Any) -> Any:
        return np.exp(free)

    def log_slope(self, free: Any) -> Any:
        return free


@dataclass(frozen=True, eq=False)
class RootInverseGamma(Gamma):
    """An sd whose square is inverse-gamma. Unlike a lognormal one, it keeps well away from zero."""

    @classmethod
    def worth(cls, rows: float, sd: float) -> "RootInverseGamma":
        """The prior that says as much as so many rows with this sd."""
        return cls(rows / 2, rows / 2 * sd**2)

    def log_density(self, free: Any) -> Any:
        return super().log_density(-2 * free)

    def centred_on(self, value: float) -> "Prior":
        return self.worth(2 * self.alpha, value)

    def start(self, rng: np.random.Generator) -> Any:
        return super().start(rng) ** -0.5


@dataclass(frozen=True, eq=False)
class InverseGamma:
    """The prior of the square of a `RootInverseGamma`, under PyMC's name."""

    alpha: float
    beta: float


@dataclass(frozen=True, eq=False)
class Beta(Prior):
    """A share. Its parameters may be arrays."""

    alpha: Any
    beta: Any

    def log_density(self, free: Any) -> Any:
        return self.alpha * free - (self.alpha + self.beta) * np.logaddexp(0, free)

    def centred_on(self, value: float) -> "Prior":
        total = self.alpha + self.beta
        return Beta(total * value, total * (1 - value))

    def start(self, rng: np.random.Generator) -> Any:
        return self.from_free(rng.normal(np.log(self.alpha / self.beta), 0.3))

    def to_free(self, value: Any) -> Any:
        return np.log(value / (1 - value))

    def from_free(self, free: Any) -> Any:
        return expit(free)

    def log_slope(self, free: Any) -> Any:
        return log_expit(free) + log_expit(-free)


def move_each(
    log_density: Callable[[Array], Array],
    values: Array,
    rng: np.random.Generator,
    widths: Sequence[float] = _UNTUNED_WIDTHS,
) -> Array:
    """Random-walk Metropolis steps of some independent numbers, on their unconstrained scale.

    `log_density` gives the log density of each number. One step is made for each of the `widths`,
    which are the proposals' sds.
    """
    current = log_density(values)
    for width in widths:
        trial = values + width * rng.standard_normal(np.shape(values))
        proposed = log_density(trial)
        passes = proposed - current > -rng.standard_exponential(np.shape(values))
        values, current = np.where(passes, trial, values), np.where(passes, proposed, current)
    return values


def move_positive(
    log_density: Callable[[float], float],
    value: float,
    widths: Sequence[float],
    rng: np.random.Generator,
) -> float:
    """`move_each` for the log of one positive number, such as a Student-t's degrees of freedom.

    `log_density` takes the number itself, and must include the Jacobian of the log.
    """

    def of_log(log_value: Array) -> Array:
        return np.asarray(log_density(math.exp(log_value)))

    return math.exp(move_each(of_log, np.asarray(math.log(value)), rng, widths))


@in_place
def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    """Whether a Metropolis proposal passes. One whose ratio is NaN does not."""
    return log_ratio > math.log(rng.random())


@in_place
def random_step(width: float, rng: np.random.Generator) -> float:
    """A symmetric step whose sd is about `width`."""
    return width * math.exp(WIDTH_SPREAD * rng.standard_normal()) * rng.standard_normal()


@in_place
def adapted(width: float, accepted: float, rate: float) -> float:
    """The width of a step, after Robbins and Monro's move towards the right `ACCEPTANCE`."""
    return width * math.exp(rate * (accepted - ACCEPTANCE))


@in_place
def draw_share(alpha: float, beta: float, rng: np.random.Generator) -> float:
    """A draw from a Beta distribution. It is kept off 0 and 1, where its log odds would be lost."""
    first, second = rng.standard_gamma(alpha), rng.standard_gamma(beta)
    return min(first / (first + second + 1e-300) + 1e-30, 1 - 1e-12)

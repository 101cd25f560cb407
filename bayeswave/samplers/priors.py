"""Priors of scalar parameters, as the samplers take them.

A sampler moves a parameter on its free scale, on which it is unconstrained. That is the log of a
positive number, the log odds of a probability, and otherwise the number itself.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

#: The finite number that stands for the log of zero. Its exponential is about 1e-50.
LOG_OF_ZERO = -115.0
# The finite number that stands for the log odds of a probability of one. It is 2e-12 short of one.
_LOG_ODDS_OF_ONE = 27.0
# An argument of `math.exp` is capped at this, since it overflows a little above.
_MAX_EXPONENT = 700


class Prior(ABC):
    """The prior of a parameter, and the map to its free scale.

    Where PyMC has the distribution, a subclass has the same name and parameters as PyMC's.
    """

    @abstractmethod
    def log_density(self, free: Any) -> Any:
        """Return the log density on the free scale, with its Jacobian, up to a constant."""

    @abstractmethod
    def centred_on(self, value: float) -> "Prior":
        """Return a prior of the same kind and concentration, whose typical value is `value`."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """Draw a chain's starting value, on the original scale, near the typical value."""

    def to_free(self, value: Any) -> Any:
        """Map a value to the free scale."""
        return value

    def from_free(self, free: Any) -> Any:
        """Map a value from the free scale back to the original one."""
        return free

    def to_finite_free(self, value: Any) -> Any:
        """Map a value to the free scale, with a finite result even at an end of the support.

        A user's edit of the model may fix a scale at zero, or a probability at zero or one.
        """
        with np.errstate(divide="ignore"):
            free = self.to_free(np.asarray(value, dtype=float))
        return np.nan_to_num(free, nan=np.nan, neginf=LOG_OF_ZERO, posinf=_LOG_ODDS_OF_ONE)

    def log_slope(self, free: Any) -> Any:
        """Return the log Jacobian of `from_free`, which is the log of its derivative."""
        return 0 * free


class _PositivePrior(Prior):
    """The prior of a positive number, whose free scale is its log."""

    def to_free(self, value: Any) -> Any:
        return np.log(value)

    def from_free(self, free: Any) -> Any:
        return np.exp(free)

    def log_slope(self, free: Any) -> Any:
        return free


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
class LogNormal(_PositivePrior, Normal):
    """The distribution of a positive number whose log is normal."""

    @classmethod
    def about(cls, median: Any, log_sd: Any) -> "LogNormal":
        """Return the lognormal with this median, whose log has the sd `log_sd`."""
        return cls(np.log(median), log_sd)


@dataclass(frozen=True, eq=False)
class LogitNormal(Normal):
    """The distribution of a probability whose log odds are normal."""

    @classmethod
    def about(cls, median: float, log_odds_sd: float) -> "LogitNormal":
        """Return the logit-normal with this median, whose log odds have the sd `log_odds_sd`."""
        return cls(logit(median), log_odds_sd)

    def to_free(self, value: Any) -> Any:
        return logit(value)

    def from_free(self, free: Any) -> Any:
        return expit(free)

    def log_slope(self, free: Any) -> Any:
        return log_expit(free) + log_expit(-free)


@dataclass(frozen=True, eq=False)
class Gamma(_PositivePrior):
    """The Gamma distribution with the shape `alpha` and the rate `beta`."""

    alpha: float
    beta: float

    def log_density(self, free: Any) -> Any:
        return self.alpha * free - self.beta * math.exp(min(free, _MAX_EXPONENT))

    def centred_on(self, value: float) -> "Prior":
        return Gamma(self.alpha, self.alpha / value)

    def start(self, rng: np.random.Generator) -> Any:
        return self.alpha / self.beta * rng.uniform(0.3, 1)


@dataclass(frozen=True, eq=False)
class RootInverseGamma(Gamma):
    """The distribution of an sd whose square is InverseGamma(alpha, beta).

    It has far less mass near zero than a lognormal has.
    """

    @classmethod
    def equivalent_to(cls, rows: float, sd: float) -> "RootInverseGamma":
        """Return the conjugate prior that is equivalent to observing `rows` errors with this sd."""
        return cls(rows / 2, rows / 2 * sd**2)

    def log_density(self, free: Any) -> Any:
        log_precision = -2 * free
        return super().log_density(log_precision)

    def centred_on(self, value: float) -> "Prior":
        return self.equivalent_to(2 * self.alpha, value)

    def start(self, rng: np.random.Generator) -> Any:
        return super().start(rng) ** -0.5


@dataclass(frozen=True, eq=False)
class InverseGamma:
    """The parameters of the square of a `RootInverseGamma`, under PyMC's name for its distribution.

    No step moves a variance under it, so it is not a `Prior`.
    """

    alpha: float
    beta: float


@dataclass(frozen=True, eq=False)
class Beta(Prior):
    """The Beta distribution of a probability. Its parameters may be arrays."""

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

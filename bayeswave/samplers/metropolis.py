"""Priors of single numbers, and random-walk Metropolis steps among a few such numbers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array, State

#: The share of one-dimensional Metropolis proposals that should be accepted.
ACCEPTANCE = 0.4
# The directions are learned again after every so many sweeps of tuning.
_WINDOW = 20
# A call makes so many steps for each number.
_STEPS_EACH = 2
# Each step's sd is multiplied by a lognormal factor with this sd. A scale that may be nil has a
# posterior that is far wider at one end than at the other.
WIDTH_SPREAD = 0.7


class Prior(ABC):
    """A distribution with the name and the parameters of PyMC's. Steps move it on a free scale."""

    @abstractmethod
    def log_density(self, free: float) -> float:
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


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    """The normal distribution. Its parameters may be arrays."""

    mu: Any
    sigma: Any

    def log_density(self, free: float) -> float:
        return float(-0.5 * ((free - self.mu) / self.sigma) ** 2)

    def centred_on(self, value: float) -> "Prior":
        return replace(self, mu=self.to_free(value) + 0 * self.mu)

    def start(self, rng: np.random.Generator) -> Any:
        return self.from_free(rng.normal(self.mu, self.sigma / 4))


@dataclass(frozen=True, eq=False)
class LogNormal(Normal):
    """A scale whose logarithm is normal."""

    @classmethod
    def about(cls, median: Any, log_sd: float) -> "LogNormal":
        """With this median."""
        return cls(np.log(median), log_sd)

    def to_free(self, value: Any) -> Any:
        return np.log(value)

    def from_free(self, free: Any) -> Any:
        return np.exp(free)


@dataclass(frozen=True, eq=False)
class Gamma(Prior):
    """With the shape `alpha` and the rate `beta`."""

    alpha: float
    beta: float

    def log_density(self, free: float) -> float:
        return self.alpha * free - self.beta * math.exp(min(free, 700))

    def centred_on(self, value: float) -> "Prior":
        return Gamma(self.alpha, self.alpha / value)

    def start(self, rng: np.random.Generator) -> Any:
        return self.alpha / self.beta * rng.uniform(0.3, 1)

    def to_free(self, value: Any) -> Any:
        return np.log(value)

    def from_free(self, free: Any) -> Any:
        return np.exp(free)


@dataclass(frozen=True, eq=False)
class Beta(Prior):
    """A share. Its parameters may be arrays."""

    alpha: Any
    beta: Any

    def log_density(self, free: float) -> float:
        return float(self.alpha * free - (self.alpha + self.beta) * np.logaddexp(0, free))

    def centred_on(self, value: float) -> "Prior":
        total = self.alpha + self.beta
        return Beta(total * value, total * (1 - value))

    def start(self, rng: np.random.Generator) -> Any:
        return self.from_free(rng.normal(np.log(self.alpha / self.beta), 0.3))

    def to_free(self, value: Any) -> Any:
        return np.log(value / (1 - value))

    def from_free(self, free: Any) -> Any:
        return expit(free)


@in_place
def draw_share(alpha: float, beta: float, rng: np.random.Generator) -> float:
    """A draw from a Beta distribution. It is kept off 0 and 1, where its log odds would be lost."""
    first, second = rng.standard_gamma(alpha), rng.standard_gamma(beta)
    return min(first / (first + second + 1e-300) + 1e-30, 1 - 1e-12)


class Metropolis:
    """Random-walk steps among some named numbers, each in a direction chosen at random.

    Half of the directions move one number. The others are learned while tuning, and follow the
    posterior's ridges. Since every step is chosen alike, a whole call is a reversible move.
    """

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.names, self.priors = list(priors), list(priors.values())
        self.steps = _STEPS_EACH * len(self.names)
        self.directions = np.vstack([np.eye(len(self.names))] * 2)
        self.widths = np.ones(len(self.directions))
        self._history: list[Any] = []

    def move(
        self,
        state: State,
        log_likelihood: Callable[[State], float],
        rate: float,
        rng: np.random.Generator,
    ) -> None:
        """Move the numbers in `state`, and tune at this `rate`."""
        free = self.free(state)
        current = log_likelihood(state)
        picked = rng.integers(len(self.directions), size=self.steps) if self.steps else ()
        lengths = rng.standard_normal(self.steps) * rng.lognormal(0, WIDTH_SPREAD, self.steps)
        for k, length, luck in zip(picked, lengths, rng.exponential(size=self.steps), strict=True):
            trial, moved = free + self.widths[k] * length * self.directions[k], dict(state)
            allowed = current - luck
            for i in np.flatnonzero(self.directions[k]).tolist():
                prior = self.priors[i]
                moved[self.names[i]] = prior.from_free(trial[i])
                allowed += prior.log_density(free[i]) - prior.log_density(trial[i])
            proposed = log_likelihood(moved) if allowed < np.inf else -np.inf
            if accepted := proposed > allowed:
                state.update(moved)
                free, current = trial, proposed
            if rate:
                self.widths[k] *= math.exp(rate * (accepted - ACCEPTANCE))
        if rate:
            self.learn_directions(free)

    def free(self, state: State) -> Array:
        """The numbers on their free scales."""
        pairs = zip(self.names, self.priors, strict=True)
        return np.array([prior.to_free(state[name]) for name, prior in pairs], dtype=float)

    def learn_directions(self, free: Array) -> None:
        """Note one more draw. Now and then, take the principal axes of the later half so far."""
        self._history.append(free)
        if len(free) > 1 and len(self._history) % _WINDOW == 0 and len(self._history) > _WINDOW:
            self._follow_axes(np.cov(self._history[len(self._history) // 2 :], rowvar=False))

    def learn_from(self, draws: Mapping[str, Array]) -> None:
        """Take the steps' directions and sizes from draws of a similar posterior."""
        if self.names:
            free = self.free(dict(draws))
            covariance = np.atleast_2d(np.cov(free))
            self.widths[: len(free)] = 2 * np.sqrt(np.diag(covariance)) + 1e-3
            self._follow_axes(covariance)

    def _follow_axes(self, covariance: Array) -> None:
        count = len(covariance)
        # A number that has not moved keeps a share of its own step.
        covariance = covariance + np.diag((self.widths[:count] / 10) ** 2)
        sd = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        self.directions[count:] = (sd[:, None] * axes * np.sqrt(variances)).T
        self.widths[count:] = 2.4

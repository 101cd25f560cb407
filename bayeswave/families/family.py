"""What every family is: it scores observations given a predictor, and simulates them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Prior
from bayeswave.time.series import Series


class Law(NamedTuple):
    """A distribution of SciPy's, with its arguments."""

    kind: Any
    arguments: tuple[Any, ...]

    def __call__(self, method: str, *values: Any, **options: Any) -> Any:
        """One of the distribution's methods, such as ``"cdf"``."""
        return getattr(self.kind, method)(*values, *self.arguments, **options)


class Family(ABC):
    """A family with its `bounds`, at or beyond which a value is censored.

    Its methods take the `predictor` over (..., row), and `shapes`: the family's own variables,
    which broadcast against it. For a family of noise, `shapes` also holds each row's `sd`.
    """

    NAME: ClassVar[str]
    LINK: ClassVar[str] = "log"
    #: Whether its values are whole numbers.
    WHOLE: ClassVar[bool] = False
    #: The names of its own variables.
    VARIABLES: ClassVar[tuple[str, ...]] = ()

    def __init__(self, bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.lower, self.upper = bounds

    def check(self, y: Series) -> None:  # noqa: B027
        """Refuse values that the family cannot have."""

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        """The priors of the family's variables, given the observed values and their step."""
        return {}

    @abstractmethod
    def on_link(self, y: Array) -> Array:
        """A rough predictor for each value."""

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """The predictor's typical value, and how far it may vary, given the observed values."""
        return float(np.mean(self.on_link(y))), float(np.std(self.on_link(y)))

    @abstractmethod
    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        """The distribution of each value, before any censoring."""

    @abstractmethod
    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        """The part of each value's log density that depends on the predictor."""

    def constant(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        """The rest of the log density, as far as it depends on the `shapes`."""
        return 0.0

    @abstractmethod
    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        """PyMC's class of the distribution, and its arguments by name."""

    def log_likelihood(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        """The whole log density of each value, or the log probability of its being censored."""
        law = self.law(predictor, shapes)
        density = law("logpmf" if self.WHOLE else "logpdf", y)
        if (y <= self.lower).any():
            density = np.where(y <= self.lower, law("logcdf", self.lower), density)
        if (y >= self.upper).any():
            density = np.where(y >= self.upper, law("logsf", self.upper - self.WHOLE), density)
        return np.asarray(density)

    def probabilities(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """P(Y < y) and P(Y <= y)."""
        law = self.law(predictor, shapes)
        below = np.where(y <= self.lower, 0.0, law("cdf", y - self.WHOLE))
        return below, np.where(y >= self.upper, 1.0, law("cdf", y))

    def simulate(
        self, predictor: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        """A value for each entry of the predictor."""
        values = self.law(predictor, shapes)("rvs", size=predictor.shape, random_state=rng)
        return np.clip(np.asarray(values, dtype=float), self.lower, self.upper)


def mean_of(predictor: Array) -> Array:
    """The inverse of the log link. NumPy cannot draw a count of more than about 1e18."""
    return np.exp(np.minimum(predictor, 36.0))

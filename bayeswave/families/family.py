"""The base class of the families: densities, distribution functions and simulation.

A family gives the distribution F of an uncensored value y*, given the predictor eta and the
family's own parameters. With bounds, the observation is

    y = min(max(y*, lower), upper),

so its likelihood is P(y* <= lower) on the lower bound, P(y* >= upper) on the upper bound, and the
density of F between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Prior
from bayeswave.time.series import Series

# NumPy cannot draw a count of more than about 1e18, so a mean is capped at exp(36), or 4e15.
_LARGEST_LOG_MEAN = 36.0


class SciPyDistribution(NamedTuple):
    """A distribution of ``scipy.stats``, with its positional arguments."""

    distribution: Any
    arguments: tuple[Any, ...]

    def __call__(self, method: str, *values: Any, **options: Any) -> Any:
        """Call the distribution's method of this name, such as ``"cdf"``."""
        return getattr(self.distribution, method)(*values, *self.arguments, **options)


class Family(ABC):
    """The distribution of an observation given its predictor, censored at `bounds`.

    The methods take the `predictor` over (..., row). They also take `shapes`, the family's own
    parameters by name, which broadcast against the predictor. Under the identity link, `shapes`
    also holds ``"sd"``, the scale of the noise at each row.
    """

    #: The value of the `family` setting that selects this family.
    NAME: ClassVar[str]
    #: The link function: ``"identity"``, ``"log"`` or ``"logit"``.
    LINK: ClassVar[str] = "log"
    #: Whether the values are whole numbers.
    DISCRETE: ClassVar[bool] = False
    #: The names of the family's own parameters.
    VARIABLES: ClassVar[tuple[str, ...]] = ()

    def __init__(self, bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.lower, self.upper = bounds

    def check(self, y: Series) -> None:  # noqa: B027
        """Raise an `InputError` if any value lies outside the family's support."""

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        """Return the default priors of the family's parameters.

        `y` holds the observed values. `step` is the typical size of their unpredictable change from
        one row to the next, on the link's scale.
        """
        return {}

    @abstractmethod
    def rough_predictor(self, y: Array) -> Array:
        """Put the values on the link's scale, as a rough and finite estimate of the predictor."""

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """Estimate the predictor's mean and sd over the series, from the observed values."""
        rough_predictor = self.rough_predictor(y)
        return float(np.mean(rough_predictor)), float(np.std(rough_predictor))

    @abstractmethod
    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        """Return the distribution of each value, before any censoring."""

    @abstractmethod
    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        """Return each value's unnormalised log density, ignoring any censoring.

        It has every part of the log density that depends on the predictor or on ``shapes["sd"]``.
        """

    def log_normaliser(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        """Return the rest of the log density, up to a constant that is free of the `shapes`."""
        return 0.0

    @abstractmethod
    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """Return PyMC's class of the distribution, and its keyword arguments.

        The caller passes the module `pm`, so that importing a family does not import PyMC.
        """

    def log_likelihood(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        """Return each value's normalised log density, or on a bound its log tail probability."""
        distribution = self.distribution(predictor, shapes)
        log_density = distribution("logpmf" if self.DISCRETE else "logpdf", y)
        if (y <= self.lower).any():
            lower_tail = distribution("logcdf", self.lower)
            log_density = np.where(y <= self.lower, lower_tail, log_density)
        if (y >= self.upper).any():
            upper_tail = distribution("logsf", self._just_below(self.upper))
            log_density = np.where(y >= self.upper, upper_tail, log_density)
        return np.asarray(log_density)

    def cdf_limits(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y), which differ for discrete and for censored values."""
        distribution = self.distribution(predictor, shapes)
        below = np.where(y <= self.lower, 0.0, distribution("cdf", self._just_below(y)))
        up_to = np.where(y >= self.upper, 1.0, distribution("cdf", y))
        return below, up_to

    def simulate(
        self, predictor: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        """Draw one value for each entry of the predictor, and censor it at the bounds."""
        values = self.distribution(predictor, shapes)("rvs", size=predictor.shape, random_state=rng)
        return np.clip(np.asarray(values, dtype=float), self.lower, self.upper)

    def _just_below(self, y: Any) -> Any:
        """Return the point at which the uncensored distribution function equals P(Y < y)."""
        return y - 1 if self.DISCRETE else y


def inverse_log_link(predictor: Array) -> Array:
    """Return the mean exp(predictor), capped so that a count with that mean can be drawn."""
    return np.exp(np.minimum(predictor, _LARGEST_LOG_MEAN))

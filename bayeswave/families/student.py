"""The Student-t family, with an identity link to the predictor eta.

    y[t] = eta[t] + sd[t] e[t],    e[t] ~ StudentT(freedom)
    log p(y) = -(freedom + 1) / 2 log(1 + ((y - eta) / sd)^2 / freedom) - log sd + c(freedom)

Here c is the log normalising constant. `sd` is built as in the normal family, but it is the scale
of the t distribution and not its standard deviation. The prior of `freedom` is a gamma.

The sampler treats the noise as a scale mixture of normals:

    e[t] | w[t] ~ Normal(0, variance 1 / w[t]),    w[t] ~ Gamma(freedom / 2, rate = freedom / 2)
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import SciPyDistribution
from bayeswave.families.normal import NormalFamily
from bayeswave.samplers.priors import Gamma, Prior
from bayeswave.samplers.student import log_normaliser

#: The prior on the degrees of freedom of Juarez and Steel (2010).
FREEDOM_PRIOR = Gamma(2.0, 0.1)
# A tail probability is raised to this before it is inverted, since zero has no finite quantile.
_SMALLEST_PROBABILITY = 1e-100


class StudentFamily(NormalFamily):
    """Heavy-tailed noise about the predictor, with unknown degrees of freedom."""

    NAME: ClassVar[str] = "student"
    VARIABLES: ClassVar[tuple[str, ...]] = ("sigma", "freedom")

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        return super().priors(y, step) | {"freedom": FREEDOM_PRIOR}

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        return SciPyDistribution(stats.t, (shapes["freedom"], predictor, shapes["sd"]))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        freedom = shapes["freedom"]
        squares = ((y - predictor) / shapes["sd"]) ** 2
        return -(freedom + 1) / 2 * np.log1p(squares / freedom) - np.log(shapes["sd"])

    def log_normaliser(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        return log_normaliser(float(shapes["freedom"]), 1.0)

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        return pm.StudentT, {"nu": shapes["freedom"], "mu": predictor, "sigma": shapes["sd"]}

    def draw_truncated_noise(
        self, upper_limits: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        """Draw the standardised noise e given e <= limit, by inverting its CDF."""
        freedom = shapes["freedom"]
        uniform = 1 - rng.random(len(upper_limits))
        probabilities = special.stdtr(freedom, upper_limits) * uniform
        noise = special.stdtrit(freedom, np.maximum(probabilities, _SMALLEST_PROBABILITY))
        # The floor on the probabilities can put a draw above a limit that is far in the tail.
        return np.minimum(noise, upper_limits)

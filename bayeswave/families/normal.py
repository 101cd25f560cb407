"""The normal family, with an identity link to the predictor eta.

    y[t] = eta[t] + sd[t] e[t],    e[t] ~ Normal(0, 1)
    log p(y) = -((y - eta) / sd)^2 / 2 - log sd - log(2 pi) / 2

The prior of `sigma` is lognormal. `Composition.noise_sd` computes sd[t] from sigma, from any terms
of the scale, and from the rounding of the values.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, SciPyDistribution
from bayeswave.samplers.priors import LogNormal, Prior

# The prior median of sigma, as a share of the series' step. Noise is typically most of the step.
SIGMA_SHARE_OF_STEP = 0.7
# The prior sd of log sigma. It is wide because the terms may explain nearly all of the step.
_SIGMA_LOG_SD = 1.5


class NormalFamily(Family):
    """Normal noise about the predictor. The sampler uses this likelihood without a surrogate."""

    NAME: ClassVar[str] = "normal"
    LINK: ClassVar[str] = "identity"
    VARIABLES: ClassVar[tuple[str, ...]] = ("sigma",)

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        return {"sigma": LogNormal.about(SIGMA_SHARE_OF_STEP * step, _SIGMA_LOG_SD)}

    def rough_predictor(self, y: Array) -> Array:
        return y

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        return SciPyDistribution(stats.norm, (predictor, shapes["sd"]))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        return -0.5 * ((y - predictor) / shapes["sd"]) ** 2 - np.log(shapes["sd"])

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        return pm.Normal, {"mu": predictor, "sigma": shapes["sd"]}

    def draw_truncated_noise(
        self, upper_limits: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        """Draw the standardised noise e given e <= limit, by inverting its CDF.

        The inversion works with log probabilities, so it stays accurate far in the tail.
        """
        log_uniform = -rng.standard_exponential(len(upper_limits))
        return special.ndtri_exp(special.log_ndtr(upper_limits) + log_uniform)

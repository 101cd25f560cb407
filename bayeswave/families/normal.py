"""y = predictor + normal noise."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, Law
from bayeswave.samplers.metropolis import LogNormal, Prior

# The noise is typically most of the series' step, but the terms may leave it a small part of that.
_SIGMA, _SIGMA_LOG_SD = 0.7, 1.5


class Normal(Family):
    """The values are their own working response, so the sampler needs no surrogate."""

    NAME: ClassVar[str] = "normal"
    LINK: ClassVar[str] = "identity"
    VARIABLES: ClassVar[tuple[str, ...]] = ("sigma",)

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        return {"sigma": LogNormal.about(_SIGMA * step, _SIGMA_LOG_SD)}

    def on_link(self, y: Array) -> Array:
        return y

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        return Law(stats.norm, (predictor, shapes["sd"]))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        return -0.5 * ((y - predictor) / shapes["sd"]) ** 2 - np.log(shapes["sd"])

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        return pm.Normal, {"mu": predictor, "sigma": shapes["sd"]}

    def draw_below(
        self, limits: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        """Standardised noise, given that it lies below these limits."""
        return special.ndtri_exp(special.log_ndtr(limits) - rng.standard_exponential(len(limits)))

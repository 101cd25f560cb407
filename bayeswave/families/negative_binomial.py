"""The negative binomial family, with a log link to the predictor eta.

    y[t] ~ NegativeBinomial(mu[t], shape),    mu[t] = exp(eta[t])
    E y = mu,    Var y = mu + mu^2 / shape
    log p(y) = y eta - (y + shape) log(1 + mu / shape)
               + log Gamma(y + shape) - log Gamma(shape) - log y! - y log shape

The prior of `shape` is lognormal. As the shape grows, the family tends to the Poisson.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import SciPyDistribution, inverse_log_link
from bayeswave.families.poisson import PoissonFamily
from bayeswave.samplers.priors import LogNormal, Prior

# The prior sd of the log of the shape. It is wide enough to allow counts that are nearly Poisson.
_SHAPE_LOG_SD = 2.5


class NegativeBinomialFamily(PoissonFamily):
    """Overdispersed counts. The support and the starting estimates are those of the Poisson."""

    NAME: ClassVar[str] = "negative_binomial"
    VARIABLES: ClassVar[tuple[str, ...]] = ("shape",)

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        """Centre the shape near the mean count, where the variance is twice the Poisson's."""
        return {"shape": LogNormal.about(2 + y.mean(), _SHAPE_LOG_SD)}

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        shape = shapes["shape"]
        success_probability = shape / (shape + inverse_log_link(predictor))
        return SciPyDistribution(stats.nbinom, (shape, success_probability))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        shape = shapes["shape"]
        return y * predictor - (y + shape) * np.log1p(np.exp(predictor) / shape)

    def log_normaliser(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        shape = shapes["shape"]
        # A difference of log gamma functions would lose all precision at a large shape.
        return -special.betaln(shape, y + 1) - np.log(y + shape) - y * np.log(shape)

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        return pm.NegativeBinomial, {"mu": pm.math.exp(predictor), "alpha": shapes["shape"]}

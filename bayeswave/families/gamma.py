"""The gamma family, with a log link to the predictor eta.

    y[t] ~ Gamma(shape, rate = shape / mu[t]),    mu[t] = exp(eta[t])
    E y = mu,    Var y = mu^2 / shape
    log p(y) = shape (log(y / mu) - y / mu + log shape) - log Gamma(shape) - log y

The prior of `shape` is lognormal.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, SciPyDistribution
from bayeswave.samplers.priors import LogNormal, Prior
from bayeswave.time.series import Series

# The prior sd of the log of the shape. A larger value makes the prior vaguer.
_SHAPE_LOG_SD = 2.0


class GammaFamily(Family):
    """Positive amounts with a constant coefficient of variation, 1 / sqrt(shape)."""

    NAME: ClassVar[str] = "gamma"
    VARIABLES: ClassVar[tuple[str, ...]] = ("shape",)

    def check(self, y: Series) -> None:
        y.refuse(
            y.values <= 0,
            "is not positive",
            "family='gamma' is for positive values. If these were too small to measure, set them "
            "to the least that can be, and give that as the lower of bounds. Or use "
            "family='normal' with bounds=(0, None).",
        )

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        """Centre the shape where the sd of log y, about 1 / sqrt(shape), is near the `step`."""
        return {"shape": LogNormal.about(1 + step**-2, _SHAPE_LOG_SD)}

    def rough_predictor(self, y: Array) -> Array:
        return np.log(y)

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        shape = shapes["shape"]
        location = 0
        scale = np.exp(predictor) / shape
        return SciPyDistribution(stats.gamma, (shape, location, scale))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        log_ratio = np.log(y) - predictor
        return shapes["shape"] * (log_ratio - np.expm1(log_ratio))

    def log_normaliser(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        shape = shapes["shape"]
        return shape * (np.log(shape) - 1) - math.lgamma(shape)

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        shape = shapes["shape"]
        return pm.Gamma, {"alpha": shape, "beta": shape * pm.math.exp(-predictor)}

"""y ~ a negative binomial with the mean exp(predictor)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Law, mean_of
from bayeswave.families.poisson import Poisson
from bayeswave.samplers.metropolis import LogNormal, Prior


class NegativeBinomial(Poisson):
    """Counts whose variance is mean + mean^2 / `shape`."""

    NAME: ClassVar[str] = "negative_binomial"
    VARIABLES: ClassVar[tuple[str, ...]] = ("shape",)

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        """A shape near the mean doubles the variance. The prior reaches to nearly Poisson's."""
        return {"shape": LogNormal.about(2 + y.mean(), 2.5)}

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        shape = shapes["shape"]
        return Law(stats.nbinom, (shape, shape / (shape + mean_of(predictor))))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        shape = shapes["shape"]
        return y * predictor - (y + shape) * np.log1p(np.exp(predictor) / shape)

    def constant(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        shape = shapes["shape"]
        # A difference of log gamma functions would lose all precision at a large shape.
        return -special.betaln(shape, y + 1) - np.log(y + shape) - y * np.log(shape)

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        return pm.NegativeBinomial, {"mu": pm.math.exp(predictor), "alpha": shapes["shape"]}

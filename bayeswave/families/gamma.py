"""y ~ Gamma with the mean exp(predictor)."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, Law
from bayeswave.samplers.metropolis import LogNormal, Prior
from bayeswave.time.series import Series


class Gamma(Family):
    """Positive amounts, whose sd is their mean over the root of the `shape`."""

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
        """The log of a Gamma has an sd near one over the root of its shape."""
        return {"shape": LogNormal.about(1 + step**-2, 2.0)}

    def on_link(self, y: Array) -> Array:
        return np.log(y)

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        return Law(stats.gamma, (shapes["shape"], 0, np.exp(predictor) / shapes["shape"]))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        excess = np.log(y) - predictor
        return shapes["shape"] * (excess - np.expm1(excess))

    def constant(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        shape = shapes["shape"]
        return shape * (np.log(shape) - 1) - math.lgamma(shape)

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        shape = shapes["shape"]
        return pm.Gamma, {"alpha": shape, "beta": shape * pm.math.exp(-predictor)}

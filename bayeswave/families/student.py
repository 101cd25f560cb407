"""y = predictor + Student-t noise."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Law
from bayeswave.families.normal import Normal
from bayeswave.samplers.metropolis import Gamma, Prior
from bayeswave.samplers.student import log_normaliser

#: The prior on the degrees of freedom of Juarez and Steel (2010).
FREEDOM = Gamma(2.0, 0.1)


class Student(Normal):
    """A normal noise whose precision has a Gamma weight at each row. Its `sd` is its scale."""

    NAME: ClassVar[str] = "student"
    VARIABLES: ClassVar[tuple[str, ...]] = ("sigma", "freedom")

    def priors(self, y: Array, step: float) -> dict[str, Prior]:
        return super().priors(y, step) | {"freedom": FREEDOM}

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        return Law(stats.t, (shapes["freedom"], predictor, shapes["sd"]))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        freedom, squares = shapes["freedom"], ((y - predictor) / shapes["sd"]) ** 2
        return -(freedom + 1) / 2 * np.log1p(squares / freedom) - np.log(shapes["sd"])

    def constant(self, y: Array, shapes: Mapping[str, Any]) -> Any:
        return log_normaliser(float(shapes["freedom"]), 1.0)

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        return pm.StudentT, {"nu": shapes["freedom"], "mu": predictor, "sigma": shapes["sd"]}

    def draw_below(
        self, limits: Array, shapes: Mapping[str, Any], rng: np.random.Generator
    ) -> Array:
        chances = special.stdtr(shapes["freedom"], limits) * (1 - rng.random(len(limits)))
        return np.minimum(special.stdtrit(shapes["freedom"], np.maximum(chances, 1e-100)), limits)

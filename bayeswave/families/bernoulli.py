"""y ~ Bernoulli with the log odds of the predictor."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, Law
from bayeswave.time.series import Series


class Bernoulli(Family):
    """Whether something happened."""

    NAME: ClassVar[str] = "bernoulli"
    LINK: ClassVar[str] = "logit"
    WHOLE: ClassVar[bool] = True

    def check(self, y: Series) -> None:
        y.refuse(
            ~np.isin(np.nan_to_num(y.values), (0, 1)),
            "is neither 0 nor 1",
            "family='bernoulli' is for whether something happened. For counts, use 'poisson'.",
        )

    def on_link(self, y: Array) -> Array:
        return special.logit((y + 0.5) / 2)

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """Log odds have no units, and 1.5 takes a chance of a half to a fifth or four fifths."""
        return float(special.logit((y.sum() + 0.5) / (len(y) + 1))), 1.5

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        return Law(stats.bernoulli, (special.expit(np.clip(predictor, -36, 36)),))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        return -np.log1p(np.exp((1 - 2 * y) * predictor))

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        return pm.Bernoulli, {"logit_p": predictor}

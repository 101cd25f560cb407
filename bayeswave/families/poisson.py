"""y ~ Poisson(exp(predictor))."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, Law, mean_of
from bayeswave.time.series import Series


class Poisson(Family):
    """Counts whose variance is their mean."""

    NAME: ClassVar[str] = "poisson"
    WHOLE: ClassVar[bool] = True

    def check(self, y: Series) -> None:
        y.refuse(
            (y.values < 0) | (np.nan_to_num(y.values) % 1 != 0),
            "is negative or not whole",
            f"family={self.NAME!r} is for counts. For amounts, use 'normal' or 'gamma'.",
        )

    def on_link(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """Counts that are mostly zero hardly vary, however much their rate does."""
        mean = (y.sum() + 0.5) / len(y)
        return float(np.log(mean)), float(np.sqrt(np.var(self.on_link(y)) + 1 / (1 + mean)))

    def law(self, predictor: Array, shapes: Mapping[str, Any]) -> Law:
        return Law(stats.poisson, (mean_of(predictor),))

    def kernel(self, y: Array, predictor: Array, shapes: Mapping[str, Any]) -> Array:
        return y * predictor - np.exp(predictor)

    def in_pymc(self, pm: Any, predictor: Any, shapes: Mapping[str, Any]) -> tuple[Any, ...]:
        return pm.Poisson, {"mu": pm.math.exp(predictor)}

"""The Poisson family, with a log link to the predictor eta.

    y[t] ~ Poisson(mu[t]),    mu[t] = exp(eta[t])
    E y = Var y = mu
    log p(y) = y eta - exp(eta) - log y!

The family has no parameter of its own.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, SciPyDistribution, inverse_log_link
from bayeswave.time.series import Series


class PoissonFamily(Family):
    """Counts whose variance equals their mean."""

    NAME: ClassVar[str] = "poisson"
    DISCRETE: ClassVar[bool] = True

    def check(self, y: Series) -> None:
        y.refuse(
            (y.values < 0) | (np.nan_to_num(y.values) % 1 != 0),
            "is negative or not whole",
            f"family={self.NAME!r} is for counts. For amounts, use 'normal' or 'gamma'.",
        )

    def rough_predictor(self, y: Array) -> Array:
        """Return log(y + 1/2), which is finite at a count of zero."""
        return np.log(y + 0.5)

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """Return the log of the mean count, and an inflated sd of the log counts.

        Counts that are mostly zero hardly vary, however much their rate does. So 1 / (1 + mean) is
        added to the variance of their logs.
        """
        mean = (y.sum() + 0.5) / len(y)
        variance = np.var(self.rough_predictor(y)) + 1 / (1 + mean)
        return float(np.log(mean)), float(np.sqrt(variance))

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        return SciPyDistribution(stats.poisson, (inverse_log_link(predictor),))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        return y * predictor - np.exp(predictor)

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        return pm.Poisson, {"mu": pm.math.exp(predictor)}

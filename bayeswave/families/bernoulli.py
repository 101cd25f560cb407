"""The Bernoulli family, with a logit link to the predictor eta.

    y[t] ~ Bernoulli(p[t]),    p[t] = 1 / (1 + exp(-eta[t]))
    log p(y) = -log(1 + exp((1 - 2 y) eta))

The family has no parameter of its own.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.families.family import Family, SciPyDistribution
from bayeswave.time.series import Series

# Log odds have no units, so their spread is fixed. A change of 1.5 takes a probability of a half to
# about a fifth or four fifths.
_LOG_ODDS_SPREAD = 1.5
# Within these log odds, a probability does not round to 0 or 1 in double precision.
_LARGEST_LOG_ODDS = 36


class BernoulliFamily(Family):
    """Binary outcomes, coded as 0 and 1."""

    NAME: ClassVar[str] = "bernoulli"
    LINK: ClassVar[str] = "logit"
    DISCRETE: ClassVar[bool] = True

    def check(self, y: Series) -> None:
        y.refuse(
            ~np.isin(np.nan_to_num(y.values), (0, 1)),
            "is neither 0 nor 1",
            "family='bernoulli' is for whether something happened. For counts, use 'poisson'.",
        )

    def rough_predictor(self, y: Array) -> Array:
        """Return the empirical logit, which adds half a success and half a failure to each row."""
        return special.logit((y + 0.5) / 2)

    def centre_and_spread(self, y: Array) -> tuple[float, float]:
        """Return the empirical logit of the whole series, and a fixed spread."""
        success_rate = (y.sum() + 0.5) / (len(y) + 1)
        return float(special.logit(success_rate)), _LOG_ODDS_SPREAD

    def distribution(self, predictor: Array, shapes: Mapping[str, Any]) -> SciPyDistribution:
        log_odds = np.clip(predictor, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
        return SciPyDistribution(stats.bernoulli, (special.expit(log_odds),))

    def unnormalised_log_density(
        self, y: Array, predictor: Array, shapes: Mapping[str, Any]
    ) -> Array:
        return -np.log1p(np.exp((1 - 2 * y) * predictor))

    def pymc_distribution(
        self, pm: Any, predictor: Any, shapes: Mapping[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        return pm.Bernoulli, {"logit_p": predictor}

"""What a chain learns of each row's likelihood, from the gradient of a model's density.

The gradient is read on either side of an anchor. The anchor is a running mean that stops with
tuning, so a surrogate never depends on where its terms are. It does follow all other variables.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.terms.tuning import Phase

#: Where the gradient is read, in posterior sds. So far apart, the two readings give the information
#: that a row has on average over its posterior, even if its likelihood has a kink.
NODES = np.array([-1.5, 1.5])
#: Where it is read now and then in tuning, for the next two derivatives.
NEAR_NODES = 0.05 * np.array([-3.0, -1.0, 1.0, 3.0])
_DERIVATIVES = np.linalg.inv(np.vander(NEAR_NODES, increasing=True))[1:] * [[1], [2], [6]]
# The least weight of a sweep in a running variance.
_LEAST_AVERAGING = 0.05
# The range of a surrogate's rate, times the posterior sd. At the least it is as good as normal.
_LEAST_RATE, _MOST_RATE = 1e-3, 3.0


@dataclass(eq=False)
class Moments:
    """A running mean and sd."""

    mean: Array
    sd: Array

    def add(self, values: Array, phase: Phase) -> None:
        """While a chain climbs, its spread says nothing of the posterior's."""
        if phase.climbing:
            self.mean = values.copy()
            return
        change, share = values - self.mean, max(phase.averaging, _LEAST_AVERAGING)
        self.mean += phase.averaging * change
        self.sd = np.sqrt((1 - share) * self.sd**2 + share * change**2)


class NormalRows(NamedTuple):
    """Each row's `response` is normal, with a variance of sd^2 over its `weight`."""

    response: Array
    weight: Array

    @classmethod
    def through(cls, anchor: Array, slopes: Array, steps: Array, log_sd: float) -> "NormalRows":
        """From the gradient at the anchor less and plus the `steps`, under this log sd."""
        information = np.maximum((slopes[0] - slopes[1]) / (2 * steps), 0)
        pull = (slopes[0] + slopes[1]) / 2 / np.where(information > 0, information, np.inf)
        return cls(anchor + pull, information * np.exp(2 * log_sd))

    def log_likelihood(self, predictor: Array, log_sd: float) -> float:
        """But for a constant."""
        squares = self.weight @ (predictor - self.response) ** 2
        return float(-squares / np.exp(2 * log_sd) / 2 - np.count_nonzero(self.weight) * log_sd)


def logistic_shape(slopes: Array, sd: Array) -> tuple[Array, Array]:
    """The skew and the rate of the logistic that has each row's second to fourth derivatives.

    `slopes` are the gradients at the `NEAR_NODES`. A logistic's third derivative over its second is
    its rate times a tanh, and its fourth over its second is the rate squared times
    (3 tanh^2 - 1) / 2.
    """
    second, third, fourth = np.tensordot(_DERIVATIVES, slopes, 1)
    information = np.where(second < 0, -second, np.inf)
    skew = np.clip(third / information, -_MOST_RATE, _MOST_RATE)
    rate = np.sqrt(np.maximum(3 * skew**2 + 2 * fourth / information, skew**2))
    return skew / sd, np.clip(rate, _LEAST_RATE, _MOST_RATE) / sd

"""Approximating each row's log likelihood from the gradient of a model's density.

A row's *surrogate* is a simple log likelihood that has the model's gradient at two points, one on
either side of an *anchor*. The anchor is a running mean of the row's predictor, which is frozen
when warm-up ends. So a surrogate never depends on the current values of its own terms, which keeps
the proposals reversible. It does change with all other variables of the model.

A row's *information* is minus the second derivative of its log likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.working_response import LogisticSurrogate
from bayeswave.terms.tuning import Phase

#: The distance of those two points from the anchor, in posterior sds. So far apart, they give the
#: information that a row has on average over its posterior, even if its likelihood has a kink.
PROBE_SDS = 1.5
#: The two points, in posterior sds from the anchor.
NODES = np.array([-PROBE_SDS, PROBE_SDS])
#: Four points near the anchor, in posterior sds. In warm-up they give the higher derivatives.
NEAR_NODES = 0.05 * np.array([-3.0, -1.0, 1.0, 3.0])
# Takes values at the near nodes to the first three derivatives, at zero, of the cubic through them.
_DIFFERENTIATION = np.linalg.inv(np.vander(NEAR_NODES, increasing=True))[1:] * [[1], [2], [6]]
# The least weight of the latest sweep in a running variance.
_LEAST_VARIANCE_WEIGHT = 0.05
# The least rate of a logistic surrogate, times the posterior sd. There it is as good as normal.
_LEAST_RATE = 1e-3
# The greatest rate, times the posterior sd. A larger one allows a surrogate with a sharper bend.
_MOST_RATE = 3.0


@dataclass(eq=False)
class RunningMoments:
    """Running estimates of the posterior mean and sd of each entry of an array."""

    mean: Array
    sd: Array

    def add(self, values: Array, phase: Phase) -> None:
        """Update the estimates with the values of one more sweep.

        Early in warm-up the chain is still approaching the posterior. Then the mean is simply the
        latest value, and the sd is left alone.
        """
        if phase.greedy:
            self.mean = values.copy()
            return
        deviation = values - self.mean
        weight = max(phase.averaging, _LEAST_VARIANCE_WEIGHT)
        self.mean += phase.averaging * deviation
        self.sd = np.sqrt((1 - weight) * self.sd**2 + weight * deviation**2)


class NormalRows(NamedTuple):
    """A normal surrogate, ``response ~ Normal(predictor, variance = sd^2 / weight)`` in each row.

    The sd is common to all rows, and is one unless it is a variable of the move.
    """

    response: Array
    weight: Array

    @classmethod
    def from_gradients(
        cls, anchor: Array, gradients: Array, steps: Array | float, log_sd: float
    ) -> "NormalRows":
        """Match the `gradients` at ``anchor - steps`` and ``anchor + steps``, taken at this log sd.

        The response is one Newton step from the anchor. A row that is not concave gets no weight.
        """
        below, above = gradients
        information = np.maximum((below - above) / (2 * steps), 0)
        newton_step = (below + above) / 2 / np.where(information > 0, information, np.inf)
        return cls(anchor + newton_step, information * np.exp(2 * log_sd))

    def log_likelihood(self, predictor: Array, log_sd: float) -> float:
        """The log likelihood of all rows, without the terms that depend on the weights alone."""
        squares = self.weight @ (predictor - self.response) ** 2
        return float(-squares / np.exp(2 * log_sd) / 2 - np.count_nonzero(self.weight) * log_sd)


class LogisticRows(NamedTuple):
    """A logistic surrogate, with each row's information averaged with that of a typical row."""

    likelihood: LogisticSurrogate
    information: Array


def logistic_shape(gradients: Array, sd: Array) -> tuple[Array, Array]:
    """The skew and the rate of the logistic surrogate with each row's second to fourth derivatives.

    `gradients` is over (near node, ...), and `sd` is the posterior sd that scaled those nodes. With
    t = tanh(psi / 2) at the anchor, a logistic log likelihood has

        skew = third derivative / information = rate * t,
        fourth derivative / information = rate^2 * (1 - 3 t^2) / 2.
    """
    second, third, fourth = np.tensordot(_DIFFERENTIATION, gradients, 1)
    information = np.where(second < 0, -second, np.inf)
    skew = np.clip(third / information, -_MOST_RATE, _MOST_RATE)
    rate = np.sqrt(np.maximum(3 * skew**2 + 2 * fourth / information, skew**2))
    return skew / sd, np.clip(rate, _LEAST_RATE, _MOST_RATE) / sd

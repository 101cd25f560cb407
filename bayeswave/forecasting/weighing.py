"""The weights of the additive model and the model of counts, from how each predicts the history.

    odds of the model of counts = (zeros / values above zero) * exp(difference in log scores / 2)

A log score is a leave-one-out sum over the rows. This module gives the additive model's log
densities for it, in a form that compares with the likelihood of counts.
"""

import numpy as np
from scipy import special

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.innovations import OneStepPrediction
from bayeswave.inference.weighing import score_weights
from bayeswave.terms.component import Variables

#: The log scores are estimated from this many evenly spaced draws.
SCORED_DRAWS = 12
# Either model is wrong in ways that a score on one history cannot show, so the difference of their
# log scores is multiplied by this.
_TEMPERING = 0.5
# A forecast cannot know the outliers that a draw has fitted. So they are left out of the predictive
# mean, and the predictive distribution gets a second, wide normal component with this probability.
_OUTLIER_PROBABILITY = 0.03
# The sd of that component, as a multiple of the ordinary predictive sd.
_OUTLIER_SD_MULTIPLE = 6.0
# A probability that underflows is raised to this, so that its logarithm is finite.
_MIN_PROBABILITY = 1e-300


def occurrence_log_densities(composition: Composition, variables: Variables) -> Array:
    """The Bernoulli log likelihood of whether each row is above zero, over (draw, observed row)."""
    predictor = composition.mean.total(variables, composition.values(variables))
    seen = composition.observed_rows
    return composition.family.unnormalised_log_density(composition.y[seen], predictor[:, seen], {})


def size_log_densities(
    composition: SizeComposition, variables: Variables, prediction: OneStepPrediction
) -> Array:
    """The log density of each size given the earlier rows, over (draw, row above zero).

    On the Box-Cox scale the predictive distribution is a mixture of two normals, to allow for
    outliers. For counts the result is a log probability.
    """
    mean = prediction.mean - prediction.outliers
    if composition.are_counts:
        return _count_log_probabilities(composition, variables, mean, prediction.sd)
    ordinary = composition.log_likelihood(variables, mean, prediction.sd)
    outlying = composition.log_likelihood(variables, mean, _OUTLIER_SD_MULTIPLE * prediction.sd)
    log_density = np.logaddexp(
        np.log(1 - _OUTLIER_PROBABILITY) + ordinary, np.log(_OUTLIER_PROBABILITY) + outlying
    )
    return np.asarray(log_density)


def _count_log_probabilities(
    composition: SizeComposition, variables: Variables, mean: Array, sd: Array
) -> Array:
    """The log probability that a size rounds to each count. All sizes below 1.5 round to 1."""
    scale = composition.power_scale
    power = composition.power(variables)
    counts = composition.sizes
    low = (scale.forward(counts - 0.5, power) - mean) / sd
    low = np.where(counts == 1, -np.inf, low)
    high = (scale.forward(counts + 0.5, power) - mean) / sd
    ordinary = _normal_probability(low, high)
    outlying = _normal_probability(low / _OUTLIER_SD_MULTIPLE, high / _OUTLIER_SD_MULTIPLE)
    probability = (1 - _OUTLIER_PROBABILITY) * ordinary + _OUTLIER_PROBABILITY * outlying
    return np.asarray(
        np.log(np.maximum(probability[:, composition.observed_rows], _MIN_PROBABILITY))
    )


def _normal_probability(low: Array, high: Array) -> Array:
    """The probability that a standard normal lies between `low` and `high`.

    An interval above zero is reflected, since the difference of two values near 1 loses its digits.
    """
    sign = np.where(low > 0, -1, 1)
    return np.asarray(np.abs(special.ndtr(sign * high) - special.ndtr(sign * low)))


def weight_of_counts(count_score: float, additive_score: float, values: Array) -> float:
    """The weight of the model of counts, from the log scores of the two models.

    Its prior odds are the odds of a zero among the `values`. So its weight starts small at a
    series' first zero, and the forecast does not jump.
    """
    prior = np.array([np.sum(values == 0), np.sum(values > 0)])
    return float(score_weights(np.array([count_score, additive_score]), prior, _TEMPERING)[0])

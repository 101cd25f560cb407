"""Weighing the additive model against the model of counts, by how each predicts the history."""

import numpy as np
from scipy import special

from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.innovations import OneStep
from bayeswave.inference.weighing import score_weights
from bayeswave.terms.component import Variables

#: Scores are taken at so many evenly spaced draws.
SCORED_DRAWS = 12
# Either model is wrong in ways that a score on one history cannot show, so the difference of their
# log scores counts by this share.
_TEMPERING = 0.5
# An outlier's size is not foreseen. So this share of the rows is scored with so many times the sd.
_WILD, _WILD_SDS = 0.03, 6.0


def occurrence_densities(composition: Composition, variables: Variables) -> Array:
    """The log chance that each observed row is zero or not, as it is, over (draw, row)."""
    predictor = composition.mean.total(variables, composition.values(variables))
    seen = composition.seen
    return composition.family.kernel(composition.y[seen], predictor[:, seen], {})


def size_densities(
    composition: SizeComposition, variables: Variables, predicted: OneStep, are_whole: bool
) -> Array:
    """The log density of each size given the rows before it, over (draw, row).

    A whole number has the probability of all that round to it, and 1 also that of all below.
    """
    mean, shares = predicted.mean - predicted.outliers, {1.0: 1 - _WILD, _WILD_SDS: _WILD}
    if not are_whole:
        each = [
            np.log(share) + composition.log_likelihood(variables, mean, times * predicted.sd)
            for times, share in shares.items()
        ]
        return np.asarray(np.logaddexp(*each))
    seen, power = composition.seen, composition.power(variables)
    low, high = (
        (composition.power_scale.forward(composition.sizes + end, power) - mean) / predicted.sd
        for end in (-0.5, 0.5)
    )
    low = np.where(composition.sizes == 1, -np.inf, low)
    chance = sum(
        share * _chance_between(low / times, high / times) for times, share in shares.items()
    )
    return np.asarray(np.log(np.maximum(np.asarray(chance)[:, seen], 1e-300)))


def _chance_between(low: Array, high: Array) -> Array:
    """For a standard normal. A far tail is taken from its own side, where digits are left."""
    sign = np.where(low > 0, -1, 1)
    return np.asarray(np.abs(special.ndtr(sign * high) - special.ndtr(sign * low)))


def weight_of_counts(of_counts: float, of_additive: float, values: Array) -> float:
    """From the two log scores. The prior odds are those of a zero among the `values`.

    So the model of counts comes in gradually with the first zeros.
    """
    prior = np.array([np.sum(values == 0), np.sum(values > 0)])
    return float(score_weights(np.array([of_counts, of_additive]), prior, _TEMPERING)[0])

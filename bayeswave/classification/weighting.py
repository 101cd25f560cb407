"""The weight on each kind of evidence, learned from its log densities on held-out bouts.

Rows are not independent and the kinds of evidence overlap, so their likelihoods are tempered:

    log likelihood[row, class] = sum over kinds of weight[kind] * evidence[kind, row, class]

The weights are chosen for the Brier score of the class probabilities, after these have been mixed
with the uniform distribution by the best share. Uniform probabilities then score about as badly as
any can. So the weights do not collapse to zero, however many bouts are confidently misclassified.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.markov_chain import filter_densities, smooth

# The weights that are tried. They exceed 1, since a marginal density that was widened for unseen
# bouts can understate its evidence.
_GRID = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3])
# The density of the dynamics is not widened, so its weight is capped.
_MAX_DYNAMICS_WEIGHT = 1
# The search may start with all free weights at one of these values.
_COMMON_STARTS = (0.01, 0.03, 0.1)
# It may also start with one free weight at one of these values, and the others at zero.
_SINGLE_STARTS = (0.01, 0.1, 1.0)
# Losses within about this share of each other count as equally good.
_TOLERANCE = 0.03
# The search updates each free weight this many times.
_PASSES = 2
# Tuning many weights lowers the loss by chance. Unless it falls by this share, only the dynamics
# are used.
_MIN_GAIN = 0.15
# Calibration keeps at least this share of the model's probabilities, which preserves their order.
_MIN_MODEL_SHARE = 0.05


class EvidenceWeights(NamedTuple):
    """The weight on each kind of evidence, with the dynamics first, and their Brier score."""

    weights: Array
    loss: float


class UniformMixture(NamedTuple):
    """The best share of the uniform distribution to mix in, and the Brier score with it."""

    uniform_share: float
    loss: float


def smoothed_probabilities(log_likelihoods: Array, transition: Array) -> Array:
    """The class probabilities over (row, class), given all rows."""
    return _smooth_fully(filter_densities(log_likelihoods, transition), transition)


def calibrate(log_likelihoods: Array, truth: Array, transition: Array) -> UniformMixture:
    """Minimise the Brier score over the share of the uniform distribution u that is mixed in.

    For probabilities p and the true class's indicator y, the score of u + s (p - u) is

        E|y - u|^2 - 2 s E[(p - u)'(y - u)] + s^2 E|p - u|^2

    The means run over the filtered and the smoothed probabilities alike, since a fit gives both.
    """
    classes = len(transition)
    rows = np.arange(len(truth))
    filtered = filter_densities(log_likelihoods, transition)
    both = filtered, _smooth_fully(filtered, transition)
    mean_square = np.mean([np.vdot(p, p) for p in both]) / len(rows) - 1 / classes
    mean_product = np.mean([p[rows, truth].mean() for p in both]) - 1 / classes
    model_share = float(np.clip(mean_product / max(mean_square, 1e-12), _MIN_MODEL_SHARE, 1))
    loss = 1 - 1 / classes - 2 * model_share * mean_product + model_share**2 * mean_square
    return UniformMixture(1 - model_share, float(loss))


def learn_weights(
    evidence: Array, truth: Array, transition: Array, fixed: Array
) -> EvidenceWeights:
    """Choose the weights by a coordinate search over a grid.

    `evidence` is over (kind, row, class), with the dynamics first, and `truth` holds each row's
    class. `fixed` holds each kind's weight, or NaN if it is to be learned.
    """

    def loss_of_total(log_likelihoods: Array) -> float:
        return calibrate(log_likelihoods, truth, transition).loss

    def loss_of_weights(weights: Array) -> float:
        return loss_of_total(np.tensordot(weights, evidence, 1))

    free = np.flatnonzero(np.isnan(fixed))
    weights = min(_starting_weights(fixed, free), key=loss_of_weights)
    for kind in np.tile(free, _PASSES):
        weights[kind] = 0
        others = np.tensordot(weights, evidence, 1)
        losses = np.array([loss_of_total(others + weight * evidence[kind]) for weight in _GRID])
        weights[kind] = _soft_minimiser(losses)
        weights[0] = min(weights[0], _MAX_DYNAMICS_WEIGHT)
    weights = _without_useless_kinds(weights, free, loss_of_weights)
    learned = EvidenceWeights(weights, loss_of_weights(weights))

    dynamics_weight = 1.0 if np.isnan(fixed[0]) else fixed[0]
    dynamics_alone = EvidenceWeights(
        weights=np.r_[dynamics_weight, np.nan_to_num(fixed[1:])],
        loss=loss_of_total(dynamics_weight * evidence[0]),
    )
    gains_little = learned.loss > (1 - _MIN_GAIN) * dynamics_alone.loss
    return dynamics_alone if dynamics_weight > 0 and gains_little else learned


def _smooth_fully(filtered: Array, transition: Array) -> Array:
    return smooth(filtered, transition, len(filtered), len(filtered))


def _starting_weights(fixed: Array, free: Array) -> list[Array]:
    """The candidates for the search's start: all free kinds together, and then each one alone."""
    starts = [np.nan_to_num(fixed, nan=weight) for weight in _COMMON_STARTS]
    for kind in free:
        for weight in _SINGLE_STARTS:
            start = np.nan_to_num(fixed)
            start[kind] = weight
            starts.append(start)
    return starts


def _soft_minimiser(losses: Array) -> float:
    """The weight at the mean position on the grid, where a lower loss counts exponentially more.

    The single best point would depend on the few bouts that happen to be hard.
    """
    positions = np.arange(len(_GRID))
    preference = np.exp((losses.min() - losses) / (_TOLERANCE * losses.min() + 1e-9))
    return float(np.interp(preference @ positions / preference.sum(), positions, _GRID))


def _without_useless_kinds(weights: Array, free: Array, loss_of: Callable[[Array], float]) -> Array:
    """Set free weights to zero, smallest first, while the loss stays within the tolerance.

    Evidence that does not help on the held-out bouts can only do harm once a channel drifts.
    """
    max_loss = (1 + _TOLERANCE) * loss_of(weights)
    for kind in free[np.argsort(weights[free])]:
        without = weights.copy()
        without[kind] = 0
        if without.any() and loss_of(without) <= max_loss:
            weights = without
    return weights

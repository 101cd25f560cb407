"""How far to trust each kind of evidence, learned from its densities on held-out bouts.

The loss is Brier's, after the probabilities have been mixed with a guess by the best share. Being
unsure everywhere then scores as badly as can be, so the weights cannot shrink to nothing, however
many bouts are confidently wrong.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.markov_chain import filter_densities, smooth

# One channel's density, widened for bouts yet unseen, can be too modest. The dynamics' cannot.
_WEIGHTS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3])
# Weights whose loss is within about this share of the best are as good, and are averaged.
_TOLERANCE = 0.03
_SWEEPS = 2
# So many weights gain this share of the loss by chance. With less, the first kind stands alone.
_LEAST_GAIN = 0.15


class Trust(NamedTuple):
    """Each kind's weight, and the loss that they give."""

    weights: Array
    loss: float


def probabilities(densities: Array, transition: Array) -> tuple[Array, Array]:
    """Given the rows so far, and given all."""
    filtered = filter_densities(densities, transition)
    return filtered, smooth(filtered, transition, len(filtered), len(filtered))


def judge(densities: Array, truth: Array, transition: Array) -> tuple[float, float]:
    """The best share of a guess, and the loss with it, over both kinds of probability."""
    classes, rows, found = (
        len(transition),
        np.arange(len(truth)),
        probabilities(densities, transition),
    )
    # About the even guess: the probabilities' mean square, and their mean product with the truth.
    size = np.mean([np.vdot(p, p) for p in found]) / len(rows) - 1 / classes
    right = np.mean([p[rows, truth].mean() for p in found]) - 1 / classes
    kept = float(np.clip(right / max(size, 1e-12), 0.05, 1))
    return 1 - kept, float(1 - 1 / classes - 2 * kept * right + kept**2 * size)


def learn_trust(evidence: Array, truth: Array, transition: Array, given: Array) -> Trust:
    """From `evidence` over (kind, row, class). Weights are learned where `given` is NaN.

    Each in turn becomes its mean over a grid, on which a lower loss counts for more. A single best
    point would rest on the few bouts that happen to be hard.
    """

    def loss(total: Array) -> float:
        return judge(total, truth, transition)[1]

    free, steps, fixed = (
        np.flatnonzero(np.isnan(given)),
        np.arange(len(_WEIGHTS)),
        np.nan_to_num(given),
    )
    alone = [
        fixed + weight * np.eye(len(given))[kind] for kind in free for weight in _WEIGHTS[2::2]
    ]
    starts = [np.nan_to_num(given, nan=weight) for weight in _WEIGHTS[2:5]] + alone
    weights = min(starts, key=lambda own: loss(np.tensordot(own, evidence, 1)))
    for kind in np.tile(free, _SWEEPS):
        weights[kind] = 0
        others = np.tensordot(weights, evidence, 1)
        losses = np.array([loss(others + weight * evidence[kind]) for weight in _WEIGHTS])
        chances = np.exp((losses.min() - losses) / (_TOLERANCE * losses.min() + 1e-9))
        weights[kind] = np.interp(chances @ steps / chances.sum(), steps, _WEIGHTS)
        weights[0] = min(weights[0], 1)
    # What is of no use on the held-out bouts can only do harm once a channel drifts.
    limit = (1 + _TOLERANCE) * loss(np.tensordot(weights, evidence, 1))
    for kind in free[np.argsort(weights[free])]:
        without = weights * (np.arange(len(weights)) != kind)
        if without.any() and loss(np.tensordot(without, evidence, 1)) <= limit:
            weights = without
    best = Trust(weights, loss(np.tensordot(weights, evidence, 1)))
    first = np.nan_to_num(given[:1], nan=1.0)
    plain = Trust(np.r_[first, fixed[1:]], loss(first * evidence[0]))
    return plain if first > 0 and best.loss > (1 - _LEAST_GAIN) * plain.loss else best

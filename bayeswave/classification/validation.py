"""How far to trust the classes' models, from stretches that they were not fitted to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.classification import filtering
from bayeswave.classification.features import labelled_rows
from bayeswave.classification.filtering import Predictive
from bayeswave.classification.kernel import ClassKernel, transition_of
from bayeswave.classification.novelty import misfit
from bayeswave.classification.training import Training
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.inference.engines import run_directly

_WEIGHTS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.06, 0.03, 0.01)
# Tempering must pay for itself: a hundredth of a nat a row for each halving or so.
_PRICE_OF_TEMPERING = 0.015
_SHORT_CHAIN = Sampling(
    seed=0, draws=40, tune=20, chains=1, cores=1, engine="direct", progress=False
)
# A fold needs so many rows of each class.
_LEAST_ROWS = 4
# The classifier must win this share of what guessing loses, and overrate itself by less than this.
_LEAST_GAIN, _MOST_OVERCONFIDENCE = 0.25, 0.2


@storable
@dataclass(frozen=True)
class HeldOut:
    """What held-out stretches showed. With too few rows to hold any out, the training's own did.

    `correct` and `confidence` are means over the classes, so that guessing scores one over their
    number. `best_correct` is the greater of `correct` and its untempered value.
    """

    weight: float
    usual_misfit: float
    correct: float
    best_correct: float
    confidence: float

    def as_checks(self, classes: int) -> list[checks.Check]:
        """Whether the classes are told apart, and with honest probabilities."""
        return [
            checks.at_least(
                "skill",
                self.best_correct,
                1 / classes + _LEAST_GAIN * (1 - 1 / classes),
                f"{self.best_correct:.0%} of held-out rows are classified correctly, and guessing "
                f"gets {1 / classes:.0%}.",
                "Check that the labels line up with the rows, raise levels, or add channels.",
            ),
            checks.at_most(
                "overconfidence",
                self.confidence - self.correct,
                _MOST_OVERCONFIDENCE,
                f"Held-out rows get a confidence of {self.confidence:.0%}, but {self.correct:.0%} "
                "are right.",
                "Label more stretches of each class, and leave likelihood_weight at its default.",
            ),
        ]


def predictive_of(kernel: ClassKernel, posterior: Any, levels: int) -> Predictive:
    """The posterior's first two moments, as a Student-t for each class."""
    slopes, roots = np.asarray(posterior["slopes"]), kernel.roots(posterior)
    precision, mean = np.mean(roots @ roots.swapaxes(-1, -2), axis=(0, 1)), slopes.mean(axis=(0, 1))
    apart = (slopes - mean) @ np.linalg.cholesky(precision)
    covariance = np.einsum("hdcfp,hdcgp->cfg", apart, apart, optimize=True) / (
        apart[:, :, 0, 0].size
    )
    return Predictive(
        levels=levels,
        slopes=mean,
        slope_covariance=np.ascontiguousarray(covariance),
        noise=np.linalg.inv(precision),
        freedom=np.mean(np.asarray(posterior["freedom"]), axis=(0, 1)),
        transition=transition_of(np.mean(np.asarray(posterior["leaving"]), axis=(0, 1))),
        weight=1.0,
    )


def held_out(
    training: Training, priors: dict[str, float], model: Predictive, weight: float | None
) -> HeldOut:
    """Two-fold validation by whole stretches. Without a `weight`, it finds the best one."""
    folds, rng = _folds(training), np.random.default_rng(0)
    fitted = [_fitted_without(fold, training, priors, model.levels, rng) for fold in folds]
    enough, pieces, misfits = all(fitted), [], []
    for fold, own in zip(folds, fitted, strict=True):
        own = own if own and enough else model
        passes = [
            own.advance(own.begin(), np.ascontiguousarray(v), True) for v in training.standardised()
        ]
        for s, run in fold:
            codes = training.codes[s][run]
            pieces.append((passes[s][1][run], codes))
            misfits.append(misfit(passes[s][2][run], np.eye(len(training.labels))[codes]))
    shuffled = (pieces[i] for i in rng.permutation(len(pieces)))
    densities, truth = map(np.concatenate, zip(*shuffled, strict=True))

    def probabilities(weight: float) -> Array:
        filtered = filtering.filter_densities(weight * densities, model.transition)
        return filtering.smooth(filtered, model.transition, len(truth), len(truth))

    def loss(weight: float) -> float:
        chance = probabilities(weight)[np.arange(len(truth)), truth]
        return float(-np.mean(np.log(chance + 1e-6)) - _PRICE_OF_TEMPERING * np.log(weight))

    weight = float(weight or (min(_WEIGHTS, key=loss) if enough else 1.0))
    found, share = probabilities(weight), 1 / np.bincount(truth)[truth]
    correct, untempered = (
        float(np.average(one.argmax(axis=1) == truth, weights=share))
        for one in (found, probabilities(1.0))
    )
    return HeldOut(
        weight=weight,
        usual_misfit=max(1.0, float(np.quantile(np.concatenate(misfits), 0.99))) if enough else 1.0,
        correct=correct,
        best_correct=max(correct, untempered),
        confidence=float(np.average(found.max(axis=1), weights=share)),
    )


def _folds(training: Training) -> list[list[tuple[int, Array]]]:
    """Each fold's (signal, rows): every other stretch of a class, or half stretches if few."""
    stretches = [(s, run) for s, codes in enumerate(training.codes) for run in _runs(codes)]
    folds: list[list[tuple[int, Array]]] = [[], []]
    for c in range(len(training.labels)):
        own = [(s, run) for s, run in stretches if training.codes[s][run[0]] == c]
        if len(own) < 4:
            own = [(s, half) for s, run in own for half in np.array_split(run, 2) if len(half)]
        folds[0], folds[1] = folds[0] + own[::2], folds[1] + own[1::2]
    return folds


def _fitted_without(
    fold: list[tuple[int, Array]],
    training: Training,
    priors: dict[str, float],
    levels: int,
    rng: np.random.Generator,
) -> Predictive | None:
    codes = [marks.copy() for marks in training.codes]
    for s, run in fold:
        codes[s][run] = -1
    data = labelled_rows(training, codes, levels)
    if data.counts.min() < _LEAST_ROWS:
        return None
    kernel = ClassKernel(data, priors)
    draws = run_directly(kernel, [kernel.start(rng)], [rng], _SHORT_CHAIN, lambda _: None)
    return predictive_of(kernel, draws, levels)


def _runs(codes: Array) -> list[Array]:
    """The rows of each labelled stretch of one class."""
    pieces = np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1)
    return [piece for piece in pieces if codes[piece[0]] >= 0]

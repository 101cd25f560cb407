"""The second stage of a Bayesian fit: weighting, calibrating and scoring it on held-out bouts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayeswave.classification.folds import BoutFolds
from bayeswave.classification.marginals import MarginalDensities
from bayeswave.classification.predictive import Predictive
from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.training import Training
from bayeswave.classification.weighting import calibrate, smoothed_probabilities
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks

# The numbers of levels that are tried for the running spectrum. The first is always tried.
_SPECTRUM_DEPTHS = (3, 5, 7)
# A deeper spectrum is tried only if its 2^levels rows are at most this share of a typical bout.
_MAX_SHARE_OF_BOUT = 0.5
# The check of skill asks the classifier to avoid this share of the errors that guessing makes.
_MIN_SKILL = 0.25
# The check of overconfidence lets the mean confidence exceed the share correct by this much.
_MAX_OVERCONFIDENCE = 0.2


@storable
@dataclass(frozen=True)
class HeldOut:
    """The classifier's scores on held-out bouts.

    Where a class had too few rows to hold any out, the dynamics were scored in sample.

    Attributes
    ----------
    weight
        The weight on the log density of the dynamics.
    usual_misfit
        The value of `novelty.misfit` that 97.5% of the rows stayed below, and at least 1.
    correct
        The share of rows that were classified correctly.
    best_correct
        The balanced accuracy: the mean over classes of the share correct, for which guessing scores
        one over the number of classes. It is the better of the values with and without dividing
        each probability by its class's number of rows.
    confidence
        The mean calibrated probability of the likeliest class.
    confusion
        The number of rows, over (true class, predicted class).
    """

    weight: float
    usual_misfit: float
    correct: float
    best_correct: float
    confidence: float
    confusion: Array | None = None

    def as_checks(self, classes: int) -> list[checks.Check]:
        """Check that the classifier beats guessing, and that it is not overconfident."""
        return [
            checks.at_least(
                "skill",
                self.best_correct,
                1 / classes + _MIN_SKILL * (1 - 1 / classes),
                f"{self.best_correct:.0%} of held-out rows are classified correctly, and guessing "
                f"gets {1 / classes:.0%}.",
                "Check that the labels line up with the rows, raise levels, or add channels.",
            ),
            checks.at_most(
                "overconfidence",
                self.confidence - self.correct,
                _MAX_OVERCONFIDENCE,
                f"Held-out rows get a confidence of {self.confidence:.0%}, but {self.correct:.0%} "
                "are right.",
                "Label more stretches of each class, and leave likelihood_weight at its default.",
            ),
        ]


class _DepthTrial(NamedTuple):
    """What one depth of the spectrum gives. `log_likelihoods` are held out, over (row, class)."""

    marginals: MarginalDensities
    weights: Array
    loss: float
    log_likelihoods: Array


def validate(
    training: Training, settings: ClassifierSettings, priors: dict[str, float], model: Predictive
) -> tuple[Predictive, HeldOut]:
    """Complete a `model` of the dynamics by cross-validation, and score the result.

    It gains the densities of the level and the spectrum at the best depth, a weight on each kind
    of evidence, and its calibration.
    """
    folds = BoutFolds(training)
    dynamics = folds.held_out_dynamics(model, priors)
    trials = []
    for depth in _depths_to_try(settings, folds.typical_length):
        marginals, marginal_evidence = folds.fit_marginals(depth)
        evidence = np.concatenate([dynamics.log_densities[None], marginal_evidence])
        fixed = _fixed_weights(settings, len(training.scale), depth)
        weights, loss = folds.weigh_evidence(evidence, model.transition, fixed)
        trials.append(_DepthTrial(marginals, weights, loss, np.tensordot(weights, evidence, 1)))
    best = min(trials, key=lambda trial: trial.loss)

    log_likelihoods = best.log_likelihoods[folds.labelled]
    truth = folds.codes[folds.labelled]
    model = replace(
        model,
        weight=float(best.weights[0]),
        marginals=best.marginals,
        marginal_weights=best.weights[1:],
        uniform_share=calibrate(log_likelihoods, truth, model.transition).uniform_share,
    )
    return model, _score(model, log_likelihoods, truth, dynamics.usual_misfit)


def score_dynamics(training: Training, priors: dict[str, float], model: Predictive) -> HeldOut:
    """Compute the held-out scores of a fit that was saved without them, and has only dynamics."""
    folds = BoutFolds(training)
    dynamics = folds.held_out_dynamics(model, priors)
    log_likelihoods = model.weight * dynamics.log_densities[folds.labelled]
    return _score(model, log_likelihoods, folds.codes[folds.labelled], dynamics.usual_misfit)


def _depths_to_try(settings: ClassifierSettings, typical_length: float) -> list[int]:
    """The numbers of levels to try for the spectrum, given the typical length of a bout."""
    if settings.levels:
        return [settings.levels]
    shallowest, *deeper = _SPECTRUM_DEPTHS
    if "spectrum" not in settings.evidence:
        return [shallowest]
    longest_span = _MAX_SHARE_OF_BOUT * typical_length
    return [shallowest, *(depth for depth in deeper if 2**depth <= longest_span)]


def _fixed_weights(settings: ClassifierSettings, channels: int, depth: int) -> Array:
    """The weight that the settings fix for each kind of evidence, or NaN if it is to be learned."""
    dynamics = (settings.likelihood_weight or np.nan) if "dynamics" in settings.evidence else 0.0
    level = np.nan if "level" in settings.evidence else 0.0
    spectrum = np.nan if "spectrum" in settings.evidence else 0.0
    return np.repeat([dynamics, level, spectrum], [1, 1 + channels, 1 + depth])


def _score(model: Predictive, log_likelihoods: Array, truth: Array, usual_misfit: float) -> HeldOut:
    """Score the smoothed probabilities that held-out log likelihoods over (row, class) give."""
    probabilities = smoothed_probabilities(log_likelihoods, model.transition)
    predicted = probabilities.argmax(axis=1)
    counts = np.bincount(truth)
    confusion = np.zeros((len(counts), len(counts)), dtype=np.int64)
    np.add.at(confusion, (truth, predicted), 1)

    def balanced_accuracy(codes: Array) -> float:
        return float(np.average(codes == truth, weights=1 / counts[truth]))

    # A rare class may never be the likeliest, and yet be told apart from the others.
    predicted_at_equal_priors = (probabilities / counts).argmax(axis=1)
    best_accuracy = max(balanced_accuracy(predicted), balanced_accuracy(predicted_at_equal_priors))
    return HeldOut(
        weight=model.weight,
        usual_misfit=usual_misfit,
        correct=float(np.trace(confusion) / len(truth)),
        best_correct=best_accuracy,
        confidence=float(model.calibrated(probabilities).max(axis=1).mean()),
        confusion=confusion,
    )

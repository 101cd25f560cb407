"""The summary of a Bayesian classifier: its held-out accuracy, and what separates the classes."""

import numpy as np
import pandas as pd

from bayeswave.classification.marginals import MarginalDensities
from bayeswave.classification.predictive import Predictive
from bayeswave.classification.training import Training, bout_classes
from bayeswave.classification.validation import HeldOut
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_span
from bayeswave.time.series import Series
from bayeswave.wavelets.packets import period_of

# The summary names this many of the features that separate the classes best.
_NAMED_FEATURES = 3
# With fewer bouts of a class than this, the summary warns that the variation between is unknown.
_ENOUGH_BOUTS = 3


def assessment(
    training: Training, model: Predictive, held_out: HeldOut
) -> tuple[list[str], dict[str, pd.DataFrame]]:
    """The summary's findings, and its tables by their titles."""
    confusion = held_out.confusion
    if confusion is None:
        return [], {}
    labels = [str(label) for label in training.labels]
    findings = _accuracy_findings(training, labels, held_out.correct, confusion)
    shares = confusion / confusion.sum(axis=1)[:, None]
    tables = {
        "Held-out share of each class found as": pd.DataFrame(
            shares, index=pd.Index(labels, name="true class"), columns=labels
        )
    }
    if model.marginals is None or model.marginal_weights is None:
        return findings, tables

    signal = training.signals[0]
    separation = _separation_table(model.marginals, signal)
    largest = separation.stack().nlargest(_NAMED_FEATURES).index
    features = ", ".join(f"the {feature} of {channel}" for feature, channel in largest)
    findings.append(f"The classes lie furthest apart in {features}.")
    kinds = pd.Index(["dynamics", *model.marginals.kind_names(signal.names)], name="evidence")
    return findings, tables | {
        "Largest distance between two classes, in sds": separation,
        "Trust": pd.DataFrame({"weight": np.r_[model.weight, model.marginal_weights]}, kinds),
    }


def _accuracy_findings(
    training: Training, labels: list[str], correct: float, confusion: Array
) -> list[str]:
    """Sentences on the held-out accuracy, on a class with few bouts, and on the commonest error."""
    rows = confusion.sum(axis=1)
    bouts = np.bincount(np.concatenate([bout_classes(codes) for codes in training.codes]))
    findings = [
        f"{correct:.1%} of the rows of {bouts.sum()} held-out bouts are classified "
        f"correctly. Always answering {labels[rows.argmax()]} would get "
        f"{rows.max() / rows.sum():.1%}."
    ]
    if bouts.min() < _ENOUGH_BOUTS:
        findings.append(
            f"Caution: {labels[bouts.argmin()]} has fewer than {_ENOUGH_BOUTS} bouts, so how they "
            "differ is unknown. On new data that share and the probabilities may be far too high."
        )
    mistakes = confusion * (1 - np.eye(len(labels)))
    if mistakes.any():
        true, predicted = np.unravel_index(mistakes.argmax(), mistakes.shape)
        findings.append(
            f"The commonest mistake is {labels[predicted]} for {labels[true]}, in "
            f"{mistakes[true, predicted] / rows[true]:.1%} of the rows of {labels[true]}."
        )
    return findings


def _separation_table(marginals: MarginalDensities, signal: Series) -> pd.DataFrame:
    """The largest distance between two classes in each channel's level and in its energies."""
    levels = marginals.running_spectrum.levels
    periods = [describe_span(signal.index, float(period_of(j + 1))) for j in range(levels)]
    energies = marginals.spectrum.separation()[: levels * len(signal.names)].reshape(levels, -1)
    return pd.DataFrame(
        np.vstack([marginals.level.separation(), energies]),
        index=["level", *(f"energy near {period}" for period in periods)],
        columns=signal.names,
    )

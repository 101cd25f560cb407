"""What a summary says of a Bayesian classifier: how well it does, and what it goes by."""

import numpy as np
import pandas as pd

from bayeswave.classification.filtering import Predictive
from bayeswave.classification.training import Training
from bayeswave.classification.validation import HeldOut
from bayeswave.time.axis import describe_span
from bayeswave.wavelets.packets import period_of

_NAMED, _ENOUGH_BOUTS = 3, 3


def assessment(
    training: Training, model: Predictive, held_out: HeldOut
) -> tuple[list[str], dict[str, pd.DataFrame]]:
    """The findings, and the tables by their titles."""
    if (confusion := held_out.confusion) is None:
        return [], {}
    first, labels = training.signals[0], [str(label) for label in training.labels]
    counts, wrong = confusion.sum(axis=1), confusion * (1 - np.eye(len(labels)))
    runs = np.bincount(
        np.concatenate([c[(np.diff(c, prepend=-1) != 0) & (c >= 0)] for c in training.codes])
    )
    findings = [
        f"{held_out.correct:.1%} of the rows of {runs.sum()} held-out bouts are classified "
        f"correctly. Always answering {labels[counts.argmax()]} would get "
        f"{counts.max() / counts.sum():.1%}."
    ]
    if runs.min() < _ENOUGH_BOUTS:
        findings.append(
            f"Caution: {labels[runs.argmin()]} has fewer than {_ENOUGH_BOUTS} bouts, so how they "
            "differ is unknown. On new data that share and the probabilities may be far too high."
        )
    if wrong.any():
        true, found = np.unravel_index(wrong.argmax(), wrong.shape)
        findings.append(
            f"The commonest mistake is {labels[found]} for {labels[true]}, in "
            f"{wrong[true, found] / counts[true]:.1%} of the rows of {labels[true]}."
        )
    shares = pd.DataFrame(confusion / counts[:, None], pd.Index(labels, name="true class"), labels)
    tables = {"Held-out share of each class found as": shares}
    if model.looks is None or model.trust is None:
        return findings, tables
    looks, levels = model.looks, model.looks.profiler.levels
    spans = [describe_span(first.index, float(period_of(j + 1))) for j in range(levels)]
    by_scale = looks.spectrum.separation()[: levels * len(first.names)].reshape(levels, -1)
    apart = pd.DataFrame(
        np.vstack([looks.level.separation(), by_scale]),
        ["level", *(f"energy near {span}" for span in spans)],
        first.names,
    )
    best = ", ".join(f"the {what} of {name}" for what, name in apart.stack().nlargest(_NAMED).index)
    findings.append(f"The classes lie furthest apart in {best}.")
    kinds = pd.Index(["dynamics", *looks.kinds(first.names)], name="evidence")
    return findings, tables | {
        "Largest distance between two classes, in sds": apart,
        "Trust": pd.DataFrame({"weight": np.r_[model.weight, model.trust]}, kinds),
    }

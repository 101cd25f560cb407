"""The data of the autoregressions: labelled rows, and the Haar features of their past."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.classification.training import Training, bout_classes
from bayeswave.core.typing import Array
from bayeswave.wavelets.transforms import modwt

#: The Gamma prior (shape, rate) on the degrees of freedom, after Juarez and Steel (2010).
FREEDOM_PRIOR = 2.0, 0.1


@dataclass(frozen=True, eq=False)
class LabelledRows:
    """All that the model observes.

    Attributes
    ----------
    features
        Over (row, feature): each level's details by channel, then the smooths, then a constant.
    rows
        The standardised values, over (row, channel).
    codes
        Each row's class, as a position in `classes`.
    runs
        The number of runs of each class. Unlabelled rows do not end a run.
    classes
        The classes' labels.
    labels
        What each row, channel and feature is, as `Kernel.labels` gives it.
    changes
        Over (class, other class): how often each other class came next. If it is None, the other
        classes are equally likely to come next.
    """

    features: Array
    rows: Array
    codes: Array
    runs: Array
    classes: list[Any]
    labels: dict[str, tuple[str, Any]] = field(default_factory=dict)
    changes: Array | None = None

    @property
    def counts(self) -> Array:
        """The number of rows of each class."""
        return np.bincount(self.codes, minlength=len(self.runs))

    @property
    def coords(self) -> dict[str, Any]:
        """The coordinates of the model's dimensions."""
        channels = self.rows.shape[1]
        return {
            "category": [str(label) for label in self.classes],
            "other": np.arange(len(self.classes) - 1),
            "feature": np.arange(self.features.shape[1]),
            "channel": np.arange(channels),
            "pair": np.arange(channels * (channels - 1) // 2),
            "row": np.arange(len(self.rows)),
        }

    def slope_sd(self, priors: dict[str, float]) -> Array:
        """The prior sd of each feature's slopes. The last feature is the intercept's."""
        haar_features = self.features.shape[1] - 1
        return np.r_[np.full(haar_features, priors["slope_sd"]), priors["intercept_sd"]]


def labelled_rows(training: Training, codes: list[Array], levels: int) -> LabelledRows:
    """Collect the rows that `codes` label, if they are complete and follow a complete row.

    `codes` has an array for each signal. It differs from the training's when a fold is held out.
    """
    features, rows, row_codes, signal_numbers, times = [], [], [], [], []
    for s, (values, signal_codes) in enumerate(zip(training.standardised(), codes, strict=True)):
        complete = ~np.isnan(values).any(axis=1)
        usable = np.flatnonzero(complete[1:] & complete[:-1] & (signal_codes[1:] >= 0)) + 1
        features.append(past_coefficients(values, levels)[usable])
        rows.append(values[usable])
        row_codes.append(signal_codes[usable])
        signal_numbers.append(np.full(len(usable), s))
        times.append(training.signals[s].index[usable])
    names = training.signals[0].names
    labels = {
        "time": ("row", times[0].append(times[1:])),
        "signal": ("row", np.concatenate(signal_numbers)),
        "channel_name": ("channel", names),
        **_feature_labels(names, levels),
    }
    runs, changes = _count_runs_and_changes(codes, len(training.labels))
    return LabelledRows(
        features=np.concatenate(features),
        rows=np.concatenate(rows),
        codes=np.concatenate(row_codes),
        runs=runs,
        classes=training.labels,
        labels=labels,
        changes=changes,
    )


def past_coefficients(values: Array, levels: int) -> Array:
    """Over (row, feature): the causal Haar transform at the row before, and a constant."""
    # A gap repeats the last observed value, and the time before the start repeats the first.
    filled = pd.DataFrame(values).ffill().bfill().fillna(0).to_numpy()
    past = np.pad(filled, ((2**levels, 0), (0, 0)), "edge")[:-1]
    transform = modwt(past, "haar", levels, "causal").isel(time=slice(-len(values), None))
    constant = np.ones((len(values), 1))
    return np.hstack([*transform["detail"].to_numpy(), transform["smooth"], constant])


def _count_runs_and_changes(codes: list[Array], classes: int) -> tuple[Array, Array | None]:
    """Count the `runs` and the `changes` of `LabelledRows`."""
    runs = np.zeros(classes, dtype=np.int64)
    transitions = np.zeros((classes, classes), dtype=np.int64)
    for signal_codes in codes:
        labelled = signal_codes[signal_codes >= 0]
        np.add.at(runs, bout_classes(labelled), 1)
        np.add.at(transitions, (labelled[:-1], labelled[1:]), 1)
    changes = transitions[~np.eye(classes, dtype=bool)].reshape(classes, -1)
    # With two classes, or with no change of class, there is nothing to learn about the next class.
    is_informative = classes > 2 and changes.any()
    return runs, changes if is_informative else None


def _feature_labels(channel_names: list[str], levels: int) -> dict[str, tuple[str, Any]]:
    """Each feature's channel, level and band. The band is 1 for a detail and 0 for the smooth."""
    nodes = [(level, 1) for level in range(1, levels + 1)] + [(levels, 0)]
    features = [(name, level, band) for level, band in nodes for name in channel_names]
    features.append(("constant", 0, 0))
    sources, feature_levels, bands = zip(*features, strict=True)
    return {
        "source": ("feature", list(sources)),
        "level": ("feature", list(feature_levels)),
        "band": ("feature", list(bands)),
    }

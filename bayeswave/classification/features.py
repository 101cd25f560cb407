"""The labelled rows of the training, each beside the Haar coefficients of its past."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.classification.training import Training
from bayeswave.core.typing import Array
from bayeswave.wavelets.transforms import modwt

#: The Gamma prior (shape, rate) on the degrees of freedom, after Juarez and Steel (2010).
FREEDOM_PRIOR = 2.0, 0.1


@dataclass(frozen=True, eq=False)
class LabelledRows:
    """Standardised `rows` with their class `codes`, and how many `runs` each class has.

    `features` holds each level's details by channel, then the smooths, then a constant. `labels`
    are coordinates for a trace. `changes` counts, for each class, how often each other one came
    next. Without it they are taken to be equally likely.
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
        """The model's dimensions."""
        n = self.rows.shape[1]
        return {
            "category": [str(label) for label in self.classes],
            "other": np.arange(len(self.classes) - 1),
            "feature": np.arange(self.features.shape[1]),
            "channel": np.arange(n),
            "pair": np.arange(n * (n - 1) // 2),
            "row": np.arange(len(self.rows)),
        }

    def slope_sd(self, priors: dict[str, float]) -> Array:
        """The prior sd of each feature's slopes."""
        return np.r_[
            np.full(self.features.shape[1] - 1, priors["slope_sd"]), priors["intercept_sd"]
        ]


def labelled_rows(training: Training, codes: list[Array], levels: int) -> LabelledRows:
    """The rows that `codes` label, if they are complete and follow a complete row."""
    parts, times = [], []
    classes = len(training.labels)
    runs, changes = np.zeros(classes, dtype=np.int64), np.zeros((classes, classes), dtype=np.int64)
    for s, (values, marks) in enumerate(zip(training.standardised(), codes, strict=True)):
        complete = ~np.isnan(values).any(axis=1)
        rows = np.flatnonzero(complete[1:] & complete[:-1] & (marks[1:] >= 0)) + 1
        features = past_coefficients(values, levels)[rows]
        parts.append((features, values[rows], marks[rows], np.full(len(rows), s)))
        times.append(training.signals[s].index[rows])
        known = marks[marks >= 0]
        np.add.at(runs, known[np.diff(known, prepend=-1) != 0], 1)
        np.add.at(changes, (known[:-1], known[1:]), 1)
    features, values, marks, signal = map(np.concatenate, zip(*parts, strict=True))
    names = training.signals[0].names
    nodes = [(level, 1) for level in range(1, levels + 1)] + [(levels, 0)]
    source, level, band = zip(
        *[(name, *node) for node in nodes for name in names], ("constant", 0, 0), strict=True
    )
    labels = {
        "time": ("row", times[0].append(times[1:])),
        "signal": ("row", signal),
        "channel_name": ("channel", names),
        "source": ("feature", list(source)),
        "level": ("feature", list(level)),
        "band": ("feature", list(band)),
    }
    changes = changes[~np.eye(classes, dtype=bool)].reshape(classes, -1)
    told = changes if classes > 2 and changes.any() else None
    return LabelledRows(features, values, marks, runs, training.labels, labels, told)


def past_coefficients(values: Array, levels: int) -> Array:
    """Over (row, feature): the causal Haar transform at the row before, and a constant."""
    # Before the start, and in gaps, the past holds its nearest value.
    held = pd.DataFrame(values).ffill().bfill().fillna(0).to_numpy()
    past = np.pad(held, ((2**levels, 0), (0, 0)), "edge")[:-1]
    found = modwt(past, "haar", levels, "causal").isel(time=slice(-len(values), None))
    return np.hstack([*found["detail"].to_numpy(), found["smooth"], np.ones((len(values), 1))])

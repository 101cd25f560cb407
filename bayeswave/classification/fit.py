"""The answers of a classifier, whichever method trained it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.stream import Stream
from bayeswave.classification.training import Training, codes_at
from bayeswave.core.checks import check_flag
from bayeswave.core.fit import Fit
from bayeswave.core.floats import require_finite
from bayeswave.core.results import time_coordinate
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.align import like_training
from bayeswave.time.series import Series, as_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClassifierFit(Fit):
    """A fitted `DynamicClassifier`."""

    estimator: ClassifierSettings
    training: Training

    @property
    def labels(self) -> list[Any]:
        """The classes, in order."""
        return list(self.training.labels)

    @abstractmethod
    def stream(self, delay: int = 0) -> Stream:
        """A fresh stream, which classifies rows as they arrive.

        Parameters
        ----------
        delay
            How many later rows each row waits for. More give a surer answer.

        Returns
        -------
        Stream
            Give it rows with `update`.
        """

    def predict(self, x: SeriesLike, causal: bool = False) -> xr.Dataset:
        """The likeliest label at each time, and the probability of each label.

        Parameters
        ----------
        x
            A series over (time, channel), with the channels of the training signals.
        causal
            Whether each row is judged from itself and its past alone.

        Returns
        -------
        xarray.Dataset
            `estimate` over `time`, and `probability` over (time, label).
        """
        check_flag("causal", causal)
        series = self._read(x)
        probability = self._probabilities(series, causal)
        require_finite(probability, "The class probabilities")
        variables = {
            "estimate": ("time", np.array(self.labels)[probability.argmax(axis=1)]),
            "probability": (("time", "label"), probability),
        }
        return xr.Dataset(variables, {"time": time_coordinate(series.index), "label": self.labels})

    def segments(self, x: SeriesLike, causal: bool = False) -> pd.DataFrame:
        """The runs of one label.

        Parameters
        ----------
        x
            A series over (time, channel), with the channels of the training signals.
        causal
            Whether each row is judged from itself and its past alone.

        Returns
        -------
        pandas.DataFrame
            A row for each run: `start`, `end` (inclusive), `label` and mean `confidence`.
        """
        answer = self.predict(x, causal)
        labels, index = answer["estimate"].to_numpy(), answer.indexes["time"]
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        lengths = np.diff(starts, append=len(labels))
        confidence = np.add.reduceat(answer["probability"].to_numpy().max(axis=1), starts) / lengths
        columns = {
            "start": index[starts],
            "end": index[starts + lengths - 1],
            "label": labels[starts],
        }
        return pd.DataFrame(columns | {"confidence": confidence})

    def summary(self) -> Summary:
        """The classes, how well they are told apart, and by what.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        training, codes = self.training, np.concatenate(self.training.codes)
        found = np.concatenate(
            [self._probabilities(s, False).argmax(axis=1) for s in training.signals]
        )
        rows = {
            str(label): {
                "rows": int(np.sum(codes == c)),
                "share correct": np.mean(found[codes == c] == c),
            }
            for c, label in enumerate(self.labels)
        }
        share = np.mean(found[codes >= 0] == codes[codes >= 0])
        findings = [
            f"{share:.1%} of the training rows are classified correctly; "
            "new data will do less well."
        ]
        facts = {"signals": len(training.signals), "channels": ", ".join(training.signals[0].names)}
        table = pd.DataFrame.from_dict(rows, "index")
        held_out, tables = self._assessment()
        return self._summary_of(facts, held_out + findings, {"Classes": table} | tables)

    def plot(
        self,
        x: SeriesLike | None = None,
        labels: Any = None,
        *,
        causal: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """The channels, shaded by the class found, over the probabilities.

        Parameters
        ----------
        x
            By default the training signal with the most classes, with its labels.
        labels
            The true label of each row of x, shown as a strip above the channels.
        causal
            As for `predict`.
        ax
            Two axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.classification import plots

        richest = int(np.argmax([len(set(codes)) for codes in self.training.codes]))
        series = self.training.signals[richest] if x is None else self._read(x)
        truth = self.training.codes[richest] if x is None else None
        if labels is not None:
            truth = codes_at(labels, self.labels, series)
        return plots.classes(self.predict(series, causal), series, truth, ax)

    def _assessment(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        """The summary's findings and tables on held-out rows, if the method holds any out."""
        return [], {}

    def _read(self, x: SeriesLike) -> Series:
        return like_training(as_series(x, "x"), self.training.signals[0])

    def _probabilities(self, x: Series, causal: bool) -> Array:
        stream = self.stream(0 if causal else len(x))
        return np.concatenate([stream.update(x.values), stream.flush()])

    def _stream_fields(self, delay: int) -> dict[str, Any]:
        training, first = self.training, self.training.signals[0]
        names = {"labels": self.labels, "channels": list(first.channels), "named": first.named}
        return names | {"centre": training.centre, "scale": training.scale, "delay": int(delay)}

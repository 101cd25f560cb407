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
from bayeswave.time.align import conform_to_training
from bayeswave.time.series import Series, as_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClassifierFit(Fit):
    """A fitted `DynamicClassifier`.

    Attributes
    ----------
    training
        The training signals, their classes, and the centre and scale of each channel.
    """

    estimator: ClassifierSettings
    training: Training

    @property
    def labels(self) -> list[Any]:
        """The classes, in order."""
        return list(self.training.labels)

    @abstractmethod
    def stream(self, delay: int = 0) -> Stream:
        """Start a stream, which classifies rows as they arrive.

        Parameters
        ----------
        delay
            How many later rows must arrive before a row is classified. A longer delay gives a
            surer answer.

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
            Whether to classify each row without using any later row.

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
        """Divide `x` into runs of rows that have the same likeliest label.

        Parameters
        ----------
        x
            A series over (time, channel), with the channels of the training signals.
        causal
            Whether to classify each row without using any later row.

        Returns
        -------
        pandas.DataFrame
            A row for each run: `start`, `end` (inclusive), `label` and mean `confidence`.
        """
        answer = self.predict(x, causal)
        labels = answer["estimate"].to_numpy()
        confidence = answer["probability"].to_numpy().max(axis=1)
        index = answer.indexes["time"]
        starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
        lengths = np.diff(starts, append=len(labels))
        columns = {
            "start": index[starts],
            "end": index[starts + lengths - 1],
            "label": labels[starts],
            "confidence": np.add.reduceat(confidence, starts) / lengths,
        }
        return pd.DataFrame(columns)

    def summary(self) -> Summary:
        """Summarise the classes, how well they are told apart, and which features separate them.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        signals = self.training.signals
        codes = np.concatenate(self.training.codes)
        predicted = np.concatenate(
            [self._probabilities(signal, causal=False).argmax(axis=1) for signal in signals]
        )
        is_correct = predicted == codes
        by_class = {
            str(label): {
                "rows": int(np.sum(codes == c)),
                "share correct": np.mean(is_correct[codes == c]),
            }
            for c, label in enumerate(self.labels)
        }
        in_sample_finding = (
            f"{np.mean(is_correct[codes >= 0]):.1%} of the training rows are classified correctly; "
            "new data will do less well."
        )
        held_out_findings, held_out_tables = self._assessment()
        facts = {"signals": len(signals), "channels": ", ".join(signals[0].names)}
        tables = {"Classes": pd.DataFrame.from_dict(by_class, "index")} | held_out_tables
        return self._summary_of(facts, [*held_out_findings, in_sample_finding], tables)

    def plot(
        self,
        x: SeriesLike | None = None,
        labels: Any = None,
        *,
        causal: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Plot the channels, shaded by the likeliest class, above the class probabilities.

        Parameters
        ----------
        x
            The series to classify. By default it is the training signal with the most classes,
            which is shown with its labels.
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

        if x is None:
            most_varied = int(np.argmax([len(set(codes)) for codes in self.training.codes]))
            series = self.training.signals[most_varied]
            truth = self.training.codes[most_varied]
        else:
            series = self._read(x)
            truth = None
        if labels is not None:
            truth = codes_at(labels, self.labels, series)
        return plots.classes(self.predict(series, causal), series, truth, ax)

    def _assessment(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        """The summary's findings and tables on held-out rows, if the method holds any out."""
        return [], {}

    def _read(self, x: SeriesLike) -> Series:
        """Read a new series, and match its channels to those of the training signals."""
        return conform_to_training(as_series(x, "x"), self.training.signals[0])

    def _probabilities(self, x: Series, causal: bool) -> Array:
        """The class probabilities over (row, class), from streaming all of x."""
        stream = self.stream(0 if causal else len(x))
        return np.concatenate([stream.update(x.values), stream.flush()])

    def _stream_fields(self, delay: int) -> dict[str, Any]:
        """The arguments that the stream of every method takes."""
        signal = self.training.signals[0]
        return {
            "labels": self.labels,
            "channels": list(signal.channels),
            "named": signal.named,
            "centre": self.training.centre,
            "scale": self.training.scale,
            "delay": int(delay),
        }

"""Classifying rows as they arrive, in constant memory."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification.predictive import Predictive
from bayeswave.classification.windows import Discriminant, WindowState, combine_votes, run_windows
from bayeswave.core import storage
from bayeswave.core.errors import InputError
from bayeswave.core.floats import as_floats, require_finite
from bayeswave.core.typing import Array
from bayeswave.samplers import markov_chain

# Standardised values are clipped to this: far beyond any reading, yet its squares can be summed.
_MAX_VALUE = 1e100


@dataclass(kw_only=True, eq=False, repr=False)
class Stream(ABC):
    """The running state of a classifier.

    Attributes
    ----------
    labels
        The classes, in the order of the columns that `update` returns.
    channels, named
        The training signals' channels, and whether they had names to match new rows by.
    centre, scale
        Each channel's mean and sd in the training signals, by which new rows are standardised.
    delay
        How many later rows must arrive before a row is returned.
    state
        The arrays that the method carries from one row to the next.
    position
        How many rows have been returned so far.
    """

    labels: list[Any]
    channels: list[Any]
    named: bool
    centre: Array
    scale: Array
    delay: int
    state: list[Array]
    position: int = 0

    def update(self, rows: Any) -> Array:
        """Take one row or many, and return the class probabilities of the rows that become final.

        A row is final once `delay` later rows have arrived. Named channels are matched by name.
        Rows are taken to be consecutive, whatever their index. If they are refused, the stream
        stays as it was.

        Parameters
        ----------
        rows
            One row over channels, or many over (row, channel).

        Returns
        -------
        numpy.ndarray
            Probabilities over (row, label).
        """
        values = (self._read(rows) - self.centre) / self.scale
        values = np.ascontiguousarray(values.clip(-_MAX_VALUE, _MAX_VALUE))
        return self._emit(self._advance(values))

    def flush(self) -> Array:
        """Return the rows still held back by the delay. The stream can go on afterwards.

        Returns
        -------
        numpy.ndarray
            Probabilities over (row, label).
        """
        return self._emit(self._finish_pending())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to one file. ``bw.load`` gives a stream that goes on from here.

        Parameters
        ----------
        path
            The file to write.
        """
        storage.write(path, self, {"labels": self.labels, "delay": self.delay})

    @abstractmethod
    def _advance(self, values: Array) -> Array:
        """Take standardised rows, and return the probabilities of the rows that become final."""

    @abstractmethod
    def _finish_pending(self) -> Array:
        """Return the probabilities of all rows that the delay still holds back."""

    def __repr__(self) -> str:
        return f"Stream(labels={self.labels}, delay={self.delay}, position={self.position})"

    def _emit(self, probabilities: Array) -> Array:
        """Check final probabilities, and count their rows as returned."""
        require_finite(probabilities, "The class probabilities")
        self.position += len(probabilities)
        return probabilities

    def _read(self, rows: Any) -> Array:
        """Convert whatever `update` was given into floats over (row, channel), or raise."""
        width = len(self.channels)
        if isinstance(rows, xr.DataArray):
            if "time" in rows.dims:
                rows = rows.transpose("time", ...)
            rows = rows.to_pandas()
        # A pandas Series is one row of several channels, or else several rows of the only channel.
        if isinstance(rows, Mapping | pd.DataFrame) or (isinstance(rows, pd.Series) and width > 1):
            rows = self._in_channel_order(rows)
        try:
            values = as_floats(rows)
        except (TypeError, ValueError):
            raise InputError(
                "rows holds text, or rows of different lengths. Give numbers."
            ) from None
        if values.ndim < 2:
            is_one_row = width > 1 and values.size > 0
            values = values.reshape(1, -1) if is_one_row else values.reshape(-1, width)
        if values.ndim != 2 or values.shape[1] != width:
            raise InputError(
                f"rows has the shape {np.shape(rows)}, but a row has {width} channels."
            )
        if np.isinf(values).any():
            raise InputError("rows has infinite values. Replace them with NaN.")
        return values

    def _in_channel_order(self, rows: Any) -> Array:
        """An array of data that are keyed by channel, with NaN for every kind of missing value.

        Channels are matched by name if there are several, and both sides have names.
        """
        keys = {str(key): key for key in rows.keys()}  # noqa: SIM118
        has_names = not all(isinstance(key, int) for key in keys.values())
        if self.named and has_names and len(self.channels) > 1:
            if absent := [name for name in self.channels if str(name) not in keys]:
                raise InputError(f"rows lacks the channel {absent[0]!r}. Give {self.channels}.")
            keys = {str(name): keys[str(name)] for name in self.channels}
        values = np.array([rows[key] for key in keys.values()], dtype=object).T
        return np.where(pd.isna(values), np.nan, values)


@storage.storable
@dataclass(kw_only=True, eq=False, repr=False)
class MarkovStream(Stream):
    """The stream of `bayes`: a forward filter, followed by fixed-lag smoothing.

    Attributes
    ----------
    model
        The trained classifier.
    waiting
        The filtered probabilities of the rows that have not been returned, over (row, label).
    """

    model: Predictive
    waiting: Array

    def _advance(self, values: Array) -> Array:
        filtered = self.model.advance(self.state, values).probabilities
        if self.delay == 0:
            return self.model.calibrated(filtered)
        self.waiting = np.concatenate([self.waiting, filtered])
        return self._release(max(0, len(self.waiting) - self.delay))

    def _finish_pending(self) -> Array:
        return self._release(len(self.waiting))

    def _release(self, count: int) -> Array:
        """Remove the first `count` waiting rows, and return their smoothed probabilities."""
        smoothed = markov_chain.smooth(self.waiting, self.model.transition, self.delay, count)
        self.waiting = self.waiting[count:].copy()
        return self.model.calibrated(smoothed)


@storage.storable
@dataclass(kw_only=True, eq=False, repr=False)
class WindowStream(Stream):
    """The stream of `coherence`: a row combines the windows that end within the delay after it.

    Attributes
    ----------
    model
        The trained classifier.
    weights
        The weight of a window's probabilities for a row, by the row's place in that window.
    seen
        How many rows have arrived so far.
    """

    model: Discriminant
    weights: Array
    seen: int = 0

    def _advance(self, values: Array) -> Array:
        if np.isnan(values).any():
            raise InputError("rows has missing values, which only method='bayes' accepts.")
        state = WindowState(*self.state)
        final = run_windows(
            values, self.seen, self.position, self.delay, state, self.model.as_tuple(), self.weights
        )
        self.seen += len(values)
        return final

    def _finish_pending(self) -> Array:
        state = WindowState(*self.state)
        slots = np.arange(self.position, self.seen) % len(state.counts)
        pending = [combine_votes(state.votes[slot], state.counts[slot]) for slot in slots]
        return np.reshape(pending, (-1, len(self.labels)))

"""Classifying rows as they arrive, in constant memory."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification import filtering, windows
from bayeswave.core import storage
from bayeswave.core.errors import InputError
from bayeswave.core.floats import as_floats, require_finite
from bayeswave.core.typing import Array
from bayeswave.samplers import markov_chain

# Far beyond any reading, and small enough for its square to be summed.
_LARGEST = 1e100


@dataclass(kw_only=True, eq=False, repr=False)
class Stream(ABC):
    """The running state of a classifier.

    Attributes
    ----------
    labels
        The classes, in the order of the columns that `update` returns.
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
        """Take one row or many, and return the probabilities (row, label) of those now final.

        Named channels are matched by name. Rows are taken to follow each other, whatever their
        index. If they are refused, the stream stays as it was.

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
        return self._count(self._advance(np.ascontiguousarray(values.clip(-_LARGEST, _LARGEST))))

    def flush(self) -> Array:
        """Return the rows still held back by the delay. The stream can go on afterwards.

        Returns
        -------
        numpy.ndarray
            Probabilities over (row, label).
        """
        return self._count(self._rest())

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
        """Take standardised rows, and return those that became final."""

    @abstractmethod
    def _rest(self) -> Array:
        """Make all rows final."""

    def __repr__(self) -> str:
        return f"Stream(labels={self.labels}, delay={self.delay}, position={self.position})"

    def _count(self, out: Array) -> Array:
        require_finite(out, "The class probabilities")
        self.position += len(out)
        return out

    def _read(self, rows: Any) -> Array:
        width = len(self.channels)
        if isinstance(rows, xr.DataArray):
            rows = (rows.transpose("time", ...) if "time" in rows.dims else rows).to_pandas()
        one = isinstance(rows, Mapping) or (isinstance(rows, pd.Series) and width > 1)
        if one or isinstance(rows, pd.DataFrame):
            given = {str(key): key for key in rows.keys()}  # noqa: SIM118
            if self.named and width > 1 and not all(isinstance(key, int) for key in given.values()):
                if absent := [name for name in self.channels if str(name) not in given]:
                    raise InputError(f"rows lacks the channel {absent[0]!r}. Give {self.channels}.")
                given = {str(name): given[str(name)] for name in self.channels}
            rows = np.array([rows[key] for key in given.values()], dtype=object).T
            rows = np.where(pd.isna(rows), np.nan, rows)
        try:
            values = as_floats(rows)
        except (TypeError, ValueError):
            raise InputError(
                "rows holds text, or rows of different lengths. Give numbers."
            ) from None
        if values.ndim < 2:
            values = (
                values.reshape(-1, width)
                if width == 1 or not values.size
                else values.reshape(1, -1)
            )
        if values.ndim != 2 or values.shape[1] != width:
            raise InputError(
                f"rows has the shape {np.shape(rows)}, but a row has {width} channels."
            )
        if np.isinf(values).any():
            raise InputError("rows has infinite values. Replace them with NaN.")
        return values


@storage.storable
@dataclass(kw_only=True, eq=False, repr=False)
class MarkovStream(Stream):
    """The stream of `bayes`: a filter, and fixed-lag smoothing of the rows in `waiting`."""

    model: filtering.Predictive
    waiting: Array

    def _advance(self, values: Array) -> Array:
        filtered = self.model.advance(self.state, values)[0]
        if not self.delay:
            return self.model.calibrated(filtered)
        self.waiting = np.concatenate([self.waiting, filtered])
        return self._release(max(0, len(self.waiting) - self.delay))

    def _rest(self) -> Array:
        return self._release(len(self.waiting))

    def _release(self, count: int) -> Array:
        out = markov_chain.smooth(self.waiting, self.model.transition, self.delay, count)
        self.waiting = self.waiting[count:].copy()
        return self.model.calibrated(out)


@storage.storable
@dataclass(kw_only=True, eq=False, repr=False)
class WindowStream(Stream):
    """The stream of `coherence`: a row combines the windows that end within the delay after it."""

    model: windows.Discriminant
    weights: Array
    seen: int = 0

    def _advance(self, values: Array) -> Array:
        if np.isnan(values).any():
            raise InputError("rows has missing values, which only method='bayes' accepts.")
        model = self.model
        parts = model.indices, model.means, model.variances, model.mixing, model.smoothing
        state = self.state[0], self.state[1], self.state[2], self.state[3]
        out = windows.run_windows(
            values, self.seen, self.position, self.delay, state, parts, self.weights
        )
        self.seen += len(values)
        return out

    def _rest(self) -> Array:
        votes, counts = self.state[2:]
        slots = np.arange(self.position, self.seen) % len(counts)
        return np.reshape(
            [windows.combined(votes[s], counts[s]) for s in slots], (-1, len(self.labels))
        )

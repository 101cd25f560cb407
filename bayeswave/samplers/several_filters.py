"""The Kalman filters of several series on the same rows, applied to a table in one call."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.smoother import step_scores
from bayeswave.samplers.state_space import (
    FADING,
    LEVEL_SD,
    MEMORY_SD,
    NOISE_SD,
    ROUNDING_SD,
    SLOPE_SD,
    Filter,
    Rows,
    whiten,
)


@in_place
def _whiten_each(steps: Array, lags: Array, table: Array) -> None:
    for series in range(len(table)):
        whiten(Filter(steps[series], lags[series]), table[series])


@in_place
def _score_each(steps: Array, lags: Array, table: Array) -> None:
    for series in range(len(table)):
        row = table[series]
        step_scores(Filter(steps[series], lags[series]), row)
        for t in range(len(row) - 1):  # one row is a step less the next
            row[t] -= row[t + 1]


def noise_precision(rows: Rows, scales: Array) -> Array:
    """One over the variance of each row's noise, or zero at a gap."""
    variance = (scales[NOISE_SD] * rows.volatility) ** 2 + scales[ROUNDING_SD] ** 2
    return np.asarray(rows.weight / variance)


class Filters(NamedTuple):
    """Each series' `Filter`, its `scales` and its `noise_precision`, along a first axis."""

    steps: Array
    lags: Array
    scales: Array
    precision: Array

    @classmethod
    def of(cls, each: Sequence[tuple[Filter, Array, Rows]]) -> "Filters":
        """From each series' filter, scales and rows."""
        parts = [(*model, scales, noise_precision(rows, scales)) for model, scales, rows in each]
        return cls(*map(np.array, zip(*parts, strict=True)))

    def whiten(self, table: Array) -> Array:
        """The whitened copy of a table over (series, row), or of one row for all the series."""
        found = np.array(np.broadcast_to(table, self.precision.shape), order="C")
        _whiten_each(self.steps, self.lags, found)
        return found

    def scores(self, whitened: Array) -> Array:
        """The transpose of `whiten`. Of whitened residuals, it is the log likelihood's gradient."""
        found = whitened.copy()
        _score_each(self.steps, self.lags, found)
        return found

    def information(self, frequencies: Array) -> Array:
        """About what each series says of a wave of unit length, over (series, frequency).

        That is one over its spectrum, times the share of its rows that have a value.
        """
        turn, sds = np.exp(-1j * frequencies), self.scales.T[..., None]
        lagged = turn ** np.arange(1, self.lags.shape[1] + 1)[:, None]
        slope = np.abs(sds[SLOPE_SD] / (1 - np.exp(-1 / sds[FADING]) * turn)) ** 2
        spectrum = (sds[LEVEL_SD] ** 2 + slope) / np.abs(1 - turn) ** 2
        spectrum += np.abs(sds[MEMORY_SD] / (1 - self.lags @ lagged)) ** 2
        share = np.mean(self.precision > 0, axis=1, keepdims=True)
        return np.asarray(share / (spectrum + share / self.precision.mean(axis=1, keepdims=True)))

"""The Kalman filters of several series on the same rows, applied to a table in one call."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_numbers import FilterNumbers, set_system
from bayeswave.samplers.smoother import step_scores
from bayeswave.samplers.state_space import (
    FADING,
    LEVEL_SD,
    MEMORY_GAIN,
    MEMORY_SD,
    NOISE_SD,
    ROUNDING_SD,
    SCALES,
    SLOPE_SD,
    Filter,
    Rows,
    run_filter,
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


@in_place
def _run_each(
    numbers: FilterNumbers,
    free: Array,
    fixed: Array,
    rows: Rows,
    residuals: Array,
    out: "Filters",
    whitened: Array,
) -> float:
    total = 0.0
    for k in range(len(free)):
        own = FilterNumbers(
            numbers.slots,
            numbers.kinds,
            numbers.priors,
            fixed[k],
            numbers.expansion,
            numbers.tables,
        )
        set_system(own, free[k], out.scales[k], out.lags[k])
        at = Rows(rows.span[k], rows.volatility[k], rows.weight[k], rows.shock_weight[k])
        model = Filter(out.steps[k], out.lags[k])
        total += run_filter(at, out.scales[k], model, residuals[k], whitened[k])
    return total


def noise_precision(rows: Rows, scales: Array) -> Array:
    """One over the variance of each row's noise, or zero at a gap."""
    variance = (scales[NOISE_SD] * rows.volatility) ** 2 + scales[ROUNDING_SD] ** 2
    return np.asarray(rows.weight / variance)


class Filters(NamedTuple):
    """Each series' `Filter`, its `scales` and its `Rows`, along a first axis."""

    steps: Array
    lags: Array
    scales: Array
    rows: Rows

    @classmethod
    def on(cls, rows: Sequence[Rows], lags: int) -> "Filters":
        """Room for `run`."""
        stacked = Rows(*map(np.array, zip(*rows, strict=True)))
        count, length = stacked.weight.shape
        steps, scales = (
            np.zeros((count, length, MEMORY_GAIN + lags)),
            np.zeros((count, len(SCALES))),
        )
        return cls(steps, np.zeros((count, lags)), scales, stacked)

    def run(
        self, numbers: Sequence[FilterNumbers], free: Array, residuals: Array, whitened: Array
    ) -> float:
        """Fill in the filters and the `whitened` residuals. Returns the sum of the log likelihoods.

        The series' `numbers` differ only in what is fixed. `free` is over (series, number).
        """
        fixed = np.array([own.fixed for own in numbers])
        return _run_each(numbers[0], free, fixed, self.rows, residuals, self, whitened)

    def whiten(self, table: Array) -> Array:
        """The whitened copy of a table over (series, row), or of one row for all the series."""
        found = np.array(np.broadcast_to(table, self.rows.weight.shape), order="C")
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
        precision = noise_precision(self.rows, sds)
        share = np.mean(precision > 0, axis=1, keepdims=True)
        return np.asarray(share / (spectrum + share / precision.mean(axis=1, keepdims=True)))

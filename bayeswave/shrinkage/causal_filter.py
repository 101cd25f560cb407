"""A bank of Kalman filters, each for a level that wanders and jumps, a slope, and any cycle.

This is the multi-process model of Harrison and Stevens (1976). At each row a filter weighs whether
the value is ordinary, a jump or an outlier, and then merges the three by their means and variances.
Its variances are in units of the noise's, which it learns as it goes (West and Harrison, 1997).
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import student

#: The state. The signal is the level plus the cycle, whose partner is a quarter of a turn behind.
LEVEL, SLOPE, CYCLE, PARTNER = range(4)
# A jump or an outlier has this variance, in units of the noise's.
_LEAP_VARIANCE = 100.0
# A filter's weight forgets so much of its record at each row, and so follows a changing signal.
_FORGOTTEN = 0.01


class Bank(NamedTuple):
    """Over the filters.

    Attributes
    ----------
    transition, shocks, first
        The matrix of a step; and the variances of the state's shocks and of its first values.
    jumps, outliers
        Their chances at a row.
    kept
        The share of what is known of the noise that lasts from one row to the next.
    """

    transition: Array
    shocks: Array
    first: Array
    jumps: Array
    outliers: Array
    kept: Array


class Filtered(NamedTuple):
    """Over the rows: the signal's `mean` and `scale`, and the `noise`'s sd and its `freedom`."""

    mean: Array
    scale: Array
    noise: Array
    freedom: Array


@jit
def _predict(transition: Array, shocks: Array, mean: Array, covariance: Array) -> None:
    """One step ahead, in place."""
    before, half = mean.copy(), np.zeros((4, 4))
    mean[:] = 0.0
    for i in range(4):
        for k in range(4):
            mean[i] += transition[i, k] * before[k]
            for j in range(4):
                half[i, j] += transition[i, k] * covariance[k, j]
    for i in range(4):
        for j in range(4):
            covariance[i, j] = shocks[i] * (i == j)
            for k in range(4):
                covariance[i, j] += half[i, k] * transition[j, k]


@jit
def _weigh(
    error: float, totals: Array, shares: Array, noise: float, freedom: float
) -> tuple[float, float]:
    """Turn the prior `shares` of three kinds of row into their posterior, given their variances.

    Returns the error's Student-t log density, and the noise's new variance.
    """
    squares = np.log1p(error**2 / (totals * noise * freedom))
    logs = np.log(shares / np.sqrt(totals)) - (freedom + 1) / 2 * squares
    shares[:] = np.exp(logs - logs.max())
    density = logs.max() + math.log(shares.sum()) - math.log(noise) / 2
    density += student.log_normaliser(freedom, 1.0)
    shares /= shares.sum()
    return density, noise * freedom / (freedom + 1) * math.exp(np.sum(shares * squares))


@jit
def _correct(
    error: float, size: float, totals: Array, shares: Array, mean: Array, covariance: Array
) -> None:
    """Merge the updates for an ordinary row, a jump and an outlier. `size` is the error in sds."""
    gains, merged = np.empty((3, 4)), np.zeros(4)
    for kind in range(3):
        for i in range(4):
            with_value = covariance[i, LEVEL] + covariance[i, CYCLE]
            gains[kind, i] = (with_value + _LEAP_VARIANCE * (kind == 1 and i == LEVEL)) / totals[
                kind
            ]
            merged[i] += shares[kind] * gains[kind, i]
    covariance[LEVEL, LEVEL] += shares[1] * _LEAP_VARIANCE
    for i in range(4):
        mean[i] += merged[i] * error
        for j in range(4):
            for kind in range(3):
                scatter = size**2 * (gains[kind, i] - merged[i]) * (gains[kind, j] - merged[j])
                learned = gains[kind, i] * gains[kind, j] * totals[kind]
                covariance[i, j] += shares[kind] * (scatter - learned)


@jit
def _of_signal(covariance: Array) -> float:
    return covariance[LEVEL, LEVEL] + 2 * covariance[LEVEL, CYCLE] + covariance[CYCLE, CYCLE]


@jit
def run_bank(y: Array, bank: Bank, out: Filtered) -> None:
    """Fill in `out` from values with gaps, the first of which is zero."""
    count = len(bank.kept)
    means, covariances = np.zeros((count, 4)), np.zeros((count, 4, 4))
    noise, freedom, record = np.zeros(count), np.zeros(count), np.zeros(count)
    signals, variances = np.zeros(count), np.zeros(count)
    for t in range(len(y)):
        for k in range(count):
            mean, covariance = means[k], covariances[k]
            _predict(bank.transition[k], bank.shocks[k] if t else bank.first[k], mean, covariance)
            if not math.isnan(y[t]):
                error = y[t] - mean[LEVEL] - mean[CYCLE]
                totals = _of_signal(covariance) + np.array([1, 1 + _LEAP_VARIANCE, _LEAP_VARIANCE])
                shares = np.array(
                    [1 - bank.jumps[k] - bank.outliers[k], bank.jumps[k], bank.outliers[k]]
                )
                if freedom[k] > 0:
                    density, noise[k] = _weigh(error, totals, shares, noise[k], freedom[k])
                    record[k] = (1 - _FORGOTTEN) * record[k] + density
                else:  # the first change in the series gives the noise a size
                    noise[k] = error**2 / totals[0]
                freedom[k] = bank.kept[k] * freedom[k] + (noise[k] > 0)
                size = error / math.sqrt(noise[k]) if noise[k] > 0 else 0.0
                _correct(error, size, totals, shares, mean, covariance)
            signals[k], variances[k] = mean[LEVEL] + mean[CYCLE], noise[k] * _of_signal(covariance)
        weights = np.exp(record - record.max())
        weights /= weights.sum()
        out.mean[t] = np.sum(weights * signals)
        out.scale[t] = math.sqrt(np.sum(weights * (variances + (signals - out.mean[t]) ** 2)))
        out.noise[t], out.freedom[t] = math.sqrt(np.sum(weights * noise)), np.sum(weights * freedom)

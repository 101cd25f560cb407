"""Scores of classifications and forecasts. The true values are always the first argument.

Values are compared by position, not by their index. Rows whose true value is missing are left out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from bayeswave.core.checks import check_count, check_flag, check_prob
from bayeswave.core.errors import InputError
from bayeswave.core.floats import as_floats
from bayeswave.core.typing import Array

__all__ = [
    "calibration_error", "changes", "coverage", "crps", "interval_score", "mae", "mase", "rmape",
    "rmse", "rmspe", "share_correct", "v_measure",
]  # fmt: skip


def share_correct(actual: Any, predicted: Any) -> float:
    """The share of rows with the right label.

    Parameters
    ----------
    actual, predicted
        The true labels, and the estimated ones in the same order.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.share_correct(["a", "b", "b", None], ["a", "b", "a", "a"])
    0.6666666666666666
    """
    actual, predicted = _scored_rows(actual, predicted, convert=_as_labels)
    return float(np.mean(np.equal(actual, predicted)))


def v_measure(actual: Any, predicted: Any, *, segments: bool = False) -> float:
    """The harmonic mean of homogeneity and completeness (Rosenberg and Hirschberg, 2007).

    It equals ``2 I(A, P) / (H(A) + H(P))``, where I is the mutual information of the actual and the
    predicted labels and H is entropy. It is 1 if they group the rows alike, whatever their names.

    Parameters
    ----------
    actual, predicted
        The true labels, and the estimated ones in the same order.
    segments
        Count each run of one label as a cluster of its own. That scores where the changes lie,
        whatever the classes are, and is the figure that Wilson's thesis gives.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.v_measure([1, 1, 2, 2], ["b", "b", "a", "a"])
    1.0
    >>> bw.metrics.v_measure([1, 1, 2, 2, 1, 1], [1, 1, 2, 2, 3, 3], segments=True)
    1.0
    """
    check_flag("segments", segments)
    actual, predicted = _scored_rows(actual, predicted, convert=_as_labels)
    if segments:
        actual = _segment_numbers(actual)
        predicted = _segment_numbers(predicted)
    joint = pd.crosstab(actual, predicted, normalize=True).to_numpy()
    marginal_entropies = entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum()
    mutual_information = marginal_entropies - entr(joint).sum()
    return float(2 * mutual_information / marginal_entropies) if marginal_entropies > 0 else 1.0


def changes(labels: Any, longer_than: int = 4) -> int:
    """The number of changes of class, counting only runs of more than `longer_than` rows.

    Parameters
    ----------
    labels
        A label for each row.
    longer_than
        Runs of one label with up to this many rows are removed before the changes are counted.

    Returns
    -------
    int

    Examples
    --------
    >>> bw.metrics.changes([1] * 9 + [2] * 4 + [1] * 9 + [3] * 5)
    1
    """
    check_count("longer_than", longer_than, 0)
    (labels,) = _scored_rows(labels, convert=_as_labels)
    run_starts = np.flatnonzero(np.r_[True, labels[1:] != labels[:-1]])
    run_lengths = np.diff(run_starts, append=len(labels))
    long_run_labels = labels[run_starts[run_lengths > longer_than]]
    return int(np.sum(long_run_labels[1:] != long_run_labels[:-1]))


def calibration_error(correct: Any, confidence: Any, bins: int = 10) -> float:
    """The expected calibration error: the mean gap between confidence and accuracy.

    The rows are put into bins of confidence of equal width. Each bin's absolute difference between
    its accuracy and its mean confidence is weighted by its share of the rows.

    Parameters
    ----------
    correct
        Whether each label was right.
    confidence
        The probability that was given to each label.
    bins
        The number of bins between 0 and 1.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.calibration_error([True, True, True, False], [0.75] * 4)
    0.0
    """
    check_count("bins", bins)
    correct, confidence = _scored_rows(correct, confidence)
    bin_of_row = np.minimum(confidence * bins, bins - 1).astype(int)
    summed_gaps = np.bincount(bin_of_row, weights=correct - confidence)
    return float(np.abs(summed_gaps).sum() / len(confidence))


def mae(actual: Any, predicted: Any) -> float:
    """The mean absolute error.

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.

    Returns
    -------
    float
    """
    actual, predicted = _scored_rows(actual, predicted)
    return float(np.mean(np.abs(actual - predicted)))


def rmse(actual: Any, predicted: Any) -> float:
    """The root mean squared error.

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.

    Returns
    -------
    float
    """
    actual, predicted = _scored_rows(actual, predicted)
    return float(np.sqrt(np.mean((actual - predicted) ** 2)))


def mase(actual: Any, predicted: Any, training: Any, period: int = 1) -> float:
    """The mean absolute scaled error.

    The mean absolute error is divided by that of the seasonal naive forecast within `training`,
    which is the mean of ``|training[t] - training[t - period]|``.

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.
    training
        The series from which the forecast was made.
    period
        The season's length in rows.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.mase([5, 6], [4, 4], training=[1, 2, 3, 4])
    1.5
    """
    check_count("period", period)
    training = as_floats(training)
    naive_errors = np.abs(training[period:] - training[:-period])
    if not np.nansum(naive_errors) > 0:
        raise InputError(
            f"training never changes over {period} steps, so MASE has no scale. Use mae."
        )
    return mae(actual, predicted) / float(np.nanmean(naive_errors))


def rmape(actual: Any, predicted: Any) -> float:
    """The mean absolute error in percent of the actual value, as in Anjoy et al. (2017).

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.

    Returns
    -------
    float
    """
    actual, predicted = _scored_rows(actual, predicted)
    _check_no_zeros(actual)
    return float(100 * np.mean(np.abs((actual - predicted) / actual)))


def rmspe(actual: Any, predicted: Any) -> float:
    """The mean of ``(actual - predicted)**2 / |actual|``, as Anjoy et al. (2017) computed it.

    Despite the name, no root is taken and the result is not a percentage.

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.

    Returns
    -------
    float
    """
    actual, predicted = _scored_rows(actual, predicted)
    _check_no_zeros(actual)
    return float(np.mean((actual - predicted) ** 2 / np.abs(actual)))


def crps(actual: Any, draws: Any) -> float:
    """The mean continuous ranked probability score.

    The score of a true value y is ``E|X - y| - E|X - X'| / 2``, where X and X' are independent and
    have the empirical distribution of its draws. Lower is better.

    Parameters
    ----------
    actual
        The true values.
    draws
        Predictive draws, with one or more axes of draws followed by the axes of `actual`.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.crps([0.0], [[-1.0], [1.0]])
    0.5
    """
    actual = as_floats(actual)
    draws = as_floats(draws)
    draw_axes = draws.ndim - actual.ndim
    if draw_axes == 0 or draws.shape[draw_axes:] != actual.shape:
        raise InputError(f"draws has the shape {draws.shape}; it must be (draws, *{actual.shape}).")
    ordered = np.sort(draws.reshape(-1, *actual.shape), axis=0)
    count = len(ordered)
    mean_error = np.abs(ordered - actual).mean(axis=0)
    # E|X - X'| / 2 is a weighted sum of the order statistics, which avoids forming all pairs.
    weights = (2 * np.arange(count) + 1 - count) / count**2
    half_mean_difference = np.tensordot(weights, ordered, 1)
    _, scores = _scored_rows(actual, mean_error - half_mean_difference)
    return float(scores.mean())


def coverage(actual: Any, lower: Any, upper: Any) -> float:
    """The share of true values that lie within their interval, ends included.

    Parameters
    ----------
    actual
        The true values.
    lower, upper
        The ends of each value's interval.

    Returns
    -------
    float
    """
    actual, lower, upper = _scored_rows(actual, lower, upper)
    return float(np.mean((lower <= actual) & (actual <= upper)))


def interval_score(actual: Any, lower: Any, upper: Any, prob: float = 0.9) -> float:
    """The mean interval score (Gneiting and Raftery, 2007).

    An interval's score is its width, plus ``2 / (1 - prob)`` times the distance by which the true
    value lies outside it. Lower is better.

    Parameters
    ----------
    actual
        The true values.
    lower, upper
        The ends of each value's interval.
    prob
        The nominal probability of the intervals.

    Returns
    -------
    float
    """
    check_prob(prob)
    actual, lower, upper = _scored_rows(actual, lower, upper)
    distance_outside = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - prob) * distance_outside))


def _scored_rows(
    actual: Any, *others: Any, convert: Callable[[Any], Array] = as_floats
) -> list[Array]:
    """Convert arguments of one shape to flat arrays, without the rows where `actual` is missing."""
    arrays = [convert(values) for values in (actual, *others)]
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) > 1:
        raise InputError(f"The values to compare have different shapes: {shapes}.")
    is_known = pd.notna(arrays[0])
    if not np.any(is_known):
        raise InputError("The truth is empty or all missing, so there is nothing to score.")
    return [array[is_known] for array in arrays]


def _as_labels(values: Any) -> Array:
    return np.asarray(values, dtype=object)


def _segment_numbers(labels: Array) -> Array:
    """Number the runs of equal labels from 0, and return the number of each row's run."""
    return np.cumsum(np.r_[False, labels[1:] != labels[:-1]])


def _check_no_zeros(actual: Array) -> None:
    if not actual.all():
        raise InputError("actual holds zeros, which a relative error cannot divide by. Use mase.")

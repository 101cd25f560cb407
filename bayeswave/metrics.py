"""Scores of classifications and forecasts. The truth always comes first.

Values are compared by position. Rows whose truth is missing are left out.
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
    return float(np.mean(np.equal(*_known(actual, predicted, read=_as_labels))))


def v_measure(actual: Any, predicted: Any, *, segments: bool = False) -> float:
    """The harmonic mean of homogeneity and completeness (Rosenberg and Hirschberg, 2007).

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
    clusters = list(_known(actual, predicted, read=_as_labels))
    if segments:
        clusters = [np.cumsum(np.r_[False, own[1:] != own[:-1]]) for own in clusters]
    joint = pd.crosstab(*clusters, normalize=True).to_numpy()
    apart = entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum()
    return float(2 * (apart - entr(joint).sum()) / apart) if apart > 0 else 1.0


def changes(labels: Any, longer_than: int = 4) -> int:
    """How many changes of class last for more than `longer_than` rows.

    Parameters
    ----------
    labels
        A label for each row.
    longer_than
        Runs of up to this many rows are passed over.

    Returns
    -------
    int

    Examples
    --------
    >>> bw.metrics.changes([1] * 9 + [2] * 4 + [1] * 9 + [3] * 5)
    1
    """
    check_count("longer_than", longer_than, 0)
    (values,) = _known(labels, read=_as_labels)
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    lasting = values[starts[np.diff(starts, append=len(values)) > longer_than]]
    return int(np.sum(lasting[1:] != lasting[:-1]))


def calibration_error(correct: Any, confidence: Any, bins: int = 10) -> float:
    """The mean gap between confidence and accuracy, over equal bins of confidence.

    Parameters
    ----------
    correct
        Whether each label was right.
    confidence
        The probability that was given to it.
    bins
        How many bins.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.calibration_error([True, True, True, False], [0.75] * 4)
    0.0
    """
    check_count("bins", bins)
    right, sure = _known(correct, confidence)
    return float(
        np.abs(np.bincount(np.minimum(sure * bins, bins - 1).astype(int), right - sure)).sum()
        / len(sure)
    )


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
    return float(np.mean(np.abs(np.subtract(*_known(actual, predicted)))))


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
    return float(np.sqrt(np.mean(np.subtract(*_known(actual, predicted)) ** 2)))


def mase(actual: Any, predicted: Any, training: Any, period: int = 1) -> float:
    """The mean absolute error, over that of the seasonal naive forecast within `training`.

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
    past = as_floats(training)
    steps = np.abs(past[period:] - past[:-period])
    if not np.nansum(steps) > 0:
        raise InputError(
            f"training never changes over {period} steps, so MASE has no scale. Use mae."
        )
    return mae(actual, predicted) / float(np.nanmean(steps))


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
    truth, guess = _nonzero(actual, predicted)
    return float(100 * np.mean(np.abs((truth - guess) / truth)))


def rmspe(actual: Any, predicted: Any) -> float:
    """The mean of error squared over the actual value, as Anjoy et al. (2017) computed it.

    Parameters
    ----------
    actual, predicted
        The true values, and the estimates in the same order.

    Returns
    -------
    float
    """
    truth, guess = _nonzero(actual, predicted)
    return float(np.mean((truth - guess) ** 2 / np.abs(truth)))


def crps(actual: Any, draws: Any) -> float:
    """The mean continuous ranked probability score.

    Parameters
    ----------
    actual
        The true values.
    draws
        Draws of them, along one or more leading axes.

    Returns
    -------
    float

    Examples
    --------
    >>> bw.metrics.crps([0.0], [[-1.0], [1.0]])
    0.5
    """
    truth, values = as_floats(actual), as_floats(draws)
    if values.shape[values.ndim - truth.ndim :] != truth.shape or values.ndim == truth.ndim:
        raise InputError(f"draws has the shape {values.shape}; it must be (draws, *{truth.shape}).")
    ordered = np.sort(values.reshape(-1, *truth.shape), axis=0)
    ranks = (2 * np.arange(len(ordered)) + 1 - len(ordered)) / len(ordered) ** 2
    scores = np.abs(ordered - truth).mean(axis=0) - np.tensordot(ranks, ordered, 1)
    return float(_known(truth, scores)[1].mean())


def coverage(actual: Any, lower: Any, upper: Any) -> float:
    """The share of values within their interval.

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
    truth, low, high = _known(actual, lower, upper)
    return float(np.mean((low <= truth) & (truth <= high)))


def interval_score(actual: Any, lower: Any, upper: Any, prob: float = 0.9) -> float:
    """The mean width, plus 2 / (1 - prob) times any miss (Gneiting and Raftery, 2007).

    Parameters
    ----------
    actual
        The true values.
    lower, upper
        The ends of each value's interval.
    prob
        The probability that the intervals claim.

    Returns
    -------
    float
    """
    check_prob(prob)
    truth, low, high = _known(actual, lower, upper)
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return float(np.mean(high - low + 2 / (1 - prob) * miss))


def _known(truth: Any, *others: Any, read: Callable[[Any], Array] = as_floats) -> list[Array]:
    arrays = [read(values) for values in (truth, *others)]
    if any(values.shape != arrays[0].shape for values in arrays):
        raise InputError(
            f"The values to compare have different shapes: {[a.shape for a in arrays]}."
        )
    known = pd.notna(arrays[0])
    if not np.any(known):
        raise InputError("The truth is empty or all missing, so there is nothing to score.")
    return [values[known] for values in arrays]


def _as_labels(values: Any) -> Array:
    return np.asarray(values, dtype=object)


def _nonzero(actual: Any, predicted: Any) -> list[Array]:
    arrays = _known(actual, predicted)
    if not arrays[0].all():
        raise InputError("actual holds zeros, which a relative error cannot divide by. Use mase.")
    return arrays

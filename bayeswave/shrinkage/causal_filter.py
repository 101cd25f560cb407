"""A bank of Kalman filters, each for a level that can jump, a slope and possibly a cycle.

    y[t] = level[t] + cycle[t] + noise
    level[t] = level[t - 1] + slope[t - 1] + shock
    slope[t] = slope[t - 1] + shock
    (cycle, partner)[t] = a damped rotation of (cycle, partner)[t - 1] + shocks

This is the multi-process model of Harrison and Stevens (1976). At each row a filter computes the
probabilities that the value is ordinary, a jump of the level, or an outlier. It then collapses the
three posteriors into one with the same mean and covariance. All variances are in units of the
noise's, which is learned sequentially (West and Harrison, 1997). The filters are averaged, with
weights from their discounted one-step predictive densities.

`bw.terms` has trends and seasons too, but their sampler conditions on the whole series, and would
need a separate fit for each row. One forward pass here gives every row's answer from that row and
earlier ones alone.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import student

#: The entries of the state. The partner is the cycle's quadrature component.
LEVEL, SLOPE, CYCLE, PARTNER = range(4)
#: The number of those entries.
STATE_SIZE = 4
# The kinds of row, in the order of the arrays over kinds.
_ORDINARY, _JUMP, _OUTLIER = range(3)
_KINDS = 3
# The variance of a jump or of an outlier, in units of the noise's.
_EVENT_VARIANCE = 100.0
# A filter's log score is discounted by this share at each row, so its weight reflects about the
# last hundred rows and can adapt to a changing signal.
_FORGETTING = 0.01


class KalmanBank(NamedTuple):
    """The parameters of the filters, over (filter, ...).

    Attributes
    ----------
    transition
        The state's transition matrix.
    shock_variances, initial_variances
        The variance of each entry's shocks, and of its first value.
    jump_probability, outlier_probability
        The prior probabilities that a row is of these kinds.
    noise_discount
        The factor on the degrees of freedom of the noise variance from one row to the next. It is 1
        for a constant noise.
    """

    transition: Array
    shock_variances: Array
    initial_variances: Array
    jump_probability: Array
    outlier_probability: Array
    noise_discount: Array


class FilteredSignal(NamedTuple):
    """The signal's Student-t `mean`, `scale` and `freedom` at each row, and the `noise_sd`."""

    mean: Array
    scale: Array
    noise_sd: Array
    freedom: Array


@jit
def _predict(transition: Array, shock_variances: Array, mean: Array, covariance: Array) -> None:
    """The Kalman prediction step, in place: m becomes T m, and P becomes T P T' + Q."""
    previous = mean.copy()
    left_product = np.zeros((STATE_SIZE, STATE_SIZE))
    mean[:] = 0.0
    for i in range(STATE_SIZE):
        for k in range(STATE_SIZE):
            mean[i] += transition[i, k] * previous[k]
            for j in range(STATE_SIZE):
                left_product[i, j] += transition[i, k] * covariance[k, j]
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            covariance[i, j] = shock_variances[i] if i == j else 0.0
            for k in range(STATE_SIZE):
                covariance[i, j] += left_product[i, k] * transition[j, k]


@jit
def _weigh_kinds(
    error: float, variances: Array, probabilities: Array, noise_variance: float, freedom: float
) -> tuple[float, float]:
    """Turn the prior `probabilities` of the kinds of row into posterior ones, in place.

    Under each kind, the prediction `error` is Student-t with the squared scale
    ``variances[kind] * noise_variance``. Returns the error's log density, and the new estimate of
    the noise variance: the weighted geometric mean of the kinds' conjugate updates.
    """
    log_terms = np.log1p(error**2 / (variances * noise_variance * freedom))
    log_joint = np.log(probabilities / np.sqrt(variances)) - (freedom + 1) / 2 * log_terms
    probabilities[:] = np.exp(log_joint - log_joint.max())
    log_density = log_joint.max() + math.log(probabilities.sum()) - math.log(noise_variance) / 2
    log_density += student.log_normaliser(freedom, 1.0)
    probabilities /= probabilities.sum()
    growth = math.exp(np.sum(probabilities * log_terms))
    return log_density, noise_variance * freedom / (freedom + 1) * growth


@jit
def _update(
    error: float,
    scaled_error: float,
    variances: Array,
    probabilities: Array,
    mean: Array,
    covariance: Array,
) -> None:
    """The Kalman update under each kind of row, collapsed in place to one mean and covariance.

    `scaled_error` is the prediction `error` in noise sds, and `variances` are its variances under
    the kinds, whose posterior `probabilities` are given.
    """
    gains = np.empty((_KINDS, STATE_SIZE))
    mean_gain = np.zeros(STATE_SIZE)
    for kind in range(_KINDS):
        for i in range(STATE_SIZE):
            covariance_with_y = covariance[i, LEVEL] + covariance[i, CYCLE]
            if kind == _JUMP and i == LEVEL:
                covariance_with_y += _EVENT_VARIANCE
            gains[kind, i] = covariance_with_y / variances[kind]
            mean_gain[i] += probabilities[kind] * gains[kind, i]
    covariance[LEVEL, LEVEL] += probabilities[_JUMP] * _EVENT_VARIANCE
    for i in range(STATE_SIZE):
        mean[i] += mean_gain[i] * error
        for j in range(STATE_SIZE):
            for kind in range(_KINDS):
                deviation_i = gains[kind, i] - mean_gain[i]
                deviation_j = gains[kind, j] - mean_gain[j]
                between_kinds = scaled_error**2 * deviation_i * deviation_j
                reduction = gains[kind, i] * gains[kind, j] * variances[kind]
                covariance[i, j] += probabilities[kind] * (between_kinds - reduction)


@jit
def _signal_variance(covariance: Array) -> float:
    """The variance of the level plus the cycle."""
    return covariance[LEVEL, LEVEL] + 2 * covariance[LEVEL, CYCLE] + covariance[CYCLE, CYCLE]


@jit
def run_bank(y: Array, bank: KalmanBank, out: FilteredSignal) -> None:
    """Filter `y`, which has NaN in its gaps and a first value of zero, and fill in `out`."""
    filters = len(bank.transition)
    means = np.zeros((filters, STATE_SIZE))
    covariances = np.zeros((filters, STATE_SIZE, STATE_SIZE))
    noise_variances = np.zeros(filters)
    freedom = np.zeros(filters)
    log_scores = np.zeros(filters)
    signals = np.zeros(filters)
    signal_variances = np.zeros(filters)
    # What each kind of row adds to the variance of the signal's prediction.
    added_variances = np.array([1, 1 + _EVENT_VARIANCE, _EVENT_VARIANCE])

    for t in range(len(y)):
        for k in range(filters):
            mean, covariance = means[k], covariances[k]
            shock_variances = bank.shock_variances[k] if t > 0 else bank.initial_variances[k]
            _predict(bank.transition[k], shock_variances, mean, covariance)
            if not math.isnan(y[t]):
                error = y[t] - mean[LEVEL] - mean[CYCLE]
                variances = _signal_variance(covariance) + added_variances
                jump, outlier = bank.jump_probability[k], bank.outlier_probability[k]
                probabilities = np.array([1 - jump - outlier, jump, outlier])
                if freedom[k] > 0:
                    log_density, noise_variances[k] = _weigh_kinds(
                        error, variances, probabilities, noise_variances[k], freedom[k]
                    )
                    log_scores[k] = (1 - _FORGETTING) * log_scores[k] + log_density
                else:  # the first error that is not zero gives the first estimate of the noise
                    noise_variances[k] = error**2 / variances[_ORDINARY]
                freedom[k] *= bank.noise_discount[k]
                scaled_error = 0.0
                if noise_variances[k] > 0:
                    freedom[k] += 1
                    scaled_error = error / math.sqrt(noise_variances[k])
                _update(error, scaled_error, variances, probabilities, mean, covariance)
            signals[k] = mean[LEVEL] + mean[CYCLE]
            signal_variances[k] = noise_variances[k] * _signal_variance(covariance)

        weights = np.exp(log_scores - log_scores.max())
        weights /= weights.sum()
        out.mean[t] = np.sum(weights * signals)
        mean_square = np.sum(weights * (signal_variances + (signals - out.mean[t]) ** 2))
        out.scale[t] = math.sqrt(mean_square)
        out.noise_sd[t] = math.sqrt(np.sum(weights * noise_variances))
        out.freedom[t] = np.sum(weights * freedom)

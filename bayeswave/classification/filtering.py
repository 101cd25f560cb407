"""The compiled forward filter of the Bayesian classifier.

For each row it computes the predictive density under each class's autoregression (see
predictive.py), and updates the class probabilities by one step of the forward algorithm.

A missing value is integrated out of its own row's density. Later rows need it as a regressor, so it
is imputed by its conditional mean, and its conditional variance widens their predictions. The
errors of different imputed values are treated as independent.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.markov_chain import forward_step, scale_likelihoods
from bayeswave.samplers.small_matrices import cholesky, forward_substitute

# Squared distances are capped, so that a log density is finite even for an absurd reading.
_MAX_DISTANCE = 1e300
# A standardised reading is clipped to this size before it serves as a regressor.
_MAX_REGRESSOR = 1e6
# Imputed values feed back into the autoregression, so over a long gap they could diverge.
_MAX_IMPUTED_MEAN = 10.0
# So could their variances. A standardised channel has a variance of 1.
_MAX_IMPUTED_VARIANCE = 2.0


class ClassDynamics(NamedTuple):
    """Each class's autoregression, in a form that compiled code can read.

    `haar` is over (Haar coefficient, lag), and turns a channel's past into its features. The other
    fields are those of `Predictive`.
    """

    haar: Array
    slopes: Array
    slope_covariance: Array
    noise: Array
    freedom: Array


class ClassFilterState(NamedTuple):
    """What the filter carries from one row to the next. It is updated in place.

    Attributes
    ----------
    past
        The latest rows over (lag, channel), newest first, with missing values imputed.
    past_variance
        The variance of each entry of `past`, which is zero if it was observed.
    probabilities
        The filtered class probabilities at the latest row.
    """

    past: Array
    past_variance: Array
    probabilities: Array


class _RowWorkspace(NamedTuple):
    """Scratch arrays for one row.

    Attributes
    ----------
    features
        The row's regressors.
    order
        The channels, with the observed ones first.
    means, variances
        Over (class, channel). A mean is first the prediction from the past. For a missing channel,
        both are then conditioned on the row's observed channels.
    scale
        The scale matrix of the current class's prediction.
    factor, error
        The Cholesky factor of `scale`, and the whitened error, with the channels in `order`.
    sensitivity
        The derivative of each channel's prediction with respect to one past value.
    likelihoods
        The row's likelihood under each class.
    """

    features: Array
    order: Array
    means: Array
    variances: Array
    scale: Array
    factor: Array
    error: Array
    sensitivity: Array
    likelihoods: Array


@jit
def filter_rows(
    dynamics: ClassDynamics,
    transition: Array,
    weight: float,
    state: ClassFilterState,
    rows: Array,
    marginal_evidence: Array,
    whiten: bool,
) -> tuple[Array, Array, Array]:
    """Filter standardised `rows`, and return the fields of a `FilteredClasses`.

    A class's log likelihood is `weight` times the log density of its dynamics, plus its entry in
    `marginal_evidence`, which is over (row, class).
    """
    classes, _, channels = dynamics.slopes.shape
    probabilities = np.empty((len(rows), classes))
    log_densities = np.empty((len(rows), classes))
    errors = np.zeros((len(rows) if whiten else 0, classes, channels))
    workspace = _new_workspace(dynamics)
    likelihoods = workspace.likelihoods
    for t in range(len(rows)):
        row = rows[t]
        _fill_features(dynamics.haar, state.past, workspace.features)
        observed = _order_channels(row, workspace.order)
        for c in range(classes):
            freedom = dynamics.freedom[c]
            _predict_row(dynamics, c, workspace)
            _add_imputation_variance(dynamics, c, state.past_variance, workspace)
            distance, half_log_det = _whiten_error(row, c, observed, workspace)
            _condition_missing_channels(c, observed, workspace)
            standard = student.log_density(min(distance, _MAX_DISTANCE), freedom, float(observed))
            log_densities[t, c] = standard - half_log_det
            likelihoods[c] = weight * log_densities[t, c] + marginal_evidence[t, c]
            if whiten:
                _shrink_error(workspace.error, distance, freedom, observed, errors[t, c])
        scale_likelihoods(likelihoods, likelihoods)
        forward_step(state.probabilities, transition, likelihoods, probabilities[t])
        for c in range(classes):
            state.probabilities[c] = probabilities[t, c]
        _append_to_past(row, state, workspace)
    return probabilities, log_densities, errors


@jit
def _new_workspace(dynamics: ClassDynamics) -> _RowWorkspace:
    classes, features, channels = dynamics.slopes.shape
    return _RowWorkspace(
        features=np.ones(features),  # the last stays 1, for the intercept
        order=np.empty(channels, np.int64),
        means=np.empty((classes, channels)),
        variances=np.empty((classes, channels)),
        scale=np.empty((channels, channels)),
        factor=np.empty((channels, channels)),
        error=np.empty(channels),
        sensitivity=np.empty(channels),
        likelihoods=np.empty(classes),
    )


@inlined
def _fill_features(haar: Array, past: Array, features: Array) -> None:
    """Write the Haar coefficients of the past into `features`, by coefficient and then channel."""
    lags, channels = past.shape
    for j in range(len(haar)):
        for p in range(channels):
            total = 0.0
            for lag in range(lags):
                total += haar[j, lag] * past[lag, p]
            features[j * channels + p] = total


@inlined
def _order_channels(row: Array, order: Array) -> int:
    """List the observed channels before the missing ones, and return how many are observed.

    In this order, one Cholesky factor gives both the marginal distribution of the observed channels
    and the conditional distribution of the missing ones.
    """
    observed = 0
    first_missing = len(row)
    for p in range(len(row)):
        if math.isnan(row[p]):
            first_missing -= 1
            order[first_missing] = p
        else:
            order[observed] = p
            observed += 1
    return observed


@inlined
def _predict_row(dynamics: ClassDynamics, c: int, workspace: _RowWorkspace) -> None:
    """Set class c's mean, f' slopes, and its scale, (1 + f' C f) noise, for the features f."""
    features = workspace.features
    channels = len(workspace.scale)
    inflation = 1.0
    for f in range(len(features)):
        total = 0.0
        for g in range(len(features)):
            total += dynamics.slope_covariance[c, f, g] * features[g]
        inflation += total * features[f]
    for p in range(channels):
        total = 0.0
        for f in range(len(features)):
            total += features[f] * dynamics.slopes[c, f, p]
        workspace.means[c, p] = total
        for q in range(channels):
            workspace.scale[p, q] = inflation * dynamics.noise[c, p, q]


@inlined
def _add_imputation_variance(
    dynamics: ClassDynamics, c: int, past_variance: Array, workspace: _RowWorkspace
) -> None:
    """Widen the scale by v s s' for each imputed past value, of variance v and sensitivity s."""
    lags, channels = past_variance.shape
    sensitivity = workspace.sensitivity
    for lag in range(lags):
        for source in range(channels):
            variance = past_variance[lag, source]
            if variance > 0:
                for p in range(channels):
                    sensitivity[p] = 0.0
                    for j in range(len(dynamics.haar)):
                        slope = dynamics.slopes[c, j * channels + source, p]
                        sensitivity[p] += dynamics.haar[j, lag] * slope
                for p in range(channels):
                    for q in range(channels):
                        workspace.scale[p, q] += variance * sensitivity[p] * sensitivity[q]


@inlined
def _whiten_error(
    row: Array, c: int, observed: int, workspace: _RowWorkspace
) -> tuple[float, float]:
    """Factor the scale, and whiten the observed channels' errors under class c.

    Returns their squared Mahalanobis distance, and half the log determinant of their scale.
    """
    order, factor, error = workspace.order, workspace.factor, workspace.error
    channels = len(row)
    for p in range(channels):
        error[p] = row[order[p]] - workspace.means[c, order[p]]
        for q in range(p + 1):
            factor[p, q] = workspace.scale[order[p], order[q]]
    half_log_det = cholesky(factor, channels)
    for p in range(observed, channels):
        half_log_det -= math.log(factor[p, p])
    forward_substitute(factor, error, observed)
    distance = 0.0
    for p in range(observed):
        distance += error[p] ** 2
    return distance, half_log_det


@inlined
def _condition_missing_channels(c: int, observed: int, workspace: _RowWorkspace) -> None:
    """Set each missing channel's mean and variance given the observed ones, as for a normal."""
    order, factor = workspace.order, workspace.factor
    for p in range(observed, len(order)):
        shift = 0.0
        for q in range(observed):
            shift += factor[p, q] * workspace.error[q]
        variance = 0.0
        for q in range(observed, p + 1):
            variance += factor[p, q] ** 2
        workspace.means[c, order[p]] += shift
        workspace.variances[c, order[p]] = variance


@inlined
def _shrink_error(error: Array, distance: float, freedom: float, observed: int, out: Array) -> None:
    """Write the whitened error with its Student-t tails pulled in, or NaN for an incomplete row.

    The result is bounded, so a single outlier does not make a whole stretch look novel.
    """
    channels = len(error)
    shrinkage = math.sqrt((freedom + channels + 2) / (freedom + distance))
    for p in range(channels):
        out[p] = error[p] * shrinkage if observed == channels else np.nan


@inlined
def _append_to_past(row: Array, state: ClassFilterState, workspace: _RowWorkspace) -> None:
    """Shift the past by one lag and put `row` first, with its missing values imputed."""
    past, past_variance = state.past, state.past_variance
    for p in range(len(row)):
        for lag in range(len(past) - 1, 0, -1):
            past[lag, p] = past[lag - 1, p]
            past_variance[lag, p] = past_variance[lag - 1, p]
        if math.isnan(row[p]):
            mean, variance = _mixture_moments(state.probabilities, p, workspace)
            past[0, p] = min(max(mean, -_MAX_IMPUTED_MEAN), _MAX_IMPUTED_MEAN)
            past_variance[0, p] = min(variance, _MAX_IMPUTED_VARIANCE)
        else:
            past[0, p] = min(max(row[p], -_MAX_REGRESSOR), _MAX_REGRESSOR)
            past_variance[0, p] = 0.0


@inlined
def _mixture_moments(probabilities: Array, p: int, workspace: _RowWorkspace) -> tuple[float, float]:
    """The mean and the variance of the missing channel p, with the class summed out."""
    mean = 0.0
    for c in range(len(probabilities)):
        mean += probabilities[c] * workspace.means[c, p]
    variance = 0.0
    for c in range(len(probabilities)):
        deviation = workspace.means[c, p] - mean
        variance += probabilities[c] * (workspace.variances[c, p] + deviation**2)
    return mean, variance

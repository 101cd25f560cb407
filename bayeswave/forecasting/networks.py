"""The methods `tdnn` and `wavelet_ann`: time-delay neural networks (Anjoy et al., 2017).

A time-delay network is a nonlinear autoregression with one hidden layer::

    y[t] = b + sum over units u of v[u] * logistic(c[u] + w[u] @ y[t - lags : t]) + error

`tdnn` fits one network to the series. `wavelet_ann` splits the series into sub-series by a causal
Haar MODWT, fits a network to each, and adds their forecasts. Paths resample the residuals.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from bayeswave.core.jit import jit
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.settings import ForecastSettings, paper_rows
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import choose_levels
from bayeswave.wavelets.multiresolution import modwt_array

# Training minimises the sum of squared errors plus this multiple of the sum of squared weights.
_WEIGHT_DECAY = 0.01
# The number of Levenberg-Marquardt iterations in one training.
_ITERATIONS = 40
# The damping is multiplied by this after a step that lowers the cost.
_DAMPING_AFTER_SUCCESS = 0.3
# The damping is multiplied by this after a step that is rejected.
_DAMPING_AFTER_FAILURE = 4.0
# The sd of the random weights from which training starts.
_INITIAL_WEIGHT_SD = 0.5
# The default number of Haar levels. A short series gets fewer.
_DEFAULT_LEVELS = 4


@storable
@dataclass(frozen=True, eq=False)
class Network:
    """A time-delay network for a standardised series.

    Attributes
    ----------
    lags, units
        The numbers of past values that it reads, and of its logistic hidden units.
    weights
        All its weights in one vector. For each hidden unit come its `lags` weights and its bias.
        Then come the output's weight on each unit, and last the output's bias.
    """

    lags: int
    units: int
    weights: Array

    def predict(self, inputs: Array) -> Array:
        """The next value after each window of `inputs`, over (window, lag), oldest first."""
        hidden_layer = self.weights[: self.units * (self.lags + 1)].reshape(self.units, -1)
        output_weights = self.weights[-self.units - 1 : -1]
        output_bias = self.weights[-1]
        activations = expit(inputs @ hidden_layer[:, :-1].T + hidden_layer[:, -1])
        return activations @ output_weights + output_bias

    def errors(self, values: Array, first_row: int) -> Array:
        """The one-step errors of the values from `first_row` on."""
        return values[first_row:] - self.predict(_lag_windows(values, self.lags, first_row))

    def trained(self, values: Array, first_row: int) -> "Network":
        """A copy that is trained, from the present weights, on the values from `first_row` on."""
        targets = values[first_row:].copy()
        windows = _lag_windows(values, self.lags, first_row)
        inputs = np.column_stack([windows, np.ones(len(targets))])
        weights = _levenberg_marquardt(inputs, targets, self.weights.copy(), self.units)
        return Network(self.lags, self.units, weights)


def _lag_windows(values: Array, lags: int, first_row: int) -> Array:
    """The `lags` values before each row from `first_row` on, over (row, lag)."""
    return sliding_window_view(values[first_row - lags : -1], lags)


@jit
def _errors_and_jacobian(
    inputs: Array, targets: Array, weights: Array, units: int, jacobian: Array
) -> Array:
    """Return a network's errors, and write the derivatives of its predictions into `jacobian`.

    `inputs` ends in a column of ones, for the hidden biases. `jacobian` is over (row, weight). Its
    last column belongs to the output's bias, and must already hold ones.
    """
    width = inputs.shape[1]
    activations = 1 / (1 + np.exp(-inputs @ weights[: units * width].reshape(units, width).T))
    output_weights = weights[units * width : -1]
    for t in range(len(targets)):
        for unit in range(units):
            activation = activations[t, unit]
            slope = output_weights[unit] * activation * (1 - activation)
            jacobian[t, units * width + unit] = activation
            for k in range(width):
                jacobian[t, unit * width + k] = slope * inputs[t, k]
    return targets - activations @ output_weights - weights[-1]


@jit
def _levenberg_marquardt(inputs: Array, targets: Array, weights: Array, units: int) -> Array:
    """Minimise the squared errors plus the weight decay, and return the best weights found."""
    jacobian = np.ones((len(targets), len(weights)))
    damping = 1.0
    errors = _errors_and_jacobian(inputs, targets, weights, units, jacobian)
    cost = errors @ errors + _WEIGHT_DECAY * weights @ weights
    curvature = jacobian.T @ jacobian
    descent = errors @ jacobian
    for _ in range(_ITERATIONS):
        damped_curvature = curvature + (damping + _WEIGHT_DECAY) * np.eye(len(weights))
        trial = weights + np.linalg.solve(damped_curvature, descent - _WEIGHT_DECAY * weights)
        errors = _errors_and_jacobian(inputs, targets, trial, units, jacobian)
        trial_cost = errors @ errors + _WEIGHT_DECAY * trial @ trial
        if trial_cost < cost:
            damping *= _DAMPING_AFTER_SUCCESS
            weights = trial
            cost = trial_cost
            curvature = jacobian.T @ jacobian
            descent = errors @ jacobian
        else:
            damping *= _DAMPING_AFTER_FAILURE
    return weights


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NetworkForecastFit(ForecastFit):
    """A `Forecaster` fitted by `wavelet_ann` or `tdnn`. For `tdnn` there is one sub-series.

    Attributes
    ----------
    networks
        The network of each sub-series.
    centres, scales
        The mean and the sd by which each sub-series was standardised.
    recent
        The last standardised values, over (sub-series, row).
    residuals
        The standardised one-step errors that paths resample, over (sub-series, row).
    """

    networks: list[Network]
    centres: Array
    scales: Array
    recent: Array
    residuals: Array

    def _run_forward(self, innovations: Array) -> Array:
        """The paths over (draw, step, 1), given innovations over (sub-series, draw, step).

        Each network is fed its own forecasts plus its innovations, and the sub-series are added up.
        """
        _, draws, horizon = innovations.shape
        total = np.zeros((draws, horizon))
        for k, network in enumerate(self.networks):
            lags = network.lags
            paths = np.hstack([np.tile(self.recent[k, -lags:], (draws, 1)), innovations[k]])
            for t in range(horizon):
                paths[:, t + lags] += network.predict(paths[:, t : t + lags])
            total += self.centres[k] + self.scales[k] * paths[:, lags:]
        return total[..., None]

    def _point(self, future: Array) -> Array:
        return self._run_forward(np.zeros((len(self.networks), 1, len(future))))[0]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        # A shock to the series enters every sub-series, so whole rows of residuals are resampled.
        rows = rng.integers(self.residuals.shape[1], size=(self.sampling.total, len(future)))
        return self._run_forward(self.residuals[:, rows])

    def _method_facts(self) -> dict[str, Any]:
        shapes = [f"{network.lags}:{network.units}" for network in self.networks]
        return {"networks (lags:units)": ", ".join(shapes)}


class _ValidatedNetwork(NamedTuple):
    """A network, and its mean squared error on the rows that were held out of its training."""

    network: Network
    held_out_error: float


def fit_networks(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """For each sub-series, choose a network by its held-out error, then train it on all rows."""
    y.require_complete()
    subseries = _subseries(estimator, y)[:, paper_rows(estimator)]
    centres = subseries.mean(axis=1)
    # The sub-series of a constant differ from constants only by rounding.
    scales = subseries.std(axis=1) if np.ptp(y.values) > 0 else np.zeros(len(subseries))
    standardised = (subseries - centres[:, None]) / np.where(scales > 0, scales, 1)[:, None]

    # Every candidate is trained on the rows from `max_lags` on, so that their errors compare.
    max_lags = min(estimator.max_lags, subseries.shape[1] // 3)
    shapes = list(product(range(1, max_lags + 1), range(2, estimator.max_units + 1)))
    rng = sampling.rng("networks")
    networks = []
    residuals = []
    with progress_bar(len(subseries) * len(shapes), "Training networks", sampling.progress) as bar:
        for values in standardised:
            candidates = []
            for lags, units in shapes:
                candidates.append(_train_and_validate(values, lags, units, max_lags, rng))
                bar.update(1)
            best = min(candidates, key=lambda candidate: candidate.held_out_error)
            network = best.network.trained(values, max_lags)
            networks.append(network)
            residuals.append(_inflated(network.errors(values, max_lags), best.held_out_error))
    return NetworkForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        networks=networks,
        centres=centres,
        scales=scales,
        recent=standardised[:, -max_lags:],
        residuals=np.array(residuals),
    )


def _subseries(estimator: ForecastSettings, y: Series) -> Array:
    """The series that the networks model, over (sub-series, row). They add up to `y`.

    For `wavelet_ann` they are the details and the smooth of the causal Haar MODWT, and for `tdnn`
    there is only `y` itself.
    """
    if estimator.method != "wavelet_ann":
        return y.values.T
    haar = get_wavelet("haar")
    default_levels = min(_DEFAULT_LEVELS, len(y).bit_length() - 2)
    levels = choose_levels(estimator.levels or default_levels, haar, y)
    return modwt_array(y.values.T, haar, levels, "causal")[0, :, : len(y)]


def _train_and_validate(
    values: Array, lags: int, units: int, first_row: int, rng: np.random.Generator
) -> _ValidatedNetwork:
    """Train a network from random weights on the first four fifths, and score it on the rest."""
    first_held_out = len(values) - max(2, len(values) // 5)
    weights = rng.normal(0, _INITIAL_WEIGHT_SD, units * (lags + 2) + 1)
    network = Network(lags, units, weights).trained(values[:first_held_out], first_row)
    return _ValidatedNetwork(network, np.mean(network.errors(values, first_held_out) ** 2))


def _inflated(errors: Array, held_out_error: float) -> Array:
    """Centre the training errors, and scale them up to the held-out mean squared error.

    Errors on the training rows understate those of a forecast. They are never scaled down.
    """
    factor = max(1, np.sqrt(held_out_error / max(errors.var(), 1e-30)))
    return (errors - errors.mean()) * factor

"""Time-delay networks, alone (`tdnn`) or one for each Haar sub-series (`wavelet_ann`)."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from bayeswave.core.jit import jit
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import choose_levels
from bayeswave.wavelets.multiresolution import modwt_array

_DECAY = 0.01
_EPOCHS = 40
_HISTORY = 2000


@storable
@dataclass(frozen=True, eq=False)
class Network:
    """One logistic hidden layer, on the last `lags` values of a standardised series."""

    lags: int
    units: int
    weights: Array

    def predict(self, inputs: Array) -> Array:
        """The next value for each row of (case, lag)."""
        hidden = self.weights[: self.units * (self.lags + 1)].reshape(self.units, -1)
        return (
            expit(inputs @ hidden[:, :-1].T + hidden[:, -1]) @ self.weights[-self.units - 1 : -1]
            + self.weights[-1]
        )

    def trained(self, values: Array, first: int) -> "Network":
        """The network after Levenberg-Marquardt, on the values from row `first` on."""
        inputs = np.column_stack([_windows(values, self.lags, first), np.ones(len(values) - first)])
        return Network(
            self.lags,
            self.units,
            _marquardt(inputs, values[first:].copy(), self.weights.copy(), self.units),
        )


def _windows(values: Array, lags: int, first: int) -> Array:
    return sliding_window_view(values[first - lags : -1], lags)


@jit
def _errors(inputs: Array, targets: Array, weights: Array, units: int, jacobian: Array) -> Array:
    width = inputs.shape[1]
    hidden = 1 / (1 + np.exp(-inputs @ weights[: units * width].reshape(units, width).T))
    outer = weights[units * width : -1]
    for t in range(len(targets)):
        for u in range(units):
            slope = outer[u] * hidden[t, u] * (1 - hidden[t, u])
            jacobian[t, units * width + u] = hidden[t, u]
            for k in range(width):
                jacobian[t, u * width + k] = slope * inputs[t, k]
    return targets - hidden @ outer - weights[-1]


@jit
def _marquardt(inputs: Array, targets: Array, weights: Array, units: int) -> Array:
    """Minimise the squared errors plus a small weight decay."""
    jacobian, damping = np.ones((len(targets), len(weights))), 1.0
    errors = _errors(inputs, targets, weights, units, jacobian)
    cost = errors @ errors + _DECAY * weights @ weights
    curvature = jacobian.T @ jacobian
    slope = errors @ jacobian
    for _ in range(_EPOCHS):
        trial = weights + np.linalg.solve(
            curvature + (damping + _DECAY) * np.eye(len(weights)), slope - _DECAY * weights
        )
        errors = _errors(inputs, targets, trial, units, jacobian)
        found = errors @ errors + _DECAY * trial @ trial
        damping *= 0.3 if found < cost else 4.0
        if found < cost:
            weights, cost, curvature, slope = trial, found, jacobian.T @ jacobian, errors @ jacobian
    return weights


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NetworkForecastFit(ForecastFit):
    """A `Forecaster` fitted by `wavelet_ann` or `tdnn`. Arrays have a row for each sub-series."""

    networks: list[Network]
    centres: Array
    scales: Array
    recent: Array
    residuals: Array

    def _iterate(self, shocks: Array) -> Array:
        """Feed each network its own forecasts plus (sub-series, draw, step) shocks; add them up."""
        total = np.zeros(shocks.shape[1:])
        for network, centre, scale, recent, own in zip(
            self.networks, self.centres, self.scales, self.recent, shocks, strict=True
        ):
            path = np.hstack([np.tile(recent[-network.lags :], (len(own), 1)), own])
            for t in range(own.shape[1]):
                path[:, t + network.lags] += network.predict(path[:, t : t + network.lags])
            total += centre + scale * path[:, network.lags :]
        return total[..., None]

    def _point(self, future: Array) -> Array:
        return self._iterate(np.zeros((len(self.networks), 1, len(future))))[0]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        # The sub-series share each shock, so their residuals are resampled together.
        shape = self.sampling.total, len(future)
        return self._iterate(self.residuals[:, rng.integers(self.residuals.shape[1], size=shape)])

    def _method_facts(self) -> dict[str, Any]:
        return {"networks (lags:units)": ", ".join(f"{n.lags}:{n.units}" for n in self.networks)}


def fit_networks(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling
) -> ForecastFit:
    """Choose each network on the last fifth of the series, then train it on the whole."""
    y.require_complete()
    haar, parts = get_wavelet("haar"), y.values.T
    if estimator.method == "wavelet_ann":  # causal Haar details and smooth add up to the series
        levels = choose_levels(estimator.levels or min(4, len(y).bit_length() - 2), haar, y)
        parts = modwt_array(parts, haar, levels, "causal")[0, :, : len(y)]
    parts = parts[:, -(estimator.history or _HISTORY) :]
    rows = parts.shape[1]
    centres = parts.mean(axis=1)
    scales = parts.std(axis=1) * (np.ptp(y.values) > 0)
    parts = (parts - centres[:, None]) / np.where(scales > 0, scales, 1)[:, None]
    first = min(estimator.max_lags, rows // 3)
    split = rows - max(2, rows // 5)
    rng = sampling.rng("networks")
    shapes = list(product(range(1, first + 1), range(2, estimator.max_units + 1)))
    networks, residuals = [], []
    with progress_bar(len(parts) * len(shapes), "Training networks", sampling.progress) as bar:
        for values in parts:
            scores = []
            for lags, units in shapes:
                network = Network(lags, units, rng.normal(0, 0.5, units * (lags + 2) + 1)).trained(
                    values[:split], first
                )
                scores.append(
                    (
                        np.mean(
                            (values[split:] - network.predict(_windows(values, lags, split))) ** 2
                        ),
                        network,
                    )
                )
                bar.update(1)
            held_out, network = min(scores, key=lambda pair: pair[0])
            networks.append(network := network.trained(values, first))
            errors = values[first:] - network.predict(_windows(values, network.lags, first))
            # Errors on the training rows flatter a network, so they grow to the held-out size.
            residuals.append(
                (errors - errors.mean()) * max(1, np.sqrt(held_out / max(errors.var(), 1e-30)))
            )
    return NetworkForecastFit(
        estimator=estimator, sampling=sampling, y=y, x=x, networks=networks, centres=centres,
        scales=scales, recent=parts[:, -first:], residuals=np.array(residuals),
    )  # fmt: skip

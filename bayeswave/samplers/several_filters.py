"""The Kalman filters of several series that share their rows, each applied to its own series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_parameters import FilterParameters, fill_scales_and_lags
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
    KalmanFilter,
    RowInputs,
    run_filter,
    whiten,
)


@in_place
def _whiten_each(steps: Array, lags: Array, table: Array) -> None:
    """Whiten each series of a table over (series, row) in place."""
    for k in range(len(table)):
        whiten(KalmanFilter(steps[k], lags[k]), table[k])


@in_place
def _score_each(steps: Array, lags: Array, table: Array) -> None:
    """Apply the transpose of whitening to each series of a table over (series, row) in place."""
    for k in range(len(table)):
        series = table[k]
        step_scores(KalmanFilter(steps[k], lags[k]), series)
        # A change at row t alone is a step at row t minus a step at the next row.
        for t in range(len(series) - 1):
            series[t] -= series[t + 1]


@in_place
def _run_each(
    parameters: FilterParameters,
    free: Array,
    fixed: Array,
    residuals: Array,
    filters: "KalmanFilters",
    whitened: Array,
) -> float:
    """Run each series' filter. Series k takes ``fixed[k]`` in place of `parameters.fixed`."""
    rows = filters.rows
    log_likelihood = 0.0
    for k in range(len(free)):
        series_parameters = FilterParameters(
            parameters.slots,
            parameters.kinds,
            parameters.hyperparameters,
            fixed[k],
            parameters.expansion,
            parameters.tables,
        )
        series_rows = RowInputs(
            rows.span[k], rows.volatility[k], rows.weight[k], rows.shock_weight[k]
        )
        scales = filters.scales[k]
        kalman = KalmanFilter(filters.table[k], filters.ar_coefficients[k])
        fill_scales_and_lags(series_parameters, free[k], scales, kalman.ar_coefficients)
        log_likelihood += run_filter(series_rows, scales, kalman, residuals[k], whitened[k])
    return log_likelihood


def noise_precision(rows: RowInputs, scales: Array) -> Array:
    """Return one over `state_space.noise_variance` at every row, with zeros at the gaps."""
    variance = (scales[NOISE_SD] * rows.volatility) ** 2 + scales[ROUNDING_SD] ** 2
    return np.asarray(rows.weight / variance)


class KalmanFilters(NamedTuple):
    """The Kalman filters of several series. Every array has the series along its first axis.

    Attributes
    ----------
    table, ar_coefficients
        The two arrays of each series' `KalmanFilter`.
    scales
        Each series' values of `state_space.SCALES`.
    rows
        The inputs that vary by row.
    """

    table: Array
    ar_coefficients: Array
    scales: Array
    rows: RowInputs

    @classmethod
    def empty(cls, rows: Sequence[RowInputs], lags: int) -> "KalmanFilters":
        """Allocate the filters of series with these `rows` and this number of lags, for `run`."""
        stacked = RowInputs(*(np.array(field) for field in zip(*rows, strict=True)))
        series_count, row_count = stacked.weight.shape
        return cls(
            table=np.zeros((series_count, row_count, MEMORY_GAIN + lags)),
            ar_coefficients=np.zeros((series_count, lags)),
            scales=np.zeros((series_count, len(SCALES))),
            rows=stacked,
        )

    def run(
        self, parameters: Sequence[FilterParameters], free: Array, residuals: Array, whitened: Array
    ) -> float:
        """Run each series' filter over its residual, and return the sum of the log likelihoods.

        The series' `parameters` may differ only in their `fixed` scales, and `free` is over
        (series, parameter). The filters are filled in, and so is `whitened`, which is over
        (series, row) like the `residuals`.
        """
        fixed = np.array([of_series.fixed for of_series in parameters])
        return _run_each(parameters[0], free, fixed, residuals, self, whitened)

    def whiten(self, table: Array) -> Array:
        """Return a whitened copy of a table over (series, row), or of anything that broadcasts."""
        whitened = np.array(np.broadcast_to(table, self.rows.weight.shape), order="C")
        _whiten_each(self.table, self.ar_coefficients, whitened)
        return whitened

    def scores(self, whitened: Array) -> Array:
        """Apply the transpose of `whiten` to a table over (series, row).

        For whitened residuals, the result is the gradient of the log likelihood with respect to
        the mean of each series at each row.
        """
        scores = whitened.copy()
        _score_each(self.table, self.ar_coefficients, scores)
        return scores

    def information(self, frequencies: Array) -> Array:
        """Approximate the information about the amplitude of a sinusoid with a norm of one.

        This is the fraction of a series' rows that are observed, divided by its spectrum. The
        `frequencies` are in radians per row, and the result is over (series, frequency).
        """
        delay = np.exp(-1j * frequencies)  # the transfer function of a lag of one row
        scales = self.scales.T[..., None]  # over (scale, series, 1)
        delays = delay ** np.arange(1, self.ar_coefficients.shape[1] + 1)[:, None]
        damping = np.exp(-1 / scales[FADING])
        slope_spectrum = np.abs(scales[SLOPE_SD] / (1 - damping * delay)) ** 2
        trend_spectrum = (scales[LEVEL_SD] ** 2 + slope_spectrum) / np.abs(1 - delay) ** 2
        memory_spectrum = np.abs(scales[MEMORY_SD] / (1 - self.ar_coefficients @ delays)) ** 2

        precision = noise_precision(self.rows, scales)
        observed = np.mean(precision > 0, axis=1, keepdims=True)
        noise_spectrum = observed / precision.mean(axis=1, keepdims=True)
        return np.asarray(observed / (trend_spectrum + memory_spectrum + noise_spectrum))

"""The serial correlation in the likelihood of a normal regression, and whitening by it.

The residuals are modelled as an autoregression plus white noise. The autoregression has the form
and the priors of `bw.terms.Memory`. That term's parameters and path are sampled with the rest of an
additive model. Here the parameters are instead fixed at their posterior mode before sampling, and a
Kalman filter integrates out the path. The regression on the filter's innovations is then
generalised least squares. Fixing the parameters costs the coefficients' posterior little, since in
a normal model the parameters of the covariance are orthogonal to those of the mean.

`persistence.Persistence` also describes the residuals' serial correlation. But it is fitted after
sampling, for every family, and serves only to simulate paths.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_parameters import fill_scales_and_lags
from bayeswave.samplers.priors import LogNormal
from bayeswave.samplers.state_space import (
    INVERSE_SD,
    SCALES,
    KalmanFilter,
    RowInputs,
    run_filter,
    whiten_columns,
)
from bayeswave.terms import Memory
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.term import Sum

# The prior of the white noise's sd, as a share of the residuals' sd. It is centred on a half, and
# is wide enough to allow anything from nearly none to all.
_WHITE_NOISE_SD = LogNormal.about(0.5, 1.5)
# The autoregression's decay time has an exponential prior, whose mean is the campaign's length over
# this number. A slower decay would act as a trend, and the intercept would then be estimated from
# little more than the campaign's two ends.
_DECAY_TIMES_PER_CAMPAIGN = 20
# The bound on the size of the unconstrained parameters, which keeps the filter numerically stable.
_PARAMETER_BOUND = 7.0


@storable
@dataclass(frozen=True, eq=False)
class ResidualMemory:
    """The state space model of a regression's residuals, scaled so that their sd is one.

    Attributes
    ----------
    scales
        The sds and other parameters of the Kalman filter, in the order of `SCALES`.
    lags
        The coefficients of the autoregression, from lag one.
    """

    scales: Array
    lags: Array

    @classmethod
    def of(cls, residuals: Array, rows: Array) -> "ResidualMemory":
        """Find the posterior mode, given the `residuals` at these `rows`. Other rows are gaps."""
        filter_rows = _filter_rows(rows)
        length = len(filter_rows.weight)
        standardised = np.zeros(length)
        standardised[rows - rows[0]] = residuals / (np.sqrt(np.mean(residuals**2)) or 1.0)

        # The sampler of a lone `Memory` is never run. It supplies the priors, and the map from the
        # unconstrained parameters to the filter's.
        context = Context(Frame(pd.RangeIndex(length), {}, length), 1.0, 1.0, exponential=False)
        predictor = Predictor(Sum.of(Memory())._named(), context, None)
        sampler = Sampler(predictor, _WHITE_NOISE_SD, 0.0)
        parameter_map = sampler.terms.filter_parameters
        priors = list(sampler.priors.values())

        scales = np.zeros(len(SCALES))
        kalman = KalmanFilter.empty(length, parameter_map.expansion.shape[1])

        def negative_log_posterior(parameters: Array) -> float:
            fill_scales_and_lags(parameter_map, parameters, scales, kalman.ar_coefficients)
            log_density = run_filter(filter_rows, scales, kalman, standardised, np.empty(length))
            # The decay time is about 1 / (1 - the sum of the autoregression's coefficients).
            decay_rate = max(1 - kalman.ar_coefficients.sum(), 1e-9)
            log_density -= _DECAY_TIMES_PER_CAMPAIGN / length / decay_rate
            log_prior = sum(
                prior.log_density(value) for prior, value in zip(priors, parameters, strict=True)
            )
            return -float(log_density + log_prior)

        bounds = [(-_PARAMETER_BOUND, _PARAMETER_BOUND)] * len(priors)
        mode = optimize.minimize(negative_log_posterior, np.zeros(len(priors)), bounds=bounds).x
        fill_scales_and_lags(parameter_map, mode, scales, kalman.ar_coefficients)
        return cls(scales, kalman.ar_coefficients)

    def whitened(self, series: Array, rows: Array) -> tuple[Array, Array]:
        """Whiten several `series`, which are over (series, row) and observed at these `rows`.

        Returns their innovations (one-step prediction errors), each divided by its sd, in the same
        shape. Also returns that sd at each row, as a share of the residuals' sd.
        """
        filter_rows = _filter_rows(rows)
        length = len(filter_rows.weight)
        kalman = KalmanFilter.empty(length, len(self.lags))
        kalman.ar_coefficients[:] = self.lags
        # The gains and variances do not depend on the data, so a pass over zeros finds them.
        run_filter(filter_rows, self.scales, kalman, np.zeros(length), np.empty(length))

        observed = rows - rows[0]
        table = np.zeros((length, len(series)))
        table[observed] = series.T
        workspace = np.zeros((len(self.lags) + 4, len(series)))
        whiten_columns(kalman, 0, table, workspace)
        return np.ascontiguousarray(table[observed].T), 1 / kalman.table[observed, INVERSE_SD]


def _filter_rows(rows: Array) -> RowInputs:
    """Describe to the filter all rows from the first of these to the last, the others as gaps."""
    weight = np.zeros(np.ptp(rows) + 1)
    weight[rows - rows[0]] = 1
    ones = np.ones(len(weight))
    return RowInputs(ones, ones, weight, ones)

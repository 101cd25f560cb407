"""The forecaster with a covariate, gaps and any seasons, on the raw or the log scale."""

from functools import partial

import numpy as np
from scipy import stats

from bayeswave.forecasting.kernel import ForecastKernel
from bayeswave.forecasting.settings import PRIORS
from bayeswave.forecasting.sweep import FREEDOM
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, explodes, noise_sd, prior_draws, with_gaps

ROWS = 32
#: A lone gap, a run, and the last row, from which forecasts start.
GAPS = [9, 20, 21, ROWS - 1]
#: The series is ORIGIN + UNIT * values, or the exponential of that, which this unit keeps finite.
ORIGIN, UNIT = 2.0, 0.1
SPREAD = np.array([0.5, 1.5])


def build_kernel(values, scale, periods, prior_error=1.0):
    y = ORIGIN + UNIT * values
    if scale == "log":
        y = np.exp(y)
    priors = PRIORS | {"scale": UNIT, "noise_drift": PRIORS["noise_drift"] * prior_error}
    return ForecastKernel(y, FIXED[1, :ROWS, None], periods, priors, scale, spread=SPREAD)


def problems(scale, periods, rng, prior_error):
    """The model conditions on the past, so the series is run forward from its first row."""
    template = build_kernel(FIXED[0, :ROWS], scale, periods)
    for truth in prior_draws(template, rng, observed=False):
        values = np.zeros(ROWS)
        shocks = (
            template.data.spread
            * noise_sd(template.design, truth)
            * rng.standard_t(FREEDOM, ROWS - 1)
        )
        for t in range(1, ROWS):
            values[t] = one_step_means(template.data, truth, values)[t - 1] + shocks[t - 1]
        observed = with_gaps(values, GAPS)
        if not explodes(observed):
            kernel = build_kernel(observed, scale, periods, prior_error)
            truth["gap_values"] = values[GAPS]
            yield Problem(truth, kernel, partial(derive, kernel, observed))


def one_step_means(design, variables, values):
    """The mean of each row from the second on, given the rows before it, over (..., row)."""
    fixed = variables["effects"] @ design.columns
    deviations = values - fixed
    lagged = deviations[..., np.maximum(np.arange(1, ROWS)[:, None] - design.lags, 0)]
    pull = np.einsum("...tl,...l->...t", lagged, variables["weights"] @ design.taps)
    return fixed[..., 1:] + deviations[..., :-1] + pull


def derive(kernel, observed, variables):
    completed = np.tile(observed, (len(variables["gap_values"]), 1))
    completed[:, GAPS] = variables["gap_values"]
    means = one_step_means(kernel.data, variables, completed)
    sd = kernel.data.spread * noise_sd(kernel.design, variables)
    return {
        "trend, season and covariate": (variables["effects"] @ kernel.data.columns)[:, 1:],
        "one-step means": means[:, 1:],
        "last noise sd": sd[:, -1],
        "log likelihood": stats.t.logpdf(completed[:, 1:], FREEDOM, means, sd).sum(axis=1),
    }

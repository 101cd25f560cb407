"""The imputer on two channels, with change points, dyadic lags and a whitened regression."""

from functools import partial

import numpy as np
from scipy import signal, stats

from bayeswave.imputation.conditioning import FIRST_SD
from bayeswave.imputation.features import Centring
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.segments import total_evidence
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, explodes, prior_draws, with_gaps

#: Five blocks of eight rows follow the first row, so there are four places for a change.
ROWS, CHANNELS = 41, 2
#: The shortest memory at which lags are pooled.
MEMORY = 9
SEGMENT_ROWS = 16
#: Flat positions: in the first row, a whole row and the next, across a boundary, in the last row.
GAPS = [1, 10, 11, 13, 32, 34, 80]
#: An autoregression on which the prior is centred, in place of the data.
PILOT = signal.lfilter([1], [1, -0.5], FIXED.reshape(CHANNELS, -1)).T


def build_kernel(x, prior_error=1.0):
    return ImputationKernel(x, Centring.of(PILOT, MEMORY), SEGMENT_ROWS * prior_error)


def problems(rng, prior_error):
    template = build_kernel(PILOT[:ROWS])
    for truth in prior_draws(template, rng, observed=False):
        x = simulate(template, truth, rng)
        observed = with_gaps(x, GAPS)
        if not explodes(observed):
            kernel = build_kernel(observed, prior_error)
            yield Problem(truth | {"gap_values": x.flat[GAPS]}, kernel, partial(derive, kernel))


def simulate(kernel, truth, rng):
    """The model integrates each segment's regression out, so the regressions are drawn here."""
    slope_rows, noise_rows = truth["prior_rows"]
    whitener, lag_weights = kernel.centring.whitener, kernel.spread[:-1]
    starts = [1, *kernel.coords["boundary"][truth["change"] == 1]]
    x = np.zeros((ROWS, CHANNELS))
    x[0] = rng.normal(0, FIRST_SD, CHANNELS)
    for t in range(1, ROWS):
        if t in starts:
            covariance = stats.invwishart.rvs(
                noise_rows + CHANNELS + 1, noise_rows * np.eye(CHANNELS), random_state=rng
            )
            root = np.linalg.cholesky(covariance)
            slopes = root @ rng.normal(0, slope_rows**-0.5, (CHANNELS, len(whitener) - CHANNELS))
        features = lag_weights @ x[np.maximum(t - np.arange(MEMORY + 1), 0)]
        whitened = whitener[:, :-CHANNELS] @ np.r_[1, features.ravel()]
        target = slopes @ whitened[:-CHANNELS] + root @ rng.standard_normal(CHANNELS)
        x[t] = np.linalg.solve(whitener[-CHANNELS:, -CHANNELS:], target - whitened[-CHANNELS:])
    return x


def derive(kernel, variables):
    completed = np.array([kernel.design.completed(values) for values in variables["gap_values"]])
    changes = variables["change"].astype("i1")
    evidence = [
        total_evidence(kernel.sums(x), kernel.ends, change, CHANNELS, prior_rows)
        for x, change, prior_rows in zip(completed, changes, variables["prior_rows"], strict=True)
    ]
    return {
        "squared steps": np.sum(np.diff(completed, axis=1) ** 2, axis=(1, 2)),
        "log likelihood": np.array(evidence),
    }

"""The imputer on two channels, with baselines, change points, dyadic lags and a varying spread."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

from bayeswave.imputation.baseline import Baselines
from bayeswave.imputation.conditioning import FIRST_ROW_SD
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.features import Coordinates
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.segments import log_evidences
from bayeswave.terms import Drift, Season
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, explodes, prior_draws, with_gaps

#: Three blocks follow the first row, so there are two places for a change.
ROWS, CHANNELS = 65, 2
#: The shortest memory at which lags are pooled.
MEMORY = 9
SEGMENT_ROWS = 32
#: Flat positions: in the first row, a whole row and the next, across a boundary, in the last row.
GAPS = [1, 10, 11, 13, 44, 46, 128]
INDEX = pd.RangeIndex(ROWS)
#: An autoregression that sets the priors' coordinates, in place of the data.
PILOT = signal.lfilter([1], [1, -0.5], FIXED.reshape(CHANNELS, -1)).T
COORDINATES = Coordinates.of(PILOT, MEMORY)
BASELINES = Baselines((Drift() + Season(5, steady=True))._named(), INDEX, ["a", "b"])
SPREAD = np.exp(np.outer(np.cos(2 * np.pi * np.arange(ROWS) / 5), [0.4, 0]))


def build_kernel(table, prior_error=1.0, sides=None, suspects=(), penalises_gaps=False):
    sides = np.zeros(table.shape) if sides is None else sides
    suspects, segment_rows = np.array(suspects, int), SEGMENT_ROWS * prior_error
    design = ImputationDesign(
        table, sides, SPREAD, suspects, BASELINES, COORDINATES, segment_rows, penalises_gaps
    )
    return ImputationKernel(design, INDEX)


def problems(rng, prior_error):
    template = build_kernel(with_gaps(PILOT[:ROWS], GAPS))
    for truth in prior_draws(template, rng, observed=False):
        deviations = simulate(template.design, truth, rng)
        observed = with_gaps(template.design.baseline(truth) + SPREAD * deviations, GAPS)
        if not explodes(observed):
            kernel = build_kernel(observed, prior_error)
            truth["gap_values"] = deviations.flat[GAPS]
            yield Problem(truth, kernel, partial(derive, kernel))


def simulate(design, truth, rng):
    """The model integrates each segment's regression out, so the regressions are drawn here."""
    (slope_rows, noise_rows), own = truth["prior_rows"], design.coordinates
    features = design.column_count - CHANNELS
    common = np.split(truth["slopes"], [features])
    starts = [1, *design.coords["boundary"][truth["change"] == 1]]
    x = np.zeros((ROWS, CHANNELS))
    x[0] = rng.normal(0, FIRST_ROW_SD, CHANNELS)
    for t in range(1, ROWS):
        if t in starts:
            sd = np.sqrt(noise_rows * truth["noise"] / rng.chisquare(noise_rows, CHANNELS))
            departures = sd[:, None] * rng.normal(size=(CHANNELS, design.column_count))
            departures /= np.sqrt(slope_rows * design.ridge_factors)
        for p in range(CHANNELS):
            # The value itself is still zero in these summaries.
            row = np.r_[
                1, (design.feature_weights @ x[np.maximum(t - np.arange(MEMORY + 1), 0)]).ravel()
            ]
            details, white, j = own.details @ row, own.whitener @ row, features + p
            error = departures[p, :j] @ white[:j] + sd[p] * rng.standard_normal()
            detail = common[p] @ details[:j] + error / own.to_white[j, j]
            x[t, p] = (detail - details[j]) / own.details[j, j]
        if explodes(1e-6 * x[t]):  # it will be skipped, and must not overflow first
            break
    return x


def log_evidence(design, state):
    blocks = design.block_sums(state, design.whitened(design.deviations(state)))
    return log_evidences(blocks, design.segment_prior(state)).sum()


def derive(kernel, variables):
    design = kernel.design
    states = [
        dict(zip(variables, draw, strict=True)) for draw in zip(*variables.values(), strict=True)
    ]
    completed = np.array([design.deviations(state) for state in states])
    return {
        "squared steps": np.sum(np.diff(completed, axis=1) ** 2, axis=(1, 2)),
        "log likelihood": np.array([log_evidence(design, state) for state in states]),
    }

"""Geweke's test of the forecaster's own moves: the power, the noise's size, and the stretch."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayeswave as bw
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import CHAIN, AdditiveKernel
from bayeswave.core.stack import pm, pytensor
from bayeswave.forecasting.composition import SizeComposition, occurrence_composition
from bayeswave.forecasting.power import PowerScale
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.sampling import ForecastKernel
from bayeswave.forecasting.sweep import ForecastSweeper, OccurrenceSweeper
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import as_series
from tests.additive.test_sweep import assert_no_change_on_average, features
from tests.helpers import interpreted

ROWS, REPLICATES, SWEEPS = 36, 1500, 3
# Events and disturbances are frequent here, so that their moves are tried.
FREQUENT = {
    "events_calm_rows": 25.0,
    "events_outlier_rate_count": 1.0,
    "events_shift_rate_count": 1.0,
}


def assert_sweeps_keep_the_prior(kernel, sweeper_for, rng):
    """`sweeper_for` gives the sampler of simulated values, or None to pass them over."""
    model, tuned, changes = kernel.model({}), kernel.start(rng)[CHAIN], []
    variables = [*model.free_RVs, model["y"]]
    with interpreted():
        drawn = pm.draw(variables, REPLICATES, random_seed=rng, mode=pytensor.config.mode)
    for *values, simulated in zip(*drawn, strict=True):
        state = kernel.to_sampler_variables(
            dict(zip([v.name for v in variables], values, strict=False))
        )
        if (sweeper := sweeper_for(simulated)) is None:
            continue  # a choice by the data alone leaves the posterior as it is
        chain = sweeper.moved_to(tuned, state)
        tuned.mean_tuning.anchor.place[:] = 0
        for _ in range(SWEEPS):
            sweeper.sweep(chain, Phase(), rng)
        changes.append(pd.Series(features(sweeper.state_of(chain))) - pd.Series(features(state)))
    assert len(changes) > REPLICATES / 2
    assert_no_change_on_average(changes, state)


@pytest.mark.proof
def test_sweeps_of_the_sizes_keep_their_prior(rng):
    y, limits = as_series(rng.uniform(30, 50, ROWS), "y"), (-np.inf, 70.0)
    preset = Preset.of(bw.Forecaster(period=3, bounds=(None, 70)), y, None)
    scale = PowerScale(None, 0.0, 40.0, 1e9, 1.0)
    numbers = preset.sizes.numbers | FREQUENT | {"mean": 0.0, "spread": 1.5, "resolution": 0.01}
    bounds = None, float(scale.forward(70.0, scale.reference_power))
    sizes = replace(preset.sizes, numbers=numbers, bounds=bounds)
    preset = replace(preset, scale=scale, sizes=sizes)

    def sweeper_for(values):
        if values.min() < 1 or values.min() == 70:
            return None
        return ForecastSweeper(SizeComposition(preset, y.with_values(values), None, limits))

    kernel = ForecastKernel(SizeComposition(preset, y, None, limits))
    assert_sweeps_keep_the_prior(kernel, sweeper_for, rng)


@pytest.mark.proof
def test_sweeps_of_the_zeros_keep_their_prior(rng):
    y, x = as_series(1.0 * rng.integers(0, 2, ROWS), "y"), as_series(rng.normal(size=ROWS), "x")
    preset = Preset.of(bw.Forecaster(period=4), y, x)
    numbers = preset.occurrence.numbers | {"intercept_sd": 1.5, "events_episode_rate_count": 0.5}
    specification = replace(preset.occurrence, numbers=numbers)

    def sweeper_for(values):
        return OccurrenceSweeper(Composition(specification, y.with_values(1.0 * values), x))

    kernel = AdditiveKernel(occurrence_composition(replace(preset, occurrence=specification), y, x))
    assert_sweeps_keep_the_prior(kernel, sweeper_for, rng)

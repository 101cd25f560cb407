"""The sweep of several series against its ``pm.Model``, by Geweke's test as for one series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.additive.kernel import AdditiveKernel
from bayeswave.additive.panel.additive_specification import panel_of, specify_panel
from bayeswave.additive.panel.factors import FactorState
from bayeswave.additive.panel.model import panel_model
from bayeswave.additive.panel.pooling import PoolingState
from bayeswave.additive.panel.structure import LOADING_FREEDOM, SHARED
from bayeswave.additive.panel.sweep import PanelSweeper
from bayeswave.additive.panel.tables import read_panel, read_panel_covariates
from bayeswave.core.stack import pm, pytensor
from bayeswave.terms import ClusteredEvents, Events, Linear, Memory, Season, Trend
from bayeswave.terms.tuning import Phase, tuning_phases
from tests.additive.test_sweep import assert_no_change_on_average, features
from tests.helpers import interpreted

ROWS, SERIES, REPLICATES, SWEEPS = 12, 3, 700, 2
PRIORS = {"spread": 0.3, "step": 0.2, "resolution": 1e-4}
MODELS = {
    "normal": bw.AdditiveModel(
        Trend() + Linear() + Season(4, shared=True) + Memory(levels=1, shared=True),
        priors=PRIORS,
    ),
    "events": bw.AdditiveModel(
        Trend() + Events(kinds=["outlier", "shift"]), priors=PRIORS | {"events_rate": 0.1}
    ),
    "clusters": bw.AdditiveModel(
        ClusteredEvents(kinds=["outlier", "shift"]), priors=PRIORS | {"events_calm_rows": 10.0}
    ),
    "gamma": bw.AdditiveModel(
        Memory(levels=1) + Season(3, shared=True), family="gamma", priors=PRIORS | {"shape": 20.0}
    ),
}


def chain_at(sweeper, tuned, kernels, drawn, rng):
    """The chain that has the tuning of another, at a draw of the model's variables."""
    factors, chain = sweeper.panel.factors, replace(tuned)
    chain.own = []
    for k, (one, kernel) in enumerate(zip(sweeper.sweepers, kernels, strict=True)):
        own = {name: drawn[f"series{k}::{name}"] for name in kernel.dims}
        chain.own.append(
            replace(one.moved_to(tuned.own[k], kernel.to_sampler_variables(own)), offset=0.0)
        )
        chain.own[k].mean_tuning.anchor.place[:] = one.family.rough_predictor(one.y)
    chain.shared = sweeper.shared.point_at({k.removeprefix(SHARED): v for k, v in drawn.items()})
    path = [
        lfilter([1], [1, *-a], e) for a, e in zip(factors.lags, drawn["factor_shocks"], strict=True)
    ]
    numbers = (drawn[f"factor_{name}"].copy() for name in ("loading", "scale", "agreement"))
    jumps = {name: drawn.get(name, own).copy() for name, own in tuned.factors.jumps.items()}
    chain.factors, chain.effects = FactorState(np.array(path), *numbers, jumps), np.zeros(0)
    chain.pooling = PoolingState(drawn["pooled_shift"].copy(), drawn["pooled_share"].copy())
    if "mean_effect" in drawn:
        chain.effects = drawn["mean_effect"].copy()
    if "loading" in drawn:
        chain.loading, chain.loading_sd = drawn["loading"], float(drawn["loading_sd"])
        rates = (LOADING_FREEDOM + ((chain.loading - 1) / chain.loading_sd) ** 2) / 2
        chain.loading_weights = rng.gamma((LOADING_FREEDOM + 1) / 2, 1 / rates)
    sweeper.update_offsets(chain)
    return chain


def state_of(sweeper, chain):
    """Copies of the common variables, and of the first series' own."""
    state = sweeper.common_state(chain) | sweeper.sweepers[0].state_of(chain.own[0])
    state |= {f"factor {k}": path for k, path in enumerate(state["factor_path"])}
    return {name: np.array(own) for name, own in state.items() if np.size(own)}


@pytest.mark.proof
@pytest.mark.parametrize("name", MODELS)
def test_sweeps_keep_the_prior_of_a_state_whose_data_were_simulated(name, rng):
    values = rng.uniform(1, 2, (ROWS, SERIES)) * [1, 1.5, 0.7]
    values[:4, 0] = values[7, 1] = np.nan
    y = read_panel(pd.DataFrame(values, columns=list("abc")))
    given = {k: rng.normal(size=ROWS) for k in "abc"} if name == "normal" else None
    x = read_panel_covariates(MODELS[name]._read, y, given)
    specifications, sharing = specify_panel(MODELS[name], y, x)
    panel = panel_of(specifications, sharing, y, x)
    model, kernels = panel_model(panel, y), list(map(AdditiveKernel, panel.compositions))
    tuned = (first := PanelSweeper(panel)).start(rng)
    for phase in tuning_phases(40, starts_in_posterior=False):
        first.sweep(tuned, phase, rng)
    variables = model.basic_RVs
    with interpreted():
        draws = pm.draw(variables, REPLICATES, random_seed=rng, mode=pytensor.config.mode)

    changes = []
    for own in zip(*draws, strict=True):
        drawn, simulated = dict(zip([v.name for v in variables], own, strict=True)), values.copy()
        for k, composition in enumerate(panel.compositions):
            simulated[composition.observed_rows, k] = drawn[f"series{k}::y"]
        if name == "gamma" and not 1e-30 < np.nanmin(simulated) <= np.nanmax(simulated) < 1e30:
            continue  # a choice by the data alone leaves the posterior as it is
        sweeper = PanelSweeper(panel_of(specifications, sharing, y.with_values(simulated), x))
        before = state_of(sweeper, chain := chain_at(sweeper, tuned, kernels, drawn, rng))
        for _ in range(SWEEPS):
            sweeper.sweep(chain, Phase(), rng)
        changes.append(pd.Series(features(state_of(sweeper, chain))) - pd.Series(features(before)))
    assert_no_change_on_average(changes, before)

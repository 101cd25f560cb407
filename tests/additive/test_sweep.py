"""Geweke's (2004) test of the sweep, which sees far smaller faults than calibration does.

A state and its data are drawn from the ``pm.Model``. If the sweeps that follow keep the posterior,
the state is still a draw from the prior. So no function of it may change on average.
"""

import numpy as np
import pandas as pd
import pytest

import bayeswave as bw
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import CHAIN, AdditiveKernel
from bayeswave.additive.specification import Specification
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.stack import pm, pytensor
from bayeswave.terms import Events, Linear, Memory, Packets, Season, Trend, Wavelet, season
from bayeswave.terms.tuning import Phase
from tests.helpers import assert_within, interpreted, limit_for_largest

ROWS, REPLICATES, SWEEPS = 30, 2000, 3
X = pd.DataFrame({"a": np.random.default_rng(0).normal(size=ROWS), "b": np.arange(ROWS) > 17})
PRIORS = {"mean": 1.0, "spread": 0.5, "step": 0.3, "resolution": 1e-4}
FREQUENT = {"events_rate": 0.04}
MODELS = {
    "events beside a regression": bw.AdditiveModel(
        Trend() + Season(6) + Linear("b") + Events() + Memory(), priors=PRIORS | FREQUENT
    ),
    "events beside heavy tails": bw.AdditiveModel(
        Events() + Memory(levels=1),
        family="student",
        scale=Wavelet(levels=2),
        priors=PRIORS | FREQUENT | {"freedom": 4.0, "memory_persistence": 0.9},
    ),
    "sparse columns": bw.AdditiveModel(
        Packets("a", levels=4) + Memory(levels=2), family="gamma", priors=PRIORS | {"shape": 20.0}
    ),
}


def features(state):
    """Bounded functions of each variable: its signed size, its size, and whether it is in use."""
    found = {}
    for name, value in state.items():
        if name.endswith("_length"):
            value = np.where(state["events_effect"][-1] != 0, value, 0)
        rows = np.atleast_2d(value) if name.endswith("events_effect") else [np.ravel(value)]
        for k, own in enumerate(rows):
            used = own[own != 0]
            found[f"{name} {k}, signed"] = np.sum(np.tanh(own))
            found[f"{name} {k}, size"] = np.sum(np.arctan(np.log(np.abs(used)) / 4))
            found[f"{name} {k}, count"] = len(used)
    return found


@pytest.mark.proof
@pytest.mark.parametrize("name", MODELS)
def test_sweeps_keep_the_prior_of_a_state_whose_data_were_simulated(name, rng, monkeypatch):
    # Each harmonic gets a block of its own, as in a long series.
    monkeypatch.setattr(season, "_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(season, "_BLOCK_COLUMNS", 8)
    estimator = MODELS[name]
    has_columns = any(hasattr(term, "columns") for term in estimator.terms)
    y, x = estimator._read(rng.uniform(1, 2, ROWS), X if has_columns else None)
    specification = Specification.of(estimator, y, x)
    kernel = AdditiveKernel(Composition(specification, y, x))
    model, tuned = kernel.model({}), kernel.start(rng)[CHAIN]
    variables = [*model.free_RVs, model["y"]]
    with interpreted():
        drawn = pm.draw(variables, REPLICATES, random_seed=rng, mode=pytensor.config.mode)
    changes = []
    for *values, simulated in zip(*drawn, strict=True):
        state = kernel.to_sampler_variables(
            dict(zip([v.name for v in variables], values, strict=False))
        )
        if estimator.family == "gamma" and not 1e-50 < simulated.min() <= simulated.max() < 1e50:
            continue  # a choice by the data alone leaves the posterior as it is
        sweeper = Sweeper(Composition(specification, y.with_values(simulated), x))
        chain = sweeper.moved_to(tuned, state)
        tuned.mean_tuning.anchor.place[:] = sweeper.family.rough_predictor(simulated)
        for _ in range(SWEEPS):
            sweeper.sweep(chain, Phase(), rng)
        changes.append(pd.Series(features(sweeper.state_of(chain))) - pd.Series(features(state)))
    assert_no_change_on_average(changes, state)


def assert_no_change_on_average(changes, state):
    changes = pd.DataFrame(changes)
    moved = changes.loc[:, changes.std() > 0]
    assert all(f"{variable} 0, signed" in moved for variable in state)
    scores = (moved.mean() / moved.sem()).sort_values(key=abs)
    assert_within(scores, 0, 1, limit_for_largest(len(scores)))

"""The surrogate through which the sampler sees a likelihood that is not normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.additive.sweep import Sweeper
from bayeswave.samplers.working_response import (
    MAX_OFFSET_LIMIT,
    MIN_OFFSET_LIMIT,
    LogisticSurrogate,
)
from bayeswave.terms import Events, Season, Trend
from bayeswave.terms.tuning import tuning_phases
from tests.helpers import short_chains


def log_chance_of_a_zero(log_odds):
    return -np.logaddexp(0, log_odds)


@pytest.mark.parametrize("offset_limit", [MIN_OFFSET_LIMIT, MAX_OFFSET_LIMIT])
@pytest.mark.parametrize("anchor", [5.0, 8.0])
def test_the_surrogate_of_a_surprising_zero_levels_off_as_its_likelihood_does(anchor, offset_limit):
    surrogate = LogisticSurrogate.of(log_chance_of_a_zero, np.array([anchor]), offset_limit)
    log_odds = np.linspace(anchor, -40, 50)
    found, true = surrogate.log_likelihood(log_odds[:, None]), log_chance_of_a_zero(log_odds)
    assert_allclose(found - found[0], true - true[0], atol=0.5)


def test_chains_move_where_successes_are_rare(rng):
    y = 1.0 * (rng.random(800) < 0.02 * np.exp(np.sin(np.arange(800) / 80)))
    with short_chains():
        fit = bw.AdditiveModel(Trend() + Events(), family="bernoulli").fit(y, seed=0, draws=100)
    has_moved = np.diff(fit.posterior["intercept"], axis=1) != 0
    assert has_moved.mean(axis=1).min() > 0.5  # tuning aims at 0.8


def test_a_season_is_steady_until_its_phase_lets_it_change(rng):
    rows = np.arange(120)
    y = (1 + rows / 40) * np.sin(np.pi * rows / 6) + rng.normal(0, 0.1, 120)
    with short_chains():
        composition = bw.AdditiveModel(Season(12)).fit(y, seed=0, draws=10, tune=10)._composition
    sweeper = Sweeper(composition)
    chain, growth = sweeper.chain_at(composition.start(rng), starts_in_posterior=False), {}
    for phase in tuning_phases(60, starts_in_posterior=False):
        sweeper.sweep(chain, phase, rng)
        season = sweeper.mean.values(chain.mean)[0]
        growth[phase.seasons_change] = season[-12:].std() / season[:12].std()
    assert growth[False] == pytest.approx(1, abs=0.01)
    assert growth[True] == pytest.approx(y[-12:].std() / y[:12].std(), rel=0.15)

"""The Kalman filter of a trend and a memory, against the dense normal distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayeswave.samplers import smoother, state_space
from bayeswave.samplers.state_space import LEVEL, SCALES, KalmanFilter, RowInputs
from tests.helpers import assert_within, limit_for_largest

COUNT = 14


def loadings(rows, scales, lags):
    """The level and the memory over (row, standard normal shock); and the noise's sd."""
    named = dict(zip(SCALES, scales, strict=True))
    level, slope, memory = np.zeros((3, COUNT, 3 * COUNT))
    for t, (span, volatility) in enumerate(zip(rows.span, rows.volatility, strict=True)):
        if t:
            level[t] = level[t - 1] + span * slope[t - 1]
            slope[t] = np.exp(-1.0 * (span > 0) / named["fading"]) * slope[t - 1]
            memory[t] = lags[:t] @ memory[:t][::-1][: len(lags)]
        for k, (part, name) in enumerate(((level, "level"), (slope, "slope"))):
            part[t, 3 * t + k] = named[name] * np.sqrt(span) if t else named[f"first_{name}"]
        shock = named[{0: "first_memory", 1: "second_memory"}.get(t, "memory")]
        memory[t, 3 * t + 2] = shock * volatility / np.sqrt(rows.shock_weight[t]) * (len(lags) > 0)
    return level, memory, np.hypot(named["noise"] * rows.volatility, named["rounding"])


@pytest.fixture(params=[[], [0.6], [1.1, -0.5, 0.1, 0.1]], ids=str)
def problem(request, rng):
    rows = RowInputs(*rng.uniform(0.5, 2, (4, COUNT)))
    rows.weight[[0, 6]] = rows.span[9] = 0
    scales, lags, z = (
        rng.uniform(0.3, 2, len(SCALES)),
        np.array(request.param),
        rng.normal(size=COUNT),
    )
    level, memory, noise = loadings(rows, scales, lags)
    seen = rows.weight > 0
    both = (level + memory)[seen]
    covariance = both @ both.T + np.diag(noise[seen] ** 2 / rows.weight[seen])
    return rows, scales, lags, z, seen, covariance, level @ both.T, level @ level.T


def filtered(rows, scales, lags, z):
    model, whitened = (
        KalmanFilter.empty(COUNT, len(lags))._replace(ar_coefficients=lags),
        np.empty(COUNT),
    )
    return state_space.run_filter(rows, scales, model, z, whitened), model, whitened


def test_the_likelihood_and_the_evidence_for_steps(problem):
    rows, scales, lags, z, seen, covariance, *_ = problem
    found, model, whitened = filtered(rows, scales, lags, z)
    expected = stats.multivariate_normal.logpdf(z[seen], cov=covariance)
    assert found - seen.sum() / 2 * np.log(2 * np.pi) == pytest.approx(expected)
    steps = np.tri(COUNT)[seen]
    weighted = np.linalg.solve(covariance, steps)
    smoother.step_scores(model, whitened)
    assert_allclose(whitened, z[seen] @ weighted, atol=1e-9)
    smoother.step_curvatures(model, curvatures := np.zeros((COUNT + 1, 2 + len(lags))))
    assert_allclose(curvatures[:-1, LEVEL], np.sum(steps * weighted, axis=0))
    table, state = np.tri(COUNT), np.zeros((len(lags) + 4, COUNT))
    for first in (0, 7):
        state_space.whiten_columns(model, first, table[first : first + 7], state)
    assert_allclose(table.T @ table, steps.T @ weighted, atol=1e-9)
    smoother.step_scores_of_columns(model, table, 0 * state)
    assert_allclose(table, steps.T @ weighted, atol=1e-9)


def test_the_draws_of_the_level(problem, rng):
    rows, scales, lags, z, seen, covariance, shared, prior = problem
    _, model, whitened = filtered(rows, scales, lags, z)
    paths, shocks = np.empty((2000, 3, COUNT)), np.empty((3, COUNT))
    for own in paths:
        smoother.draw_states(rows, scales, model, whitened, shocks, own, rng)
    gain = np.linalg.solve(covariance, shared.T).T
    scores = (paths[:, LEVEL] - gain @ z[seen]) / np.sqrt(np.diag(prior - gain @ shared.T))
    assert_within(scores.mean(axis=0), 0, 2000**-0.5, limit_for_largest(COUNT))
    assert_within(scores.var(axis=0), 1, 1000**-0.5, limit_for_largest(COUNT))

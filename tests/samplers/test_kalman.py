"""The filter and smoother against dense Gaussian algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayeswave.samplers import kalman


def responses(factors):
    """Column j is what a unit shock at j does to x[t] = factors[t] * x[t - 1]."""
    return np.linalg.inv(np.eye(len(factors)) - np.diag(factors[1:], -1))


@given(st.integers(0, 10_000))
def test_likelihood_and_scores_match_the_dense_ones(seed):
    rng, steps = np.random.default_rng(seed), 12
    system = kalman.System(*rng.uniform(0.1, 1, (6, steps)))
    z, seen = rng.normal(size=steps), rng.random(steps) < 0.8
    level = np.tri(steps)
    slope = (level * system.span @ responses(system.persistence))[seen]
    level, noise = level[seen], responses(system.carry)[seen]
    covariance = sum(
        effect * variance @ effect.T
        for effect, variance in (
            (level, system.level),
            (slope, system.slope),
            (noise, system.noise),
        )
    )
    expected = stats.multivariate_normal.logpdf(z[seen], cov=covariance)
    given_z = np.where(seen, z, np.nan)
    assert_allclose(
        kalman.filtered(system, given_z)[0] - seen.sum() * np.log(2 * np.pi) / 2, expected
    )
    precision = np.linalg.inv(covariance)
    scores = [
        z[seen] @ precision @ level,
        np.diag(level.T @ precision @ level),
        z[seen] @ precision @ slope,
    ]
    assert_allclose(kalman.smoothed(system, given_z), scores, atol=1e-9)

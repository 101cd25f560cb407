"""The selection kernel against enumeration of every model."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from bayeswave.samplers.families import FAMILIES, log_gamma_cdf, pointwise_log_likelihood
from bayeswave.samplers.selection import Selector
from tests.helpers import assert_mean_close, interpreted


def log_likelihood(family, y, censored, eta):
    if family == "normal":
        return stats.norm.logpdf(y, eta, 0.5)
    if family == "bernoulli":
        return stats.bernoulli.logpmf(y, special.expit(eta))
    gamma = stats.gamma(4, scale=np.exp(eta) / 4)
    return np.where(censored, gamma.logcdf(y), gamma.logpdf(y))


def problem(family, rng, rows=60):
    columns = np.vstack([np.ones(rows), rng.normal(size=(4, rows))])
    columns[2] = columns[1] + 0.3 * columns[2]
    eta = np.array([0.3, 0.25, 0, 0.12, 0]) @ columns * (3 if family == "bernoulli" else 1)
    y = {
        "normal": rng.normal(eta, 0.5),
        "gamma": rng.gamma(4, np.exp(eta) / 4),
        "bernoulli": 1.0 * (rng.random(rows) < special.expit(eta)),
    }[family]
    censored = (y < 0.7) & (family == "gamma")
    return columns, np.where(censored, 0.7, y), censored


def enumerate_models(family, columns, y, censored, inclusion, weight, rng):
    """Inclusion probabilities and posterior means, by importance sampling within each model.

    Their standard errors come second, from the spread of 20 batches of the points.
    """
    logs, states = [], []
    for model in itertools.product([True], *[[False, True]] * 4):
        x = columns[list(model)]

        def log_posterior(b, x=x):
            fit = weight * log_likelihood(family, y, censored, b @ x).sum(axis=-1)
            return fit + stats.norm.logpdf(b, 0, 0.6).sum(axis=-1)

        mode = optimize.minimize(lambda b, f=log_posterior: -f(b), np.zeros(len(x)))
        information = weight * (0.2 if family == "bernoulli" else 4) * x @ x.T
        covariance = np.linalg.inv(information + np.eye(len(x)) / 0.6**2)
        proposal = stats.multivariate_t(mode.x, covariance, df=6)
        points = proposal.rvs(20 * 200, rng).reshape(20 * 200, -1)
        prior = stats.bernoulli.logpmf(model, inclusion).sum()
        logs.append((prior + log_posterior(points) - proposal.logpdf(points)).reshape(20, 200))
        state = np.zeros((20 * 200, 2, 5))
        state[:, 0], state[:, 1, list(model)] = model, points
        states.append(state.reshape(20, 200, 2, 5))
    weights = special.softmax(np.hstack(logs), axis=1)
    batches = np.einsum("bp,bpij->bij", weights, np.hstack(states))
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(20)


@pytest.mark.proof
@pytest.mark.parametrize("weight", [1.0, 0.5])
@pytest.mark.parametrize("family", ["gamma", "normal", "bernoulli"])
def test_the_kernel_matches_enumeration_even_from_a_poor_anchor(rng, family, weight):
    columns, y, censored = problem(family, rng)
    inclusion, precision = np.array([1, 0.3, 0.3, 0.4, 0.1]), 1.0 if family == "bernoulli" else 4.0
    selector = Selector.around(
        FAMILIES[family], y, censored, columns, inclusion, np.full(60, 0.2), precision, weight
    )
    included, values, draws = inclusion == 1, np.zeros(5), []
    for _ in range(20_000):
        selector.step(included, values, np.full(5, 0.6), precision, rng)
        draws.append([included.copy(), included * values])
    expected, error = enumerate_models(family, columns, y, censored, inclusion, weight, rng)
    # The intercept's indicator is always on, so it has no error but rounding.
    assert_mean_close([draws], expected, error + 1e-12)
    assert_allclose(
        pointwise_log_likelihood(FAMILIES[family], y, censored, columns[1], precision),
        log_likelihood(family, y, censored, columns[1]),
        atol=1e-12,
    )


def test_the_gamma_distribution_function():
    for shape, ratio in itertools.product([0.2, 3, 40, 5000], [0.8, 1, 1.1, 30]):
        expected = stats.gamma.logcdf(shape * ratio, shape)
        assert log_gamma_cdf(shape, shape * ratio) == pytest.approx(expected, abs=1e-9)


@pytest.mark.proof
def test_the_step_works_beside_another_in_a_users_model(rng):
    columns, y, censored = problem("normal", rng)
    inclusion = np.array([1, 0.3, 0.3, 0.4, 0.1])
    with interpreted(), pm.Model(coords={"term": range(4)}):
        intercept = pm.Normal("intercept", 0, 0.6)
        effect = bw.blocks.spike_and_slab("b", inclusion[1:], 0.6, "term")
        pm.Normal("y", intercept + effect @ columns[1:], 0.5, observed=y)
        step = bw.blocks.selection_step("b", columns[1:].T, y, offset=intercept, dispersion=0.5)
        trace = pm.sample(
            2500, tune=100, chains=1, step=[step, pm.Slice([intercept])], random_seed=1,
            progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
    expected, error = enumerate_models("normal", columns, y, censored, inclusion, 1.0, rng)
    assert_mean_close(posterior_of(trace).b_included, expected[0, 1:], error[0, 1:])

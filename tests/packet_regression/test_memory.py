"""A normal regression whose residuals have a memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import as_dataset, posterior_of
from bayeswave.packet_regression.memory import ResidualMemory
from tests.helpers import assert_within, interpreted, model_values, short_chains

RHO = 0.9


def ar1(rng, rows):
    return lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], rng.normal(size=rows + 100))[100:]


@pytest.fixture
def holed(rng):
    x = rng.normal(size=600)
    y = 5 + x + ar1(rng, 600)
    y[rng.random(600) < 0.2] = np.nan
    with short_chains():
        estimator = bw.PacketRegression(family="normal", levels=1, expected_model_size=0.001)
        return x, y, estimator.fit(x, y, seed=0)


def test_the_memory_whitens_across_gaps(rng):
    rows = np.flatnonzero(rng.random(4000) < 0.7)
    residuals = ar1(rng, 4000)[rows]
    whitened, sd = ResidualMemory.of(residuals, rows).whitened(residuals[None], rows)
    assert_within(np.corrcoef(whitened[0, 1:], whitened[0, :-1])[0, 1], 0, len(rows) ** -0.5)
    for steps in (1, 2):
        found = np.median(sd[1:][np.diff(rows) == steps]) * np.sqrt(np.mean(residuals**2))
        assert_within(found / np.sqrt(1 - RHO ** (2 * steps)), 1, (2 * len(rows)) ** -0.5 * steps)


def test_a_slope_is_known_as_well_as_by_generalised_least_squares(holed):
    """Least squares, and so tempering, would be over twice as unsure."""
    x, y, fit = holed
    seen = ~np.isnan(y)
    columns = np.column_stack([np.ones(600), x])[seen]
    covariance = linalg.toeplitz(RHO ** np.arange(600))[seen][:, seen]
    best = np.sqrt(np.linalg.inv(columns.T @ np.linalg.solve(covariance, columns))[1, 1])
    slopes = posterior_of(fit.idata)["input_effect"].to_numpy() / x[seen].std()
    assert_within(slopes.mean(), 1, best)
    # The sd rests on 480 rows, and on the draws.
    assert_within(slopes.std() / best, 1, np.sqrt(1 / 480 + 1 / slopes.size))
    assert fit.check()["ok"].loc["memory"]


def test_the_model_and_the_log_likelihood_are_the_joint_normal(holed):
    _, y, fit = holed
    rows, kernel = np.flatnonzero(~np.isnan(y)), fit._kernel
    whitener = fit.setup.memory.whitened(np.eye(len(rows)), rows)[0].T
    draw = posterior_of(fit.idata).isel(chain=0, draw=0)
    covariance = np.linalg.inv(whitener.T @ whitener) * draw["sigma"].item() ** 2
    expected = stats.multivariate_normal(
        fit._pooled_coefficients[0] @ kernel.regressors.columns, covariance
    ).logpdf(y[rows])
    assert_allclose(as_dataset(fit.idata["log_likelihood"])["y"][0, 0].sum(), expected)
    model = fit.pymc_model
    with interpreted():
        assert_allclose(model.compile_logp([model["y"]])(model_values(model, draw)), expected)

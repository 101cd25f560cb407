"""Series too long for a thousand draws. The limits are lowered, so that short ones stand in."""

from functools import partial

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose, assert_array_equal

import bayeswave as bw
from bayeswave.additive import chains
from bayeswave.core.results import describe_draws
from bayeswave.core.stack import posterior_of
from bayeswave.inference.long_series import default_draws
from bayeswave.shrinkage import bayes
from bayeswave.shrinkage.noise_tails import student_probability
from bayeswave.wavelets import interval, interval_steps
from bayeswave.wavelets.filters import get_wavelet
from tests.helpers import short_chains


def test_default_draws_keep_the_memory_level_and_given_ones_stand():
    assert [default_draws(None, 2, rows, 100) for rows in (100, 200, 1000, 10**6)] == [
        500, 250, 50, 50,
    ]  # fmt: skip
    assert default_draws(None, 1, 10**6, 100) == 100
    assert default_draws(7, 2, 10**6, 100) == 7


@pytest.fixture
def long_shrinkage(monkeypatch):
    monkeypatch.setattr(bayes, "sample_shrinkage", partial(bayes.sample_shrinkage, longest=100))


def test_a_long_shrinkage_is_as_good_as_an_ordinary_one(rng, request, tmp_path):
    truth = 15 * pywt.data.demo_signal("Doppler", 1000)
    y = truth + rng.normal(size=1000)
    y[400:403] = np.nan
    ordinary = bw.Shrinkage(wavelet="sym8", shifts=4).fit(y, seed=0).signal()
    request.getfixturevalue("long_shrinkage")
    fit = bw.Shrinkage(wavelet="sym8").fit(y, seed=0, draws=50)
    signal = fit.signal(keep_draws=True)
    assert signal.draws.shape == (2, 50, 1000) and fit.mixture.posterior.sizes["draw"] == 1
    # A hundred draws put the mean within a tenth of an sd, and the sd within 7%, at each row.
    assert np.sqrt(np.mean(((signal.estimate - ordinary.estimate) / ordinary.sd) ** 2)) < 0.2
    assert float((signal.sd / ordinary.sd).mean()) == pytest.approx(1, abs=0.07)
    fit.save(tmp_path / "fit.nc")
    assert posterior_of(bw.load(tmp_path / "fit.nc").idata)["slab"].shape == (2, 50, 999)


@pytest.mark.usefixtures("long_shrinkage")
@pytest.mark.parametrize("settings", [{}, {"family": "poisson"}, {"noise": "changing"}])
@pytest.mark.long
def test_a_long_shrinkage_finds_its_wavelet_whatever_the_cores(rng, settings):
    y = rng.poisson(np.repeat([20.0, 60.0, 30.0, 90.0], 64))
    with short_chains():
        one, two = (bw.Shrinkage(**settings).fit(y, seed=0, draws=10, cores=k) for k in (1, 2))
    assert_array_equal(one.signal().lower, two.signal().lower)
    assert one.members[int(np.argmax(one.weights))].settings["wavelet"] == "haar"
    assert (one.noise().estimate > 0).all()


@pytest.mark.long
def test_a_long_decomposition_agrees_with_an_ordinary_one(rng, monkeypatch):
    time = np.arange(1600)
    y = time / 300 + 2 * np.sin(2 * np.pi * time / 8) + rng.normal(size=1600)
    ordinary = bw.Decomposition(period=8).fit(y, seed=0).components()
    monkeypatch.setattr(chains, "LONG_SERIES_ROWS", 100)
    fit = bw.Decomposition(period=8).fit(y, seed=0, draws=50)
    parts = fit.components(keep_draws=True)
    assert parts.draws.shape == (2, 50, 3, 1600)
    assert fit.diagnostics()["ess"].min() > 100  # more than the draws kept: every sweep is judged
    assert np.sqrt(np.mean(((parts.estimate - ordinary.estimate) / ordinary.sd) ** 2)) < 0.2


@pytest.mark.long
def test_normal_noise_of_any_length_has_no_outliers(rng):
    noise = rng.normal(size=(20, 200_000))
    assert max(student_probability(own, 1.0, peak_odds=0.0) for own in noise) < 0.1
    noise[:, 1000] = 12
    assert min(student_probability(own, 1.0, peak_odds=0.0) for own in noise) > 0.5
    noise[0, 1000] = 20
    assert student_probability(noise[0], 1.0, peak_odds=0.0) > 0.9


@pytest.mark.parametrize("wavelet", ["haar", "db2", "sym8"])
def test_a_basis_without_matrices_is_the_same_basis(rng, monkeypatch, wavelet):
    basis, x = interval.interval_basis(301, get_wavelet(wavelet), 5), rng.normal(size=(301, 2))
    rows, matrix = np.array([0, 7, 150, 300]), basis.forward(np.eye(301))
    monkeypatch.setattr(interval_steps, "_MAX_SPARSE_ROWS", 0)
    monkeypatch.setattr(interval, "_MAX_DENSE_ENTRIES", 0)
    assert_allclose(basis.forward(x), matrix @ x, atol=1e-12)
    assert_allclose(basis.inverse(x), matrix.T @ x, atol=1e-12)
    assert_allclose(basis.columns(rows).toarray(), matrix[:, rows], atol=1e-12)


def test_draws_summarised_in_stretches_have_numpys_quantiles(rng):
    draws = rng.normal(size=(50, 2, 50_000))
    mean, sd, lower, upper = describe_draws(draws, 0.8)
    assert_allclose([mean, sd], [draws.mean(axis=0), draws.std(axis=0)], atol=1e-12)
    assert_allclose([lower, upper], np.quantile(draws, [0.1, 0.9], axis=0), atol=1e-12)

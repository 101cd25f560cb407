import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import interval_basis
from tests.helpers import assert_within

RUN = {"seed": 0, "engine": "direct", "draws": 250}


def rmse(fit, truth, rows=slice(None)):
    return float(np.sqrt(((fit.signal().estimate - truth)[rows] ** 2).mean()))


@given(
    st.integers(8, 300),
    st.sampled_from(["haar", "db2", "la8", "sym8", "coif3"]),
    st.integers(0, 63),
)
def test_the_interval_basis_is_orthonormal_and_blind_to_lines(rows, wavelet, shift):
    basis = interval_basis(rows, get_wavelet(wavelet), shift)
    matrix = basis.forward(np.eye(rows))
    assert_allclose(basis.inverse(matrix), np.eye(rows), atol=1e-12)
    assert_allclose(matrix[0], rows**-0.5)
    assert_allclose(basis.columns(np.array([1, 5])).toarray(), matrix[:, [1, 5]], atol=1e-12)
    line = np.ones(rows) if wavelet == "haar" else np.arange(rows)
    assert_allclose((matrix @ line)[basis.level < len(basis.steps)], 0, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "wavelet"), [("Blocks", "spline"), ("Doppler", ("sym", "packets"))]
)
def test_the_default_finds_its_wavelet_and_matches_the_closed_form(rng, name, wavelet):
    truth = pywt.data.demo_signal(name, 601)
    truth *= 5 / truth.std()
    y = truth + rng.normal(size=601)
    fit = bw.Shrinkage().fit(y, **RUN)
    signal = fit.signal()
    assert sum(m.weight for m in fit.members if m.settings["wavelet"].startswith(wavelet)) > 0.6
    assert fit.weights.sum() == pytest.approx(1)
    assert rmse(fit, truth) < 1.05 * rmse(bw.Shrinkage(method="ebayes", shifts=8).fit(y), truth)
    # Neighbouring rows miss together: there are only as many trials as effective parameters,
    # which is the posterior's total variance over the noise's. The data are fixed.
    trials = float((signal.sd**2).sum())
    coverage = bw.metrics.coverage(truth, signal.lower, signal.upper)
    assert_within(coverage, 0.9, np.sqrt(0.9 * 0.1 / trials), limit=2)
    # An sd from n values has the relative error 1 / sqrt(2 n).
    assert_within(fit.noise().estimate, 1, 1 / np.sqrt(2 * 601), limit=3)
    assert fit.members[-1].idata.posterior.sizes["draw"] == 250


def test_ends_that_differ_leave_no_artefact(rng):
    truth = np.linspace(0, 100, 333)
    fit = bw.Shrinkage().fit(truth + rng.normal(size=333), **RUN)
    assert rmse(fit, truth, np.r_[:5, -5:0]) < 0.7


@pytest.mark.long
def test_gaps_are_bridged_with_a_wider_band(rng):
    truth = 5 * np.sin(np.arange(500) / 40)
    y = np.where(rng.random(500) < 0.1, np.nan, truth + rng.normal(size=500))
    y[200:250] = y[:6] = np.nan
    signal = bw.Shrinkage().fit(y, **RUN).signal()
    assert signal.sd[225] > 1.5 * signal.sd[100]
    assert ((signal.lower < truth) & (truth < signal.upper))[200:250].mean() > 0.8
    assert abs(signal.estimate - truth)[200:250].max() < 1.5


def test_correlated_noise_is_not_taken_for_signal(rng):
    truth = np.repeat([0, 15, 5, 10], 200)
    y = truth + lfilter([1], [1, -0.7], rng.normal(size=800))
    with pytest.warns(bw.CheckWarning, match="noise='correlated'"):
        white = bw.Shrinkage(noise="white", wavelet="haar").fit(y, **RUN)
    correlated = bw.Shrinkage(noise="correlated", wavelet="haar").fit(y, **RUN)
    assert rmse(correlated, truth) < 0.6 * rmse(white, truth)
    assert correlated.noise().estimate[3] > 2 * correlated.noise().estimate[0]


def test_changing_noise_is_followed(rng):
    sd, truth = np.geomspace(0.3, 3, 800), 5 * np.sin(np.arange(800) / 30)
    fit = bw.Shrinkage(noise="changing", wavelet="sym8").fit(
        truth + sd * rng.normal(size=800), **RUN
    )
    assert_allclose(fit.noise().estimate[50:-50], sd[50:-50], rtol=0.4)
    assert fit.signal().sd[700:].mean() > 2.5 * fit.signal().sd[:100].mean()

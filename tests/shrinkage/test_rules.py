"""The closed-form rules against R's wavethresh and EbayesThresh."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.shrinkage import laplace
from bayeswave.wavelets.thresholds import robust_sd
from tests.helpers import reference

DATA = reference("shrinkage")
signals = pytest.mark.parametrize(
    ("signal", "wavelet"), [(DATA["signals"]["doppler"], None), (DATA["signals"]["blocks"], "haar")]
)
METHODS = ["ebayes", "bayesthresh", "universal", "sure", "cv"]


@signals
@pytest.mark.parametrize("case", ["universal_hard", "universal_soft", "sure_soft"])
def test_thresholds_match_wavethresh(signal, wavelet, case):
    method, rule = case.split("_")
    fit = bw.Shrinkage(method=method, rule=rule, wavelet=wavelet).fit(signal["x"])
    assert_allclose(fit.levels().threshold, signal["cases"][case]["threshold"])
    assert_allclose(fit.signal().estimate, signal["cases"][case]["estimate"], atol=1e-8)


@signals
def test_cross_validation_is_near_wavethresh_and_fixed_equals_it(signal, wavelet):
    case = signal["cases"]["cv_soft"]
    fixed = bw.Shrinkage(
        method="fixed", rule="soft", threshold=case["threshold"], wavelet=wavelet
    ).fit(signal["x"])
    assert_allclose(fixed.signal().estimate, case["estimate"], atol=1e-8)
    found = bw.Shrinkage(method="cv", wavelet=wavelet).fit(signal["x"]).levels().threshold[1]
    assert found == pytest.approx(case["threshold"], rel=0.35)


@signals
def test_bayesthresh_matches_wavethresh(signal, wavelet):
    case = signal["cases"]["BayesThresh"]
    fit = bw.Shrinkage(method="bayesthresh", c1=case["C1"], c2=case["C2"], wavelet=wavelet).fit(
        signal["x"]
    )
    assert_allclose(fit.noise().estimate, case["sigma"])
    assert_allclose(fit.signal().estimate, case["estimate"], atol=1e-8)


@pytest.mark.parametrize("name", DATA["ebayes"]["cases"])
def test_ebayes_matches_ebayesthresh(name):
    case, x = DATA["ebayes"]["cases"][name], np.array(DATA["ebayes"]["x"])
    sd = robust_sd(x, centred=False) if name == "sd_mad" else 1.0
    prior = laplace.fit_prior(x / sd, None if name == "a_fitted" else 0.5)
    assert_allclose([sd, *prior], [case["sdev"], case["w"], case["a"]], atol=1e-4)
    atol = 1e-3 if name == "a_fitted" else 1e-6
    assert_allclose(sd * laplace.posterior_mean(x / sd, *prior), case["posterior_mean"], atol=atol)
    assert_allclose(
        sd * laplace.posterior_median(x / sd, *prior), case["posterior_median"], atol=atol
    )


def test_the_histogram_of_a_long_level_finds_the_prior(rng):
    x = rng.normal(size=200_000) + (rng.random(200_000) < 0.1) * rng.laplace(0, 10, 200_000)
    assert_allclose(laplace.fit_prior(x, None), [0.1, 0.1], rtol=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_units_change_only_the_units(method):
    y = np.array(DATA["signals"]["doppler"]["x"])[:201]
    estimator = bw.Shrinkage(method=method, boundary="reflect", shifts=3)
    expected = estimator.fit(y).signal().estimate
    for scale in (1e-6, 1e6):
        assert_allclose(
            estimator.fit(scale * (y + 1e3)).signal().estimate / scale - 1e3, expected, atol=1e-3
        )


@pytest.mark.parametrize("method", ["bayes", *METHODS])
@pytest.mark.parametrize("y", [np.zeros(40), np.full(41, 7.5), np.repeat([0.0, 4.0], 32)])
def test_series_without_noise_come_back(method, y):
    fit = bw.Shrinkage(method=method, wavelet="haar").fit(y, seed=0, engine="direct")
    assert_allclose(fit.signal().estimate, y, atol=1e-3)
    assert "nan" not in fit.summary()


@pytest.mark.parametrize("transform", [bw.dwt, bw.modwt, bw.nwpt])
def test_rules_apply_to_labelled_coefficients(rng, transform):
    truth = np.outer(np.repeat([0, 5, 2, 0], 128), [1, 100])
    y = truth + rng.normal(size=truth.shape) * [1, 100]
    c = transform(y, levels=4)
    error = bw.inverse(bw.shrink(c)) - truth
    assert (error.std("time") < 0.4 * np.array([1, 100])).all()
    xr.testing.assert_allclose(bw.shrink(c, "fixed", threshold=0), c)


def test_shrink_equals_the_estimator(rng):
    y = rng.normal(size=128).cumsum()
    for method in ("ebayes", "bayesthresh", "sure"):
        expected = bw.Shrinkage(method=method, levels=3).fit(y).signal().estimate
        assert_allclose(bw.inverse(bw.shrink(bw.dwt(y, "sym8", 3), method)), expected, atol=1e-5)

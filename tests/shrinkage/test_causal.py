"""The causal mode of a shrinkage."""

import numpy as np
import pandas as pd
import pytest
import pywt
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayeswave as bw
from bayeswave.shrinkage.causal_filter import FilteredSignal, KalmanBank, run_bank

CAUSAL = bw.Shrinkage(causal=True)


@pytest.mark.parametrize("family", ["auto", "student"])
def test_no_later_row_changes_an_answer(family, rng):
    y = np.r_[np.nan, rng.normal(size=199).cumsum()]
    y[50:55] = np.nan
    estimator = bw.Shrinkage(causal=True, family=family)
    whole, part = (estimator.fit(own) for own in (np.r_[y[:120], 1e3 * y[120:]], y[:120]))
    xr.testing.assert_identical(whole.signal().isel(time=slice(120)), part.signal())
    xr.testing.assert_identical(whole.noise().isel(time=slice(120)), part.noise())
    assert_array_equal(whole.signal(at=[80.9]).estimate, part.estimate[80])


def test_a_filter_without_jumps_or_shocks_gives_the_running_mean(rng):
    y, zero = np.r_[0, rng.normal(size=30)], np.zeros(1)
    bank = KalmanBank(np.eye(4)[None], np.zeros((1, 4)), 1e9 * np.eye(1, 4), zero, zero, zero + 1)
    run_bank(y, bank, out := FilteredSignal(*np.zeros((4, 31))))
    running = pd.Series(y).expanding()
    assert_allclose(out.mean, running.mean(), atol=1e-6)
    assert_allclose(out.noise_sd[1:], running.std()[1:], rtol=1e-5)
    assert_allclose(out.scale[1:], (running.std() / np.sqrt(running.count()))[1:], rtol=1e-5)


@pytest.mark.parametrize("name", ["Blocks", "HeaviSine", "Doppler", "HiSine"])
def test_it_beats_the_best_exponential_average_and_its_bands_cover(name, rng):
    shape = pywt.data.demo_signal(name, 1024)
    y = (truth := 7 * shape / shape.std()) + rng.normal(size=1024)
    signal = CAUSAL.fit(y).signal()
    averages = [pd.Series(y).ewm(alpha=alpha).mean() for alpha in np.geomspace(0.05, 1, 15)]
    assert np.mean((signal.estimate - truth) ** 2) < np.mean((averages - truth) ** 2, axis=1).min()
    assert ((signal.lower <= truth) & (truth <= signal.upper)).mean() > 0.82


def test_it_is_saved_and_follows_the_units(rng, tmp_path):
    y = rng.normal(size=60).cumsum()
    CAUSAL.fit(1e6 + 1e3 * y).save(tmp_path / "fit.nc")
    assert_allclose(bw.load(tmp_path / "fit.nc").signal().sd, 1e3 * CAUSAL.fit(y).signal().sd, 1e-6)


def test_several_tones_at_once_draw_a_warning(rng):
    with pytest.warns(bw.CheckWarning, match="several tones"):
        CAUSAL.fit(7 * pywt.data.demo_signal("MishMash", 1024) + rng.normal(size=1024))


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda y: bw.Shrinkage(causal=True, method="ebayes"), "causal=True, method"),
        (lambda y: bw.Shrinkage(causal=True, family="poisson"), "causal=True, family"),
        (lambda y: CAUSAL.fit(bw.dwt(y)), "series itself"),
        (lambda y: CAUSAL.fit(pd.Series(y, np.arange(16) ** 1.3)), "leave out causal"),
        (lambda y: CAUSAL.build(y), "no PyMC model"),
        (lambda y: CAUSAL.fit(y).signal(keep_draws=True), "no joint draws"),
    ],
)
def test_what_it_cannot_do_is_refused(use, cause, rng):
    with pytest.raises(bw.InputError, match=cause):
        use(rng.normal(size=16))

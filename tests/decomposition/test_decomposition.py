import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.decomposition import splitting
from bayeswave.decomposition.peaks import read_scalogram
from bayeswave.wavelets.filters import get_wavelet
from tests.helpers import with_settings_it_uses

RUN = {"seed": 0, "engine": "direct", "draws": 400}
methods = pytest.mark.parametrize("method", ["bayes", "threshold"])


def fit(y, method="bayes", **settings):
    return with_settings_it_uses(bw.Decomposition, method, shifts=2, **settings).fit(y, **RUN)


@methods
@pytest.mark.long
def test_the_papers_two_cycles_are_recovered_unaided(method):
    y, truth = bw.simulate.two_cycles()
    parts = fit(y, method=method).components().estimate
    for name in truth:
        assert np.corrcoef(parts.sel(component=name), truth[name])[0, 1] > 0.99


@pytest.mark.long
@methods
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("split_rule", ["additive", "energy"])
def test_components_add_up_and_are_near_the_truth(method, log, split_rule):
    y, truth = bw.simulate.trend_and_season(301, seed=1)
    found = fit(y, method=method, log=log, split_rule=split_rule)
    parts = found.components(keep_draws=True)
    assert_allclose(parts.estimate.sum("component"), y)
    assert_allclose(found.cycles().estimate.sum("cycle"), parts.estimate[:2].sum("component"))
    assert (parts.estimate[:2] - truth.T.values).std("time").max() < 1.2
    if method == "bayes":
        assert_allclose(parts.draws.sum("component")[1, 7], y)
        assert (found.scalogram().lower < found.scalogram().upper).all()


def test_the_split_follows_equations_11_to_16():
    haar = get_wavelet("haar")
    levels = [np.array([v], float) for v in ([1, 3, 0, 0], [4, 2], [2], [0])]
    share = np.array([4 / (4 + 5), 1])
    for rule, power in ((0, 1), (2, 0.5)):
        coarse = splitting.pyramid(splitting.band_between(levels, 2, None, rule, haar), haar)
        fine = splitting.pyramid(splitting.band_between(levels, 0, 2, rule, haar), haar)
        assert_allclose(coarse[1][0], share**power * [4, 2])
        assert_allclose(fine[1][0], (1 - share) ** power * [4, 2], atol=1e-12)
    lonely = [0 * levels[0], levels[1], 0 * levels[2], levels[3]]
    assert_allclose(splitting.coarse_share(lonely, 2, haar), 0.5)


@pytest.mark.parametrize("name", ["haar", "db8", "sym4"])
def test_coefficients_are_placed_at_their_centres(name):
    wavelet = get_wavelet(name)
    energy = splitting.pyramid(np.eye(512), wavelet)[3][:, 16] ** 2
    assert abs(splitting.detail_centres(wavelet, 4, 512)[16] - energy @ np.arange(512)) <= 1


@methods
@pytest.mark.long
def test_one_peak_and_three_peaks(rng, method):
    time, noise = np.arange(1024), 0.1 * rng.normal(size=1024)
    slow, middle, fast = (np.sin(2 * np.pi * time / period) for period in (342, 43, 5.3))
    for truth, name in ((slow, "trend"), (fast, "seasonal")):
        parts = fit(truth + noise, method=method).components().estimate
        assert (parts.sel(component=name) - truth).std() < 0.2
    three = fit(slow + middle + fast + noise, method=method)
    assert three.peaks == (2, 5, 8)
    assert (three.cycles().estimate - [slow, middle, fast]).std("time").max() < 0.25


def test_the_user_overrides_each_choice():
    y = bw.simulate.trend_and_season(seed=2)[0]
    chosen = {
        "trend_degree": 3,
        "wavelet": "sym4",
        "padding": "reflect",
        "peaks": [3, 8],
        "split": 6,
    }
    found = fit(y, method="threshold", threshold=0, rule="soft", **chosen)
    assert (found.degree, found.peaks, found.split) == (3, (3, 8), 6)
    assert_allclose(found.components().estimate.sel(component="noise"), 0, atol=1e-9)
    assert not fit(y, method="threshold", split=0).components().estimate[1].any()


@methods
def test_a_constant_series_is_all_trend(method):
    parts = fit(np.full(50, 3.0), method=method).components().estimate
    assert_allclose(parts, np.outer([3, 0, 0], np.ones(50)), atol=1e-6)


def test_the_logarithm_names_the_first_bad_date():
    y = pd.Series(np.arange(30.0)[::-1] - 2, pd.period_range("2000-01", periods=30, freq="M"))
    with pytest.raises(bw.InputError, match="not positive at 2002-04"):
        bw.Decomposition(log=True).fit(y)


def test_slow_movement_beside_a_lone_peak_goes_to_the_trend():
    energy = np.array([0.3, 3, 19, 0.8, 0.5, 0.55, 0.5, 0.5, 0.4])
    assert read_scalogram(energy, 0.1, 300, 12, None, None).split == 4

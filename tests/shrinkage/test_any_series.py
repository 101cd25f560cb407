"""Shrinkage beyond white normal noise on a regular calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from bayeswave.shrinkage.noise_kind import kind_probabilities
from bayeswave.shrinkage.row_kernels import SplineKernel
from bayeswave.shrinkage.row_sweep import rate_of, root_of
from tests.helpers import FALSE_ALARM, interpreted, model_values, short_chains

RUN = {"seed": 0, "engine": "direct", "draws": 200}
STEPS = np.repeat([0.0, 8.0, 3.0, 6.0], 150)
NOISES = {
    "white": lambda e: e,
    "correlated": lambda e: lfilter([1], [1, -0.7], e),
    "changing": lambda e: e * np.geomspace(0.4, 2, len(e)),
}


def fit(y, **settings):
    with short_chains():
        return bw.Shrinkage(shifts=2, **settings).fit(y, **RUN)


def find_noise(y, regular):
    chances = kind_probabilities(y, regular)
    return max(chances, key=chances.get)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


@pytest.mark.parametrize("kind", NOISES)
def test_the_kind_of_noise_is_found_and_said(rng, kind):
    found = [find_noise(STEPS + NOISES[kind](rng.normal(size=600)), True) for _ in range(20)]
    assert found.count(kind) >= stats.binom.ppf(FALSE_ALARM, 20, 0.95)
    one = fit(STEPS + NOISES[kind](rng.normal(size=600)), wavelet="haar")
    assert one.noise_kind == kind and f"found to be {kind}" in one.summary()


def test_a_random_walk_and_a_cycle_are_signal(rng):
    walk, noise = rng.normal(size=(2, 600))
    assert find_noise(walk.cumsum() + noise / 2, True) == "white"
    assert find_noise(3 * np.sin(np.arange(600) / 2) + noise, True) == "white"


@pytest.mark.long
def test_a_short_smooth_series_is_fitted_as_well_as_by_a_spline(rng):
    time, ours, splines = np.linspace(0, 1, 60), [], []
    for truth in 4 * (np.sin(5 * time), 2 * time**2, np.exp(-20 * (time - 0.4) ** 2), 0 * time):
        y = truth + 0.4 * rng.normal(size=60)
        found = fit(y)
        assert found.members[-1].settings["wavelet"] == "spline"
        ours.append(rms(found.signal().estimate - truth))
        splines.append(rms(make_smoothing_spline(time, y)(time) - truth))
    assert rms(ours) < 1.1 * rms(splines)
    # A smoother with k degrees of freedom has a squared error of chi-square(k) times the noise's
    # variance over the rows. These curves need about five.
    assert max(ours) < 0.4 * np.sqrt(stats.chi2.isf(0.01 / len(ours), 5) / 60)


def test_uneven_and_repeated_times(rng, tmp_path):
    time = np.r_[rng.uniform(0, 4, 70), rng.uniform(7, 10, 70)].round(1)
    y = pd.Series(3 * np.sin(time) + rng.normal(size=140) / 2, time, name="height")
    fit(y).save(tmp_path / "fit.nc")
    found = bw.load(tmp_path / "fit.nc")
    signal, between = found.signal(), found.signal(at=[2.03, 5.5])
    assert_allclose(signal.time, np.unique(time))
    assert rms(signal.estimate - 3 * np.sin(signal.time)) < 0.5 / 2
    assert_allclose(found.signal(at=signal.time).estimate, signal.estimate)
    assert between.sd[1] > 3 * between.sd[0]
    assert (abs(between.estimate - 3 * np.sin(between.time)) < 3 * between.sd).all()
    assert found.to_arviz(keep_draws=2)["observed_data"].sizes["time"] == 140
    with pytest.raises(bw.InputError, match="outside the series"):
        found.signal(at=[11])
    with pytest.raises(bw.InputError, match="method='bayes'"):
        bw.Shrinkage(method="ebayes").fit(y)


def test_dates_between_the_rows(rng):
    y = pd.Series(np.arange(40.0) + rng.normal(size=40) / 100, pd.date_range("2020", periods=40))
    assert_allclose(fit(y).signal(at=["2020-01-11 12:00"]).estimate, 10.5, atol=0.03)


@pytest.mark.long
@pytest.mark.parametrize("settings", [{}, {"wavelet": "haar"}, {"noise": "correlated"}])
def test_outliers_are_noise_under_student(rng, settings):
    truth, wild = STEPS[50:250], [40, 131, 170]
    y = truth + rng.normal(size=200)
    y[wild] += [12, -15, 10]
    assert abs(fit(y, family="student", **settings).signal().estimate - truth)[wild].max() < 1


def test_counts_give_a_rate_that_is_never_negative(rng):
    rate = np.repeat([0.0, 3.0, 0.5, 12.0], [150, 100, 150, 50])
    signal = fit(rng.poisson(rate), family="poisson").signal(keep_draws=True)
    assert signal.draws.min() >= 0
    # The root of a count has an sd of a half.
    assert rms(np.sqrt(signal.estimate) - np.sqrt(rate)) < 0.5 / 3
    assert_allclose(rate_of(root_of(rate[150:])), rate[150:])


@pytest.mark.parametrize("bad", [-1, 0.5])
def test_what_is_no_count_is_refused(bad):
    with pytest.raises(bw.InputError, match="negative or not whole at row 3"):
        bw.Shrinkage(family="poisson").fit([1, 2, np.nan, bad, 1, 0, 4, 2, 1])


def test_overdispersed_counts_warn(rng):
    estimator, y = (
        bw.Shrinkage(family="poisson", wavelet="haar"),
        rng.negative_binomial(2, 0.1, 200),
    )
    with short_chains():
        assert not estimator.fit(y, **RUN).check().loc["overdispersion", "ok"]
        assert estimator.fit(rng.poisson(18, 200), **RUN).check()["ok"].all()


@pytest.mark.parametrize(
    "settings",
    [{}, {"family": "student", "wavelet": "db2"}, {"family": "poisson", "wavelet": "db2"}],
)
def test_each_model_gives_the_signal_and_likelihood_that_the_fit_stores(rng, settings):
    time = rng.uniform(0, 5, 40).round(1)
    found = fit(pd.Series(rng.poisson(5 + time), time), **settings)
    assert settings or found.members[-1].settings["wavelet"] == "spline"
    model, posterior = found.pymc_model, posterior_of(found.idata).isel(chain=0, draw=0)
    outputs = [
        *model.replace_rvs_by_values([model["signal"]]),
        *model.logp([model["y"]], sum=False),
    ]
    with interpreted():
        function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    signal, density = function(model_values(model, posterior))
    assert_allclose(signal, posterior["signal"])
    assert_allclose(density, found.idata["log_likelihood"]["y"][0, 0], rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("wavelet", [None, "db2"])
def test_a_held_price_is_taken_as_rounded_and_is_not_changed(rng, wavelet):
    y = 13 + np.r_[np.repeat(np.arange(5), 12) / 10, 1 + rng.normal(size=60).cumsum().round(1)]
    found = fit(y, family="student", noise="changing", wavelet=wavelet)
    rounding = min(0.1, y.std() / 100) / np.sqrt(12)
    assert rounding <= found.noise().lower.min() < found.noise().estimate[:40].max() < 0.1
    assert_allclose(found.to_arviz()["observed_data"]["y"], y, rtol=0)


def test_rows_at_one_time_share_their_signal_though_it_jumps_there(rng):
    times = np.repeat(np.arange(20.0), 4) ** 1.1
    y = 8 * (np.arange(80) >= 42) + 0.1 * rng.normal(size=80)
    spline = SplineKernel(fit(pd.Series(y, times))._members.rows)
    state = spline.start(rng)
    jumps = spline.run(state, rng, 50, 1)["events_included"][:, 0]
    assert jumps.any() and not jumps[:, spline.composition.frame.spans == 0].any()


def test_with_memory_the_whole_answer_is_that_of_the_one_member(rng):
    y = lfilter([1], [1, -0.8], rng.standard_t(4, 150))
    found = fit(y, family="student", noise="correlated")
    whole = found.to_arviz()
    assert_allclose(whole["log_likelihood"]["y"], found.idata["log_likelihood"]["y"])
    assert_allclose(whole["posterior"]["signal"].mean(("chain", "draw")), found.signal().estimate)


@pytest.mark.parametrize("noise", ["changing", "correlated"])
def test_the_released_keys_of_priors_reach_the_models_of_rows(rng, noise):
    y, keys = (
        rng.normal(size=40),
        ["noise_variance", "freedom", "sparsity", "slab_variance", "slab"],
    )
    for key in keys + ["noise_steps", "noise_drift", "mean"] * (noise == "changing"):
        settings = {"family": "student", "noise": noise, "wavelet": "haar", "shifts": 1}
        model = bw.Shrinkage(priors={key: pm.Kumaraswamy.dist(2, 2)}, **settings).build(y)
        assert sum("kumaraswamy" in str(v.owner.op).lower() for v in model.free_RVs) == 1, key

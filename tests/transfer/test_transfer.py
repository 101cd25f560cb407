import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import az, pm, posterior_of
from bayeswave.transfer.dynamics import unstable
from tests.helpers import assert_within, effective_draws, interpreted, short_chains

RUN = {"seed": 0, "engine": "direct", "draws": 400}


def bayes(x, y, **settings):
    return bw.TimeVaryingTransfer(**{"shifts": 2, **settings}).fit(x, y, **RUN)


def steady(rng, rows=600):
    x = rng.normal(size=rows)
    return x, lfilter([2, 1], [1, -0.5], x) + lfilter([1], [1, -0.5], 0.3 * rng.normal(size=rows))


@pytest.mark.parametrize("wavelet", ["haar", "db4"])
def test_least_squares_equals_the_papers_dense_regression(wavelet):
    x, y, _ = bw.simulate.transfer(2, 256, seed=1)
    template = bw.dwt(np.zeros(256), wavelet, 8)
    basis = np.array([bw.inverse(template.copy(data=unit)) for unit in np.eye(256)[-16:]]).T
    design = np.hstack([basis[1:] * y.values[:-1, None], basis[1:] * x.values[1:, None]])
    linear = np.linalg.lstsq(design, y[1:])[0].reshape(2, 16)
    limit = 1.4826 * np.median(abs(linear[:, :-1]), axis=1, keepdims=True) * np.sqrt(2 * np.log(16))
    hard = np.where((abs(linear) > limit) | (np.arange(16) == 15), linear, 0)
    for method, expected in (("least_squares", linear), ("threshold", hard)):
        fit = bw.TimeVaryingTransfer(method=method, wavelet=wavelet, bootstrap=2).fit(x, y)
        assert_allclose(fit.coefficients().estimate, expected @ basis.T, atol=1e-7)


def test_the_bootstrap_of_constants_matches_ordinary_least_squares(rng):
    x, y = steady(rng)
    estimator = bw.TimeVaryingTransfer(method="least_squares", lags=1, resolution=0, bootstrap=800)
    fit = estimator.fit(x, y, seed=0)
    ols = sm.OLS(y[1:], np.column_stack([y[:-1], x[1:], x[:-1]])).fit()
    assert_allclose(fit.coefficients().estimate[:, 7], ols.params)
    # The sd of n independent replicates has the relative error 1 / sqrt(2 n).
    assert_within(fit.coefficients().sd[:, 7] / ols.bse, 1, 1 / np.sqrt(2 * 800))


@pytest.mark.parametrize(("example", "wavelet"), [(1, "sym4"), (3, "haar")])
def test_bayes_picks_its_wavelet_and_beats_the_threshold(example, wavelet):
    x, y, truth = bw.simulate.transfer(example, 1024, seed=0)
    ar = truth.shape[1] - 1
    fit = bayes(x, y, ar=ar)
    paper = bw.TimeVaryingTransfer(method="threshold", ar=ar, bootstrap=1).fit(x, y)
    ours, theirs = (
        float(abs(f.coefficients().estimate - truth.T.values).mean()) for f in (fit, paper)
    )
    assert ours < 0.8 * theirs
    assert sum(m.weight for m in fit.members if m.settings["wavelet"] == wavelet) > 0.6
    assert (fit.varies() > 0.99).all()


def test_a_steady_system_gives_its_closed_forms(rng):
    x, y = steady(rng)
    y[[50, 300, 599]] = x[100] = np.nan
    fit = bayes(pd.Series(x + 20, name="temp"), y + 1000, lags=1)
    assert fit.coefficients().term.values.tolist() == ["ar1", "temp.lag0", "temp.lag1", "intercept"]
    assert (fit.varies() < 0.5).all() and fit.instability().max() == 0
    # Least squares knows a coefficient of x to this error. By the delta method the responses have
    # up to 1.2 times that, the gain 4.5 times, and the level after a unit step 5 times.
    error = 0.3 / np.sqrt(600)
    assert_within(fit.gain().estimate, 6, 4.5 * error)
    assert_within(fit.impulse_response(3).estimate[0, :, 300], [2, 2, 1, 0.5], 1.2 * error)
    forecast = fit.forecast(x=np.full(30, 21.0))
    assert forecast.time[0] == 600
    assert_within(forecast.estimate[-1], 1006, 5 * error)
    # The sd is learnt from 600 rows and read from 800 paths.
    sd = np.hypot(0.3 / np.sqrt(1 - 0.5**2), 5 * error)
    assert_within(forecast.sd[-1] / sd, 1, np.sqrt(1 / 1200 + 1 / 1600), limit=3.5)
    with pytest.raises(bw.InputError, match="no future value at row 605"):
        fit.forecast(8, np.ones(5))


def test_a_ramp_keeps_its_ends_and_drifts_on(rng):
    x, ramp = rng.normal(size=1000), np.linspace(0, 4, 1000)
    fit = bayes(x, ramp * x + 0.3 * rng.normal(size=1000), ar=0)
    ends = fit.coefficients().isel(term=0, time=[0, -1])
    assert_within(ends.estimate, [0, 4], ends.sd)
    # In 250 rows the ramp moves by 1, up or down. The sd comes from 1,000 rows and 800 paths.
    sd = fit.forecast(x=np.ones(250)).sd[[0, -1]]
    assert_within(sd / np.hypot(0.3, [0, 1]), 1, np.sqrt(1 / 2000 + 1 / 1600))


def test_changing_noise_and_local_instability(rng):
    y, sd = np.zeros(800), np.geomspace(0.2, 2, 800)
    for t in range(1, 800):
        y[t] = (1.04 if 400 <= t < 500 else 0.3) * y[t - 1] + sd[t] * rng.normal()
    fit = bayes(None, y, noise="changing", intercept=False)
    # Each knot of the noise rests on 64 rows. The data are fixed, so three errors will do.
    assert_within(
        fit.noise().estimate[[100, 700]] / sd[[100, 700]], 1, 1 / np.sqrt(2 * 64), limit=3
    )
    assert fit.instability()[470] > 0.9 and fit.instability()[200] < 0.01


def test_the_stability_test_agrees_with_the_roots(rng):
    ar = rng.normal(0, 0.6, (200, 3, 1))
    assert unstable(ar, 3)[:, 0].tolist() == [abs(np.roots([1, *-a[:, 0]])).max() >= 1 for a in ar]


def test_orders_are_compared(rng):
    x, y = steady(rng, 300)
    table = bw.TimeVaryingTransfer(shifts=1).compare(x, y, [(1, 0), (1, 1)], **RUN)
    assert table.index[0][:2] == (1, 1) and len(table) == 4
    paper = bw.TimeVaryingTransfer(method="least_squares").compare(x, y)
    assert paper.index[0] == (2, 1, "varying")
    with pytest.warns(bw.CheckWarning, match="follow x at lag"):
        fits = {
            f"lags {n}": bayes(x, y, lags=n, ar=2 - n, wavelet="sym4", shifts=1).idata
            for n in (0, 1)
        }
    with warnings.catch_warnings(action="ignore"):  # ArviZ warns of influential rows
        assert az.compare(fits).index[0] == "lags 1"


@pytest.mark.parametrize("kind", ["collinear", "constant", "crowded"])
def test_hard_designs_are_regularised_or_refused(rng, kind):
    x, y = steady(rng, 120)
    x = {
        "collinear": np.c_[x, 2 * x],
        "constant": np.full(120, 3.0),
        "crowded": rng.normal(size=(120, 8)),
    }[kind]
    with short_chains():
        fit = bw.TimeVaryingTransfer(shifts=1).fit(x, y, **{**RUN, "draws": 150, "tune": 80})
    assert np.isfinite(fit.coefficients().upper).all()
    with pytest.raises(bw.InputError, match="Lower resolution"):
        bw.TimeVaryingTransfer(method="least_squares", intercept=kind == "constant").fit(x, y)


@pytest.mark.long
def test_the_prior_is_a_block_for_any_model(rng):
    truth, x = np.repeat([1.0, -1.0], 100), rng.normal(size=200)
    y = truth * x + 0.3 * rng.normal(size=200)
    with interpreted(), pm.Model():
        beta = bw.blocks.wavelet_function("beta", 200, wavelet="haar")
        sigma = pm.HalfNormal("sigma")
        pm.Normal("y", beta * x, sigma, observed=y)
        steps = [
            bw.blocks.wavelet_function_step("beta", y, sigma=sigma, regressor=x),
            pm.Slice([sigma]),
        ]
        trace = pm.sample(
            400,
            tune=50,
            chains=1,
            step=steps,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    draws = posterior_of(trace).beta.values
    assert effective_draws(draws).min() > 100
    assert_within(draws.mean(axis=(0, 1)), truth, draws.std(axis=(0, 1)))


@pytest.mark.parametrize("method", ["bayes", "threshold"])
def test_a_step_in_the_level_is_dated_sized_and_shown(rng, method):
    months = pd.period_range("1970-01", periods=256, freq="M")
    x = pd.Series(6 + rng.normal(size=256) / 5, months)
    y = x / 2 - 0.4 * (np.arange(256) >= 192) + rng.normal(size=256) / 20
    with short_chains():
        fit = bw.TimeVaryingTransfer(method=method, ar=0, wavelet="haar", intercept=True).fit(
            x, y, **RUN
        )
    level = fit.coefficients(centred=True).sel(term="intercept")
    assert_allclose(fit.plot().axes[-1].lines[0].get_ydata(), level.estimate)
    if method == "bayes":
        assert_allclose(level.estimate[[90, 230]], x.mean() / 2 - np.array([0, 0.4]), atol=0.05)
        (change,) = fit.changes().itertuples()
        assert change.earliest <= months[192] <= change.latest and change.abrupt
        assert change.size == pytest.approx(-0.4, abs=0.03)
        assert "intercept fell at 1986-01" in fit.summary()

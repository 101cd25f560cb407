import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw

pytestmark = pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")
RUN = {"seed": 0, "engine": "direct", "draws": 200}
methods = pytest.mark.parametrize("method", ["bayes", "wavelet_ann", "tdnn", "arima", "lsw"])


def forecaster(method="bayes", **settings):
    return bw.Forecaster(method=method, max_lags=3, max_units=3, **settings)


@methods
def test_values_after_an_origin_change_no_forecast_made_there(rng, method):
    y = bw.simulate.trend_and_season(70, seed=0)[0]
    changed = y.where(np.arange(70) < 62, -50 * rng.random(70))
    a, b = (bw.backtest(forecaster(method), v, 4, 2, step=4, **RUN).forecasts for v in (y, changed))
    made = ["estimate", "lower", "upper", "naive"]
    xr.testing.assert_identical(a[made].isel(origin=0), b[made].isel(origin=0))
    assert a.origin[0] == y.index[61] and not np.allclose(a.estimate[1], b.estimate[1])


@methods
def test_a_constant_forecasts_itself_and_a_positive_series_stays_sane(rng, method):
    flat = forecaster(method).fit(np.full(30, 4.5), **RUN)
    assert_allclose(flat.forecast(5)[["estimate", "lower", "upper"]].to_dataarray(), 4.5)
    assert "nan" not in flat.summary()
    wild = np.exp(rng.standard_t(2, 24).cumsum() + np.arange(24) / 3)
    draws = forecaster(method).fit(wild, **RUN).forecast(60, keep_draws=True).draws
    assert draws.min() >= 0 and draws.max() < 30 * wild.max()


@methods
def test_an_autoregression_gives_its_closed_form(rng, method):
    y = lfilter([1], [1, -0.8], rng.normal(size=1500))
    ahead = forecaster(method).fit(y, **RUN).forecast(1)
    assert ahead.estimate.item() == pytest.approx(0.8 * y[-1], abs=0.9 if method == "lsw" else 0.5)
    assert ahead.sd.item() == pytest.approx(1, abs=0.4)


def test_bayes_finds_the_log_scale_the_season_and_the_calendar(rng):
    time, index = np.arange(132), pd.period_range("2000-01", periods=132, freq="M")
    truth = pd.Series(np.exp(0.02 * time + 0.3 * np.sin(np.pi * time / 6)), index)
    y = (truth * np.exp(0.03 * rng.normal(size=132)))[:120]
    y.iloc[[0, 40, 41, 42, 119]] = np.nan
    fit = bw.Forecaster().fit(y, **RUN)
    assert fit.members[int(fit.weights.argmax())].settings == {"scale": "log"}
    assert fit.forecast(12).indexes["time"].equals(index[120:])
    assert_allclose(fit.forecast(12).estimate, truth[120:], rtol=0.12)


def test_hourly_data_get_a_day_and_a_week_and_covariates(rng):
    index = pd.date_range("2021-01-04", periods=600, freq="h")
    x = pd.Series(rng.normal(size=600), index)
    truth = 3 * np.sin(np.pi * index.hour / 12) + 2 * np.sin(np.pi * np.arange(600) / 84) + 5 * x
    fit = bw.Forecaster().fit((truth + 0.2 * rng.normal(size=600))[:552], x, **RUN)
    assert fit.periods == (24, 168)
    assert bw.metrics.rmse(truth[552:], fit.forecast(48, x).estimate) < 0.3
    for arguments, cause in (
        ((48,), "x is missing"),
        ((49, x), "no future value"),
        ((0, x), "horizon"),
    ):
        with pytest.raises(bw.InputError, match=cause):
            fit.forecast(*arguments)


def test_lsw_takes_several_channels():
    x = bw.simulate.imputation_process("var", seed=0)[0]
    assert forecaster("lsw").fit(x, **RUN).forecast(3).estimate.dims == ("time", "channel")


def test_backtest_scores_agree_with_the_metrics():
    test = bw.backtest(bw.Forecaster(), bw.simulate.trend_and_season(90, seed=1)[0], 3, 5, **RUN)
    last, metrics = test.forecasts.sel(horizon=3), bw.metrics
    assert test.scores.rmse[3] == pytest.approx(metrics.rmse(last.actual, last.estimate))
    assert test.scores.interval_score[3] == pytest.approx(
        metrics.interval_score(last.actual, last.lower, last.upper)
    )
    assert test.scores.coverage[3] == metrics.coverage(last.actual, last.lower, last.upper)
    assert test.plot().axes[0].has_data() and "naive" in repr(test)


def test_metrics_recompute_the_papers_table(rng):
    """Anjoy et al. (2017): table 5 gives the 12-month row of table 3."""
    actual = [264.3, 284.6, 316.1, 318.8, 326.2, 334.7, 364.6, 380.2, 378.5, 370.4, 356.4, 346.6]
    hybrid = [266.7, 269.8, 279.2, 295.7, 303.5, 308.2, 317.0, 332.3, 343.9, 345.7, 337.8, 331.8]
    found = [
        score(actual, hybrid) for score in (bw.metrics.rmape, bw.metrics.rmspe, bw.metrics.mae)
    ]
    assert_allclose(found, [7.57, 2.43, 26.21], atol=0.02)
    assert bw.metrics.crps(0.0, rng.normal(size=50_000)) == pytest.approx(0.2337, abs=0.005)


@pytest.mark.parametrize("method", ["lsw", "arima", "bayes"])
def test_a_random_walk_is_not_pulled_back_to_its_mean(method):
    walks = np.random.default_rng(0).normal(size=(12, 412)).cumsum(axis=1)
    forecaster = bw.Forecaster(method=method, order=(0, 1, 0))
    ahead = [forecaster.fit(y[:400], seed=0, engine="direct").forecast(12) for y in walks]
    moved = np.array([answer.estimate[-1] for answer in ahead]) - walks[:, 399]
    assert np.sqrt(np.mean(moved**2)) < 0.5 * np.sqrt(12)
    assert 0.75 < np.mean([answer.sd[-1] for answer in ahead]) / np.sqrt(12) < 1.5

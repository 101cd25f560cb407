import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import posterior_of
from bayeswave.forecasting.fit import _MARGIN_IN_RANGES
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.multiresolution import modwt_array
from tests.helpers import assert_rms_within, assert_within, short_chains, with_settings_it_uses

RUN = {"seed": 0, "engine": "direct"}
methods = pytest.mark.parametrize("method", ["bayes", "wavelet_ann", "tdnn", "arima", "lsw"])


def forecaster(method="bayes", **settings):
    return with_settings_it_uses(bw.Forecaster, method, max_lags=3, max_units=3, **settings)


@methods
def test_values_after_an_origin_change_no_forecast_made_there(rng, method):
    y = bw.simulate.trend_and_season(70, seed=0)[0]
    changed = y.where(np.arange(70) < 62, -50 * rng.random(70))
    with short_chains():
        a, b = (
            bw.backtest(forecaster(method), v, 4, 2, step=4, draws=200, **RUN).forecasts
            for v in (y, changed)
        )
    made = ["estimate", "lower", "upper", "naive"]
    xr.testing.assert_identical(a[made].isel(origin=0), b[made].isel(origin=0))
    assert a.origin[0] == y.index[61] and not np.allclose(a.estimate[1], b.estimate[1])


def autoregression(rng):
    return lfilter([1], [1, -0.8], rng.normal(size=1500))


def sd_error(rows, paths=800):
    """The relative error of a normal sd that is learnt from `rows` and read from `paths`."""
    return np.sqrt(1 / (2 * rows) + 1 / (2 * paths))


def end_error(mean_error, sd, rows, paths=800):
    """The error of a 5% or 95% point: from its mean, from its sd, and from counting paths."""
    z = stats.norm.ppf(0.95)
    counting = 0.05 * 0.95 / paths / stats.norm.pdf(z) ** 2
    return np.sqrt(mean_error**2 + sd**2 * (z**2 / (2 * rows) + counting))


@methods
def test_a_constant_forecasts_itself(method):
    flat = forecaster(method).fit(np.full(30, 4.5), **RUN)
    assert_allclose(flat.forecast(5)[["estimate", "lower", "upper"]].to_dataarray(), 4.5)
    assert "nan" not in flat.summary()


@methods
def test_no_path_of_a_steady_series_reaches_the_bounds(rng, method):
    y = 30 + autoregression(rng)
    draws = forecaster(method).fit(y, **RUN).forecast(60, keep_draws=True).draws
    assert draws.min() > 0 and draws.max() < y.max() + _MARGIN_IN_RANGES * np.ptp(y)


@methods
def test_the_bounds_hold_the_paths_of_a_wild_series_but_do_not_set_its_band(rng, method):
    wild = np.exp(rng.standard_t(2, 24).cumsum() + np.arange(24) / 3)
    ahead = forecaster(method).fit(wild, **RUN).forecast(60, keep_draws=True)
    if method == "bayes":  # it has no ceiling, but its scale goes on as a line above the data
        assert ahead.draws.min() >= 0 and (ahead.estimate < _MARGIN_IN_RANGES * wild.max()).all()
        assert (ahead.estimate < ahead.upper).all()  # no few paths rule the mean
        return
    ceiling = wild.max() + _MARGIN_IN_RANGES * np.ptp(wild) * 60 / 24
    assert ahead.draws.min() >= 0 and ahead.draws.max() <= ceiling * (1 + 1e-12)
    assert ahead.upper[:24].max() < 0.99 * ceiling


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "series", "parameters", "rows", "noise_rows"),
    [
        ("arima", 1, 5, 1500, 1500),
        # It learns from 1,000 rows, and the last eighth or so of them set the noise.
        ("bayes", 4, 8, 1000, 125),
        # The noise is measured on the last fifth.
        ("tdnn", 8, 16, 1500, 300),
        # The spectrum is smoothed over 2 sqrt(n) rows, and the noise measured on twice as many.
        ("lsw", 8, 4, 77, 152),
    ],
)
def test_an_autoregression_gives_its_closed_form(rng, method, series, parameters, rows, noise_rows):
    ys = np.array([autoregression(rng) for _ in range(series)])
    ahead = xr.concat([forecaster(method).fit(y, **RUN).forecast(5) for y in ys], "series")
    decay = 0.8 ** np.arange(5)
    mean, sd = 0.8 * ys[:, -1:] * decay, np.sqrt(np.cumsum(decay**2))
    # Learning k parameters from n rows misses by sqrt(k / n) of the noise, at every step anew.
    error = np.sqrt(parameters / rows) * np.cumsum(decay)
    assert_rms_within(ahead.estimate, mean, error)
    assert_rms_within(ahead.sd[:, 0], 1, sd_error(noise_rows))
    for end, tail in ((ahead.lower, 0.05), (ahead.upper, 0.95)):
        assert_rms_within(end, stats.norm.ppf(tail, mean, sd), end_error(error, sd, noise_rows))


def test_wavelet_networks_forecast_an_autoregression_as_a_line_for_each_level_does(rng):
    """Each network sees one level only, so together they cannot reach the closed form."""
    y = autoregression(rng)
    fit = forecaster("wavelet_ann").fit(y, **RUN)
    expected, residuals = 0, 0
    parts = modwt_array(y[None], get_wavelet("haar"), 4, "causal")[0, :, :1500]
    for part, network in zip(parts, fit.networks, strict=True):
        past = np.column_stack(
            [np.ones(1498), *(part[2 - k : 1500 - k] for k in range(network.lags))]
        )
        line = past @ np.linalg.lstsq(past[:-1], part[3:])[0]
        expected, residuals = expected + line[-1], residuals + part[3:] - line[:-1]
    ahead = fit.forecast(1)
    assert_within(ahead.estimate, expected, np.sqrt(16 / 1500))  # a network has up to 16 weights
    assert_within(ahead.sd / residuals.std(), 1, sd_error(300))


@pytest.mark.long
def test_bayes_forecasts_an_autoregression_better_than_its_last_value(rng):
    ys = np.array([autoregression(rng) for _ in range(8)])
    ahead = xr.concat([forecaster().fit(y, **RUN).forecast(1) for y in ys], "series")
    best = 0.8 * ys[:, -1]
    assert bw.metrics.rmse(best, ahead.estimate[:, 0]) < bw.metrics.rmse(best, ys[:, -1])


@pytest.mark.filterwarnings("ignore:.*The forecast starts from")
@pytest.mark.long
def test_bayes_gives_the_quantiles_of_a_geometric_walk_with_heavy_tails(rng):
    walks = rng.standard_t(6, (8, 1000)).cumsum(axis=1)
    fits = [forecaster().fit(np.exp(0.01 * walk), **RUN) for walk in walks]
    ahead = xr.concat([fit.forecast(12) for fit in fits], "series")
    law, steps = rng.standard_t(6, (100_000, 12)).cumsum(axis=1), np.arange(1, 13)
    # The drift and about seven weights are learnt, and the last of four knots sets the noise.
    error = end_error(np.sqrt(8 / 1000) * steps, law.std(axis=0), 250)
    for end, tail in ((ahead.lower, 0.05), (ahead.upper, 0.95)):
        assert_rms_within(np.log(end) / 0.01 - walks[:, -1:], np.quantile(law, tail, axis=0), error)


def test_bayes_finds_the_log_scale_the_season_and_the_calendar(rng):
    time, index = np.arange(132), pd.period_range("2000-01", periods=132, freq="M")
    truth = pd.Series(np.exp(0.02 * time + 0.3 * np.sin(np.pi * time / 6)), index)
    y = (truth * np.exp(0.03 * rng.normal(size=132)))[:120]
    y.iloc[[0, 40, 41, 42, 119]] = np.nan
    fit = bw.Forecaster().fit(y, **RUN)
    assert fit.members[0].settings == {"scale": "learned"}
    assert posterior_of(fit.idata)["power"].median() < 0.2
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
    # A draw x moves the score by |x| - E|x - X|, whose sd is 0.24.
    assert_within(bw.metrics.crps(0.0, rng.normal(size=50_000)), 0.2337, 0.24 / np.sqrt(50_000))


@pytest.mark.parametrize("method", ["lsw", "arima", "bayes"])
@pytest.mark.long
def test_a_random_walk_is_not_pulled_back_to_its_mean(method):
    walks = np.random.default_rng(0).normal(size=(12, 412)).cumsum(axis=1)
    forecaster = with_settings_it_uses(bw.Forecaster, method, order=(0, 1, 0))
    ahead = [forecaster.fit(y[:400], seed=0, engine="direct").forecast(12) for y in walks]
    moved = np.array([answer.estimate[-1] for answer in ahead]) - walks[:, 399]
    # A pull to the mean of 400 steps would move the forecast by about sqrt(400 / 3), or 11.5.
    assert np.sqrt(np.mean(moved**2)) < 0.5 * np.sqrt(12)
    assert 0.75 < np.mean([answer.sd[-1] for answer in ahead]) / np.sqrt(12) < 1.5


def test_arima_chooses_its_differences_from_the_history_alone(rng):
    y = np.r_[5 * rng.normal(size=600).cumsum(), np.zeros(100)]
    y[600:] = y[599] + rng.normal(size=100)
    whole, recent = (bw.Forecaster(method="arima", history=rows).fit(y) for rows in (700, 100))
    assert (whole.order[1], recent.order[1]) == (1, 0)

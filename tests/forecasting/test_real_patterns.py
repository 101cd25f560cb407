"""Peaks, changing seasons, shocks, nights, counts and short series."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeswave as bw
from bayeswave.core.stack import posterior_of
from tests.helpers import assert_within, interpreted, model_values, short_chains

RUN = {"seed": 0, "engine": "direct", "draws": 200}


def fit(y, **settings):
    with short_chains():
        return bw.Forecaster(**settings).fit(y, **RUN)


@pytest.mark.parametrize("period", [52, 96])
def test_a_sharp_peak_in_a_long_season(rng, period):
    time = np.arange(6 * period)
    found = fit(
        100 + 200 * (time % period == period - 2) + rng.normal(0, 5, len(time)), period=period
    )
    ahead = found.forecast(period).estimate
    assert_allclose(ahead[-3:], [100, 300, 100], atol=15)
    season = found.components().sel(component="season").estimate
    assert season.to_numpy().argmax() % period == period - 2 and found.events().empty


def test_the_week_before_christmas(rng):
    weeks = pd.date_range("2015-01-04", periods=364, freq="W")
    peak = (weeks.month == 12) & (weeks.day > 17) & (weeks.day <= 24)
    y = pd.Series(100 + 200 * peak + rng.normal(0, 5, 364), weeks)
    assert fit(y[:312]).forecast(52).estimate[peak[312:]].item() > 270


def test_a_holiday_that_moves(rng, tmp_path):
    easters = ["2021-04-04", "2022-04-17", "2023-04-09", "2024-03-31"]
    days = pd.date_range("2021", "2024-04-10")
    y = pd.Series(100 - 40 * days.isin(pd.to_datetime(easters)) + rng.normal(0, 3, len(days)), days)
    by_date = {datetime.date.fromisoformat(day): "Easter" for day in easters}
    assert bw.Forecaster(holidays=by_date) == bw.Forecaster(holidays={"Easter": easters})
    fit(y[:"2024-03-20"], holidays=easters, period=7, history=1200, log=False).save(
        tmp_path / "f.nc"
    )
    ahead = bw.load(tmp_path / "f.nc").forecast(14).estimate
    assert_allclose(
        ahead.sel(time=["2024-03-30", "2024-03-31"]), [100, 60], atol=4 * 3 / np.sqrt(3)
    )
    with pytest.raises(bw.InputError, match="needs dates"):
        fit(y.to_numpy(), holidays=easters)
    with pytest.raises(bw.InputError, match="must hold dates"):
        bw.Forecaster(holidays=[3])


def test_a_season_that_has_changed_its_shape(rng):
    time = np.arange(252)
    share = np.clip((time - 60) / 120, 0, 1)
    truth = 100 + 20 * (
        (1 - share) * np.sin(np.pi * time / 6) + share * (2.0 * (time % 12 == 7) - 1 / 6)
    )
    ahead = fit((truth + rng.normal(0, 2, 252))[:240], period=12).forecast(12)
    assert np.abs(ahead.estimate - truth[240:]).mean() < 2


def test_the_band_holds_both_readings_of_a_last_row_that_leaps(rng):
    y = 100 + rng.normal(0, 2, 72).cumsum()
    level, y[-1] = y[-2], 3 * y[-1]
    with pytest.warns(bw.DataWarning, match="outlier and for a new level"):
        found = bw.Forecaster(period=12).fit(y, **RUN | {"draws": 1200})
    ahead = found.forecast(6)
    assert (ahead.lower < level).all() and (ahead.upper > 2.5 * level).all()
    assert found.events()["start"].tolist() == [71]
    assert found.to_arviz(keep_draws=4)["log_likelihood"].sizes["time"] == 72


def test_an_earlier_outlier_is_told_from_a_shift(rng):
    y = 100 + rng.normal(size=80) + 30 * (np.arange(80) >= 40)
    y[77] += 40
    found = fit(y, period=1)
    events = found.events()
    assert events[["kind", "start"]].to_numpy().tolist() == [["shift", 40], ["outlier", 77]]
    assert_allclose(events["estimate"], [30, 40], atol=4)
    assert "outlier of" in found.summary() and "level shifts by" in found.summary()
    assert_allclose(found.forecast(3).estimate, 130, atol=3)


def test_nights_are_dark_and_noons_uncertain(rng):
    time, noons = np.arange(1008), rng.uniform(100, 600, 42)
    y = np.maximum(0, -np.cos(2 * np.pi * time / 24)) * np.repeat(noons, 24)
    found = fit(y * rng.uniform(0.95, 1.05, 1008), period=24)
    ahead = found.forecast(48)
    assert ahead.upper[24] == 0 and ahead.lower[36] < 200
    # The 95% quantile of a normal has an error of 2.1 sds over the root of the sweeps, here 100.
    assert_within(ahead.upper[36], np.quantile(noons, 0.95), 2.1 * noons.std() / np.sqrt(100))
    assert found.forecast(2).upper.max() == 0


@pytest.mark.parametrize("whole", [True, False])
def test_a_series_that_is_often_zero(rng, whole, tmp_path):
    y = (rng.random(120) < 0.2) * (rng.integers(1, 10, 120) if whole else rng.gamma(3, 2, 120))
    fit(y, period=1).save(tmp_path / "fit.nc")
    found = bw.load(tmp_path / "fit.nc")
    ahead = found.forecast(12, keep_draws=True)
    assert (ahead.draws % 1 == 0).all() == whole and (ahead["median"] == 0).all()
    assert ahead.upper.mean() > 4 and found.check()["ok"].all()
    # The mean of 120 such rows has a relative error of about a fifth.
    assert ahead.estimate.mean() == pytest.approx(y.mean(), rel=0.4)
    model, draw = found.pymc_model, posterior_of(found.idata).isel(chain=0, draw=0)
    with interpreted():
        density = model.compile_logp(model.observed_RVs, sum=False)(model_values(model, draw))[0]
    assert_allclose(found.idata["log_likelihood"]["y"][0, 0], density)


def test_counts_by_the_setting_keep_their_season(rng):
    rate = np.tile([20, 20, 20, 20, 20, 5, 40], 31)
    ahead = fit(rng.poisson(rate[:210]), period=7, family="counts").forecast(7)
    assert_allclose(ahead.estimate, rate[:7], rtol=0.25)
    assert_allclose(ahead.upper, stats.poisson.ppf(0.95, rate[:7]), rtol=0.3)
    with pytest.raises(bw.InputError, match="not whole"):
        fit(np.arange(20) / 2, family="counts")


def test_a_sawtooth_stays_in_its_range_and_shows_its_period(rng):
    y = 100 - 5.0 * (np.arange(200) % 10) + rng.normal(0, 0.2, 200)
    assert 50 < fit(y, period=1).forecast(26).estimate[-1] < 105
    assert_allclose(fit(y).forecast(10).estimate, 100 - 5 * np.arange(10), atol=1)


def test_steady_growth_goes_on(rng):
    truth = 5 * 1.05 ** np.arange(130)
    found = fit(truth[:70] * np.exp(rng.normal(0, 0.02, 70)), period=1, log=True, damping=1)
    assert_allclose(found.forecast(60)["median"], truth[70:], rtol=0.15)


@pytest.mark.parametrize("rows", [4, 7, 11])
def test_a_short_series(rows):
    y = np.array([10.0, 12, 13, 15, 16, 19, 20, 21, 24, 25, 26, 28])
    found = fit(y[:rows])
    ahead = found.forecast(4)
    assert ahead.lower[0] < y[rows] < ahead.upper[0] and repr(found)


@pytest.mark.parametrize(("horizon", "cause"), [(5_000_000, "Lower horizon"), (9000, "calendar")])
def test_a_horizon_that_cannot_be_held(rng, horizon, cause):
    found = fit(pd.Series(rng.normal(size=20), pd.date_range("2000", periods=20, freq="YS")))
    with pytest.raises(bw.InputError, match=cause):
        found.forecast(horizon)

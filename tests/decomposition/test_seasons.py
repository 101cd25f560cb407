"""The decomposition of a series with a period."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.seasonal import STL

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from tests.helpers import assert_within, short_chains

RUN = {"seed": 0, "engine": "direct", "draws": 150}


def fit(y, **settings):
    with short_chains():
        return bw.Decomposition(**settings).fit(y, **RUN)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def dated(values, freq="M"):
    return pd.Series(values, pd.period_range("1990", periods=len(values), freq=freq))


def sharp_season(rng, period, rows):
    shape = 2 * rng.normal(size=period)
    return (shape - shape.mean())[np.arange(rows) % period] * np.linspace(1, 2, rows)


@pytest.mark.parametrize(("period", "freq"), [(12, "M"), (4, "Q")])
def test_a_sharp_growing_season_is_found_better_than_by_stl(rng, period, freq):
    season, trend = sharp_season(rng, period, 144), 0.02 * rng.normal(size=144).cumsum().cumsum()
    y = trend + season + 0.4 * rng.normal(size=144)
    found = fit(dated(y, freq))
    parts = found.components().estimate
    assert found.periods == (period,) and "season of 12 months" in found.summary()
    assert rms(parts[1] - season) < 0.9 * rms(STL(y, period=period).fit().seasonal - season)
    noise = pd.Series(parts[2])
    assert noise.groupby(noise.index % period).transform("mean").var() < 0.1 * noise.var()
    assert_allclose(found.seasonally_adjusted().estimate, y - parts[1])


def test_the_trend_keeps_its_jump_and_the_noise_gets_the_outlier(rng):
    trend, season = 5.0 * (np.arange(120) >= 70), sharp_season(rng, 12, 120)
    y = trend + season + 0.4 * rng.normal(size=120)
    y[30] += 8
    y[50:53] = np.nan
    found = fit(dated(y))
    parts = found.components().estimate
    assert abs(parts[0] - trend).max() < 0.4 and abs(parts[2, 30] - 8) < 3 * 0.4
    events = found.events()
    assert list(zip(events.kind, events.start.astype(str), strict=True)) == [
        ("outlier", "1992-07"),
        ("shift", "1995-11"),
    ]
    assert "at 1995-11" in found.summary() and "at 1992-07" in found.summary()
    assert np.isnan(found.seasonally_adjusted().estimate[51])


def test_a_day_and_a_week_come_apart(rng):
    time = np.arange(5 * 168)
    day, week = 3 * np.sin(2 * np.pi * time / 24), 2 * np.cos(2 * np.pi * time / 168)
    found = fit(dated(day + week + rng.normal(size=len(time)), "h"))
    seasons = found.seasons().estimate
    assert seasons.period.values.tolist() == [24, 168]
    assert rms(seasons - [day, week]) < 0.25
    assert_allclose(seasons.sum("period"), found.components().estimate[1], atol=1e-9)


def test_a_period_that_is_not_whole_is_found_in_the_data(rng):
    season = 3 * np.sin(np.arange(400) / 2.1) ** 3
    found = fit(season + rng.normal(size=400))
    assert found.periods == (pytest.approx(2 * np.pi * 2.1, rel=5e-3),)
    assert rms(found.components().estimate[1] - season) < 0.3


def test_with_logarithms_the_season_is_divided_out(rng):
    trend = np.exp(np.linspace(0, 3, 96))
    y = trend * np.exp(sharp_season(rng, 12, 96) / 10 + rng.normal(size=96) / 100)
    assert rms(fit(dated(y), log=True).seasonally_adjusted().estimate / trend - 1) < 0.015


def test_a_calendar_without_a_season_says_so(rng):
    assert "no clear season" in fit(dated(rng.normal(size=120).cumsum())).summary()


@pytest.mark.parametrize("method", ["bayes", "threshold"])
def test_a_period_needs_two_cycles_and_the_calendars_is_dropped(rng, method):
    y = dated(rng.normal(size=20))
    with pytest.raises(bw.InputError, match="two whole cycles"):
        fit(y, method=method, period=12)
    assert fit(y, method=method).periods == ()


@pytest.mark.long
def test_without_a_period_outliers_still_go_to_the_noise(rng):
    y = np.sin(np.arange(150) / 20) + 0.2 * rng.normal(size=150)
    y[60] += 5
    assert abs(fit(y, shifts=2).components().estimate[2, 60] - 5) < 3 * 0.2


def test_the_papers_method_finds_a_season_in_the_finest_levels(rng):
    season = np.tile([3.0, 0.0, -4.0, 1.0], 27)
    y = dated(np.linspace(0, 9, 108) + season + 0.3 * rng.normal(size=108), "Q")
    assert rms(fit(y, method="threshold").components().estimate[1] - season) < 0.6


def test_a_rise_over_three_rows_is_counted_once(rng):
    rows = np.arange(240)
    y = np.sin(np.pi * rows / 12) + np.interp(rows, [149, 152], [0, 60]) + rng.normal(0, 0.5, 240)
    events = fit(y, period=24).events()
    assert_within(events[events.kind == "shift"].estimate.sum(), 60, 0.5)


def test_an_outlier_in_the_last_row_leaves_the_season_alone(rng):
    season = 10 * np.sin(2 * np.pi * np.arange(120) / 12)
    y = np.r_[(100 + season + rng.normal(size=120))[:-1], 999]
    assert rms(fit(dated(y)).components().estimate[1] - season) < 0.6


def test_a_working_day_follows_the_local_clock(rng):
    hours = pd.date_range("2024-03-24", "2024-04-06 23:00", freq="h", tz="Europe/Berlin")
    y = 100.0 * ((hours.hour >= 8) & (hours.hour < 17)) + rng.normal(0, 2, len(hours))
    assert fit(pd.Series(y, hours), period=24).seasonally_adjusted().estimate.std() < 3


def test_the_noise_of_a_held_price_stays_near_its_rounding(rng):
    y = 13 + np.r_[np.repeat(np.arange(10), 12) / 10, 1 + rng.normal(size=120).cumsum().round(1)]
    parts = fit(y, period=12).components()
    assert parts.sd.sel(component="trend").min() > 1e-4


def test_the_released_variables_and_keys_of_priors_remain(rng):
    y = sharp_season(rng, 4, 48) + rng.normal(size=48)
    names = ["first_level", "first_slope", "curvature", "season_log_size", "season_change"]
    names += ["season_log_growth", "noise_variance", "noise_drift", "freedom", "autocorrelation"]
    found = fit(y, period=4)
    assert set(names) <= {variable.name for variable in found.pymc_model.free_RVs}
    trace, parts = posterior_of(found.idata), found.components(keep_draws=True).draws
    assert_allclose(trace["trend"], parts.sel(component="trend"), atol=1e-5)
    assert_allclose(trace["signal"], y - parts.sel(component="noise"), atol=1e-5)
    assert found.members[0].idata is found.idata and found.weights.tolist() == [1]
    for key in [*names, "sparsity", "slab_variance", "slab", "noise_steps"]:
        model = bw.Decomposition(period=4, priors={key: pm.Kumaraswamy.dist(2, 2)}).build(y)
        assert sum("kumaraswamy" in str(v.owner.op).lower() for v in model.free_RVs) == 1, key
    tight = fit(y, period=4, noise="white", priors={"noise_scale": 5, "noise_rows": 1e6})
    assert_allclose(posterior_of(tight.idata)["noise_variance"], 25, rtol=0.02)


@pytest.mark.long
def test_without_a_period_the_noise_of_a_held_price_stays_near_its_rounding(rng):
    y = 13 + np.r_[np.repeat(np.arange(10), 12) / 10, 1 + rng.normal(size=120).cumsum().round(1)]
    y[180] += 30  # an outlier, which calls for heavy tails
    assert fit(y, period=1, noise="changing").shrinkage.noise_draws.min() > 1e-4


def test_the_weight_of_the_noises_prior_does_not_move_its_centre():
    y = bw.simulate.trend_and_season(60, seed=0)[0]
    vague, firm = (
        bw.Decomposition(priors=priors).build(y)["noise_variance"]
        for priors in ({}, {"noise_rows": 10_000})
    )
    centre = np.exp(vague.owner.op.dist_params(vague.owner)[0].eval())  # a lognormal's median
    # An inverse gamma that is worth n rows has a relative sd of sqrt(2 / n).
    assert_within(pm.draw(firm, random_seed=0) / centre, 1, np.sqrt(2 / 10_000))

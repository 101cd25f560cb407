"""What users of forecasts meet: calendars, covariates, shocks, zeros and limits."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from bayeswave.forecasting import smoothing
from bayeswave.forecasting.power import PowerScale
from bayeswave.metrics import rmse
from bayeswave.terms import Season, Varying
from tests.helpers import STANDARD_ERRORS, interpreted, short_chains

# Just under the draws from which chains that fail their checks go on for longer.
RUN = {"seed": 0, "draws": 392}


def fit(y, x=None, seed=0, **options):
    with short_chains():
        return bw.Forecaster(**options).fit(y, x, **RUN | {"seed": seed})


def dated(values, step="MS", start="2010-01-01"):
    return pd.Series(
        np.asarray(values, float), pd.date_range(start, periods=len(values), freq=step)
    )


def paths(answer):
    return answer.draws.to_numpy().reshape(-1, answer.sizes["time"])


@pytest.mark.long
def test_a_bill_keeps_its_day_of_the_month(rng):
    days = pd.date_range("2022-09-01", "2024-02-10")
    y = pd.Series(80 + 9 * (days.day_of_week < 5) + 60 * days.is_month_end, days)
    ahead = fit(y + rng.normal(0, 3, len(days))).forecast(25).estimate.to_series()
    assert ahead.idxmax() == pd.Timestamp("2024-02-29")
    assert ahead.max() == pytest.approx(149, abs=4)


@pytest.mark.long
def test_opening_hours_follow_the_clock(rng):
    hours = pd.date_range("2023-10-02", "2023-11-08 23:00", freq="h", tz="America/Chicago")
    y = pd.Series(
        20 + 30 * ((hours.hour >= 9) & (hours.hour < 17)) + rng.normal(size=len(hours)), hours
    )
    assert_allclose(fit(y).forecast(24).estimate[[8, 9, 16, 17]], [20, 50, 50, 20], atol=3)


@pytest.mark.long
def test_a_week_whose_days_differ_in_shape(rng):
    hours = pd.date_range("2024-03-04", periods=168 * 6, freq="h")
    rush = np.exp(-0.5 * (hours.hour.to_numpy() - 8) ** 2)
    truth = 30 + np.where(hours.day_of_week < 5, 90 * rush, 50 * np.roll(rush, 6))
    y = pd.Series(truth * np.exp(rng.normal(0, 0.03, len(hours))), hours)
    # The mean of five weeks errs by 3% over the root of five.
    assert (
        rmse(fit(y[:-168]).forecast(168).estimate / truth[-168:], np.ones(168))
        < 0.03 / np.sqrt(5) * 1.5
    )


def test_a_covariate_acts_two_rows_later(rng):
    x = rng.uniform(-2, 2, 220)
    y = 10 + 3 * np.roll(x, 2) + rng.normal(0, 0.3, 220)
    assert rmse(fit(y[:200], x[:200]).forecast(x=x[200:]).estimate, y[200:]) < 0.45


def test_an_effect_levels_off_far_outside_the_covariates_past(rng):
    price = np.r_[20 + rng.normal(0, 1e-3, 90), np.full(5, 18)]
    found = fit(100 + rng.normal(0, 5, 90), pd.DataFrame({"price": price[:90]}))
    with pytest.warns(bw.DataWarning, match="'price' is far outside"):
        ahead = found.forecast(x=pd.DataFrame({"price": price[90:]}))
    assert (abs(ahead.estimate - 100) < 50).all() and (ahead.upper < 200).all()
    assert (ahead.sd > 10).all()


def test_a_lockdown_that_has_ended_is_forgotten(rng):
    level = np.full(120, 500.0)
    level[70:78] *= [0.1, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9]
    truth = level * (1 + 0.2 * np.sin(np.pi * np.arange(120) / 6))
    y = dated(truth * np.exp(rng.normal(0, 0.03, 120)))
    ahead = fit(y[:108]).forecast(12)
    assert rmse(ahead["median"], truth[108:]) < 15  # the noise's own sd
    assert (ahead.upper - ahead.lower).mean() < 3 * 3.29 * 15


def test_a_run_of_panic_buying_does_not_widen_the_next_years_band(rng):
    clean = dated(300 + rng.normal(0, 8, 150), "W")
    y = clean + np.pad([100, 300, 350, 200, 60], (110, 35))
    without, with_panic = (fit(own).forecast(20) for own in (clean, y))
    widths = [(own.upper - own.lower).mean() for own in (without, with_panic)]
    assert widths[1] < 1.3 * widths[0] and abs(with_panic["median"] - 300).max() < 8


def test_spikes_that_recur_are_forecast_to_recur(rng):
    spikes = np.r_[rng.random(397) < 0.06, [False] * 3]
    ahead = fit(50 + rng.normal(size=400) + 30 * spikes).forecast(40, keep_draws=True)
    assert np.mean(paths(ahead) > 56) == pytest.approx(spikes.mean(), rel=0.25)


def test_an_outlier_is_found_however_many_rows_there_are(rng):
    y = 100 + 10 * np.sin(np.pi * np.arange(60) / 6) + rng.normal(size=60)
    y[26] *= 10
    for rows in (36, 59):
        found = fit(dated(y[:rows]))
        assert found.events()["kind"].tolist() == ["outlier"]
        assert (found.forecast(12).upper < 118).all()


@pytest.mark.long
def test_a_series_returns_to_its_mean_and_a_calm_ends():
    ahead = fit(bw.datasets.nyc_wind().JFK_speed[:1000], period=24).forecast(24, keep_draws=True)
    assert np.mean(paths(ahead)[:, -1] == 0) < 0.12


@pytest.mark.parametrize("seed", range(3))
def test_two_rare_zeros_at_the_end_are_no_closure(seed):
    """Zeros have come in pairs before, and every pair has ended."""
    y = 20 + np.random.default_rng(seed).normal(size=700)
    y[np.add.outer([90, 260, 330, 520, 698], [0, 1])] = 0
    forecaster = bw.Forecaster(period=1, family="continuous")
    with short_chains():
        ahead = forecaster.fit(y, seed=seed, draws=392).forecast(24, keep_draws=True)
    assert (paths(ahead)[:, -1] == 0).mean() < 0.3


def test_a_smooth_wander_is_not_taken_for_events(rng):
    wander = lfilter([1], [1, -1.5, 0.56], rng.normal(size=600))
    assert fit(dated(100 + wander, "h")).events().empty


def test_a_year_that_was_hardly_seen_twice_does_not_take_up_a_shock(rng):
    y = dated(200 + rng.normal(0, 5, 470), "D")
    y.iloc[380:420] *= np.linspace(0.1, 0.95, 40)
    # In about one short run in ten, a chain starts with the shock in its year and keeps it there.
    years = [fit(y, seed=seed).components().estimate.sel(component="year") for seed in range(3)]
    assert np.median([abs(own[420] - own[380]) for own in years]) < 18  # a tenth of the recovery


@pytest.mark.parametrize("zeros", [1, 19, 60])
@pytest.mark.long
def test_zeros_before_a_launch_change_nothing(rng, zeros):
    growth = np.round(100 + 10 * np.arange(40) + rng.normal(0, 5, 40))
    ahead = fit(dated(np.r_[np.zeros(zeros), growth])).forecast(6)
    assert_allclose(ahead["median"], 100 + 10 * np.arange(40, 46), rtol=0.04)


def test_a_closed_shop_sells_nothing(rng):
    is_open = rng.random(150) > 0.12
    is_open[[142, 147]], is_open[[141, 146]] = False, True
    y = dated(is_open * (400 + np.arange(150) + rng.normal(0, 20, 150)), "D")
    x = dated(is_open, "D").to_frame("open")
    found = fit(y[:140], x[:140])
    ahead = found.forecast(x=x[140:])
    assert (ahead.upper[[2, 7]] == 0).all() and (abs(ahead.estimate[[1, 6]] - 543) < 30).all()
    assert_allclose(found.components().estimate.sum("component"), y[:140], atol=4 * 20)


def test_closed_weekends_draw_no_advice(rng):
    y = (100 + np.arange(140) + rng.normal(0, 4, 140)) * np.tile([1, 1, 1, 1, 1.2, 0, 0], 20)
    found = fit(dated(y, "D", "2024-01-01"))
    assert found.check()["ok"].all() and (found.forecast(7).upper[5:] == 0).all()


def test_a_limit_is_noticed_and_its_remedy_keeps_the_paths_within_it(rng):
    y = np.minimum(100, 60 + 0.5 * np.arange(90) + rng.normal(0, 2, 90)).round()
    assert fit(y).check().loc["limit", "remedy"].endswith("give bounds=(None, 100).")
    assert not fit(y).check().loc["limit", "ok"]
    bounded = fit(y, bounds=(None, 100))
    ahead = bounded.forecast(10, keep_draws=True)
    assert ahead.draws.max() == 100 and (ahead["median"] == 100).all()
    assert bounded.check()["ok"].all()
    with pytest.raises(bw.InputError, match="outside the bounds"):
        fit(y, bounds=(None, 99))


def test_a_limit_is_noticed_in_a_long_series_of_coarse_readings(rng):
    y = np.minimum(6 * np.round(rng.normal(16.5, 2, 700)) + 4, 100)
    with pytest.warns(bw.CheckWarning, match=r"bounds=\(None, 100\)"):
        bw.Forecaster(period=1).fit(y, **RUN)


def test_half_a_year_of_warming_need_not_go_on(rng):
    truth = 10 - 14 * np.cos(2 * np.pi * (np.arange(365) - 20) / 365)
    y = dated(truth + lfilter([1], [1, -0.6], rng.normal(0, 3, 365)), "D")
    winter = fit(y[:215]).forecast(150).isel(time=-1)
    assert winter.lower < truth[-1] < winter.upper


def test_rare_rain_gets_no_deluge(rng):
    y = dated((rng.random(550) < 0.1) * rng.gamma(0.6, 0.4, 550), "D")
    ahead = paths(fit(y, family="continuous").forecast(90, keep_draws=True))
    assert np.quantile(ahead.max(axis=1), 0.99) < 10 * y.max()


def test_the_summary_gives_each_holidays_effect_in_the_series_units(rng):
    y = dated(200 + rng.normal(0, 3, 300), "D")
    days = {"fair": y.index[10::40], "strike": y.index[25::50]}
    y[days["fair"]] += 50
    y[days["strike"]] -= 80
    table = fit(y, holidays=days).summary().tables["Effects of holidays"]
    found = table["effect"].str.split().str[0].astype(float)
    assert_allclose(found[["fair", "strike"]], [50, -80], atol=STANDARD_ERRORS * 3 / np.sqrt(6))


def test_a_missing_season_fails_a_season_ahead_and_its_remedy_works(rng):
    y = dated(50 + np.resize(rng.normal(0, 6, 12), 150))
    y += rng.normal(size=150)
    skill = fit(y, period=1).check().loc["skill"]
    assert not skill["ok"] and skill["remedy"] == "Use period=12."
    assert fit(y, period=12).check()["ok"].all()


def test_a_sensor_that_was_once_stuck_fails_and_a_shorter_history_mends_it(rng):
    y = 100 + np.repeat([1, 0.05, 1, 1, 1, 1], 80) * rng.normal(size=480)
    table = fit(y, period=12).check()
    assert table.loc[~table["ok"], "remedy"].str.startswith("Lower history").any()
    assert fit(y, period=12, history=140).check()["ok"].all()


def test_a_series_that_alternates_fails_and_a_longer_memory_mends_it(rng):
    y = 50 + lfilter([1], [1, 0.7], rng.normal(size=280))
    memory = fit(y, period=1).check().loc["memory"]
    assert not memory["ok"] and memory["remedy"] == "Give terms=bw.terms.Memory(levels=5)."
    assert fit(y, period=1, terms=bw.terms.Memory(levels=5)).check()["ok"].all()


def test_terms_join_the_preset_or_take_the_place_of_its_own(rng):
    x = pd.DataFrame(rng.uniform(-1, 1, (130, 2)), columns=["price", "rain"])
    y = 20 + np.where(np.arange(130) < 60, -3, 3) * x["price"] + x["rain"] + rng.normal(0, 0.2, 130)
    found = fit(y[:120], x[:120], period=1, terms=Varying("price") + Season(5, name="shift"))
    names = ["trend", "events", "memory", "linear", "packets", "varying", "shift"]
    assert found.components().component.to_numpy().tolist() == names
    varying = found.components().sel(component="varying").estimate
    assert rmse(varying, (np.where(np.arange(130) < 60, -3, 3) * x["price"])[:120]) < 0.6
    assert len(found.plot_components().axes) == len(names) + 1


def test_an_update_of_a_saved_fit_is_the_fit_of_all_the_rows(rng, tmp_path):
    y = dated(50 + rng.normal(size=80).cumsum(), "D")
    fit(y[:70]).save(tmp_path / "fit.nc")
    with short_chains():
        updated = bw.load(tmp_path / "fit.nc").update(y[70:], seed=0)
        whole = bw.Forecaster().fit(y, **RUN | {"seed": updated.sampling.seed})
    xr.testing.assert_identical(updated.forecast(5), whole.forecast(5))
    with pytest.raises(bw.InputError, match="overlaps"):
        updated.update(y[75:])


def test_a_fit_without_terms_says_so(rng):
    found = fit(rng.poisson(1, 40), family="counts")
    for ask in (found.components, found.events):
        with pytest.raises(bw.InputError, match="family='auto'"):
            ask()
    with short_chains():
        assert len(found.update([1, 0, 2]).y) == 43


def test_the_model_of_counts_gains_weight_with_the_zeros(rng):
    rare, common = (fit(np.r_[4, 0, rng.poisson(rate, 60)], period=1) for rate in (0.3, 3.5))
    assert rare.members[int(rare.weights.argmax())].settings == {"scale": "counts"}
    assert common.members[int(common.weights.argmax())].settings == {"scale": "learned"}
    assert (paths(common.forecast(5, keep_draws=True)) % 1 == 0).all()


@pytest.mark.long
def test_a_positive_series_that_is_adjusted_to_below_zero_draws_a_warning(rng):
    level = np.where(np.arange(96) // 12 == 5, 30.0, 1000.0)
    y = dated(level * (1 + 0.5 * np.sin(np.pi * np.arange(96) / 6)) * rng.uniform(0.97, 1.03, 96))
    with short_chains():
        raw, logged = (bw.Decomposition(log=log).fit(y, seed=0, draws=60) for log in (False, True))
    with pytest.warns(bw.DataWarning, match="log=True"):
        raw.seasonally_adjusted()
    assert logged.seasonally_adjusted().estimate.min() > 0


def test_a_prior_on_smoothing_draws_the_two_sds_to_its_constant(rng):
    y, sure = 50 + rng.normal(size=30), pm.Categorical.dist(np.eye(17)[2])
    model = bw.Forecaster(priors={"smoothing": sure}).build(y)
    point = model.initial_point() | {"noise_variance_log__": np.array(0.0)}
    with interpreted():
        pull = model.compile_logp(model.potentials)
    logs = smoothing.LOG_RATIOS[2] + np.array([-0.5, 0, 0.5])
    assert np.argmax([pull(point | {"memory_sd_log__": log}) for log in logs]) == 1
    released = {
        "effects",
        "effect_variance",
        "smoothing",
        "weights",
        "noise_variance",
        "noise_steps",
    }
    assert released <= set(posterior_of(fit(y).idata))


@given(st.floats(0.01, 0.99), st.floats(0.1, 1e4))
def test_the_scale_is_undone_by_its_inverse_and_goes_on_as_a_line(power, value):
    scale = PowerScale(None, 0.01, 30.0, 1e4, 2.0)
    assert scale.inverse(scale.forward(value, power), power) == pytest.approx(value, rel=1e-8)
    beyond = scale.inverse(scale.forward(1e4, power) + np.array([-1e-4, 0, 1, 2]), power)
    assert_allclose(np.diff(beyond) / [1e-4, 1, 1], beyond[3] - beyond[2], rtol=1e-3)


@pytest.mark.long
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(11, 70), st.integers(0, 1000))
def test_one_more_row_other_units_or_rounding_hardly_move_a_forecast(rows, seed):
    rng, time = np.random.default_rng(seed), np.arange(rows)
    y = 100 + 0.3 * time + 4 * np.sin(np.pi * time / 6) + rng.normal(size=rows)

    def ahead(values, steps=6):
        with warnings.catch_warnings(action="ignore"):
            return bw.Forecaster().fit(dated(values), seed=seed).forecast(steps)

    plain = ahead(y)
    # A fit has at least 100 effective draws, and a median errs by 1.25 sds over their root.
    sd = (plain.upper - plain.lower).to_numpy() / 3.29
    limit = STANDARD_ERRORS * np.sqrt(2) * 1.25 * sd / np.sqrt(100)
    median = plain["median"].to_numpy()
    for other in (ahead(1e-4 * y) / 1e-4, ahead(y.round(1))):
        assert (np.abs(other["median"].to_numpy() - median) < limit).all()
    # A row that falls where it was expected tells nothing new about the rows after it.
    longer = ahead(np.r_[y, median[0]], 5)["median"].to_numpy()
    assert (np.abs(longer - median[1:]) < limit[1:]).all()


def test_a_holiday_that_was_seen_once_is_no_outlier(rng):
    y = dated(500 + rng.normal(0, 10, 120), "D")
    quiet = {f"day {k}": [y.index[k]] for k in range(10, 120, 20)}
    y.iloc[[25, 45, 85]] -= [200, 180, 220]
    y.iloc[65] = np.nan
    found = fit(y, period=7, holidays=quiet | {"fair": [y.index[45], "2010-05-03"]})
    assert found.events()["start"].tolist() == list(y.index[[25, 85]])
    assert found.components().sel(component="events").sd[65] < 10
    assert found.forecast(3)["median"][2] == pytest.approx(320, abs=40)

"""Channels that are bounded, often zero, wild or circular."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayeswave as bw
from tests.helpers import assert_within, short_chains


def fit(x, **settings):
    with short_chains():
        return bw.Imputer(**settings).fit(x, seed=0, engine="direct", draws=80, tune=30)


def ar1(rng, rows, rho=0.9):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows))


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


@pytest.mark.long
def test_rain_and_sunshine(rng, tmp_path):
    hour, damp = np.arange(1000) % 24, ar1(rng, 1000)
    table = {
        "rain": np.where(damp > 1.2, rng.lognormal(1, 1.3, 1000), 0),
        "sun": np.maximum(0, -np.cos(2 * np.pi * hour / 24)) * 700 / (1 + np.exp(damp)),
        "humidity": 70 + 9 * damp + rng.normal(size=1000),
    }
    truth = pd.DataFrame(table, pd.date_range("2024-05", periods=1000, freq="h"))
    gaps = rng.random(truth.shape) < 0.1
    with short_chains():  # the mean of heavy-tailed draws needs the usual number of them
        bw.Imputer().fit(truth.mask(gaps), seed=0).save(tmp_path / "fit.nc")
    found = bw.load(tmp_path / "fit.nc")
    answer, lines = (
        found.imputed(keep_draws=True),
        truth.mask(gaps).interpolate(limit_direction="both"),
    )
    assert answer.draws.min() == 0 and not answer.upper[hour < 5, 1].any()
    for p in range(3):
        assert rms((answer.estimate - truth)[gaps[:, p], p]) <= 1.05 * rms(
            (lines - truth).iloc[gaps[:, p], p]
        )
    assert "rain is often exactly 0" in found.summary()
    whole = found.to_arviz(keep_draws=20)
    assert np.isfinite(whole["log_likelihood"]["y"]).all()
    dry = whole["posterior_predictive"]["y"].sel(channel="rain") == 0
    assert dry.mean() == pytest.approx(np.mean(truth.rain == 0), abs=0.03)


def test_one_wild_value_spoils_nothing(rng):
    x = 50 + ar1(rng, 500)[:, None] + 0.2 * rng.normal(size=(500, 2))
    holed = x.copy()
    holed[199, 0], holed[198, 1], holed[200, :], holed[199, 1] = np.nan, np.nan, np.nan, 9999
    found = fit(holed)
    answer = found.imputed()
    assert answer.estimate[199, 1] == 9999 and "wild at row 199" in found.summary()
    assert (abs(answer.estimate - x) <= 4 * answer.sd).values[np.isnan(holed)].all()
    assert answer.sd.max() < 1


def test_directions_pass_through_north(rng):
    truth = 25 * ar1(rng, 400, 0.95) % 360
    gaps = rng.random(400) < 0.15
    found = fit(pd.Series(truth, name="vane").mask(gaps), circular="vane")
    answer = found.imputed(keep_draws=True).isel(time=gaps, channel=0)
    errors = (answer.estimate - truth[gaps] + 180) % 360 - 180
    # Between two neighbours the error's sd is 25 sqrt((1 - 0.95^2) / (1 + 0.95^2)), or 5.7 degrees.
    assert rms(errors) < 1.4 * 5.7 and (answer.upper - answer.lower).max() < 45
    assert answer.draws.min() >= 0 and answer.draws.max() < 360
    with short_chains():
        scores = found.self_check()
    assert scores.rmse.item() < 2 * 5.7 and scores.linear_rmse.item() < 2 * 5.7


def test_the_baselines_error_widens_the_band(rng):
    """White noise about twelve free means, each known from two values: 1 + 1/2 of its variance."""
    x = np.tile(rng.normal(0, 20, 12), 60).reshape(60, 12) + rng.normal(size=(60, 12))
    x[2:, 5] = np.nan
    answer = fit(x.ravel(), period=12, memory=1).imputed()
    # The noise's sd comes from 660 values, and each fill's from 160 draws.
    found = rms(answer.sd.values[answer.filled.values])
    assert_within(found, np.sqrt(1.5), np.sqrt(1.5 / 2 * (1 / 660 + 1 / 9 / 160 + 1 / 160 / 58)))


def test_the_score_prefers_the_right_period(rng):
    x = 4.0 * (np.arange(400) % 10) + rng.normal(size=400)
    x[rng.random(400) < 0.1] = np.nan
    with short_chains():
        assert fit(x, period=10, memory=1).score() < fit(x, period=1, memory=1).score() / 2


def test_a_total_gives_its_missing_part(rng):
    """The parts are skewed, but a bend in any of them would spoil their sum."""
    parts = np.exp(0.6 * np.column_stack([ar1(rng, 800), ar1(rng, 800)]))
    table = np.column_stack([parts, parts.sum(axis=1) + rng.normal(0, 0.01, 800)])
    gaps = np.abs(np.arange(800) % 200 - 124) < 24
    table[gaps, 0] = np.nan
    assert rms(fit(table).imputed().estimate[gaps, 0] - parts[gaps, 0]) < 0.02


def test_fills_follow_the_local_clock(rng):
    hours = pd.date_range("2024-03-03", "2024-04-01 23:00", freq="h", tz="Europe/Berlin")
    truth = pd.Series(rng.normal(100, 2, len(hours)) * (abs(hours.hour - 12) < 5), hours)
    holed = truth.copy()
    holed.iloc[-40:-30] = np.nan
    assert rms((fit(holed).imputed().estimate[:, 0] - truth.to_numpy())[-40:-30]) < 5


def test_a_constant_channel_tells_nothing_and_stays_constant():
    table = pd.DataFrame({"a": np.random.default_rng(0).normal(size=300), "b": 1.0})
    table.iloc[200:212, 0] = table.iloc[[0, 50, 205], 1] = np.nan
    answer = fit(table).imputed(keep_draws=True)
    assert answer.sd[200:212, 0].mean() > 0.7 and (answer.draws[..., 1] == 1).all()


def test_a_meter_never_runs_backwards_and_keeps_its_daily_cycle(rng):
    use = rng.gamma(20, 1 / 20, 600) * (1.1 + np.sin(2 * np.pi * np.arange(600) / 24))
    truth = pd.Series(5000 + use.cumsum(), pd.date_range("2024", periods=600, freq="h"))
    holed = truth.copy()
    holed.iloc[np.r_[:3, 100:130, 300, 302, 400:420, -6:0]] = np.nan
    found = fit(holed)
    answer = found.imputed(keep_draws=True).isel(channel=0)
    assert (answer.draws.diff("time") >= 0).all() and "never falls" in found.summary()
    lines = holed.interpolate(limit_direction="both")
    assert rms(answer.estimate - truth.to_numpy()) < rms(lines - truth) / 3
    predicted = found.to_arviz(keep_draws=20)["posterior_predictive"]["y"]
    assert abs(predicted - answer.estimate).max() < 3
    free = fit(holed, bounds=(None, None))
    assert "never falls" not in free.summary()


def test_an_index_that_touches_100_once_is_not_capped(rng):
    y = np.linspace(70, 100, 40) + rng.normal(0, 0.2, 40)
    with short_chains():
        fit = bw.Imputer().fit(np.r_[y / y[-1] * 100, np.full(10, np.nan)], seed=0, draws=50)
    assert fit.imputed().estimate[-1] > 104


def test_repeated_codes_are_faults_and_no_floor(rng):
    x = 900 + 150 * ar1(rng, 100, 0.5)
    x[45:50], x[[20, 21, 60, 80]] = np.nan, -9999
    with pytest.warns(bw.DataWarning, match="code for missing"):
        found = fit(x)
    answer = found.imputed().isel(time=slice(45, 50))
    assert answer.lower.min() > 400 and answer.upper.max() < 1400 and "wild" in found.summary()


@pytest.mark.parametrize("gap", [slice(500, 800), slice(900, None)])
def test_draws_in_a_long_gap_do_not_explode(rng, gap):
    """A smooth series whose variance comes in bursts leaves each segment's slopes loose."""
    bursts = np.exp(np.repeat(rng.normal(size=50), 24))
    x = lfilter([1], [1, -1.8, 0.81], bursts * rng.standard_t(3, 1200))
    x[gap] = np.nan
    draws = fit(x).imputed(keep_draws=True).draws
    assert abs(draws).max() < 10 * np.nanmax(abs(x))


def test_a_code_in_the_first_row_spoils_nothing(rng):
    answer = fit(np.r_[-9999, np.nan, rng.normal(5, 1, 80)]).imputed()
    assert answer.estimate[0] == -9999 and answer.lower[1] < 5 < answer.upper[1] < 10


def test_more_channels_than_rows_are_not_taken_for_exact_relations(rng):
    truth, gaps = rng.normal(size=(12, 20)), rng.random((12, 20)) < 0.15
    answer = fit(np.where(gaps, np.nan, truth)).imputed()
    covered = bw.metrics.coverage(np.where(gaps, truth, np.nan), answer.lower, answer.upper)
    assert_within(covered, 0.9, np.sqrt(0.9 * 0.1 / gaps.sum()))

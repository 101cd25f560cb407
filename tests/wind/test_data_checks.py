import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from tests.wind.sites import BRIEF, YEAR, ar1, site

X, DIRECTION, Y = site(2)
brief_chains = pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")


def lines(y=Y[:YEAR], x=X, direction=DIRECTION, **settings):
    return bw.SectorRegression(**settings).fit(x, y, direction, seed=0)


def test_sound_data_pass_every_check():
    for seed in range(8):
        x, direction, y = site(5, seed)
        table = lines(
            y[: YEAR // (1 + seed % 4)].round(1), x.round(1), direction.round(-1)
        ).data_checks()
        assert table["ok"].all() and len(table) >= 8


@pytest.mark.parametrize("reading", [0.0, 0.35, 7.2, "jitter"])
def test_a_frozen_sensor_is_dated_and_left_out_unless_kept(rng, reading):
    y = Y[:YEAR].copy()
    y["2020-02-01":"2020-02-21"] = rng.uniform(0.2, 0.5, 504) if reading == "jitter" else reading
    with pytest.warns(
        bw.DataWarning, match="frozen or iced from 2020-02-01 to 2020-02-21.*left out"
    ):
        fit = lines(y)
    assert_allclose(fit.table, lines(Y[:YEAR].where(y == Y[:YEAR])).table)
    with pytest.warns(bw.DataWarning) as said:
        assert len(lines(y, keep_suspect=True).records.rows) == YEAR
    assert "kept" in str(said[0].message)


@brief_chains
def test_dry_spells_that_the_reference_shares_are_no_frozen_sensor(rng):
    wet = ar1(1500, 0.97, rng)
    x, y = (np.maximum(wet + 0.2 * rng.normal(size=1500) - 0.5, 0) for _ in "xy")
    assert len(bw.PacketRegression(method="stepwise", levels=1).fit(x, y).records.rows) == 1500


def test_a_frozen_reference_is_left_out_of_the_long_term():
    x, direction = X.copy(), DIRECTION.copy()
    x["2021-03"], direction["2021-07-01":"2021-07-09"] = 0.0, 123.0
    fit = lines()
    with pytest.warns(bw.DataWarning) as said:
        found = fit.predict(x, direction).estimate.to_series()
    assert ["2021-03-01" in str(said[0].message), "2021-07-01" in str(said[1].message)] == [
        True
    ] * 2
    assert found["2021-03"].isna().all() and found.count() == len(x) - 744


@pytest.mark.parametrize(
    ("code", "share"), [(99.99, 0.001), (99.99, 0.1), (9999, 0.05), (60, 0.01)]
)
def test_codes_are_left_out(rng, code, share):
    coded = rng.random(YEAR) < share
    with pytest.warns(bw.DataWarning, match=f"reads {code}, a code"):
        assert_allclose(lines(Y[:YEAR].mask(coded, code)).table, lines(Y[:YEAR].mask(coded)).table)


@pytest.mark.parametrize(("hours", "words"), [(1, "1 hour after"), (-8, "8 hours before")])
def test_a_clock_offset_is_measured(hours, words):
    with pytest.warns(bw.DataWarning, match=f"{words} the reference.*--timezone"):
        lines(Y[:YEAR].shift(hours))


def test_a_clock_that_was_wrong_for_some_months_is_dated():
    y = Y[:YEAR].where(Y.index[:YEAR].month < 11, Y.shift(3))
    with pytest.warns(bw.DataWarning, match="3 hours after the reference from 2020-1[01]"):
        lines(y)


@pytest.mark.parametrize("words", [r"steps down by 1\d% near 202[56]", r"drifts up by [23]\d%"])
def test_a_change_in_the_long_reference(words):
    x, direction, y = site(12)
    time = np.linspace(0, 1, len(x))
    factor = 1 - 0.15 * (time > 0.5) if "steps" in words else 1 + 0.3 * time
    with pytest.warns(bw.DataWarning, match=words):
        lines(y[:YEAR], x * factor, direction)


def test_a_step_within_the_campaign():
    with pytest.warns(
        bw.DataWarning, match=r"Relative to the reference, mast steps up.*2020-0[67]"
    ):
        lines(x=X * np.where(X.index < "2020-07", 1, 0.75))


def test_a_reference_without_skill():
    with pytest.warns(bw.DataWarning, match="next to no skill"):
        lines(site(seed=5)[2])


@pytest.mark.parametrize(("rule", "step"), [("D", "day"), ("MS", "month"), ("ME", "month")])
def test_means_beside_hours_are_paired_with_means(rule, step):
    with pytest.warns(bw.DataWarning, match=f"averaged into {step}s"):
        fit = lines(Y["2020"].resample(rule).mean(), sectors=1)
    mean = fit.long_term_mean(X, DIRECTION)
    assert mean.lower < Y.mean() < mean.upper and mean.sd < 0.02 * Y.mean()
    assert fit.predict(X, DIRECTION).sizes["time"] == len(Y.resample(rule).mean())


def test_a_reading_each_midnight_is_not_a_daily_mean():
    assert lines(Y[:YEAR:24]).predict(X, DIRECTION).sizes["time"] == len(X)


@brief_chains
@pytest.mark.parametrize("estimator", [bw.PacketRegression(), bw.SectorRegression()])
@pytest.mark.parametrize("step", ["day", "month"])
def test_means_without_a_direction(estimator, step):
    x, _, y = site(6)
    x, means = bw.to_means(x, step), bw.to_means(y, step)
    fit = estimator.fit(x, means["2020"], **BRIEF)
    mean = fit.long_term_mean(x)
    assert abs(mean.estimate - y.mean()) < 3 * mean.sd < 0.1 * y.mean()
    with pytest.raises(bw.InputError, match="understate its energy"):
        fit.wind_resource(x)


def test_components_give_the_fit_of_their_speed_and_direction():
    angle = np.radians(DIRECTION)
    x = pd.DataFrame({"U50M": -X * np.sin(angle), "V50M": -X * np.cos(angle)})
    assert_allclose(
        lines(x=x, direction=None).predict(x).estimate, lines().predict(X, DIRECTION).estimate
    )


@brief_chains
def test_temperature_beside_a_speed_may_fall_below_zero(rng):
    cycle = 10 - 7 * np.cos(2 * np.pi * X.index.day_of_year / 365.25)
    x = pd.DataFrame(
        {"node": X, "T": cycle + 3 * ar1(len(X), 0.95, rng), "other": 1.1 * X.shift(1)}
    )
    fit = bw.PacketRegression(levels=1).fit(
        x["2020-06":"2020-08"], Y["2020-07"], DIRECTION, **BRIEF
    )
    assert fit.records.speeds.tolist() == [True, False, True] and x["T"].min() < 0
    assert np.isfinite(fit.predict(x[:2000], DIRECTION).estimate).all()


def test_errors_name_the_flag():
    with pytest.raises(bw.InputError, match="--hourly"):
        lines(Y[:500].resample("10min").ffill())
    with pytest.raises(bw.InputError, match="--reference-timezone"):
        lines(Y.tz_localize("UTC"))
    with pytest.raises(bw.InputError, match="--average day"):
        lines(x=X.resample("D").mean(), direction=None)


def test_weekly_means_radians_and_a_wrong_day_are_reported():
    with pytest.warns(bw.DataWarning) as said:
        lines(Y.resample("W").mean()[:-1])
    assert any("means of 7 days" in str(warning.message) for warning in said)
    with pytest.warns(bw.DataWarning, match="radians"):
        lines(direction=np.radians(DIRECTION))
    with pytest.warns(bw.DataWarning) as said:
        lines(Y[:YEAR].shift(24))
    assert any("24 hours after" in str(warning.message) for warning in said)


def test_a_new_references_faults_are_reported_even_if_they_are_kept():
    frozen = X.copy()
    frozen["2021-02-01":"2021-02-21"] = 7.2
    with pytest.warns(bw.DataWarning, match="frozen or iced from 2021-02-01.*kept"):
        hours = lines(keep_suspect=True).predict(frozen, DIRECTION)
    assert hours.estimate.notnull().all()

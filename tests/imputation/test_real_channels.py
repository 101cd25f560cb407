"""Channels that are bounded, often zero, wild or circular."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.imputation.conditioning import draw_depths
from bayeswave.imputation.links import find_bounds, find_link
from tests.helpers import assert_mean_close, short_chains


def fit(x, **settings):
    with short_chains():
        return bw.Imputer(**settings).fit(x, seed=0, engine="direct", draws=80, tune=30)


def ar1(rng, rows, rho=0.9):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=rows))


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


def test_rain_and_sunshine(rng, tmp_path):
    hour, damp = np.arange(1000) % 24, ar1(rng, 1000)
    table = {
        "rain": np.where(damp > 1.2, rng.lognormal(1, 1.3, 1000), 0),
        "sun": np.maximum(0, -np.cos(2 * np.pi * hour / 24)) * 700 / (1 + np.exp(damp)),
        "humidity": 70 + 9 * damp + rng.normal(size=1000),
    }
    truth = pd.DataFrame(table, pd.date_range("2024-05", periods=1000, freq="h"))
    gaps = rng.random(truth.shape) < 0.1
    fit(truth.mask(gaps)).save(tmp_path / "fit.nc")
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
        assert found.self_check().rmse.item() < 2 * 5.7


def test_the_baselines_error_matters_in_long_gaps_alone(rng):
    x = 5 * np.sin(2 * np.pi * np.arange(150) / 24) + ar1(rng, 150)
    x[20], x[60:100] = np.nan, np.nan
    effects = np.sqrt(np.sum(fit(x, period=24).baseline_effects ** 2, axis=0))
    assert effects[20] > 10 * effects[0] > 0


def test_the_score_prefers_the_right_period(rng):
    x = 4.0 * (np.arange(400) % 10) + rng.normal(size=400)
    x[rng.random(400) < 0.1] = np.nan
    with short_chains():
        assert fit(x, period=10, memory=1).score() < fit(x, period=1, memory=1).score() / 2


def test_a_censored_value_has_its_truncated_normal(rng):
    """The errors x[t] - x[t - 1] / 2 are standard normal, and the middle row lies below zero."""
    model = np.array([1, -0.5]).reshape(1, 2, 1, 1), np.zeros((1, 1)), np.array([3])
    depths, draws = np.ones(1), []
    for _ in range(2000):
        x = np.array([[1.0], [-depths[0]], [2.0]])
        draw_depths(x, np.array([1]), np.array([-1.0]), depths, model, rng)
        draws.append(-depths[0])
    mean, sd = 1.5 / 1.25, 1.25**-0.5
    assert_mean_close(np.array([draws]), stats.truncnorm.mean(-np.inf, -mean / sd, mean, sd))


@given(st.integers(0, 10_000), st.floats(-3, 1.5), st.sampled_from([1, 2, 4]))
def test_a_link_gives_back_the_values_and_keeps_its_bounds(seed, floor, power):
    rng, rows = np.random.default_rng(seed), np.arange(200)
    x = np.maximum(ar1(rng, 200) - floor, 0) ** power
    link = find_link(x, *find_bounds(x), 1)
    assert_allclose(link.value(link.latent(x), rows), x, atol=1e-7 * x.max())
    assert link.value(np.full(200, -1e3), rows).min() >= 0 or not x.any()


def test_an_index_that_touches_100_once_is_not_capped(rng):
    y = np.linspace(70, 100, 40) + rng.normal(0, 0.2, 40)
    with short_chains():
        fit = bw.Imputer().fit(np.r_[y / y[-1] * 100, np.full(10, np.nan)], seed=0, draws=50)
    assert fit.imputed().estimate[-1] > 104

"""The answers of an additive model, against simulated truth."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import bayeswave as bw
from bayeswave.core.stack import as_dataset, pm, posterior_of
from bayeswave.families import FAMILIES
from bayeswave.terms import Events, Linear, Memory, Packets, Season, Trend, Varying, Wavelet
from tests.helpers import (
    assert_mean_close,
    assert_within,
    interpreted,
    limit_for_largest,
    model_values,
    short_chains,
)

WEEK = np.array([0.3, 0.0, 0.0, 0.3, 0.9, 1.2, -2.7])


def daily(values, **options):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values)), **options)


def fit(terms, y, x=None, draws=100, seed=0, **settings):
    with short_chains():
        return bw.AdditiveModel(terms, **settings).fit(y, x, seed=seed, draws=draws, tune=80)


def test_a_linear_model_has_its_closed_form(rng):
    """With the noise's sd known, the posterior of the intercept and a slope is normal."""
    x, y = rng.normal(size=30), rng.normal(size=30)
    priors = {"mean": 0.0, "spread": 0.1, "linear_sd": 0.2, "resolution": 1e-6}
    found = fit(Linear(), y, x, 1000, priors=priors)
    design, sigma = np.c_[np.ones(30), x - x.mean()], found.posterior["sigma"].to_numpy()
    precision = design.T @ design / sigma[..., None, None] ** 2 + np.diag([0.4**-2, 0.2**-2])
    mean = np.linalg.solve(precision, (design.T @ y / sigma[..., None] ** 2)[..., None])[..., 1, 0]
    slope = found.response("x", keep_draws=True).draws.to_numpy()[..., 0]
    scores = (slope - mean) / np.sqrt(np.linalg.inv(precision)[..., 1, 1])
    assert_mean_close(np.stack([scores, scores**2], axis=-1), [0, 1])


def test_each_event_is_named_once(rng):
    y = daily(30 + rng.normal(size=400))
    y.iloc[80] += 15
    y.iloc[150:171] -= 10
    y.iloc[300:] += 8
    found = fit(Trend() + Events(), y)
    events = found.events()
    assert list(events.kind) == ["outlier", "episode", "shift"]
    assert list(events.start) == list(events.index) == list(y.index[[80, 150, 300]])
    assert list(events.end[:2]) == list(y.index[[80, 170]]) and pd.isna(events.end.iloc[2])
    assert_within(events.estimate, [15, -10, 8], (events.upper - events.lower) / 3.29)
    assert "from 2024-05-30 to 2024-06-19" in found.summary()


def test_a_series_without_events_has_an_empty_table(rng):
    events = fit(Trend() + Events(), daily(rng.normal(size=100))).events()
    assert events.empty and list(events) == [
        *["kind", "start", "end", "probability", "estimate", "lower", "upper"]
    ]


def test_the_response_is_by_lag_and_in_the_columns_own_units(rng):
    weights, rain = np.array([0.0, 0.3, 0.3, 0.1, 0.1, 0, 0, 0]), rng.gamma(1, 10, 600)
    y = np.convolve(rain, weights)[:600] + signal.lfilter([1], [1, -0.7], rng.normal(size=600))
    table = pd.DataFrame({"rain": rain, "remark": "none"})
    found = fit(
        Trend() + Packets("rain", levels=3) + Memory(levels=1), y[8:], table[8:].reset_index()
    )
    by_lag, summed = found.response("rain"), found.response("rain", cumulative=True)
    assert_within(by_lag.estimate, weights, np.hypot(by_lag.sd, 1e-3), limit_for_largest(8))
    assert_allclose(summed.estimate, by_lag.estimate.cumsum())


def test_a_varying_coefficient_beside_a_varying_scale(rng):
    rows, x = np.arange(400), pd.DataFrame({"market": rng.normal(size=400)})
    slope, sd = np.where(rows < 250, 0.5, 1.5), np.where(rows < 120, 0.2, 0.8)
    found = fit(Varying(), slope * x.market + sd * rng.normal(size=400), x, scale=Wavelet())
    assert np.abs(found.coefficients().estimate.sel(term="market") - slope).mean() < 0.15
    assert np.abs(np.log(found.noise().estimate / sd)).mean() < 0.2


def test_the_impact_of_a_change_at_a_known_date(rng):
    control = daily(100 + 3 * np.sin(np.arange(130) / 5) + rng.normal(size=130), name="control")
    y = 1.2 * control + rng.normal(size=130) + 4 * (np.arange(130) >= 100)
    y.iloc[110] = np.nan
    found = fit(Trend() + Linear("control"), y[:100], control)
    each, total = (found.impact(y[100:], control, summed) for summed in (False, True))
    assert_within(total.estimate[-1], 4 * 29, total.sd[-1])
    assert np.isnan(each.estimate[10]) and total.estimate[10] == total.estimate[9]
    assert_array_equal(found.impact(y[105:], control).estimate[5:], each.estimate[5:])


@pytest.mark.parametrize(("jump", "is_carried"), [(0, True), (30, False)])
@pytest.mark.long
def test_an_update_is_a_fit_of_all_the_rows(rng, jump, is_carried):
    """New rows that change the noise's scale make the carried draws drift, and whole chains run."""
    y = daily(0.3 * rng.normal(size=306).cumsum() + WEEK[np.arange(306) % 7] + rng.normal(size=306))
    y.iloc[301] += jump
    model = bw.AdditiveModel(Trend() + Season(7))
    with short_chains():
        updated, whole = model.fit(y[:300], seed=0).update(y[300:]), model.fit(y, seed=1)
    assert (updated.sampling.draws < whole.sampling.draws) == is_carried
    ours, theirs = (one.forecast(3, keep_draws=True) for one in (updated, whole))
    assert ours.time.equals(theirs.time)
    assert_mean_close(ours.draws, theirs.estimate, theirs.sd / np.sqrt(500))
    noise = whole.noise()
    assert_mean_close(updated.noise(keep_draws=True).draws, noise.estimate, noise.sd / np.sqrt(300))


def test_censored_values_stand_for_all_beyond_their_bound(rng):
    x = rng.normal(size=400)
    found = fit(Linear(), np.maximum(2 * x + rng.normal(size=400), 0), x, bounds=(0, None))
    assert_within(found.response("x").estimate, 2, found.response("x").sd)
    assert found.forecast(x=[-1.5, 1.5], keep_draws=True).draws.min() == 0


def test_a_held_price_does_not_drive_the_noise_to_zero():
    price = np.repeat([9.99, 10.49, 9.49, 10.99], 40)
    settings = {"family": "student", "scale": Wavelet()}
    fits = [fit(Trend() + Events(), price, seed=seed, **settings) for seed in range(3)]
    assert all(own.noise().lower.min() > 1e-3 for own in fits)
    # About one short run in ten draws these steps from an episode and two shifts.
    assert sum(list(own.events().start) == [40, 80, 120] for own in fits) >= 2


def test_a_long_run_of_zeros_does_not_freeze_the_chains(rng):
    sales = np.r_[rng.poisson(8, 40), np.zeros(60)]
    found = fit(Trend(), sales, family="poisson")
    assert (posterior_of(found.idata)["intercept"].diff("draw") != 0).mean() > 0.4
    assert found.forecast(3)["median"].max() == 0


@pytest.mark.parametrize(
    "settings",
    [
        *({"family": family} for family in FAMILIES),
        {"family": "student", "log": True, "scale": Wavelet(levels=1)},
        {"log": True, "bounds": (2, 6)},
        {"family": "poisson", "bounds": (None, 6)},
    ],
    ids=str,
)
def test_the_log_likelihood_is_the_pymc_models(rng, settings):
    y = np.clip(1.0 + rng.poisson(3, 40), 2, 6)
    y = np.where(np.arange(40) == 7, np.nan, y % 2 if "bernoulli" in settings.values() else y)
    found = fit(Trend(), y, draws=5, **settings)
    model, trace = found.pymc_model, posterior_of(found.idata)
    point = {key: values[0, 0] for key, values in model_values(model, trace).items()}
    with interpreted():
        theirs = model.compile_fn(
            model.logp(model["y"], sum=False), inputs=model.value_vars, on_unused_input="ignore"
        )(point)[0]
    assert_allclose(as_dataset(found.idata["log_likelihood"])["y"][0, 0], theirs, atol=1e-5)


@pytest.mark.parametrize("gaps", [[], [5]], ids=["whole", "with a gap"])
def test_a_forecast_is_the_pymc_models_own_prediction(rng, gaps):
    x = daily(np.clip(rng.normal(size=66), -1, 1), name="x")
    y = daily(np.exp(0.1 * rng.normal(size=60).cumsum() + WEEK[np.arange(60) % 7] / 5 + x[:60] / 4))
    y.iloc[gaps] = np.nan
    found = fit(Trend() + Season("week") + Packets(levels=1) + Events(), y, x, 150, log=True)
    ours = found.forecast(6, x, keep_draws=True)
    with found.pymc_model, interpreted():
        bw.blocks.set_time(x.index[60:], x[60:])
        theirs = pm.sample_posterior_predictive(
            found.idata, var_names=["y"], predictions=True, random_seed=0, progressbar=False
        )["predictions"]["y"]
    assert_array_equal(theirs.time, ours.time)
    for step in range(6):
        pair = (own.to_numpy()[..., step].ravel() for own in (theirs, ours.draws))
        assert stats.ks_2samp(*pair).pvalue > 1e-4


def test_set_time_takes_other_covariates_at_the_fits_own_rows(rng):
    x = daily(np.clip(rng.normal(size=40), -1, 1), name="x")
    found = fit(Linear(), 2 * x + 0.1 * rng.normal(size=40), x, draws=5)
    with found.pymc_model, interpreted():
        bw.blocks.set_time(x.index, -x)
        theirs = pm.sample_posterior_predictive(
            found.idata, var_names=["predictor"], predictions=True, progressbar=False
        )["predictions"]["predictor"]
    assert np.abs(theirs.mean(("chain", "draw")).to_numpy() + 2 * x).max() < 0.15


def test_a_covariate_outside_its_past_widens_the_band_and_is_named(rng):
    x = pd.DataFrame({"price": rng.uniform(9, 11, 100), "offer": 0.0})
    found = fit(Linear(), 50 - 3 * x.price + 0.3 * rng.normal(size=100), x)
    usual = found.forecast(x=pd.DataFrame({"price": [10], "offer": 0})).sd
    for column, value, cause in (("price", 5, "far outside"), ("offer", 1, "never varied")):
        with pytest.warns(bw.DataWarning, match=f"'{column}' (is )?{cause}"):
            ahead = found.forecast(x=pd.DataFrame([{"price": 10, "offer": 0, column: value}]))
        assert ahead.sd > 4 * usual


def test_a_mean_that_a_few_paths_rule_is_said_to_be(rng):
    found = fit(Trend(smooth=True), np.exp(3 * np.sin(np.arange(40) / 2)), log=True)
    with pytest.warns(bw.DataWarning, match="Use `median`"):
        found.forecast(30)


@pytest.mark.parametrize(
    ("fault", "remedy", "mended"),
    [
        ("season", r"Add Season\(7\)", {"terms": Trend() + Season(7)}),
        ("outlier", r"Add Events\(\)", {"terms": Trend() + Events()}),
        ("variance", r"scale=Wavelet\(\)", {"terms": Trend(), "scale": Wavelet()}),
    ],
)
def test_a_failed_check_names_a_remedy_that_works(rng, fault, remedy, mended):
    rows, y = np.arange(300), daily(rng.normal(size=300))
    y += {"season": WEEK[rows % 7], "outlier": 15 * (rows == 99), "variance": 3 * y * (rows > 150)}[
        fault
    ]
    with pytest.warns(bw.CheckWarning, match=remedy):
        bw.AdditiveModel(Trend()).fit(y, seed=0, draws=400)
    assert fit(y=y, **mended).check()["ok"].all()


def test_backtest_and_fit_many_take_the_estimator(rng):
    x = daily(np.sin(np.arange(80.0)), name="x").to_frame().assign(note="text")
    y = daily(WEEK[np.arange(80) % 7] + 3 * x.x.to_numpy() + 0.2 * rng.normal(size=80))
    model, quick = bw.AdditiveModel(Season("week") + Linear("x")), {"draws": 30, "tune": 40}
    with short_chains():
        test = bw.backtest(model, y, 3, 2, x=x, seed=0, **quick)
        many = bw.fit_many(model, {"a": {"y": y, "x": x}}, lambda f: f.noise(), workers=1, **quick)
    assert test.forecasts.attrs["period"] == 7 and test.scores["mae"].max() < 0.5
    assert 0.1 < many.to_dataset().estimate.item() < 0.3


def test_bad_input_names_its_cause_and_its_remedy(rng):
    x = daily(rng.normal(size=60), name="price").to_frame()
    y, model = daily(rng.normal(size=50)), bw.AdditiveModel(Linear("price"))
    found = fit(Linear("price"), y, x, draws=5)
    for attempt, cause in (
        (lambda: model.fit(y, x.add_prefix("list ")), "'price', which x lacks.*Correct the name"),
        (lambda: model.fit(y), "needs covariates"),
        (lambda: found.forecast(3, x.add_prefix("list ")), "'price', which x lacks"),
        (lambda: found.forecast(20, x), "no future value at 2024-03-01"),
        (lambda: found.forecast(3), "x is missing"),
        (lambda: found.update(y[45:], x), "overlaps.*Give only the rows"),
        (lambda: found.impact(y, x), "overlaps"),
        (lambda: found.update(y.shift(1210, "h"), x), "not on the time axis"),
        (lambda: found.response("cost"), r"Use one of \['price'\]"),
        (found.events, r"Add Events\(\)"),
        (lambda: bw.AdditiveModel(Trend()).fit(y, x), "no term reads it"),
        (lambda: bw.AdditiveModel(Season("week")).fit(y.to_numpy()), "no dates.*Season\\(7\\)"),
        (lambda: bw.AdditiveModel(Trend(), family="poisson").fit(y), "not whole.*use 'normal'"),
        (lambda: bw.AdditiveModel(Trend(), family="gamma").fit(y), "not positive"),
        (lambda: bw.AdditiveModel(Trend(), family="bernoulli").fit(y), "neither 0 nor 1"),
        (lambda: bw.AdditiveModel(Trend(), bounds=(0, None)).fit(y), "outside the bounds"),
    ):
        with pytest.raises(bw.InputError, match=cause):
            attempt()


def test_rows_without_stamps_must_be_just_the_future(rng):
    x = pd.DataFrame({"price": np.clip(rng.normal(size=50), -1, 1)})
    found = fit(Linear(), rng.normal(size=50), x, draws=5)
    with pytest.raises(bw.InputError, match="50 rows for 3 steps"):
        found.forecast(3, x)
    with pytest.raises(bw.InputError, match="'sales'.* is y itself"):
        fit(Linear(), x.price + 1, x.assign(sales=x.price + 1))


def test_the_fitted_value_of_a_censored_series_is_its_mean(rng):
    y = np.maximum(rng.normal(-0.5, 1, 600), 0)
    found = fit(Trend(), y, bounds=(0, None))
    assert_within(found.fitted().estimate.mean(), y.mean(), y.std() / np.sqrt(600))


def test_tails_that_tied_values_make_extreme_fail_a_check(rng):
    y = np.where(rng.random(300) < 0.5, 0, rng.normal(size=300))
    assert not fit(Trend(), y, family="student").check().loc["tails", "ok"]
    assert fit(Trend(), rng.standard_t(2, 300), family="student").check().loc["tails", "ok"]


def test_the_summary_gives_each_holidays_effect_in_percent(rng):
    y = daily(100 * np.exp(0.01 * rng.normal(size=100)))
    y.iloc[[10, 50]] *= 0.5
    calendar = {"feast": list(y.index[[10, 50]]), "unseen": ["2030-01-01"]}
    table = fit(bw.terms.Holidays(calendar), y, log=True).summary().tables["Effects of holidays"]
    assert list(table.index) == ["feast"]
    assert_within(float(table["effect"].iloc[0].split("%")[0]), -50, 50 * 0.01 / np.sqrt(2))


def test_a_shift_and_a_wavelet_that_explain_one_jump_take_turns(rng):
    """With either held, the other could never give way, and the first to come would seem sure."""
    y = 6.0 * (np.arange(128) >= 64) + 0.1 * rng.normal(size=128)
    priors = {"step": 1.0, "events_rate": 0.02, "events_rate_rows": 1e4, "wavelet_size": 0.5}
    found = fit(
        Wavelet(wavelet="haar", levels=1) + Events(kinds=["shift"]), y, draws=300, priors=priors
    )
    is_a_shift = found.posterior["events_effect"].to_numpy()[:, :, 0, 64] != 0
    assert np.diff(is_a_shift).any(axis=1).all()


def test_plots_show_the_last_of_many_cycles_and_the_sizes_of_events(rng):
    y = daily(100 * np.exp(WEEK[np.arange(500) % 7] / 10 + 0.01 * rng.normal(size=500)))
    y.iloc[300:] *= 1.5
    found = fit(Season("week") + Events(), y, log=True, draws=30)
    assert len(found.plot().axes[1].lines[0].get_xdata()) == 4 * 7 + 1
    assert [text.get_text() for text in found.plot_events().axes[0].texts] == ["+50%"]


def test_events_that_are_not_rare_fail_a_check(rng):
    y = rng.normal(size=300) * np.where(rng.random(300) < 0.3, 20, 1)
    assert not fit(Events(), y).check().loc["events", "ok"]
    assert fit(Events(), np.where(np.arange(300) == 9, 20, rng.normal(size=300))).check().ok.all()


def test_the_summary_counts_doubtful_jumps_and_gives_a_dummys_whole_effect(rng):
    x = pd.DataFrame({"offer": 1.0 * (rng.random(100) < 0.3)})
    y = 3 * (np.arange(100) > 50) + 2 * x.offer + rng.normal(size=100)
    change, *_, offer = (
        line
        for line in fit(Trend() + Events() + Linear(), y, x).summary().findings
        if "90%" in line
    )
    assert "with any jumps" in change and "A rise of 1 in 'offer'" in offer
    lower, upper = map(float, re.search(r"interval (\S+) to (\S+)\)", change).groups())
    assert 0 < lower < upper


def test_a_forecast_warns_of_a_holiday_that_the_history_lacks(rng):
    y = daily(rng.normal(size=60))
    found = fit(bw.terms.Holidays({"feast": [y.index[10]], "fair": ["2024-03-05"]}), y)
    found.forecast(4)
    with pytest.warns(bw.DataWarning, match="own effects are unknown: fair, at 2024-03-05"):
        found.forecast(5)

"""`blocks.additive` and its thin forms: names, new stamps, priors, other samplers and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import bayeswave as bw
from bayeswave import blocks
from bayeswave.blocks.sum_step import SumStep
from bayeswave.blocks.term_step import TermStep
from bayeswave.core.stack import PYTHON_MODE, pm, posterior_of, pt, pytensor
from bayeswave.terms import (
    ClusteredEvents,
    Linear,
    Memory,
    Packets,
    Season,
    Trend,
    Wavelet,
)
from tests.helpers import assert_mean_close, assert_within, interpreted

QUIET = {"random_seed": 1, "progressbar": False}
RUN = QUIET | {"tune": 100, "chains": 1, "compute_convergence_checks": False}
DAYS = pd.date_range("2024", periods=150)
X = pd.DataFrame({"rain": np.random.default_rng(0).normal(size=150).clip(-2, 2)}, DAYS)
PAST, FUTURE = DAYS[:120], DAYS[120:]
TRUTH = np.linspace(0, 1, 150) + 0.5 * np.sin(np.arange(150) * 2 * np.pi / 7)
TRUTH += 0.8 * X["rain"].shift(1, fill_value=0).to_numpy()
Y = TRUTH[:120] + np.random.default_rng(1).laplace(0, 0.1, 120)


@pytest.fixture(autouse=True)
def without_compiling():
    with interpreted():
        yield


def draw(tensor, draws=1):
    return pm.draw(tensor, draws, random_seed=0, mode=PYTHON_MODE)


def predicted(trace, name):
    found = pm.sample_posterior_predictive(trace, var_names=[name], predictions=True, **QUIET)
    return found.predictions[name]


def test_terms_are_recorded_add_up_and_forecast_under_any_likelihood():
    with pm.Model():
        eta = blocks.additive("eta", Trend() + Season("week") + Packets(levels=2), PAST, X[:120])
        pm.Censored("y", pm.Laplace.dist(eta, pm.HalfNormal("b")), 0, None, observed=Y.clip(0))
        trace = pm.sample(100, **RUN)
        blocks.set_time(FUTURE, X[120:])
        ahead = predicted(trace, "eta")
    posterior = posterior_of(trace)
    parts = sum(posterior[f"eta_{name}"] for name in ("trend", "week", "packets"))
    assert_allclose(parts, posterior["eta"], atol=1e-12)
    assert_array_equal(ahead.time, FUTURE)
    assert_within(ahead.mean(("chain", "draw")), TRUTH[120:], ahead.std(("chain", "draw")))
    assert ahead.std(("chain", "draw")).max() < 0.3  # far below the sd of the truth


@pytest.mark.parametrize(
    "term",
    [
        lambda index: blocks.trend("f", index),
        lambda index: blocks.seasonal("f", index, 7),
        lambda index: blocks.wavelet_function("f", index),
        lambda index: blocks.wavelet_function("f", index, prior="horseshoe"),
        lambda index: blocks.additive("f", Memory() + ClusteredEvents(), index),
    ],
)
def test_every_term_follows_set_time_and_comes_back(term):
    with pm.Model():
        values = term(PAST)
        before = draw(values)
        blocks.set_time(DAYS[100:])
        later = draw(values)
        blocks.set_time(PAST[::-1])
        assert_allclose(draw(values), before[::-1])
    assert_allclose(later[:20], before[100:])
    assert later.shape == (50,) and not np.isin(later[20:], before).any()


@pytest.mark.parametrize("prior", ["spike_and_slab", "horseshoe"])
def test_a_function_has_the_same_variance_within_and_beyond_its_ends(prior):
    with pm.Model() as model:
        blocks.wavelet_function("f", 64, constant_sd=0, prior=prior, dims="time", wavelet="haar")
    fixed = {"f_local_scale": np.full(31, np.sqrt(3))} if prior == "horseshoe" else {}
    model = pm.do(model, fixed)
    blocks.set_time(pd.Index([-100, 30, 200]), model=model)
    squares = draw(model["f"], 1500)[None] ** 2
    assert_mean_close(squares[..., [0, 2]] - squares[..., [1]], 0)


def test_a_passing_peak_fades_and_a_curve_has_no_corners(rng):
    y = signal.lfilter([1], [1, -0.8], rng.normal(0, 0.3, 120))
    y[-6:] = 2.5
    with pm.Model():
        curve = blocks.wavelet_function("f", PAST, wavelet="sym8", resolution=4)
        pm.Normal("y", curve, 0.4, observed=y)
        trace = pm.sample(100, **RUN)
        blocks.set_time(PAST.shift(200))
        assert abs(predicted(trace, "f").mean()) < 0.8
    # Straight pieces between the knots of a grid would not bend at all at most rows.
    bends = np.abs(np.diff(posterior_of(trace)["f"].mean(("chain", "draw")), 2))
    assert bends.min() > 1e-9


def test_held_out_rows_have_a_log_likelihood():
    with pm.Model():
        eta = blocks.additive("eta", Trend() + Season("week"), PAST)
        pm.Normal("y", eta, 0.8, observed=pm.Data("seen", Y, dims="time"), dims="time")
        trace = pm.sample(20, **RUN)
        blocks.set_time(FUTURE)
        pm.set_data({"seen": TRUTH[120:]})
        found = pm.compute_log_likelihood(trace, progressbar=False).log_likelihood["y"]
        errors = TRUTH[120:] - predicted(trace, "eta").to_numpy()
    assert_allclose(found, -((errors / 0.8) ** 2) / 2 - np.log(0.8 * np.sqrt(2 * np.pi)))


def test_stamps_may_repeat_be_absent_or_be_uneven(rng):
    rows = np.sort(rng.choice(120, 200))
    times = np.sort(rng.uniform(0, 120, 200))
    for index, at in ((PAST[rows], rows), (pd.Index(times), times)):
        with pm.Model():
            level = blocks.trend("level", index)
            pm.Normal("y", level, 0.2, observed=np.sin(at / 20) + rng.normal(0, 0.2, 200))
            draws = posterior_of(pm.sample(100, **RUN))["level"]
        assert_within(draws.mean(("chain", "draw")), np.sin(at / 20), draws.std(("chain", "draw")))


@pytest.mark.long
def test_groups_have_their_own_terms_and_may_share_a_typical_scale(rng):
    truth = np.outer([1, -1], np.sin(np.arange(120) / 15))
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        priors = {"trend_level_sd": pm.HalfNormal("usual", 0.1)}
        terms = Trend() + Memory() + ClusteredEvents() + Linear()
        eta = blocks.additive("eta", terms, PAST, X[:120], ("site", "time"), priors=priors)
        pm.Normal("y", eta, 0.2, observed=truth + rng.normal(0, 0.2, truth.shape))
        trace = pm.sample(100, **RUN)
        blocks.set_time(FUTURE, X[120:])
        assert predicted(trace, "eta").shape == (1, 100, 2, 30)
    assert model.named_vars_to_dims["eta_trend_level_sd"] == ("site",)
    draws = posterior_of(trace)["eta"]
    assert_within(draws.mean(("chain", "draw")), truth, draws.std(("chain", "draw")))


@pytest.mark.long
def test_a_shared_trend_trades_freely_with_those_of_the_groups(rng):
    """Only their sums are seen. Under equal priors, the shared one takes 2/3 of a common rise."""
    rise, times = np.linspace(0, 1, 60), np.arange(60)
    narrow = {"trend_level_sd": pm.Uniform.dist(0.05, 0.0501), "trend_first_slope_sd": 1e-6}
    narrow["trend_slope_sd"] = 1e-9
    with pm.Model(coords={"site": ["a", "b"]}):
        shared = blocks.additive("shared", Trend(), times, priors=narrow)
        own = blocks.additive(
            "own", Trend(), times, dims=("site", "time"), priors=narrow, pooled=False
        )
        pm.Normal("y", shared + own, 0.01, observed=[rise, rise])
        found = posterior_of(pm.sample(200, **RUN))["shared"].to_numpy()
    climb = found[..., -1] - found[..., 0]
    assert_mean_close(climb, 2 / 3)
    assert np.corrcoef(climb[0, 1:], climb[0, :-1])[0, 1] < 4 / np.sqrt(200)


@pytest.mark.long
def test_other_units_need_their_priors_and_say_so():
    def fitted(priors):
        with pm.Model():
            eta = blocks.additive("eta", Season("week"), PAST, priors=priors)
            pm.Normal("y", eta, pm.HalfNormal("s", 1000), observed=5000 + 100 * Y)
            return posterior_of(pm.sample(20, **RUN))["eta"].mean()

    assert fitted({"mean": 5000, "spread": 100}) == pytest.approx(5000 + 100 * Y.mean(), abs=30)
    with pytest.warns(bw.DataWarning, match=r"eta_intercept.*priors="):
        fitted(None)


@pytest.mark.long
def test_the_gradient_is_that_of_the_values(rng):
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        terms = Trend() + Season(7) + Memory() + Wavelet(levels=2)
        eta = blocks.additive(
            "eta", terms, DAYS[[0, 3, 3, 9, 15, 16]], dims=("site", "time"), pooled=False
        )
        pm.NegativeBinomial("y", pm.math.exp(eta), 3, observed=np.ones((2, 6), dtype=int))
    point, moved = model.initial_point(0), {}
    for value in model.continuous_value_vars:
        point[value.name] = point[value.name] + rng.normal(0, 0.01, point[value.name].shape)
        moved[value.name] = point[value.name] + rng.normal(0, 1e-8, point[value.name].shape)
    change = np.concatenate([np.ravel(moved[name] - point[name]) for name in moved])
    density, slopes = model.compile_logp(), model.compile_dlogp()
    assert_allclose(density(point | moved) - density(point), slopes(point) @ change, rtol=1e-3)


def test_under_jax_the_terms_are_a_plain_graph():
    with pm.Model() as model:
        blocks.seasonal("week", PAST, 7)
    values = model.replace_rvs_by_values([model["week"]])
    copy = pytensor.graph.replace.clone_replace(values)
    plain = pytensor.graph.rewrite_graph(copy, include=["bayeswave_inline_TermValues"])
    assert "TermValues" not in pytensor.dprint(plain, file="str")
    point = {name: own + 0.1 for name, own in model.initial_point().items()}
    assert "TermValues" in pytensor.dprint(values, file="str")
    both = model.compile_fn([*values, *plain], inputs=model.value_vars, on_unused_input="ignore")
    assert_allclose(*both(point))


@pytest.mark.long
def test_nuts_is_used_where_it_is_asked_for_or_needed():
    def steps(size=2, **options):
        with pm.Model() as model:
            week = blocks.seasonal("week", PAST, 7)
            pm.Normal("y", week + pm.Normal("own", shape=size).sum(), 1, observed=Y)
            trace = pm.sample(2, **RUN | {"tune": 2}, **options)
        return model, set(trace.sample_stats.data_vars) & {"tree_depth", "term_acceptance"}

    assert steps()[1] == {"term_acceptance"}
    assert steps(target_accept=0.9)[1] == steps(size=30)[1] == {"tree_depth", "term_acceptance"}


def test_a_sampler_outside_pymc_gets_the_continuous_terms(monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", lambda sampler, **_: sampler)
    with pm.Model():
        pm.Normal("y", blocks.seasonal("week", PAST, 7), 1, observed=Y)
        assert pm.sample(nuts_sampler="nutpie") == "nutpie"


def test_a_likelihood_without_a_gradient_is_sampled_with_short_steps():
    @pytensor.compile.ops.wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
    def black_box(eta):
        return np.array(-((eta.mean() - 3) ** 2) / 2 / 0.1**2)

    with pm.Model():
        pm.Potential("box", black_box(blocks.wavelet_function("f", 16, resolution=1)))
        draws = posterior_of(pm.sample(400, **RUN))["f_constant"]
    assert_mean_close(draws, 3 / (1 + 0.1**2))


def test_a_pickled_step_makes_the_same_moves():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(blocks.additive("eta", Trend(), PAST)), observed=Y > 0)
        step = TermStep(model.free_RVs)
    assert isinstance(step, SumStep)
    point = step.step(model.initial_point())[0]
    points = [own.step(point)[0] for own in (pickle.loads(pm.util.cloudpickle.dumps(step)), step)]
    assert_allclose(*(own["eta_trend_level_shocks"] for own in points))


def test_under_jax_the_terms_are_nan_where_that_graph_would_be_wrong():
    def plain_values(index, x):
        with pm.Model() as model, interpreted():
            blocks.additive("f", bw.terms.Linear(), PAST, X)
            blocks.set_time(index, x)
            copy = pytensor.graph.replace.clone_replace([model["f"]])
            plain = pytensor.graph.rewrite_graph(copy, include=["bayeswave_inline_TermValues"])
            return pm.draw(plain[0], random_seed=0)

    assert_array_equal(np.isnan(plain_values(DAYS[115:125], X)), np.arange(115, 125) >= len(PAST))
    assert np.isnan(plain_values(PAST, X / 2)).all()


def test_an_edit_that_the_sampler_cannot_follow_goes_to_pymc_and_has_no_future():
    priors = {"trend_slope_shocks": pm.StudentT.dist(3)}
    with pm.Model():
        level = blocks.additive("f", Trend(smooth=True), PAST[:8], priors=priors)
        pm.Normal("y", level, 1, observed=Y[:8])
        with pytest.warns(UserWarning, match="f_trend_slope_shocks.*far more slowly"):
            assert "tree_depth" in pm.sample(2, **RUN | {"tune": 2}).sample_stats
        with pytest.raises(bw.InputError, match="f_trend_slope_shocks"):
            blocks.set_time(FUTURE)


def test_a_prior_on_the_lengths_of_events_that_no_step_can_sample_is_refused():
    with pm.Model() as model, interpreted():
        priors = {"events_length": pm.DiscreteUniform.dist(0, 3)}
        level = blocks.additive("f", bw.terms.Events(), PAST[:8], priors=priors)
        pm.Normal("y", level, 1, observed=Y[:8])
        refusal = pytest.raises(bw.InputError, match="f_events_length must be a pm.Categorical")
        with pytest.warns(UserWarning, match="far more slowly"), refusal:
            TermStep(model.free_RVs)


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("transform", [bw.nwpt, bw.modwt])
def test_the_response_is_the_filter_that_gives_the_regression(transform, align, rng):
    x = pd.DataFrame(rng.normal(size=(64, 2)) * [1, 50], columns=["a", "b"])
    with pm.Model():
        blocks.regression("load", transform(x, "db2", 2, align=align), prior="normal", sd=1.0)
        prior = pm.sample_prior_predictive(1, random_seed=0)
    trace = {"posterior": prior["prior"], "constant_data": prior["constant_data"]}
    by_lag = blocks.response(trace, "load").estimate
    lagged = sum(
        np.roll(x - x.mean(), lag, 0) @ by_lag.sel(lag=lag).values for lag in by_lag.lag.values
    )
    assert_allclose(lagged, prior["prior"]["load"][0, 0], atol=1e-9)
    assert_allclose(blocks.response(trace, "load", True).estimate, by_lag.cumsum("lag"))


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: blocks.additive("f", Linear("wind"), PAST, X), "'wind', which x lacks"),
        (lambda: blocks.additive("f", Linear(), PAST), "needs covariates"),
        (lambda: blocks.additive("f", Trend(), PAST, X), "no term reads it"),
        (lambda: blocks.additive("f", Linear(), PAST, X.to_numpy()), "150 rows and index 120"),
        (lambda: blocks.additive("f", Trend(), FUTURE), "the model's 'time'"),
        (lambda: blocks.additive("f", Trend(name="place"), PAST), "taken"),
        (lambda: blocks.additive("f", Trend(), PAST, priors={"size": 1}), "unknown key"),
        (lambda: blocks.additive("f", Trend(), PAST, dims=("site", "time")), "'site'"),
        (lambda: blocks.additive("f", Season(3), [0, 1, 2.5, 3, 7.2], dims="t"), "regular"),
        (lambda: blocks.additive("f", Linear(), [0, 1, 1], [1, 2, 3], "t"), "different values"),
        (lambda: blocks.set_time(FUTURE), "no future value"),
        (lambda: blocks.set_time(FUTURE[5:], X[125:]), "no future value"),
        (lambda: blocks.set_time(PAST.shift(-1), X), "begin at"),
    ],
)
def test_bad_input_is_refused_with_its_cause(use, cause):
    with pm.Model() as model:
        blocks.additive("eta", Trend() + Linear(), PAST, X)
        with pytest.raises(bw.InputError, match=cause):
            use()
    assert len(model.coords["time"]) == len(PAST)


def test_a_regression_has_values_only_at_the_rows_that_it_was_given():
    packets = bw.nwpt(X["rain"], levels=2, boundary="causal")
    with pm.Model():
        term = blocks.regression("load", packets.sel(time=PAST))
        blocks.set_coefficients("load", packets.sel(time=FUTURE[:15]))
        given = draw(term)
        blocks.set_time(FUTURE[15:])
        with pytest.raises(bw.InputError, match="set_coefficients"):
            draw(term)
        blocks.set_time(FUTURE[5:15])
        assert_allclose(draw(term), given[5:])
        with pytest.warns(bw.DataWarning, match="boundary"):
            blocks.set_coefficients("load", bw.nwpt(X["rain"][:128], levels=2))


def test_stamps_that_are_data_or_lie_between_a_seasons_rows_are_refused():
    quarters = pd.date_range("2020", periods=12, freq="QS")
    with pm.Model():
        with pytest.raises(bw.InputError, match=r"Give its \.index"):
            blocks.additive("eta", Trend(), X["rain"])
        eta = blocks.additive("eta", Season("year"), quarters)
        with pytest.raises(bw.InputError, match="between two rows"):
            blocks.set_time(pd.date_range("2023", periods=4, freq="QE"))
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", eta, observed=np.r_[np.nan, np.zeros(11)], dims="time")
        with pytest.warns(bw.DataWarning, match="observed with gaps"):
            blocks.set_time(quarters[:4])


def test_a_level_far_from_zero_is_no_jump_in_the_first_row(rng):
    with pm.Model():
        level = blocks.trend("level", PAST)
        pm.Normal("y", level, 0.05, observed=rng.normal(4.5, 0.05, 120))
        found = posterior_of(pm.sample(100, **RUN))
    assert_allclose(found["level_first_level"].mean(), 4.5, atol=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    ("y", "cause"),
    [(np.linspace(0, 1, 120), "exactly"), (300 * np.sin(np.arange(120) / 10) + Y, "vary by")],
)
def test_data_that_the_priors_were_not_made_for_draw_a_warning(y, cause):
    with pm.Model(), pytest.warns(UserWarning, match=cause):
        pm.Normal("y", blocks.additive("eta", Trend(), PAST), pm.HalfNormal("sd", 100), observed=y)
        pm.sample(5, **RUN)


@pytest.mark.parametrize("own", [[], [Trend()]])
def test_a_shared_term_is_one_for_all_groups_and_follows_set_time(own):
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        eta = blocks.additive(
            "eta", [*own, Season("week", shared=True)], PAST, dims=("site", "time")
        )
        blocks.set_time(FUTURE)
    rest = model["eta_trend"] if own else model["eta_intercept"][:, None]
    whole, week, rest = draw([eta, model["eta_week"], rest])
    assert week.shape == (30,)
    assert_allclose(whole, week + rest)


@pytest.mark.long
def test_a_new_site_borrows_the_others_effect_and_season(rng):
    offers = pd.DataFrame({"offer": 1.0 * (rng.random(60) < 0.3) * (np.arange(60) < 57)}, DAYS[:60])
    week = np.sin(np.arange(60) * 2 * np.pi / 7)
    y = (
        np.arange(8)[:, None]
        + week
        + 0.5 * offers["offer"].to_numpy()
        + rng.normal(0, 0.1, (8, 60))
    )
    seen = np.arange(60) >= np.array([57] + [0] * 7)[:, None]
    with pm.Model(coords={"site": list("abcdefgh")}):
        eta = blocks.additive("eta", Season("week") + Linear(), DAYS[:60], offers, ("site", "time"))
        pm.Normal("y", eta[seen], 0.1, observed=y[seen])
        new = posterior_of(pm.sample(60, **RUN)).sel(site="a")
    # By itself the new site would have the priors' sds, of about 4 and 0.5.
    for name, truth in ("eta_linear_effect", 0.5), ("eta_week", week):
        mean, sd = new[name].mean(("chain", "draw")), new[name].std(("chain", "draw"))
        assert_within(mean, truth, sd)
        assert (sd < 0.25).all()


def test_a_large_mean_without_a_spread_draws_a_warning():
    with pm.Model(), pytest.warns(bw.DataWarning, match="no spread"):
        blocks.additive("eta", Trend(), PAST, priors={"mean": 900})

"""An edit of an additive model keeps the fast sampler, and reaches every answer or is refused."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from bayeswave.inference import pymc_engine
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.terms import Events, Linear, Memory, Season, Trend
from tests.helpers import assert_mean_close, effective_draws, interpreted, short_chains

MONTHS = pd.date_range("2015", periods=48, freq="MS")
NOISE = np.random.default_rng(0).normal(size=(2, 48))
X = pd.DataFrame({"price": NOISE[0]}, MONTHS)
Y = pd.Series(10 + np.sin(np.arange(48) * np.pi / 6) + 0.3 * NOISE[0] + 0.5 * NOISE[1], MONTHS)
MODEL = bw.AdditiveModel(Trend() + Season(12, harmonics=1) + Linear() + Memory(levels=1))
ESTIMATORS = {
    "AdditiveModel": (bw.AdditiveModel(Trend() + Season(12) + Events()), "sigma"),
    "Decomposition": (bw.Decomposition(), "noise_variance"),
    "Forecaster": (bw.Forecaster(), "noise_variance"),
}


@pytest.fixture(autouse=True)
def without_compiling(request):
    """A proof makes so many draws that compiling its model is the quicker way."""
    is_proof = request.node.get_closest_marker("proof") is not None
    with nullcontext() if is_proof else interpreted(), short_chains():
        yield


@pytest.fixture
def no_pymc_steps(monkeypatch):
    monkeypatch.delattr(pymc_engine, "sample_edited")


def fitted(estimator, *data, model=None, draws=50, **options):
    return estimator.fit(*data, model=model, seed=0, draws=draws, **{"chains": 1} | options)


def with_likelihood(model, observe):
    model = pm.do(model, {"y": Y.to_numpy()})
    with model:
        observe(model)
    return model


@settings(max_examples=20, deadline=None)
@given(st.floats(-10, 10), st.floats(-6, 1), st.floats(-3, 0), st.floats(-3, 4))
def test_a_table_holds_a_density_and_the_edge_of_its_support(mean, log_sd, edge, place):
    def log_density(free):
        score = (free - mean) / np.exp(log_sd)
        return np.where(score > edge, -(score**2) / 2, -np.inf)

    table, free = (
        PriorTable.of(log_density, np.linspace(-30, 30, 601)),
        mean + place * np.exp(log_sd),
    )
    if abs(place - edge) > 1e-6:
        assert_allclose(table.log_density(free), log_density(free), atol=2e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_prior_a_fixed_value_and_a_potential_on_a_scale_need_no_step_of_pymc(name, no_pymc_steps):
    estimator, variable = ESTIMATORS[name]

    def draws(estimator, model=None):
        return posterior_of(fitted(estimator, Y, model=model).idata)[variable]

    bounded = draws(replace(estimator, priors={variable: pm.Uniform.dist(3, 4)}))
    assert 3 <= bounded.min() < bounded.max() <= 4
    assert_allclose(draws(estimator, pm.do(estimator.build(Y), {variable: 2.0})), 2, rtol=1e-15)
    with estimator.build(Y) as model:
        pm.Potential("belief", pm.logp(pm.Normal.dist(5, 0.001), model[variable]))
    assert_allclose(draws(estimator, model), 5, atol=0.005)


def test_variables_that_are_fixed_at_zero_switch_their_terms_off(no_pymc_steps):
    estimator = bw.AdditiveModel(Trend() + Linear() + Events())
    fixed = {"trend_level_sd": 0.0, "trend_slope_sd": 0.0, "trend_first_slope": 0.0}
    fixed |= {"linear_effect": np.array([2.0]), "events_rate": np.zeros(3)}
    fit = fitted(estimator, Y, X, model=pm.do(estimator.build(Y, X), fixed), draws=400)
    rest = Y - 2 * (X["price"] - X["price"].mean())
    assert fit.events().empty and fit.check() is not None
    assert_allclose(fit.response("price").estimate, 2)
    assert_allclose(fit.components().estimate.sel(component="trend").diff("time"), 0, atol=1e-12)
    # The intercept's prior is a thousandth as precise as the data, and has their mean.
    assert_mean_close(fit.posterior["intercept"], rest.mean())


@pytest.fixture(scope="module")
def plain():
    return MODEL.fit(Y, X, seed=1, draws=8000, chains=1)


def assert_is_reweighted(fit, plain, log_ratio, names):
    """The edited posterior is the plain one, weighted by the ratio of the two densities."""
    before, after = (posterior_of(own.idata) for own in (plain, fit))
    weights = special.softmax(np.ravel(log_ratio(before)))
    for name in names:
        old, new = (np.arcsinh(own[name].to_numpy()) for own in (before, after))
        old, new = (own.reshape(*own.shape[:2], -1)[..., -1] for own in (old, new))
        mean, slowness = weights @ old[0], old.size / effective_draws(old)
        assert_mean_close(new, mean, np.sqrt(slowness * weights**2 @ (old[0] - mean) ** 2))


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:.*BLAS:")
def test_replaced_priors_give_the_reweighted_posterior(plain, no_pymc_steps):
    new = {"sigma": (pm.HalfNormal.dist(0.4), stats.halfnorm(0, 0.4))}
    new["season_size"] = pm.Gamma.dist(4, 4), stats.gamma(4, scale=0.25)
    new["memory_sd"] = pm.LogNormal.dist(-1.5, 0.5), stats.lognorm(0.5, scale=np.exp(-1.5))
    own = plain._composition.priors | plain._composition.mean.priors

    def log_ratio(v):
        defaults = {k: stats.lognorm(own[k].sigma, scale=np.exp(own[k].mu)) for k in new}
        return sum(new[k][1].logpdf(v[k]) - defaults[k].logpdf(v[k]) for k in new)

    fit = fitted(replace(MODEL, priors={k: v[0] for k, v in new.items()}), Y, X, draws=3000)
    assert_is_reweighted(fit, plain, log_ratio, [*new, "trend"])


@pytest.mark.proof
@pytest.mark.filterwarnings("ignore:.*BLAS:")
@pytest.mark.parametrize("name", ["trend", "predictor", "linear_effect"])
def test_a_potential_on_a_term_gives_the_reweighted_posterior(plain, name):
    last = posterior_of(plain.idata)[name][..., -1]
    mean, sd = float(last.mean() + last.std()), float(last.std() / 2)
    with MODEL.build(Y, X) as model:
        pm.Potential("belief", pm.logp(pm.Normal.dist(mean, sd), model[name][-1]))
    fit = fitted(MODEL, Y, X, model=model, draws=1500)
    assert "tree_depth" not in fit.idata.sample_stats
    assert_is_reweighted(
        fit, plain, lambda v: stats.norm.logpdf(v[name][..., -1], mean, sd), [name, "sigma"]
    )


@pytest.mark.long
def test_forecasts_follow_another_likelihood_and_what_cannot_is_refused(tmp_path):
    estimator = bw.AdditiveModel(Season(12, harmonics=1))

    def observe(model):
        pm.Gumbel("z", model["predictor"] - 3, pm.Uniform("b", 2, 2.001), observed=Y.to_numpy())

    fit = fitted(estimator, Y, model=with_likelihood(estimator.build(Y), observe), draws=200)
    ahead = fit.forecast(48, keep_draws=True).draws.to_numpy()
    # Whole seasons have a mean of zero.
    errors = ahead.mean(axis=2) - fit.posterior["intercept"].to_numpy()
    assert_mean_close(errors, 2 * np.euler_gamma - 3)
    assert stats.skew(ahead.ravel()) > 0.7  # a Gumbel's is 1.14, and a normal's 0
    assert "replaced by an edit" in fit.summary()
    for answer in (fit.noise, fit.check):
        with pytest.raises(bw.InputError, match="replaced the likelihood"):
            answer()
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        (again := bw.load(tmp_path / "fit.nc")).components(), fit.components()
    )
    with pytest.raises(bw.InputError, match="not stored"):
        again.forecast(3)


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (lambda m: pm.Normal("z", m["predictor"] + NOISE[0], observed=Y.to_numpy()), "other rows"),
        (lambda m: pm.Potential("z", -((m["predictor"] - Y.to_numpy()) ** 2).sum()), "observes"),
    ],
)
def test_a_likelihood_without_a_future_gives_no_forecast(observe, cause):
    estimator = bw.AdditiveModel(Trend())
    fit = fitted(estimator, Y, model=with_likelihood(estimator.build(Y), observe), draws=5)
    with pytest.raises(bw.InputError, match=cause):
        fit.forecast(48)


def test_fixed_indicators_give_no_forecast_that_would_ignore_them(no_pymc_steps):
    estimator = bw.AdditiveModel(Events())
    model = pm.do(estimator.build(Y), {"events_included": np.zeros((3, 48), dtype=int)})
    fit = fitted(estimator, Y, model=model)
    assert not fit.posterior["events_effect"].any()
    with pytest.raises(bw.InputError, match="events_included"):
        fit.forecast(3)


@pytest.mark.parametrize("name", ["AdditiveModel", "Forecaster"])
def test_an_update_repeats_a_prior_and_refuses_to_drop_a_further_edit(name):
    estimator, noise = ESTIMATORS[name]
    estimator = replace(estimator, log=False, priors={noise: pm.HalfNormal.dist(1)})
    past, new = Y[:-2], Y[-2:]
    assert len(fitted(estimator, past, draws=8).update(new).y) == len(Y)
    fixed = pm.do(estimator.build(past), {noise: 0.5})
    with pytest.raises(bw.InputError, match="edit"):
        fitted(estimator, past, model=fixed, draws=8).update(new)


@pytest.mark.gallery
@pytest.mark.parametrize("name", ["Decomposition", "Forecaster"])
def test_presets_follow_a_potential_and_another_likelihood(name):
    estimator = replace(ESTIMATORS[name][0], log=False)
    with estimator.build(Y) as model:
        term = model["trend"] if name == "Decomposition" else model["predictor"]
        pm.Potential("belief", pm.logp(pm.Normal.dist(5, 0.01), term[-1] - term[0]))
    draws = posterior_of(fitted(estimator, Y, model=model).idata)[term.name]
    assert_allclose(draws[..., -1] - draws[..., 0], 5, atol=0.06)

    def observe(model):
        level = model["predictor"] + (10 if name == "Forecaster" else 0)
        pm.Laplace("z", level, 20.0, observed=Y.to_numpy())

    fit = fitted(estimator, Y, model=with_likelihood(estimator.build(Y), observe), draws=200)
    assert "edited" in fit.summary()
    if name == "Forecaster":  # the new noise alone has an sd of 28
        assert fit.forecast(12).sd.mean() > 24
        predictor = posterior_of(fit.idata)["predictor"].mean(("chain", "draw"))
        assert_allclose(fit.components().estimate.sum("component"), predictor, atol=1e-6)


@pytest.mark.spawn
def test_an_edited_model_honours_cores(monkeypatch):
    sample, asked = pm.sample, []
    monkeypatch.setattr(
        pm, "sample", lambda **given: asked.append(given["cores"]) or sample(**given)
    )
    estimator = bw.AdditiveModel(Trend())
    with estimator.build(Y) as model:
        pm.Potential("belief", -(model["trend"][-1] ** 2))
    one, two = (fitted(estimator, Y, model=model, draws=20, chains=2, cores=n) for n in (1, 2))
    assert asked == [1, 2]
    xr.testing.assert_allclose(one.components(), two.components())

"""Under a likelihood that no family has, each term's posterior is its prior, weighted by that.

The truth is a weighted mean over draws from the model's prior, which no step has a part in. On a
dozen rows its error is about that of a chain.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeswave as bw
from bayeswave.blocks.noise_move import NoiseMove
from bayeswave.blocks.term_step import TermStep
from bayeswave.core.stack import PYTHON_MODE, pm, posterior_of
from bayeswave.terms import (
    ClusteredEvents,
    Drift,
    Events,
    Holidays,
    Linear,
    Memory,
    Packets,
    Season,
    Trend,
    Varying,
    Wavelet,
)
from bayeswave.terms.term import Sum
from tests.helpers import assert_mean_close, limit_for_largest

pytestmark = [pytest.mark.proof, pytest.mark.filterwarnings("ignore:.*BLAS:")]
ROWS, COPIES, SWEEPS = 12, 60_000, 2500
DAYS = pd.date_range("2024", periods=ROWS)
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=ROWS)}, DAYS)
Y = np.array([0.3, -0.9, 0.2, 0.4, 2.4, 0.1, 1.2, 0.7, 1.9, 0.6, 1.5, 2.2])
RUN = {
    "tune": 200,
    "chains": 1,
    "random_seed": 0,
    "progressbar": False,
    "compute_convergence_checks": False,
}
NEAR = {"intercept": pm.Normal.dist(0.5, 0.7)}
TERMS = {
    "Trend": (Trend(), {}),
    "Drift": (Drift(), {}),
    "Season": (Season(4), {}),
    "Wavelet": (Wavelet(levels=2), {}),
    "Linear": (Linear(), {"linear_sd": 0.5}),
    "Packets": (Packets(levels=2), {}),
    "Varying": (Varying(levels=1), {"varying_sd": 0.5}),
    "Holidays": (Holidays({"a": DAYS[[4]], "b": DAYS[[8, 11]]}), {"holidays_usual_sd": 1.0}),
    "Events": (Events(), {"events_rate": 0.05}),
    "ClusteredEvents": (ClusteredEvents(), {"events_calm_rows": 10, "events_disturbed_rows": 2}),
    "Memory": (Memory(levels=2), {"memory_sd": 0.4}),
}


def from_the_prior(build, names):
    """`build` makes the model with further leading dims. Many copies of it take one draw."""
    with pm.Model(coords={"copy": range(COPIES), "site": ["a", "b"]}) as model:
        build(("copy",))
    draws = pm.draw([model[name] for name in names], random_seed=0, mode=PYTHON_MODE)
    return dict(zip(names, draws, strict=True))


def compare(build, observe, names, log_weight, fixed=None):
    """The first two moments of bounded functions of each variable agree. Returns the step."""
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        build(())
        observe(model)
    model = pm.do(model, fixed) if fixed else model
    with model:
        step = TermStep(model.free_RVs)
        trace = pm.sample(SWEEPS, step=step, var_names=names, **RUN)
    prior, found = from_the_prior(build, names), {n: posterior_of(trace)[n].values for n in names}
    with np.errstate(all="ignore"):
        weights = special.softmax(np.nan_to_num(log_weight(prior), nan=-np.inf))

    def features(draws, lead):
        flat = np.concatenate([draws[n].reshape(*draws[n].shape[:lead], -1) for n in names], -1)
        return np.concatenate([np.tanh(flat / 2), np.tanh(flat / 2) ** 2], axis=-1)

    values = features(prior, 1)
    truth = weights @ values
    error = np.sqrt(weights**2 @ (values - truth) ** 2)
    assert 1 / np.sum(weights**2) > 300
    assert_mean_close(features(found, 2), truth, error + 1e-9, limit_for_largest(len(truth)))
    return step


def additive(name, terms, priors, dims):
    x = X if any(hasattr(term, "columns") for term in Sum.of(terms)) else None
    options = {"priors": NEAR | priors, "pooled": False}  # the copies must be independent
    return bw.blocks.additive(name, terms, DAYS, x, (*dims, "time"), **options)


@pytest.mark.parametrize("name", TERMS)
def test_each_term_under_gumbel_noise_of_a_learned_size(name):
    def build(dims):
        additive("eta", *TERMS[name], dims)
        pm.Gamma("b", 20, 20, dims=dims or None)

    compare(
        build,
        lambda model: pm.Gumbel("y", model["eta"], model["b"], observed=Y),
        ["eta", "b"],
        lambda v: stats.gumbel_r.logpdf(Y, v["eta"], v["b"][:, None]).sum(1),
    )


def test_rounding_never_lets_a_gumbel_noise_collapse():
    """At a size of 0.002 the surrogate's weights are 1e75. The prior puts 1e-13 below 0.1."""
    with pm.Model() as model:
        eta = additive("eta", Trend(), {}, ())
        pm.Gumbel("y", eta, pm.Gamma("b", 20, 20), observed=Y)
        trace = pm.sample(200, step=TermStep(model.free_RVs), **RUN | {"chains": 6, "cores": 1})
    assert posterior_of(trace)["b"].min() > 0.1


NOISES = {
    "normal": (lambda eta, s: pm.Normal("y", eta, s, observed=Y), stats.norm.logpdf),
    "student": (
        lambda eta, s: pm.StudentT("y", 2, mu=eta, sigma=s, observed=Y),
        lambda y, eta, s: stats.t.logpdf(y, 2, eta, s),
    ),
    "laplace": (lambda eta, s: pm.Laplace("y", eta, s, observed=Y), stats.laplace.logpdf),
    "censored laplace": (
        lambda eta, s: pm.Censored("y", pm.Laplace.dist(eta, s), 0.3, None, observed=Y.clip(0.3)),
        lambda y, *law: np.where(
            y > 0.3, stats.laplace.logpdf(y, *law), stats.laplace.logcdf(0.3, *law)
        ),
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_a_noise_whose_sd_moves_with_the_memory(name):
    observe, density = NOISES[name]

    def build(dims):
        additive("eta", Memory(levels=1), {"memory_sd": 0.4}, dims)
        pm.Gamma("variance", 4, 4, dims=dims or None)

    step = compare(
        build,
        lambda model: observe(model["eta"], model["variance"] ** 0.5),
        ["eta", "variance", "eta_memory_sd"],
        lambda v: density(Y, v["eta"], np.sqrt(v["variance"])[:, None]).sum(1),
    )
    assert isinstance(step.block_moves[0].moves[0], NoiseMove) == (name != "censored laplace")


def test_terms_that_set_a_scale_and_multiply_a_covariate_beside_an_intercept():
    function, x = bw.blocks.wavelet_function, X["x"].to_numpy()

    def build(dims):
        size, over = pm.HalfNormal("size", 0.5, dims=dims or None), (*dims, "time")
        function("slope", DAYS, resolution=2, scale=size, constant_sd=0.4, dims=over)
        function("log_sd", DAYS, resolution=1, constant_sd=0.3, dims=over)
        pm.Normal("own", 0, 0.5, dims=dims or None)
        additive("level", Drift(), {}, dims)

    def observe(m):
        mean = m["own"] + m["level"] + m["slope"] * x
        pm.Logistic("y", mean, pm.math.exp(m["log_sd"]), observed=Y)

    def log_weight(v):
        mean = v["own"][:, None] + v["level"] + v["slope"] * x
        return stats.logistic.logpdf(Y, mean, np.exp(v["log_sd"])).sum(1)

    compare(build, observe, ["slope", "log_sd", "level", "own", "size"], log_weight)


@pytest.mark.parametrize("name", ["normal", "student", "censored laplace"])
def test_a_curve_of_the_users_beside_a_memory(name):
    (observe, density), ramp = NOISES[name], np.linspace(0.1, 1, ROWS)

    def build(dims):
        additive("eta", Memory(levels=1), {"memory_sd": 0.4}, dims)
        pm.Gamma("sd", 8, 8, dims=dims or None)
        pm.LogNormal("power", 0, 1, dims=dims or None)

    step = compare(
        build,
        lambda model: observe(model["eta"] + 2 * ramp ** model["power"], model["sd"]),
        ["eta", "sd", "power"],
        lambda v: density(Y, v["eta"] + 2 * ramp ** v["power"][:, None], v["sd"][:, None]).sum(1),
    )
    assert step.block_moves[0].path_moves is not None


def test_replaced_priors_and_potentials_on_every_kind_of_variable():
    priors = {
        "trend_level_sd": pm.Uniform.dist(0.1, 0.3),
        "trend_first_slope": pm.Normal.dist(0.05, 0.05),
        "linear_effect": pm.HalfNormal.dist(0.4),
        "wavelet_size": pm.Exponential.dist(4),
        "wavelet_sparsity": pm.Uniform.dist(0.1, 0.5),
        "wavelet_detail_slab": pm.Laplace.dist(0, 0.3),
    }
    terms = Trend() + Linear() + Wavelet(levels=1)

    def potentials(v):
        yield -2 * (v["eta_trend"][..., -1] - v["eta_trend"][..., 0] - 1) ** 2
        yield -20 * v["eta_trend_level_sd"] ** 2
        yield -4 * (v["eta_intercept"] - v["eta_linear_effect"][..., 0]) ** 2

    def observe(model):
        pm.Gumbel("y", model["eta"], 1.5, observed=Y)
        for k, potential in enumerate(potentials(model)):
            pm.Potential(f"belief {k}", potential)

    compare(
        lambda dims: additive("eta", terms, priors | {"trend_slope_sd": 0.01}, dims),
        observe,
        ["eta", "eta_trend", "eta_intercept", *(f"eta_{name}" for name in priors)],
        lambda v: stats.gumbel_r.logpdf(Y, v["eta"], 1.5).sum(1) + sum(potentials(v)),
    )


def test_groups_with_a_shared_term_a_pooled_scale_and_a_fixed_variable():
    table, persistence = np.array([Y, Y[::-1]]), np.array([0.3, 0.8])

    def build(dims):
        usual = pm.LogNormal("usual", -1.5, 0.5, dims=dims or None)
        # A prior that narrow does for the copies what ``pm.do`` does for the chain.
        fixed = {"memory_persistence": pm.Normal.dist(persistence, 1e-9)}
        priors = {"memory_sd": usual[..., None]} | (fixed if dims else {})
        additive("own", Memory(levels=2), priors, (*dims, "site"))
        additive("shared", Wavelet(levels=1), {}, dims)

    compare(
        build,
        lambda model: pm.Gumbel("y", model["own"] + model["shared"], 2.0, observed=table),
        ["own", "shared", "usual", "own_memory_sd"],
        lambda v: stats.gumbel_r.logpdf(table, v["own"] + v["shared"][:, None], 2.0).sum((1, 2)),
        {"own_memory_persistence": persistence},
    )


def test_shared_and_own_terms_of_one_kind_beside_a_noise_of_a_learned_size():
    table, small = np.array([Y, Y[::-1] + 0.3]), {"memory_sd": 0.15, "linear_sd": 0.2}

    def build(dims):
        additive("own", Memory(levels=1) + Linear(), small, (*dims, "site"))
        additive("shared", Memory(levels=1) + Linear(), small, dims)
        pm.Gamma("sd", 16, 14, dims=dims or None)

    def log_weight(v):
        mean = v["own"] + v["shared"][:, None]
        return stats.norm.logpdf(table, mean, v["sd"][:, None, None]).sum((1, 2))

    step = compare(
        build,
        lambda model: pm.Normal("y", model["own"] + model["shared"], model["sd"], observed=table),
        ["own", "shared", "shared_memory", "shared_linear_effect", "sd"],
        log_weight,
    )
    assert len(step.joint_moves) == 1 and step.block_moves[0].path_moves is not None


def test_a_regression_with_fixed_indicators_and_an_sd_of_the_users():
    packets = bw.nwpt(X["x"], levels=1)
    column = stats.zscore(packets.to_numpy()[1])

    def build(dims):
        sd = pm.HalfNormal("sd", 0.5, dims=dims or None)
        if not dims:
            return bw.blocks.regression("load", packets, sd=sd)
        slab = pm.Normal("load_slab", 0, sd[:, None], shape=(COPIES, 2))
        return pm.Deterministic("load", slab[:, 1:] * column)

    compare(
        build,
        lambda model: pm.Gumbel("y", model["load"], 1.0, observed=Y),
        ["load", "load_slab", "sd"],
        lambda v: stats.gumbel_r.logpdf(Y, v["load"], 1.0).sum(1),
        {"load_included": np.array([0, 1])},
    )

"""Terms in a user's own model: their labels, new rows, and bad input."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import bayeswave as bw
from bayeswave import blocks
from bayeswave.core.stack import pm, posterior_of, pt, pytensor
from tests.helpers import assert_mean_close, interpreted

RUN = {
    "tune": 60,
    "chains": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
rng = np.random.default_rng(0)
TIME = pd.date_range("2024", periods=160, freq="h")
X = pd.DataFrame(rng.normal(size=(160, 2)), TIME, ["load", "heat"])
PACKETS = bw.nwpt(X, levels=2, boundary="causal")
PLANTED = PACKETS.sel(level=2, band=3, channel="heat").to_numpy()
EFFECT = (PLANTED - PLANTED[:128].mean()) / PLANTED[:128].std()
PAST, FUTURE = PACKETS.isel(time=slice(128)), PACKETS.isel(time=slice(128, None))
TREND = np.repeat([0.0, 2.0], 64)
Y = EFFECT[:128] + TREND + 0.2 * rng.normal(size=128)


@pytest.fixture(autouse=True)
def without_compiling():
    with interpreted():
        yield


def two_terms():
    with pm.Model() as model:
        load = blocks.regression("load", PAST, expected_size=1, sd=1.0)
        trend = blocks.wavelet_function(
            "trend", TIME[:128], wavelet="haar", resolution=3, scale=1.0
        )
        pm.Normal("y", load + trend, 0.2, observed=Y, dims="time")
    return model


def test_terms_add_up_keep_their_labels_and_follow_new_rows():
    with two_terms():
        trace = pm.sample(100, **RUN)
        blocks.set_coefficients("load", FUTURE.sel(channel=["heat", "load"]))
        names = ["load", "trend", "y"]
        new = pm.sample_posterior_predictive(
            trace, var_names=names, predictions=True, progressbar=False, random_seed=1
        )
    effects, new = blocks.effects(trace, "load"), new.predictions
    planted = effects.sel(level=2, band=3, channel="heat")
    assert planted.probability == 1
    assert abs(planted.estimate - 1) < 4 * planted.sd
    assert_array_equal(new["y"].time, TIME[128:])
    # The noise's sd bounds the error of a term fitted to 128 rows, with much to spare.
    assert_allclose(new["load"].mean(("chain", "draw")), EFFECT[128:], atol=0.2)
    assert_allclose(posterior_of(trace)["trend"].mean(("chain", "draw")), TREND, atol=0.2)
    # Past the end, Haar details are all drawn afresh about the constant.
    assert_mean_close(new["trend"][..., -1] - posterior_of(trace)["trend_constant"].to_numpy(), 0)
    assert new["trend"][..., -1].std() > 2 * posterior_of(trace)["trend"][..., -1].std()


def test_terms_survive_do_and_draw_from_their_prior():
    model = pm.do(two_terms(), {"load_included": np.ones(12, "int64")})
    with model:
        assert (posterior_of(pm.sample(5, **RUN | {"tune": 5}))["load_effect"] != 0).all()
    with two_terms():
        prior = pm.sample_prior_predictive(400, random_seed=1).prior
    assert_mean_close(prior["load_included"].sum("load_column"), 1)
    assert_mean_close(prior["trend"].mean("time") ** 2, 1)


@pytest.mark.parametrize("prior", ["horseshoe", "normal"])
def test_continuous_priors_leave_no_discrete_variable(prior):
    with pm.Model() as model:
        term = blocks.regression("load", bw.modwt(X["load"], levels=3), prior=prior)
    assert not model.discrete_value_vars
    assert_allclose(pm.draw(term, random_seed=0).mean(), 0, atol=1e-9)
    assert model.coords["load_column"] == ("load[1,1]", "load[2,1]", "load[3,1]", "load[3,0]")


def test_a_function_for_each_group_may_have_no_constant():
    with pm.Model(coords={"site": ["a", "b", "c"]}):
        scale = pm.HalfNormal("size")
        curve = blocks.wavelet_function(
            "curve", TIME[:64], wavelet="haar", scale=scale, constant_sd=0, dims=("site", "time")
        )
    draws = pm.draw(curve, 20, random_seed=0)
    assert draws.shape == (20, 3, 64)
    assert_allclose(draws.mean(axis=2), 0, atol=1e-9)
    assert draws.std() > 0


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (
            lambda: blocks.regression("other", PAST.where(PAST.time != TIME[5])),
            "gaps .* 2024-01-01 05:00",
        ),
        (lambda: blocks.regression("other", PACKETS.isel(time=slice(1, 129))), "time"),
        (lambda: blocks.regression("other", X), "bw.nwpt or bw.modwt"),
        (lambda: blocks.wavelet_function("other", TIME[1:129]), "time"),
        (lambda: blocks.set_coefficients("load", bw.nwpt(X, levels=3)), r"levels \[1, 2, 3\]"),
        (lambda: blocks.set_coefficients("load", bw.nwpt(X, "db2", 2)), "wavelet"),
        (lambda: blocks.set_coefficients("load", FUTURE.sel(channel=["load"])), "channels"),
        (lambda: blocks.set_coefficients("trend", FUTURE), "no regression"),
    ],
)
def test_bad_input_is_refused_with_its_cause(use, cause):
    with two_terms(), pytest.raises(bw.InputError, match=cause):
        use()


def test_a_stated_likelihood_that_disagrees_with_the_model_is_refused():
    x = X["load"].to_numpy()
    with pm.Model(coords={"column": range(2)}):
        effect = blocks.spike_and_slab("column", 0.5, 1.0, "column")
        pm.Normal("y", X.to_numpy() @ effect, 1.0, observed=x)
        blocks.selection_step("column", X.to_numpy(), x, family="normal", dispersion=1.0)
        with pytest.raises(bw.InputError, match="likelihood"):
            blocks.selection_step("column", X.to_numpy(), x, family="normal", dispersion=2.0)
    with pm.Model():
        pm.StudentT("y", 3, mu=blocks.wavelet_function("level", 160), observed=x)
        with pytest.raises(bw.InputError, match="likelihood"):
            blocks.wavelet_function_step("level", x, sigma=1.0)


@pytest.mark.parametrize("changing", [False, True])
def test_markov_classes_sum_over_every_path(changing):
    own, labels = np.random.default_rng(1), [None, "b", None, None, "a"]
    densities, steps = own.normal(size=(5, 3)), own.dirichlet(np.ones(3), (5 if changing else 1, 3))
    paths = np.array([p for p in product(range(3), repeat=5) if p[1] == 1 and p[4] == 0])
    moves = np.broadcast_to(steps, (5, 3, 3))[np.arange(1, 5), paths[:, :-1], paths[:, 1:]]
    logs = densities[np.arange(5), paths].sum(axis=1) + np.log(moves).sum(axis=1) - np.log(3)
    with pm.Model() as model:
        given = pt.as_tensor(densities)
        total = blocks.markov_classes(
            "state", given, steps if changing else steps[0], labels, classes="abc"
        )
    chances = np.einsum("p,ptc->tc", special.softmax(logs), np.eye(3)[paths])
    assert_allclose(total.eval(), special.logsumexp(logs))
    assert_allclose(model["state_probability"].eval(), chances, atol=1e-12)

    def of(densities, steps):
        with pm.Model():
            return blocks.markov_classes(
                "state", densities, steps if changing else steps[0], labels, classes="abc"
            )

    shared = [pytensor.shared(densities), pytensor.shared(steps)]
    slopes = [slope.eval() for slope in pytensor.grad(of(*shared), shared)]
    assert_allclose(slopes[0], chances, atol=1e-12)
    direction, before = 1e-6 * own.normal(size=steps.shape), of(*shared).eval()
    shared[1].set_value(steps + direction)
    assert_allclose(of(*shared).eval() - before, np.sum(slopes[1] * direction), rtol=1e-3)


def test_class_probabilities_come_by_time_and_label():
    x = pd.Series(np.repeat([0.0, 6.0], 10) + rng.normal(size=20), TIME[:20])
    labels = pd.Series(["off", *[None] * 18, "on"], x.index)
    with pm.Model():
        densities = pm.logp(pm.Normal.dist(pm.Normal("level", [0, 6]), 1), x.to_numpy()[:, None])
        blocks.markov_classes("state", densities, [[0.9, 0.1], [0.1, 0.9]], labels)
        trace = pm.sample(20, step=pm.Metropolis(), **RUN)
    found = blocks.class_probabilities(trace, "state").idxmax("label").to_series()
    assert found.equals(pd.Series(np.repeat(["off", "on"], 10), x.index, found.dtype))


def test_the_transforms_take_labelled_input():
    coefficients = bw.dwt(X["load"], "db2", 3)
    assert_allclose(blocks.dwt(X["load"], "db2", 3).eval(), coefficients)
    assert_allclose(blocks.idwt(coefficients).eval(), X["load"], atol=1e-10)
    assert_allclose(
        blocks.idwt(2 * pt.as_tensor(coefficients.to_numpy()), like=coefficients).eval(),
        2 * X["load"],
        atol=1e-10,
    )
    detail, _ = blocks.modwt(X["load"].to_xarray(), levels=2)
    assert_allclose(detail.eval(), bw.modwt(X["load"], levels=2).detail, atol=1e-12)


@pytest.mark.spawn
def test_terms_reach_spawned_chains():
    with two_terms():
        trace = pm.sample(30, **RUN | {"chains": 2, "cores": 2, "mp_ctx": "spawn"})
    assert blocks.effects(trace, "load").probability.sel(level=2, band=3, channel="heat") == 1

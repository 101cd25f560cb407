"""Terms beside PyMC's other features: names, submodels, new data, dims and transforms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms

import bayeswave as bw
from bayeswave.blocks.term_step import TermStep
from bayeswave.core.stack import pm
from tests.helpers import interpreted

pytestmark = pytest.mark.filterwarnings("ignore:.*pymc.dims.*", "ignore:.*xtensor.*")
DAYS = pd.date_range("2024", periods=32)
TWO = pd.DataFrame(np.random.default_rng(1).normal(size=(32, 2)), DAYS, ["a", "b"])
Y = 2 * TWO.a.to_numpy() + np.random.default_rng(2).normal(size=32)


@pytest.fixture(autouse=True)
def _uncompiled():
    with interpreted():
        yield


def sample(**options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(5, tune=5, chains=1, random_seed=0, **quiet, **options)


def packets(table, levels=1):
    return bw.nwpt(table, levels=levels, boundary="causal")


def stated_step(kind, observed):
    if kind == "selection":
        mean = TWO.to_numpy() @ bw.blocks.spike_and_slab("b", 0.5, 2.0, "k")
        pm.Normal("y", mean, 1, observed=observed)
        return bw.blocks.selection_step("b", TWO, Y)
    pm.Normal("y", bw.blocks.wavelet_function("f", 32, resolution=2), 1, observed=observed)
    return bw.blocks.wavelet_function_step("f", Y, sigma=1.0)


@pytest.mark.parametrize("kind", ["selection", "function"])
@pytest.mark.parametrize("name", ["", "named"])
def test_a_stated_step_refuses_data_that_it_was_not_given(kind, name):
    with pm.Model(name, coords={"k": range(2)}):
        step = stated_step(kind, pm.Data("seen", Y))
        sample(step=step)
        pm.set_data({"seen": Y.copy()})
        sample(step=step)
        pm.set_data({"seen": Y[::-1]})
        with pytest.raises(bw.InputError, match="data have changed"):
            sample(step=step)


def test_terms_of_one_name_in_two_submodels_keep_their_own_labels():
    tables = {"north": TWO, "south": TWO.assign(c=Y).rename(columns=str.upper)}
    with pm.Model() as model:
        for size, (name, table) in enumerate(tables.items(), 2):
            with pm.Model(name):
                bw.blocks.regression("load", packets(table, size - 1), prior="normal", sd=1.0)
                bw.blocks.wavelet_function("f", DAYS, resolution=size)
                bw.blocks.seasonal("week", DAYS, 7, harmonics=size)
                bw.blocks.trend("level", DAYS)
                stay = np.full((size, size), 1 / size)
                bw.blocks.markov_classes("state", np.zeros((32, size)), stay)
        with pytest.warns(UserWarning, match="Potentials"):
            prior = pm.sample_prior_predictive(3, random_seed=0)
    trace = {"posterior": prior["prior"], "constant_data": prior["constant_data"]}
    for size, (name, table) in enumerate(tables.items(), 2):
        assert list(bw.blocks.effects(trace, f"{name}::load").channel) == list(table)
        assert bw.blocks.class_probabilities(trace, f"{name}::state").sizes["label"] == size
        assert model[f"{name}::f_sparsity"].eval().shape == (size,)


def test_the_prefix_of_a_named_model_may_be_left_out():
    with pm.Model("m"):
        pm.Normal("y", bw.blocks.regression("load", packets(TWO), sd=1.0), 1, observed=Y)
        trace = sample()
    assert bw.blocks.effects(trace, "load").identical(bw.blocks.effects(trace, "m::load"))
    assert list(bw.blocks.effects(trace, "load").channel) == ["a", "b"]


def test_a_variable_with_named_dimensions_beside_a_term():
    import pymc.dims

    with pm.Model() as model:
        term = bw.blocks.regression("load", packets(TWO), sd=1.0)
        pm.Normal("y", term, pymc.dims.HalfNormal("s").values, observed=Y)
    with model, pm.pytensorf.pytensor.config.change_flags(mode="FAST_COMPILE"):
        step = TermStep([model["load_included"], model["load_slab"]])
        point = model.initial_point()
        for _ in range(20):
            point = step.step(point)[0]
    assert point["load_included"][:2].all()


def test_without_transforms_a_step_moves_the_variables_on_their_own_scales():
    with pm.Model() as model:
        pm.Normal("y", bw.blocks.wavelet_function("f", 32, resolution=2), 1, observed=Y)
    points = []
    for one in (model, remove_value_transforms(model)):
        step = TermStep(sorted(one.free_RVs, key=str), model=one)
        step.rng = np.random.default_rng(0)
        points.append(step.step(one.initial_point(0))[0])
    usual, plain = points
    assert np.allclose(plain["f_detail_size"], np.exp(usual["f_detail_size_log__"]))
    assert np.allclose(plain["f_sparsity"], 1 / (1 + np.exp(-usual["f_sparsity_logodds__"])))


def test_periods_reach_a_sampler_as_text_and_stay_periods_for_the_terms():
    months = pd.period_range("2020-01", periods=32, freq="M")
    with pm.Model() as model:
        bw.blocks.regression("load", packets(pd.Series(Y, months)), prior="normal")
        bw.blocks.wavelet_function("f", 32, dims="time")
        bw.blocks.wavelet_function("g", months)
        assert list(pd.Index(model.coords["time"])) == list(months.astype(str))
        bw.blocks.set_time(months + 32)
    assert pickle.loads(pickle.dumps(model.coords["time"]))[0] == "2022-09"

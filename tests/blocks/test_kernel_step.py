"""`KernelStep` meets the contract of PyMC's step methods."""

import pickle

import numpy as np
import pytest

import bayeswave as bw
from bayeswave.core.stack import PYTHON_MODE, pm


class Gibbs:
    """For a ~ Normal(centre, 1) and b ~ Normal(a, 1)."""

    def step(self, state, rng):
        state["a"] = rng.normal((state.get("centre", 0) + state["b"]) / 2, 0.5**0.5)
        state["b"] = rng.normal(state["a"])


class Exponential:
    def step(self, state, rng):
        state["size"] = rng.exponential()


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"))
    return model


def test_the_sampling_state_holds_the_generator(model):
    step = bw.blocks.KernelStep(kernel=Gibbs(), model=model, rng=1)
    point, state = {"a": np.array(0.0), "b": np.array(0.0)}, step.sampling_state
    first = step.step(point)[0]
    assert step.step(point)[0] != first
    step.sampling_state = pickle.loads(pickle.dumps(state))
    assert step.step(point)[0] == first


def test_one_variable_or_its_value_variable_may_be_given():
    with pm.Model() as model:
        size = pm.Exponential("size", 1)
        value = model.rvs_to_values[size]
        for given in (size, value, [value], (size,)):
            step = bw.blocks.KernelStep(given, kernel=Exponential(), rng=0)
            assert step.vars == [value]
            found = step.step({"size_log__": np.array(0.0)})[0]["size_log__"]
            assert found == pytest.approx(np.log(np.random.default_rng(0).exponential()))


def test_pymcs_own_keywords_are_taken(model):
    step = bw.blocks.KernelStep(
        vars=model.value_vars,
        kernel=Gibbs(),
        given={"centre": 0 * model["a"]},
        model=model,
        initial_point=model.initial_point(),
        compile_kwargs={"mode": PYTHON_MODE},
    )
    assert type(step.evaluate.f.maker.mode.linker) is type(PYTHON_MODE.linker)


def test_unblocked_steps_keep_the_joint_distribution(model):
    compound = bw.blocks.KernelStep(
        model.free_RVs, kernel=Gibbs(), keys=["a", "b"], model=model, blocked=False, rng=0
    )
    assert [step.vars for step in compound.methods] == [[value] for value in model.value_vars]
    point, differences = {"a": np.array(0.0), "b": np.array(0.0)}, []
    for _ in range(2000):
        point = compound.step(point)[0]
        differences.append(point["b"] - point["a"])
    # The differences are independent standard normals, whose variance has the sd sqrt(2 / n).
    assert np.var(differences) == pytest.approx(1, abs=4 * np.sqrt(2 / 2000))

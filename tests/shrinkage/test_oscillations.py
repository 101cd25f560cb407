"""Tones and chirps are signal; and the models of the noise are weighed, not picked."""

import numpy as np
import pytest
import pywt
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import PYTHON_MODE, pm, posterior_of
from bayeswave.shrinkage.noise_kind import kind_probabilities
from bayeswave.shrinkage.noise_models import noise_models
from bayeswave.shrinkage.noise_tails import student_probability
from bayeswave.shrinkage.packets import largest_noise_sd
from bayeswave.time.series import as_series
from bayeswave.wavelets.smooth_packets import PacketBasis, best_edges, even_edges
from tests.helpers import assert_within, interpreted, model_values, short_chains

RUN = {"seed": 0, "draws": 100, "cores": 1}


def demo(name, rows=512):
    shape = pywt.data.demo_signal(name, rows)
    return 7 * shape / shape.std()


@given(st.integers(8, 90), st.integers(1, 40), st.integers(0, 40))
def test_packets_are_orthonormal_and_begin_with_the_mean(rows, width, offset):
    basis = PacketBasis(rows, even_edges(rows, width, offset))
    matrix = basis.forward(np.eye(rows))
    assert_allclose(matrix @ matrix.T, np.eye(rows), atol=1e-12)
    assert_allclose(basis.inverse(matrix), np.eye(rows), atol=1e-12)
    assert_allclose(matrix[0], 1 / basis.gain)


def test_the_best_basis_is_narrow_at_a_tone_and_wide_at_a_click():
    tone, click = 10 * np.cos(np.pi * 100 * (np.arange(256) + 0.5) / 256), 50 * np.eye(256)[90]
    widths = []
    for x in tone, click:
        edges = np.array([*best_edges(x, np.abs, 1.0, [2, 4, 8, 16, 32, 64]), 256])
        widths.append(np.diff(edges)[np.searchsorted(edges, 100, side="right") - 1])
    assert widths[0] <= 4 and widths[1] >= 63


def test_the_noise_is_told_under_a_tone_that_fills_the_finest_level(rng):
    assert 0.9 < largest_noise_sd(demo("HiSine", 1024) + rng.normal(size=1024)) < 1.3


@pytest.mark.long
@pytest.mark.parametrize("name", ["LinChirp", "HiSine"])
def test_a_tone_or_a_chirp_is_signal(name, rng, tmp_path):
    truth = demo(name)
    y = truth + rng.normal(size=512)
    y[[30, 200, 201]] = np.nan
    with short_chains():
        fit = bw.Shrinkage(shifts=3).fit(y, **RUN)
    signal = fit.signal()
    assert np.mean((signal.estimate - truth) ** 2) < 0.5 and fit.noise_kind == "white"
    assert ((signal.lower <= truth) & (truth <= signal.upper)).mean() > 0.8
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bw.load(tmp_path / "fit.nc").signal(), signal)


@pytest.mark.long
def test_the_model_of_packets_gives_the_stored_signal_and_draws_its_chains(rng):
    with short_chains():
        fit = bw.Shrinkage(shifts=1).fit(demo("HiSine", 128) + rng.normal(size=128), **RUN)
    model, posterior = fit.pymc_model, posterior_of(fit.idata).isel(chain=0, draw=0)
    assert fit.members[np.argmax(fit.weights)].settings["wavelet"] == "packets"
    with interpreted():
        signal = model.replace_rvs_by_values([model["signal"]])
        function = model.compile_fn(signal, inputs=model.value_vars, on_unused_input="ignore")
    assert_allclose(function(model_values(model, posterior))[0], posterior["signal"], atol=1e-9)

    chances = np.tile([0.2, 0.7], (len(model.coords["level"]), 1))
    fixed = pm.do(model, {"sparsity": chances})
    included = pm.draw(fixed["included"], 100, random_seed=0, mode=PYTHON_MODE)
    parent = fit._kernel.tree.parent
    above = np.where(parent >= 0, included[:, parent], 0)
    for state, chance in enumerate(chances[0]):
        own = included[above == state]
        assert_within(own.mean(), chance, np.sqrt(chance * (1 - chance) / len(own)))


def test_a_fit_without_packets_warns_of_the_tones_that_it_left(rng):
    y = demo("MishMash") + rng.normal(size=512)
    estimator = bw.Shrinkage(wavelet="sym8", shifts=1, family="student")
    with short_chains():
        assert not estimator.fit(y, **RUN).check().ok["oscillations"]


def test_a_chirp_is_no_changing_noise_and_a_tone_no_memory(rng):
    for name in "LinChirp", "QuadChirp", "LoSine":
        assert kind_probabilities(demo(name, 1024) + rng.normal(size=1024), True)["white"] > 0.8


@pytest.mark.parametrize("rows", [128, 300])
def test_a_slow_season_is_no_memory(rows, rng):
    time = np.arange(rows)
    signal = 6 * np.sin(time / 20) + 3 * np.sin(np.pi * time / 6)
    chances = [
        kind_probabilities(signal + rng.normal(size=rows), True)["correlated"] for _ in range(10)
    ]
    assert np.mean(chances) < 0.15


def test_the_weights_of_the_noises_move_by_degrees(rng):
    noise, weights = rng.normal(size=200), []
    for ratio in np.geomspace(1, 8, 60):
        y = as_series(noise * np.geomspace(1, ratio, 200), "y")
        models = noise_models(bw.Shrinkage(), y)
        weights.append(
            sum(own.weight for own in models if own.members.rows.noise_kind == "changing")
        )
    assert weights[0] < 0.1 and weights[-1] > 0.9 and np.abs(np.diff(weights)).max() < 0.2


def test_an_answer_under_two_noises_lies_between_theirs(rng, tmp_path):
    truth, shocks = 3 * np.sin(np.arange(150) / 40), rng.normal(size=150)
    for memory in np.linspace(0, 0.8, 41):
        y = truth + lfilter([1], [1, -memory], shocks)
        if (
            len(models := noise_models(bw.Shrinkage(), as_series(y, "y"))) > 1
            and models[1].weight > 0.2
        ):
            break
    with short_chains():
        both = bw.Shrinkage(wavelet="sym4", shifts=2).fit(y, **RUN)
        each = [
            bw.Shrinkage(
                wavelet="sym4", shifts=2, family="normal", noise=own.members.rows.noise_kind
            )
            .fit(y, **RUN)
            .estimate
            for own in models
        ]
    assert_allclose(both.estimate, np.array([own.weight for own in models]) @ each)
    assert "of the weight" in both.summary()
    both.save(tmp_path / "fit.nc")
    assert "signal" in posterior_of(bw.load(tmp_path / "fit.nc").members[-1].idata)
    assert np.isfinite(both.to_arviz(keep_draws=4)["log_likelihood"]["y"]).all()


def test_outliers_are_weighed_against_peaks(rng):
    steps = np.repeat([0.0, 8.0, 3.0], 200) + rng.normal(size=600)

    def chance(spikes):
        y = steps.copy()
        y[40 : 40 + 97 * len(spikes) : 97] += spikes
        return student_probability(y, 1.0)

    assert chance([]) < 0.1 and chance([12, 15, 10, 20]) < 0.1 and chance([12, -15, 10, -9]) > 0.9
    assert student_probability(demo("Bumps", 1024) + rng.normal(size=1024), 1.0) < 0.01
    assert student_probability(rng.standard_t(3, 2000), 1.2) > 0.9

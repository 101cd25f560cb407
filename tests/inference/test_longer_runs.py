"""Chains that fail their checks run again, and only those."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import bayeswave as bw
from bayeswave.core.limits import current_limit
from bayeswave.core.sampling import Sampling
from bayeswave.inference import averaging
from bayeswave.inference.averaging import Average
from bayeswave.inference.diagnostics import (
    convergence_failure,
    convergence_table,
    longer_sampling,
    pooled_diagnostics,
)
from bayeswave.inference.kernel import Kernel

SAMPLING = Sampling(0, 500, 50, 2, 1, "direct", False)


@dataclass
class Autoregression(Kernel):
    rho: float
    dims = {"a": ()}  # noqa: RUF012
    coords = {}  # noqa: RUF012
    model = None

    def start(self, rng):
        return {"a": rng.normal()}

    def step(self, state, rng):
        state["a"] = self.rho * state["a"] + np.sqrt(1 - self.rho**2) * rng.normal()

    def monitored_quantities(self, posterior):
        return {"a": posterior["a"].values}


def average(rhos, sampling=SAMPLING, digest=lambda *_: None):
    settings, weights = [{"rho": rho} for rho in rhos], np.full(len(rhos), 1 / len(rhos))
    return Average(settings, Autoregression, digest, lambda _: weights, "").sample(sampling)


def test_only_the_slow_member_runs_longer():
    mixture = average([0.0, 0.98])[0]
    assert mixture.thins[0] == 1 < mixture.thins[1]
    assert convergence_failure(pooled_diagnostics(mixture.checks, mixture.weights)) is None


def test_a_stuck_member_is_given_up_on():
    mixture = average([0.0, 1.0])[0]
    assert mixture.thins == [1, 16]
    assert convergence_failure(pooled_diagnostics(mixture.checks, mixture.weights))


def scripted(monkeypatch, r_hats):
    """Average two members whose R-hat at each number of sweeps a draw is given."""
    monkeypatch.setattr(
        Autoregression, "monitored_quantities", lambda self, thin: (self.rho, thin.a.item())
    )
    monkeypatch.setattr(averaging, "sample", lambda _, how, *__: xr.Dataset({"a": how.thin}))
    monkeypatch.setattr(
        averaging, "measure_convergence", lambda at, _: {"a": [r_hats[at[0]][at[1]], 500]}
    )
    return average([0, 1])[0]


def test_a_member_at_its_limit_does_not_stop_the_others_from_mending_the_average(monkeypatch):
    mixture = scripted(monkeypatch, [{1: 1.2, 4: 1.2, 16: 1.08}, {1: 1.06, 2: 1.0}])
    assert mixture.thins == [16, 2]
    assert convergence_failure(pooled_diagnostics(mixture.checks, mixture.weights)) is None


def test_no_member_runs_longer_once_the_average_cannot_be_mended(monkeypatch):
    mixture = scripted(monkeypatch, [{1: 1.2, 4: 1.2, 16: 1.2}, {1: 1.06, 4: 1.0}])
    assert mixture.thins == [16, 1]


def test_screening_samples_only_members_with_weight_in_full():
    runs = []

    def digest(kernel, posterior):
        runs.append((kernel.rho, posterior["a"].shape))

    settings, weights = [{"rho": 0.0}, {"rho": 0.1}], np.array([0.0, 1.0])
    Average(settings, Autoregression, digest, lambda _: weights, "", (100, 10)).sample(SAMPLING)
    assert runs == [(0.0, (1, 100)), (0.1, (1, 100)), (0.1, (2, 500))]


def test_a_light_member_keeps_its_screen_and_a_heavier_one_goes_on():
    runs = []

    def digest(kernel, posterior):
        runs.append((kernel.rho, posterior["a"].shape))

    settings, weights = [{"rho": rho} for rho in (0.0, 0.1, 0.2)], np.array([0.05, 0.25, 0.7])
    Average(settings, Autoregression, digest, lambda _: weights, "", (100, 10)).sample(SAMPLING)
    assert runs[3:] == [(0.2, (2, 500)), (0.1, (1, 500))]


def test_a_wavelet_without_weight_in_the_trial_is_dropped():
    settings = [{"wavelet": name, "shift": k} for name in ("good", "bad") for k in range(3)]
    screened = []

    def kernel_of(wavelet, shift):
        screened.append(wavelet)
        return Autoregression(0.0 if wavelet == "good" else 0.1)

    def weigh(rhos):
        return np.equal(rhos, 0) / rhos.count(0)

    plan = Average(
        settings, kernel_of, lambda kernel, _: kernel.rho, weigh, "", first_round=("wavelet", 1)
    )
    assert plan.sample(SAMPLING)[0].settings == settings[:3]
    assert screened.count("bad") == 1


def test_costly_sweeps_can_set_a_lower_limit():
    failed, second = convergence_table({"a": [1.5, 5]}), replace(SAMPLING, thin=4)
    assert longer_sampling(second, failed).thin == 16
    assert longer_sampling(second, failed, most_thin=4) is None


def test_chains_cut_short_on_purpose_stay_short():
    assert average([0.0, 0.98], replace(SAMPLING, draws=100))[0].thins == [1, 1]


@pytest.mark.parametrize("cores", [1, 2])
def test_members_keep_the_callers_memory_limit(cores):
    with bw.memory_limit(7):
        limits = average([0.0, 0.1], replace(SAMPLING, cores=cores), lambda *_: current_limit())[1]
    assert limits == [7, 7]

"""Chains in threads: the same answers, no threads within threads, and an end on Ctrl-C."""

import threading
from dataclasses import replace

import dask
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayeswave as bw
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import default_thread_count, in_threads
from bayeswave.inference.engines import sample
from bayeswave.inference.kernel import Kernel, last_draws

SAMPLING = Sampling(0, 10, 3, 2, 2, "direct", False)


class Counter(Kernel):
    """Its state is the number of sweeps made."""

    dims = {"a": ()}  # noqa: RUF012
    coords = {}  # noqa: RUF012
    model = monitored_quantities = None

    def __init__(self, sweeps_at_once=1):
        self.sweeps_at_once, self.calls = sweeps_at_once, []

    def start(self, rng):
        return {"a": 0.0}

    def step(self, state, rng):
        state["a"] += 1

    def run(self, state, rng, draws, thin):
        self.calls.append(draws * thin)
        return super().run(state, rng, draws, thin)


@pytest.mark.parametrize("at_once", [1, 3, 7, 1000])
@pytest.mark.parametrize("thin", [1, 4])
def test_a_chain_is_the_same_in_stretches_of_any_length(at_once, thin):
    kernel = Counter(at_once)
    draws = sample(kernel, replace(SAMPLING, thin=thin), "")["a"]
    assert_array_equal(draws, np.tile(thin * np.arange(4, 14), (2, 1)))
    assert max(kernel.calls) <= at_once


def test_a_chain_goes_on_from_its_last_draw_without_tuning():
    first = sample(Counter(), SAMPLING, "")
    second = sample(Counter(), replace(SAMPLING, thin=2), "", after=last_draws(first))
    assert_array_equal(second["a"][0], 13 + 2 * np.arange(1, 11))


def test_an_interrupt_stops_the_other_chains():
    class Endless(Counter):
        def step(self, state, rng):
            threads.add(threading.current_thread())
            if state["a"] == 0 and both_running.wait(60) == 0:
                interrupted.set()
            if interrupted.is_set() and state is states[0]:
                raise KeyboardInterrupt
            state["a"] = 1.0

        def start(self, rng):
            states.append({"a": 0.0})
            return states[-1]

    threads, states, both_running, interrupted = set(), [], threading.Barrier(2), threading.Event()
    with pytest.raises(KeyboardInterrupt):
        sample(Endless(), replace(SAMPLING, tune=10**12), "")
    for thread in threads:
        thread.join(60)
    assert len(threads) == 2 and not any(thread.is_alive() for thread in threads)


@pytest.fixture
def four_cores(monkeypatch):
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(4), raising=False)
    assert default_thread_count() == 4


@pytest.mark.usefixtures("four_cores")
def test_work_in_a_thread_starts_no_further_threads():
    assert in_threads(lambda _: default_thread_count(), range(2), 2) == [1, 1]


@pytest.mark.usefixtures("four_cores")
def test_fits_under_fit_many_or_dask_use_one_core_each(rng):
    series, estimator = dict(enumerate(rng.normal(size=(2, 32)))), bw.Shrinkage(method="universal")
    assert estimator.fit(series[0]).sampling.cores == 4
    found = bw.fit_many(estimator, series, lambda fit: fit.sampling.cores, workers=1)
    assert found.results == {0: 1, 1: 1}
    fits = dask.compute(*map(dask.delayed(estimator.fit), series.values()), scheduler="threads")
    assert [fit.sampling.cores for fit in fits] == [1, 1]

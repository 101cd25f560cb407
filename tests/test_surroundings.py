"""A fit leaves the user's model and the process's settings as it found them."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bayeswave.core.process_settings import caught_warnings, one_blas_thread
from bayeswave.core.stack import pm, pytensor
from tests.contract import BAYESIAN, CASES


@pytest.mark.long
@pytest.mark.parametrize("name", BAYESIAN)
def test_a_fit_inside_a_users_model_leaves_it_alone(name):
    case = CASES[name]
    with pm.Model("mine", coords={"row": ["a"], "level": ["b"]}) as mine:
        fit = case.fit(case.arguments(), engine="pymc")
        assert fit.pymc_model.parent is None
    assert not mine.named_vars
    assert list(mine.coords) == ["row", "level"]


def settings():
    config, blas = pytensor.config, [pool["num_threads"] for pool in threadpool_info()]
    loggers = [logging.getLogger(name) for name in ("pymc", "pymc.sampling.mcmc")]
    return str(config.mode), config.cxx, [(log.level, log.filters[:]) for log in loggers], blas


@pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")  # no answer is asked for
def test_fits_that_overlap_in_threads_leave_the_settings_alone():
    case, together = CASES["Shrinkage-bayes"].with_settings(wavelet="sym8", shifts=1), Barrier(2)

    def fit(draws):
        together.wait()
        return case.estimator.fit(**case.arguments(64), draws=draws, seed=0)

    fit_alone = case.estimator.fit(**case.arguments(64), draws=50, seed=0)
    with threadpool_limits(2):
        before = settings()
        with ThreadPoolExecutor(2) as pool:
            short, _ = pool.map(fit, [50, 1500])
        assert settings() == before
    assert short.signal().equals(fit_alone.signal())


def test_the_first_thread_in_may_be_the_first_out():
    first_in, second_in, first_out = Event(), Event(), Event()

    def first():
        with one_blas_thread, caught_warnings() as caught:
            first_in.set()
            second_in.wait()
            warnings.warn("first", stacklevel=1)
        first_out.set()
        return caught

    def second():
        first_in.wait()
        with pytest.raises(UserWarning, match="heard"):  # the tests' own filter still holds here
            try:
                warnings.warn("heard", stacklevel=1)
            finally:
                with one_blas_thread, caught_warnings() as caught:
                    second_in.set()
                    first_out.wait()
                    warnings.warn("second", stacklevel=1)
        return caught

    with threadpool_limits(2):
        before = settings(), warnings.filters[:], warnings.showwarning
        with ThreadPoolExecutor(2) as pool:
            found = [job.result() for job in [pool.submit(first), pool.submit(second)]]
        assert (settings(), warnings.filters, warnings.showwarning) == before
    assert found == [[(UserWarning, "first")], [(UserWarning, "second")]]

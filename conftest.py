"""Set-up shared by the tests and the docstrings' examples."""

import gc
import os
import sys
from collections.abc import Iterator
from typing import Any

os.environ["MPLBACKEND"] = "Agg"
# Test processes run side by side, so each keeps to one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# PyTensor would record the call stack of every node that it makes, which only decorates its errors.
os.environ["PYTENSOR_FLAGS"] = "traceback__limit=0," + os.environ.get("PYTENSOR_FLAGS", "")

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import bayeswave as bw

threadpool_limits(1, "blas")  # a plugin may have loaded NumPy before the variable was set
# Each full garbage collection walks all that PyMC and numba hold, so they are made rarer.
gc.set_threshold(50_000, 20, 20)
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def rng() -> np.random.Generator:
    return np.random.default_rng(20)


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace: dict[str, Any]) -> Iterator[None]:
    doctest_namespace.update(bw=bw, np=np, pd=pd)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

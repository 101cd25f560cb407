import gc
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayeswave as bw


@pytest.mark.parametrize(
    ("rows", "values"),
    [(2048, lambda x: bw.nwpt(x).values), (2**19, lambda x: bw.modwt(x, levels=8).detail.values)],
    ids=["nwpt", "modwt"],
)
def test_memory_is_reused_only_when_no_view_of_it_is_left(rng, rows, values):
    x = rng.normal(size=rows)
    # Compiling a kernel leaves its arguments in reference cycles, as other tests may their
    # results. The collector would free those blocks at a time of its own.
    values(x)
    gc.collect()

    view = values(x)[0, ::2][:9]
    # Holding the block itself stops the allocator from giving the same address by chance.
    kept, block = view.copy(), view.base.base.obj
    later = values(2 * x)
    assert not np.shares_memory(later, block)
    assert_array_equal(view, kept)
    del view
    again = values(2 * x)
    assert np.shares_memory(again, block)
    assert_array_equal(again, later)


def test_a_live_result_is_not_overwritten_at_exit():
    code = """
import atexit, os, numpy as np
def later():
    before = kept.copy()
    bw.nwpt(2 * x)
    os._exit(0 if (kept == before).all() else 1)
atexit.register(later)  # the first to register runs last, after weakref's own handler
import bayeswave as bw
x = np.arange(2048.0)
kept = bw.nwpt(x).values
"""
    subprocess.run([sys.executable, "-c", code], check=True)

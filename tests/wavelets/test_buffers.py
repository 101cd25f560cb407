import gc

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

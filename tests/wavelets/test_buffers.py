import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayeswave as bw


@pytest.mark.parametrize(
    ("rows", "values"),
    [(2048, lambda x: bw.nwpt(x).values), (2**19, lambda x: bw.modwt(x, levels=8).detail.values)],
)
def test_memory_is_reused_only_when_no_view_of_it_is_left(rng, rows, values):
    x = rng.normal(size=rows)
    view = values(x)[0, ::2][:9]
    kept, address = view.copy(), view.ctypes.data
    later = values(2 * x)
    assert not np.shares_memory(later, view)
    assert_array_equal(view, kept)
    del view
    again = values(2 * x)
    assert again.ctypes.data == address
    assert_array_equal(again, later)

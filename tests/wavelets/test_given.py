import numpy as np
import pytest

from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.given import DwtBasis


@pytest.mark.parametrize("name", ["haar", "db4", "sym8"])
@pytest.mark.parametrize("boundary", ["periodic", "reflect", "causal"])
def test_a_details_centre_is_that_of_its_energy(name, boundary):
    basis = DwtBasis(512, get_wavelet(name), 3, boundary)
    energy = basis.forward(np.eye(512)) ** 2
    is_inner_detail = (energy[:, [0, -1]].sum(axis=1) == 0) & (abs(basis.centre - 256) < 128)
    is_inner_detail[: basis.smooth_count] = False
    centres = energy[is_inner_detail] @ np.arange(512)
    assert len(centres) > 200
    # The centres are rounded to whole rows.
    assert np.abs(centres - basis.centre[is_inner_detail]).max() <= 0.5 + 1e-9

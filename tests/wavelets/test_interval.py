import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import interval_basis


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym4", "sym8", "coif2"])
@pytest.mark.parametrize("polynomial", [1, 2, 4])
def test_the_basis_does_not_depend_on_rounding(rng, name, polynomial):
    """A saved fit holds coefficients, and another machine builds their basis anew."""
    exact = get_wavelet(name)
    low, high = np.array([exact.low, exact.high]) * (1 + 1e-15 * rng.normal(size=(2, exact.width)))
    rounded = type("Rounded", (), {"low": low, "high": high, "width": exact.width})
    for rows, shift in [(9, 0), (64, 0), (64, 39), (101, 5), (128, 79), (500, 317)]:
        a, b = (
            interval_basis(rows, wavelet, shift, polynomial).forward(np.eye(rows))
            for wavelet in (exact, rounded)
        )
        assert_allclose(a @ a.T, np.eye(rows), atol=1e-8)
        assert_allclose(a, b, atol=1e-5)

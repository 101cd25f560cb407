import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from bayeswave.core.stack import az
from bayeswave.inference.diagnostics import convergence_failure, diagnose


@pytest.mark.parametrize(("rho", "apart"), [(0, 0), (0.9, 0), (0.5, 0.4)])
def test_diagnostics_agree_with_arviz(rng, rho, apart):
    draws = lfilter([1], [1, -rho], rng.normal(size=(4, 1000))) + apart * np.arange(4)[:, None]
    data = xr.Dataset({"a": (("chain", "draw"), draws)})
    found = diagnose({"a": draws}).loc["a"]
    assert found.r_hat == pytest.approx(float(az.rhat(data)["a"]), abs=1e-3)
    assert found.ess == pytest.approx(float(az.ess(data)["a"]), rel=0.05)


def test_a_tolerance_excuses_a_fault_but_changes_no_figure(rng):
    apart = rng.normal(size=(2, 400, 1)) + np.array([0, 1])[:, None, None]
    plain = diagnose({"trend": apart})
    assert convergence_failure(plain) and convergence_failure(
        diagnose({"trend": apart}, tolerance=1)
    )
    excused = diagnose({"trend": apart}, tolerance=2)
    assert not convergence_failure(excused) and list(excused.index) == ["trend, within tolerance"]
    assert (excused.to_numpy() == plain.to_numpy()).all()

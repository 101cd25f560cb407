"""Each model of the gallery recovers its simulated truth."""

import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayeswave.blocks  # noqa: F401  (imports PyMC without ArviZ's announcement)

TOLERANCES = {
    "pooled_packets": {"level": 0.06, "effect": 0.05},
    "varying_counts": {"slope": 0.15},
    "heavy_tailed_shrinkage": {"signal": 0.25},
    "driven_switching": {"push": 0.4, "share correct": 0.1},
    "own_trend": {"forecast": 0.25},
}


@pytest.mark.gallery
@pytest.mark.filterwarnings("ignore:.*BLAS:", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", TOLERANCES)
def test_the_truth_is_recovered(name):
    estimates, truth = runpy.run_path(str(Path(__file__).parents[1] / "models" / f"{name}.py"))[
        "fit"
    ](150)
    for key, tolerance in TOLERANCES[name].items():
        assert_allclose(estimates[key], truth[key], atol=tolerance)

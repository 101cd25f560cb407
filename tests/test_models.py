"""Each model of the gallery recovers its simulated truth, says what it prints, and draws it."""

import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot as plt
from scipy import stats

import bayeswave.blocks  # noqa: F401  (imports PyMC without ArviZ's announcement)
from tests.helpers import assert_within

SCRIPTS = sorted((Path(__file__).parents[1] / "models").glob("*.py"))
#: How far any estimate may be from the truth. It keeps a wide interval from passing.
TOLERANCES = {
    "inflated_counts": 4.0,
    "pooled_packets": 0.05,
    "varying_counts": 0.15,
    "heavy_tailed_shrinkage": 0.25,
    "driven_switching": 0.4,
    "own_trend": 1.0,
}


@pytest.mark.gallery
@pytest.mark.filterwarnings("ignore:.*BLAS:", "ignore::RuntimeWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_the_truth_is_recovered_and_shown(script, capsys):
    found = runpy.run_path(str(script))
    answer, (ax,) = found["answer"], found["figure"].axes
    plt.close(found["figure"])
    sd = (answer["upper"] - answer["lower"]) / (2 * stats.norm.ppf(0.95))
    assert_within(answer["estimate"], answer["truth"], sd)
    assert (answer["estimate"] - answer["truth"]).abs().max() < TOLERANCES[script.stem]
    assert found.get("share_correct", 1.0) > 0.9
    assert "truth" in capsys.readouterr().out and ax.get_ylabel() and ax.get_title()

"""Every sampler passes simulation-based calibration, and fails the same test with a planted bug."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest

from tests.calibration import CASES
from tests.calibration.ranking import DRAWS, SIGNIFICANCE, rank_of_first, simulate_ranks, uniformity

#: Enough to detect a posterior mean that is off by about half a posterior sd.
REPLICATES = 100


@pytest.mark.proof
@pytest.mark.parametrize("name", CASES)
def test_ranks_of_the_truth_are_uniform(name):
    result = uniformity(simulate_ranks(CASES[name], REPLICATES))
    assert result.p_value > SIGNIFICANCE, result


@pytest.mark.planted
@pytest.mark.parametrize("name", CASES)
def test_a_planted_bug_fails_the_same_test(name):
    result = uniformity(simulate_ranks(CASES[name], REPLICATES, bug=True))
    assert result.p_value < SIGNIFICANCE, result


def test_packets_are_still_exchanged_when_many_rows_are_calm():
    """A poor surrogate freezes a few chains, which only many more replicates would show."""
    rng = np.random.default_rng(0)
    problems = CASES["packets"].problems(rng, 1.0)
    calm = (problem for problem in problems if np.mean(problem.truth["y"] == 0) > 1 / 3)
    frozen = []
    for problem in islice(calm, 40):
        state, models = problem.kernel.start(rng), set()
        for _ in range(40):
            problem.kernel.step(state, rng)
            models.add(state["packet_included"].tobytes())
        frozen.append(len(models) < 10)
    assert np.mean(frozen) < 0.15


def test_uniform_ranks_are_rejected_at_the_stated_rate():
    rng, trials, level = np.random.default_rng(0), 400, 0.1
    tables = rng.integers(DRAWS + 1, size=(trials, REPLICATES, 5))
    rate = np.mean([uniformity(pd.DataFrame(table)).p_value < level for table in tables])
    assert abs(rate - level) < 3 * np.sqrt(level * (1 - level) / trials)


@pytest.mark.parametrize(
    ("mean", "sd", "score"), [(1, 1, "location"), (0, 2, "spread"), (0, 0.5, "spread")]
)
def test_a_shifted_wide_or_narrow_posterior_is_rejected(mean, sd, score):
    rng = np.random.default_rng(0)
    values = np.c_[rng.normal(size=REPLICATES), rng.normal(mean, sd, (REPLICATES, DRAWS))]
    result = uniformity(pd.DataFrame({"x": [rank_of_first(row, rng) for row in values]}))
    assert result.p_value < SIGNIFICANCE
    assert result.worst == f"{score} of x"


def test_ties_leave_the_ranks_of_an_indicator_uniform():
    rng = np.random.default_rng(0)
    indicators = rng.random((5000, 1 + DRAWS)) < 0.1
    ranks = pd.DataFrame({"included": [rank_of_first(row, rng) for row in indicators]})
    assert uniformity(ranks).p_value > SIGNIFICANCE

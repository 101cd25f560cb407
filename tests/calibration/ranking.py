"""Ranks of the truth among posterior draws, and the test of their uniformity."""

from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayeswave.core.sampling import Sampling, resolve_seed
from bayeswave.inference.engines import sample

#: Ranks run from 0 to 19. Finer ones would cost sweeps and add little power.
DRAWS = 19
#: Thinned draws to discard: at least five autocorrelation times.
TUNE = 10
#: The chance that a correct sampler fails, over all the quantities of a case.
SIGNIFICANCE = 0.001


class Problem(NamedTuple):
    """The true values, and a kernel that holds the data simulated from them.

    `derive` takes the variables over (draw, ...), and returns more quantities to rank.
    """

    truth: dict
    kernel: Any
    derive: Callable


class Case(NamedTuple):
    """``problems(rng, prior_error)`` yields problems without end.

    `thin` is in sweeps a draw. The planted bug makes one prior scale `bug_factor` times too large.
    """

    problems: Callable
    thin: int
    bug_factor: float = 2.0
    #: Takes the place of `rank_truth`, for problems that are not a `Problem`.
    rank: Callable | None = None


def simulate_ranks(case, replicates, *, bug=False, seed=0):
    """A table of ranks over (replicate, quantity). The bug changes neither truth nor data."""
    simulation, inference = np.random.default_rng(seed).spawn(2)
    problems = case.problems(simulation, case.bug_factor if bug else 1.0)
    rank = case.rank or rank_truth
    return pd.DataFrame(
        rank(problem, case.thin, inference) for problem in islice(problems, replicates)
    )


def rank_truth(problem, thin, rng):
    """The truth's rank in one chain, for every variable and every derived quantity."""
    sampling = Sampling(
        seed=resolve_seed(rng),
        draws=DRAWS,
        tune=TUNE,
        chains=1,
        cores=1,
        engine="direct",
        progress=False,
        thin=thin,
    )
    posterior = sample(problem.kernel, sampling, "Calibrating")
    variables = {
        name: np.concatenate([[problem.truth[name]], draws.to_numpy()[0]])
        for name, draws in posterior.items()
    }
    quantities = scalar_summaries(variables | problem.derive(variables))
    return {name: rank_of_first(values, rng) for name, values in quantities.items()}


def scalar_summaries(arrays):
    """Of each array over (draw, ...): three entries, and two averages that feel every entry."""
    scalars = {}
    for name, array in arrays.items():
        entries = array.reshape(len(array), -1)
        size = entries.shape[1]
        if size == 1:
            scalars[name] = entries[:, 0]
            continue
        for index in sorted({0, size // 2, size - 1}):
            scalars[f"{name}[{index}]"] = entries[:, index]
        scalars[f"mean of {name}"] = entries.mean(axis=1)
        if entries.dtype.kind == "f":  # the square of an indicator is itself
            scalars[f"mean square of {name}"] = np.mean(entries**2, axis=1)
    return scalars


def rank_of_first(values, rng):
    """How many of the others lie below the first value, with ties broken at random."""
    assert np.isfinite(values).all()
    first, others = values[0], values[1:]
    return np.sum(others < first) + rng.integers(np.sum(others == first) + 1)


def z_scores(ranks):
    """Each quantity's mean rank and mean distance from the middle rank, in standard errors.

    A biased posterior moves the first, and one that is too wide or too narrow the second.
    """
    uniform = np.arange(DRAWS + 1)
    scores = {"location": uniform, "spread": np.abs(uniform - DRAWS / 2)}
    columns = {
        name: (score[ranks].mean(axis=0) - score.mean()) / score.std() * np.sqrt(len(ranks))
        for name, score in scores.items()
    }
    return pd.DataFrame(columns, ranks.columns)


class Uniformity(NamedTuple):
    """The p-value of all the ranks together, and the largest z-score with its name."""

    p_value: float
    worst: str
    z: float


def uniformity(ranks):
    """Test every z-score, with Bonferroni's correction.

    Under the null both scores are uniform, so their means have lighter tails than the normal.
    """
    scores = z_scores(ranks).unstack()
    score, quantity = scores.abs().idxmax()
    z = float(scores[score, quantity])
    p_value = min(1.0, len(scores) * 2 * float(stats.norm.sf(abs(z))))
    return Uniformity(p_value, f"{score} of {quantity}", z)

"""The predictive checks. Parts: alarms, cost.

Option: --replicates (100) for alarms.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import in_parallel, option, report, run, timed
from problems import problem

sys.path.insert(0, str(Path(__file__).parents[2]))  # first: some packages install a `tests` too
from tests.right_models import RIGHT_MODELS

ESTIMATORS = (
    "PacketRegression",
    "Shrinkage",
    "Decomposition",
    "TimeVaryingTransfer",
    "LocalSpectrum",
    "DynamicClassifier",
    "Imputer",
    "Forecaster",
)


def failures(name: str, replicates: int) -> list[list[str]]:
    """The checks that fail on each data set from the model, with one short chain."""
    warnings.simplefilter("ignore")
    found = []
    for seed in range(replicates):
        estimator, data = RIGHT_MODELS[name](np.random.default_rng([1, seed]))
        table = estimator.fit(
            *data, seed=seed, draws=100, tune=50, chains=1, engine="direct"
        ).check()
        found.append(list(table.index[~table["ok"]]))
    return found


def alarms() -> None:
    cases = [(name, option("replicates", 100)) for name in RIGHT_MODELS]
    for name, found in zip(RIGHT_MODELS, in_parallel(failures, cases), strict=True):
        which = Counter(check for failed in found for check in failed)
        cells = {
            "Fits with a false alarm": f"{np.mean([bool(failed) for failed in found]):.0%}",
            "Commonest": which.most_common(1)[0][0] if which else "",
        }
        report(name, cells, "Model")


def cost() -> None:
    warnings.simplefilter("ignore")
    for name in ESTIMATORS:
        estimator, data = problem(name, 512)
        fitting = partial(estimator.fit, *data, seed=0, engine="direct")
        fitting(draws=5, tune=0)
        seconds, fit = timed(fitting)
        checking = timed(partial(lambda own: replace(own)._run_checks(), fit), 3)[0]
        report(f"The check's share of a fit, {name}", f"{checking / seconds:.1%}")


if __name__ == "__main__":
    run({"alarms": alarms, "cost": cost})

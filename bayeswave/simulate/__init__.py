"""Simulated series whose truth is known, mostly from the papers that the estimators follow."""

from bayeswave.simulate.classification import class_scenario, class_training
from bayeswave.simulate.cycles import trend_and_season, two_cycles
from bayeswave.simulate.imputation import gaps, imputation_process
from bayeswave.simulate.locally_stationary import from_spectrum
from bayeswave.simulate.transfer import transfer

__all__ = [
    "class_scenario",
    "class_training",
    "from_spectrum",
    "gaps",
    "imputation_process",
    "transfer",
    "trend_and_season",
    "two_cycles",
]

"""The papers' processes."""

from bayeswave.simulate.cycles import trend_and_season, two_cycles
from bayeswave.simulate.processes import (
    class_scenario,
    class_training,
    from_spectrum,
    gaps,
    imputation_process,
)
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

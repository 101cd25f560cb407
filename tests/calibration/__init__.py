"""Simulation-based calibration (Talts et al. 2018) of every sampler.

Draw from the prior, simulate data, and rank the truth among draws from the posterior. The ranks of
any function of the parameters and the data are then uniform (Modrák et al. 2025).

Each sampler's module has `build_kernel`, the one place that constructs it, and `problems`, which
yields simulated data sets. Priors are pinned, because a default that depends on the data is not the
prior that the truth was drawn from. The planted bug multiplies one prior scale of the kernel by
`prior_error`, and leaves the simulation alone.
"""

from functools import partial

from tests.calibration import (
    additive,
    classifier,
    counts,
    imputer,
    packets,
    rows,
    shrinkage,
    spectrum,
    transfer,
)
from tests.calibration.ranking import Case

# `thin` leaves the slowest quantity of each case a lag-one correlation of a third or less.
CASES = {
    "packets": Case(packets.problems, thin=4),
    "shrinkage-white": Case(partial(shrinkage.problems, "white"), thin=10),
    "shrinkage-correlated": Case(partial(shrinkage.problems, "correlated"), thin=10),
    "shrinkage-changing": Case(partial(shrinkage.problems, "changing"), thin=10),
    "shrinkage-student": Case(partial(rows.problems, "student"), thin=40),
    "shrinkage-poisson": Case(partial(rows.problems, "poisson"), thin=10),
    "spline": Case(partial(rows.problems, "spline"), thin=2),
    "transfer-white": Case(partial(transfer.problems, "white", "haar"), thin=4),
    "transfer-changing": Case(partial(transfer.problems, "changing", "sym4"), thin=4),
    "transfer-student": Case(partial(transfer.problems, "student", "haar"), thin=4),
    "spectrum": Case(spectrum.problems, thin=3),
    "classifier": Case(classifier.problems, thin=5),
    "forecaster-counts": Case(partial(counts.problems, True), thin=20, bug_factor=6.0),
    "forecaster-amounts": Case(partial(counts.problems, False), thin=20, bug_factor=6.0),
    # The bug reaches the ranks through one wide prior, on the rate of change, so it is larger.
    "imputer": Case(imputer.problems, thin=10, bug_factor=3.0),
    **additive.CASES,
}

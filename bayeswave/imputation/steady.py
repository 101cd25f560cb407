"""The same model without change points, and how much weight it gets beside the one with them.

Change points follow real regimes, but they also follow bursts of variance, and each segment then
learns its regression from few rows. Values hidden in the pattern of the gaps show which wins.
"""

from collections.abc import Callable

import numpy as np

from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.inference.engines import sample

_SHORT_CHAIN = Sampling(
    seed=0, draws=50, tune=25, chains=1, cores=1, engine="direct", progress=False
)
_SHARES = np.array([0, 0.25, 0.5, 0.75])
# Fewer hidden values than this tell nothing. With few gaps, their pattern is repeated up to this
# share of the table.
_LEAST_HIDDEN, _HIDDEN_SHARE, _MOST_REPEATS = 30, 0.08, 20


def steady_share(
    kernel: ImputationKernel,
    missing: Array,
    value: Callable[[Array, Array, int], Array],
    cores: int = 1,
) -> float:
    """The steady model's weight under which the two means fill hidden values best.

    `missing` marks the real gaps over (row, column). ``value(model's values, rows, column)`` is the
    column in its own units, over its sd.
    """
    rng, hidden, seen = (
        np.random.default_rng(0),
        np.zeros(missing.shape, dtype=bool),
        ~np.isnan(kernel.x),
    )
    for shift in rng.integers(1, len(missing), _MOST_REPEATS):
        if hidden.mean() < _HIDDEN_SHARE:
            hidden |= np.roll(missing, shift, axis=0) & seen
    hidden &= np.cumsum(hidden, axis=0) <= seen.sum(axis=0) // 3
    if hidden.sum() < _LEAST_HIDDEN:
        return 0.0
    errors = np.zeros((2, *missing.shape))

    def validate(steady: bool) -> None:
        holed, own = kernel.variant(steady, hidden), errors[int(steady)]
        draws = sample(holed, _SHORT_CHAIN, "Validating")["gap_values"].to_numpy()[0]
        for p in np.flatnonzero(hidden.any(axis=0)).tolist():
            rows = np.flatnonzero(hidden[:, p])
            filled = draws[:, np.searchsorted(holed.gaps, rows * kernel.channels + p)]
            own[rows, p] = value(filled, rows, p).mean(axis=0) - value(kernel.x[rows, p], rows, p)

    in_threads(validate, (False, True), cores)
    mixed = np.column_stack([1 - _SHARES, _SHARES]) @ errors[:, hidden]
    return float(_SHARES[np.argmin(np.sum(mixed**2, axis=1))])

"""The residuals of a normal regression as a `Memory` plus white noise, and their whitening.

The memory's numbers are set to their posterior mode. They are orthogonal to the coefficients, whose
posterior therefore loses next to nothing by that: it is generalised least squares.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_numbers import set_system
from bayeswave.samplers.priors import LogNormal
from bayeswave.samplers.state_space import (
    ROOT,
    SCALES,
    Filter,
    Rows,
    run_filter,
    whiten_columns,
)
from bayeswave.terms import Memory
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.term import Sum

# The white part is typically half of the residuals' sd, and may be anything from nil to all.
_WHITE_SD = LogNormal.about(0.5, 1.5)
# The time over which the memory fades has an exponential prior, whose mean is the record over this
# number. A slower memory would be a trend, and the level would then rest on the record's two ends.
_FADINGS_A_RECORD = 20
# On their free scales the numbers stay within this size, which keeps the filter's arithmetic sound.
_LARGEST = 7.0


def _given(rows: Array) -> Rows:
    """For the filter: every row from the first of these to the last, with the others as gaps."""
    seen = np.zeros(np.ptp(rows) + 1)
    seen[rows - rows[0]] = 1
    ones = np.ones(len(seen))
    return Rows(ones, ones, seen, ones)


@storable
@dataclass(frozen=True, eq=False)
class ResidualMemory:
    """The `scales` and the `lags` of the Kalman filter of residuals whose sd is one."""

    scales: Array
    lags: Array

    @classmethod
    def of(cls, residuals: Array, rows: Array) -> "ResidualMemory":
        """The posterior mode, given the `residuals` at these rows."""
        given = _given(rows)
        count = len(given.weight)
        context = Context(Frame(pd.RangeIndex(count), {}, count), 1.0, 1.0, exponential=False)
        sampler = Sampler(Predictor(Sum.of(Memory())._named(), context, None), _WHITE_SD, 0.0)
        numbers, priors = sampler.terms.numbers, list(sampler.priors.values())
        values, scales = np.zeros(count), np.zeros(len(SCALES))
        values[rows - rows[0]] = residuals / (np.sqrt(np.mean(residuals**2)) or 1.0)
        model = Filter.empty(count, numbers.expansion.shape[1])

        def loss(free: Array) -> float:
            set_system(numbers, free, scales, model.lags)
            total = run_filter(given, scales, model, values, np.empty(count))
            # The time over which the memory fades is about one over what its lags leave of one.
            total -= _FADINGS_A_RECORD / count / max(1 - model.lags.sum(), 1e-9)
            return -float(total + sum(p.log_density(v) for p, v in zip(priors, free, strict=True)))

        start = np.zeros(len(priors))
        best = optimize.minimize(loss, start, bounds=[(-_LARGEST, _LARGEST)] * len(start)).x
        set_system(numbers, best, scales, model.lags)
        return cls(scales, model.lags)

    def whitened(self, series: Array, rows: Array) -> tuple[Array, Array]:
        """The innovations of some `series` over (series, row), each divided by its sd.

        Also returns that sd at each row, for residuals whose own is one.
        """
        given, places = _given(rows), rows - rows[0]
        count = len(given.weight)
        model = Filter.empty(count, len(self.lags))
        model.lags[:] = self.lags
        run_filter(given, self.scales, model, np.zeros(count), np.empty(count))
        table = np.zeros((count, len(series)))
        table[places] = series.T
        whiten_columns(model, 0, table, np.zeros((len(self.lags) + 4, len(series))))
        return np.ascontiguousarray(table[places].T), 1 / model.steps[places, ROOT]

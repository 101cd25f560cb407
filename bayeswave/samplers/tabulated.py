"""Any prior of a scalar parameter, as a table that compiled kernels can read.

A table holds the log density at knots on the parameter's free (unconstrained) scale, and is linear
between them. So a prior that a user wrote in PyMC enters that parameter's Metropolis steps with
nothing to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array

# An interval is halved until the interpolated log density at its midpoint is right to within this.
# No practical number of draws could reveal such an error.
_TOLERANCE = 1e-4
# The tolerance grows linearly with the depth below the log density's peak. Here it has doubled.
_DEPTH_TO_DOUBLE = 100.0
# Intervals deeper than this are not refined, since no data could pull a parameter there.
_MAX_DEPTH = 1e7
# No interval is halved below this width, to which an edge of the support is therefore found.
_MIN_WIDTH = 1e-10
# A fixed parameter has a flat density within this distance of its value, to allow for rounding.
_FIXED_WITHIN = 1e-9


@dataclass(frozen=True, eq=False)
class PriorTable:
    """A log density at increasing `knots`. Beyond the first and the last, the density is zero."""

    knots: Array
    log_densities: Array

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], knots: Array) -> "PriorTable":
        """Tabulate a vectorised log density, by halving the intervals between initial `knots`."""
        knots = np.unique(knots[np.isfinite(knots)])
        values = log_density(knots)
        needs_halving = np.ones(len(knots) - 1, dtype=bool)
        while needs_halving.any():
            left = np.flatnonzero(needs_halving)
            right = left + 1
            midpoints = (knots[left] + knots[right]) / 2
            at_midpoints = log_density(midpoints)
            with np.errstate(invalid="ignore"):  # outside the support, infinities are subtracted
                peak = max(values.max(), at_midpoints.max())
                depth = peak - np.max([values[left], at_midpoints, values[right]], axis=0)
                error = np.abs(at_midpoints - (values[left] + values[right]) / 2)
            is_accurate = error < _TOLERANCE * (1 + depth / _DEPTH_TO_DOUBLE)
            is_wide = midpoints - knots[left] > _MIN_WIDTH
            halve_again = ~is_accurate & (depth < _MAX_DEPTH) & is_wide

            # Every midpoint becomes a knot, and both halves of an interval get the same verdict.
            knots = np.insert(knots, right, midpoints)
            values = np.insert(values, right, at_midpoints)
            needs_halving[left] = halve_again
            needs_halving = np.insert(needs_halving, right, halve_again)
        return cls(knots, values)

    @classmethod
    def fixed_at(cls, free: float) -> "PriorTable":
        """Return the prior that fixes a parameter at one value of its free scale."""
        return cls(free + np.array([-_FIXED_WITHIN, _FIXED_WITHIN]), np.zeros(2))

    def log_density(self, free: float) -> float:
        """Return the log density at one value of the free scale, up to a constant."""
        return _interpolate(self.knots, self.log_densities, free)

    def quantiles(self, probabilities: Array) -> Array:
        """Return approximate quantiles on the free scale. Each is the midpoint of an interval."""
        lower_end = np.minimum(self.log_densities[1:], self.log_densities[:-1])
        masses = np.exp(lower_end - lower_end.max()) * np.diff(self.knots)
        cumulative = masses.cumsum() / masses.sum()
        midpoints = (self.knots[1:] + self.knots[:-1]) / 2
        return np.asarray(midpoints[np.searchsorted(cumulative, probabilities)])

    def clip_to_central_range(self, free: float) -> float:
        """Clip a value of the free scale to the central 80% of the prior."""
        low, high = self.quantiles(np.array([0.1, 0.9]))
        return float(np.clip(free, low, high))


class PriorTables(NamedTuple):
    """The tables of several parameters, end to end, in the form that kernels take.

    Parameter i has the entries ``cuts[i] : cuts[i + 1]``. One that keeps its built-in prior has no
    entries.
    """

    knots: Array
    log_densities: Array
    cuts: Array

    @classmethod
    def none(cls, count: int) -> "PriorTables":
        """Return the tables of `count` parameters that all keep their built-in priors."""
        return cls(np.zeros(0), np.zeros(0), np.zeros(count + 1, dtype=int))

    def with_table(self, i: int, table: PriorTable | None) -> "PriorTables":
        """Return a copy in which parameter i has this table. None changes nothing."""
        if table is None:
            return self
        start, end = self.cuts[i : i + 2]
        knots = np.concatenate([self.knots[:start], table.knots, self.knots[end:]])
        log_densities = np.concatenate(
            [self.log_densities[:start], table.log_densities, self.log_densities[end:]]
        )
        cuts = self.cuts.copy()
        cuts[i + 1 :] += len(table.knots) - (end - start)
        return PriorTables(knots, log_densities, cuts)


@in_place
def log_density_or(default: float, tables: PriorTables, i: int, free: float) -> float:
    """Return parameter i's tabulated log density at `free`, or `default` if it has no table."""
    start, end = tables.cuts[i], tables.cuts[i + 1]
    if start == end:
        return default
    return _interpolate(tables.knots[start:end], tables.log_densities[start:end], free)


@in_place
def has_fixed_value(tables: PriorTables, i: int) -> bool:
    """Return whether parameter i is fixed at one value. Only such a table has just two knots."""
    return tables.cuts[i + 1] - tables.cuts[i] == 2


@in_place
def _interpolate(knots: Array, log_densities: Array, free: float) -> float:
    """Interpolate a table's log density linearly at one value, whose interval bisection finds."""
    low, high = 0, len(knots) - 1
    if not knots[low] <= free <= knots[high]:
        return -np.inf
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= free:
            low = middle
        else:
            high = middle
    if min(log_densities[low], log_densities[high]) == -np.inf:
        return -np.inf
    share = (free - knots[low]) / (knots[high] - knots[low])
    return log_densities[low] + share * (log_densities[high] - log_densities[low])

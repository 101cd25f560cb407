"""Any prior of a single number, as a table that compiled kernels can read.

The table holds the log density at knots on the number's free scale, and is linear between them.
So a prior that a user wrote in PyMC enters that number's Metropolis steps with nothing to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array

# Intervals are halved until the log density at their middle is right to this. No number of draws
# that anyone makes could show such an error.
_TOLERANCE = 1e-4
# The tolerance doubles so far below the density's peak. Farther below than the second of these,
# where no data could drag a number, intervals are left as they are.
_DEPTH_TO_DOUBLE, _DEEPEST = 100.0, 1e7
# An edge of the support is found to within this.
_NARROWEST = 1e-10
# A number that is held has a flat density within this distance, which allows for rounding.
_HELD_WITHIN = 1e-9


@dataclass(frozen=True, eq=False)
class Table:
    """A log density at increasing `knots`. Beyond the first and the last, the density is zero."""

    knots: Array
    log_densities: Array

    @classmethod
    def of(cls, log_density: Callable[[Array], Array], knots: Array) -> "Table":
        """From a function of an array, by halving the intervals between some first `knots`."""
        knots = np.unique(knots[np.isfinite(knots)])
        values = log_density(knots)
        is_rough = np.ones(len(knots) - 1, dtype=bool)
        while len(left := np.flatnonzero(is_rough)):
            middles = (knots[left] + knots[left + 1]) / 2
            found = log_density(middles)
            three = np.array([values[left], found, values[left + 1]])
            with np.errstate(invalid="ignore"):  # where there is no density at all
                depth = max(values.max(), found.max()) - three.max(axis=0)
                error = np.abs(found - (three[0] + three[2]) / 2)
            is_right = error < _TOLERANCE * (1 + depth / _DEPTH_TO_DOUBLE)
            again = ~is_right & (depth < _DEEPEST) & (middles - knots[left] > _NARROWEST)
            knots, values = np.insert(knots, left + 1, middles), np.insert(values, left + 1, found)
            is_rough[left] = again
            is_rough = np.insert(is_rough, left + 1, again)
        return cls(knots, values)

    @classmethod
    def held_at(cls, free: float) -> "Table":
        """The prior that holds a number at one value."""
        return cls(free + np.array([-_HELD_WITHIN, _HELD_WITHIN]), np.zeros(2))

    def log_density(self, free: float) -> float:
        """At one value, but for a constant."""
        return interpolated(self.knots, self.log_densities, free)

    def quantiles(self, shares: Array) -> Array:
        """Values below which these shares of the prior lie."""
        lower = np.minimum(self.log_densities[1:], self.log_densities[:-1])
        masses = np.exp(lower - lower.max()) * np.diff(self.knots)
        middles = (self.knots[1:] + self.knots[:-1]) / 2
        return np.asarray(middles[np.searchsorted(masses.cumsum() / masses.sum(), shares)])

    def nearest_usual(self, free: float) -> float:
        """The nearest value within the central 80% of the prior."""
        return float(np.clip(free, *self.quantiles(np.array([0.1, 0.9]))))


class Tables(NamedTuple):
    """The tables of several numbers, end to end. Number i has the entries cuts[i] to cuts[i + 1].

    A number that keeps its own prior has none.
    """

    knots: Array
    log_densities: Array
    cuts: Array

    @classmethod
    def none(cls, count: int) -> "Tables":
        """For so many numbers, none of which has a table."""
        return cls(np.zeros(0), np.zeros(0), np.zeros(count + 1, dtype=int))

    def with_table(self, i: int, table: Table | None) -> "Tables":
        """With this table, if any, for number i."""
        if table is None:
            return self
        start, end = self.cuts[i : i + 2]
        growth = (len(table.knots) - (end - start)) * (np.arange(len(self.cuts)) > i)
        return Tables(
            np.concatenate([self.knots[:start], table.knots, self.knots[end:]]),
            np.concatenate(
                [self.log_densities[:start], table.log_densities, self.log_densities[end:]]
            ),
            self.cuts + growth,
        )


@in_place
def interpolated(knots: Array, log_densities: Array, free: float) -> float:
    """A table's log density at one value, by bisection."""
    low, high = 0, len(knots) - 1
    if not knots[low] <= free <= knots[high]:
        return -np.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= free else (low, middle)
    if min(log_densities[low], log_densities[high]) == -np.inf:
        return -np.inf
    share = (free - knots[low]) / (knots[high] - knots[low])
    return log_densities[low] + share * (log_densities[high] - log_densities[low])


@in_place
def log_density_or(own: float, tables: Tables, i: int, free: float) -> float:
    """The log density of number i by its table; or without one, its `own`."""
    start, end = tables.cuts[i], tables.cuts[i + 1]
    if start == end:
        return own
    return interpolated(tables.knots[start:end], tables.log_densities[start:end], free)


@in_place
def is_held(tables: Tables, i: int) -> bool:
    """Whether number i has a table from `Table.held_at`."""
    return tables.cuts[i + 1] - tables.cuts[i] == 2

"""The limits of a channel's values, and their detection from ties at its extremes."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.faults import is_far_out

# The prior odds that a channel's extreme is a limit of its sensor or of the quantity itself.
_PRIOR_ODDS = 1 / 20
# The rate of ties that mere rounding makes is estimated from this many values next to an extreme.
_NEIGHBOURS = 5
# That rate has a gamma prior with this shape, and with a rate parameter of one.
_TIE_PRIOR_SHAPE = 0.5


@storable
@dataclass(frozen=True, eq=False)
class Bound:
    """A possible lower or upper limit of a channel's values.

    Attributes
    ----------
    at
        The limit, in the channel's units. It is infinite if there is none.
    chance
        The probability that it really is a limit.
    """

    at: float
    chance: float = 1.0

    @property
    def is_probable(self) -> bool:
        """Whether it is more likely than not to be a limit."""
        return self.chance > 1 / 2

    def applies_in(self, draws: int) -> Array:
        """A mask of the draws in which the limit applies: the share `chance`, evenly spaced."""
        return np.diff(np.round(self.chance * np.arange(draws + 1))) > 0

    def censors(self, x: Array) -> Array:
        """Whether each value is censored here. The few on an improbable bound count as exact."""
        return (x == self.at) & self.is_probable


def find_bounds(x: Array) -> tuple[Bound, Bound]:
    """A channel's least and greatest values, each with its probability of being a bound.

    A channel that is never negative has the certain lower bound zero, unless its least value is a
    probable one. Far-out values other than zero are ignored, since the model treats them as faults.
    """
    could_be_a_code = is_far_out(x) & (x != 0)
    values, counts = np.unique(x[~np.isnan(x) & ~could_be_a_code], return_counts=True)
    low = Bound(float(values[0]), _bound_probability(counts))
    high = Bound(float(values[-1]), _bound_probability(counts[::-1]))
    if low.at == 0 or (low.at > 0 and not low.is_probable):
        low = Bound(0.0)
    return low, high


def _bound_probability(counts: Array) -> float:
    """The probability that an extreme is a bound, from how often each distinct value occurs.

    `counts` begins with the extreme. Two explanations are compared by the probability that each
    gives to at least as many ties. Without a bound, the ties are Poisson at the rate that rounding
    gives to the neighbouring values. With one, the extreme occurs k times or more with probability
    1 / k.
    """
    ties = counts[0] - 1
    if ties == 0 or len(counts) == 1:
        return 0.0
    neighbours_ties = counts[1:-1][:_NEIGHBOURS] - 1
    # The Poisson rate has a gamma posterior, so the extreme's ties are negative binomial.
    shape = neighbours_ties.sum() + _TIE_PRIOR_SHAPE
    exposure = 1 + len(neighbours_ties)
    by_rounding = stats.nbinom.sf(ties - 1, shape, exposure / (exposure + 1))
    by_a_bound = _PRIOR_ODDS / counts[0]
    return float(by_a_bound / (by_a_bound + by_rounding))

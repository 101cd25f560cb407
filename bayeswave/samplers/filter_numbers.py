"""The numbers that set a Kalman filter, on the free scale on which they are sampled.

A number sets one of `state_space.SCALES`, or one of the shares of a memory. With a Beta or a
logit-normal prior it is the log odds of that share, or of the scale's share of its limit. With any
other prior it is the log of the scale, or the inverse tanh of the share.
"""

import math
from typing import Any, NamedTuple

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import MEMORY, MEMORY_SD, SCALES, SECOND_MEMORY_SD
from bayeswave.samplers.tabulated import Tables, log_density_or

#: The slot of a memory's first share. Its other shares follow, and `SCALES` come before.
FIRST_SHARE = len(SCALES)
#: The kinds of prior, as in `metropolis`. The first and the last are normal on the free scale.
NORMAL, BETA, ROOT_INVERSE_GAMMA, LOGIT_NORMAL = range(4)


class FilterNumbers(NamedTuple):
    """Each number's slot, kind of prior and two parameters; and the fixed `SCALES` or limits.

    A memory's lags are a sum over the subsets of its shares. Row s of `expansion` is multiplied by
    the product of the shares that the binary digits of s flag, with the first share last.
    A number with one of the `tables` has that for its prior, and its kind only sets its free scale.
    """

    slots: Array
    kinds: Array
    priors: Array
    fixed: Array
    expansion: Array
    tables: Tables


def opening_variances(first: Any, second: Any) -> tuple[Any, Any]:
    """The relative variances of the first two shocks, if an AR(2) is to start as stationary.

    `first` and `second` are its partial autocorrelations: numbers, or tensors.
    """
    after_one = 1 / (1 - second * second + 1e-12)
    whole = after_one / (1 - first * first + 1e-12)
    return whole, after_one + (first * second) ** 2 * whole


_opening_variances = inlined(opening_variances)


@in_place
def set_system(numbers: FilterNumbers, free: Array, scales: Array, lags: Array) -> None:
    """Fill in the filter's `scales` and `lags` at these values of the numbers."""
    shares, products = on_stack(len(free) + 2), on_stack(len(numbers.expansion))
    for slot in range(len(scales)):
        scales[slot] = numbers.fixed[slot]
    for i in range(len(free)):
        slot, exponential = numbers.slots[i], math.exp(free[i])
        is_odds = numbers.kinds[i] == BETA or numbers.kinds[i] == LOGIT_NORMAL
        share = 1 / (1 + 1 / exponential) if is_odds else 1 - 2 / (exponential**2 + 1)
        if slot >= FIRST_SHARE:
            shares[slot - FIRST_SHARE] = share
        else:
            scales[slot] = scales[slot] * share if is_odds else exponential
    first, second = _opening_variances(shares[0], shares[1])
    scales[MEMORY] = scales[MEMORY_SD] * math.sqrt(first)
    scales[SECOND_MEMORY_SD] = scales[MEMORY_SD] * math.sqrt(second)
    products[0], level = 1.0, 0
    while 1 << level < len(products):
        for subset in range(1 << level):
            products[subset + (1 << level)] = products[subset] * shares[level]
        level += 1
    for lag in range(len(lags)):
        lags[lag] = 0.0
        for subset in range(len(products)):
            lags[lag] += products[subset] * numbers.expansion[subset, lag]


@in_place
def log_density_of_kind(numbers: FilterNumbers, i: int, free: float) -> float:
    """The log density that number i has by its kind and parameters, but for a constant."""
    first, second = numbers.priors[i, 0], numbers.priors[i, 1]
    if numbers.kinds[i] == ROOT_INVERSE_GAMMA:
        return -2 * first * free - second * math.exp(-2 * free)
    if numbers.kinds[i] == BETA:
        return first * free - (first + second) * math.log1p(math.exp(free))
    return -0.5 * ((free - first) / second) ** 2


@in_place
def log_prior(numbers: FilterNumbers, i: int, free: float) -> float:
    """The log density of number i on its free scale, but for a constant."""
    return log_density_or(log_density_of_kind(numbers, i, free), numbers.tables, i, free)

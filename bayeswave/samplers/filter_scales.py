"""Metropolis steps among the numbers of a Kalman filter, with its state integrated out.

A number sets one of `state_space.SCALES`, or one of the shares of a memory. With a Beta prior it is
the log odds of that share, or of the scale's share of its limit. With a normal prior it is the log
of the scale, or the inverse tanh of the share.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import ACCEPTANCE, WIDTH_SPREAD
from bayeswave.samplers.state_space import MEMORY, SCALES, Filter, Rows, run_filter

#: The slot of a memory's first share. Its other shares follow, and `SCALES` come before.
FIRST_SHARE = len(SCALES)
_MEMORY_SD, _SECOND_MEMORY_SD = SCALES.index("memory"), SCALES.index("second_memory")
# So many of the steps draw one number from its prior. A scale that may be nil has a posterior that
# is as flat as that over a long way, which a random walk is slow to cross.
_FROM_PRIOR = 0.2


class FilterNumbers(NamedTuple):
    """Each number's slot, and its prior with its two parameters; and the fixed `SCALES` or limits.

    A memory's lags are the sum over the rows of `expansion`, each times the product of the shares
    that the same row of `subsets` flags.
    """

    slots: Array
    is_beta: Array
    priors: Array
    fixed: Array
    subsets: Array
    expansion: Array


class Proposals(NamedTuple):
    """Each of a pass's `steps` goes along one of the `directions`, with its sd in `widths`."""

    directions: Array
    widths: Array
    steps: int


def opening_variances(first: Any, second: Any) -> tuple[Any, Any]:
    """The relative variances of the first two shocks, if an AR(2) is to start as stationary.

    `first` and `second` are its partial autocorrelations: numbers, or tensors.
    """
    after_one = 1 / (1 - second * second + 1e-12)
    whole = after_one / (1 - first * first + 1e-12)
    return whole, after_one + (first * second) ** 2 * whole


_opening_variances = inlined(opening_variances)


@jit
def system(numbers: FilterNumbers, free: Array) -> tuple[Array, Array]:
    """The filter's scales and lags at these values of the numbers."""
    scales, shares = numbers.fixed.copy(), np.zeros(numbers.subsets.shape[1])
    for i in range(len(free)):
        slot = numbers.slots[i]
        share = 1 / (1 + math.exp(-free[i])) if numbers.is_beta[i] else math.tanh(free[i])
        if slot >= FIRST_SHARE:
            shares[slot - FIRST_SHARE] = share
        else:
            scales[slot] = scales[slot] * share if numbers.is_beta[i] else math.exp(free[i])
    if len(shares):
        first, second = _opening_variances(shares[0], shares[1] if len(shares) > 1 else 0.0)
        scales[MEMORY] = scales[_MEMORY_SD] * math.sqrt(first)
        scales[_SECOND_MEMORY_SD] = scales[_MEMORY_SD] * math.sqrt(second)
    lags = np.zeros(numbers.expansion.shape[1])
    for subset in range(len(numbers.subsets)):
        product = 1.0
        for j in range(len(shares)):
            product *= shares[j] if numbers.subsets[subset, j] else 1.0
        for lag in range(len(lags)):
            lags[lag] += product * numbers.expansion[subset, lag]
    return scales, lags


@in_place
def _log_prior(numbers: FilterNumbers, free: Array) -> float:
    total = 0.0
    for i in range(len(free)):
        first, second = numbers.priors[i, 0], numbers.priors[i, 1]
        if numbers.is_beta[i]:
            total += first * free[i] - (first + second) * math.log1p(math.exp(free[i]))
        else:
            total -= 0.5 * ((free[i] - first) / second) ** 2
    return total


@jit
def move(
    numbers: FilterNumbers,
    free: Array,
    rows: Rows,
    z: Array,
    proposals: Proposals,
    steps: int,
    rate: float,
    rng: np.random.Generator,
) -> tuple[Filter, Array]:
    """So many steps of `free`, each chosen alike, which makes the whole call a reversible move.

    The widths adapt at this `rate`. Returns the last filter, and `z` whitened by it.
    """
    trial, allowed, k, current = free.copy(), -np.inf, -1, 0.0
    for step in range(steps + 1):
        scales, lags = system(numbers, trial)
        found = run_filter(rows, scales, lags, z)
        accepted = step == 0 or found[0] > allowed
        if accepted:
            current, model, whitened = found
            for i in range(len(free)):
                free[i] = trial[i]
        if k >= 0:
            proposals.widths[k] *= math.exp(rate * (accepted - ACCEPTANCE))
        if step == steps:
            break
        k, allowed = int(rng.random() * len(proposals.widths)), current - rng.standard_exponential()
        length = proposals.widths[k] * rng.standard_normal()
        length *= math.exp(WIDTH_SPREAD * rng.standard_normal())
        one = k % len(free)
        from_prior = rng.random() < _FROM_PRIOR and not numbers.is_beta[one]
        for i in range(len(free)):
            trial[i] = free[i] + (0.0 if from_prior else length * proposals.directions[k, i])
        if from_prior:
            trial[one] = numbers.priors[one, 0] + numbers.priors[one, 1] * rng.standard_normal()
            k = -1
        else:
            allowed += _log_prior(numbers, free) - _log_prior(numbers, trial)
    return model, whitened

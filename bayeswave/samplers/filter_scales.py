"""Metropolis steps among the numbers of a Kalman filter, with its state integrated out.

The data tell the variance of the filter's innovations far better than how it is split among the
noise, the memory and the trend. So the posterior is a thin and bent ridge, which steps in straight
lines could only creep along. Two kinds of step follow it. A third leaps between a trend's modes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import informed
from bayeswave.samplers.filter_numbers import (
    BETA,
    FIRST_SHARE,
    LOGIT_NORMAL,
    NORMAL,
    FilterNumbers,
    log_density_of_kind,
    log_prior,
    set_system,
)
from bayeswave.samplers.metropolis import accepts, adapted, random_step
from bayeswave.samplers.regression import Columns, RegressionState
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    FADING,
    LEVEL_SD,
    MEMORY_SD,
    NOISE_SD,
    SCALES,
    SLOPE_SD,
    Filter,
    Rows,
    run_filter,
)
from bayeswave.samplers.tabulated import is_held

#: How many kinds of step there are beside those along the directions: one that changes all sds by
#: one factor, and one that trades the noise's variance against the memory's.
SPECIAL_STEPS = 2
# So many of the steps draw one number from its prior. A scale that may be nil has a posterior that
# is as flat as that over a long way, which a random walk is slow to cross.
_FROM_PRIOR = 0.25
# If the noise's sd is among the numbers, this share of the steps change all sds by one factor.
# With a memory too, as many trade.
_EACH_SPECIAL = 0.2
# This share of a trend's steps try its other mode, and blur the log sd that they hand over so much.
_HANDING_OVER, _BLUR = 0.05, 0.1
# The mean and the sd with which they propose the log fading time of a slope that makes the steps.
_QUICK_FADING = np.array([0.0, 0.7])
# A longer step on the free scale is refused. It could reach scales at which the filter's arithmetic
# fails, and gives any likelihood at all.
_LONGEST_STEP = 6.0
# The spectrum at so many frequencies gives the innovations' sd to a few percent.
_COSINES = np.cos(np.pi * (np.arange(16) + 0.5) / 16)
_SLOTS = len(SCALES)


class Proposals(NamedTuple):
    """The `directions` of steps; their sds in `widths`, and then those of the `SPECIAL_STEPS`."""

    directions: Array
    widths: Array


@inlined
def _place_of(numbers: FilterNumbers, slot: int) -> int:
    """Which number sets this slot and can move, or else -1."""
    place = len(numbers.slots) - 1
    while place >= 0 and (numbers.slots[place] != slot or is_held(numbers.tables, place)):
        place -= 1
    return place


@inlined
def _is_log_sd(numbers: FilterNumbers, i: int) -> bool:
    is_sd = numbers.slots[i] <= NOISE_SD and numbers.kinds[i] != BETA
    return is_sd and not is_held(numbers.tables, i)


@in_place
def _log_innovation_sd(numbers: FilterNumbers, free: Array, scales: Array, lags: Array) -> float:
    """Kolmogorov's formula: half the mean of the log spectrum.

    Only the parts count whose log sd is one of the numbers. So adding a constant to all of those
    adds it to the result.
    """
    set_system(numbers, free, scales, lags)
    shares = on_stack(_SLOTS)
    for i in range(len(free)):
        if _is_log_sd(numbers, i):
            shares[numbers.slots[i]] = (scales[numbers.slots[i]] / scales[NOISE_SD]) ** 2
    kept, total = math.exp(-1 / scales[FADING]), 0.0
    for cosine in _COSINES:
        # Clenshaw's recurrence gives the squared modulus of the lag polynomial.
        latest = earlier = 0.0
        for k in range(len(lags) - 1, -2, -1):
            latest, earlier = 2 * cosine * latest - earlier + (1.0 if k < 0 else -lags[k]), latest
        memory = shares[MEMORY_SD] / (latest**2 + earlier**2 - 2 * cosine * latest * earlier)
        climb = shares[LEVEL_SD] + shares[SLOPE_SD] / (1 - 2 * cosine * kept + kept**2)
        total += math.log(1 + memory + climb / (2 - 2 * cosine))
    return math.log(scales[NOISE_SD]) + total / (2 * len(_COSINES))


@in_place
def _trade(numbers: FilterNumbers, trial: Array, step: float) -> float:
    """Step in the noise's log sd, and keep the first autocovariances of the noise plus the memory.

    The memory is taken as the autoregression of its first two shares, which follow by Yule and
    Walker's equations. Returns the log of the Jacobian.
    """
    at_noise, at_sd = _place_of(numbers, NOISE_SD), _place_of(numbers, MEMORY_SD)
    at_first, at_second = _place_of(numbers, FIRST_SHARE), _place_of(numbers, FIRST_SHARE + 1)
    if min(at_sd, at_first) < 0:
        return -np.inf
    first = 1 / (1 + math.exp(-trial[at_first]))
    second = math.tanh(trial[at_second]) if at_second >= 0 else 0.0
    noise_share = math.exp(2 * (trial[at_noise] - trial[at_sd])) * (1 - first**2) * (1 - second**2)
    growth = 1 - noise_share * math.expm1(2 * step)  # of the memory's variance
    new_first, new_second = first / growth, 0.0
    if at_second >= 0:
        at_lag_two = (first**2 + second * (1 - first**2)) / growth
        new_second = (at_lag_two - new_first**2) / (1 - new_first**2)
    if not (0 < new_first < 1 and abs(new_second) < 1):
        return -np.inf
    unexplained = (1 - new_first**2) * (1 - new_second**2) / ((1 - first**2) * (1 - second**2))
    trial[at_noise] += step
    trial[at_sd] += math.log(growth * unexplained) / 2
    trial[at_first] = math.log(new_first / (1 - new_first))
    inverse = growth * (1 - new_first) / (1 - first)
    if at_second >= 0:
        trial[at_second] = math.atanh(new_second)
        inverse *= growth * unexplained
    return -math.log(inverse)


@in_place
def _log_normal(value: float, law: Array) -> float:
    """The log density of a normal with this mean and sd, but for the log of 2 pi."""
    return float(-0.5 * ((value - law[0]) / law[1]) ** 2 - math.log(law[1]))


@in_place
def _draw_normal(law: Array, rng: np.random.Generator) -> float:
    return float(law[0] + law[1] * rng.standard_normal())


@inlined
def _log_shock_share(log_fading: float) -> float:
    """The log of the sd of a slope's shocks over the sd of the slope itself."""
    return math.log(-math.expm1(-2 * math.exp(-log_fading))) / 2


@in_place
def _hand_over(numbers: FilterNumbers, trial: Array, rng: np.random.Generator) -> float:
    """Hand a trend's steps from its level to a slope that fades within a few rows, or back.

    Either makes a random walk, and few posteriors have a way between the two. The numbers that
    are left idle come from their priors. Returns the proposals' log ratio.
    """
    level, slope = _place_of(numbers, LEVEL_SD), _place_of(numbers, SLOPE_SD)
    fading, priors = _place_of(numbers, FADING), numbers.priors
    by_level = _log_normal(trial[slope], priors[slope]) + _log_normal(trial[fading], priors[fading])
    by_slope = _log_normal(trial[level], priors[level]) + _log_normal(trial[fading], _QUICK_FADING)
    blur = _BLUR * rng.standard_normal()
    if rng.random() < 0.5:
        trial[fading] = _draw_normal(_QUICK_FADING, rng)
        trial[slope] = trial[level] + _log_shock_share(trial[fading]) + blur
        trial[level] = _draw_normal(priors[level], rng)
        drawn = _log_normal(trial[level], priors[level]) + _log_normal(trial[fading], _QUICK_FADING)
        return by_level - drawn
    trial[level] = trial[slope] - _log_shock_share(trial[fading]) + blur
    trial[fading], trial[slope] = (
        _draw_normal(priors[fading], rng),
        _draw_normal(priors[slope], rng),
    )
    drawn = _log_normal(trial[slope], priors[slope]) + _log_normal(trial[fading], priors[fading])
    return by_slope - drawn


@inlined
def _has_two_modes(numbers: FilterNumbers) -> bool:
    """Whether all three numbers of a trend move, and are normal on their free scale."""
    count = 0
    for slot in (LEVEL_SD, SLOPE_SD, FADING):
        place = _place_of(numbers, slot)
        count += place >= 0 and numbers.kinds[place] == NORMAL
    return count == 3


@in_place
def _propose(
    numbers: FilterNumbers,
    free: Array,
    proposals: Proposals,
    trial: Array,
    lags: Array,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Fill in a `trial`. Returns its entry in the widths or -1, and the proposals' log ratio."""
    if _has_two_modes(numbers) and rng.random() < _HANDING_OVER:
        for i in range(len(free)):
            trial[i] = free[i]
        return -1, _hand_over(numbers, trial, rng)
    directions, has_noise = len(proposals.directions), _place_of(numbers, NOISE_SD) >= 0
    k, choice = int(rng.random() * directions), rng.random()
    if has_noise and choice < _EACH_SPECIAL * (2 if len(lags) else 1):
        k = directions + (choice > _EACH_SPECIAL)
    if k < len(free) and is_held(numbers.tables, k):
        return -1, -np.inf
    length = random_step(proposals.widths[k], rng)
    for i in range(len(free)):
        along = proposals.directions[k, i] if k < directions else 1.0 * _is_log_sd(numbers, i)
        is_moved = k <= directions and not is_held(numbers.tables, i)
        trial[i] = free[i] + (length * along if is_moved else 0.0)
    if abs(length) > _LONGEST_STEP and k >= directions:
        return k, -np.inf
    if k >= directions:
        return k, _trade(numbers, trial, length) if k > directions else 0.0

    one = k % len(free)
    is_normal = numbers.kinds[one] == NORMAL or numbers.kinds[one] == LOGIT_NORMAL
    if rng.random() < _FROM_PRIOR and is_normal:
        for i in range(len(free)):
            trial[i] = free[i]
        trial[one] = _draw_normal(numbers.priors[one], rng)
        k = -1
    for i in range(len(free)):
        if abs(trial[i] - free[i]) > _LONGEST_STEP:
            return k, -np.inf
    drawn, offset, scales = trial[one], 0.0, on_stack(_SLOTS)
    if has_noise:  # then all sds change by the factor that keeps the innovations' sd
        offset = _log_innovation_sd(numbers, free, scales, lags)
        offset -= _log_innovation_sd(numbers, trial, scales, lags)
        for i in range(len(free)):
            trial[i] += offset * _is_log_sd(numbers, i)
    if k >= 0:
        return k, 0.0
    drawn_back = free[one] + trial[one] - drawn
    forth = log_density_of_kind(numbers, one, drawn)
    return k, log_density_of_kind(numbers, one, drawn_back) - forth


@jit
def move(
    numbers: FilterNumbers,
    free: Array,
    proposals: Proposals,
    rows: Rows,
    residual: Array,
    fitted: tuple[Columns, RegressionState, Array],
    out: tuple[Array, Filter, Array],
    steps: int,
    rate: float,
    rng: np.random.Generator,
) -> float:
    """So many steps of `free`, each chosen alike, which makes the whole call a reversible move.

    `fitted` is a regression, and those of its coefficients that are integrated out and drawn again.
    The widths adapt at this `rate`. Returns the log likelihood at the last values, and fills `out`
    with their scales and their filter; and without such coefficients, with the whitened `residual`.
    """
    (scales, model, whitened), (columns, state, chosen) = out, fitted
    trial, k, log_ratio, current, accepted = free.copy(), -1, 0.0, -np.inf, True
    system = trial_system = np.zeros((0, 0))
    for step in range(steps + 1):
        if step:
            k, log_ratio = _propose(numbers, free, proposals, trial, model.lags, rng)
            for i in range(len(free)):
                log_ratio += log_prior(numbers, i, trial[i]) - log_prior(numbers, i, free[i])
        proposed = -np.inf
        if log_ratio > -np.inf:
            set_system(numbers, trial, scales, model.lags)
            proposed = run_filter(rows, scales, model, residual, whitened)
            if len(chosen):
                gain, trial_system, _ = informed.integrate_out(
                    model, columns, state, chosen, residual, False
                )
                proposed += gain
        accepted = step == 0 or (proposed < np.inf and accepts(log_ratio + proposed - current, rng))
        if accepted:
            current, system = proposed, trial_system
            for i in range(len(free)):
                free[i] = trial[i]
        if k >= 0:
            proposals.widths[k] = adapted(proposals.widths[k], 1.0 * accepted, rate)
    if not accepted:
        set_system(numbers, free, scales, model.lags)
        run_filter(rows, scales, model, residual, whitened)
    informed.draw_again(system, columns, state, chosen, residual, rng)
    return current

"""Student-t noise and shocks: each is normal, given a weight on its precision.

    weight ~ Gamma(freedom / 2, freedom / 2)

The noise and the memory's shocks have the same degrees of freedom, and a weight each.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_numbers import FilterNumbers, log_prior, set_system
from bayeswave.samplers.metropolis import accepts, random_step
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    MEMORY,
    MEMORY_SD,
    NOISE_SD,
    Rows,
    noise_variance,
    shock_variances,
)
from bayeswave.samplers.tabulated import Tables, is_held, log_density_or

# The Metropolis steps of a call. They go in turn to the tails and to the size.
_STEPS = 6


class Errors(NamedTuple):
    """The `noise` and the memory's `shocks` by row. Without a memory there are no shocks.

    In `rows`, every weight is one, except for zeros at the gaps.
    """

    noise: Array
    shocks: Array
    rows: Rows


@in_place
def log_student_height(freedom: float) -> float:
    """The log density of a standard Student-t at zero."""
    ratio = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return ratio - math.log(freedom * math.pi) / 2


@in_place
def draw_weight(square: float, freedom: float, rng: np.random.Generator) -> float:
    """A weight from its posterior, given the square of the standardised error."""
    return 2 * rng.standard_gamma((freedom + 1) / 2) / (freedom + square)


@in_place
def _log_likelihood(errors: Errors, scales: Array, freedom: float) -> float:
    """With the weights integrated out. Infinite `freedom` stands for normal errors."""
    rows, is_normal, total, count = errors.rows, math.isinf(freedom), 0.0, 0
    variances = tails = 1.0  # products, so that one logarithm serves many rows
    for t in range(len(errors.noise) + len(errors.shocks)):
        if t >= len(errors.noise):
            row = t - len(errors.noise)
            error, variance = errors.shocks[row], shock_variances(rows, scales, row)[MEMORY]
        elif rows.weight[t] > 0:
            error, variance = errors.noise[t], noise_variance(rows, scales, t)
        else:
            continue
        square, count = error * error / variance, count + 1
        total -= square / 2 if is_normal else 0.0
        variances *= variance / scales[NOISE_SD] ** 2
        tails *= 1 + square / freedom
        if not (1e-100 < variances < 1e100 and tails < 1e100):
            total -= (math.log(variances) + (0 if is_normal else freedom + 1) * math.log(tails)) / 2
            variances = tails = 1.0
    total -= math.log(variances) / 2 + count * math.log(scales[NOISE_SD])
    if is_normal:
        return total
    return total + count * log_student_height(freedom) - (freedom + 1) / 2 * math.log(tails)


@in_place
def move_tails(
    numbers: FilterNumbers,
    free: Array,
    freedom: float,
    freedom_prior: tuple[float, float, Tables],
    errors: Errors,
    weights: Array,
    rng: np.random.Generator,
) -> float:
    """Move the sds of the noise and of the shocks, and the degrees of freedom, which are returned.

    The data fix an sd times exp(1 / freedom) far better than either, so a step of the tails keeps
    it. Last, the `weights` over (noise or shock, row) are drawn. `freedom_prior` holds a Gamma's
    parameters, and any table that takes its place.
    """
    trial, scales, lags = on_stack(len(free)), on_stack(len(numbers.fixed)), on_stack(0)
    rows, root, current = errors.rows, math.sqrt(len(errors.noise)), -np.inf
    for step in range(_STEPS + 1):
        trial_freedom, change = freedom, 0.0
        if step % 2:
            change = random_step(1.5 / root, rng)
        elif step and math.isfinite(freedom):
            # Heavy tails are told well, and light ones hardly at all.
            trial_freedom *= math.exp(random_step((3 / root) ** rng.random(), rng))
            change = 1 / freedom - 1 / trial_freedom
        proposed = 0.0
        for i in range(len(free)):
            is_moved = numbers.slots[i] == NOISE_SD or numbers.slots[i] == MEMORY_SD
            trial[i] = free[i] + change * (is_moved and not is_held(numbers.tables, i))
            proposed += log_prior(numbers, i, trial[i])
        set_system(numbers, trial, scales, lags)
        proposed += _log_likelihood(errors, scales, trial_freedom)
        if math.isfinite(freedom):
            (shape, rate, table), log_freedom = freedom_prior, math.log(trial_freedom)
            own = shape * log_freedom - rate * trial_freedom
            proposed += log_density_or(own, table, 0, log_freedom)
        if accepts(proposed - current, rng):
            current, freedom = proposed, trial_freedom
            for i in range(len(free)):
                free[i] = trial[i]
    set_system(numbers, free, scales, lags)
    for t in range(len(errors.noise) * math.isfinite(freedom)):
        if rows.weight[t] > 0:
            square = errors.noise[t] ** 2 / noise_variance(rows, scales, t)
            weights[0, t] = draw_weight(square, freedom, rng)
        if len(errors.shocks):
            square = errors.shocks[t] ** 2 / shock_variances(rows, scales, t)[MEMORY]
            weights[1, t] = draw_weight(square, freedom, rng)
    return freedom

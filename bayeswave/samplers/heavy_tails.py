"""The degrees of freedom and the sds of Student-t noise in a state space model.

The noise and the memory's shocks share their degrees of freedom, and have a weight each. This is
compiled because it also moves the Kalman filter's scales, in every sweep of an additive model.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers import student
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
    return (
        total + count * student.log_normaliser(freedom, 1.0) - (freedom + 1) / 2 * math.log(tails)
    )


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
            weights[0, t] = student.draw_weight(square, freedom, rng)
        if len(errors.shocks):
            square = errors.shocks[t] ** 2 / shock_variances(rows, scales, t)[MEMORY]
            weights[1, t] = student.draw_weight(square, freedom, rng)
    return freedom

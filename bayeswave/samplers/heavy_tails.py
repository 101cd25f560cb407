"""Updates of the degrees of freedom, the sds and the weights of Student-t errors.

The errors are the noise of a state space model and the shocks of its memory. They share their
degrees of freedom. Each error is normal conditional on a weight of its own, as in `student`.

This is compiled because it also moves the Kalman filter's scales, in every sweep of an additive
model.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.filter_parameters import FilterParameters, fill_scales_and_lags, log_prior
from bayeswave.samplers.metropolis import accepts, random_step
from bayeswave.samplers.running_products import LARGEST_PRODUCT, SMALLEST_PRODUCT
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    MEMORY,
    MEMORY_SD,
    NOISE_SD,
    RowInputs,
    noise_variance,
    shock_variances,
)
from bayeswave.samplers.tabulated import PriorTables, has_fixed_value, log_density_or

# The number of Metropolis updates in a call. They alternate between the sds and the freedom.
_UPDATES = 6
# The width of a step in the log sds is this divided by the square root of the number of rows.
_SD_WIDTH = 1.5
# The width of a step in the log freedom is log-uniform between one and this divided by that root.
# The range is wide because the data determine heavy tails well, and light tails hardly at all.
_FREEDOM_WIDTH = 3


class StateSpaceErrors(NamedTuple):
    """The errors on which the updates are conditional.

    Attributes
    ----------
    noise
        The noise at each row. It is ignored at the gaps.
    shocks
        The memory's shock at each row, or an empty array if there is no memory.
    rows
        The inputs of the filter with all weights at one, except for the zeros at the gaps.
    """

    noise: Array
    shocks: Array
    rows: RowInputs


@in_place
def _log_likelihood(errors: StateSpaceErrors, scales: Array, freedom: float) -> float:
    """Return the errors' log density with their weights integrated out, up to a constant.

    Infinite `freedom` stands for normal errors.
    """
    rows = errors.rows
    is_normal = math.isinf(freedom)
    tail_power = 0.0 if is_normal else freedom + 1
    total = 0.0
    count = 0
    variances = 1.0  # the running product of the variances, relative to that of the noise
    tails = 1.0  # the running product of 1 + square / freedom
    for i in range(len(errors.noise) + len(errors.shocks)):
        if i >= len(errors.noise):
            t = i - len(errors.noise)
            error = errors.shocks[t]
            variance = shock_variances(rows, scales, t)[MEMORY]
        elif rows.weight[i] > 0:
            error = errors.noise[i]
            variance = noise_variance(rows, scales, i)
        else:
            continue
        count += 1
        square = error * error / variance
        if is_normal:
            total -= square / 2
        variances *= variance / scales[NOISE_SD] ** 2
        tails *= 1 + square / freedom
        if not (SMALLEST_PRODUCT < variances < LARGEST_PRODUCT and tails < LARGEST_PRODUCT):
            total -= (math.log(variances) + tail_power * math.log(tails)) / 2
            variances = tails = 1.0
    total -= math.log(variances) / 2 + count * math.log(scales[NOISE_SD])
    if is_normal:
        return total
    return total + count * student.log_normaliser(freedom, 1.0) - tail_power / 2 * math.log(tails)


@in_place
def _draw_weights(
    errors: StateSpaceErrors,
    scales: Array,
    freedom: float,
    weights: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each error's weight from its Gamma posterior. `weights` is as in `move_tails`."""
    rows = errors.rows
    noise_weights, shock_weights = weights[0], weights[1]
    for t in range(len(errors.noise)):
        if rows.weight[t] > 0:
            square = errors.noise[t] ** 2 / noise_variance(rows, scales, t)
            noise_weights[t] = student.draw_weight(square, freedom, rng)
        if len(errors.shocks):
            square = errors.shocks[t] ** 2 / shock_variances(rows, scales, t)[MEMORY]
            shock_weights[t] = student.draw_weight(square, freedom, rng)


@in_place
def move_tails(
    parameters: FilterParameters,
    free: Array,
    freedom: float,
    freedom_prior: tuple[float, float, PriorTables],
    errors: StateSpaceErrors,
    weights: Array,
    rng: np.random.Generator,
) -> float:
    """Update the errors' sds and degrees of freedom with the weights integrated out; draw those.

    The sds of the noise and of the memory's shocks change by one factor, in `free`. The data
    determine ``sd * exp(1 / freedom)`` far better than either part, so a step in the freedom
    changes the sds to keep that product. Infinite `freedom` stands for normal errors, for which
    only the sds move.

    `freedom_prior` holds the shape and the rate of a Gamma prior, and any table that replaces it.
    `weights` is over (noise or shock, row). Returns the new degrees of freedom.
    """
    shape, rate, table = freedom_prior
    is_student = math.isfinite(freedom)
    root_of_rows = math.sqrt(len(errors.noise))
    trial = on_stack(len(free))
    scales = on_stack(len(parameters.fixed))
    no_lags = on_stack(0)
    current = -np.inf
    for update in range(_UPDATES + 1):  # update 0 only evaluates the starting point
        trial_freedom = freedom
        log_sd_change = 0.0
        if update % 2 == 1:
            log_sd_change = random_step(_SD_WIDTH / root_of_rows, rng)
        elif update > 0 and is_student:
            width = (_FREEDOM_WIDTH / root_of_rows) ** rng.random()
            trial_freedom *= math.exp(random_step(width, rng))
            log_sd_change = 1 / freedom - 1 / trial_freedom

        proposed = 0.0
        for i in range(len(free)):
            trial[i] = free[i]
            is_error_sd = parameters.slots[i] == NOISE_SD or parameters.slots[i] == MEMORY_SD
            if is_error_sd and not has_fixed_value(parameters.tables, i):
                trial[i] += log_sd_change
            proposed += log_prior(parameters, i, trial[i])
        fill_scales_and_lags(parameters, trial, scales, no_lags)
        proposed += _log_likelihood(errors, scales, trial_freedom)
        if is_student:
            log_freedom = math.log(trial_freedom)
            log_gamma_prior = shape * log_freedom - rate * trial_freedom  # with the Jacobian
            proposed += log_density_or(log_gamma_prior, table, 0, log_freedom)

        if accepts(proposed - current, rng):
            current = proposed
            freedom = trial_freedom
            for i in range(len(free)):
                free[i] = trial[i]
    if is_student:
        fill_scales_and_lags(parameters, free, scales, no_lags)
        _draw_weights(errors, scales, freedom, weights, rng)
    return freedom

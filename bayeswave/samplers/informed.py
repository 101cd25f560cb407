"""Integrating out the coefficients that the data say most about.

A season with few cycles, a wavelet or a holiday can explain what an event does, or what a wandering
trend or a memory does. Neither would give way while the other was held. So those move with these
coefficients integrated out, which are drawn again afterwards.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import regression
from bayeswave.samplers.regression import Columns, RegressionState
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import Filter

#: At most so many coefficients are integrated out, since the cost grows as their square.
MOST_INFORMED = 40
# A coefficient whose information is under this share of its prior's precision hardly gives way.
_LEAST_INFORMATION = 0.25


@in_place
def choose_informed(
    columns: Columns, state: RegressionState, information: Array, chosen: Array
) -> int:
    """Choose among the coefficients of the terms' shapes that are in use. Returns their count.

    `chosen` has room for one more than `MOST_INFORMED`.
    """
    least = _LEAST_INFORMATION
    while True:
        count = 0
        for j in range(len(state.sd)):
            chosen[min(count, MOST_INFORMED)] = j
            is_candidate = state.coefficients[j] != 0 and columns.factor[j] % 2 == 0
            count += is_candidate and least < information[j] * state.sd[j] ** 2
        if count <= MOST_INFORMED:
            return count
        least *= 1.5


@jit
def integrate_out(
    model: Filter,
    columns: Columns,
    state: RegressionState,
    chosen: Array,
    residual: Array,
    keep: bool,
) -> tuple[float, Array, Array]:
    """What that adds to the log likelihood, but for a constant; and how it was found.

    Those are the system of `regression.integrate_out` for the coefficients' changes, and the table
    of `regression.cross_products`.
    """
    system, table = regression.cross_products(model, columns, state.factors, chosen, residual, keep)
    gain, count = 0.0, len(chosen)
    for i in range(count):
        system[i, count] -= state.coefficients[chosen[i]] / state.sd[chosen[i]] ** 2
        regression.integrate_out(system, i, state.sd[chosen[i]])
        gain += system[i, count] ** 2 / 2 - math.log(system[i, i])
    return gain, system, table


@in_place
def draw_again(
    system: Array,
    columns: Columns,
    state: RegressionState,
    chosen: Array,
    residual: Array,
    rng: np.random.Generator,
) -> None:
    """Draw the coefficients that were integrated out of this system. The `residual` follows."""
    changes = on_stack(len(chosen))
    for i in range(len(chosen)):
        changes[i] = 1.0
    regression.draw_integrated(system, changes, rng)
    for i in range(len(chosen)):
        state.coefficients[chosen[i]] += changes[i]
        regression.change_coefficient(columns, state, chosen[i], changes[i], residual)

"""Integrating out the regression coefficients about which the data are most informative.

A season with few cycles, a wavelet or a holiday can be confounded with an event, a wandering trend
or a memory. A sampler that moved each conditional on the other would mix slowly. So the events and
the filter's parameters move with these coefficients integrated out, and the coefficients are then
drawn from their conditional posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.regression import (
    RegressionColumns,
    RegressionState,
    apply_coefficient_change,
    cross_products,
    draw_integrated,
    integrate_out,
)
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import KalmanFilter

#: At most this many coefficients are integrated out, since the cost grows as their square.
MOST_INFORMED = 40
# A coefficient is left out if its information is below this fraction of its prior precision. Its
# posterior is then nearly its prior, and hardly depends on the other terms.
_LEAST_INFORMATION = 0.25
# That threshold is raised by this factor until few enough coefficients pass it.
_THRESHOLD_FACTOR = 1.5


class InformedCoefficients(NamedTuple):
    """A regression, and the indices of the coefficients that are `chosen` to be integrated out."""

    columns: RegressionColumns
    state: RegressionState
    chosen: Array


@in_place
def choose_informed(
    columns: RegressionColumns, state: RegressionState, information: Array, chosen: Array
) -> int:
    """Choose the nonzero coefficients with the most `information` relative to their priors.

    Only coefficients of the terms' shapes qualify, because the model is not jointly linear in a
    shape and its growth. The indices go to the start of `chosen`, which needs `MOST_INFORMED`
    entries. Returns their count.
    """
    threshold = _LEAST_INFORMATION
    while True:
        count = 0
        for j in range(len(state.sd)):
            is_of_shape = columns.factor[j] % 2 == 0
            is_informed = information[j] * state.sd[j] ** 2 > threshold
            if state.coefficients[j] != 0 and is_of_shape and is_informed:
                if count < MOST_INFORMED:
                    chosen[count] = j
                count += 1
        if count <= MOST_INFORMED:
            return count
        threshold *= _THRESHOLD_FACTOR


@jit
def integrate_out_informed(
    kalman: KalmanFilter, informed: InformedCoefficients, residual: Array, keep_table: bool
) -> tuple[float, Array, Array]:
    """Integrate the chosen coefficients out of the likelihood of the `residual`.

    Returns
    -------
    gain
        The log marginal likelihood minus the log likelihood at the coefficients' current values.
        It omits a constant that depends on neither the filter nor the residual.
    system
        The normal equations for the changes of the coefficients, factorised by
        `regression.integrate_out`. Its last diagonal entry is the whitened residual's sum of
        squares.
    table
        The whitened table of `regression.cross_products`, which is complete only if `keep_table`.
    """
    columns, state, chosen = informed
    system, table = cross_products(kalman, columns, state.factors, chosen, residual, keep_table)
    count = len(chosen)
    gain = 0.0
    for i in range(count):
        # The prior of a change is centred on minus the current value, which adds to its score.
        system[i, count] -= state.coefficients[chosen[i]] / state.sd[chosen[i]] ** 2
        integrate_out(system, i, state.sd[chosen[i]])
        gain += system[i, count] ** 2 / 2 - math.log(system[i, i])
    return gain, system, table


@in_place
def draw_informed(
    system: Array, informed: InformedCoefficients, residual: Array, rng: np.random.Generator
) -> None:
    """Draw the chosen coefficients from the `system` of `integrate_out_informed`.

    The regression's state and the `residual` are updated.
    """
    columns, state, chosen = informed
    changes = on_stack(len(chosen))
    for i in range(len(chosen)):
        changes[i] = 1.0  # `draw_integrated` draws the entries that are not zero
    draw_integrated(system, changes, rng)
    for i in range(len(chosen)):
        state.coefficients[chosen[i]] += changes[i]
        apply_coefficient_change(columns, state, chosen[i], changes[i], residual)

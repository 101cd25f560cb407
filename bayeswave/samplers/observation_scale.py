"""Metropolis updates of how a series is observed: its Box-Cox power, and its noise's volatility.

Both are made with the Kalman filter's state integrated out. The log volatility is a regression
with only a few coefficients here. For so few, plain random-walk updates take a fifth of the time of
the surrogate with which `additive.noise` moves arbitrary terms.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import (
    KIND_COUNT,
    OUTLIER,
    EventState,
    log_odds,
    subtract_events,
)
from bayeswave.samplers.filter_parameters import fill_scales_and_lags
from bayeswave.samplers.gaussian_sweep import WHITENED, Point, SweepModel, SweepWorkspace
from bayeswave.samplers.informed import InformedCoefficients, draw_informed, integrate_out_informed
from bayeswave.samplers.metropolis import accepts, adapted_width, random_step
from bayeswave.samplers.regression import RegressionColumns, RegressionState, add_multiple
from bayeswave.samplers.state_space import LEVEL, MEMORY, KalmanFilter, RowInputs, run_filter
from bayeswave.samplers.tabulated import PriorTables, log_density_or

# The number of Metropolis updates of the power in a call.
_POWER_UPDATES = 2
# The power is kept this far from 0 and from 1, where its log odds are infinite.
_POWER_MARGIN = 1e-9
# A smaller difference between two logs is replaced by this one, to avoid dividing zero by zero.
# Over so short a distance, the transform's chord is as steep as its tangent.
_LEAST_RISE = 1e-4


class BoxCoxModel(NamedTuple):
    """A Box-Cox transform whose power lies between 0 and 1, and the prior of that power.

        response = unit * (exp(power * logs) - 1) / power

    Attributes
    ----------
    logs
        The logarithms of the series. They are empty if the power is fixed.
    log_sum
        The sum of `logs` over the rows that are neither gaps nor censored. The log Jacobian of the
        transform is ``power * log_sum`` plus a constant.
    unit
        The constant factor in the formula.
    mean, sd
        The normal prior of the power's log odds.
    table
        Any tabulated prior that replaces the normal one.
    chosen
        The indices of the regression coefficients that are confounded with the power. They are
        integrated out of its updates.
    """

    logs: Array
    log_sum: float
    unit: float
    mean: float
    sd: float
    table: PriorTables
    chosen: Array


class VolatilityDesign(NamedTuple):
    """The regression for the log volatility, which is a single term.

    Attributes
    ----------
    columns
        Its design.
    widths
        The approximate sd of a step in each of its coefficients.
    """

    columns: RegressionColumns
    widths: Array


@in_place
def _set_volatility(rows: RowInputs, log_volatility: Array) -> None:
    for t in range(len(log_volatility)):
        rows.volatility[t] = math.exp(log_volatility[t])


@in_place
def _move_volatility(
    design: VolatilityDesign,
    state: RegressionState,
    rows: RowInputs,
    residual: Array,
    scales: Array,
    kalman: KalmanFilter,
    whitened: Array,
    rng: np.random.Generator,
) -> None:
    """Make a random-walk Metropolis update of each coefficient of the log volatility.

    `rows.volatility`, `kalman` and `whitened` are left at the final coefficients.
    """
    log_volatility = state.factors[0]
    _set_volatility(rows, log_volatility)
    current = run_filter(rows, scales, kalman, residual, whitened)
    for j in range(len(design.widths)):
        step = random_step(design.widths[j], rng)
        column = design.columns.values[j]
        for t in range(len(log_volatility)):
            rows.volatility[t] = math.exp(log_volatility[t] + step * column[t])
        proposed = run_filter(rows, scales, kalman, residual, whitened)
        log_prior_ratio = -step * (state.coefficients[j] + step / 2) / state.sd[j] ** 2
        if proposed < np.inf and accepts(proposed + log_prior_ratio - current, rng):
            current = proposed
            state.coefficients[j] += step
            add_multiple(log_volatility, step, column)
    _set_volatility(rows, log_volatility)
    run_filter(rows, scales, kalman, residual, whitened)


@in_place
def _rescale_events(events: EventState, logs: Array, old_power: float, new_power: float) -> float:
    """Multiply each event's size by the factor by which the new power stretches the series there.

    The factor is that of the series' rise into the event's first row, from the last row that is no
    outlier. If its size stayed the same, a large event would keep the power from moving.

    Returns the log of the events' prior ratio times the Jacobian.
    """
    log_ratio = 0.0
    baseline = logs[0]
    for t in range(len(logs)):
        for kind in range(KIND_COUNT):
            size = events.sizes[kind, t]
            if size == 0:
                continue
            rise = logs[t] - baseline if abs(logs[t] - baseline) > _LEAST_RISE else _LEAST_RISE
            factor = math.exp((new_power - old_power) * baseline) * old_power / new_power
            factor *= math.expm1(new_power * rise) / math.expm1(old_power * rise)
            events.sizes[kind, t] = factor * size
            log_ratio += log_odds(events, kind, t, factor * size) - log_odds(events, kind, t, size)
            log_ratio += math.log(factor)
        if events.sizes[OUTLIER, t] == 0:
            baseline = logs[t]
    return log_ratio


@in_place
def _add_change_of_response(
    box_cox: BoxCoxModel, old_power: float, new_power: float, series: Array
) -> None:
    """Add to a series the response under the new power, minus the response under the old one."""
    for t, log in enumerate(box_cox.logs):
        new = math.expm1(new_power * log) / new_power
        old = math.expm1(old_power * log) / old_power
        series[t] += box_cox.unit * (new - old)


@in_place
def _change_power(
    box_cox: BoxCoxModel,
    old_power: float,
    new_power: float,
    events: EventState,
    residual: Array,
    zeros: Array,
) -> float:
    """Convert the events and the `residual` to a new power. Returns `_rescale_events`' ratio."""
    subtract_events(events, -1.0, residual, zeros)
    log_ratio = _rescale_events(events, box_cox.logs, old_power, new_power)
    subtract_events(events, 1.0, residual, zeros)
    _add_change_of_response(box_cox, old_power, new_power, residual)
    return log_ratio


@in_place
def _log_prior(box_cox: BoxCoxModel, logit: float) -> float:
    """Return the log prior density of the power's log odds, up to a constant."""
    log_normal = -(((logit - box_cox.mean) / box_cox.sd) ** 2) / 2
    return log_density_or(log_normal, box_cox.table, 0, logit)


@jit
def _move_power(
    box_cox: BoxCoxModel,
    power: float,
    width: float,
    kalman: KalmanFilter,
    informed: InformedCoefficients,
    events: EventState,
    residual: Array,
    zeros: Array,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Make random-walk Metropolis updates of the power's log odds, under a fixed filter.

    The `informed` coefficients are integrated out and drawn afterwards. The `events` and the
    `residual` change with the power. Returns the new power and the adapted `width` of its steps.
    """
    trial = power
    log_ratio = 0.0
    current = -np.inf
    system = np.zeros((0, 0))
    for update in range(_POWER_UPDATES + 1):  # update 0 only evaluates the starting point
        if update > 0:
            logit = math.log(power / (1 - power))
            step = random_step(width, rng)
            trial = 1 / (1 + math.exp(-logit - step))
            trial = min(max(trial, _POWER_MARGIN), 1 - _POWER_MARGIN)
            log_ratio = _log_prior(box_cox, logit + step) - _log_prior(box_cox, logit)
            log_ratio += (trial - power) * box_cox.log_sum
            log_ratio += _change_power(box_cox, power, trial, events, residual, zeros)
        gain, trial_system, _ = integrate_out_informed(kalman, informed, residual, False)
        sum_of_squares = trial_system[-1, -1]
        proposed = gain - sum_of_squares / 2

        accepted = update == 0 or accepts(log_ratio + proposed - current, rng)
        if accepted:
            power = trial
            current = proposed
            system = trial_system
        else:
            _change_power(box_cox, trial, power, events, residual, zeros)
        if update > 0:
            width = adapted_width(width, 1.0 if accepted else 0.0, adaptation_rate)
    draw_informed(system, informed, residual, rng)
    return power, width


@jit
def move_volatility_and_power(
    volatility_design: VolatilityDesign,
    box_cox: BoxCoxModel,
    power: float,
    width: float,
    terms: SweepModel,
    point: Point,
    volatility_state: RegressionState,
    workspace: SweepWorkspace,
    rows: RowInputs,
    response: Array,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Update the noise's volatility, and then the Box-Cox power unless it is fixed.

    `terms`, `point` and `workspace` belong to the model of the mean. `rows.volatility` and the
    `response` are kept up to date, but the point's paths and total are not. So
    `gaussian_sweep.sweep` must come next.

    Returns the new power and the adapted `width` of its steps.
    """
    residual = np.empty(len(response))
    for t in range(len(response)):
        residual[t] = response[t] - point.total[t] + point.paths[LEVEL, t] + point.paths[MEMORY, t]
    scales, kalman = workspace.scales, workspace.kalman
    whitened = workspace.residuals[WHITENED]
    fill_scales_and_lags(terms.filter_parameters, point.free, scales, kalman.ar_coefficients)
    _move_volatility(
        volatility_design, volatility_state, rows, residual, scales, kalman, whitened, rng
    )
    if not len(box_cox.logs):
        return power, width

    informed = InformedCoefficients(terms.columns, point.regression, box_cox.chosen)
    new_power, width = _move_power(
        box_cox, power, width, kalman, informed, point.events, residual, workspace.zeros,
        adaptation_rate, rng,
    )  # fmt: skip
    _add_change_of_response(box_cox, power, new_power, response)
    return new_power, width

"""Metropolis steps of how a series is observed: its Box-Cox power, and the size of its noise.

Both are made with the Kalman filter's state integrated out. The size of the noise has only a few
coefficients here. For so few, plain steps take a fifth of the time of the surrogate with which
`additive.noise` moves any terms.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import informed
from bayeswave.samplers.event_prior import OUTLIER, EventState, log_odds, subtract_events
from bayeswave.samplers.filter_numbers import set_system
from bayeswave.samplers.gaussian_sweep import WHITENED, Point, Room, Terms
from bayeswave.samplers.metropolis import accepts, adapted, random_step
from bayeswave.samplers.regression import Columns, RegressionState, add_multiple
from bayeswave.samplers.state_space import LEVEL, MEMORY, Rows, run_filter
from bayeswave.samplers.tabulated import Tables, log_density_or

# The steps of the power in a call.
_POWER_STEPS = 2
# Two values whose logs are closer than this have a chord as steep as the tangent.
_LEAST_CHORD = 1e-4


class Power(NamedTuple):
    """The series is ``unit * (exp(power * logs) - 1) / power``.

    The log of its Jacobian grows with the power times `log_sum`: the sum of the `logs` at the rows
    that are neither gaps nor censored. The power's log odds have a normal prior with this `mean`
    and `sd`, or else that of a `table`. The coefficients that are `chosen` can stand in for it,
    and are integrated out.
    """

    logs: Array
    log_sum: float
    unit: float
    mean: float
    sd: float
    table: Tables
    chosen: Array


class NoiseSize(NamedTuple):
    """The `columns` of one term for the log volatility, and the sds of its coefficients' steps."""

    columns: Columns
    widths: Array


@in_place
def _move_volatility(
    size: NoiseSize,
    state: RegressionState,
    rows: Rows,
    residual: Array,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """Step in each coefficient. The volatility of `rows` follows, and so does the room's filter."""
    columns, widths = size
    logs, whitened, current = state.factors[0], room.residuals[WHITENED], -np.inf
    # The first and the last turn make no step.
    for j in range(-1, len(widths) + 1):
        is_step = 0 <= j < len(widths)
        step = random_step(widths[j], rng) if is_step else 0.0
        column = columns.values[j if is_step else 0]
        for t in range(len(logs)):
            rows.volatility[t] = math.exp(logs[t] + step * column[t])
        proposed = run_filter(rows, room.scales, room.model, residual, whitened)
        if not is_step:
            current = proposed
            continue
        prior_change = -step * (state.coefficients[j] + step / 2) / state.sd[j] ** 2
        if proposed < np.inf and accepts(proposed + prior_change - current, rng):
            current = proposed
            state.coefficients[j] += step
            add_multiple(logs, step, column)


@in_place
def _rescale_events(events: EventState, logs: Array, old: float, new: float) -> float:
    """Change each event as the power changes the series' step at its start.

    Held at its size, a large event would pin the power. Returns the log of the prior's ratio times
    the Jacobian.
    """
    total, before = 0.0, logs[0]
    for t in range(len(logs)):
        for kind in range(3):
            size = events.sizes[kind, t]
            if size != 0:
                rise = logs[t] - before if abs(logs[t] - before) > _LEAST_CHORD else _LEAST_CHORD
                factor = math.exp((new - old) * before) * old / new
                factor *= math.expm1(new * rise) / math.expm1(old * rise)
                events.sizes[kind, t] = factor * size
                total += log_odds(events, kind, t, factor * size) - log_odds(events, kind, t, size)
                total += math.log(factor)
        before = logs[t] if events.sizes[OUTLIER, t] == 0 else before
    return total


@in_place
def _add_change(power: Power, old: float, new: float, series: Array) -> None:
    """Add to a series what the values gain from one power to another."""
    for t, log in enumerate(power.logs):
        series[t] += power.unit * (math.expm1(new * log) / new - math.expm1(old * log) / old)


@in_place
def _change_power(
    power: Power, old: float, new: float, events: EventState, residual: Array, zeros: Array
) -> float:
    """Bring the `residual` and the events from one power to another. See `_rescale_events`."""
    subtract_events(events, -1.0, residual, zeros)
    log_ratio = _rescale_events(events, power.logs, old, new)
    subtract_events(events, 1.0, residual, zeros)
    _add_change(power, old, new, residual)
    return log_ratio


@in_place
def _log_prior(power: Power, odds: float) -> float:
    return log_density_or(-(((odds - power.mean) / power.sd) ** 2) / 2, power.table, 0, odds)


@jit
def _move_power(
    power: Power,
    value: float,
    width: float,
    terms: Terms,
    point: Point,
    room: Room,
    residual: Array,
    rate: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Steps in the power's log odds, under the room's filter. Returns the power and their width."""
    current, system, trial, log_ratio = -np.inf, np.zeros((0, 0)), value, 0.0
    for step in range(_POWER_STEPS + 1):
        if step:
            odds = math.log(value / (1 - value))
            change = random_step(width, rng)
            trial = min(max(1 / (1 + math.exp(-odds - change)), 1e-9), 1 - 1e-9)
            log_ratio = _log_prior(power, odds + change) - _log_prior(power, odds)
            log_ratio += (trial - value) * power.log_sum
            log_ratio += _change_power(power, value, trial, point.events, residual, room.zeros)
        gain, trial_system, _ = informed.integrate_out(
            room.model, terms.columns, point.regression, power.chosen, residual, False
        )
        proposed = gain - trial_system[-1, -1] / 2
        accepted = step == 0 or accepts(log_ratio + proposed - current, rng)
        if accepted:
            value, current, system = trial, proposed, trial_system
        else:
            _change_power(power, trial, value, point.events, residual, room.zeros)
        width = adapted(width, 1.0 * accepted, rate) if step else width
    informed.draw_again(system, terms.columns, point.regression, power.chosen, residual, rng)
    return value, width


@jit
def move(
    size: NoiseSize,
    power: Power,
    value: float,
    width: float,
    terms: Terms,
    point: Point,
    of_size: RegressionState,
    room: Room,
    rows: Rows,
    response: Array,
    rate: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Move the noise's size, and then any power. Returns the power and the width of its steps.

    The `response` and the volatility of `rows` follow. The point's filtered state is left stale, so
    `gaussian_sweep.sweep` must come next. A fixed power has no `logs`.
    """
    residual = np.empty(len(response))
    for t in range(len(response)):
        residual[t] = response[t] - point.total[t] + point.paths[LEVEL, t] + point.paths[MEMORY, t]
    set_system(terms.numbers, point.free, room.scales, room.model.lags)
    _move_volatility(size, of_size, rows, residual, room, rng)
    if not len(power.logs):
        return value, width
    new, width = _move_power(power, value, width, terms, point, room, residual, rate, rng)
    _add_change(power, value, new, response)
    return new, width

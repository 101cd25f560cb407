"""Jumps between an event and a wild Student-t error that explains the same row.

An outlier looks like a wild noise, and a shift like a wild shock to a long memory. Given the weight
of that error neither can give way to the other. So a jump changes both together.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.event_prior import OUTLIER, SHIFT, EventState, log_odds
from bayeswave.samplers.filter_numbers import FilterNumbers, set_system
from bayeswave.samplers.gaussian_sweep import WHITENED, Room
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.state_space import (
    MEMORY,
    ROOT,
    Rows,
    noise_variance,
    run_filter,
    shock_variances,
)

# The proposals of a call. Each runs the filter once.
_PROPOSALS = 6
# A row whose innovation is within so many sds is left to the events' own moves.
_ORDINARY = 2.5
# An event's size is proposed about its row's innovation, with so many times that one's sd.
_SIZE_SD = 1.5


@in_place
def _add_event(series: Array, kind: int, start: int, size: float) -> None:
    for t in range(start, start + 1 if kind == OUTLIER else len(series)):
        series[t] += size


@in_place
def _log_student(error: float, variance: float, freedom: float) -> float:
    return student.log_density(error * error / variance, freedom, 1.0) - math.log(variance) / 2


@in_place
def _log_normal(error: float, variance: float) -> float:
    return -(error * error / variance + math.log(2 * math.pi * variance)) / 2


@in_place
def _weigh_rows(
    state: EventState, possible: Array, freedom: float, room: Room, chances: Array
) -> None:
    """Over (kind, row): roughly the chance that an event made the innovation."""
    for t in range(chances.shape[1]):
        whitened, root = room.residuals[WHITENED, t], room.model.steps[t, ROOT]
        for kind in range(2):
            if possible[kind, t] and abs(whitened) > _ORDINARY:
                odds = log_odds(state, kind, t, whitened / root)
                odds -= _log_student(whitened / root, 1 / root**2, freedom)
                chances[kind, t] = 1 / (1 + math.exp(-odds))


@in_place
def _find(chances: Array, sizes: Array, is_birth: bool, target: float) -> tuple[int, int, float]:
    """The kind and the row at which the running weight passes `target`, or -1; and that weight.

    For a birth the weights are the `chances`. For a death each event counts once, if it has one.
    """
    total = 0.0
    for kind in range(2):
        for t in range(chances.shape[1]):
            has_event = chances[kind, t] > 0 and sizes[kind, t] != 0
            total += chances[kind, t] if is_birth else has_event
            if total > target:
                return kind, t, total
    return -1, -1, total


@in_place
def exchange(
    numbers: FilterNumbers,
    free: Array,
    possible: Array,
    state: EventState,
    freedom: float,
    plain_rows: Rows,
    rows: Rows,
    residual: Array,
    room: Room,
    work: Array,
    rng: np.random.Generator,
) -> None:
    """Move outliers, shifts and the weights of `rows`, with the filter's state integrated out.

    Rows are chosen by their innovations without those events and under the `plain_rows`, which no
    jump changes. The `residual` follows. `work` is zeros over (4, row).
    """
    scales, model, whitened = room.scales, room.model, room.residuals[WHITENED]
    chances, innovations, variances, level = work[:2], work[2], work[3], 0.0
    set_system(numbers, free, scales, model.lags)
    for t in range(len(residual)):
        level += state.sizes[SHIFT, t]
        innovations[t] = residual[t] + level + state.sizes[OUTLIER, t]
    run_filter(plain_rows, scales, model, innovations, whitened)
    _weigh_rows(state, possible, freedom, room, chances)
    for t in range(len(residual)):
        variances[t] = 1 / model.steps[t, ROOT] ** 2
        innovations[t] = whitened[t] * math.sqrt(variances[t])
    all_chances, current = _find(chances, state.sizes, True, np.inf)[2], np.nan
    for _ in range(_PROPOSALS):
        is_birth = rng.random() < 0.5
        events = _find(chances, state.sizes, False, np.inf)[2] + is_birth
        target = rng.random() * (all_chances if is_birth else events)
        kind, t, _ = _find(chances, state.sizes, is_birth, target)
        if t < 0 or (is_birth and state.sizes[kind, t] != 0):
            continue
        is_shock, innovation = kind == SHIFT and len(model.lags) > 0, innovations[t]
        weights, variance = rows.weight, noise_variance(plain_rows, scales, t)
        if is_shock:
            weights, variance = rows.shock_weight, shock_variances(plain_rows, scales, t)[MEMORY]
        size, old_weight = state.sizes[kind, t], weights[t]
        if is_birth:
            size = innovation + _SIZE_SD * math.sqrt(variances[t]) * rng.standard_normal()
            weight = 2 * rng.standard_gamma(freedom / 2) / freedom
        else:
            weight = student.draw_weight(innovation**2 / variance, freedom, rng)
        # The log ratio of a birth, but for the likelihood. The wild weight is the one without it.
        log_ratio = log_odds(state, kind, t, size) + math.log(
            all_chances / chances[kind, t] / events
        )
        log_ratio -= _log_normal(size - innovation, _SIZE_SD**2 * variances[t])
        log_ratio += _log_normal(innovation, variance / (old_weight if is_birth else weight))
        log_ratio -= _log_student(innovation, variance, freedom)
        if math.isnan(current):
            current = run_filter(rows, scales, model, residual, whitened)
        sign, weights[t] = 1 if is_birth else -1, weight
        _add_event(residual, kind, t, -sign * size)
        proposed = run_filter(rows, scales, model, residual, whitened)
        if accepts(sign * log_ratio + proposed - current, rng):
            state.sizes[kind, t], current = size * is_birth, proposed
        else:
            weights[t] = old_weight
            _add_event(residual, kind, t, sign * size)

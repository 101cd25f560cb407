"""Reversible jumps between an event and an extreme Student-t error that explains the same row.

An outlier is confounded with an extreme value of the noise, and a shift with an extreme shock to a
persistent memory. Conditional on the weight of that error, a chain would rarely pass from one
explanation to the other. So these jumps change the event and the weight together:

- A birth adds an event of about the size of the row's innovation, and draws the weight from its
  prior.
- A death removes the event, and draws the weight from the posterior that it would have if the
  error were the whole innovation.

Without a memory, a shift is paired with the noise too. The innovations that guide the proposals
are those of the series with no outliers or shifts subtracted and with all weights at one, so no
jump changes them.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.event_prior import OUTLIER, SHIFT, EventState, log_odds
from bayeswave.samplers.filter_parameters import FilterParameters, fill_scales_and_lags
from bayeswave.samplers.gaussian_sweep import WHITENED, SweepWorkspace
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.state_space import (
    INVERSE_SD,
    MEMORY,
    KalmanFilter,
    RowInputs,
    noise_variance,
    run_filter,
    shock_variances,
)

# The number of proposals in a call. Each runs the filter once.
_PROPOSALS = 6
# A row whose innovation is within this many sds of zero is left to the events' own moves.
_ORDINARY_SDS = 2.5
# An event's size is proposed from a normal about its row's innovation, with this multiple of the
# innovation's sd.
_SIZE_WIDTH = 1.5


@in_place
def _add_event(series: Array, kind: int, start: int, size: float) -> None:
    """Add an outlier or a shift to a series."""
    end = start + 1 if kind == OUTLIER else len(series)
    for t in range(start, end):
        series[t] += size


@in_place
def _log_student(error: float, variance: float, freedom: float) -> float:
    """Return the log density of a centred Student-t whose squared scale is `variance`."""
    return student.log_density(error * error / variance, freedom, 1.0) - math.log(variance) / 2


@in_place
def _log_normal(error: float, variance: float) -> float:
    """Return the log density of a centred normal."""
    return -(error * error / variance + math.log(2 * math.pi * variance)) / 2


@in_place
def _fill_event_chances(
    state: EventState,
    possible: Array,
    freedom: float,
    kalman: KalmanFilter,
    whitened: Array,
    chances: Array,
) -> None:
    """Approximate the chance that an event, and not a Student-t error, caused each innovation.

    `chances` is over (outlier or shift, row). It stays zero where the innovation is ordinary.
    """
    for t in range(len(whitened)):
        inverse_sd = kalman.table[t, INVERSE_SD]
        for kind in (OUTLIER, SHIFT):
            if possible[kind, t] and abs(whitened[t]) > _ORDINARY_SDS:
                innovation = whitened[t] / inverse_sd
                logit = log_odds(state, kind, t, innovation)
                logit -= _log_student(innovation, 1 / inverse_sd**2, freedom)
                chances[kind, t] = 1 / (1 + math.exp(-logit))


@inlined
def _selection_mass(chance: float, size: float, is_birth: bool) -> float:
    """Return the unnormalised probability that a proposal selects one kind of event at one row.

    A birth selects in proportion to the chance of an event. A death selects uniformly among the
    present events that a birth could have made.
    """
    if is_birth:
        return chance
    return 1.0 if chance > 0 and size != 0 else 0.0


@in_place
def _total_mass(chances: Array, sizes: Array, is_birth: bool) -> float:
    """Return the sum of `_selection_mass` over both kinds and all rows."""
    total = 0.0
    for kind in (OUTLIER, SHIFT):
        for t in range(chances.shape[1]):
            total += _selection_mass(chances[kind, t], sizes[kind, t], is_birth)
    return total


@in_place
def _select(chances: Array, sizes: Array, is_birth: bool, target: float) -> tuple[int, int]:
    """Return the kind and the row at which the cumulative `_selection_mass` exceeds `target`.

    Both are -1 if it never does.
    """
    total = 0.0
    for kind in (OUTLIER, SHIFT):
        for t in range(chances.shape[1]):
            total += _selection_mass(chances[kind, t], sizes[kind, t], is_birth)
            if total > target:
                return kind, t
    return -1, -1


@in_place
def exchange_events_and_errors(
    parameters: FilterParameters,
    free: Array,
    possible: Array,
    state: EventState,
    freedom: float,
    unweighted_rows: RowInputs,
    rows: RowInputs,
    residual: Array,
    workspace: SweepWorkspace,
    zeros: Array,
    rng: np.random.Generator,
) -> None:
    """Update outliers, shifts and the weights in `rows`, with the filter's state integrated out.

    `unweighted_rows` are the `rows` with all weights at one, except for the zeros at the gaps.
    `possible` is that of an `EventModel`. The `residual`, which is the response minus the
    regression terms and the events, is kept up to date. `zeros` is over (4, row), and is
    overwritten. The filter in the `workspace` may be left at a rejected proposal.
    """
    scales, kalman = workspace.scales, workspace.kalman
    whitened = workspace.residuals[WHITENED]
    chances, innovations, innovation_variances = zeros[:2], zeros[2], zeros[3]
    fill_scales_and_lags(parameters, free, scales, kalman.ar_coefficients)

    # Put the outliers and the shifts back into the residual, and find its innovations.
    shifts = 0.0
    for t in range(len(residual)):
        shifts += state.sizes[SHIFT, t]
        innovations[t] = residual[t] + shifts + state.sizes[OUTLIER, t]
    run_filter(unweighted_rows, scales, kalman, innovations, whitened)
    _fill_event_chances(state, possible, freedom, kalman, whitened, chances)
    for t in range(len(residual)):
        innovation_variances[t] = 1 / kalman.table[t, INVERSE_SD] ** 2
        innovations[t] = whitened[t] * math.sqrt(innovation_variances[t])
    total_chance = _total_mass(chances, state.sizes, True)

    current = np.nan  # the log likelihood, which is computed when a proposal first needs it
    for _ in range(_PROPOSALS):
        is_birth = rng.random() < 0.5
        # This counts the events that a death could select, in the state that has the event.
        removable = _total_mass(chances, state.sizes, False)
        if is_birth:
            removable += 1
        target = rng.random() * (total_chance if is_birth else removable)
        kind, t = _select(chances, state.sizes, is_birth, target)
        if t < 0 or (is_birth and state.sizes[kind, t] != 0):
            continue

        if kind == SHIFT and len(kalman.ar_coefficients):
            weights = rows.shock_weight
            error_variance = shock_variances(unweighted_rows, scales, t)[MEMORY]
        else:
            weights = rows.weight
            error_variance = noise_variance(unweighted_rows, scales, t)
        innovation = innovations[t]
        old_weight = weights[t]
        if is_birth:
            size_sd = _SIZE_WIDTH * math.sqrt(innovation_variances[t])
            size = innovation + size_sd * rng.standard_normal()
            new_weight = 2 * rng.standard_gamma(freedom / 2) / freedom
            weight_without_event = old_weight
        else:
            size = state.sizes[kind, t]
            new_weight = student.draw_weight(innovation**2 / error_variance, freedom, rng)
            weight_without_event = new_weight

        # The log acceptance ratio of the birth, without the likelihood. A death has minus this.
        # The last two terms are the ratio of the weight's proposal in a death to its prior.
        log_ratio = log_odds(state, kind, t, size)
        log_ratio += math.log(total_chance / chances[kind, t] / removable)
        log_ratio -= _log_normal(size - innovation, _SIZE_WIDTH**2 * innovation_variances[t])
        log_ratio += _log_normal(innovation, error_variance / weight_without_event)
        log_ratio -= _log_student(innovation, error_variance, freedom)

        if math.isnan(current):
            current = run_filter(rows, scales, kalman, residual, whitened)
        sign = 1 if is_birth else -1
        weights[t] = new_weight
        _add_event(residual, kind, t, -sign * size)
        proposed = run_filter(rows, scales, kalman, residual, whitened)
        if accepts(sign * log_ratio + proposed - current, rng):
            state.sizes[kind, t] = size if is_birth else 0.0
            current = proposed
        else:
            weights[t] = old_weight
            _add_event(residual, kind, t, sign * size)

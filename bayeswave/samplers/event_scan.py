"""A Gibbs scan over the outlier and the shift of every row.

A change to one event changes the scores at all rows. The scan does not recompute them. It carries
the effect of its changes along as a vector of the size of the filter's state, so its time is linear
in the number of rows (Doucet and Andrieu, 2001).

Conditional on everything else, the log likelihood of one event's size is

    score * size - information * size^2 / 2

where the score is taken without that event.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_evidence import StepEvidence, step_score, subtract_steps
from bayeswave.samplers.event_prior import (
    DOWN,
    OUTLIER,
    RELATIVE_SD,
    SHIFT,
    UP,
    EventState,
    odds_and_mean,
    rate_at,
)
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.smoother import step_back
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import LEVEL, MEMORY, SLOPE, step_forward


@inlined
def _surely_draws_zero(rate: float, score: float, information: float, uniform: float) -> bool:
    """Return whether a cheap bound shows that `_draw_size` would give zero for this `uniform`.

    No size can raise the log likelihood by more than ``x = score^2 / (2 * information)``, and
    ``exp(x) <= (1 - x / 8)^-8`` for x below 8. That bounds the posterior odds of an event, and so
    its probability. The bound decides most rows.
    """
    base = 1 - score * score / (16 * information) if information > 0 else 1.0
    return base > 0 and uniform * base**8 * (1 - rate) > rate


@in_place
def _draw_size(
    state: EventState,
    kind: int,
    t: int,
    score: float,
    information: float,
    uniform: float,
    rng: np.random.Generator,
) -> float:
    """Draw an event's size from its conditional posterior, where zero stands for no event.

    The posterior is a mixture of a normal for each direction and a point mass at zero. The random
    number `uniform` chooses among the three.
    """
    score = score if information > 0 else 0.0
    log_odds, sizes = on_stack(2), on_stack(2)  # by direction
    normal = rng.standard_normal()
    for direction in range(2):
        odds, mean = odds_and_mean(state, kind, t, direction)
        variance = (RELATIVE_SD * mean) ** 2
        fraction = 1 / (1 + variance * information)  # the posterior variance over the prior's
        exponent = fraction * (mean * score + (variance * score**2 - information * mean**2) / 2)
        log_odds[direction] = math.log(odds * math.sqrt(fraction)) + exponent
        posterior_mean = fraction * (mean + variance * score)
        sizes[direction] = posterior_mean + math.sqrt(fraction * variance) * normal

    largest = max(max(log_odds[UP], log_odds[DOWN]), 0.0)  # subtracted to avoid overflow
    up = math.exp(log_odds[UP] - largest)
    down = math.exp(log_odds[DOWN] - largest)
    target = uniform * (up + down + math.exp(-largest))
    if target < up:
        return sizes[UP]
    if target < up + down:
        return sizes[DOWN]
    return 0.0


@inlined
def _draw_row(
    state: EventState,
    information: Array,
    possible: Array,
    t: int,
    score_here: float,
    score_next: float,
    backwards: bool,
    changes: Array,
    rng: np.random.Generator,
) -> None:
    """Draw the shift and then the outlier at row t, or `backwards` the outlier first.

    The two scores are those of steps at rows t and t + 1. `changes` is filled with the change in
    the size of each of the two events.
    """
    cross_information = (
        information[OUTLIER, t] + information[SHIFT, t] - information[SHIFT, t + 1]
    ) / 2
    changes[OUTLIER] = changes[SHIFT] = 0.0
    turn_of_shift = 1 if backwards else 0
    for turn in range(2):
        kind = SHIFT if turn == turn_of_shift else OUTLIER
        if not possible[kind, t]:
            continue
        other_kind = OUTLIER if kind == SHIFT else SHIFT
        kind_information = information[kind, t]
        old_size = state.sizes[kind, t]
        uniform = rng.random()
        step_down = 1.0 if kind == OUTLIER else 0.0  # an outlier ends at the next row
        score = score_here - step_down * score_next - cross_information * changes[other_kind]
        score += kind_information * old_size
        size = 0.0
        if not _surely_draws_zero(rate_at(state, kind, t), score, kind_information, uniform):
            size = _draw_size(state, kind, t, score, kind_information, uniform, rng)
        state.sizes[kind, t] = size
        changes[kind] = size - old_size


@in_place
def _carry_over_row(evidence: StepEvidence, t: int, effect: Array, backwards: bool) -> float:
    """Carry the `effect` of earlier changes over row t, in place.

    Going forwards, the effect is an error in the predicted state. Going backwards, it is a change
    in the smoother's r. Returns the amount by which it lowers the score of the step on the far side
    of the row: at t + 1 going forwards, and at t going backwards.
    """
    kalman = evidence.kalman
    level, slope, memory = effect[LEVEL], effect[SLOPE], effect[MEMORY:]
    if backwards:
        effect[LEVEL], effect[SLOPE] = step_back(kalman, t, level, slope, memory, 0.0)
        return effect[LEVEL]
    effect[LEVEL], effect[SLOPE], _ = step_forward(kalman, t, level, slope, memory, 0.0)
    return dot(evidence.curvatures[t + 1], effect)


@in_place
def _record_step(
    evidence: StepEvidence, t: int, size: float, effect: Array, backwards: bool
) -> None:
    """Update the coefficients' scores for a new step at row t, and fill in its `effect` there."""
    add_multiple(evidence.coefficient_scores, -size, evidence.overlaps[t])
    for i in range(evidence.curvatures.shape[1]):
        if backwards:
            effect[i] = size * evidence.curvatures[t, i]
        else:
            effect[i] = size if i == LEVEL else 0.0


@in_place
def scan(
    evidence: StepEvidence,
    information: Array,
    possible: Array,
    state: EventState,
    steps: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each row's shift and outlier from their conditional posteriors, and update the scores.

    The scan `backwards` makes the same draws in the reverse order, so a random choice between the
    two is a reversible move. `information` is over (outlier or shift, row). `steps` is a workspace
    of zeros that is one longer than the series, and is left as zeros.
    """
    row_count = len(state.lengths)
    state_size = evidence.curvatures.shape[1]
    effect = on_stack(state_size + 1)  # of all changes so far
    row_effect = on_stack(state_size + 1)  # of the changes at one row
    far_effect = on_stack(state_size)  # of the far one of their two steps
    changes = on_stack(2)
    # The events of row t need the scores of steps at t and at t + 1. The scan reaches the `near`
    # one of these first, and its score is the `far` one of the turn before.
    near_score = step_score(evidence, row_count if backwards else 0)
    for turn in range(row_count):
        t = row_count - 1 - turn if backwards else turn
        near, far = (t + 1, t) if backwards else (t, t + 1)
        far_score = step_score(evidence, far) - _carry_over_row(evidence, t, effect, backwards)
        score_here, score_next = (far_score, near_score) if backwards else (near_score, far_score)
        _draw_row(state, information, possible, t, score_here, score_next, backwards, changes, rng)
        near_score = far_score
        if changes[OUTLIER] == 0 and changes[SHIFT] == 0:
            continue

        step_here = changes[OUTLIER] + changes[SHIFT]
        step_next = -changes[OUTLIER]
        steps[t] += step_here
        steps[t + 1] += step_next
        near_step, far_step = (step_next, step_here) if backwards else (step_here, step_next)
        _record_step(evidence, near, near_step, row_effect, backwards)
        _carry_over_row(evidence, t, row_effect, backwards)
        _record_step(evidence, far, far_step, far_effect, backwards)
        add_multiple(row_effect[:state_size], 1.0, far_effect)
        add_multiple(effect[:state_size], 1.0, row_effect)
        fall_in_score = effect[LEVEL] if backwards else dot(evidence.curvatures[far], effect)
        near_score = step_score(evidence, far) - fall_in_score

    # Undo the updates of the coefficients' scores, because `subtract_steps` makes them again.
    for t in range(row_count + 1):
        if steps[t] != 0:
            add_multiple(evidence.coefficient_scores, steps[t], evidence.overlaps[t])
    subtract_steps(evidence, steps)

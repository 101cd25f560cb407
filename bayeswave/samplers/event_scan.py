"""A Gibbs pass over every row's outlier and shift.

As events change, the pass carries their effect on the evidence along, so its time is linear in the
rows (Doucet and Andrieu, 2001).
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_evidence import Steps, score, subtract_steps
from bayeswave.samplers.event_prior import (
    OUTLIER,
    RELATIVE_SD,
    SHIFT,
    EventState,
    odds_and_mean,
    rate_at,
)
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.smoother import step_back
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import LEVEL, MEMORY, SLOPE, step_forward


@inlined
def _is_out_of_reach(rate: float, slope: float, information: float, uniform: float) -> bool:
    """Whether no size could be likely enough to be drawn with this uniform. That settles most rows.

    The best size gains x in log likelihood, and exp(x) is at most (1 - x / 8)^-8.
    """
    left = 1 - slope * slope / (16 * information) if information > 0 else 1.0
    return left > 0 and uniform * left**8 * (1 - rate) > rate


@in_place
def _draw_size(
    state: EventState,
    kind: int,
    t: int,
    slope: float,
    information: float,
    uniform: float,
    rng: np.random.Generator,
) -> float:
    """A size, or zero, whose log likelihood is ``slope * size - information * size^2 / 2``."""
    slope, logs, sizes = slope if information > 0 else 0.0, on_stack(2), on_stack(2)
    normal = rng.standard_normal()
    for sign in range(2):
        odds, mean = odds_and_mean(state, kind, t, sign)
        variance = (RELATIVE_SD * mean) ** 2
        kept = 1 / (1 + variance * information)
        fit = kept * (mean * slope + (variance * slope**2 - information * mean**2) / 2)
        logs[sign] = math.log(odds * math.sqrt(kept)) + fit
        sizes[sign] = kept * (mean + variance * slope) + math.sqrt(kept * variance) * normal
    top = max(max(logs[0], logs[1]), 0.0)
    up, down = math.exp(logs[0] - top), math.exp(logs[1] - top)
    target = uniform * (up + down + math.exp(-top))
    return sizes[0] if target < up else sizes[1] if target < up + down else 0.0


@in_place
def _carry(steps: Steps, t: int, carried: Array, backwards: bool) -> float:
    """Carry the effect of earlier changes over row t. Returns what it takes from the next score.

    Going forwards that effect is an error in the predicted state. Going backwards it is a gradient.
    """
    level, slope, memory = carried[LEVEL], carried[SLOPE], carried[MEMORY:]
    if backwards:
        carried[LEVEL], carried[SLOPE] = step_back(steps.model, t, level, slope, memory, 0.0)
        return carried[LEVEL]
    carried[LEVEL], carried[SLOPE], _ = step_forward(steps.model, t, level, slope, memory, 0.0)
    return dot(steps.curvatures[t + 1], carried)


@in_place
def scan(
    steps: Steps,
    information: Array,
    possible: Array,
    state: EventState,
    zeros: Array,
    backwards: bool,
    rng: np.random.Generator,
) -> None:
    """Draw each row's shift and outlier in turn. The scores follow.

    `information` is over (outlier or shift, row). The pass `backwards` is the time reversal of the
    other, so either of them at random is a reversible move.
    """
    rows, size = len(state.lengths), steps.curvatures.shape[1]
    carried, fresh, changes = on_stack(size + 1), on_stack(size + 1), on_stack(2)
    # An outlier at row t is a step at t and its opposite at t + 1. The pass meets one of those two
    # rows first, and there it leaves the other in `behind`.
    behind = score(steps, rows if backwards else 0)
    for turn in range(rows):
        t = rows - 1 - turn if backwards else turn
        near, far = (t + 1, t) if backwards else (t, t + 1)
        ahead = score(steps, far) - _carry(steps, t, carried, backwards)
        at_start, at_end = (ahead, behind) if backwards else (behind, ahead)
        shared = (information[OUTLIER, t] + information[SHIFT, t] - information[SHIFT, t + 1]) / 2
        changes[OUTLIER] = changes[SHIFT] = 0.0
        for stage in range(2):
            kind = SHIFT if stage == backwards else OUTLIER
            if possible[kind, t]:
                own, old, uniform = information[kind, t], state.sizes[kind, t], rng.random()
                slope = at_start - (kind == OUTLIER) * at_end - shared * changes[1 - kind]
                slope += own * old
                state.sizes[kind, t] = 0.0
                if not _is_out_of_reach(rate_at(state, kind, t), slope, own, uniform):
                    state.sizes[kind, t] = _draw_size(state, kind, t, slope, own, uniform, rng)
                changes[kind] = state.sizes[kind, t] - old
        behind = ahead
        if changes[OUTLIER] == 0 and changes[SHIFT] == 0:
            continue
        up, down = changes[OUTLIER] + changes[SHIFT], -changes[OUTLIER]
        zeros[t], zeros[t + 1] = zeros[t] + up, zeros[t + 1] + down
        for side in range(2):
            row = far if side else near
            change = up if row == t else down
            add_multiple(steps.coefficient_scores, -change, steps.overlaps[row])
            for i in range(size):
                unit = steps.curvatures[row, i] if backwards else 1.0 * (i == LEVEL)
                fresh[i] = change * unit + (fresh[i] if side else 0.0)
            if not side:
                _carry(steps, t, fresh, backwards)
        add_multiple(carried[:size], 1.0, fresh)
        taken = carried[LEVEL] if backwards else dot(steps.curvatures[far], carried)
        behind = score(steps, far) - taken
    for t in range(rows + 1):  # which `subtract_steps` will do again
        if zeros[t] != 0:
            add_multiple(steps.coefficient_scores, zeros[t], steps.overlaps[t])
    subtract_steps(steps, zeros)

"""Reversible jumps (Green, 1995) among sets of events, from the spans of `event_proposals`."""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_births import Births
from bayeswave.samplers.event_evidence import Steps, score, shared_information, subtract_steps
from bayeswave.samplers.event_prior import EPISODE, SHIFT, EventModel, EventState, log_odds
from bayeswave.samplers.event_proposals import NEVER, kind_of, propose
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.stack_arrays import on_stack

# The proposals of one pass, which then take about as long as its other moves.
_LEAST_PROPOSALS, _ROWS_A_PROPOSAL, _MOST_PROPOSALS = 60, 4, 500


@in_place
def _have_room(events: EventModel, state: EventState, spans: Array) -> bool:
    """Whether the prior allows the two new events. A row can start one event of each kind."""
    for i in range(2, 4):
        start, end = spans[i, 0], spans[i, 1]
        if start == end:
            continue
        kind = kind_of(start, end)
        if not 0 <= start < len(state.lengths) or not events.possible[kind, start]:
            return False
        taken = 1 if state.sizes[kind, start] != 0 else 0
        for j in range(i):
            if start == spans[j, 0] != spans[j, 1] and kind_of(start, spans[j, 1]) == kind:
                taken += -1 if j < 2 else 1
        if taken or (kind == EPISODE and end - start >= len(events.lengths)):
            return False
    return True


@in_place
def _fill_evidence(steps: Steps, spans: Array, scores: Array, information: Array) -> None:
    """Add the four events' scores and their information matrix to arrays of zeros."""
    points, signs, count = on_stack(8, np.int64), on_stack((8, 4)), 0
    for event in range(4):
        for side in range(2 * (spans[event, 0] != spans[event, 1])):
            points[count], place = min(spans[event, side], len(steps.scores) - 1), 0
            while points[place] != points[count]:
                place += 1
            signs[place, event] += 1 - 2 * side
            count += place == count
    for a in range(count):
        own = score(steps, points[a])
        for event in range(4):
            scores[event] += signs[a, event] * own
        for b in range(a + 1):
            first, second = min(points[a], points[b]), max(points[a], points[b])
            shared = shared_information(steps, first, second) / (2 if a == b else 1)
            for i in range(4):
                for j in range(4):
                    both = signs[a, i] * signs[b, j] + signs[b, i] * signs[a, j]
                    information[i, j] += both * shared


@in_place
def _log_weight(
    state: EventState,
    spans: Array,
    sizes: Array,
    scores: Array,
    information: Array,
    first: int,
    rng: np.random.Generator,
) -> float:
    """The log importance weight of the events `first` and `first + 1`. New ones get their sizes.

    Sizes are proposed one after the other from their posterior under a wide normal prior.
    """
    wide = 0.0
    for kind in range(3):
        wide = max(wide, max(state.typical[kind, 0], state.typical[kind, 1]) ** 2)
    a, b, total = first, first + 1, 0.0
    own_a, own_b = (max(information[a, a], 0.0) + 1 / wide, max(information[b, b], 0.0) + 1 / wide)
    for i in range(a, b + 1):
        if spans[i, 0] == spans[i, 1]:
            continue
        if i == a:  # with the second size integrated out
            precision = max(own_a - information[a, b] ** 2 / own_b, 1 / wide)
            mean = (scores[a] - information[a, b] * scores[b] / own_b) / precision
        else:
            precision, mean = own_b, (scores[b] - information[a, b] * sizes[a]) / own_b
        if first:
            sizes[i] = mean + rng.standard_normal() / math.sqrt(precision)
        total += 0.5 * (precision * (sizes[i] - mean) ** 2 - math.log(precision / (2 * math.pi)))
        total += log_odds(state, kind_of(spans[i, 0], spans[i, 1]), spans[i, 0], sizes[i])
        total += sizes[i] * (scores[i] - information[i, i] * sizes[i] / 2)
    return total - information[a, b] * sizes[a] * sizes[b]


@in_place
def _compare(
    steps: Steps,
    lengths: Array,
    state: EventState,
    spans: Array,
    sizes: Array,
    rng: np.random.Generator,
) -> float:
    """The log weight of the new events less that of the old. All four `sizes` are filled in."""
    scores, information, log_ratio = on_stack(4), on_stack((4, 4)), 0.0
    for i in range(4):
        start, end = spans[i, 0], spans[i, 1]
        sizes[i] = state.sizes[kind_of(start, end), start] if i < 2 and start != end else 0.0
        if start != end and kind_of(start, end) == EPISODE:
            log_ratio += (-1 if i < 2 else 1) * math.log(lengths[end - start])
    _fill_evidence(steps, spans, scores, information)
    for i in range(4):  # the scores without the old events
        scores[i] += information[i, 0] * sizes[0] + information[i, 1] * sizes[1]
    for first in range(0, 4, 2):
        log_ratio += (first - 1) * _log_weight(state, spans, sizes, scores, information, first, rng)
    return log_ratio


@in_place
def _replace(
    state: EventState, listed: Array, count: int, spans: Array, sizes: Array, steps: Array
) -> int:
    """Put the new events in place of the old, and add that to `steps`. Returns the count."""
    for i in range(4):
        start, end = spans[i, 0], spans[i, 1]
        if start == end:
            continue
        change, state.sizes[kind_of(start, end), start] = (
            (sizes[i], sizes[i]) if i >= 2 else (-sizes[i], 0.0)
        )
        steps[start] += change
        steps[min(end, len(steps) - 1)] -= change
        if i >= 2:
            listed[count, 0], listed[count, 1], count = start, end, count + 1
            if kind_of(start, end) == EPISODE:
                state.lengths[start] = end - start
        else:
            place, count = 0, count - 1
            while listed[place, 0] != start or listed[place, 1] != end:
                place += 1
            listed[place, 0], listed[place, 1] = listed[count, 0], listed[count, 1]
    return count


@in_place
def jump(
    steps: Steps,
    births: Births,
    events: EventModel,
    state: EventState,
    listed: Array,
    zeros: Array,
    rng: np.random.Generator,
) -> None:
    """A fixed number of proposals. The scores follow. `listed` has room for every event's span."""
    rows, count = len(state.lengths), 0
    for kind in range(3):
        for t in range(rows):
            if state.sizes[kind, t] != 0:
                end = NEVER if kind == SHIFT else t + (state.lengths[t] if kind == EPISODE else 1)
                listed[count, 0], listed[count, 1], count = t, end, count + 1
    spans, sizes = on_stack((4, 2), np.int64), on_stack(4)
    for _ in range(min(_LEAST_PROPOSALS + rows // _ROWS_A_PROPOSAL, _MOST_PROPOSALS)):
        log_ratio = propose(
            spans, listed[:count], state, events.lengths, births, events.in_pairs, rng
        )
        if log_ratio == -np.inf or not _have_room(events, state, spans):
            continue
        if accepts(log_ratio + _compare(steps, events.lengths, state, spans, sizes, rng), rng):
            count = _replace(state, listed, count, spans, sizes, zeros)
            subtract_steps(steps, zeros)

"""Reversible jumps (Green, 1995) that replace up to two events by up to two others.

`event_proposals` chooses the spans, in the four slots of `event_spans`. Here the new events get
their sizes from an approximation to their conditional posterior. The jump is accepted on the
Hastings ratio of the spans, times the ratio of the new pair's importance weight to the old pair's:

    weight = prior odds * likelihood ratio / proposal density of the sizes

The odds and the likelihood ratio are against having neither event of the pair.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_births import BirthTable
from bayeswave.samplers.event_evidence import (
    StepEvidence,
    step_information,
    step_score,
    subtract_steps,
)
from bayeswave.samplers.event_prior import (
    DOWN,
    EPISODE,
    KIND_COUNT,
    UP,
    EventModel,
    EventState,
    log_odds,
)
from bayeswave.samplers.event_proposals import propose
from bayeswave.samplers.event_spans import (
    END,
    FIRST_NEW,
    FIRST_OLD,
    SECOND_OLD,
    SLOT_COUNT,
    START,
    kind_of,
    list_events,
)
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.stack_arrays import on_stack

# A pass makes at least this many proposals. With the next two constants, the jumps take about as
# long as its other moves.
_LEAST_PROPOSALS = 60
# It makes one more for every this many rows.
_ROWS_PER_PROPOSAL = 4
# No pass makes more than this.
_MOST_PROPOSALS = 500


@in_place
def _is_allowed(events: EventModel, state: EventState, spans: Array) -> bool:
    """Return whether the prior allows the new events, once the old ones have been removed.

    Each must start where its kind is possible, and where no other event of its kind starts. An
    episode must not be too long.
    """
    for slot in range(FIRST_NEW, SLOT_COUNT):
        start, end = spans[slot, START], spans[slot, END]
        if start == end:
            continue
        kind = kind_of(start, end)
        if not 0 <= start < len(state.lengths) or not events.possible[kind, start]:
            return False
        if kind == EPISODE and end - start >= len(events.length_prior):
            return False
        rivals = 1 if state.sizes[kind, start] != 0 else 0  # of the same kind and start
        for other in range(slot):
            other_start, other_end = spans[other, START], spans[other, END]
            is_empty = other_start == other_end
            if not is_empty and other_start == start and kind_of(start, other_end) == kind:
                rivals += -1 if other < FIRST_NEW else 1
        if rivals != 0:
            return False
    return True


@in_place
def _fill_likelihood(
    evidence: StepEvidence, spans: Array, scores: Array, information: Array
) -> None:
    """Compute the scores and the information matrix of the sizes of the events in the four slots.

    Both arrays must start as zeros. Each event is a step up and a step down. Events often have an
    end in common, so the evidence is computed only for the distinct rows of those steps.
    """
    past_the_end = len(evidence.scores) - 1
    step_rows = on_stack(2 * SLOT_COUNT, np.int64)
    signs = on_stack((2 * SLOT_COUNT, SLOT_COUNT))  # of each step in each event
    count = 0
    for slot in range(SLOT_COUNT):
        if spans[slot, START] == spans[slot, END]:
            continue
        for side in (START, END):
            t = min(spans[slot, side], past_the_end)
            a = 0
            while a < count and step_rows[a] != t:
                a += 1
            if a == count:
                step_rows[a] = t
                count += 1
            signs[a, slot] += 1 if side == START else -1

    for a in range(count):
        score = step_score(evidence, step_rows[a])
        for slot in range(SLOT_COUNT):
            scores[slot] += signs[a, slot] * score
        for b in range(a + 1):
            earlier, later = min(step_rows[a], step_rows[b]), max(step_rows[a], step_rows[b])
            entry = step_information(evidence, earlier, later)
            if a == b:  # the sum over both orders of a and b counts a diagonal entry twice
                entry /= 2
            for i in range(SLOT_COUNT):
                for j in range(SLOT_COUNT):
                    both_orders = signs[a, i] * signs[b, j] + signs[b, i] * signs[a, j]
                    information[i, j] += both_orders * entry


@in_place
def _log_weight(
    state: EventState,
    spans: Array,
    sizes: Array,
    scores: Array,
    information: Array,
    first_slot: int,
    rng: np.random.Generator,
) -> float:
    """Return the log importance weight of the pair of events that begins at `first_slot`.

    For the new pair, this first draws the `sizes`. Their proposal is the posterior under a centred
    normal prior whose sd is the largest typical size. The `scores` are those without either pair.
    """
    prior_variance = 0.0
    for kind in range(KIND_COUNT):
        largest = max(state.typical_sizes[kind, UP], state.typical_sizes[kind, DOWN])
        prior_variance = max(prior_variance, largest**2)
    a, b = first_slot, first_slot + 1
    precision_a = max(information[a, a], 0.0) + 1 / prior_variance
    precision_b = max(information[b, b], 0.0) + 1 / prior_variance

    total = 0.0
    for slot in range(a, b + 1):
        start, end = spans[slot, START], spans[slot, END]
        if start == end:
            continue
        if slot == a:  # with the second size integrated out
            precision = max(precision_a - information[a, b] ** 2 / precision_b, 1 / prior_variance)
            mean = (scores[a] - information[a, b] * scores[b] / precision_b) / precision
        else:  # conditional on the first size
            precision = precision_b
            mean = (scores[b] - information[a, b] * sizes[a]) / precision_b
        if first_slot == FIRST_NEW:
            sizes[slot] = mean + rng.standard_normal() / math.sqrt(precision)
        size = sizes[slot]
        log_proposal = 0.5 * (math.log(precision / (2 * math.pi)) - precision * (size - mean) ** 2)
        total -= log_proposal
        total += log_odds(state, kind_of(start, end), start, size)
        total += size * (scores[slot] - information[slot, slot] * size / 2)
    return total - information[a, b] * sizes[a] * sizes[b]


@in_place
def _log_weight_ratio(
    evidence: StepEvidence,
    length_prior: Array,
    state: EventState,
    spans: Array,
    sizes: Array,
    rng: np.random.Generator,
) -> float:
    """Return the log weight of the new events minus that of the old, with their lengths' priors.

    `sizes` is filled with the current sizes of the old events and the proposed sizes of the new.
    """
    log_ratio = 0.0
    for slot in range(SLOT_COUNT):
        start, end = spans[slot, START], spans[slot, END]
        sizes[slot] = 0.0
        if start == end:
            continue
        kind = kind_of(start, end)
        is_old = slot < FIRST_NEW
        if is_old:
            sizes[slot] = state.sizes[kind, start]
        if kind == EPISODE:
            log_length_prior = math.log(length_prior[end - start])
            log_ratio += -log_length_prior if is_old else log_length_prior

    scores = on_stack(SLOT_COUNT)
    information = on_stack((SLOT_COUNT, SLOT_COUNT))
    _fill_likelihood(evidence, spans, scores, information)
    for slot in range(SLOT_COUNT):  # put the old events back into the residual
        row = information[slot]
        scores[slot] += row[FIRST_OLD] * sizes[FIRST_OLD] + row[SECOND_OLD] * sizes[SECOND_OLD]
    log_ratio -= _log_weight(state, spans, sizes, scores, information, FIRST_OLD, rng)
    log_ratio += _log_weight(state, spans, sizes, scores, information, FIRST_NEW, rng)
    return log_ratio


@in_place
def _replace_events(
    state: EventState, present: Array, count: int, spans: Array, sizes: Array, steps: Array
) -> int:
    """Replace the old events by the new, in the state and among the first `count` of `present`.

    The steps that make up the change are added to `steps`. Returns the new count.
    """
    for slot in range(SLOT_COUNT):
        start, end = spans[slot, START], spans[slot, END]
        if start == end:
            continue
        kind = kind_of(start, end)
        if slot < FIRST_NEW:
            change = -sizes[slot]
            state.sizes[kind, start] = 0.0
            i = 0
            while present[i, START] != start or present[i, END] != end:
                i += 1
            count -= 1  # the last event of the list takes the place of this one
            present[i, START], present[i, END] = present[count, START], present[count, END]
        else:
            change = sizes[slot]
            state.sizes[kind, start] = sizes[slot]
            if kind == EPISODE:
                state.lengths[start] = end - start
            present[count, START], present[count, END] = start, end
            count += 1
        steps[start] += change
        steps[min(end, len(steps) - 1)] -= change
    return count


@in_place
def make_jumps(
    evidence: StepEvidence,
    births: BirthTable,
    events: EventModel,
    state: EventState,
    present: Array,
    zeros: Array,
    rng: np.random.Generator,
) -> None:
    """Make a number of reversible jumps that depends only on the rows, and update the scores.

    `present` is a workspace that can hold the span of every possible event. `zeros` is one that is
    one longer than the series, and is left as zeros.
    """
    count = list_events(state, present)
    spans = on_stack((SLOT_COUNT, 2), np.int64)
    sizes = on_stack(SLOT_COUNT)
    proposals = min(_LEAST_PROPOSALS + len(state.lengths) // _ROWS_PER_PROPOSAL, _MOST_PROPOSALS)
    for _ in range(proposals):
        log_ratio = propose(
            spans, present[:count], state, events.length_prior, births, events.in_pairs, rng
        )
        if log_ratio == -np.inf or not _is_allowed(events, state, spans):
            continue
        log_ratio += _log_weight_ratio(evidence, events.length_prior, state, spans, sizes, rng)
        if accepts(log_ratio, rng):
            count = _replace_events(state, present, count, spans, sizes, zeros)
            subtract_steps(evidence, zeros)

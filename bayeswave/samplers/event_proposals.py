"""Proposals that move, merge and split events, and that add and remove episodes.

Events are spans of rows here, as in `event_spans`. So moving an end can change an event's kind.
Two events that have a start or an end in common are said to touch, and can merge into the span
between their other two ends. For example, two consecutive outliers merge into an episode, and so
do two shifts.

Except for a birth, a proposal begins by selecting one of the `present` events uniformly, which goes
into the slot `FIRST_OLD` of `spans`. Each function here fills in the other slots. It returns the
log Hastings ratio, which is the log probability of the reverse proposal minus that of this one, or
minus infinity if there is no proposal to make. The sizes are left to `event_jumps`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_births import BirthTable, birth_chance, draw_birth
from bayeswave.samplers.event_prior import (
    EPISODE,
    KIND_COUNT,
    SHIFT,
    EventState,
    draw_episode_length,
)
from bayeswave.samplers.event_shift_pairs import add_two_shifts, change_neighbour, remove_two_shifts
from bayeswave.samplers.event_spans import (
    END,
    FIRST_NEW,
    FIRST_OLD,
    NEVER,
    SECOND_NEW,
    SECOND_OLD,
    SLOT_COUNT,
    START,
    kind_of,
    set_span,
)


class _ProposalMix(NamedTuple):
    """The cumulative probabilities of the types of proposal. What remains goes to `_move`.

    A birth must be as likely as a death, and a merge as a split, because the Hastings ratios leave
    these probabilities out.
    """

    birth: float
    death: float
    merge: float
    split: float
    exchange: float
    absorb: float
    neighbour: float


_MIX = _ProposalMix(
    birth=0.22, death=0.44, merge=0.51, split=0.58, exchange=0.67, absorb=0.72, neighbour=0.82
)
_MIX_WITHOUT_PAIRS = _ProposalMix(
    birth=0.25, death=0.5, merge=0.575, split=0.65, exchange=0.75, absorb=0.8, neighbour=0.8
)

# The cumulative probabilities of what `_move` changes. What remains changes only the size.
_MOVE_START = 0.25
_MOVE_END = 0.5
_MOVE_BOTH_ENDS = 0.6
_REDRAW_KIND = 0.85
_TAKE_COMPLEMENT = 0.95
# An end moves by fewer rows than this, and mostly by one or two.
_OFFSET_LIMIT = 16
# A split near one of an event's ends is at most this many rows from it.
_NEAR_END = 2
# A split anywhere in an event can also lie this many rows outside it.
_SPLIT_MARGIN = 8


@in_place
def _move(spans: Array, length_prior: Array, row_count: int, rng: np.random.Generator) -> float:
    """Give the selected event another start, end or kind, or only another size."""
    start, end = spans[FIRST_OLD, START], spans[FIRST_OLD, END]
    choice = rng.random()
    offset = int(_OFFSET_LIMIT ** (rng.random() ** 2))
    offset *= 1 if rng.random() < 0.5 else -1
    end_offset = 0 if end == NEVER else offset
    ratio = 1.0
    if choice < _MOVE_START:
        start += offset
    elif choice < _MOVE_END:
        end += end_offset
    elif choice < _MOVE_BOTH_ENDS:
        start += offset
        end += end_offset
    elif choice < _REDRAW_KIND:
        if kind_of(start, end) == EPISODE:
            ratio = length_prior[end - start]
        kind = int(KIND_COUNT * rng.random())
        if kind == EPISODE:
            end = start + draw_episode_length(length_prior, rng)
            ratio /= length_prior[end - start]
        elif kind == SHIFT:
            end = NEVER
        else:
            end = start + 1
    elif choice < _TAKE_COMPLEMENT:
        # Up to the intercept, a shift equals the opposite event on all the rows before it.
        if start == 0 and end < row_count:
            start, end = end, NEVER
        elif start > 0 and end == NEVER:
            start, end = 0, start
    spans[FIRST_NEW, START], spans[FIRST_NEW, END] = start, end
    return math.log(ratio) if start < end else -np.inf


@inlined
def _touches(present: Array, i: int, start: int, end: int) -> bool:
    """Return whether event i has exactly one of its two ends in common with this span."""
    has_start = present[i, START] == start or present[i, END] == start
    has_end = present[i, START] == end or present[i, END] == end
    return bool(has_start != has_end)


@in_place
def _count_touching(present: Array, start: int, end: int) -> int:
    """Return the number of events that touch this span."""
    count = 0
    for i in range(len(present)):
        if _touches(present, i, start, end):
            count += 1
    return count


@in_place
def _nth_touching(present: Array, start: int, end: int, n: int) -> int:
    """Return the index of the event that is number n, from zero, of those that touch this span."""
    for i in range(len(present)):
        if _touches(present, i, start, end):
            if n == 0:
                return i
            n -= 1
    return -1


@in_place
def _split_chance(start: int, end: int, cut: int, row_count: int) -> float:
    """Return the probability that `_split` chooses this `cut` for an event with this span."""
    chance = 1.0 if cut == NEVER else 0.0
    if abs(cut - start) <= _NEAR_END:
        chance += 1 / (2 * _NEAR_END + 1)
    if end != NEVER and abs(cut - end) <= _NEAR_END:
        chance += 1 / (2 * _NEAR_END + 1)
    low = start - _SPLIT_MARGIN
    high = min(end, row_count) + _SPLIT_MARGIN
    if low <= cut < high:
        chance += 1 / (high - low)
    return chance / 4


@in_place
def _split(spans: Array, present: Array, row_count: int, rng: np.random.Generator) -> float:
    """Replace the selected event by the two spans from its ends to a new point, the cut.

    With equal probabilities the cut is at `NEVER`, near the start, near the end, or anywhere in or
    about the event. This is the reverse of `_merge`.
    """
    start, end = spans[FIRST_OLD, START], spans[FIRST_OLD, END]
    choice = rng.random()
    offset = int((2 * _NEAR_END + 1) * rng.random()) - _NEAR_END
    extent = min(end, row_count) - start + 2 * _SPLIT_MARGIN
    anywhere = start - _SPLIT_MARGIN + int(extent * rng.random())
    if choice < 0.25:
        cut = NEVER
    elif choice < 0.5:
        cut = start + offset
    elif choice < 0.75:
        if end == NEVER:
            return -np.inf
        cut = end + offset
    else:
        cut = anywhere
    if start == cut or end == cut:
        return -np.inf
    set_span(spans, FIRST_NEW, start, cut)
    set_span(spans, SECOND_NEW, end, cut)

    # A merge can select either new event first, and must then pick the other among those that touch
    # it. `present` lacks that other one, but has the old event in its place, which touches both.
    partner_chances = 0.0
    for slot in (FIRST_NEW, SECOND_NEW):
        partner_chances += 1 / _count_touching(present, spans[slot, START], spans[slot, END])
    count = len(present)
    merge_chance = partner_chances / (count + 1)
    return math.log(merge_chance * count / _split_chance(start, end, cut, row_count))


@in_place
def _merge(
    spans: Array, present: Array, row_count: int, keep_selected: bool, rng: np.random.Generator
) -> float:
    """Replace the selected event and one that touches it by the span between their other ends.

    With `keep_selected`, the selected event stays and only its partner is replaced. That exchange
    is its own reverse. The old pair and the new pair can make the same steps at the same three
    rows, so it is the prior that decides between them.
    """
    start, end = spans[FIRST_OLD, START], spans[FIRST_OLD, END]
    touching = _count_touching(present, start, end)
    if touching == 0:
        return -np.inf
    partner = _nth_touching(present, start, end, int(rng.random() * touching))
    partner_start, partner_end = present[partner, START], present[partner, END]
    cut = start if partner_start == start or partner_end == start else end
    other_end = end if cut == start else start
    partner_other_end = partner_end if cut == partner_start else partner_start
    set_span(spans, SECOND_OLD, partner_start, partner_end)
    set_span(spans, FIRST_NEW, other_end, partner_other_end)
    if keep_selected:
        set_span(spans, SECOND_NEW, start, end)
        return 0.0

    # Either of the two could have been selected first.
    count = len(present)
    merge_chance = (1 / touching + 1 / _count_touching(present, partner_start, partner_end)) / count
    cut_chance = _split_chance(spans[FIRST_NEW, START], spans[FIRST_NEW, END], cut, row_count)
    return math.log(cut_chance / (count - 1) / merge_chance)


@in_place
def _absorb_episode(
    spans: Array, state: EventState, length_prior: Array, count: int, rng: np.random.Generator
) -> float:
    """Resize the selected shift, and remove the episode that starts at its row or else add one.

    `count` is the number of present events.
    """
    if spans[FIRST_OLD, END] != NEVER:
        return -np.inf
    start = spans[FIRST_OLD, START]
    set_span(spans, FIRST_NEW, start, NEVER)
    if state.sizes[EPISODE, start] != 0:
        length = state.lengths[start]
        set_span(spans, SECOND_OLD, start, start + length)
        return math.log(length_prior[length] * count / (count - 1))
    length = draw_episode_length(length_prior, rng)
    set_span(spans, SECOND_NEW, start, start + length)
    return math.log(count / (count + 1) / length_prior[length])


@in_place
def propose(
    spans: Array,
    present: Array,
    state: EventState,
    length_prior: Array,
    births: BirthTable,
    in_pairs: bool,
    rng: np.random.Generator,
) -> float:
    """Fill `spans` with a proposal of a random type, and return its log Hastings ratio.

    `length_prior` and `in_pairs` are the `lengths` and `in_pairs` of an `EventModel`. A birth adds
    an episode and a death removes one. In a model without episodes they act on pairs of shifts, if
    `in_pairs` allows that.
    """
    mix = _MIX if in_pairs else _MIX_WITHOUT_PAIRS
    count = len(present)
    row_count = len(state.lengths)
    has_episodes = len(births.cumulative) > 1
    for slot in range(SLOT_COUNT):
        set_span(spans, slot, 0, 0)

    choice = rng.random()
    if choice < mix.birth:
        if not has_episodes:
            return add_two_shifts(spans, present, row_count, rng) if in_pairs else -np.inf
        start, length = draw_birth(births, row_count, rng)
        set_span(spans, FIRST_NEW, start, start + length)
        return -math.log(birth_chance(births, row_count, start, length) * (count + 1))

    if count == 0:
        return -np.inf
    selected = int(rng.random() * count)
    start, end = present[selected, START], present[selected, END]
    set_span(spans, FIRST_OLD, start, end)
    if choice < mix.death:
        if in_pairs and not has_episodes:
            return remove_two_shifts(spans, present, row_count)
        if kind_of(start, end) != EPISODE:
            return -np.inf
        return math.log(birth_chance(births, row_count, start, end - start) * count)
    if choice < mix.merge:
        return _merge(spans, present, row_count, False, rng)
    if choice < mix.split:
        return _split(spans, present, row_count, rng)
    if choice < mix.exchange:
        return _merge(spans, present, row_count, True, rng)
    if choice < mix.absorb:
        return _absorb_episode(spans, state, length_prior, count, rng)
    if choice < mix.neighbour:
        return change_neighbour(spans, present, row_count, rng)
    return _move(spans, length_prior, row_count, rng)

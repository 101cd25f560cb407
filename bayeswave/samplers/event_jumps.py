"""Reversible jumps (Green, 1995) that move, resize, merge and split events, and add episodes.

An event is a start, an end and a size. Its kind follows from its length: one row makes an outlier,
and no end a shift. So moving an end can change the kind, and two events that share an end or a
start can become one: two outliers in a row, or a shift and its undoing, make an episode.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.event_births import Births, birth_chance, draw_birth
from bayeswave.samplers.event_scan import (
    EPISODE,
    OUTLIER,
    RELATIVE_SD,
    SHIFT,
    EventPrior,
    Steps,
    shared_information,
)
from bayeswave.samplers.state_space import LEVEL, shock_scores, whiten

#: The end of a shift.
NEVER = 1 << 40
# The proposals of one pass, which then take about as long as its other moves.
_LEAST_PROPOSALS, _ROWS_A_PROPOSAL, _MOST_PROPOSALS = 60, 5, 400
# The running shares of them that add or remove an episode, merge or split, exchange, and absorb.
# The rest move one event.
_BIRTH_OR_DEATH, _MERGE_OR_SPLIT, _EXCHANGE, _ABSORB = 0.5, 0.65, 0.75, 0.8
# A split is proposed at most so many rows from one of the event's ends, or else beyond it.
_NEAR, _MARGIN = 2, 8


class Events(NamedTuple):
    """The events by row, and as a list of (start, end) with `number[0]` entries.

    `sizes` is over (kind, start), and `lengths` holds that of the episode which starts at each row.
    """

    sizes: Array
    lengths: Array
    listed: Array
    number: Array


@inlined
def _kind(start: int, end: int) -> int:
    return SHIFT if end == NEVER else OUTLIER if end == start + 1 else EPISODE


@jit
def add_steps(steps: Steps, added: Array, residual: Array) -> None:
    """Take these steps, by row, from the whitened residual, and bring the scores up to date."""
    effect, total = np.empty(len(residual)), 0.0
    for t in range(len(effect)):
        total += added[t]
        effect[t] = total
    whiten(steps.model, effect)
    for t in range(len(effect)):
        residual[t] -= effect[t]
    scores = shock_scores(steps.model, residual)
    for t in range(len(steps.scores)):
        steps.scores[t] = scores[LEVEL, t]


@in_place
def _log_prior(prior: EventPrior, start: int, end: int, size: float) -> float:
    """The log odds of an event, as a density in its size."""
    kind, total = _kind(start, end), 0.0
    for sign in range(2):
        sd = RELATIVE_SD * abs(prior.typical[kind, sign])
        score = (size - prior.typical[kind, sign]) / sd
        total += prior.odds[kind, sign] * math.exp(-0.5 * score * score) / sd
    total *= prior.lengths[end - start] if kind == EPISODE else 1.0
    return math.log(max(total, 1e-300) / math.sqrt(2 * math.pi))


@jit
def _evidence(steps: Steps, spans: Array) -> tuple[Array, Array]:
    """The scores of four events over (event, start or end), and their information matrix.

    An event that starts where it ends is absent.
    """
    rows, work = len(steps.scores) - 1, np.empty(steps.curvatures.shape[1])
    points, signs, count = np.empty(8, np.int64), np.zeros((4, 8)), 0
    for event in range(4):
        for side in range(2 * (spans[event, 0] != spans[event, 1])):
            points[count], place = min(spans[event, side], rows), 0
            while points[place] != points[count]:
                place += 1
            signs[event, place] += 1 - 2 * side
            count += place == count
    scores, information = np.zeros(4), np.zeros((4, 4))
    for a in range(count):
        for event in range(4):
            scores[event] += signs[event, a] * steps.scores[points[a]]
        for b in range(a + 1):
            first, second = min(points[a], points[b]), max(points[a], points[b])
            shared = shared_information(steps, first, second, work) / (2 if a == b else 1)
            for i in range(4):
                for j in range(4):
                    both = signs[i, a] * signs[j, b] + signs[i, b] * signs[j, a]
                    information[i, j] += both * shared
    return scores, information


@in_place
def _weigh(
    prior: EventPrior,
    spans: Array,
    sizes: Array,
    evidence: tuple[Array, Array],
    first: int,
    rng: np.random.Generator,
) -> float:
    """The log importance weight of the events `first` and `first + 1`, drawing sizes that are NaN.

    Sizes are proposed one after the other from their posterior under a wide normal prior.
    """
    scores, information = evidence
    wide = 0.0
    for kind in range(3):
        wide = max(wide, prior.typical[kind, 0] ** 2, prior.typical[kind, 1] ** 2)
    a, b, total = first, first + 1, 0.0
    own_a, own_b = (max(information[a, a], 0.0) + 1 / wide, max(information[b, b], 0.0) + 1 / wide)
    for i in (a, b):
        if spans[i, 0] == spans[i, 1]:
            continue
        if i == a:  # with the second size integrated out
            precision = max(own_a - information[a, b] ** 2 / own_b, 1 / wide)
            mean = (scores[a] - information[a, b] * scores[b] / own_b) / precision
        else:
            precision, mean = own_b, (scores[b] - information[a, b] * sizes[a]) / own_b
        if math.isnan(sizes[i]):
            sizes[i] = mean + rng.standard_normal() / math.sqrt(precision)
        total += 0.5 * (precision * (sizes[i] - mean) ** 2 - math.log(precision / (2 * math.pi)))
        total += _log_prior(prior, spans[i, 0], spans[i, 1], sizes[i])
        total += sizes[i] * (scores[i] - information[i, i] * sizes[i] / 2)
    return total - information[a, b] * sizes[a] * sizes[b]


@jit
def _compare(
    steps: Steps, prior: EventPrior, events: Events, spans: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """The log ratio of the last two of four `spans` to the first two, and all four sizes."""
    sizes = np.zeros(4)
    for i in range(4):
        start, end = spans[i, 0], spans[i, 1]
        if start == end:
            continue
        kind = _kind(start, end)
        if i < 2:
            sizes[i] = events.sizes[kind, start]
            continue
        too_long = kind == EPISODE and end - start >= len(prior.lengths)
        if too_long or not 0 <= start < min(end, len(events.lengths)) or not prior.odds[kind, 0]:
            return -np.inf, sizes
        # A row has room for the start of one event of each kind.
        taken = int(events.sizes[kind, start] != 0)
        for j in range(i):
            if start == spans[j, 0] != spans[j, 1] and _kind(start, spans[j, 1]) == kind:
                taken += -1 if j < 2 else 1
        if taken:
            return -np.inf, sizes
        sizes[i] = np.nan
    scores, information = _evidence(steps, spans)
    for i in range(4):  # the scores without the old events
        scores[i] += information[i, 0] * sizes[0] + information[i, 1] * sizes[1]
    log_ratio = 0.0
    for first in range(0, 4, 2):
        log_ratio += (first - 1) * _weigh(prior, spans, sizes, (scores, information), first, rng)
    return log_ratio, sizes


@jit
def _steps_of(spans: Array, sizes: Array, rows: int) -> Array:
    """The steps, by row, that put the last two of four events in the place of the first two."""
    added = np.zeros(rows + 1)
    for i in range(4):
        if spans[i, 0] != spans[i, 1]:
            added[spans[i, 0]] += sizes[i] if i >= 2 else -sizes[i]
            added[min(spans[i, 1], rows)] -= sizes[i] if i >= 2 else -sizes[i]
    return added


@in_place
def _replace(events: Events, spans: Array, sizes: Array) -> None:
    listed, count = events.listed, events.number
    for i in range(4):
        start, end = spans[i, 0], spans[i, 1]
        if start == end:
            continue
        events.sizes[_kind(start, end), start] = sizes[i] if i >= 2 else 0.0
        if i >= 2:
            listed[count[0], 0], listed[count[0], 1] = start, end
            count[0] += 1
            if _kind(start, end) == EPISODE:
                events.lengths[start] = end - start
        else:
            place = 0
            while listed[place, 0] != start or listed[place, 1] != end:
                place += 1
            count[0] -= 1
            listed[place, 0], listed[place, 1] = listed[count[0], 0], listed[count[0], 1]


@in_place
def _draw_length(prior: EventPrior, rng: np.random.Generator) -> int:
    left, length = rng.random() - prior.lengths[2], 2
    while left > 0 and length + 1 < len(prior.lengths):
        length += 1
        left -= prior.lengths[length]
    return length


@in_place
def _propose_move(prior: EventPrior, spans: Array, rows: int, rng: np.random.Generator) -> float:
    """Another start, end or length for the first event. Returns the log ratio of the proposals."""
    start, end = spans[0, 0], spans[0, 1]
    choice, log_ratio = rng.random(), 0.0
    step = int(16 ** (rng.random() ** 2)) * (1 if rng.random() < 0.5 else -1)
    if choice < 0.25:
        start += step
    elif choice < 0.5:
        end += step * (end != NEVER)
    elif choice < 0.6:
        start, end = start + step, end + step * (end != NEVER)
    elif choice < 0.85:
        log_ratio = math.log(prior.lengths[end - start]) if _kind(start, end) == EPISODE else 0.0
        kind = int(3 * rng.random())
        end = NEVER if kind == SHIFT else start + 1
        if kind == EPISODE:
            end = start + _draw_length(prior, rng)
            log_ratio -= math.log(prior.lengths[end - start])
    elif choice < 0.95:  # with the intercept free, a shift is the opposite of an opening episode
        if start == 0 and end < rows:
            start, end = end, NEVER
        elif start > 0 and end == NEVER:
            start, end = 0, start
    spans[2, 0], spans[2, 1] = start, end  # in the remaining cases only the size is new
    return log_ratio if start != end else -np.inf


@in_place
def _split_chance(start: int, end: int, point: int, rows: int) -> float:
    """The chance that an event is proposed to be split at this point."""
    low, high = start - _MARGIN, min(end, rows) + _MARGIN
    near = int(abs(point - start) <= _NEAR) + int(end != NEVER and abs(point - end) <= _NEAR)
    return ((point == NEVER) + near / (2 * _NEAR + 1) + (low <= point < high) / (high - low)) / 4


@in_place
def _touching(events: Events, start: int, end: int, found: Array) -> int:
    """List the events that share exactly one of their two ends with this one, and count them."""
    count = 0
    for i in range(events.number[0]):
        first, last = events.listed[i, 0], events.listed[i, 1]
        found[count] = i
        count += (
            int(first == start) + int(first == end) + int(last == start) + int(last == end) == 1
        )
    return count


@jit
def _propose_merge_or_split(events: Events, spans: Array, rng: np.random.Generator) -> float:
    """Join the first event with one that touches it, or split it. Returns the proposals' log ratio.

    A merge picks an event, and then one of those that touch it.
    """
    start, end, count = spans[0, 0], spans[0, 1], events.number[0]
    rows, found = len(events.lengths), np.empty(count + 1, np.int64)
    if rng.random() < 0.5:
        touching = _touching(events, start, end, found)
        if not touching:
            return -np.inf
        other = found[int(rng.random() * touching)]
        first, last = spans[1, 0], spans[1, 1] = events.listed[other, 0], events.listed[other, 1]
        point = start if start == first or start == last else end  # noqa: SIM109
        own, theirs = start + end - point, first + last - point
        spans[2, 0], spans[2, 1] = min(own, theirs), max(own, theirs)
        merging = (1 / touching + 1 / _touching(events, first, last, found)) / count
        splitting = _split_chance(spans[2, 0], spans[2, 1], point, rows) / (count - 1)
        return math.log(splitting / merging) if splitting else -np.inf
    choice, near = rng.random(), int((2 * _NEAR + 1) * rng.random()) - _NEAR
    point = start - _MARGIN + int((min(end, rows) - start + 2 * _MARGIN) * rng.random())
    if choice < 0.75:
        point = NEVER if choice < 0.25 else start + near if choice < 0.5 else end + near
        if choice >= 0.5 and end == NEVER:
            return -np.inf
    if point == start or point == end:  # noqa: SIM109
        return -np.inf
    merging = 0.0
    for i, kept in ((2, start), (3, end)):
        spans[i, 0], spans[i, 1] = min(kept, point), max(kept, point)
        # The old event touches each new one, and is counted in place of the other new one.
        merging += 1 / _touching(events, spans[i, 0], spans[i, 1], found) / (count + 1)
    return math.log(merging * count / _split_chance(start, end, point, rows))


@jit
def _propose_exchange(events: Events, spans: Array, rng: np.random.Generator) -> float:
    """Replace an event that touches the first by one between their two other ends.

    Either pair can make the same steps at the same three rows, so the priors decide between them.
    """
    start, end, found = spans[0, 0], spans[0, 1], np.empty(events.number[0] + 1, np.int64)
    touching = _touching(events, start, end, found)
    if not touching:
        return -np.inf
    other = found[int(rng.random() * touching)]
    first, last = spans[1, 0], spans[1, 1] = events.listed[other, 0], events.listed[other, 1]
    point = start if start == first or start == last else end  # noqa: SIM109
    own, theirs = start + end - point, first + last - point
    spans[2, 0], spans[2, 1] = start, end
    spans[3, 0], spans[3, 1] = min(own, theirs), max(own, theirs)
    return 0.0


@in_place
def _propose_absorption(
    prior: EventPrior, events: Events, spans: Array, rng: np.random.Generator
) -> float:
    """Let a shift take over the episode that starts with it, or give up a part of itself to one."""
    start, count = spans[0, 0], events.number[0]
    if spans[0, 1] != NEVER:
        return -np.inf
    spans[2, 0], spans[2, 1] = start, NEVER
    if events.sizes[EPISODE, start] != 0:
        spans[1, 0], spans[1, 1] = start, start + events.lengths[start]
        return math.log(prior.lengths[events.lengths[start]] * count / (count - 1))
    length = _draw_length(prior, rng)
    spans[3, 0], spans[3, 1] = start, start + length
    return math.log(count / (count + 1) / prior.lengths[length])


@jit
def jump(
    steps: Steps,
    births: Births,
    prior: EventPrior,
    sizes: Array,
    lengths: Array,
    residual: Array,
    rng: np.random.Generator,
) -> None:
    """A fixed number of proposals, each of a random sort. All arrays but the prior follow."""
    rows = len(lengths)
    events = Events(sizes, lengths, np.empty((3 * rows, 2), np.int64), np.zeros(1, np.int64))
    for t in range(rows):
        for kind in range(3):
            if sizes[kind, t] != 0:
                end = NEVER if kind == SHIFT else t + (1 if kind == OUTLIER else lengths[t])
                events.listed[events.number[0], 0], events.listed[events.number[0], 1] = t, end
                events.number[0] += 1
    for _ in range(min(_LEAST_PROPOSALS + rows // _ROWS_A_PROPOSAL, _MOST_PROPOSALS)):
        choice, count, spans = rng.random(), events.number[0], np.zeros((4, 2), np.int64)
        birth, death = choice < _BIRTH_OR_DEATH / 2, _BIRTH_OR_DEATH / 2 <= choice < _BIRTH_OR_DEATH
        if birth:
            start, length = draw_birth(births, rows, rng)
            spans[2, 0], spans[2, 1] = start, start + length
            log_ratio = -math.log(birth_chance(births, rows, start, length) * (count + 1))
        elif count:
            picked = int(rng.random() * count)
            start, end = spans[0, 0], spans[0, 1] = (
                events.listed[picked, 0],
                events.listed[picked, 1],
            )
            if death:
                if _kind(start, end) != EPISODE:
                    continue
                log_ratio = math.log(birth_chance(births, rows, start, end - start) * count)
            elif choice < _MERGE_OR_SPLIT:
                log_ratio = _propose_merge_or_split(events, spans, rng)
            elif choice < _EXCHANGE:
                log_ratio = _propose_exchange(events, spans, rng)
            elif choice < _ABSORB:
                log_ratio = _propose_absorption(prior, events, spans, rng)
            else:
                log_ratio = _propose_move(prior, spans, rows, rng)
        else:
            continue
        if log_ratio == -np.inf:
            continue
        gain, drawn = _compare(steps, prior, events, spans, rng)
        if log_ratio + gain > math.log(rng.random()):
            add_steps(steps, _steps_of(spans, drawn, rows), residual)
            _replace(events, spans, drawn)

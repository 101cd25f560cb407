"""Proposals that move, merge and split events, and that add and remove episodes.

An event spans the rows from its start up to its end. Its kind follows from its length: one row
makes an outlier, and no end a shift. So moving an end can change the kind, and two events that
share an end or a start can become one: two outliers in a row, or a shift and its undoing, make an
episode.

A proposal is four `spans`, over (event, start or end): two events to take away, and then two to put
in their place. One that starts where it ends is absent. Each function here fills them in, and
returns the log of the chance of the opposite proposal over that of its own.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_births import Births, birth_chance, draw_birth
from bayeswave.samplers.event_prior import EPISODE, OUTLIER, SHIFT, EventState

#: The end of a shift.
NEVER = 1 << 40
# The running shares of the proposals that add an episode, remove one, merge, split, exchange,
# absorb, and regroup shifts. The rest move one event. Opposite kinds have equal shares.
_SHARES = (0.22, 0.44, 0.51, 0.58, 0.67, 0.72, 0.82)
# The same where shifts never move in pairs.
_SHARES_WITHOUT_PAIRS = (0.25, 0.5, 0.575, 0.65, 0.75, 0.8, 0.8)
# A split is proposed at most so many rows from one of the event's ends, or else beyond it.
_NEAR, _MARGIN = 2, 8


@inlined
def kind_of(start: int, end: int) -> int:
    """The kind of an event with this span."""
    return SHIFT if end == NEVER else OUTLIER if end == start + 1 else EPISODE


@in_place
def _put(spans: Array, event: int, one_end: int, other_end: int) -> None:
    spans[event, 0], spans[event, 1] = min(one_end, other_end), max(one_end, other_end)


@in_place
def _draw_length(lengths: Array, rng: np.random.Generator) -> int:
    left, length = rng.random() - lengths[2], 2
    while left > 0 and length + 1 < len(lengths):
        length += 1
        left -= lengths[length]
    return length


@in_place
def _move(spans: Array, lengths: Array, rows: int, rng: np.random.Generator) -> float:
    """Another start, end or length for the first event, or only another size."""
    start, end = spans[0, 0], spans[0, 1]
    choice, ratio = rng.random(), 1.0
    step = int(16 ** (rng.random() ** 2)) * (1 if rng.random() < 0.5 else -1)
    if choice < 0.25:
        start += step
    elif choice < 0.5:
        end += step * (end != NEVER)
    elif choice < 0.6:
        start, end = start + step, end + step * (end != NEVER)
    elif choice < 0.85:
        ratio = lengths[end - start] if kind_of(start, end) == EPISODE else 1.0
        kind = int(3 * rng.random())
        end = NEVER if kind == SHIFT else start + 1
        if kind == EPISODE:
            end = start + _draw_length(lengths, rng)
            ratio /= lengths[end - start]
    elif choice < 0.95:  # with the intercept free, a shift is the opposite of an opening episode
        if start == 0 and end < rows:
            start, end = end, NEVER
        elif start > 0 and end == NEVER:
            start, end = 0, start
    spans[2, 0], spans[2, 1] = start, end
    return math.log(ratio) if start < end else -np.inf


@in_place
def _touching(listed: Array, start: int, end: int, wanted: int) -> tuple[int, int]:
    """How many events share just one of their ends with this one, and which is the `wanted` one."""
    count = found = 0
    for i in range(len(listed)):
        first, last = listed[i, 0], listed[i, 1]
        if (first == start) + (first == end) + (last == start) + (last == end) == 1:
            found = i if count == wanted else found
            count += 1
    return count, found


@in_place
def _split_chance(start: int, end: int, point: int, rows: int) -> float:
    """The chance that an event is proposed to be split at this point."""
    low, high = start - _MARGIN, min(end, rows) + _MARGIN
    near = (abs(point - start) <= _NEAR) + (end != NEVER and abs(point - end) <= _NEAR)
    return ((point == NEVER) + near / (2 * _NEAR + 1) + (low <= point < high) / (high - low)) / 4


@in_place
def _merge(spans: Array, listed: Array, rows: int, keep: bool, rng: np.random.Generator) -> float:
    """Pick an event that touches the first, and put one between their two other ends in its place.

    Unless the first is to be kept, it goes too, and the two have merged. Otherwise either pair can
    make the same steps at the same three rows, so the priors decide between them.
    """
    start, end, count = spans[0, 0], spans[0, 1], len(listed)
    touching = _touching(listed, start, end, 0)[0]
    if not touching:
        return -np.inf
    other = _touching(listed, start, end, int(rng.random() * touching))[1]
    first, last = listed[other, 0], listed[other, 1]
    point = start if start == first or start == last else end  # noqa: SIM109
    _put(spans, 1, first, last)
    _put(spans, 2, start + end - point, first + last - point)
    if keep:
        _put(spans, 3, start, end)
        return 0.0
    merging = (1 / touching + 1 / _touching(listed, first, last, 0)[0]) / count
    return math.log(_split_chance(spans[2, 0], spans[2, 1], point, rows) / (count - 1) / merging)


@in_place
def _split(spans: Array, listed: Array, rows: int, rng: np.random.Generator) -> float:
    """Two events that meet at a new point, in place of the first."""
    start, end, count = spans[0, 0], spans[0, 1], len(listed)
    choice, near = rng.random(), int((2 * _NEAR + 1) * rng.random()) - _NEAR
    point = start - _MARGIN + int((min(end, rows) - start + 2 * _MARGIN) * rng.random())
    if choice < 0.75:
        point = NEVER if choice < 0.25 else start + near if choice < 0.5 else end + near
    if point == start or point == end or (0.5 <= choice < 0.75 and end == NEVER):  # noqa: SIM109
        return -np.inf
    merging = 0.0
    for side in range(2):
        _put(spans, 2 + side, spans[0, side], point)
        # The old event touches each new one, and is counted in place of the other new one.
        merging += 1 / _touching(listed, spans[2 + side, 0], spans[2 + side, 1], 0)[0]
    return math.log(merging / (count + 1) * count / _split_chance(start, end, point, rows))


@in_place
def _absorb(
    spans: Array, state: EventState, lengths: Array, count: int, rng: np.random.Generator
) -> float:
    """Let a shift take over the episode that starts with it, or give up a part of itself to one."""
    start = spans[0, 0]
    if spans[0, 1] != NEVER:
        return -np.inf
    _put(spans, 2, start, NEVER)
    if state.sizes[EPISODE, start] != 0:
        _put(spans, 1, start, start + state.lengths[start])
        return math.log(lengths[state.lengths[start]] * count / (count - 1))
    length = _draw_length(lengths, rng)
    _put(spans, 3, start, start + length)
    return math.log(count / (count + 1) / lengths[length])


@inlined
def _distance_chance(distance: int, rows: int) -> float:
    """The chance that `_draw_distance` gives this distance."""
    return math.log1p(1 / distance) / math.log(rows + 1)


@inlined
def _draw_distance(rows: int, rng: np.random.Generator) -> int:
    """A distance between two shifts, whose logarithm is uniform."""
    return int((rows + 1) ** rng.random())


@in_place
def _to_next_shift(listed: Array, row: int, side: int) -> int:
    """The distance from a row to the nearest shift after it (1) or before it (-1), or `NEVER`."""
    nearest = NEVER
    for i in range(len(listed)):
        if listed[i, 1] == NEVER and side * (listed[i, 0] - row) > 0:
            nearest = min(nearest, side * (listed[i, 0] - row))
    return nearest


@in_place
def _regroup(spans: Array, listed: Array, rows: int, rng: np.random.Generator) -> float:
    """Give a shift a neighbour, take its neighbour away, or only draw both their sizes.

    A shift alone can hardly change its size, which would move every later row.
    """
    start, count, choice = spans[0, 0], len(listed), int(3 * rng.random())
    side = 1 if rng.random() < 0.5 else -1
    gap = _to_next_shift(listed, start, side)
    if spans[0, 1] != NEVER or (choice > 0 and gap == NEVER):
        return -np.inf
    _put(spans, 2, start, NEVER)
    if choice == 0:
        distance = _draw_distance(rows, rng)
        _put(spans, 3, start + side * distance, NEVER)
        chance = _distance_chance(distance, rows)
        return math.log(count / (count + 1) / chance) if distance < gap else -np.inf
    _put(spans, 1, start + side * gap, NEVER)
    if choice == 1:
        return math.log(_distance_chance(gap, rows) * count / (count - 1))
    _put(spans, 3, start + side * gap, NEVER)
    return 0.0


@in_place
def _add_two_shifts(spans: Array, listed: Array, rows: int, rng: np.random.Generator) -> float:
    """Where there can be no episodes, two neighbouring shifts do the work of one."""
    start, distance = int(rng.random() * rows), _draw_distance(rows, rng)
    if distance >= _to_next_shift(listed, start, 1):
        return -np.inf
    _put(spans, 2, start, NEVER)
    _put(spans, 3, start + distance, NEVER)
    return math.log(rows / _distance_chance(distance, rows) / (len(listed) + 2))


@in_place
def _remove_two_shifts(spans: Array, listed: Array, rows: int) -> float:
    """The opposite of `_add_two_shifts`."""
    distance = _to_next_shift(listed, spans[0, 0], 1)
    if spans[0, 1] != NEVER or distance == NEVER:
        return -np.inf
    _put(spans, 1, spans[0, 0] + distance, NEVER)
    return math.log(_distance_chance(distance, rows) * len(listed) / rows)


@in_place
def propose(
    spans: Array,
    listed: Array,
    state: EventState,
    lengths: Array,
    births: Births,
    in_pairs: bool,
    rng: np.random.Generator,
) -> float:
    """A proposal of a random sort.

    `listed` holds the span of each present event, and `lengths` the prior of an episode's length.
    `in_pairs` is that of an `EventModel`.
    """
    shares = _SHARES if in_pairs else _SHARES_WITHOUT_PAIRS
    birth, death, merge, split, exchange, absorb, regroup = shares
    choice, count, rows = rng.random(), len(listed), len(state.lengths)
    for event in range(4):
        _put(spans, event, 0, 0)
    has_episodes = len(births.running) > 1
    if choice < birth:
        if not has_episodes:
            return _add_two_shifts(spans, listed, rows, rng) if in_pairs else -np.inf
        start, length = draw_birth(births, rows, rng)
        _put(spans, 2, start, start + length)
        return -math.log(birth_chance(births, rows, start, length) * (count + 1))
    if not count:
        return -np.inf
    picked = int(rng.random() * count)
    start, end = listed[picked, 0], listed[picked, 1]
    _put(spans, 0, start, end)
    if choice < death:
        if in_pairs and not has_episodes:
            return _remove_two_shifts(spans, listed, rows)
        if kind_of(start, end) != EPISODE:
            return -np.inf
        return math.log(birth_chance(births, rows, start, end - start) * count)
    if merge <= choice < split:
        return _split(spans, listed, rows, rng)
    if choice < exchange:
        return _merge(spans, listed, rows, choice >= split, rng)
    if choice < absorb:
        return _absorb(spans, state, lengths, count, rng)
    if choice < regroup:
        return _regroup(spans, listed, rows, rng)
    return _move(spans, lengths, rows, rng)

"""Proposals that change two neighbouring shifts together.

A shift can hardly appear, vanish or change its size alone, because that would move every later
row. A neighbouring shift can cancel the change from its own row on. Two shifts are neighbours if
no other shift lies between them.

The arguments and the results are as described in `event_proposals`.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_spans import (
    END,
    FIRST_NEW,
    FIRST_OLD,
    NEVER,
    SECOND_NEW,
    SECOND_OLD,
    START,
    set_span,
)

# `change_neighbour` draws one of three equally likely actions. The remaining one is a removal.
_ADD = 0
_RESIZE = 2


@inlined
def _draw_distance(row_count: int, rng: np.random.Generator) -> int:
    """Draw a distance between two shifts, as the integer part of a log-uniform number."""
    return int((row_count + 1) ** rng.random())


@inlined
def _distance_chance(distance: int, row_count: int) -> float:
    """Return the probability that `_draw_distance` gives this distance."""
    return math.log1p(1 / distance) / math.log(row_count + 1)


@in_place
def _distance_to_shift(present: Array, t: int, side: int) -> int:
    """Return the distance from row t to the nearest shift after it (`side` 1) or before it (-1).

    The result is `NEVER` if there is no such shift.
    """
    nearest = NEVER
    for i in range(len(present)):
        distance = side * (present[i, START] - t)
        if present[i, END] == NEVER and distance > 0:
            nearest = min(nearest, distance)
    return nearest


@in_place
def change_neighbour(
    spans: Array, present: Array, row_count: int, rng: np.random.Generator
) -> float:
    """Resize the selected shift, and add, remove or resize its neighbour on a random side."""
    start = spans[FIRST_OLD, START]
    count = len(present)
    action = int(3 * rng.random())
    side = 1 if rng.random() < 0.5 else -1
    to_neighbour = _distance_to_shift(present, start, side)
    if spans[FIRST_OLD, END] != NEVER or (action != _ADD and to_neighbour == NEVER):
        return -np.inf
    set_span(spans, FIRST_NEW, start, NEVER)
    if action == _ADD:
        distance = _draw_distance(row_count, rng)
        if distance >= to_neighbour:
            return -np.inf
        set_span(spans, SECOND_NEW, start + side * distance, NEVER)
        return math.log(count / (count + 1) / _distance_chance(distance, row_count))
    neighbour = start + side * to_neighbour
    set_span(spans, SECOND_OLD, neighbour, NEVER)
    if action == _RESIZE:
        set_span(spans, SECOND_NEW, neighbour, NEVER)
        return 0.0
    return math.log(_distance_chance(to_neighbour, row_count) * count / (count - 1))


@in_place
def add_two_shifts(spans: Array, present: Array, row_count: int, rng: np.random.Generator) -> float:
    """Add two neighbouring shifts. In a model without episodes, they can stand in for one."""
    start = int(rng.random() * row_count)
    distance = _draw_distance(row_count, rng)
    if distance >= _distance_to_shift(present, start, 1):
        return -np.inf
    set_span(spans, FIRST_NEW, start, NEVER)
    set_span(spans, SECOND_NEW, start + distance, NEVER)
    return math.log(row_count / _distance_chance(distance, row_count) / (len(present) + 2))


@in_place
def remove_two_shifts(spans: Array, present: Array, row_count: int) -> float:
    """Remove the selected shift and the next one. This is the reverse of `add_two_shifts`."""
    start = spans[FIRST_OLD, START]
    distance = _distance_to_shift(present, start, 1)
    if spans[FIRST_OLD, END] != NEVER or distance == NEVER:
        return -np.inf
    set_span(spans, SECOND_OLD, start + distance, NEVER)
    return math.log(_distance_chance(distance, row_count) * len(present) / row_count)

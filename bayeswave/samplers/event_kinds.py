"""Moves among sets of events that have the same sum at every row, and so need no likelihood."""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import (
    EPISODE,
    OUTLIER,
    SHIFT,
    EventModel,
    EventState,
    log_odds,
    rate_at,
)
from bayeswave.samplers.metropolis import accepts

# An event that starts in so many last rows may change its kind, in so many proposals of a call.
_LAST_ROWS, _PROPOSALS = 3, 24


@in_place
def _log_prior(events: EventModel, state: EventState, kind: int) -> float:
    """The log prior of one kind's events and its rate, but for the episodes' lengths."""
    alpha, beta, rate = events.rate[kind, 0], events.rate[kind, 1], state.rate[kind]
    total, product = (alpha - 1) * math.log(rate) + (beta - 1) * math.log1p(-rate), 1.0
    for t in range(len(state.lengths)):
        product *= 1 - rate_at(state, kind, t) * events.possible[kind, t]
        if state.sizes[kind, t] != 0:
            total += log_odds(state, kind, t, state.sizes[kind, t])
        if product < 1e-100:  # one logarithm serves many rows
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@in_place
def _exchange(state: EventState, one: int, other: int, t: int, size: bool, rate: bool) -> None:
    """Exchange two kinds' events at row t, and perhaps their typical `size` and their `rate`."""
    sign = 0 if state.sizes[one, t] + state.sizes[other, t] > 0 else 1
    state.sizes[one, t], state.sizes[other, t] = state.sizes[other, t], state.sizes[one, t]
    if size:
        typical = state.typical
        typical[one, sign], typical[other, sign] = typical[other, sign], typical[one, sign]
    if rate:
        state.rate[one], state.rate[other] = state.rate[other], state.rate[one]


@in_place
def _draw_length(chances: Array, rng: np.random.Generator) -> int:
    length, left = 0, rng.random()
    while length < len(chances) - 1 and left >= chances[length]:
        length, left = length + 1, left - chances[length]
    return length


@in_place
def _reaches_the_end(kind: int, rows_left: int, length: int) -> bool:
    return rows_left <= (1 if kind == OUTLIER else length if kind == EPISODE else rows_left)


@in_place
def change_kinds(events: EventModel, state: EventState, rng: np.random.Generator) -> None:
    """Change the kind of an event at the series' end, where the kinds fit alike but forecast apart.

    Each kind's rate and typical size have adapted to the events that it has, so no other move would
    give a large event to another kind. Here the two kinds may exchange those too.
    """
    rows, count = len(state.lengths), 0
    first = max(rows - _LAST_ROWS, 0)
    for t in range(first, rows):
        for kind in range(3):
            count += state.sizes[kind, t] != 0
    for _ in range(_PROPOSALS * (count > 0)):
        t, old = first + int(rng.random() * (rows - first)), int(3 * rng.random())
        new = (old + 1 + int(2 * rng.random())) % 3
        if state.sizes[old, t] == 0 or state.sizes[new, t] != 0 or not events.possible[new, t]:
            continue
        # A new episode's length is drawn from its prior.
        length = _draw_length(events.lengths, rng) if new == EPISODE else state.lengths[t]
        if not (
            _reaches_the_end(old, rows - t, length) and _reaches_the_end(new, rows - t, length)
        ):
            continue
        size, rate = rng.random() < 0.5, rng.random() < 0.5
        before = _log_prior(events, state, old) + _log_prior(events, state, new)
        _exchange(state, old, new, t, size, rate)
        if accepts(_log_prior(events, state, old) + _log_prior(events, state, new) - before, rng):
            state.lengths[t] = length
        else:
            _exchange(state, old, new, t, size, rate)


@in_place
def _log_odds_about(state: EventState, t: int) -> float:
    """The log prior odds of the shifts at rows t and t + 1, and of any outlier at t."""
    total = log_odds(state, SHIFT, t, state.sizes[SHIFT, t])
    total += log_odds(state, SHIFT, t + 1, state.sizes[SHIFT, t + 1])
    outlier = state.sizes[OUTLIER, t]
    return total + (log_odds(state, OUTLIER, t, outlier) if outlier != 0 else 0.0)


@in_place
def _pass_to_shifts(state: EventState, t: int, amount: float) -> None:
    state.sizes[OUTLIER, t] -= amount
    state.sizes[SHIFT, t] += amount
    state.sizes[SHIFT, t + 1] -= amount


@in_place
def absorb_outliers(
    events: EventModel, state: EventState, backwards: bool, rng: np.random.Generator
) -> None:
    """Two shifts in a row can draw an outlier at the first. Let them take one up, or give one off.

    Without this, one shift that a chain first drew as those three events would stay so.
    """
    last = len(state.lengths) - 2
    for turn in range(last + 1):
        t = last - turn if backwards else turn
        one, next_one, outlier = (
            state.sizes[SHIFT, t],
            state.sizes[SHIFT, t + 1],
            state.sizes[OUTLIER, t],
        )
        if one == 0 or next_one == 0 or not events.possible[OUTLIER, t]:
            continue
        sd = abs(one + next_one) + state.typical[OUTLIER, 0]
        amount = outlier if outlier != 0 else sd * rng.standard_normal()
        log_proposal = -0.5 * (amount / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
        log_ratio = (log_proposal if outlier != 0 else -log_proposal) - _log_odds_about(state, t)
        _pass_to_shifts(state, t, amount)
        if not accepts(log_ratio + _log_odds_about(state, t), rng):
            _pass_to_shifts(state, t, -amount)

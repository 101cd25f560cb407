"""Metropolis moves among sets of events that have the same sum at every row.

They leave the likelihood unchanged, so only the prior and the proposal enter their acceptance.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import (
    DOWN,
    EPISODE,
    KIND_COUNT,
    OUTLIER,
    SHIFT,
    UP,
    EventModel,
    EventState,
    draw_episode_length,
    log_odds,
    rate_at,
)
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.running_products import keep_in_range

# `change_kinds` considers the events that start in this many rows at the end of the series.
_LAST_ROWS = 3
# The number of its proposals in a call.
_PROPOSALS = 24


@in_place
def _log_prior_of_kind(events: EventModel, state: EventState, kind: int) -> float:
    """Return the log prior density of one kind's rate and events, without the episodes' lengths."""
    alpha, beta = events.rate_prior[kind, 0], events.rate_prior[kind, 1]
    rate = state.rate[kind]
    total = (alpha - 1) * math.log(rate) + (beta - 1) * math.log1p(-rate)
    chance_of_none = 1.0  # a running product, which each event's odds then correct
    for t in range(len(state.lengths)):
        if events.possible[kind, t]:
            chance_of_none *= 1 - rate_at(state, kind, t)
        if state.sizes[kind, t] != 0:
            total += log_odds(state, kind, t, state.sizes[kind, t])
        total, chance_of_none = keep_in_range(total, chance_of_none)
    return total + math.log(chance_of_none)


@in_place
def _swap_kinds(
    state: EventState, first: int, second: int, t: int, swap_typical: bool, swap_rates: bool
) -> None:
    """Swap the sizes of two kinds of event at row t, one of which is zero.

    The kinds may also swap their typical sizes for that event's sign, and their rates. A second
    call undoes the first.
    """
    sizes, typical = state.sizes, state.typical_sizes
    direction = UP if sizes[first, t] + sizes[second, t] > 0 else DOWN
    sizes[first, t], sizes[second, t] = sizes[second, t], sizes[first, t]
    if swap_typical:
        by_kind = typical[:, direction]
        by_kind[first], by_kind[second] = by_kind[second], by_kind[first]
    if swap_rates:
        state.rate[first], state.rate[second] = state.rate[second], state.rate[first]


@in_place
def _reaches_last_row(kind: int, rows_left: int, episode_length: int) -> bool:
    """Return whether an event covers all the `rows_left` from its start to the series' end."""
    if kind == OUTLIER:
        return rows_left <= 1
    return kind == SHIFT or rows_left <= episode_length


@in_place
def _has_event_from(sizes: Array, first_row: int) -> bool:
    """Return whether any event starts at or after `first_row`."""
    for t in range(first_row, sizes.shape[1]):
        for kind in range(KIND_COUNT):
            if sizes[kind, t] != 0:
                return True
    return False


@in_place
def change_kinds(events: EventModel, state: EventState, rng: np.random.Generator) -> None:
    """Propose other kinds for the events that start in the last few rows and reach the last.

    The kinds fit those rows equally well, but give very different forecasts. Each kind's rate and
    typical sizes have adapted to the events that it has, so no other move would hand a large event
    to another kind. Here the two kinds may swap those parameters along with the event.
    """
    row_count = len(state.lengths)
    first_row = max(row_count - _LAST_ROWS, 0)
    if not _has_event_from(state.sizes, first_row):
        return
    for _ in range(_PROPOSALS):
        t = first_row + int(rng.random() * (row_count - first_row))
        old = int(KIND_COUNT * rng.random())
        new = (old + 1 + int((KIND_COUNT - 1) * rng.random())) % KIND_COUNT
        if state.sizes[old, t] == 0 or state.sizes[new, t] != 0 or not events.possible[new, t]:
            continue
        # A new episode's length is drawn from its prior, which therefore cancels from the ratio.
        length = (
            draw_episode_length(events.length_prior, rng) if new == EPISODE else state.lengths[t]
        )
        left = row_count - t
        if not (_reaches_last_row(old, left, length) and _reaches_last_row(new, left, length)):
            continue
        swap_typical = rng.random() < 0.5
        swap_rates = rng.random() < 0.5
        current = _log_prior_of_kind(events, state, old) + _log_prior_of_kind(events, state, new)
        _swap_kinds(state, old, new, t, swap_typical, swap_rates)
        proposed = _log_prior_of_kind(events, state, old) + _log_prior_of_kind(events, state, new)
        if accepts(proposed - current, rng):
            state.lengths[t] = length
        else:
            _swap_kinds(state, old, new, t, swap_typical, swap_rates)


@in_place
def _log_odds_of_shifts_and_outlier(state: EventState, t: int) -> float:
    """Return the summed `log_odds` of the shifts at rows t and t + 1, and of any outlier at t."""
    total = log_odds(state, SHIFT, t, state.sizes[SHIFT, t])
    total += log_odds(state, SHIFT, t + 1, state.sizes[SHIFT, t + 1])
    if state.sizes[OUTLIER, t] != 0:
        total += log_odds(state, OUTLIER, t, state.sizes[OUTLIER, t])
    return total


@in_place
def _transfer_to_shifts(state: EventState, t: int, amount: float) -> None:
    """Move an amount from the outlier at row t to the shifts at t and t + 1, keeping the sum."""
    state.sizes[OUTLIER, t] -= amount
    state.sizes[SHIFT, t] += amount
    state.sizes[SHIFT, t + 1] -= amount


@in_place
def absorb_outliers(
    events: EventModel, state: EventState, backwards: bool, rng: np.random.Generator
) -> None:
    """Wherever two shifts are consecutive, propose to remove the outlier at the first, or add one.

    The two shifts can make up for that outlier exactly. Without this move, a chain that first
    explained one shift by those three events would keep them.
    """
    last = len(state.lengths) - 2
    for turn in range(last + 1):
        t = last - turn if backwards else turn
        shift, next_shift = state.sizes[SHIFT, t], state.sizes[SHIFT, t + 1]
        if shift == 0 or next_shift == 0 or not events.possible[OUTLIER, t]:
            continue
        outlier = state.sizes[OUTLIER, t]
        is_death = outlier != 0
        # The move keeps the sum of the shifts, so its reverse has the same sd.
        sd = abs(shift + next_shift) + state.typical_sizes[OUTLIER, UP]
        amount = outlier if is_death else sd * rng.standard_normal()
        log_proposal = -0.5 * (amount / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
        log_ratio = log_proposal if is_death else -log_proposal
        log_ratio -= _log_odds_of_shifts_and_outlier(state, t)
        _transfer_to_shifts(state, t, amount)
        log_ratio += _log_odds_of_shifts_and_outlier(state, t)
        if not accepts(log_ratio, rng):
            _transfer_to_shifts(state, t, -amount)

"""The events of a series, their prior, and the moves of that prior's own variables."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, draw_share
from bayeswave.samplers.stack_arrays import on_stack

#: The kinds of event, in the order of every array over them.
KINDS = ("outlier", "shift", "episode")
OUTLIER, SHIFT, EPISODE = range(3)
#: An event's size is normal about the typical size of its kind and sign, with this relative sd.
#: One in forty then has the other sign, and few are too small to be seen.
RELATIVE_SD = 0.5
#: The chance of each kind of event at a row that is disturbed: about one row in three has some.
DISTURBED_RATE = 0.12
# The Metropolis steps of each typical size in a sweep.
_SIZE_STEPS = 8


class EventModel(NamedTuple):
    """The fixed parts of the events' prior.

    Attributes
    ----------
    possible
        Over (kind, row): whether such an event can start there.
    rate, size
        The Beta prior of each kind's rate; and the mean and the sd of a log typical size.
    lengths, edges, classes
        The probability of each length of an episode; and those of `event_births.length_classes`.
        Without episodes there are no classes.
    switching
        The chances that a disturbance starts and that it ends. Without any, both are zero.
    in_pairs
        Whether shifts are also added, removed and resized two at a time.
    """

    possible: Array
    rate: Array
    size: Array
    lengths: Array
    edges: Array
    classes: Array
    switching: tuple[float, float] = (0.0, 0.0)
    in_pairs: bool = True


class EventState(NamedTuple):
    """The `sizes` over (kind, start), and the `lengths` of the episodes by their start.

    `rate` and `rising` are over the kinds, and `typical` is over (kind, up or down). The rates
    hold at the rows that are not `disturbed`.
    """

    sizes: Array
    lengths: Array
    rate: Array
    rising: Array
    typical: Array
    disturbed: Array


@in_place
def add_events(state: EventState, factor: float, steps: Array) -> None:
    """Add the events times a factor to `steps`, which has one entry more than there are rows."""
    rows = len(state.lengths)
    for t in range(rows):
        outlier, episode = factor * state.sizes[OUTLIER, t], factor * state.sizes[EPISODE, t]
        steps[t] += outlier + episode + factor * state.sizes[SHIFT, t]
        steps[t + 1] -= outlier
        steps[min(t + state.lengths[t], rows)] -= episode


@in_place
def subtract_events(state: EventState, factor: float, series: Array, zeros: Array) -> None:
    """Take the events times a factor from a series. `zeros` is room for `add_events`."""
    add_events(state, factor, zeros)
    level = 0.0
    for t in range(len(series)):
        level, zeros[t] = level + zeros[t], 0.0
        series[t] -= level
    zeros[len(series)] = 0.0


@inlined
def rate_at(state: EventState, kind: int, t: int) -> float:
    """The chance that an event of this kind starts at row t."""
    return DISTURBED_RATE if state.disturbed[t] else state.rate[kind]


@in_place
def odds_and_mean(state: EventState, kind: int, t: int, sign: int) -> tuple[float, float]:
    """The prior odds of an event of this kind that rises (0) or falls (1), and its mean size."""
    odds = rate_at(state, kind, t) / (1 - rate_at(state, kind, t))
    if sign:
        return odds * (1 - state.rising[kind]), -state.typical[kind, 1]
    return odds * state.rising[kind], state.typical[kind, 0]


@in_place
def log_odds(state: EventState, kind: int, t: int, size: float) -> float:
    """The log prior odds of an event at row t, as a density in its size."""
    total = 1e-300
    for sign in range(2):
        odds, mean = odds_and_mean(state, kind, t, sign)
        misfit = (size / mean - 1) / RELATIVE_SD
        total += odds * math.exp(-0.5 * misfit * misfit) / (RELATIVE_SD * abs(mean))
    return math.log(total / math.sqrt(2 * math.pi))


@in_place
def _moved_typical_size(
    typical: float, sums: Array, prior: Array, rng: np.random.Generator
) -> float:
    """After Metropolis steps. `sums` holds the events' count, and their sizes' sum and squares."""
    width = 2.4 / math.sqrt(prior[1] ** -2 + sums[0] * (2 + RELATIVE_SD**-2))
    trial, current = typical, -np.inf
    for _ in range(1 + _SIZE_STEPS):
        misfit = (sums[2] / trial - 2 * sums[1]) / trial / RELATIVE_SD**2
        proposed = -misfit / 2 - sums[0] * math.log(trial)
        proposed -= ((math.log(trial) - prior[0]) / prior[1]) ** 2 / 2
        if accepts(proposed - current, rng):
            typical, current = trial, proposed
        trial = typical * math.exp(width * rng.standard_normal())
    return typical


@in_place
def move_prior(events: EventModel, state: EventState, rng: np.random.Generator) -> None:
    """Draw which way each event points; then each kind's rate, share of rises and typical sizes."""
    sums = on_stack((6, 3))
    for kind in range(3):
        rises, falls, places, count = sums[2 * kind], sums[2 * kind + 1], 0, 0
        up, down, rising = state.typical[kind, 0], state.typical[kind, 1], state.rising[kind]
        for t in range(len(state.lengths)):
            size, is_calm = state.sizes[kind, t], state.disturbed[t] == 0
            places += is_calm and events.possible[kind, t]
            count += is_calm and size != 0
            if size != 0:
                misfit = ((size / up - 1) ** 2 - (size / down + 1) ** 2) / RELATIVE_SD**2 / 2
                odds = rising / (1 - rising) * down / up * math.exp(-misfit)
                sign = 1 if rng.random() * (1 + odds) < 1 else 0
                own = sums[2 * kind + sign]
                own[0], own[1], own[2] = (
                    own[0] + 1,
                    own[1] + (1 - 2 * sign) * size,
                    own[2] + size**2,
                )
        alpha, beta = events.rate[kind, 0], events.rate[kind, 1]
        state.rate[kind] = draw_share(alpha + count, beta + places - count, rng)
        state.rising[kind] = draw_share(1 + rises[0], 1 + falls[0], rng)
        state.typical[kind, 0] = _moved_typical_size(up, rises, events.size, rng)
        state.typical[kind, 1] = _moved_typical_size(down, falls, events.size, rng)

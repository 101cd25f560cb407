"""The events of a series, their prior, and the updates of that prior's parameters.

An outlier adds its size to one row, a shift to all rows from its start on, and an episode to two or
more rows. A row can start one event of each kind, with a probability called that kind's rate. The
size of an event is a mixture of two normals, with parameters for each kind:

    size ~ Normal(mean, RELATIVE_SD * |mean|)
    mean = typical[UP] with the probability `rising`, and otherwise -typical[DOWN]

The rates have Beta priors, `rising` is uniform, and the typical sizes are lognormal.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, draw_beta
from bayeswave.samplers.stack_arrays import on_stack

#: The kinds of event, in the order of every array over them.
KINDS = ("outlier", "shift", "episode")
OUTLIER = KINDS.index("outlier")
SHIFT = KINDS.index("shift")
EPISODE = KINDS.index("episode")
KIND_COUNT = len(KINDS)

# The two directions of an event, which are the components of the mixture for its size.
UP = 0
DOWN = 1

#: An event of one row is an outlier, so an episode has at least this many.
SHORTEST_EPISODE = 2
#: The sd of an event's size, relative to its mean. One size in forty then has the opposite sign to
#: its mean, and few are too small to be detected.
RELATIVE_SD = 0.5
#: The rate of each kind of event at a disturbed row. About one such row in three has some event.
DISTURBED_RATE = 0.12
#: This is added to a positive number that may underflow, before a logarithm or a division.
TINY = 1e-300

# The number of Metropolis updates of each typical size in a call of `move_prior`.
_SIZE_UPDATES = 8
# A random walk on a normal posterior mixes best with steps of about this many posterior sds.
_BEST_STEP = 2.4
# The sufficient statistics of the events of one kind and direction. Sizes are signed so that those
# in their own direction are positive.
_COUNT = 0
_SUM = 1
_SUM_OF_SQUARES = 2


class EventModel(NamedTuple):
    """The fixed parts of the events' prior, and the settings of their sampler.

    Attributes
    ----------
    possible
        Whether an event can start, over (kind, row).
    rate_prior
        The parameters of the Beta prior of each kind's rate, over (kind, 2).
    size_prior
        The mean and the sd of the normal prior of every log typical size.
    length_prior
        The prior probability of each length of an episode, indexed by the length.
    class_edges, class_prior
        The bounds and the probabilities of the classes of lengths, from
        `event_births.length_classes`. A model without episodes has no `class_prior`.
    switching
        The probabilities that a disturbance starts and that it ends, from one row to the next.
        Both are zero in a model without disturbances.
    in_pairs
        Whether the sampler also adds, removes and resizes shifts two at a time.
    """

    possible: Array
    rate_prior: Array
    size_prior: Array
    length_prior: Array
    class_edges: Array
    class_prior: Array
    switching: tuple[float, float] = (0.0, 0.0)
    in_pairs: bool = True


class EventState(NamedTuple):
    """The current events, and the current parameters of their prior.

    Attributes
    ----------
    sizes
        Over (kind, first row). A zero means that there is no such event.
    lengths
        The length of the episode that starts at each row. It is ignored where none starts.
    rate
        Each kind's rate at the rows that are not disturbed.
    rising
        The probability that an event of each kind has the direction `UP`.
    typical_sizes
        The absolute mean of an event's size, over (kind, direction).
    disturbed
        Whether each row lies in a disturbance (see `disturbances`).
    """

    sizes: Array
    lengths: Array
    rate: Array
    rising: Array
    typical_sizes: Array
    disturbed: Array


@in_place
def add_event_steps(state: EventState, multiplier: float, steps: Array) -> None:
    """Add `multiplier` times the first differences of the events' sum to `steps`.

    `steps` has one entry more than there are rows, for the ends of events that reach the last row.
    """
    row_count = len(state.lengths)
    for t in range(row_count):
        outlier = multiplier * state.sizes[OUTLIER, t]
        episode = multiplier * state.sizes[EPISODE, t]
        steps[t] += outlier + episode + multiplier * state.sizes[SHIFT, t]
        steps[t + 1] -= outlier
        steps[min(t + state.lengths[t], row_count)] -= episode


@in_place
def subtract_events(state: EventState, multiplier: float, series: Array, zeros: Array) -> None:
    """Subtract `multiplier` times the events' sum from a series.

    `zeros` is a workspace that is one longer than the series, and is left as zeros.
    """
    add_event_steps(state, multiplier, zeros)
    level = 0.0
    for t in range(len(series)):
        level += zeros[t]
        zeros[t] = 0.0
        series[t] -= level
    zeros[len(series)] = 0.0


@in_place
def draw_episode_length(length_prior: Array, rng: np.random.Generator) -> int:
    """Draw a length from `length_prior`, which holds the probability of each length."""
    length = SHORTEST_EPISODE
    remainder = rng.random() - length_prior[length]
    while remainder > 0 and length + 1 < len(length_prior):
        length += 1
        remainder -= length_prior[length]
    return length


@inlined
def rate_at(state: EventState, kind: int, t: int) -> float:
    """Return the prior probability that an event of this kind starts at row t, if one can."""
    return DISTURBED_RATE if state.disturbed[t] else state.rate[kind]


@in_place
def odds_and_mean(state: EventState, kind: int, t: int, direction: int) -> tuple[float, float]:
    """Return the prior odds of an event in this direction against none, and its mean size."""
    odds = rate_at(state, kind, t) / (1 - rate_at(state, kind, t))
    if direction == DOWN:
        return odds * (1 - state.rising[kind]), -state.typical_sizes[kind, DOWN]
    return odds * state.rising[kind], state.typical_sizes[kind, UP]


@in_place
def log_odds(state: EventState, kind: int, t: int, size: float) -> float:
    """Return the log of the prior odds of an event at row t, times the density of its size."""
    total = TINY
    for direction in range(2):
        odds, mean = odds_and_mean(state, kind, t, direction)
        z = (size / mean - 1) / RELATIVE_SD
        total += odds * math.exp(-0.5 * z * z) / (RELATIVE_SD * abs(mean))
    return math.log(total / math.sqrt(2 * math.pi))


@in_place
def _update_typical_size(
    typical: float, statistics: Array, size_prior: Array, rng: np.random.Generator
) -> float:
    """Return a typical size after random-walk Metropolis updates of its logarithm.

    `statistics` are the sufficient statistics of its events, and `size_prior` is
    `EventModel.size_prior`.
    """
    prior_mean, prior_sd = size_prior[0], size_prior[1]
    count = statistics[_COUNT]
    # Each event has the Fisher information 2 + 1 / RELATIVE_SD^2 about the log typical size.
    width = _BEST_STEP / math.sqrt(prior_sd**-2 + count * (2 + RELATIVE_SD**-2))
    trial = typical
    current = -np.inf
    for _ in range(1 + _SIZE_UPDATES):  # the first iteration evaluates the starting point
        # This is the sum of the sizes' squared z-scores, up to a constant.
        misfit = (statistics[_SUM_OF_SQUARES] / trial - 2 * statistics[_SUM]) / trial
        proposed = -misfit / RELATIVE_SD**2 / 2 - count * math.log(trial)
        proposed -= ((math.log(trial) - prior_mean) / prior_sd) ** 2 / 2
        if accepts(proposed - current, rng):
            typical = trial
            current = proposed
        trial = typical * math.exp(width * rng.standard_normal())
    return typical


@inlined
def _draw_direction(state: EventState, kind: int, size: float, rng: np.random.Generator) -> int:
    """Draw the component of the mixture from which an event of this size came."""
    up, down = state.typical_sizes[kind, UP], state.typical_sizes[kind, DOWN]
    rising = state.rising[kind]
    misfit = ((size / up - 1) ** 2 - (size / down + 1) ** 2) / RELATIVE_SD**2 / 2
    odds_of_up = rising / (1 - rising) * down / up * math.exp(-misfit)
    return DOWN if rng.random() * (1 + odds_of_up) < 1 else UP


@in_place
def move_prior(events: EventModel, state: EventState, rng: np.random.Generator) -> None:
    """Draw each event's direction. Then update each kind's rate, `rising` and typical sizes."""
    statistics = on_stack((2 * KIND_COUNT, 3))  # over (kind and direction, statistic)
    for kind in range(KIND_COUNT):
        calm_rows = calm_events = 0  # only these inform the rate
        for t in range(len(state.lengths)):
            size = state.sizes[kind, t]
            is_calm = state.disturbed[t] == 0
            if is_calm and events.possible[kind, t]:
                calm_rows += 1
            if size == 0:
                continue
            if is_calm:
                calm_events += 1
            direction = _draw_direction(state, kind, size, rng)
            group = statistics[2 * kind + direction]
            group[_COUNT] += 1
            group[_SUM] += size if direction == UP else -size
            group[_SUM_OF_SQUARES] += size**2

        rises, falls = statistics[2 * kind + UP], statistics[2 * kind + DOWN]
        alpha, beta = events.rate_prior[kind, 0], events.rate_prior[kind, 1]
        state.rate[kind] = draw_beta(alpha + calm_events, beta + calm_rows - calm_events, rng)
        state.rising[kind] = draw_beta(1 + rises[_COUNT], 1 + falls[_COUNT], rng)
        typical = state.typical_sizes[kind]
        typical[UP] = _update_typical_size(typical[UP], rises, events.size_prior, rng)
        typical[DOWN] = _update_typical_size(typical[DOWN], falls, events.size_prior, rng)

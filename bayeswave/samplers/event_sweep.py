"""All moves of the events and of their priors, with a state space model integrated out."""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import event_births, event_jumps, event_scan
from bayeswave.samplers.event_scan import EPISODE, OUTLIER, SHIFT, EventPrior, Steps
from bayeswave.samplers.metropolis import draw_share
from bayeswave.samplers.state_space import LEVEL, Filter, level_curvatures, shock_scores, whiten

# While a chain starts, a step that stands out by so many sds sets the typical size.
_STANDING_OUT = 5.0


class EventModel(NamedTuple):
    """The fixed parts of the events' prior.

    Attributes
    ----------
    possible
        Whether each kind can happen.
    rate, size
        The Beta prior of each kind's rate; and the mean and the sd of a log typical size.
    lengths, edges, classes
        The probability of each length of an episode; and those of `event_births.length_classes`.
    """

    possible: Array
    rate: Array
    size: Array
    lengths: Array
    edges: Array
    classes: Array


class EventState(NamedTuple):
    """The `sizes` over (kind, start), and the `lengths` of the episodes by their start.

    `rate` and `rising` are over the kinds, and `typical` is over (kind, up or down).
    """

    sizes: Array
    lengths: Array
    rate: Array
    rising: Array
    typical: Array


@jit
def total(state: EventState) -> Array:
    """The events' sum at each row."""
    rows, level = len(state.lengths), 0.0
    out = np.zeros(rows)
    for t in range(rows):
        size, end = state.sizes[EPISODE, t], t + state.lengths[t]
        if size != 0 and end < rows:
            out[end] -= size
        level += out[t] + size + state.sizes[SHIFT, t]
        out[t] = level + state.sizes[OUTLIER, t]
    return out


@in_place
def _match_largest(steps: Steps, outliers: Array, typical: Array) -> None:
    """Raise the typical sizes to that of the outlier or the shift which stands out most."""
    best, size, least = _STANDING_OUT**2, 0.0, 0.0
    for t in range(len(outliers)):
        least = max(least, 1e-9 * outliers[t])
    for t in range(len(outliers)):
        for is_shift in range(2):
            score = steps.scores[t] - (0.0 if is_shift else steps.scores[t + 1])
            information = steps.curvatures[t, LEVEL] if is_shift else outliers[t]
            if information > least and score * score > best * information:
                best, size = score * score / information, abs(score / information)
    for kind in range(3):
        for sign in range(2):
            typical[kind, sign] = max(typical[kind, sign], size)


@jit
def _prior_at(events: EventModel, state: EventState) -> EventPrior:
    prior = EventPrior(np.zeros((3, 2)), np.zeros((3, 2)), events.lengths)
    for kind in range(3):
        if events.possible[kind]:
            odds, rising = state.rate[kind] / (1 - state.rate[kind]), state.rising[kind]
            prior.odds[kind, 0], prior.odds[kind, 1] = odds * rising, odds * (1 - rising)
            prior.typical[kind, 0] = state.typical[kind, 0]
            prior.typical[kind, 1] = -state.typical[kind, 1]
    return prior


@jit
def _move_priors(events: EventModel, state: EventState, rng: np.random.Generator) -> None:
    """Draw each kind's rate and its share of rises, and move its typical sizes."""
    counts = np.zeros((3, 2, 3))
    event_scan.move_typical_sizes(
        state.sizes, state.typical, state.rising, events.size, counts, rng
    )
    for kind in range(3):
        rises, falls = counts[kind, 0, 0], counts[kind, 1, 0]
        without = len(state.lengths) - rises - falls
        alpha, beta = events.rate[kind, 0], events.rate[kind, 1]
        state.rate[kind] = draw_share(alpha + rises + falls, beta + without, rng)
        state.rising[kind] = draw_share(1 + rises, 1 + falls, rng)


@jit
def move(
    events: EventModel,
    state: EventState,
    model: Filter,
    residual: Array,
    backwards: bool,
    searching: bool,
    rng: np.random.Generator,
) -> None:
    """The scan, the jumps and the priors, or all that `backwards`. The `residual` follows.

    An event far larger than is typical of its kind is never proposed, and its kind's size cannot
    grow without it. So while a chain is `searching`, the largest step sets the sizes.
    """
    steps = Steps(model, shock_scores(model, residual)[LEVEL], level_curvatures(model))
    outliers = event_scan.outlier_information(steps)
    if searching:
        _match_largest(steps, outliers, state.typical)
        backwards = False  # or else the prior would move those sizes before they are used
    for turn in range(3):
        stage, prior = 2 - turn if backwards else turn, _prior_at(events, state)
        if stage == 0:
            added = event_scan.scan(steps, outliers, prior, state.sizes, backwards, rng)
            event_jumps.add_steps(steps, added, residual)
        elif stage == 1:
            bare = total(state)
            whiten(model, bare)
            for t in range(len(bare)):
                bare[t] += residual[t]
            scores = shock_scores(model, bare)[LEVEL]
            births = event_births.proposal(steps, scores, outliers, events.edges, events.classes)
            event_jumps.jump(steps, births, prior, state.sizes, state.lengths, residual, rng)
        else:
            _move_priors(events, state, rng)

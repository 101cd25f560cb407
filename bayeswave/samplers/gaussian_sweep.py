"""The compiled sampler of any sum of terms, seen in normal noise of a given precision.

Terms compete: a trend, a memory, a slow season and an episode can all explain one bump. So the
intercept, the trend and the memory are integrated out by a Kalman filter while everything else
moves, and are drawn last. A pass runs through its moves forwards or backwards at random. That makes
it reversible, so that it can serve as one proposal under a likelihood that is not normal.

A term that is absent has empty arrays, so one compiled kernel serves every combination.
"""

from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import event_sweep, filter_scales, regression_sweep
from bayeswave.samplers.event_sweep import EventModel, EventState
from bayeswave.samplers.filter_scales import FilterNumbers, Proposals
from bayeswave.samplers.regression_sweep import RegressionModel, RegressionState
from bayeswave.samplers.state_space import Filter, Rows

# The stages of a pass.
_SCALES, _EVENTS, _SHAPES, _GROWTHS = range(4)


class Terms(NamedTuple):
    """What is fixed. A term is its shape times one plus its growth: given either, it is linear.

    `events_term` is the number of the events among the terms, or else -1.
    """

    numbers: FilterNumbers
    events: EventModel
    regressions: tuple[RegressionModel, RegressionModel]
    term_count: int
    events_term: int


class Point(NamedTuple):
    """What a pass changes. `free` holds the values of the filter's numbers."""

    free: Array
    proposals: Proposals
    events: EventState
    regressions: tuple[RegressionState, RegressionState]


@jit
def _factor(terms: Terms, point: Point, which: Any) -> Array:
    """Over (term, row): the shapes, or for a `which` of 1, one plus the growths."""
    model, state = terms.regressions[which], point.regressions[which]
    return regression_sweep.sums(model, state, float(which), terms.term_count)


@jit
def _explicit(
    terms: Terms, point: Point, shapes: Array, gains: Array, response: Array
) -> tuple[Array, Array]:
    """The terms that the filter does not integrate out, over (term, row); and the rest."""
    values, rest, events = np.empty(shapes.shape), response.copy(), event_sweep.total(point.events)
    for k in range(terms.term_count):
        for t in range(len(rest)):
            values[k, t] = events[t] if k == terms.events_term else shapes[k, t] * gains[k, t]
            rest[t] -= values[k, t]
    return values, rest


@jit
def sweep(
    terms: Terms,
    point: Point,
    rows: Rows,
    response: Array,
    passes: int,
    rate: float,
    events: bool,
    searching: bool,
    rng: np.random.Generator,
) -> tuple[Array, Filter, Array]:
    """Make so many passes, which may be none, and tune at this `rate`.

    Returns the explicit terms over (term, row), the filter, and the whitened rest of the response.
    """
    shapes, gains = _factor(terms, point, np.int64(0)), _factor(terms, point, np.int64(1))
    backwards = False
    # Turn -1 only runs the filter, which later turns keep up to date.
    for turn in range(-1, 4 * passes):
        if turn % 4 == 0:
            backwards = rng.random() < 0.5
        stage = _SCALES if turn < 0 else 3 - turn % 4 if backwards else turn % 4
        if stage == _SCALES:
            rest = _explicit(terms, point, shapes, gains, response)[1]
            steps = 0 if turn < 0 else point.proposals.steps
            model, residual = filter_scales.move(
                terms.numbers, point.free, rows, rest, point.proposals, steps, rate, rng
            )
        elif stage == _EVENTS:
            if events and terms.events_term >= 0:
                event_sweep.move(
                    terms.events,
                    point.events,
                    model,
                    residual,
                    backwards,
                    searching and turn < 4,
                    rng,
                )
        elif len(terms.regressions[stage - _SHAPES].entry):
            which, other = stage - _SHAPES, gains if stage == _SHAPES else shapes
            regression_sweep.move(
                terms.regressions[which], point.regressions[which], model, residual, other,
                backwards, rate, rng,
            )  # fmt: skip
            moved = _factor(terms, point, which)
            shapes, gains = (moved, gains) if stage == _SHAPES else (shapes, moved)
    return _explicit(terms, point, shapes, gains, response)[0], model, residual

"""All moves of the events, with a state space model and part of a regression integrated out."""

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import event_births, event_jumps, event_prior, event_scan, informed
from bayeswave.samplers.blas import divide_by_triangle
from bayeswave.samplers.disturbances import move_disturbances
from bayeswave.samplers.event_births import Births
from bayeswave.samplers.event_evidence import Steps, fill_information, score, subtract_steps
from bayeswave.samplers.event_kinds import absorb_outliers, change_kinds
from bayeswave.samplers.event_prior import OUTLIER, SHIFT, EventModel, EventState
from bayeswave.samplers.regression import Columns, RegressionState
from bayeswave.samplers.smoother import step_scores_of_columns
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import MEMORY, Filter

# While a chain starts, a step that stands out by so many sds sets the typical size.
_STANDING_OUT = 5.0


@in_place
def _match_largest(steps: Steps, information: Array, typical: Array) -> None:
    """Raise the typical sizes to that of the outlier or the shift which stands out most."""
    rows, best, size, least = len(steps.scores) - 1, _STANDING_OUT**2, 0.0, 0.0
    for t in range(rows):
        least = max(least, 1e-9 * information[OUTLIER, t])
    for t in range(rows):
        for kind in range(2):
            slope = score(steps, t) - (kind != SHIFT) * score(steps, t + 1)
            if information[kind, t] > least and slope**2 > best * information[kind, t]:
                best, size = slope**2 / information[kind, t], abs(slope / information[kind, t])
    for kind in range(3):
        for sign in range(2):
            typical[kind, sign] = max(typical[kind, sign], size)


@in_place
def _move_events(
    steps: Steps,
    events: EventModel,
    state: EventState,
    room: tuple[Array, Array, Births],
    backwards: bool,
    searching: bool,
    rng: np.random.Generator,
) -> None:
    """The scan, the jumps, the changes of kind, any disturbances and the prior; or `backwards`.

    An event far larger than is typical of its kind is never proposed, and its kind's size cannot
    grow without it. So while a chain is `searching`, the largest step sets the sizes.
    """
    by_row, listed, births = room
    information, bare_scores, zeros = by_row[:2], by_row[2], by_row[3]
    fill_information(steps, information[OUTLIER], information[SHIFT])
    if searching:
        _match_largest(steps, information, state.typical)
    for turn in range(6):
        stage = 5 - turn if backwards and not searching else turn
        if stage == 0:
            event_scan.scan(steps, information, events.possible, state, zeros, backwards, rng)
        elif stage == 1:
            for sign in range(-1, 2, 2):  # the events are taken out, and put back
                for t in range(len(bare_scores) * (sign > 0)):
                    bare_scores[t] = score(steps, t)
                event_prior.add_events(state, 1.0 * sign, zeros)
                subtract_steps(steps, zeros)
            event_births.weigh_births(steps, bare_scores, information, events.classes, births)
            event_jumps.jump(steps, births, events, state, listed, zeros, rng)
        elif stage == 2:
            change_kinds(events, state, rng)
        elif stage == 3:
            absorb_outliers(events, state, backwards, rng)
        elif stage == 4 and events.switching[0]:
            move_disturbances(events, state, bare_scores[:-1], rng)
        elif stage == 5:
            event_prior.move_prior(events, state, rng)


@jit
def move(
    model: Filter,
    events: EventModel,
    state: EventState,
    columns: Columns,
    fitted: RegressionState,
    chosen: Array,
    residual: Array,
    backwards: bool,
    searching: bool,
    rng: np.random.Generator,
) -> None:
    """Move the events, and draw the `chosen` of the `fitted` coefficients."""
    rows, count = len(residual), len(chosen)
    _, system, table = informed.integrate_out(model, columns, fitted, chosen, residual, True)
    scores = on_stack(count)
    for i in range(count):
        scores[i] = system[i, count]
    step_scores_of_columns(model, table, np.zeros((len(model.lags) + 4, count + 1)))
    divide_by_triangle(table, system, count)

    by_row, curvatures = np.zeros((5, rows + 1)), np.zeros((rows + 1, MEMORY + len(model.lags)))
    for t in range(rows):
        by_row[4, t] = table[t, count]
    births = Births(events.edges, np.zeros(len(events.classes) * rows + 1))
    room = by_row, np.empty((3 * rows, 2), np.int64), births
    event_prior.subtract_events(state, -1.0, residual, by_row[3])
    steps = Steps(model, by_row[4], curvatures, table, scores)
    _move_events(steps, events, state, room, backwards, searching, rng)
    event_prior.subtract_events(state, 1.0, residual, by_row[3])

    for i in range(count):
        system[i, count] = scores[i]
    informed.draw_again(system, columns, fitted, chosen, residual, rng)

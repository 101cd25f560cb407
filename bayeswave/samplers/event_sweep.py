"""One pass through all the moves of the events.

The state space model and the best-informed regression coefficients are integrated out throughout.
The moves see the data only through a `StepEvidence`, which they keep up to date.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.blas import divide_by_triangle
from bayeswave.samplers.disturbances import move_disturbances
from bayeswave.samplers.event_births import BirthTable, fill_birth_table
from bayeswave.samplers.event_evidence import (
    StepEvidence,
    fill_information,
    step_score,
    subtract_steps,
)
from bayeswave.samplers.event_jumps import make_jumps
from bayeswave.samplers.event_kinds import absorb_outliers, change_kinds
from bayeswave.samplers.event_prior import (
    KIND_COUNT,
    OUTLIER,
    SHIFT,
    EventModel,
    EventState,
    add_event_steps,
    move_prior,
    subtract_events,
)
from bayeswave.samplers.event_scan import scan
from bayeswave.samplers.informed import InformedCoefficients, draw_informed, integrate_out_informed
from bayeswave.samplers.smoother import step_scores_of_columns
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import EXTRA_WORKSPACE_ROWS, MEMORY, KalmanFilter

# In warm-up, an outlier or a shift can raise the typical sizes if its z-score exceeds this.
_SIGNIFICANT_Z = 5.0
# It is ignored if its information is below this fraction of the largest about any outlier, since
# its estimated size is its score divided by that information.
_NEGLIGIBLE_INFORMATION = 1e-9

# The stages of a pass.
_SCAN = 0
_JUMPS = 1
_CHANGES_OF_KIND = 2
_ABSORPTION = 3
_DISTURBANCES = 4
_PRIOR = 5
_STAGE_COUNT = 6


class _EventWorkspace(NamedTuple):
    """The workspace of a pass. The arrays over rows go on to one row past the end.

    Attributes
    ----------
    information
        The information about an event, over (outlier or shift, row).
    by_row
        One number for each row, which any stage may overwrite.
    zeros
        One number for each row, which every stage leaves as zero.
    present
        Space for the span of every possible event.
    births
        The weights of the proposal for new episodes.
    """

    information: Array
    by_row: Array
    zeros: Array
    present: Array
    births: BirthTable


@in_place
def _raise_typical_sizes(evidence: StepEvidence, information: Array, typical: Array) -> None:
    """Raise all typical sizes to the estimated size of the most significant new outlier or shift.

    Nothing changes unless its z-score exceeds `_SIGNIFICANT_Z`.
    """
    row_count = len(evidence.scores) - 1
    negligible = 0.0
    for t in range(row_count):
        negligible = max(negligible, _NEGLIGIBLE_INFORMATION * information[OUTLIER, t])
    best_squared_z = _SIGNIFICANT_Z**2
    size = 0.0
    for t in range(row_count):
        for kind in (OUTLIER, SHIFT):
            score = step_score(evidence, t)
            if kind == OUTLIER:
                score -= step_score(evidence, t + 1)
            precision = information[kind, t]
            if precision > negligible and score**2 > best_squared_z * precision:
                best_squared_z = score**2 / precision
                size = abs(score / precision)
    for kind in range(KIND_COUNT):
        for direction in range(2):
            typical[kind, direction] = max(typical[kind, direction], size)


@in_place
def _fill_scores_without_events(
    evidence: StepEvidence, state: EventState, zeros: Array, scores: Array
) -> None:
    """Fill in the `scores` that steps would have if no events were subtracted from the residual."""
    add_event_steps(state, -1.0, zeros)
    subtract_steps(evidence, zeros)
    for t in range(len(scores)):
        scores[t] = step_score(evidence, t)
    add_event_steps(state, 1.0, zeros)
    subtract_steps(evidence, zeros)


@in_place
def _run_stages(
    evidence: StepEvidence,
    events: EventModel,
    state: EventState,
    workspace: _EventWorkspace,
    backwards: bool,
    searching: bool,
    rng: np.random.Generator,
) -> None:
    """Run each stage once. The last three arguments are those of `move_events`."""
    information, by_row, zeros, present, births = workspace
    fill_information(evidence, information[OUTLIER], information[SHIFT])
    if searching:
        _raise_typical_sizes(evidence, information, state.typical_sizes)
    entering, _ = events.switching
    # While searching, the scan must use the raised sizes before the prior's update lowers them.
    is_reversed = backwards and not searching
    for turn in range(_STAGE_COUNT):
        stage = _STAGE_COUNT - 1 - turn if is_reversed else turn
        if stage == _SCAN:
            scan(evidence, information, events.possible, state, zeros, backwards, rng)
        elif stage == _JUMPS:
            _fill_scores_without_events(evidence, state, zeros, by_row)
            fill_birth_table(evidence, by_row, information, events.class_prior, births)
            make_jumps(evidence, births, events, state, present, zeros, rng)
        elif stage == _CHANGES_OF_KIND:
            change_kinds(events, state, rng)
        elif stage == _ABSORPTION:
            absorb_outliers(events, state, backwards, rng)
        elif stage == _DISTURBANCES and entering != 0:
            move_disturbances(events, state, by_row[:-1], rng)
        elif stage == _PRIOR:
            move_prior(events, state, rng)


@jit
def move_events(
    kalman: KalmanFilter,
    events: EventModel,
    state: EventState,
    informed: InformedCoefficients,
    residual: Array,
    backwards: bool,
    searching: bool,
    rng: np.random.Generator,
) -> None:
    """Update the events and their prior's parameters, and then draw the `informed` coefficients.

    The `residual` is kept up to date. With `backwards`, the moves are made in the reverse order.

    `searching` is for warm-up only. An event far larger than its kind's typical size has almost no
    prior density, and the typical size cannot grow without such an event. So a pass that is
    searching first raises the typical sizes to that of the most significant outlier or shift.
    """
    row_count = len(residual)
    count = len(informed.chosen)
    order = len(kalman.ar_coefficients)
    _, system, table = integrate_out_informed(kalman, informed, residual, True)
    coefficient_scores = on_stack(count)
    for i in range(count):
        coefficient_scores[i] = system[i, count]
    # The table holds the whitened columns and, last, the whitened residual. These two calls turn
    # the columns into the overlaps, and the residual into the scores of steps.
    step_scores_of_columns(kalman, table, np.zeros((order + EXTRA_WORKSPACE_ROWS, count + 1)))
    divide_by_triangle(table, system, count)

    series = np.zeros((5, row_count + 1))  # one allocation for all the arrays over rows
    information, by_row, zeros, scores = series[:2], series[2], series[3], series[4]
    for t in range(row_count):
        scores[t] = table[t, count]
    curvatures = np.zeros((row_count + 1, MEMORY + order))
    evidence = StepEvidence(kalman, scores, curvatures, table, coefficient_scores)
    births = BirthTable(events.class_edges, np.zeros(len(events.class_prior) * row_count + 1))
    present = np.empty((KIND_COUNT * row_count, 2), np.int64)
    workspace = _EventWorkspace(information, by_row, zeros, present, births)

    # The stages do not touch the residual. It gets the old events back, and loses the new ones.
    subtract_events(state, -1.0, residual, zeros)
    _run_stages(evidence, events, state, workspace, backwards, searching, rng)
    subtract_events(state, 1.0, residual, zeros)

    for i in range(count):
        system[i, count] = coefficient_scores[i]
    draw_informed(system, informed, residual, rng)

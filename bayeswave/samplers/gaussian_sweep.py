"""The compiled sampler of any sum of terms, seen in normal noise of a given precision.

Terms compete: a trend, a memory, a slow season and an episode can all explain one bump. So the
intercept, the trend and the memory are integrated out by a Kalman filter while everything else
moves, and are drawn last. A pass runs through its moves forwards or backwards at random. That makes
it reversible, so that it can serve as one proposal under a likelihood that is not normal.

A term that is absent has empty arrays, so one compiled kernel serves every combination.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers import event_sweep, filter_scales, regression_blocks, regression_scales
from bayeswave.samplers.event_prior import EventModel, EventState, subtract_events
from bayeswave.samplers.filter_numbers import FilterNumbers
from bayeswave.samplers.filter_scales import Proposals
from bayeswave.samplers.informed import MOST_INFORMED, choose_informed
from bayeswave.samplers.regression import (
    Columns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
    add_product,
)
from bayeswave.samplers.regression_blocks import Blocks
from bayeswave.samplers.smoother import draw_states
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import LEVEL, MEMORY, Filter, Rows

#: The first row of `Room.residuals` is the response less the terms that the filter does not
#: integrate out. This row holds that whitened, and two more are spare.
WHITENED = 1
# The stages of a pass that come before those of the regression's blocks.
_FILTER, _FILTER_AND_INFORMED, _EVENTS, _WIDE_SCALES, _PRIORS, _FIRST_BLOCK = range(6)


class Terms(NamedTuple):
    """What is fixed."""

    numbers: FilterNumbers
    events: EventModel
    columns: Columns
    scale_prior: ScalePrior
    blocks: Blocks


class Point(NamedTuple):
    """What a sweep changes.

    `free` holds the values of the filter's numbers. `shocks` and `paths` are over (level, slope or
    memory; row), and `total` is the sum of all terms.
    """

    free: Array
    events: EventState
    regression: RegressionState
    shocks: Array
    paths: Array
    total: Array


class Room(NamedTuple):
    """A chain's proposals, and its room to work in. `zeros` is one longer than the series."""

    proposals: Proposals
    tuning: RegressionTuning
    scales: Array
    model: Filter
    residuals: Array
    zeros: Array


class Plan(NamedTuple):
    """What a sweep does.

    It makes so many `passes`, and tunes at this `rate`. With no pass it only runs the filter.
    A pass makes `filter_steps` of the filter's numbers, and `informed_steps` more with the
    best-informed coefficients integrated out too. `events` and `searching` are a `Phase`'s.
    """

    passes: int
    filter_steps: int
    informed_steps: int
    rate: float
    events: bool
    searching: bool


@vectorised
def sweep(
    terms: Terms,
    point: Point,
    room: Room,
    rows: Rows,
    response: Array,
    plan: Plan,
    rng: np.random.Generator,
) -> float:
    """Move the point. Returns its log likelihood, with the filter's state integrated out.

    The room is left with that filter and its residuals.
    """
    numbers, events, columns, prior, blocks = terms
    proposals, tuning, scales, model, residuals, zeros = room
    state, rate, residual, whitened = point.regression, plan.rate, residuals[0], residuals[WHITENED]
    for t in range(len(response)):
        residual[t] = response[t]
    for shape in range(0, len(state.factors), 2):
        add_product(residual, -1.0, state.factors[shape], state.factors[shape + 1])
    subtract_events(point.events, 1.0, residual, zeros)

    stages, backwards, log_likelihood = _FIRST_BLOCK + len(blocks.cuts) - 1, False, 0.0
    chosen = on_stack(MOST_INFORMED + 1, np.int64)
    # The first and the last turn only run the filter. The others are the stages of the passes.
    for turn in range(-1, plan.passes * stages + (plan.passes > 0)):
        stage, steps, informed = _FILTER, 0, 0
        if 0 <= turn < plan.passes * stages:
            backwards = rng.random() < 0.5 if turn % stages == 0 else backwards
            stage = stages - 1 - turn % stages if backwards else turn % stages
            steps = plan.filter_steps if stage == _FILTER else plan.informed_steps
        if stage == _FILTER_AND_INFORMED or stage == _EVENTS:  # noqa: SIM109
            informed = choose_informed(columns, state, tuning.information, chosen)

        if stage == _FILTER or (stage == _FILTER_AND_INFORMED and informed and steps):
            fitted, out = (columns, state, chosen[:informed]), (scales, model, whitened)
            log_likelihood = filter_scales.move(
                numbers, point.free, proposals, rows, residual, fitted, out, steps, rate, rng
            )
        elif stage == _EVENTS and plan.events:
            event_sweep.move(
                model, events, point.events, columns, state, chosen[:informed], residual,
                backwards, plan.searching and turn < stages, rng,
            )  # fmt: skip
        elif stage == _WIDE_SCALES:
            regression_scales.move_across_blocks(
                model, columns, prior, blocks.home, state, tuning, residuals, backwards, rate, rng
            )
        elif stage == _PRIORS:
            regression_scales.draw_idle_directions(prior, state, rng)
            regression_blocks.draw_sparsities(blocks, state, rng)
        elif stage >= _FIRST_BLOCK:
            regression_blocks.move_block(
                model, columns, prior, blocks, stage - _FIRST_BLOCK, state, tuning, residual,
                backwards, rate, rng,
            )  # fmt: skip
    if plan.passes:
        paths = point.paths
        draw_states(rows, scales, model, whitened, point.shocks, paths, rng)
        for t in range(len(response)):
            point.total[t] = response[t] - residual[t] + paths[LEVEL, t] + paths[MEMORY, t]
    return log_likelihood

"""The compiled sampler of any sum of terms that is observed with normal noise.

    response = level + memory + regression terms + events + noise

The terms are confounded: a trend, a memory, a slow season and an episode can all explain one bump.
So the intercept, the trend and the memory are integrated out by a Kalman filter while everything
else moves, and are drawn last.

A sweep makes one or more passes through its stages. Each pass runs forwards or backwards at random.
That makes the sweep reversible, so it can serve as a proposal under a likelihood that is not
normal.

An absent term has empty arrays, so one compiled kernel serves every combination of terms.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, vectorised
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import EventModel, EventState, subtract_events
from bayeswave.samplers.event_sweep import move_events
from bayeswave.samplers.filter_parameters import FilterParameters, fill_scales_and_lags
from bayeswave.samplers.filter_scales import FilterProposals, move_filter_parameters
from bayeswave.samplers.informed import MOST_INFORMED, InformedCoefficients, choose_informed
from bayeswave.samplers.regression import (
    RegressionColumns,
    RegressionState,
    RegressionTuning,
    ScalePrior,
    add_product,
)
from bayeswave.samplers.regression_blocks import RegressionBlocks, draw_sparsities, move_block
from bayeswave.samplers.regression_scales import draw_unidentified_directions, move_across_blocks
from bayeswave.samplers.smoother import draw_states
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import LEVEL, MEMORY, KalmanFilter, RowInputs, run_filter

#: The entry of `SweepWorkspace.residuals` that holds the response minus the regression terms and
#: the events.
RESIDUAL = 0
#: The entry of `SweepWorkspace.residuals` that holds that residual after whitening.
WHITENED = 1

# The stages of a pass, by what they update.
_FILTER = 0  # the filter's parameters
_FILTER_AND_INFORMED = 1  # the same, with the best-informed coefficients integrated out
_EVENTS = 2  # the events, with those coefficients integrated out too
_SCALES_ACROSS_BLOCKS = 3  # the regression's scales that act in several blocks
_REGRESSION_PRIORS = 4  # its scales in their unidentified directions, and its sparsities
_FIRST_BLOCK = 5  # its first block of coefficients; each further block is one more stage


class SweepModel(NamedTuple):
    """The fixed description of the model.

    Attributes
    ----------
    filter_parameters
        The parameters of the Kalman filter, with their priors.
    events
        The prior of the events.
    columns, scale_prior, blocks
        The design of the regression, its prior, and the blocks in which it is drawn.
    """

    filter_parameters: FilterParameters
    events: EventModel
    columns: RegressionColumns
    scale_prior: ScalePrior
    blocks: RegressionBlocks


class Point(NamedTuple):
    """The current values of a chain, which a sweep changes in place.

    Attributes
    ----------
    free
        The filter's parameters on their unconstrained scale.
    events, regression
        The variables of the events and of the regression.
    shocks, paths
        The shocks and the values of the level, the slope and the memory, over (part, row).
    total
        The sum of all terms at each row.
    """

    free: Array
    events: EventState
    regression: RegressionState
    shocks: Array
    paths: Array
    total: Array


class SweepWorkspace(NamedTuple):
    """The tuning and the workspace of one chain.

    Attributes
    ----------
    proposals, tuning
        The tuning of the moves of the filter's parameters, and of the regression's moves.
    scales, kalman
        The values of `state_space.SCALES`, and the Kalman filter that was last run with them.
    residuals
        Over (4, row): the `RESIDUAL`, its `WHITENED` copy, and two more series of workspace.
    zeros
        A workspace that is one longer than the series. Every function leaves it as zeros.
    """

    proposals: FilterProposals
    tuning: RegressionTuning
    scales: Array
    kalman: KalmanFilter
    residuals: Array
    zeros: Array


class SweepPlan(NamedTuple):
    """The settings of one sweep.

    Attributes
    ----------
    passes
        The number of passes through the stages. With none, the sweep only runs the filter.
    filter_updates
        The number of Metropolis updates of the filter's parameters in a pass.
    informed_updates
        The number of further such updates, with the best-informed coefficients integrated out.
    adaptation_rate
        The rate at which proposals adapt. It is zero after warm-up.
    moves_events
        Whether the events move.
    searching
        Whether the first pass raises the events' typical sizes to that of the most significant
        outlier or shift. This does not preserve the posterior, so it is for warm-up only.
    """

    passes: int
    filter_updates: int
    informed_updates: int
    adaptation_rate: float
    moves_events: bool
    searching: bool


@in_place
def _fill_residual(
    response: Array, factors: Array, events: EventState, zeros: Array, residual: Array
) -> None:
    """Set `residual` to the response minus the regression terms and the events."""
    for t in range(len(response)):
        residual[t] = response[t]
    for shape in range(0, len(factors), 2):
        add_product(residual, -1.0, factors[shape], factors[shape + 1])
    subtract_events(events, 1.0, residual, zeros)


@vectorised
def sweep(
    terms: SweepModel,
    point: Point,
    workspace: SweepWorkspace,
    rows: RowInputs,
    response: Array,
    plan: SweepPlan,
    rng: np.random.Generator,
) -> float:
    """Update the `point` by one sweep.

    Returns the log likelihood of the new point, up to a constant, with the filter's state
    integrated out. The workspace is left with that point's filter, residual and whitened residual.
    """
    parameters, events, columns, prior, blocks = terms
    proposals, tuning, scales, kalman, residuals, zeros = workspace
    regression = point.regression
    residual, whitened = residuals[RESIDUAL], residuals[WHITENED]
    _fill_residual(response, regression.factors, point.events, zeros, residual)
    fill_scales_and_lags(parameters, point.free, scales, kalman.ar_coefficients)
    log_likelihood = run_filter(rows, scales, kalman, residual, whitened)
    if plan.passes == 0:
        return log_likelihood

    stage_count = _FIRST_BLOCK + len(blocks.cuts) - 1
    chosen = on_stack(MOST_INFORMED, np.int64)
    for pass_index in range(plan.passes):
        backwards = rng.random() < 0.5
        for turn in range(stage_count):
            stage = stage_count - 1 - turn if backwards else turn
            count = 0
            if stage == _FILTER_AND_INFORMED or stage == _EVENTS:  # noqa: SIM109
                count = choose_informed(columns, regression, tuning.information, chosen)
            informed = InformedCoefficients(columns, regression, chosen[:count])
            updates = plan.filter_updates if stage == _FILTER else plan.informed_updates

            if stage == _FILTER or (stage == _FILTER_AND_INFORMED and count and updates):
                move_filter_parameters(
                    parameters, point.free, proposals, rows, residual, informed, scales, kalman,
                    whitened, updates, plan.adaptation_rate, rng,
                )  # fmt: skip
            elif stage == _EVENTS and plan.moves_events:
                searching = plan.searching and pass_index == 0
                move_events(
                    kalman, events, point.events, informed, residual, backwards, searching, rng
                )
            elif stage == _SCALES_ACROSS_BLOCKS:
                move_across_blocks(
                    kalman, columns, prior, blocks.block_of_scale, regression, tuning, residual,
                    residuals[WHITENED:], backwards, plan.adaptation_rate, rng,
                )  # fmt: skip
            elif stage == _REGRESSION_PRIORS:
                draw_unidentified_directions(prior, regression, rng)
                draw_sparsities(blocks, regression, rng)
            elif stage >= _FIRST_BLOCK:
                move_block(
                    kalman, columns, prior, blocks, stage - _FIRST_BLOCK, regression, tuning,
                    residual, backwards, plan.adaptation_rate, rng,
                )  # fmt: skip

    # The stages keep the filter and the residual up to date, but not the whitened residual.
    log_likelihood = run_filter(rows, scales, kalman, residual, whitened)
    paths = point.paths
    draw_states(rows, scales, kalman, whitened, point.shocks, paths, rng)
    for t in range(len(response)):
        point.total[t] = response[t] - residual[t] + paths[LEVEL, t] + paths[MEMORY, t]
    return log_likelihood

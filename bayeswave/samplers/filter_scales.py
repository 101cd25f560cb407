"""Metropolis-Hastings updates of a Kalman filter's parameters, with its state integrated out.

The data determine the variance of the innovations far better than its split among the noise, the
memory and the trend. So the posterior is a thin, curved ridge, along which a plain random walk
would be slow. Each update makes one of these proposals, chosen at random:

- A random step along one of some directions, or a draw of one parameter from its prior. All sds are
  then rescaled to keep the variance of the innovations.
- A change of all sds by one factor, which crosses the ridge.
- A trade of variance between the noise and the memory, which keeps their first autocovariances.
- A jump between the two modes of a trend.

The mathematics of these is in `filter_proposals`.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place, jit
from bayeswave.core.typing import Array
from bayeswave.samplers.filter_parameters import (
    LOGIT_NORMAL,
    NORMAL,
    FilterParameters,
    fill_scales_and_lags,
    log_prior,
    parametric_log_prior,
)
from bayeswave.samplers.filter_proposals import (
    draw_normal,
    jump_between_trend_modes,
    keep_innovation_sd,
    parameter_of_slot,
    rescale_sds,
    trade_noise_for_memory,
    trend_has_two_modes,
)
from bayeswave.samplers.informed import InformedCoefficients, draw_informed, integrate_out_informed
from bayeswave.samplers.metropolis import accepts, adapted_width, random_step
from bayeswave.samplers.state_space import NOISE_SD, KalmanFilter, RowInputs, run_filter
from bayeswave.samplers.tabulated import has_fixed_value

#: The number of proposals that have a width but no direction: the rescaling of all sds, and the
#: trade between the noise and the memory.
UNDIRECTED_PROPOSALS = 2
# The chance of the rescaling, if the noise's sd is sampled. With a memory the trade is as likely.
_SPECIAL_CHANCE = 0.2
# The chance that a draw from the prior replaces a step along a direction. The posterior of a scale
# that may be negligible follows its prior over a long range, which a random walk is slow to cross.
_PRIOR_DRAW_CHANCE = 0.25
# The chance of a jump between a trend's modes.
_MODE_JUMP_CHANCE = 0.05
# A longer step on the free scale is rejected. It could reach scales at which the filter's
# arithmetic fails and returns an arbitrary likelihood.
_LONGEST_STEP = 6.0
# This stands for the index of the width of a proposal that has none to tune.
_NO_WIDTH = -1


class FilterProposals(NamedTuple):
    """The tuning of the random steps.

    Attributes
    ----------
    directions
        Over (direction, parameter). The first are the unit vectors, one for each parameter.
    widths
        The approximate sd of the step along each direction, and then of each of
        `UNDIRECTED_PROPOSALS`.
    """

    directions: Array
    widths: Array


@in_place
def _propose_along_ridge(
    parameters: FilterParameters,
    free: Array,
    directions: Array,
    k: int,
    step: float,
    trial: Array,
    lags: Array,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Step along direction k, or draw one parameter from its prior; then keep the innovations' sd.

    `trial` starts as a copy of `free`. The result is that of `_propose`.
    """
    redrawn = k % len(free)
    is_normal = parameters.kinds[redrawn] == NORMAL or parameters.kinds[redrawn] == LOGIT_NORMAL
    from_prior = rng.random() < _PRIOR_DRAW_CHANCE and is_normal
    if from_prior:
        trial[redrawn] = draw_normal(parameters.hyperparameters[redrawn], rng)
    else:
        for i in range(len(free)):
            trial[i] += 0.0 if has_fixed_value(parameters.tables, i) else step * directions[k, i]
    width_index = _NO_WIDTH if from_prior else k
    for i in range(len(free)):
        if abs(trial[i] - free[i]) > _LONGEST_STEP:
            return width_index, -np.inf

    drawn = trial[redrawn]
    if parameter_of_slot(parameters, NOISE_SD) >= 0:
        keep_innovation_sd(parameters, free, trial, lags)
    if not from_prior:
        return width_index, 0.0
    # The reverse proposal must draw the value that its own rescaling turns into the current one.
    drawn_back = free[redrawn] + trial[redrawn] - drawn
    forth = parametric_log_prior(parameters, redrawn, drawn)
    back = parametric_log_prior(parameters, redrawn, drawn_back)
    return width_index, back - forth


@in_place
def _propose(
    parameters: FilterParameters,
    free: Array,
    proposals: FilterProposals,
    trial: Array,
    lags: Array,
    rng: np.random.Generator,
) -> tuple[int, float]:
    """Fill `trial` with a proposal of a random type. `lags` is a workspace.

    Returns the index of the width that was used, or `_NO_WIDTH`; and the log Hastings ratio, which
    is minus infinity for a proposal that must be rejected.
    """
    for i in range(len(free)):
        trial[i] = free[i]
    if trend_has_two_modes(parameters) and rng.random() < _MODE_JUMP_CHANCE:
        return _NO_WIDTH, jump_between_trend_modes(parameters, trial, rng)

    # The index k of a width says which proposal is made.
    direction_count = len(proposals.directions)
    rescaling = direction_count
    trade = direction_count + 1
    k = int(rng.random() * direction_count)
    choice = rng.random()
    if parameter_of_slot(parameters, NOISE_SD) >= 0:
        if choice < _SPECIAL_CHANCE:
            k = rescaling
        elif choice < 2 * _SPECIAL_CHANCE and len(lags):
            k = trade
    if k < len(free) and has_fixed_value(parameters.tables, k):
        return _NO_WIDTH, -np.inf

    step = random_step(proposals.widths[k], rng)
    if k < direction_count:
        directions = proposals.directions
        return _propose_along_ridge(parameters, free, directions, k, step, trial, lags, rng)
    if abs(step) > _LONGEST_STEP:
        return k, -np.inf
    if k == trade:
        return k, trade_noise_for_memory(parameters, trial, step)
    rescale_sds(parameters, trial, step)
    return k, 0.0


@jit
def move_filter_parameters(
    parameters: FilterParameters,
    free: Array,
    proposals: FilterProposals,
    rows: RowInputs,
    residual: Array,
    informed: InformedCoefficients,
    scales: Array,
    kalman: KalmanFilter,
    whitened: Array,
    updates: int,
    adaptation_rate: float,
    rng: np.random.Generator,
) -> None:
    """Make a number of Metropolis-Hastings `updates` of `free`, and adapt their widths.

    Every update chooses its proposal in the same way, so the whole call is reversible. Any
    `informed` coefficients are integrated out of the updates and drawn afterwards, which changes
    the `residual`.

    `scales` and `kalman` are left at the final parameters. `whitened` is a workspace.
    """
    trial = free.copy()
    width_index = _NO_WIDTH
    log_ratio = 0.0
    current = -np.inf
    accepted = True
    system = trial_system = np.zeros((0, 0))
    for update in range(updates + 1):  # update 0 only evaluates the starting point
        if update > 0:
            width_index, log_ratio = _propose(
                parameters, free, proposals, trial, kalman.ar_coefficients, rng
            )
            for i in range(len(free)):
                log_ratio += log_prior(parameters, i, trial[i]) - log_prior(parameters, i, free[i])

        proposed = -np.inf
        if log_ratio > -np.inf:
            fill_scales_and_lags(parameters, trial, scales, kalman.ar_coefficients)
            proposed = run_filter(rows, scales, kalman, residual, whitened)
            if len(informed.chosen):
                gain, trial_system, _ = integrate_out_informed(kalman, informed, residual, False)
                proposed += gain

        if update > 0:
            accepted = proposed < np.inf and accepts(log_ratio + proposed - current, rng)
        if accepted:
            current = proposed
            system = trial_system
            for i in range(len(free)):
                free[i] = trial[i]
        if width_index != _NO_WIDTH:
            width = proposals.widths[width_index]
            acceptance = 1.0 if accepted else 0.0
            proposals.widths[width_index] = adapted_width(width, acceptance, adaptation_rate)

    if not accepted:  # the filter is still that of the rejected proposal
        fill_scales_and_lags(parameters, free, scales, kalman.ar_coefficients)
        run_filter(rows, scales, kalman, residual, whitened)
    draw_informed(system, informed, residual, rng)

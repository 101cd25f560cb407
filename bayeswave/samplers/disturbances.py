"""Updates of the disturbances: stretches in which events are frequent, such as a lockdown.

Whether a row is calm or disturbed follows a two-state Markov chain. A disturbed row has each kind
of event with the fixed, high chance `DISTURBED_RATE`. A calm row has it with that kind's rate,
which is learned. So a cluster of events counts as one disturbance, and does not raise the rates
for all later rows.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import DISTURBED_RATE, KIND_COUNT, EventModel, EventState
from bayeswave.samplers.markov_chain import forward_step
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.running_products import keep_in_range
from bayeswave.samplers.stack_arrays import on_stack

# The number of Metropolis updates of the calm rates in a call.
_UPDATES = 4
# The sd of a step in a log rate. Steps are long, because a rate that must explain a cluster is
# hundreds of times one that leaves the cluster to a disturbance.
_STEP_SD = 4.0
# The two states of the chain.
_CALM = 0
_DISTURBED = 1


@in_place
def _filter_forwards(events: EventModel, state: EventState, rates: Array, chances: Array) -> float:
    """Run the forward algorithm at these calm `rates`.

    Returns the log probability of where the events are, with the disturbances summed out.
    `chances` is filled with the probability that each row is disturbed, given the rows up to it.
    """
    entering, leaving = events.switching
    transition = on_stack((2, 2))
    transition[_CALM, _CALM], transition[_CALM, _DISTURBED] = 1 - entering, entering
    transition[_DISTURBED, _CALM], transition[_DISTURBED, _DISTURBED] = leaving, 1 - leaving
    previous, likelihoods, filtered = on_stack(2), on_stack(2), on_stack(2)
    # The chain starts from its stationary distribution.
    previous[_CALM] = leaving / (entering + leaving)
    previous[_DISTURBED] = entering / (entering + leaving)
    total = 0.0
    product = 1.0
    for t in range(len(chances)):
        likelihoods[_CALM] = likelihoods[_DISTURBED] = 1.0
        for kind in range(KIND_COUNT):
            if events.possible[kind, t]:
                has_event = state.sizes[kind, t] != 0
                likelihoods[_CALM] *= rates[kind] if has_event else 1 - rates[kind]
                likelihoods[_DISTURBED] *= DISTURBED_RATE if has_event else 1 - DISTURBED_RATE
        product *= forward_step(previous, transition, likelihoods, filtered)
        total, product = keep_in_range(total, product)
        previous[_CALM], previous[_DISTURBED] = filtered[_CALM], filtered[_DISTURBED]
        chances[t] = filtered[_DISTURBED]
    return total + math.log(product)


@in_place
def _sample_backwards(
    events: EventModel, chances: Array, disturbed: Array, rng: np.random.Generator
) -> None:
    """Draw which rows are `disturbed`, from the filtered `chances` of `_filter_forwards`."""
    entering, leaving = events.switching
    # The probabilities of a transition into the state that was drawn for the next row.
    from_disturbed = from_calm = 1.0
    for t in range(len(chances) - 1, -1, -1):
        if_disturbed = chances[t] * from_disturbed
        if_calm = (1 - chances[t]) * from_calm
        disturbed[t] = rng.random() * (if_disturbed + if_calm) < if_disturbed
        from_disturbed = 1 - leaving if disturbed[t] else leaving
        from_calm = entering if disturbed[t] else 1 - entering


@in_place
def move_disturbances(
    events: EventModel, state: EventState, workspace: Array, rng: np.random.Generator
) -> None:
    """Update the calm rates with the disturbances summed out, and then draw the disturbances.

    A proposal multiplies a random subset of the rates by one factor. The draw is by forward
    filtering and backward sampling. `workspace` has one entry for each row.
    """
    trial = on_stack(KIND_COUNT)
    current = -np.inf
    for update in range(_UPDATES + 1):
        step = _STEP_SD * rng.standard_normal()
        if update == 0:  # it only evaluates the starting point
            step = 0.0
        proposed = 0.0
        for kind in range(KIND_COUNT):
            trial[kind] = state.rate[kind]
            if rng.random() < 0.5:
                trial[kind] *= math.exp(step)
            # The Beta prior, as a density of the log rate. It is NaN above one, which is rejected.
            alpha, beta = events.rate_prior[kind, 0], events.rate_prior[kind, 1]
            proposed += alpha * math.log(trial[kind]) + (beta - 1) * math.log1p(-trial[kind])
        proposed += _filter_forwards(events, state, trial, workspace)
        if accepts(proposed - current, rng):
            current = proposed
            for kind in range(KIND_COUNT):
                state.rate[kind] = trial[kind]
    _filter_forwards(events, state, state.rate, workspace)
    _sample_backwards(events, workspace, state.disturbed, rng)

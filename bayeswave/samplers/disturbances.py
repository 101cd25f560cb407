"""The stretches in which events come thick and fast, such as a lockdown.

Whether a row is disturbed is a Markov chain. A disturbed row has each kind of event with a fixed
high chance, and a calm row with that kind's own learned rate. So a cluster of events counts as one
disturbance, and does not make events likely ever after.
"""

import math

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import DISTURBED_RATE, EventModel, EventState
from bayeswave.samplers.markov_chain import forward_step
from bayeswave.samplers.metropolis import accepts
from bayeswave.samplers.stack_arrays import on_stack

# The Metropolis steps of the calm rates in a call, and the sd of a step in a rate's log. Steps are
# long, since a rate that holds a cluster is hundreds of times one that leaves it to a disturbance.
_STEPS, _STEP_SD = 4, 4.0
# The two states of the chain.
_CALM, _DISTURBED = 0, 1


@in_place
def _forward(events: EventModel, state: EventState, rates: Array, chances: Array) -> float:
    """The log chance of where the events are, over all disturbances, at these calm `rates`.

    `chances` is left with the chance that each row is disturbed, given the rows up to it.
    """
    entering, leaving = events.switching
    transition = on_stack((2, 2))
    transition[_CALM, _CALM], transition[_CALM, _DISTURBED] = 1 - entering, entering
    transition[_DISTURBED, _CALM], transition[_DISTURBED, _DISTURBED] = leaving, 1 - leaving
    previous, likelihoods, filtered = on_stack(2), on_stack(2), on_stack(2)
    # The chain starts from its stationary distribution.
    previous[_CALM] = leaving / (entering + leaving)
    previous[_DISTURBED] = entering / (entering + leaving)
    total, product = 0.0, 1.0
    for t in range(len(chances)):
        likelihoods[_CALM] = likelihoods[_DISTURBED] = 1.0
        for kind in range(3):
            if events.possible[kind, t]:
                has_event = state.sizes[kind, t] != 0
                likelihoods[_CALM] *= rates[kind] if has_event else 1 - rates[kind]
                likelihoods[_DISTURBED] *= DISTURBED_RATE if has_event else 1 - DISTURBED_RATE
        product *= forward_step(previous, transition, likelihoods, filtered)
        if product < 1e-100:  # one logarithm serves many rows
            total, product = total + math.log(product), 1.0
        previous[_CALM], previous[_DISTURBED] = filtered[_CALM], filtered[_DISTURBED]
        chances[t] = filtered[_DISTURBED]
    return total + math.log(product)


@in_place
def move_disturbances(
    events: EventModel, state: EventState, chances: Array, rng: np.random.Generator
) -> None:
    """Move the calm rates with the disturbances summed out, and then draw those.

    `chances` is room for one number a row.
    """
    trial, current = on_stack(3), -np.inf
    for step in range(_STEPS + 1):
        change, proposed = _STEP_SD * rng.standard_normal() * (step > 0), 0.0
        for kind in range(3):
            trial[kind] = state.rate[kind] * math.exp(change * (rng.random() < 0.5))
            alpha, beta = events.rate[kind, 0], events.rate[kind, 1]
            proposed += alpha * math.log(trial[kind]) + (beta - 1) * math.log1p(-trial[kind])
        proposed += _forward(events, state, trial, chances)
        if accepts(proposed - current, rng):
            current = proposed
            for kind in range(3):
                state.rate[kind] = trial[kind]
    _forward(events, state, state.rate, chances)
    entering, leaving = events.switching
    from_disturbed = from_calm = 1.0  # the chances of going on to the next row's state
    for t in range(len(chances) - 1, -1, -1):
        if_disturbed, if_calm = chances[t] * from_disturbed, (1 - chances[t]) * from_calm
        state.disturbed[t] = rng.random() * (if_disturbed + if_calm) < if_disturbed
        from_disturbed = 1 - leaving if state.disturbed[t] else leaving
        from_calm = entering if state.disturbed[t] else 1 - entering

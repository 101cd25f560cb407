"""Filtering and smoothing in a hidden Markov chain, by the scaled forward-backward recursion.

``transition[b, c]`` is the probability of moving from state b to state c. ``log_densities[t, c]``
is the log density of the data in row t, given that the state is c.
"""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array


@inlined
def scale_likelihoods(log_densities: Array, likelihoods: Array) -> float:
    """Fill `likelihoods` with one row's densities divided by the largest, and return its log.

    The division keeps them from all underflowing.
    """
    largest = -np.inf
    for c in range(len(log_densities)):
        largest = max(largest, log_densities[c])
    for c in range(len(log_densities)):
        likelihoods[c] = math.exp(log_densities[c] - largest)
    return largest


@inlined
def forward_step(previous: Array, transition: Array, likelihoods: Array, filtered: Array) -> float:
    """One step of the forward algorithm: predict the state, and update it by Bayes' rule.

        filtered[c] is proportional to likelihoods[c] * sum_b previous[b] * transition[b, c]

    Returns the constant of proportionality, which is the row's likelihood given the rows before.
    """
    total = 0.0
    for c in range(len(filtered)):
        predicted = 0.0
        for b in range(len(previous)):
            predicted += previous[b] * transition[b, c]
        filtered[c] = predicted * likelihoods[c]
        total += filtered[c]
    for c in range(len(filtered)):
        filtered[c] /= total
    return total


@jit
def filter_densities(log_densities: Array, transition: Array) -> Array:
    """Return the states' probabilities given the data up to each row, over (row, state).

    Before the first row, all states are equally likely.
    """
    filtered = np.empty_like(log_densities)
    previous = np.ones(len(transition))
    likelihoods = np.empty(len(transition))
    for t in range(len(filtered)):
        scale_likelihoods(log_densities[t], likelihoods)
        forward_step(previous, transition, likelihoods, filtered[t])
        previous = filtered[t]
    return filtered


@jit
def forward_backward(log_densities: Array, transitions: Array) -> tuple[float, Array, Array]:
    """Compute the log likelihood, the smoothed probabilities, and the likelihood's gradient.

    Parameters
    ----------
    log_densities
        Over (row, state). The first row must include the log initial probabilities.
    transitions
        Over (step, from, to), with one step for all rows or one between each pair of rows.

    Returns
    -------
    log_likelihood
        It is minus infinity if the data are impossible, and the probabilities are then NaN.
    probabilities
        The states' probabilities given all the data, over (row, state). They are also the gradient
        of the log likelihood in `log_densities`.
    gradient
        The gradient of the log likelihood in `transitions`.
    """
    rows, states = log_densities.shape
    if len(transitions) not in (1, rows - 1) or transitions.shape[1:] != (states, states):
        raise ValueError("transition does not suit the rows and classes of log_densities.")
    probabilities = np.zeros((rows, states))
    gradient = np.zeros(transitions.shape)
    # Each row's density in each state, over its density given the rows before.
    ratios = np.empty((rows, states))

    # The forward pass leaves the filtered probabilities. The first row follows a single dummy
    # state, from which every state is reached with a weight of one.
    log_likelihood = 0.0
    previous = np.ones(1)
    transition = np.ones((1, states))
    for t in range(rows):
        if t > 0:
            previous = probabilities[t - 1]
            transition = transitions[min(t, len(transitions)) - 1]
        log_scale = scale_likelihoods(log_densities[t], ratios[t])
        predictive = forward_step(previous, transition, ratios[t], probabilities[t])
        if not predictive > 0:
            return -np.inf, np.full((rows, states), np.nan), gradient
        log_likelihood += log_scale + math.log(predictive)
        for c in range(states):
            ratios[t, c] /= predictive

    # The backward pass multiplies them by the scaled backward variables. Those of row t are
    # `later`, and those of row t - 1 are `earlier`.
    later = np.ones(states)
    earlier = np.empty(states)
    for t in range(rows - 1, 0, -1):
        step = min(t, len(transitions)) - 1
        for b in range(states):
            earlier[b] = 0.0
            for c in range(states):
                earlier[b] += transitions[step, b, c] * ratios[t, c] * later[c]
                gradient[step, b, c] += probabilities[t - 1, b] * ratios[t, c] * later[c]
            probabilities[t - 1, b] *= earlier[b]
        later, earlier = earlier, later
    return log_likelihood, probabilities, gradient


@jit
def smooth(filtered: Array, transition: Array, delay: int, count: int) -> Array:
    """Return the fixed-lag smoothed probabilities of the first `count` rows, over (row, state).

    Each row's are conditional on the data up to `delay` rows later, or up to the last row of the
    `filtered` probabilities if that comes first.
    """
    states = len(transition)
    last_row = len(filtered) - 1
    smoothed = np.empty((count, states))
    current = np.empty(states)
    workspace = np.empty(states)
    first = 0
    while first < count:
        end = min(first + delay, last_row)
        # The rows whose delay reaches the last row share one backward pass.
        stop = count if end == last_row else first + 1
        current[:] = filtered[end]
        for t in range(end, first - 1, -1):
            if t < end:
                _backward_step(filtered[t], transition, current, workspace)
            if t < stop:
                smoothed[t] = current
        first = stop
    return smoothed


@inlined
def _backward_step(filtered: Array, transition: Array, smoothed: Array, workspace: Array) -> None:
    """Turn the next row's `smoothed` probabilities into this row's, in place.

    The recursion is ``new[b] = filtered[b] * sum_c transition[b, c] * smoothed[c] / predicted[c]``.
    """
    states = len(transition)
    for c in range(states):
        predicted = 0.0
        for b in range(states):
            predicted += filtered[b] * transition[b, c]
        workspace[c] = smoothed[c] / predicted
    for b in range(states):
        total = 0.0
        for c in range(states):
            total += transition[b, c] * workspace[c]
        smoothed[b] = filtered[b] * total

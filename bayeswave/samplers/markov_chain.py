"""Filtering and smoothing in a hidden Markov chain, by the scaled forward-backward recursion."""

import math

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array


@inlined
def scale_likelihoods(log_densities: Array, likelihoods: Array) -> float:
    """Fill in one row's densities over the largest of them. Returns the log of that largest."""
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
    """The filtered probabilities over (row, state), from equal ones before the first row."""
    filtered = np.empty_like(log_densities)
    previous, likelihoods = np.ones(len(transition)), np.empty(len(transition))
    for t in range(len(filtered)):
        scale_likelihoods(log_densities[t], likelihoods)
        forward_step(previous, transition, likelihoods, filtered[t])
        previous = filtered[t]
    return filtered


@jit
def forward_backward(log_densities: Array, transitions: Array) -> tuple[float, Array, Array]:
    """The log likelihood, each row's class probabilities, and the gradient in `transitions`.

    `log_densities` is over (row, class), and its first row includes the log initial probabilities.
    `transitions` is over (step, from, to): one step for all, or one between each pair of rows. The
    probabilities are also the gradient in `log_densities`.
    """
    rows, classes = log_densities.shape
    if len(transitions) not in (1, rows - 1) or transitions.shape[1:] != (classes, classes):
        raise ValueError("transition does not suit the rows and classes of log_densities.")
    probabilities, slopes = np.zeros((rows, classes)), np.zeros(transitions.shape)
    # Each row's densities, over its density given the rows before.
    ratios, total = np.empty((rows, classes)), 0.0
    # The first row follows a single state, from which every class is reached with weight one.
    previous, transition = np.ones(1), np.ones((1, classes))
    for t in range(rows):
        if t > 0:
            previous, transition = probabilities[t - 1], transitions[min(t, len(transitions)) - 1]
        log_scale = scale_likelihoods(log_densities[t], ratios[t])
        mass = forward_step(previous, transition, ratios[t], probabilities[t])
        if not mass > 0:
            return -np.inf, np.full((rows, classes), np.nan), slopes
        total += log_scale + math.log(mass)
        for c in range(classes):
            ratios[t, c] /= mass
    later, earlier = np.ones(classes), np.empty(classes)
    for t in range(rows - 1, 0, -1):
        step = min(t, len(transitions)) - 1
        for b in range(classes):
            earlier[b] = 0.0
            for c in range(classes):
                earlier[b] += transitions[step, b, c] * ratios[t, c] * later[c]
                slopes[step, b, c] += probabilities[t - 1, b] * ratios[t, c] * later[c]
            probabilities[t - 1, b] *= earlier[b]
        later, earlier = earlier, later
    return total, probabilities, slopes


@jit
def smooth(filtered: Array, transition: Array, delay: int, count: int) -> Array:
    """The first `count` rows' probabilities given `delay` further rows, or as many as there are."""
    classes = len(transition)
    out, now, ratio = np.empty((count, classes)), np.empty(classes), np.empty(classes)
    first = 0
    while first < count:
        end = min(first + delay, len(filtered) - 1)
        # Rows that all see to the end share one backward pass.
        stop = count if end == len(filtered) - 1 else first + 1
        now[:] = filtered[end]
        for t in range(end, first - 1, -1):
            for c in range(classes if t < end else 0):
                prior = 0.0
                for b in range(classes):
                    prior += filtered[t, b] * transition[b, c]
                ratio[c] = now[c] / prior
            for b in range(classes if t < end else 0):
                total = 0.0
                for c in range(classes):
                    total += transition[b, c] * ratio[c]
                now[b] = filtered[t, b] * total
            if t < stop:
                out[t] = now
        first = stop
    return out

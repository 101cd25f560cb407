"""A hidden Markov chain summed over its paths, by the scaled forward-backward recursion."""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array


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
    for t in range(rows):
        step, top, mass = min(t, len(transitions)) - 1, log_densities[t].max(), 0.0
        for c in range(classes):
            predicted = 0.0 if t else 1.0
            for b in range(classes if t else 0):
                predicted += probabilities[t - 1, b] * transitions[step, b, c]
            ratios[t, c] = math.exp(log_densities[t, c] - top)
            probabilities[t, c] = predicted * ratios[t, c]
            mass += probabilities[t, c]
        if not mass > 0:
            return -np.inf, np.full((rows, classes), np.nan), slopes
        total += top + math.log(mass)
        for c in range(classes):
            probabilities[t, c] /= mass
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

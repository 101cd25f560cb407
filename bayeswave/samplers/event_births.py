"""Where new episodes are proposed: at the starts and lengths at which they would explain much.

The evidence is that of the series without any events. It stays the same while events come and go,
so one table serves every birth and death of a sweep.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_evidence import Steps, shared_information
from bayeswave.samplers.event_prior import OUTLIER, SHIFT

# The lengths are cut into classes, each so many times as long as the one before.
_CLASS_RATIO = 1.6
# A start's weight stands in for exp(z^2 / 2), up to about z = 4. A surer episode is found anyway,
# and would only draw the proposals away from the doubtful ones.
_MOST_WEIGHT = 2000.0


class Births(NamedTuple):
    """Class c has the lengths from ``edges[c]`` up to ``edges[c + 1]``, which are equally likely.

    `running` is the running sum of the weights of (class, start), laid end to end from zero.
    """

    edges: Array
    running: Array


def length_classes(lengths: Array) -> tuple[Array, Array]:
    """The `edges` of the classes of these probabilities of the lengths, and each class's sum."""
    edges = [2]
    while edges[-1] < len(lengths):
        edges.append(min(int(edges[-1] * _CLASS_RATIO), len(lengths)))
    return np.array(edges), np.add.reduceat(lengths, edges[:-1])


@in_place
def weigh_births(
    steps: Steps, scores: Array, information: Array, chances: Array, births: Births
) -> None:
    """Fill in the weights, from the `scores` of steps and the `chances` of the classes.

    An episode's information is taken to be that of an outlier at each of its rows, times a factor
    for its class. `information` is over (outlier or shift, row).
    """
    rows, total, of_rows = len(scores) - 1, 0.0, information[OUTLIER]
    for c in range(len(chances)):
        length = min((births.edges[c] + births.edges[c + 1] - 1) // 2, rows)
        start, end, within, central = (rows - length) // 2, (rows + length) // 2, 0.0, 1e-300
        for t in range(length):
            within, central = within + of_rows[t], central + of_rows[start + t]
        exact = information[SHIFT, start] + information[SHIFT, end]
        factor = (exact - 2 * shared_information(steps, start, end)) / central
        for t in range(rows):
            end = min(t + length, rows)
            square = (scores[t] - scores[end]) ** 2 / (abs(factor * within) + 1e-300)
            total += chances[c] * min((1 + square / 12) ** 8, _MOST_WEIGHT)
            births.running[c * rows + t + 1] = total
            within += of_rows[end] - of_rows[t]


@in_place
def draw_birth(births: Births, rows: int, rng: np.random.Generator) -> tuple[int, int]:
    """A start and a length."""
    low, high, target = 0, len(births.running) - 1, rng.random() * births.running[-1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if births.running[middle] <= target else (low, middle)
    first, stop = births.edges[low // rows], births.edges[low // rows + 1]
    return low % rows, first + int(rng.random() * (stop - first))


@in_place
def birth_chance(births: Births, rows: int, start: int, length: int) -> float:
    """The chance that `draw_birth` gives this episode."""
    c = 0
    while births.edges[c + 1] <= length:
        c += 1
    weight = births.running[c * rows + start + 1] - births.running[c * rows + start]
    return weight / births.running[-1] / (births.edges[c + 1] - births.edges[c])

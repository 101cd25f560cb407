"""The proposal for a new episode, which favours the starts and lengths that would explain much.

The lengths are grouped into classes. A pair of a class and a start is proposed with a weight that
grows with the z-score of such an episode. The length is then uniform within the class.

The z-scores are those of the residual with no events subtracted. That does not change as events
come and go, so one table of weights serves all the births and deaths of a pass.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import in_place
from bayeswave.core.typing import Array
from bayeswave.samplers.event_evidence import StepEvidence, step_information
from bayeswave.samplers.event_prior import OUTLIER, SHIFT, SHORTEST_EPISODE, TINY

# Each class of lengths begins at about this multiple of the first length of the class before.
_CLASS_RATIO = 1.6
# The likelihood's part of a weight is capped here, a little above z = 4. A more certain episode is
# found anyway, and would only draw proposals away from the doubtful ones.
_LARGEST_WEIGHT = 2000.0


class BirthTable(NamedTuple):
    """The weights with which new episodes are proposed.

    Attributes
    ----------
    edges
        Class c has the lengths in ``range(edges[c], edges[c + 1])``.
    cumulative
        A zero, and then the cumulative sum of the weights over (class, start), flattened. A model
        without episodes has only the zero.
    """

    edges: Array
    cumulative: Array


def length_classes(length_prior: Array) -> tuple[Array, Array]:
    """Group the lengths of episodes into classes that widen geometrically.

    `length_prior` holds the probability of each length. Returns the edges of the classes, as in a
    `BirthTable`, and the probability of each class.
    """
    edges = [SHORTEST_EPISODE]
    while edges[-1] < len(length_prior):
        edges.append(min(int(edges[-1] * _CLASS_RATIO), len(length_prior)))
    return np.array(edges), np.add.reduceat(length_prior, edges[:-1])


@in_place
def fill_birth_table(
    evidence: StepEvidence, scores: Array, information: Array, class_prior: Array, table: BirthTable
) -> None:
    """Weigh each class and start by the class's prior probability and the episode's z-score.

    Each class is represented by its middle length. The information about an episode is
    approximated by the sum of that about outliers at its rows, times a correction for its class.
    The correction makes it exact for an episode in the middle of the series.

    `scores` are those of steps, with no events subtracted. `information` is over (outlier or shift,
    row). Both go on to one row past the end.
    """
    row_count = len(scores) - 1
    of_outliers = information[OUTLIER]
    total = 0.0
    for c in range(len(class_prior)):
        length = min((table.edges[c] + table.edges[c + 1] - 1) // 2, row_count)
        middle_start = (row_count - length) // 2
        middle_end = (row_count + length) // 2
        window_sum = 0.0  # of the outliers' information over the episode that starts at row t
        middle_sum = TINY
        for t in range(length):
            window_sum += of_outliers[t]
            middle_sum += of_outliers[middle_start + t]
        of_both_steps = information[SHIFT, middle_start] + information[SHIFT, middle_end]
        exact = of_both_steps - 2 * step_information(evidence, middle_start, middle_end)
        correction = exact / middle_sum

        for t in range(row_count):
            end = min(t + length, row_count)
            squared_z = (scores[t] - scores[end]) ** 2 / (abs(correction * window_sum) + TINY)
            # Up to the cap, this polynomial is a rough stand-in for exp(z^2 / 2).
            total += class_prior[c] * min((1 + squared_z / 12) ** 8, _LARGEST_WEIGHT)
            table.cumulative[c * row_count + t + 1] = total
            window_sum += of_outliers[end] - of_outliers[t]


@in_place
def draw_birth(table: BirthTable, row_count: int, rng: np.random.Generator) -> tuple[int, int]:
    """Draw the start and the length of a new episode, by bisection of the cumulative weights."""
    target = rng.random() * table.cumulative[-1]
    low, high = 0, len(table.cumulative) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if table.cumulative[middle] <= target:
            low = middle
        else:
            high = middle
    c, start = low // row_count, low % row_count
    class_width = table.edges[c + 1] - table.edges[c]
    return start, table.edges[c] + int(rng.random() * class_width)


@in_place
def birth_chance(table: BirthTable, row_count: int, start: int, length: int) -> float:
    """Return the probability that `draw_birth` gives this episode."""
    c = 0
    while table.edges[c + 1] <= length:
        c += 1
    index = c * row_count + start
    weight = table.cumulative[index + 1] - table.cumulative[index]
    class_width = table.edges[c + 1] - table.edges[c]
    return weight / table.cumulative[-1] / class_width

"""What the data say about steps, with a state space model and a regression integrated out.

An event adds its size to the rows from its start up to its end. So it is a step up and a step down,
and the smoother gives the evidence for a step at every row (de Jong and Penzer, 1998). Regression
coefficients can stand in for a part of a step, which lowers its score and its information.
"""

from typing import NamedTuple

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.smoother import step_curvatures, step_scores
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    LEVEL,
    MEMORY,
    ROOT,
    SLOPE,
    Filter,
    step_forward,
    whiten,
)


class Steps(NamedTuple):
    """The evidence for a step up at each row, and one row past the end, where there is none.

    Attributes
    ----------
    scores, curvatures
        Those of `smoother`, which hold the regression's coefficients as they are.
    overlaps
        Over (row, coefficient): the information that a step shares with each coefficient, in a
        basis in which the coefficients' posterior is independent with unit variance.
    coefficient_scores
        The coefficients' scores in that basis.
    """

    model: Filter
    scores: Array
    curvatures: Array
    overlaps: Array
    coefficient_scores: Array


@inlined
def score(steps: Steps, t: int) -> float:
    """The score of a step at row t."""
    return steps.scores[t] - dot(steps.coefficient_scores, steps.overlaps[t])


@in_place
def shared_information(steps: Steps, first: int, second: int) -> float:
    """Minus the log likelihood's second derivative in the steps at two rows, the earlier first."""
    model, curvature = steps.model, steps.curvatures[second]
    if second >= len(model.steps):
        return 0.0
    level, slope, memory = 1.0, 0.0, on_stack(len(model.lags) + 1)
    for t in range(first, second):
        level, slope, _ = step_forward(model, t, level, slope, memory, 0.0)
    total = curvature[LEVEL] * level + curvature[SLOPE] * slope
    for k in range(len(model.lags)):
        total += curvature[MEMORY + k] * memory[k]
    return total - dot(
        steps.overlaps[first, : len(steps.coefficient_scores)], steps.overlaps[second]
    )


@in_place
def fill_information(steps: Steps, of_outliers: Array, of_steps: Array) -> None:
    """Fill in the curvatures, and the information about an outlier and a step at each row."""
    step_curvatures(steps.model, steps.curvatures)
    for t in range(len(steps.model.steps) - 1, -1, -1):
        of_steps[t] = max(shared_information(steps, t, t), 0.0)
        if steps.model.steps[t, ROOT] > 0:
            both = of_steps[t] + of_steps[t + 1]
            of_outliers[t] = max(both - 2 * shared_information(steps, t, t + 1), 0.0)


@in_place
def subtract_steps(steps: Steps, sizes: Array) -> None:
    """Bring the scores up to date with steps of these sizes by row, which then become zeros."""
    level = 0.0
    for t in range(len(sizes)):
        if sizes[t] != 0:
            add_multiple(steps.coefficient_scores, -sizes[t], steps.overlaps[t])
        sizes[t] = level = level + sizes[t]
    whiten(steps.model, sizes)
    step_scores(steps.model, sizes)
    sizes[len(sizes) - 1] = 0.0
    for t in range(len(sizes)):
        steps.scores[t], sizes[t] = steps.scores[t] - sizes[t], 0.0

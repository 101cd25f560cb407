"""The likelihood of events, with a state space model and some coefficients integrated out.

A step at row t adds one to that row and to all later rows. An event is a step at its start and the
opposite step at its end. The log likelihood is quadratic in the sizes b of any further steps:

    log likelihood = constant + score' b - b' information b / 2

The smoother gives the score and the information of a step at every row (de Jong and Penzer, 1998).
Regression coefficients can explain a part of a step, so integrating them out subtracts a
correction from both.
"""

from typing import NamedTuple

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.regression import add_multiple, dot
from bayeswave.samplers.smoother import step_curvatures, step_scores
from bayeswave.samplers.stack_arrays import on_stack
from bayeswave.samplers.state_space import (
    INVERSE_SD,
    LEVEL,
    MEMORY,
    SLOPE,
    KalmanFilter,
    step_forward,
    whiten,
)


class StepEvidence(NamedTuple):
    """What is needed for the score and the information of a step at any row.

    The arrays over rows have one more row at the end, which is zeros. It stands for the end of
    every event that reaches the last row.

    Attributes
    ----------
    kalman
        The Kalman filter.
    scores, curvatures
        The results of `smoother.step_scores` and `smoother.step_curvatures`. They are conditional
        on the current regression coefficients.
    overlaps
        The cross information between a step and a coefficient, over (row, coefficient). The
        coefficients are in a basis in which their posterior is independent with unit variances.
        Any further columns are ignored.
    coefficient_scores
        The gradient of the coefficients' log posterior in that basis.
    """

    kalman: KalmanFilter
    scores: Array
    curvatures: Array
    overlaps: Array
    coefficient_scores: Array


@inlined
def step_score(evidence: StepEvidence, t: int) -> float:
    """Return the score of a step at row t, with the coefficients integrated out."""
    return evidence.scores[t] - dot(evidence.coefficient_scores, evidence.overlaps[t])


@in_place
def step_information(evidence: StepEvidence, earlier: int, later: int) -> float:
    """Return the entry of the information matrix for steps at two rows, which may be the same.

    The coefficients are integrated out. The time taken grows with the distance between the rows.
    """
    kalman = evidence.kalman
    if later >= len(kalman.table):
        return 0.0
    # The earlier step is an error of one in the predicted level. Carry that to the later row.
    level = 1.0
    slope = 0.0
    memory = on_stack(len(kalman.ar_coefficients) + 1)
    for t in range(earlier, later):
        level, slope, _ = step_forward(kalman, t, level, slope, memory, 0.0)
    curvature = evidence.curvatures[later]
    information = curvature[LEVEL] * level + curvature[SLOPE] * slope
    for k in range(len(kalman.ar_coefficients)):
        information += curvature[MEMORY + k] * memory[k]
    count = len(evidence.coefficient_scores)
    return information - dot(evidence.overlaps[earlier, :count], evidence.overlaps[later])


@in_place
def fill_information(evidence: StepEvidence, of_outliers: Array, of_shifts: Array) -> None:
    """Fill in `evidence.curvatures`, and the information about an outlier and a shift at each row.

    Both arrays must start as zeros, and have one entry more than there are rows. The information
    about an outlier stays zero at a gap.
    """
    kalman = evidence.kalman
    step_curvatures(kalman, evidence.curvatures)
    for t in range(len(kalman.table) - 1, -1, -1):
        of_shifts[t] = max(step_information(evidence, t, t), 0.0)
        if kalman.table[t, INVERSE_SD] > 0:
            of_both_steps = of_shifts[t] + of_shifts[t + 1]
            of_outliers[t] = max(of_both_steps - 2 * step_information(evidence, t, t + 1), 0.0)


@in_place
def subtract_steps(evidence: StepEvidence, steps: Array) -> None:
    """Update all scores for the subtraction of some steps from the residual.

    `steps` holds the size of the step at each row and at one row past the end. It serves as the
    workspace, and is left as zeros.
    """
    level = 0.0
    for t in range(len(steps)):
        if steps[t] != 0:
            add_multiple(evidence.coefficient_scores, -steps[t], evidence.overlaps[t])
        level += steps[t]
        steps[t] = level
    # The scores are linear in the residual, so they fall by the scores of the steps' sum.
    whiten(evidence.kalman, steps)
    step_scores(evidence.kalman, steps)
    steps[len(steps) - 1] = 0.0
    for t in range(len(steps)):
        evidence.scores[t] -= steps[t]
        steps[t] = 0.0

"""The conjugate multivariate regression of each segment between two change points.

A saved `BayesianImputerFit` needs this for its checks, its ArviZ groups and its `pymc_model`.

`sums` holds running cross-products of (features, targets) at the ends of blocks of rows, and
`ends` their row numbers. There are `n` targets, one for each channel. With `prior` = (k, v), each
segment's noise covariance and slopes have the prior::

    noise ~ InverseWishart(v + n + 1, v I)
    slopes ~ MatrixNormal(0, I / k, noise)
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.imputation.segments import segment_edges
from bayeswave.samplers.small_matrices import back_substitute, cholesky

#: The log-normal priors of (k, v): their medians, and the common sd of their logs.
WEIGHT_MEDIANS, WEIGHT_SD = (20.0, 10.0), 1.5


@jit
def evidence(sums: Array, ends: Array, a: int, b: int, n: int, prior: Array, work: Array) -> float:
    """The log marginal likelihood of the segment from ``ends[a]`` to ``ends[b]``.

    The workspace `work` is left holding the Cholesky factor of the segment's cross-products plus
    the prior's.
    """
    size, rows = len(work), ends[b] - ends[a]
    after, before = sums[b].ravel(), sums[a].ravel()
    flat = work.reshape(-1)
    for k in range(len(flat)):
        flat[k] = after[k] - before[k]
    for i in range(size):
        work[i, i] += prior[0] if i < size - n else prior[1]
    half_log_det, noise_half_log_det, freedom = cholesky(work, size), 0.0, prior[1] + n + 1
    total = n * (size - n) / 2 * math.log(prior[0]) + n * freedom / 2 * math.log(prior[1])
    for target in range(n):
        noise_half_log_det += math.log(work[size - n + target, size - n + target])
        total += math.lgamma((freedom + rows - target) / 2) - math.lgamma((freedom - target) / 2)
    return (
        total
        - n * (half_log_det - noise_half_log_det)
        - (freedom + rows) * noise_half_log_det
        - rows * n / 2 * math.log(math.pi)
    )


@jit
def draw_equations(
    sums: Array, ends: Array, change: Array, n: int, prior: Array, rng: np.random.Generator
) -> Array:
    """Draw each segment's regression from its posterior, over (segment, target, column).

    A regression is given as the matrix E for which E @ (features, targets) is standard normal.
    """
    cuts, size = segment_edges(change), sums.shape[1]
    equations, workspace = np.zeros((len(cuts) - 1, n, size)), np.empty((size, size))
    for segment in range(len(equations)):
        evidence(sums, ends, cuts[segment], cuts[segment + 1], n, prior, workspace)
        freedom = prior[1] + n + 1 + ends[cuts[segment + 1]] - ends[cuts[segment]]
        for target in range(n):  # Bartlett's decomposition, extended over the features
            row, diagonal = equations[segment, target], size - n + target
            for j in range(diagonal):
                row[j] = rng.standard_normal()
            row[diagonal] = math.sqrt(rng.chisquare(freedom - n + 1 + target))
            back_substitute(workspace, row, diagonal + 1)
    return equations

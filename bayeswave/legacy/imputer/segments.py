"""The conjugate multivariate regression of each segment between two change points.

`sums` holds running cross-products of (features, targets) at the ends of blocks of rows, and
`ends` their row numbers. Within a segment, with `prior` = (k, v):

    noise ~ InverseWishart(v + channels + 1, v I)      slopes ~ MatrixNormal(0, I / k, noise)
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.imputation.segments import boundaries
from bayeswave.samplers.small_matrices import backward, cholesky

#: The prior on the logs of (k, v): their medians, and their common sd.
WEIGHT_MEDIANS, WEIGHT_SD = (20.0, 10.0), 1.5


@jit
def evidence(sums: Array, ends: Array, a: int, b: int, n: int, prior: Array, work: Array) -> float:
    """The log marginal likelihood of blocks a to b. Leaves the posterior's factor in `work`."""
    size, rows = len(work), ends[b] - ends[a]
    after, before = sums[b].ravel(), sums[a].ravel()
    flat = work.reshape(-1)
    for k in range(len(flat)):
        flat[k] = after[k] - before[k]
    for i in range(size):
        work[i, i] += prior[0] if i < size - n else prior[1]
    whole, noise, freedom = cholesky(work, size), 0.0, prior[1] + n + 1
    total = n * (size - n) / 2 * math.log(prior[0]) + n * freedom / 2 * math.log(prior[1])
    for p in range(n):
        noise += math.log(work[size - n + p, size - n + p])
        total += math.lgamma((freedom + rows - p) / 2) - math.lgamma((freedom - p) / 2)
    return total - n * (whole - noise) - (freedom + rows) * noise - rows * n / 2 * math.log(math.pi)


@jit
def draw_equations(
    sums: Array, ends: Array, change: Array, n: int, prior: Array, rng: np.random.Generator
) -> Array:
    """For each segment, a posterior draw of E such that E @ (features, targets) is white."""
    cuts, size = boundaries(change), sums.shape[1]
    out, work = np.zeros((len(cuts) - 1, n, size)), np.empty((size, size))
    for s in range(len(out)):
        evidence(sums, ends, cuts[s], cuts[s + 1], n, prior, work)
        freedom = prior[1] + n + 1 + ends[cuts[s + 1]] - ends[cuts[s]]
        for p in range(n):  # Bartlett's decomposition, extended over the features
            row, own = out[s, p], size - n + p
            for j in range(own):
                row[j] = rng.standard_normal()
            row[own] = math.sqrt(rng.chisquare(freedom - n + 1 + p))
            backward(work, row, own + 1)
    return out

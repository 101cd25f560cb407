"""Change points of a conjugate multivariate regression, with its parameters integrated out.

`sums` holds running cross-products of (features, targets) at the ends of blocks of rows, and
`ends` their row numbers. Within a segment, with `prior` = (k, v):

    noise ~ InverseWishart(v + channels + 1, v I)      slopes ~ MatrixNormal(0, I / k, noise)
"""

import math

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers.small_matrices import backward, cholesky

#: The prior on the logs of (k, v): their medians, and their common sd.
WEIGHT_MEDIANS, WEIGHT_SD = (20.0, 10.0), 1.5


@jit
def running_sums(table: Array, ends: Array) -> Array:
    """The cross-products of the rows before each end."""
    sums = np.zeros((len(ends), table.shape[1], table.shape[1]))
    for b in range(1, len(ends)):
        block = table[ends[b - 1] : ends[b]]
        sums[b] = sums[b - 1] + block.T @ block
    return sums


@jit
def evidence(sums: Array, ends: Array, a: int, b: int, n: int, prior: Array, work: Array) -> float:
    """The log marginal likelihood of blocks a to b. Leaves the posterior's factor in `work`."""
    size, rows = len(work), ends[b] - ends[a]
    for i in range(size):
        for j in range(i + 1):
            work[i, j] = sums[b, i, j] - sums[a, i, j]
        work[i, i] += prior[0] if i < size - n else prior[1]
    whole, noise, freedom = cholesky(work, size), 0.0, prior[1] + n + 1
    total = n * (size - n) / 2 * math.log(prior[0]) + n * freedom / 2 * math.log(prior[1])
    for p in range(n):
        noise += math.log(work[size - n + p, size - n + p])
        total += math.lgamma((freedom + rows - p) / 2) - math.lgamma((freedom - p) / 2)
    return total - n * (whole - noise) - (freedom + rows) * noise - rows * n / 2 * math.log(math.pi)


@jit
def boundaries(change: Array) -> Array:
    """The block at which each segment starts, and then the number of blocks."""
    return np.concatenate(
        (np.zeros(1, np.int64), np.flatnonzero(change) + 1, np.full(1, len(change) + 1))
    )


@jit
def total_evidence(sums: Array, ends: Array, change: Array, n: int, prior: Array) -> float:
    """The log marginal likelihood of all rows."""
    cuts, work, total = boundaries(change), np.empty(sums.shape[1:]), 0.0
    for s in range(len(cuts) - 1):
        total += evidence(sums, ends, cuts[s], cuts[s + 1], n, prior, work)
    return total


@jit
def update_changes(
    sums: Array,
    ends: Array,
    change: Array,
    n: int,
    prior: Array,
    rate: float,
    rng: np.random.Generator,
) -> None:
    """Gibbs on each boundary in turn; then a Metropolis move of each change point."""
    work, blocks = np.empty(sums.shape[1:]), len(change) + 1
    start, stop, whole = 0, 0, 0.0
    for b in range(1, blocks):
        if change[b - 1] or b == 1:
            stop = b + 1
            while stop < blocks and not change[stop - 1]:
                stop += 1
            whole = evidence(sums, ends, start, stop, n, prior, work)
        right = evidence(sums, ends, b, stop, n, prior, work)
        gain = evidence(sums, ends, start, b, n, prior, work) + right - whole
        change[b - 1] = rng.logistic() < gain + math.log(rate / (1 - rate))
        if change[b - 1]:
            start, whole = b, right
    cuts = boundaries(change)
    for attempt in range(3 * (len(cuts) - 2)):
        s = 1 + attempt // 3
        to = cuts[s] + int(1 + rng.exponential(2.0)) * (1 if rng.random() < 0.5 else -1)
        if cuts[s - 1] < to < cuts[s + 1]:
            gain = 0.0
            for at, sign in ((to, 1.0), (cuts[s], -1.0)):
                gain += sign * evidence(sums, ends, cuts[s - 1], at, n, prior, work)
                gain += sign * evidence(sums, ends, at, cuts[s + 1], n, prior, work)
            if math.log(rng.random()) < gain:
                change[cuts[s] - 1], change[to - 1], cuts[s] = 0, 1, to


@jit
def update_prior(
    sums: Array, ends: Array, change: Array, n: int, prior: Array, rng: np.random.Generator
) -> None:
    """Metropolis steps on the logs of the two prior weights."""
    current = total_evidence(sums, ends, change, n, prior)
    for attempt in range(6):
        k, proposal = attempt % 2, prior.copy()
        proposal[k] *= math.exp((2.0, 0.6, 0.15)[attempt // 2] * rng.standard_normal())
        proposed = total_evidence(sums, ends, change, n, proposal)
        squares = (
            math.log(proposal[k] / WEIGHT_MEDIANS[k]) ** 2
            - math.log(prior[k] / WEIGHT_MEDIANS[k]) ** 2
        )
        if math.log(rng.random()) < proposed - current - squares / (2 * WEIGHT_SD**2):
            prior[k], current = proposal[k], proposed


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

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
# Steps in those logs. Their posterior sd runs from the prior's, to a twentieth with many segments.
_WIDEST, _NARROWEST = 2.0, 0.08


@jit
def running_sums(table: Array, ends: Array) -> Array:
    """The cross-products of the rows before each end. Only their lower triangles are filled."""
    size = table.shape[1]
    sums = np.zeros((len(ends), size, size))
    for b in range(1, len(ends)):
        block = table[ends[b - 1] : ends[b]]
        own, last, products = sums[b], sums[b - 1], block.T @ block
        for i in range(np.uint64(size)):
            for j in range(i + np.uint64(1)):
                own[i, j] = last[i, j] + products[i, j]
    return sums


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
def boundaries(change: Array) -> Array:
    """The block at which each segment starts, and then the number of blocks."""
    cuts, count = np.zeros(len(change) + 2, np.int64), 1
    for b in range(1, len(change) + 2):
        if b > len(change) or change[b - 1]:
            cuts[count] = b
            count += 1
    return cuts[:count]


@jit
def evidences(sums: Array, ends: Array, change: Array, n: int, prior: Array) -> Array:
    """Each segment's log marginal likelihood at the block where it starts, and zero elsewhere."""
    cuts, work, held = boundaries(change), np.empty(sums.shape[1:]), np.zeros(len(change) + 1)
    for s in range(len(cuts) - 1):
        held[cuts[s]] = evidence(sums, ends, cuts[s], cuts[s + 1], n, prior, work)
    return held


def total_evidence(sums: Array, ends: Array, change: Array, n: int, prior: Array) -> float:
    """The log marginal likelihood of all rows."""
    return float(evidences(sums, ends, change, n, prior).sum())


@jit
def update_changes(
    sums: Array,
    ends: Array,
    change: Array,
    n: int,
    prior: Array,
    held: Array,
    rate: float,
    visited: tuple[float, float],
    rng: np.random.Generator,
) -> None:
    """Metropolis steps that add or drop a change point, and then ones that move it.

    `held` is the result of `evidences`, and is kept up to date. `visited` holds the chance that a
    boundary without a change is tried, and that one with a change is.
    """
    work, blocks = np.empty(sums.shape[1:]), len(change) + 1
    log_odds, start = math.log(rate / (1 - rate) * visited[1] / visited[0]), 0
    for b in range(1, blocks):
        if rng.random() < visited[change[b - 1]]:
            stop = b + 1
            while stop < blocks and not change[stop - 1]:
                stop += 1
            if change[b - 1]:
                whole = evidence(sums, ends, start, stop, n, prior, work)
                if whole - held[start] - held[b] - log_odds > -rng.standard_exponential():
                    change[b - 1], held[start], held[b] = 0, whole, 0.0
            else:
                left = evidence(sums, ends, start, b, n, prior, work)
                right = evidence(sums, ends, b, stop, n, prior, work)
                if left + right - held[start] + log_odds > -rng.standard_exponential():
                    change[b - 1], held[start], held[b] = 1, left, right
        if change[b - 1]:
            start = b
    cuts = boundaries(change)
    for s in range(1, len(cuts) - 1):
        start, at, stop = cuts[s - 1], cuts[s], cuts[s + 1]
        to = at + int(1 + rng.exponential(2.0)) * (1 if rng.random() < 0.5 else -1)
        if start < to < stop:
            left = evidence(sums, ends, start, to, n, prior, work)
            right = evidence(sums, ends, to, stop, n, prior, work)
            if left + right - held[start] - held[at] > -rng.standard_exponential():
                change[at - 1], change[to - 1], cuts[s] = 0, 1, to
                held[start], held[at], held[to] = left, 0.0, right


@jit
def update_prior(
    sums: Array,
    ends: Array,
    change: Array,
    n: int,
    prior: Array,
    current: float,
    attempts: int,
    rng: np.random.Generator,
) -> None:
    """Metropolis steps on the logs of the two prior weights, whose total evidence is `current`."""
    first = int(2 * rng.random())
    for attempt in range(first, first + attempts):
        k, proposal, proposed = attempt % 2, prior.copy(), 0.0
        width = _WIDEST * (_NARROWEST / _WIDEST) ** rng.random()
        proposal[k] *= math.exp(width * rng.standard_normal())
        for own in evidences(sums, ends, change, n, proposal):
            proposed += own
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

"""One sweep over a signal's wavelet coefficients, when its rows differ in weight or are counts.

The coefficients are then not independent, and move one at a time. Each place has a `pull`, the log
likelihood's slope in the signal there, and a `weight`, its curvature. For normal rows the two are
all of it. For counts they make a proposal, which is accepted on the Poisson likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tree_prior
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_WEIGHTS, Tree
from bayeswave.wavelets.interval import IntervalBasis

# How softly the root of the rate levels off above zero. It bends at rates below a tenth.
_SOFTNESS = 0.25


class Wavelets(NamedTuple):
    """Function k has the values ``values[starts[k] : starts[k + 1]]`` from place ``first[k]``."""

    starts: Array
    first: Array
    values: Array

    @classmethod
    def of(cls, basis: IntervalBasis) -> "Wavelets":
        """All the functions of a basis."""
        matrix = basis.columns(np.arange(len(basis.level))).tocsr()
        matrix.sort_indices()
        first = matrix.indices[matrix.indptr[:-1]].astype(np.int64)
        starts = np.r_[0, np.cumsum(matrix.indices[matrix.indptr[1:] - 1] + 1 - first)]
        values = np.zeros(starts[-1])
        values[np.repeat(starts[:-1] - first, np.diff(matrix.indptr)) + matrix.indices] = (
            matrix.data
        )
        return cls(starts, first, values)


def rate_of(root: Any) -> Any:
    """The link: the square of a softened positive part. A count's root has an sd of a half."""
    return ((root + (root**2 + _SOFTNESS) ** 0.5) / 2) ** 2


def root_of(rate: Any) -> Any:
    """The inverse of `rate_of`."""
    return rate**0.5 - _SOFTNESS / (4 * rate**0.5)


@inlined
def _along(wavelet: Array, pull: Array, weight: Array) -> tuple[float, float]:
    precision = score = 0.0
    for t in range(len(wavelet)):
        precision += weight[t] * wavelet[t] * wavelet[t]
        score += pull[t] * wavelet[t]
    return precision, score


@jit
def signal_of(wavelets: Wavelets, theta: Array) -> Array:
    """The sum of the functions, most of whose coefficients are zero."""
    signal = np.zeros(len(theta))
    for k in np.flatnonzero(theta):
        wavelet = wavelets.values[wavelets.starts[k] : wavelets.starts[k + 1]]
        own = signal[wavelets.first[k] :]
        for t in range(len(wavelet)):
            own[t] += theta[k] * wavelet[t]
    return signal


@inlined
def _propose(
    odds: float, variance: float, precision: float, score: float, rng: np.random.Generator
) -> tuple[int, float]:
    """A coefficient's normal of the slab, and its value. With infinite odds its prior is normal."""
    component = 1
    if math.isfinite(odds):
        component = tree_prior.draw_component(odds, variance, precision, score, rng.random())
    if component < 0:
        return component, 0.0
    variance *= SLAB_RATIOS[component]
    return component, tree_prior.draw_value(variance, precision, score, rng.standard_normal())


@jit
def _log_proposal(
    value: float, odds: float, variance: float, precision: float, score: float
) -> float:
    """The log density of `_propose` at a value, less that of the prior."""
    spread = variance * (SLAB_RATIOS[2] if math.isfinite(odds) else 1.0)
    widest = 0.5 * score**2 * spread / (1 + precision * spread)
    total = 1 / math.sqrt(1 + precision * variance)
    if math.isfinite(odds):
        total = math.exp(-widest)
        for c in range(3):
            shrink = 1 / (1 + precision * variance * SLAB_RATIOS[c])
            gain = 0.5 * score**2 * variance * SLAB_RATIOS[c] * shrink
            total += odds * SLAB_WEIGHTS[c] * math.sqrt(shrink) * math.exp(gain - widest)
    return value * (score - 0.5 * precision * value) - widest - math.log(total)


@inlined
def _prior_of(
    k: int, tree: Tree, state: tuple[Array, Array, Array, Array], scales: tuple[float, float]
) -> tuple[float, float]:
    """The prior odds and variance of entry k of theta, whose entry 0 is the mean's."""
    if k == 0:
        return np.inf, scales[0] ** 2
    odds = tree_prior.prior_odds(tree, k - 1, state[0], state[2])
    return odds, state[3][tree.level[k - 1]] * scales[1] ** 2


@jit
def _finish(
    tree: Tree,
    theta: Array,
    state: tuple[Array, Array, Array, Array],
    unit: float,
    rng: np.random.Generator,
) -> None:
    included, slab, sparsity, slab_variance = state
    slab[:] = theta[1:]
    squares, component = (slab / unit) ** 2, np.full(len(slab), -1)
    for k in np.flatnonzero(included):
        scaled = squares[k] / slab_variance[tree.level[k]]
        component[k] = tree_prior.component_of(scaled, rng.random())
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.full(len(slab), unit), rng)


@jit
def sweep_normal(
    wavelets: Wavelets,
    tree: Tree,
    theta: Array,
    state: tuple[Array, Array, Array, Array],
    scales: tuple[float, float],
    pull: Array,
    weight: Array,
    rng: np.random.Generator,
) -> None:
    """Move `theta` and `state` in place. `scales` are the mean's prior sd and the slabs' unit."""
    for k in range(len(theta)):
        wavelet = wavelets.values[wavelets.starts[k] : wavelets.starts[k + 1]]
        pulls, weights = pull[wavelets.first[k] :], weight[wavelets.first[k] :]
        precision, score = _along(wavelet, pulls, weights)
        odds, variance = _prior_of(k, tree, state, scales)
        component, value = _propose(odds, variance, precision, score + precision * theta[k], rng)
        if value != theta[k]:
            for t in range(len(wavelet)):
                pulls[t] -= (value - theta[k]) * weights[t] * wavelet[t]
        theta[k] = value
        if k:
            state[0][k - 1] = component >= 0
    _finish(tree, theta, state, scales[1], rng)


@inlined
def _at_roots(root: Array, counts: Array, rows: Array, size: int, out: tuple[Any, ...]) -> None:
    """Fill in the rate's root, the pull and the weight, from the link's argument."""
    positive, pull, weight = out
    for t in range(size):
        length = math.sqrt(root[t] * root[t] + _SOFTNESS)
        positive[t] = (root[t] + length) / 2
        expected, slope = rows[t] * positive[t] * positive[t], 2 / length
        pull[t], weight[t] = slope * (counts[t] - expected), slope * slope * expected


@inlined
def _log_ratio(new: Array, old: Array, counts: Array, rows: Array, size: int) -> float:
    """The Poisson log likelihood ratio, from the two roots of the rate.

    Where they are close, five terms of the series for the logarithm are exact to 1e-14.
    """
    total = 0.0
    for t in range(size):
        x = (new[t] - old[t]) / (new[t] + old[t])
        series = x * (1 + x * x * (1 / 3 + x * x * (1 / 5 + x * x * (1 / 7 + x * x / 9))))
        total += 4 * counts[t] * series - rows[t] * (new[t] - old[t]) * (new[t] + old[t])
    for t in range(size):
        if counts[t] * abs(new[t] - old[t]) > 0.06 * counts[t] * (new[t] + old[t]):
            x = (new[t] - old[t]) / (new[t] + old[t])
            series = x * (1 + x * x * (1 / 3 + x * x * (1 / 5 + x * x * (1 / 7 + x * x / 9))))
            total += 2 * counts[t] * (math.log(new[t] / old[t]) - 2 * series)
    return total


@jit
def sweep_counts(
    wavelets: Wavelets,
    tree: Tree,
    theta: Array,
    state: tuple[Array, Array, Array, Array],
    scales: tuple[float, float],
    root: Array,
    counts: Array,
    rows: Array,
    rng: np.random.Generator,
) -> None:
    """Like `sweep_normal`, given each place's present `root`, total count and number of rows."""
    positive, pull, weight = np.empty(len(root)), np.empty(len(root)), np.empty(len(root))
    trial = np.empty(len(root)), np.empty(len(root)), np.empty(len(root))
    moved = np.empty(len(root))
    _at_roots(root, counts, rows, len(root), (positive, pull, weight))
    for k in range(len(theta)):
        wavelet, first = (
            wavelets.values[wavelets.starts[k] : wavelets.starts[k + 1]],
            wavelets.first[k],
        )
        precision, score = _along(wavelet, pull[first:], weight[first:])
        odds, variance = _prior_of(k, tree, state, scales)
        old, size = theta[k], len(wavelet)
        component, value = _propose(odds, variance, precision, score + precision * old, rng)
        if value == old:
            continue
        gain = -_log_proposal(value, odds, variance, precision, score + precision * old)
        roots = root[first:]
        for t in range(size):
            moved[t] = roots[t] + (value - old) * wavelet[t]
        _at_roots(moved, counts[first:], rows[first:], size, trial)
        precision, score = _along(wavelet, trial[1], trial[2])
        gain += _log_proposal(old, odds, variance, precision, score + precision * value)
        gain += _log_ratio(trial[0], positive[first:], counts[first:], rows[first:], size)
        if gain > -rng.standard_exponential():
            for target, source in (
                (root, moved),
                (positive, trial[0]),
                (pull, trial[1]),
                (weight, trial[2]),
            ):
                own = target[first:]
                for t in range(size):
                    own[t] = source[t]
            theta[k] = value
            if k:
                state[0][k - 1] = component >= 0
    _finish(tree, theta, state, scales[1], rng)

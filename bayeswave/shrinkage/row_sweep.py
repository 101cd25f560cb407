"""Compiled sweeps over wavelet coefficients, for rows that are counts or differ in precision.

The coefficients theta are then dependent a posteriori, and are updated one at a time. As a function
of the signal at each place, the log likelihood has a `gradient` and a Fisher `information`. Along a
basis function w, they give the coefficient b the quadratic log likelihood

    score * b - precision * b^2 / 2,
    precision = sum(information * w^2),    score = sum(gradient * w) + precision * (current b).

For normal rows this is exact, and the update is a Gibbs step. For counts it gives a proposal, which
is accepted or rejected on the Poisson likelihood.

`samplers.tree_moves` samples the same prior from a Gram matrix, which here would change with the
rows' precisions in every sweep. Wavelets are local, so these sweeps need no such matrix, and cost
O(n log n). docs/benchmarks.md gives the measured gain.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array
from bayeswave.samplers import tree_prior
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_WEIGHTS, Tree
from bayeswave.wavelets.interval import IntervalBasis

# The s of the link in `rate_of`. A signal of zero has the rate s / 4.
_SOFTNESS = 0.25
# Up to this argument, the error of `_atanh_series` is below 1e-14.
_MAX_SERIES_ARGUMENT = 0.06


class BasisFunctions(NamedTuple):
    """A basis in which each function is stored over its support alone.

    Function k has the values ``values[starts[k] : starts[k + 1]]``, from place ``first[k]`` on.
    """

    starts: Array
    first: Array
    values: Array

    @classmethod
    def of(cls, basis: IntervalBasis) -> "BasisFunctions":
        """Tabulate all the functions of a basis."""
        matrix = basis.columns(np.arange(len(basis.level))).tocsr()
        matrix.sort_indices()
        first = matrix.indices[matrix.indptr[:-1]].astype(np.int64)
        last = matrix.indices[matrix.indptr[1:] - 1]
        starts = np.r_[0, np.cumsum(last + 1 - first)]
        offsets = np.repeat(starts[:-1] - first, np.diff(matrix.indptr))
        values = np.zeros(starts[-1])
        values[offsets + matrix.indices] = matrix.data
        return cls(starts, first, values)


class TreeVariables(NamedTuple):
    """The variables of the tree prior, which a sweep updates in place."""

    included: Array
    slab: Array
    sparsity: Array
    slab_variance: Array


class CoefficientScales(NamedTuple):
    """The prior sd of the mean's coefficient, and the unit in which the slabs are measured."""

    mean_sd: float
    slab_unit: float


class _PoissonTerms(NamedTuple):
    """At each place: the square root of the rate, and the derivatives of the log likelihood."""

    sqrt_rate: Array
    gradient: Array
    information: Array


def rate_of(signal: Any) -> Any:
    """The Poisson rate ``((x + sqrt(x^2 + s)) / 2)^2`` of a signal x, as an array or a tensor.

    Counts are modelled on the square-root scale, where Poisson noise has an sd near 0.5. The link
    squares a smooth version of max(x, 0), so that the rate is positive and increases with x.
    """
    return ((signal + (signal**2 + _SOFTNESS) ** 0.5) / 2) ** 2


def root_of(rate: Any) -> Any:
    """The inverse of `rate_of`, which is close to the square root unless the rate is small."""
    return rate**0.5 - _SOFTNESS / (4 * rate**0.5)


@inlined
def _precision_and_slope(
    wavelet: Array, gradient: Array, information: Array
) -> tuple[float, float]:
    """The information and the gradient along a function. All three arrays start at its support."""
    precision = slope = 0.0
    for t in range(len(wavelet)):
        precision += information[t] * wavelet[t] * wavelet[t]
        slope += gradient[t] * wavelet[t]
    return precision, slope


@jit
def signal_of(basis: BasisFunctions, theta: Array) -> Array:
    """The inverse transform of `theta`. It skips the zeros, which are most of the coefficients."""
    signal = np.zeros(len(theta))
    for k in np.flatnonzero(theta):
        wavelet = basis.values[basis.starts[k] : basis.starts[k + 1]]
        support = signal[basis.first[k] :]
        for t in range(len(wavelet)):
            support[t] += theta[k] * wavelet[t]
    return signal


@inlined
def _draw_coefficient(
    odds: float, variance: float, precision: float, score: float, rng: np.random.Generator
) -> tuple[int, float]:
    """Draw a slab component, or -1 for the spike, and a value, under the quadratic likelihood.

    Infinite prior `odds` stand for a plain normal prior with this `variance`.
    """
    component = 1  # whose entry of SLAB_RATIOS is 1
    if math.isfinite(odds):
        component = tree_prior.draw_component(odds, variance, precision, score, rng.random())
    if component < 0:
        return component, 0.0
    variance *= SLAB_RATIOS[component]
    return component, tree_prior.draw_value(variance, precision, score, rng.standard_normal())


@jit
def _log_proposal_over_prior(
    value: float, odds: float, variance: float, precision: float, score: float
) -> float:
    """The log of the density of `_draw_coefficient` at `value`, divided by the prior's.

    This is the quadratic log likelihood minus the log of its integral over the prior, up to a
    constant that cancels in the acceptance ratio.
    """
    # The exponent of the widest component is factored out, so that no exponential overflows.
    widest_variance = variance * (SLAB_RATIOS[2] if math.isfinite(odds) else 1.0)
    widest = 0.5 * score**2 * widest_variance / (1 + precision * widest_variance)
    integral = 1 / math.sqrt(1 + precision * variance)
    if math.isfinite(odds):
        integral = math.exp(-widest)
        for c in range(3):
            shrink = 1 / (1 + precision * variance * SLAB_RATIOS[c])
            exponent = 0.5 * score**2 * variance * SLAB_RATIOS[c] * shrink
            integral += odds * SLAB_WEIGHTS[c] * math.sqrt(shrink) * math.exp(exponent - widest)
    return value * (score - 0.5 * precision * value) - widest - math.log(integral)


@inlined
def _conditional_prior(
    k: int, tree: Tree, state: TreeVariables, scales: CoefficientScales
) -> tuple[float, float]:
    """The prior odds of inclusion of ``theta[k]`` given the other indicators, and its variance.

    Entry 0 stands for the mean, which is always included. Entry k is the tree's detail k - 1.
    """
    if k == 0:
        return np.inf, scales.mean_sd**2
    odds = tree_prior.prior_odds(tree, k - 1, state.included, state.sparsity)
    return odds, state.slab_variance[tree.level[k - 1]] * scales.slab_unit**2


@jit
def _update_hyperparameters(
    tree: Tree, theta: Array, state: TreeVariables, slab_unit: float, rng: np.random.Generator
) -> None:
    """Copy `theta` into the slabs, then draw the levels' hyperparameters and the unused slabs."""
    included, slab, sparsity, slab_variance = state
    slab[:] = theta[1:]
    squares = (slab / slab_unit) ** 2
    component = np.full(len(slab), -1)
    for k in np.flatnonzero(included):
        scaled = squares[k] / slab_variance[tree.level[k]]
        component[k] = tree_prior.draw_component_given_slab(scaled, rng.random())
    tree_prior.update_levels(tree, component, squares, sparsity, slab_variance, rng)
    tree_prior.refill_slabs(tree, included, slab, slab_variance, np.full(len(slab), slab_unit), rng)


@jit
def sweep_normal(
    basis: BasisFunctions,
    tree: Tree,
    theta: Array,
    state: TreeVariables,
    scales: CoefficientScales,
    gradient: Array,
    information: Array,
    rng: np.random.Generator,
) -> None:
    """A Gibbs sweep for normal rows, which updates `theta`, `state` and `gradient` in place.

    At each place, `information` is the sum of its rows' precisions, and `gradient` is the sum of
    their precisions times their residuals.
    """
    for k in range(len(theta)):
        wavelet = basis.values[basis.starts[k] : basis.starts[k + 1]]
        local_gradient = gradient[basis.first[k] :]
        local_information = information[basis.first[k] :]
        precision, slope = _precision_and_slope(wavelet, local_gradient, local_information)
        odds, variance = _conditional_prior(k, tree, state, scales)
        score = slope + precision * theta[k]
        component, value = _draw_coefficient(odds, variance, precision, score, rng)
        if value != theta[k]:
            for t in range(len(wavelet)):
                local_gradient[t] -= (value - theta[k]) * local_information[t] * wavelet[t]
        theta[k] = value
        if k > 0:
            state.included[k - 1] = component >= 0
    _update_hyperparameters(tree, theta, state, scales.slab_unit, rng)


@inlined
def _fill_poisson_terms(
    signal: Array, counts: Array, repeats: Array, size: int, out: _PoissonTerms
) -> None:
    """Evaluate the link of `rate_of` and the likelihood's derivatives at `size` places."""
    sqrt_rate, gradient, information = out
    for t in range(size):
        length = math.sqrt(signal[t] * signal[t] + _SOFTNESS)
        sqrt_rate[t] = (signal[t] + length) / 2
        expected = repeats[t] * sqrt_rate[t] * sqrt_rate[t]
        log_rate_slope = 2 / length
        gradient[t] = log_rate_slope * (counts[t] - expected)
        information[t] = log_rate_slope * log_rate_slope * expected


@inlined
def _atanh_series(x: float) -> float:
    """The first five terms of the Taylor series of atanh(x)."""
    return x * (1 + x * x * (1 / 3 + x * x * (1 / 5 + x * x * (1 / 7 + x * x / 9))))


@inlined
def _poisson_log_ratio(new: Array, old: Array, counts: Array, repeats: Array, size: int) -> float:
    """The log likelihood ratio of `new` to `old` square roots of the rate, at `size` places.

    It uses ``log(new / old) = 2 atanh((new - old) / (new + old))``. The first loop takes the series
    for atanh, and so needs no logarithm. The second corrects the places where that is inaccurate.
    """
    total = 0.0
    for t in range(size):
        series = _atanh_series((new[t] - old[t]) / (new[t] + old[t]))
        total += 4 * counts[t] * series - repeats[t] * (new[t] - old[t]) * (new[t] + old[t])
    for t in range(size):
        # The factor on both sides skips zero counts, whose term has no logarithm.
        if counts[t] * abs(new[t] - old[t]) > _MAX_SERIES_ARGUMENT * counts[t] * (new[t] + old[t]):
            series = _atanh_series((new[t] - old[t]) / (new[t] + old[t]))
            total += 2 * counts[t] * (math.log(new[t] / old[t]) - 2 * series)
    return total


@inlined
def _copy_start(source: Array, target: Array, size: int) -> None:
    """Copy the first `size` entries."""
    for t in range(size):
        target[t] = source[t]


@jit
def sweep_counts(
    basis: BasisFunctions,
    tree: Tree,
    theta: Array,
    state: TreeVariables,
    scales: CoefficientScales,
    signal: Array,
    counts: Array,
    repeats: Array,
    rng: np.random.Generator,
) -> None:
    """A Metropolis-Hastings sweep for counts, which updates `theta`, `state` and `signal` in place.

    At each place, `signal` is the argument of `rate_of`, `counts` is the total count, and `repeats`
    is the number of observed rows.
    """
    places = len(signal)
    current = _PoissonTerms(np.empty(places), np.empty(places), np.empty(places))
    _fill_poisson_terms(signal, counts, repeats, places, current)
    # These workspaces are indexed from the start of the support of the function being updated.
    proposed = _PoissonTerms(np.empty(places), np.empty(places), np.empty(places))
    proposed_signal = np.empty(places)

    for k in range(len(theta)):
        wavelet = basis.values[basis.starts[k] : basis.starts[k + 1]]
        first = basis.first[k]
        size = len(wavelet)
        old = theta[k]
        precision, slope = _precision_and_slope(
            wavelet, current.gradient[first:], current.information[first:]
        )
        odds, variance = _conditional_prior(k, tree, state, scales)
        score = slope + precision * old
        component, value = _draw_coefficient(odds, variance, precision, score, rng)
        if value == old:
            continue
        log_ratio = -_log_proposal_over_prior(value, odds, variance, precision, score)

        # The reverse proposal expands the likelihood about the proposed value.
        local_signal = signal[first:]
        for t in range(size):
            proposed_signal[t] = local_signal[t] + (value - old) * wavelet[t]
        _fill_poisson_terms(proposed_signal, counts[first:], repeats[first:], size, proposed)
        precision, slope = _precision_and_slope(wavelet, proposed.gradient, proposed.information)
        score = slope + precision * value
        log_ratio += _log_proposal_over_prior(old, odds, variance, precision, score)
        log_ratio += _poisson_log_ratio(
            proposed.sqrt_rate, current.sqrt_rate[first:], counts[first:], repeats[first:], size
        )

        if log_ratio > -rng.standard_exponential():
            _copy_start(proposed_signal, local_signal, size)
            _copy_start(proposed.sqrt_rate, current.sqrt_rate[first:], size)
            _copy_start(proposed.gradient, current.gradient[first:], size)
            _copy_start(proposed.information, current.information[first:], size)
            theta[k] = value
            if k > 0:
                state.included[k - 1] = component >= 0
    _update_hyperparameters(tree, theta, state, scales.slab_unit, rng)

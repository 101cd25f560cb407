"""Draws of the factors and of the loadings, with each series' own trend and memory integrated out.

Conditional on those own paths, a series with little noise would fix the factors almost exactly.
Each function takes the series' `whitened` residuals over (series, row), which come from their
Kalman `filters`, and updates them in place to match what it has drawn.
"""

import numpy as np
from scipy import fft, signal
from scipy.sparse.linalg import LinearOperator, cg

from bayeswave.additive.panel.factors import Factors, FactorState
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.priors import Normal
from bayeswave.samplers.several_filters import KalmanFilters

# Conjugate gradients stop at this relative residual, where the total error is under a hundredth of
# a posterior sd.
_TOLERANCE = 1e-4
# They usually take ten to forty iterations. After this many the factors are left as they were.
_MOST_ITERATIONS = 500
# The polynomial 1, with a second term. With only one, lfilter would loop over the rows in Python.
_NO_DENOMINATOR = (1.0, 0.0)


def orthonormalised(vectors: Array) -> Array:
    """An orthonormal basis that spans some vectors. Both are over (vector, row)."""
    return np.asarray(np.linalg.qr(vectors.T).Q.T)


class FactorDirections:
    """The changes of one factor within the span of a `basis`, as `Directions` of `shared_move`.

    The directions are orthonormal in the factor's standardised shocks, so the prior of its
    coordinates along them is standard normal. `basis` is over (vector, row).
    """

    def __init__(self, factors: Factors, state: FactorState, factor: int, basis: Array) -> None:
        lag_polynomial = np.r_[1.0, -factors.lags[factor]]
        sds = factors.shock_sds(state)[factor]

        def standardised_shocks(paths: Array) -> Array:
            return np.asarray(signal.lfilter(lag_polynomial, _NO_DENOMINATOR, paths) / sds)

        directions = orthonormalised(standardised_shocks(basis))
        self.path = state.path[factor]
        self.columns = signal.lfilter([1.0], lag_polynomial, directions * sds)
        self.values = directions @ standardised_shocks(self.path)

    def change(self, changes: Array) -> None:
        """Move the chain's factor by these distances along the directions, in place."""
        self.path += changes @ self.columns


def draw_paths(
    factors: Factors,
    state: FactorState,
    filters: KalmanFilters,
    whitened: Array,
    rng: np.random.Generator,
) -> None:
    """Draw all factors at all rows from their joint normal conditional posterior.

    The method is that of Papandreou and Yuille (2010): add standard normal noise to the whitened
    residuals and to the standardised shocks, and solve the resulting least-squares problem. Here
    the unknown is the change of the paths, and the solver is preconditioned conjugate gradients.
    """
    loadings = factors.units * state.loading
    sds = factors.shock_sds(state)
    inverse_roots = _preconditioner(factors, state, filters)

    def as_paths(unknowns: Array) -> Array:
        """Paths over (factor, row), from the solver's preconditioned vector."""
        cosines = np.einsum("fjk,jf->kf", inverse_roots, unknowns.reshape(state.path.shape))
        return np.asarray(fft.idct(cosines, norm="ortho"))

    def times_transposed_design(residuals: Array, shocks: Array) -> Array:
        """Map whitened residuals and standardised shocks back to the solver's vector."""
        # The transpose of a lag polynomial is the same polynomial applied backwards in time.
        gradient = factors.shocks((shocks / sds)[:, ::-1])[:, ::-1]
        gradient += loadings.T @ filters.scores(residuals)
        return np.einsum("fjk,kf->jf", inverse_roots, fft.dct(gradient, norm="ortho")).ravel()

    def times_precision(unknowns: Array) -> Array:
        paths = as_paths(unknowns)
        shocks = factors.shocks(paths) / sds
        return times_transposed_design(filters.whiten(loadings @ paths), shocks)

    current_shocks = factors.shocks(state.path) / sds
    perturbed_residuals = whitened + rng.standard_normal(whitened.shape)
    perturbed_shocks = rng.normal(-current_shocks)
    right_side = times_transposed_design(perturbed_residuals, perturbed_shocks)
    precision = LinearOperator((len(right_side), len(right_side)), times_precision, dtype=float)
    solution, has_failed = cg(precision, right_side, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
    if not has_failed:
        change = as_paths(solution)
        state.path += change
        whitened -= filters.whiten(loadings @ change)


def _preconditioner(factors: Factors, state: FactorState, filters: KalmanFilters) -> Array:
    """The inverse Cholesky factor of the factors' approximate posterior precision, by frequency.

    Away from the ends, gaps and jumps the model is stationary, so that precision hardly links the
    different frequencies of a cosine transform. The result is over (frequency, factor, factor).
    """
    frequencies = np.pi * (np.arange(factors.rows) + 0.5) / factors.rows
    lag_operators = np.exp(-1j * np.outer([1, 2], frequencies))
    # The prior precision is the reciprocal of each autoregression's spectrum.
    prior_precision = np.abs((1 - factors.lags @ lag_operators) / state.scale[:, None]) ** 2
    loadings = factors.units * state.loading
    loading_products = loadings[:, :, None] * loadings[:, None, :]
    data_precision = np.tensordot(filters.information(frequencies).T, loading_products, 1)
    precision = data_precision + prior_precision.T[..., None] * np.eye(len(state.scale))
    return np.linalg.inv(np.linalg.cholesky(precision))


def draw_loadings(
    columns: Array,
    loadings: Array,
    prior_mean: Array,
    prior_variance: Array,
    whitened: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw new loadings, by one Bayesian linear regression for each series.

    `columns` holds the whitened regressors, over (series, factor, row). The current `loadings`, the
    parameters of their independent normal priors and the result are over (series, factor).
    """
    prior_precision = np.eye(loadings.shape[1]) / prior_variance[..., None]
    precision = columns @ columns.swapaxes(1, 2) + prior_precision
    scores = (columns @ whitened[..., None])[..., 0] + (prior_mean - loadings) / prior_variance
    # If noise ~ Normal(0, precision), then solve(precision, scores + noise) has the mean and the
    # covariance of the change to a posterior draw.
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*loadings.shape, 1))
    changes = np.linalg.solve(precision, scores[..., None] + noise)
    whitened -= (changes.swapaxes(1, 2) @ columns)[:, 0]
    return np.asarray(loadings + changes[..., 0])


def rescale_factors(
    factors: Factors,
    state: FactorState,
    filters: KalmanFilters,
    whitened: Array,
    rng: np.random.Generator,
) -> None:
    """Non-centred Metropolis update of each factor's scale.

    The scale and the factor's ordinary shocks are multiplied by one number, and its jumps stay as
    they are. If each were only updated given the other, a small factor could hardly grow.
    """
    prior = factors.scale_prior
    without_jumps = factors.paths(factors.shocks(state.path) * ~factors.is_jump(state.jumps))
    for k in rng.permutation(len(state.scale)):
        loadings = factors.units[:, k] * state.loading[:, k]
        column = filters.whiten(np.outer(loadings, without_jumps[k]))
        score = np.sum(column * whitened)
        information = np.sum(column**2)
        prior_of_log = Normal(prior.mu[k] - np.log(state.scale[k]), prior.sigma[k])
        multiplier = _move_multiplier(score, information, prior_of_log, rng)
        state.scale[k] *= multiplier
        state.path[k] += (multiplier - 1) * without_jumps[k]
        whitened -= (multiplier - 1) * column


def _move_multiplier(
    score: float, information: float, prior_of_log: Normal, rng: np.random.Generator
) -> float:
    """Metropolis steps for a positive multiplier of a regression column, starting from one.

    `score` and `information` are the slope and the curvature of its quadratic log likelihood there.
    """

    def log_density(log_multiplier: Array) -> Array:
        change = np.expm1(log_multiplier)
        log_likelihood = change * (score - change * information / 2)
        return np.asarray(log_likelihood + prior_of_log.log_density(log_multiplier))

    return float(np.exp(move_each(log_density, np.zeros(()), rng)))

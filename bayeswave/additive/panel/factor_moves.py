"""Draws of the factors and of all loadings, with every series' own paths integrated out.

A series whose own noise is small would otherwise hold the factors in place, through its trend or
its memory. Each move takes the series' `whitened` residuals over (series, row), which follow.
"""

import numpy as np
from scipy import fft, signal
from scipy.sparse.linalg import LinearOperator, cg

from bayeswave.additive.panel.factors import Factors, FactorState
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Normal, move_each
from bayeswave.samplers.several_filters import Filters

# Conjugate gradients stop at this relative residual, which is under a hundredth of a posterior sd
# in all. They usually take ten to forty steps. After so many the factors are left where they were.
_TOLERANCE, _MOST_STEPS = 1e-4, 500
# With a denominator of one term, lfilter would loop over the rows in Python.
_UNIT = (1.0, 0.0)


class FactorDirections:
    """The directions of factor k that stay within a `basis`, as `shared_move.Directions`."""

    def __init__(self, factors: Factors, state: FactorState, k: int, basis: Array) -> None:
        self.path = state.path[k]
        polynomial, sd = np.r_[1.0, -factors.lags[k]], factors.shock_sds(state)[k]
        waves = np.linalg.qr((signal.lfilter(polynomial, _UNIT, basis) / sd).T)[0].T
        self.columns = signal.lfilter([1.0], polynomial, waves * sd)
        self.values = waves @ (signal.lfilter(polynomial, _UNIT, self.path) / sd)

    def change(self, changes: Array) -> None:
        """Move the factor so far along the directions."""
        self.path += changes @ self.columns


def draw_paths(
    factors: Factors,
    state: FactorState,
    filters: Filters,
    whitened: Array,
    rng: np.random.Generator,
) -> None:
    """Draw all factors at once, by solving their perturbed normal equations.

    That is the method of Papandreou and Yuille (2010). Away from ends, gaps and jumps the
    equations are nearly diagonal among cosines, which preconditions conjugate gradients.
    """
    loadings, scale, shape = factors.units * state.loading, state.scale[:, None], state.path.shape
    sds = factors.shock_sds(state)
    frequencies = np.pi * (np.arange(factors.rows) + 0.5) / factors.rows
    turns = np.exp(-1j * np.outer([1, 2], frequencies))
    of_prior = np.abs((1 - factors.lags @ turns) / scale) ** 2
    pairs = loadings[:, :, None] * loadings[:, None, :]
    precision = np.tensordot(filters.information(frequencies).T, pairs, 1)
    root = np.linalg.inv(np.linalg.cholesky(precision + of_prior.T[..., None] * np.eye(shape[0])))

    def as_paths(standard: Array) -> Array:
        return np.asarray(
            fft.idct(np.einsum("fjk,jf->kf", root, standard.reshape(shape)), norm="ortho")
        )

    def gradient(of_series: Array, of_shocks: Array) -> Array:
        """In the preconditioned variables, from whitened residuals and standardised shocks."""
        in_paths = factors.shocks((of_shocks / sds)[:, ::-1])[:, ::-1]
        in_paths += loadings.T @ filters.scores(of_series)
        return np.einsum("fjk,kf->jf", root, fft.dct(in_paths, norm="ortho")).ravel()

    def times_precision(standard: Array) -> Array:
        paths = as_paths(standard)
        shocks = factors.shocks(paths) / sds
        return gradient(filters.whiten(loadings @ paths), shocks)

    shocks = factors.shocks(state.path) / sds
    right = gradient(whitened + rng.standard_normal(whitened.shape), rng.normal(-shocks))
    operator = LinearOperator((len(right), len(right)), times_precision, dtype=float)
    solution, has_failed = cg(operator, right, rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    if not has_failed:
        state.path += (change := as_paths(solution))
        whitened -= filters.whiten(loadings @ change)


def draw_loadings(
    columns: Array,
    loadings: Array,
    prior: tuple[Array, Array],
    whitened: Array,
    rng: np.random.Generator,
) -> Array:
    """New loadings over (series, source), on whitened `columns` over (series, source, row).

    `prior` holds their normal priors' means and variances.
    """
    mean, variance = (np.broadcast_to(own, loadings.shape) for own in prior)
    precision = columns @ columns.swapaxes(1, 2) + np.eye(loadings.shape[1]) / variance[..., None]
    scores = (columns @ whitened[..., None])[..., 0] + (mean - loadings) / variance
    # The sum of the score and a draw with the precision's covariance, solved, is a posterior draw.
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*loadings.shape, 1))
    changes = np.linalg.solve(precision, scores[..., None] + noise)
    whitened -= (changes.swapaxes(1, 2) @ columns)[:, 0]
    return np.asarray(loadings + changes[..., 0])


def stretch(
    factors: Factors,
    state: FactorState,
    filters: Filters,
    whitened: Array,
    rng: np.random.Generator,
) -> None:
    """Multiply each factor's scale and its ordinary shocks by one number.

    A small factor could not grow otherwise.
    """
    prior = factors.scale_prior
    ordinary = factors.paths(factors.shocks(state.path) * ~factors.jumping(state.jumps))
    for k in rng.permutation(len(state.scale)):
        added = filters.whiten(np.outer(factors.units[:, k] * state.loading[:, k], ordinary[k]))
        of_step = Normal(prior.mu[k] - np.log(state.scale[k]), prior.sigma[k])
        growth = _growth(np.sum(added * whitened), np.sum(added**2), of_step, rng)
        state.scale[k] *= growth
        state.path[k] += (growth - 1) * ordinary[k]
        whitened -= (growth - 1) * added


def _growth(score: float, information: float, of_log: Normal, rng: np.random.Generator) -> float:
    """A factor on a column, from the score and the information at a factor of one."""

    def log_density(step: Array) -> Array:
        gain = np.expm1(step) * (score - np.expm1(step) * information / 2)
        return np.asarray(gain + of_log.log_density(step))

    return float(np.exp(move_each(log_density, np.zeros(()), rng)))

"""Updates of the factors that leave what they add to each series unchanged.

The likelihood is then unchanged too, so each acceptance ratio involves only the prior. Some update
the hyperparameters. The others move along directions that the likelihood does not identify: the
scale of a factor against its loadings, a rotation of two factors, and their order.
"""

from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayeswave.additive.panel import jump_moves
from bayeswave.additive.panel.factors import AGREEMENT, Factors, FactorState
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, move_each
from bayeswave.samplers.priors import LogNormal


def move(factors: Factors, state: FactorState, rng: np.random.Generator) -> None:
    """Make each of this module's updates once, in place."""
    shocks = factors.shocks(state.path)
    if factors.jumps is not None:
        jump_moves.move_timing(factors.jumps, state, shocks, rng)
    is_jump = factors.is_jump(state.jumps)
    state.scale = _move_scales(state.scale, factors.scale_prior, shocks, ~is_jump, rng)
    if factors.jumps is not None:
        state.jumps["jump_scale"] = _move_scales(
            state.jumps["jump_scale"], factors.jumps.scale_prior, shocks, is_jump, rng
        )
    _trade_scales_with_loadings(factors, state, rng)

    firsts = np.flatnonzero(factors.is_first)
    for later in np.flatnonzero(~factors.is_first):
        first_of_its_kind = firsts[firsts < later][-1]
        _rotate(factors, state, [first_of_its_kind, later], rng)
    for pair in map(list, pairwise(firsts)):
        if not is_jump[pair].any():
            _swap_kinds(factors, state, pair, rng)
    _move_agreements(factors, state, rng)


def _move_scales(
    scales: Array, prior: LogNormal, shocks: Array, has_scale: Array, rng: np.random.Generator
) -> Array:
    """Metropolis update of one sd for each factor, given the shocks that have that sd.

    `has_scale` marks those among all the `shocks`, over (factor, row).
    """
    counts = has_scale.sum(axis=1)
    squares = np.sum(has_scale * shocks**2, axis=1)

    def log_density(log_scales: Array) -> Array:
        log_likelihood = -counts * log_scales - squares / np.exp(2 * log_scales) / 2
        return np.asarray(log_likelihood + prior.log_density(log_scales))

    return np.exp(move_each(log_density, np.log(scales), rng))


def _move_agreements(factors: Factors, state: FactorState, rng: np.random.Generator) -> None:
    """Metropolis update of each first factor's agreement, given its loadings."""
    loadings = state.loading[:, np.flatnonzero(factors.is_first)]

    def log_density(log_odds: Array) -> Array:
        mean = np.sqrt(expit(log_odds))
        variance = expit(-log_odds)
        squares = np.sum((loadings - mean) ** 2, axis=0)
        log_likelihood = -(squares / variance + len(loadings) * np.log(variance)) / 2
        return np.asarray(log_likelihood + AGREEMENT.log_density(log_odds))

    state.agreement = expit(move_each(log_density, logit(state.agreement), rng))


def _trade_scales_with_loadings(
    factors: Factors, state: FactorState, rng: np.random.Generator
) -> None:
    """Multiply each factor and its scales by a number, and divide its loadings by the same."""
    mean, variance = factors.loading_prior(state.agreement)

    def log_density(log_multipliers: Array) -> Array:
        loadings = state.loading / np.exp(log_multipliers)
        squares = np.sum((loadings - mean) ** 2, axis=0) / variance
        of_scales = factors.scale_prior.log_density(np.log(state.scale) + log_multipliers)
        if factors.jumps is not None:
            log_jump_scales = np.log(state.jumps["jump_scale"]) + log_multipliers
            of_scales += factors.jumps.scale_prior.log_density(log_jump_scales)
        # The path's Jacobian cancels with its own density, which leaves that of the loadings.
        log_jacobian = -len(loadings) * log_multipliers
        return np.asarray(of_scales - squares / 2 + log_jacobian)

    multipliers = np.exp(move_each(log_density, np.zeros(len(mean)), rng))
    state.scale = state.scale * multipliers
    state.loading = state.loading / multipliers
    state.path = state.path * multipliers[:, None]
    if factors.jumps is not None:
        state.jumps["jump_scale"] = state.jumps["jump_scale"] * multipliers


def _rotate(
    factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator
) -> None:
    """Rotate two standardised factors of one kind, and their loadings, by a Metropolis angle.

    The prior of their ordinary shocks is invariant, so only the loadings and the jumps enter the
    acceptance ratio.
    """
    mean, variance = factors.loading_prior(state.agreement)
    scale = state.scale[pair]
    loadings = state.loading[:, pair] * scale  # on the factors divided by their scales
    jump_rows = factors.is_jump(state.jumps)[pair[0]]  # factors of one kind jump together
    jumps = factors.shocks(state.path)[pair][:, jump_rows] / scale[:, None]
    jump_sds = factors.shock_sds(state)[pair][:, jump_rows] / scale[:, None]

    def log_density(angle: Array) -> Array:
        rotation = _rotation(angle)
        loading_squares = np.sum((loadings @ rotation / scale - mean[pair]) ** 2 / variance[pair])
        jump_squares = np.sum((rotation.T @ jumps / jump_sds) ** 2)
        return np.asarray(-(loading_squares + jump_squares) / 2)

    rotation = _rotation(move_each(log_density, np.zeros(()), rng))
    state.loading[:, pair] = loadings @ rotation / scale
    state.path[pair] = scale[:, None] * (rotation.T @ (state.path[pair] / scale[:, None]))


def _rotation(angle: Any) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _swap_kinds(
    factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator
) -> None:
    """Propose that the first factors of two kinds exchange their paths and their loadings.

    A pattern among the series that was assigned to the wrong kind could hardly leave it in small
    steps. Neither factor may have a jump. The Jacobians of the rescalings cancel.
    """
    swapped = pair[::-1]
    # The kinds have different units. The path takes their mean ratio, and the loadings the rest.
    unit_ratios = factors.units[:, swapped] / factors.units[:, pair]
    mean_ratio = np.exp(np.log(unit_ratios).mean(axis=0))
    proposal = deepcopy(state)
    proposal.path[pair] = mean_ratio[:, None] * state.path[swapped]
    proposal.loading[:, pair] = state.loading[:, swapped] * unit_ratios / mean_ratio
    among_firsts = np.cumsum(factors.is_first)[pair] - 1
    proposal.agreement[among_firsts] = state.agreement[among_firsts[::-1]]
    # A path has other shocks under the other kind's lags. Its scale changes as their norm does.
    norms = np.linalg.norm(factors.shocks(state.path), axis=1)
    proposed_norms = np.linalg.norm(factors.shocks(proposal.path), axis=1)
    proposal.scale[pair] = state.scale[swapped] * proposed_norms[pair] / norms[swapped]

    def log_prior(candidate: FactorState) -> float:
        """Omits the agreements and the standardised shocks' squares, which only change places."""
        mean, variance = factors.loading_prior(candidate.agreement)
        log_scales = np.log(candidate.scale)
        of_scales = np.sum(factors.scale_prior.log_density(log_scales) - factors.rows * log_scales)
        return float(of_scales - np.sum((candidate.loading - mean) ** 2 / variance) / 2)

    if accepts(log_prior(proposal) - log_prior(state), rng):
        vars(state).update(vars(proposal))

"""Moves that only the factors' prior judges. What they add to each series stays as it is."""

from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayeswave.additive.panel import jump_moves
from bayeswave.additive.panel.factors import AGREEMENT, Factors, FactorState
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal, accepts, move_each


def move(factors: Factors, state: FactorState, rng: np.random.Generator) -> None:
    """Move the scales and the agreements; and change how the factors divide their work."""
    shocks = factors.shocks(state.path)
    if factors.jumps is not None:
        jump_moves.move_timing(factors.jumps, state, shocks, rng)
    jumping = factors.jumping(state.jumps)
    state.scale = _moved_scales(state.scale, factors.scale_prior, shocks, ~jumping, rng)
    if factors.jumps is not None:
        scales, prior = state.jumps["jump_scale"], factors.jumps.scale_prior
        state.jumps["jump_scale"] = _moved_scales(scales, prior, shocks, jumping, rng)
    _trade_scales_with_loadings(factors, state, rng)
    firsts = np.flatnonzero(factors.is_first)
    for later in np.flatnonzero(~factors.is_first):
        _rotate(factors, state, [firsts[firsts < later][-1], later], rng)
    for pair in pairwise(firsts):
        if not jumping[list(pair)].any():
            _swap(factors, state, list(pair), rng)

    def of_agreement(odds: Array) -> Array:
        misfit = np.sum((state.loading[:, firsts] - np.sqrt(expit(odds))) ** 2, axis=0)
        density = -(misfit / expit(-odds) + len(state.loading) * np.log(expit(-odds))) / 2
        return np.asarray(density + AGREEMENT.log_density(odds))

    state.agreement = expit(move_each(of_agreement, logit(state.agreement), rng))


def _moved_scales(
    scales: Array, prior: LogNormal, shocks: Array, which: Array, rng: np.random.Generator
) -> Array:
    """Each factor's sd of some of its shocks. `which` marks those, over (factor, row)."""
    counts, squares = which.sum(axis=1), np.sum(which * shocks**2, axis=1)

    def log_density(logs: Array) -> Array:
        return np.asarray(-counts * logs - squares / np.exp(2 * logs) / 2 + prior.log_density(logs))

    return np.exp(move_each(log_density, np.log(scales), rng))


def _trade_scales_with_loadings(
    factors: Factors, state: FactorState, rng: np.random.Generator
) -> None:
    """Multiply each factor and its scales by a number, and divide its loadings by the same."""
    mean, variance = factors.loading_prior(state.agreement)

    def log_density(steps: Array) -> Array:
        misfit = np.sum((state.loading / np.exp(steps) - mean) ** 2, axis=0) / variance
        of_scale = factors.scale_prior.log_density(np.log(state.scale) + steps)
        if factors.jumps is not None:
            logs = np.log(state.jumps["jump_scale"]) + steps
            of_scale += factors.jumps.scale_prior.log_density(logs)
        return np.asarray(of_scale - misfit / 2 - len(state.loading) * steps)

    growth = np.exp(move_each(log_density, np.zeros(len(mean)), rng))
    state.scale, state.loading = state.scale * growth, state.loading / growth
    state.path = state.path * growth[:, None]
    if factors.jumps is not None:
        state.jumps["jump_scale"] = state.jumps["jump_scale"] * growth


def _rotate(
    factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator
) -> None:
    """Mix two factors of one kind. Only the priors of their loadings and jumps tell them apart."""
    mean, variance = (own[pair] for own in factors.loading_prior(state.agreement))
    scale, loadings = state.scale[pair], state.loading[:, pair] * state.scale[pair]
    at_jumps = factors.jumping(state.jumps)[pair[0]]
    jumps = factors.shocks(state.path)[pair][:, at_jumps] / scale[:, None]
    jump_sds = factors.shock_sds(state)[pair][:, at_jumps] / scale[:, None]

    def turn(angle: Any) -> Array:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def log_density(angle: Array) -> Array:
        rotation = turn(angle)
        misfit = np.sum((loadings @ rotation / scale - mean) ** 2 / variance)
        return np.asarray(-(misfit + np.sum((rotation.T @ jumps / jump_sds) ** 2)) / 2)

    rotation = turn(move_each(log_density, np.zeros(()), rng))
    state.loading[:, pair] = loadings @ rotation / scale
    state.path[pair] = scale[:, None] * (rotation.T @ (state.path[pair] / scale[:, None]))


def _swap(factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator) -> None:
    """Let the first factors of two kinds take each other's places. Neither has any jump.

    A pattern among the series that has gone to the wrong kind could hardly leave it bit by bit.
    Each scale changes as the size of its path's shocks does. The Jacobians cancel.
    """
    other, ratios = pair[::-1], factors.units[:, pair[::-1]] / factors.units[:, pair]
    typical, places = np.exp(np.log(ratios).mean(axis=0)), np.cumsum(factors.is_first)[pair] - 1
    new = deepcopy(state)
    new.path[pair] = typical[:, None] * state.path[other]
    new.loading[:, pair] = state.loading[:, other] * ratios / typical
    new.agreement[places] = state.agreement[places[::-1]]
    before, after = (np.linalg.norm(factors.shocks(own.path), axis=1) for own in (state, new))
    new.scale[pair] = state.scale[other] * after[pair] / before[other]

    def log_density(own: FactorState) -> float:
        """But for the standardised shocks' squares and the agreements, which only change places."""
        (mean, variance), logs = factors.loading_prior(own.agreement), np.log(own.scale)
        of_scales = np.sum(factors.scale_prior.log_density(logs) - factors.rows * logs)
        return float(of_scales - np.sum((own.loading - mean) ** 2 / variance) / 2)

    if accepts(log_density(new) - log_density(state), rng):
        vars(state).update(vars(new))

"""Moves that only the factors' prior judges. What they add to each series stays as it is."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayeswave.additive.panel.factors import AGREEMENT, Factors, FactorState
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import accepts, move_each


def move(factors: Factors, state: FactorState, rng: np.random.Generator) -> None:
    """Move the scales and the agreements; and change how the factors divide their work."""
    squares = np.sum(factors.shocks(state.path) ** 2, axis=1)

    def of_scale(logs: Array) -> Array:
        density = -factors.rows * logs - squares / np.exp(2 * logs) / 2
        return np.asarray(density + factors.scale_prior.log_density(logs))

    state.scale = np.exp(move_each(of_scale, np.log(state.scale), rng))
    _trade_scales_with_loadings(factors, state, rng)
    firsts = np.flatnonzero(factors.is_first)
    for later in np.flatnonzero(~factors.is_first):
        _rotate(factors, state, [firsts[firsts < later][-1], later], rng)
    for pair in pairwise(firsts):
        _swap(factors, state, list(pair), rng)

    def of_agreement(odds: Array) -> Array:
        misfit = np.sum((state.loading[:, firsts] - np.sqrt(expit(odds))) ** 2, axis=0)
        density = -(misfit / expit(-odds) + len(state.loading) * np.log(expit(-odds))) / 2
        return np.asarray(density + AGREEMENT.log_density(odds))

    state.agreement = expit(move_each(of_agreement, logit(state.agreement), rng))


def _trade_scales_with_loadings(
    factors: Factors, state: FactorState, rng: np.random.Generator
) -> None:
    """Multiply each factor and its scale by a number, and divide its loadings by the same."""
    mean, variance = factors.loading_prior(state.agreement)

    def log_density(steps: Array) -> Array:
        misfit = np.sum((state.loading / np.exp(steps) - mean) ** 2, axis=0) / variance
        of_scale = factors.scale_prior.log_density(np.log(state.scale) + steps)
        return np.asarray(of_scale - misfit / 2 - len(state.loading) * steps)

    growth = np.exp(move_each(log_density, np.zeros(len(mean)), rng))
    state.scale, state.loading = state.scale * growth, state.loading / growth
    state.path = state.path * growth[:, None]


def _rotate(
    factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator
) -> None:
    """Mix two factors of one kind. Only the prior of their loadings tells them apart."""
    mean, variance = (own[pair] for own in factors.loading_prior(state.agreement))
    scale, loadings = state.scale[pair], state.loading[:, pair] * state.scale[pair]

    def turn(angle: Any) -> Array:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    def log_density(angle: Array) -> Array:
        return np.asarray(-np.sum((loadings @ turn(angle) / scale - mean) ** 2 / variance) / 2)

    rotation = turn(move_each(log_density, np.zeros(()), rng))
    state.loading[:, pair] = loadings @ rotation / scale
    state.path[pair] = scale[:, None] * (rotation.T @ (state.path[pair] / scale[:, None]))


def _swap(factors: Factors, state: FactorState, pair: list[Any], rng: np.random.Generator) -> None:
    """Let the first factors of two kinds take each other's places.

    A pattern among the series that has gone to the wrong kind could hardly leave it bit by bit.
    Each scale changes as the size of its path's shocks does. The Jacobians cancel.
    """
    other, ratios = pair[::-1], factors.units[:, pair[::-1]] / factors.units[:, pair]
    typical, places = np.exp(np.log(ratios).mean(axis=0)), np.cumsum(factors.is_first)[pair] - 1
    new = FactorState(**{name: own.copy() for name, own in vars(state).items()})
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

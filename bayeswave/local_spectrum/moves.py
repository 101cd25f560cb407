"""The compiled moves of the local spectrum's sampler.

`hamiltonian` moves all cosine terms at once. `transport_terms` maps them to new hyperparameters,
for a joint Metropolis update. Both rest on one approximation: since the cosines are orthonormal,
the likelihood has about the same information matrix for the terms of every cosine, and none between
cosines.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import BlockPeriodogram, log_likelihood


class SpectrumHyperparameters(NamedTuple):
    """The roughness and the level correlation of one kind of entry."""

    roughness: float
    correlation: float


class WhitenedAxes(NamedTuple):
    """Axes for one cosine's terms, in which the prior is standard and the information diagonal.

    Attributes
    ----------
    directions
        Over (level and entry, axis). It turns a position on the axes into terms.
    inverse
        It turns terms into a position on the axes.
    information
        The likelihood's information along each axis.
    """

    directions: Array
    inverse: Array
    information: Array


def whitened_axes(prior_root: Array, information: Array) -> WhitenedAxes:
    """Diagonalise together a prior covariance, given by its root, and an information matrix."""
    values, vectors = np.linalg.eigh(prior_root.T @ information @ prior_root)
    directions = prior_root @ vectors
    return WhitenedAxes(directions, np.linalg.inv(directions), np.maximum(values, 0))


@jit
def hamiltonian(
    data: BlockPeriodogram,
    terms: Array,
    constant: WhitenedAxes,
    varying: WhitenedAxes,
    step_size: float,
    leapfrog_steps: int,
    rng: np.random.Generator,
) -> tuple[Array, float, bool]:
    """One Hamiltonian update. Returns the terms, their log likelihood, and whether they moved.

    `constant` has the axes of the constant terms, and `varying` those of the first cosine. The
    cosine of order k has k^2 times the first one's prior precision, so it can use the same axes.
    The mass matrix is the approximate posterior precision, which in these axes is diagonal, even
    though neighbouring levels and entries are strongly correlated.
    """
    axes, orders = len(varying.information), terms.shape[2]
    position = _transform(constant.inverse, varying.inverse, terms.reshape(axes, orders))
    constant_transposed = constant.directions.T.copy()
    varying_transposed = varying.directions.T.copy()
    prior_precision = np.empty(orders)
    inverse_mass = np.empty((axes, orders))
    momentum = np.empty((axes, orders))
    for k in range(orders):
        prior_precision[k] = max(k, 1) ** 2
        information = constant.information if k == 0 else varying.information
        for a in range(axes):
            mass = prior_precision[k] + information[a]
            inverse_mass[a, k] = 1 / mass
            momentum[a, k] = math.sqrt(mass) * rng.standard_normal()

    proposal = terms
    initial_log_lik = log_lik = initial_energy = 0.0
    for step in range(leapfrog_steps + 1):
        log_lik, gradient = log_likelihood(data, proposal, True)
        force = _transform(constant_transposed, varying_transposed, gradient.reshape(axes, orders))
        if step == 0:
            initial_log_lik = log_lik
            initial_energy = _gaussian_energy(position, momentum, prior_precision, inverse_mass)
            initial_energy -= log_lik
        # A trajectory begins and ends with half a step of the momentum.
        momentum_step = step_size if 0 < step < leapfrog_steps else step_size / 2
        position_step = step_size if step < leapfrog_steps else 0.0
        for a in range(axes):
            for k in range(orders):
                net_force = force[a, k] - prior_precision[k] * position[a, k]
                momentum[a, k] += momentum_step * net_force
                position[a, k] += position_step * inverse_mass[a, k] * momentum[a, k]
        stacked_terms = _transform(constant.directions, varying.directions, position)
        proposal = stacked_terms.reshape(terms.shape)

    final_energy = _gaussian_energy(position, momentum, prior_precision, inverse_mass) - log_lik
    if math.log(rng.random()) < initial_energy - final_energy:
        return proposal, log_lik, True
    return terms, initial_log_lik, False


@jit
def _transform(constant: Array, varying: Array, values: Array) -> Array:
    """Multiply the first column of `values` by `constant`, and the other columns by `varying`."""
    out = np.dot(varying, values)
    for a in range(len(out)):
        total = 0.0
        for b in range(len(out)):
            total += constant[a, b] * values[b, 0]
        out[a, 0] = total
    return out


@jit
def _gaussian_energy(
    position: Array, momentum: Array, prior_precision: Array, inverse_mass: Array
) -> float:
    """The prior's potential energy plus the kinetic energy: all but the likelihood's part."""
    total = 0.0
    for a in range(len(position)):
        for k in range(len(prior_precision)):
            potential = prior_precision[k] * position[a, k] ** 2
            kinetic = inverse_mass[a, k] * momentum[a, k] ** 2
            total += potential + kinetic
    return total / 2


@jit
def transport_terms(
    terms: Array,
    entries: Array,
    information: Array,
    old: SpectrumHyperparameters,
    new: SpectrumHyperparameters,
) -> tuple[Array, float]:
    """Map the non-constant terms of `entries` from the `old` hyperparameters to the `new`.

    Across levels, one entry's terms of one order have about the posterior precision R R' =
    information + prior precision. The map keeps R' terms fixed. So terms that the data determine
    hardly move, and the others scale with their prior. `information` is over (entry, level, level).

    Returns the new terms, and the log of the ratio of their prior densities times the Jacobian.
    """
    levels, orders = terms.shape[0], terms.shape[2] - 1
    out = terms.copy()
    log_ratio = 0.0
    old_precision = _ar1_precision(levels, old)
    new_precision = _ar1_precision(levels, new)
    for e in entries:
        old_root = _posterior_roots(information[e], old_precision, orders)
        new_root = _posterior_roots(information[e], new_precision, orders)
        for k in range(orders):
            # Solve new_root' out = old_root' terms by back substitution.
            jacobian = 1.0
            for j in range(levels - 1, -1, -1):
                total = old_root[j, j, k] * terms[j, e, k + 1]
                for i in range(j + 1, levels):
                    old_part = old_root[i, j, k] * terms[i, e, k + 1]
                    new_part = new_root[i, j, k] * out[i, e, k + 1]
                    total += old_part - new_part
                out[j, e, k + 1] = total / new_root[j, j, k]
                jacobian *= old_root[j, j, k] / new_root[j, j, k]
            log_ratio += math.log(jacobian)
        log_ratio += _log_prior(out[:, e, 1:], new) - _log_prior(terms[:, e, 1:], old)
    return out, log_ratio


@jit
def _ar1_precision(levels: int, hyperparameters: SpectrumHyperparameters) -> Array:
    """The tridiagonal prior precision of the first cosine's terms, over (level, level)."""
    roughness, correlation = hyperparameters
    innovation_precision = 1 / (roughness**2 * (1 - correlation**2))
    out = np.zeros((levels, levels))
    for j in range(levels):
        neighbours = min(j + 1, levels - 1) - max(j - 1, 0)
        out[j, j] = innovation_precision * (1 + correlation**2 * (neighbours - 1))
        if j > 0:
            out[j, j - 1] = out[j - 1, j] = -innovation_precision * correlation
    return out


@jit
def _posterior_roots(information: Array, prior_precision: Array, orders: int) -> Array:
    """The Cholesky factors of information + order^2 * prior_precision, for the orders from 1.

    They are over (level, level, order), so that the innermost loops run over the orders.
    """
    levels = len(prior_precision)
    out = np.zeros((levels, levels, orders))
    for i in range(levels):
        for j in range(i + 1):
            element = out[i, j]
            for k in range(orders):
                element[k] = information[i, j] + (k + 1) ** 2 * prior_precision[i, j]
            for m in range(j):
                for k in range(orders):
                    element[k] -= out[i, m, k] * out[j, m, k]
            for k in range(orders):
                element[k] = math.sqrt(element[k]) if i == j else element[k] / out[j, j, k]
    return out


@jit
def _log_prior(terms: Array, hyperparameters: SpectrumHyperparameters) -> float:
    """The log prior, up to a constant, of one entry's terms over (level, order from 1)."""
    roughness, correlation = hyperparameters
    levels, orders = terms.shape
    squares = 0.0
    for k in range(orders):
        innovation_squares = terms[0, k] ** 2
        for j in range(1, levels):
            innovation = terms[j, k] - correlation * terms[j - 1, k]
            innovation_squares += innovation**2 / (1 - correlation**2)
        squares += (k + 1) ** 2 * innovation_squares
    half_log_det = levels * math.log(roughness) + (levels - 1) * math.log(1 - correlation**2) / 2
    return -squares / (2 * roughness**2) - orders * half_log_det

"""The likelihood of block-averaged periodograms, and Hamiltonian moves on it.

A spectral matrix is L L', where row p of L is exp(a_p) times the unit vector along
(theta_p1, ..., 1). Its entries lie row by row, with a_p in the diagonal's place.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers.small_matrices import backward, cholesky, forward

_LEAPS = 24


class Blocks(NamedTuple):
    """The periodogram's means over (level, block, channel, channel), and what each is worth.

    `cosines` is over (term, block), `centre` over (level, entry), and `mixing` is A.
    """

    means: Array
    freedom: Array
    mixing: Array
    cosines: Array
    centre: Array


@jit
def factors(entries: Array, channels: int) -> Array:
    """L over (item, channel, channel), from entries over (item, entry)."""
    out = np.zeros((len(entries), channels, channels))
    for i in range(len(entries)):
        for p in range(channels):
            first, norm = p * (p + 1) // 2, 1.0
            for q in range(p):
                norm += entries[i, first + q] ** 2
            out[i, p, p] = math.exp(entries[i, first + p]) / math.sqrt(norm)
            for q in range(p):
                out[i, p, q] = out[i, p, p] * entries[i, first + q]
    return out


@jit
def log_likelihood(data: Blocks, terms: Array) -> tuple[float, Array]:
    """The value and the gradient, for cosine terms over (level, entry, term)."""
    levels, count, size = terms.shape
    blocks, n = data.means.shape[1:3]
    paths = (terms.reshape(-1, size) @ data.cosines).reshape(levels, count, blocks)
    entries = (
        (paths + data.centre.reshape(levels, count, 1)).transpose(0, 2, 1).copy().reshape(-1, count)
    )
    root = factors(entries, n)
    spectrum = np.zeros((len(root), n, n))
    for i in range(len(root)):
        for p in range(n):
            for q in range(p + 1):
                for k in range(q + 1):
                    spectrum[i, p, q] += root[i, p, k] * root[i, q, k]
    slope = (data.mixing @ spectrum.reshape(levels, -1)).reshape(-1, n, n)
    means, freedom = data.means.reshape(-1, n, n), data.freedom.ravel()
    total = 0.0
    factor = np.empty((n, n))
    inverse = np.empty((n, n))
    product = np.empty((n, n))
    unit = np.empty(n)
    for i in range(len(root)):
        for p in range(n):
            for q in range(p + 1):
                factor[p, q] = slope[i, p, q]
        total -= freedom[i] * cholesky(factor, n)
        for p in range(n):
            for q in range(n):
                unit[q] = p == q
            forward(factor, unit, n)
            backward(factor, unit, n)
            for q in range(n):
                inverse[p, q] = unit[q]
        for p in range(n):
            for q in range(n):
                product[p, q] = 0.0
                for k in range(n):
                    product[p, q] += inverse[p, k] * means[i, k, q]
            total -= freedom[i] / 2 * product[p, p]
            for q in range(n):
                value = -inverse[p, q]
                for k in range(n):
                    value += product[p, k] * inverse[k, q]
                slope[i, p, q] = freedom[i] * value
    slope = (data.mixing @ slope.reshape(levels, -1)).reshape(-1, n, n)
    for i in range(len(root)):
        j, b = divmod(i, blocks)
        for p in range(n):
            first, along, length = p * (p + 1) // 2, 0.0, 0.0
            for q in range(p + 1):
                unit[q] = 0.0
                for k in range(q, n):
                    unit[q] += slope[i, p, k] * root[i, k, q]
                along += unit[q] * root[i, p, q]
                length += root[i, p, q] ** 2
            paths[j, first + p, b] = along
            for q in range(p):
                paths[j, first + q, b] = root[i, p, p] * (unit[q] - along * root[i, p, q] / length)
    return total, (paths.reshape(-1, blocks) @ data.cosines.T).reshape(terms.shape)


@jit
def _velocity(inverse_mass: Array, momentum: Array) -> Array:
    flat = momentum.reshape(-1, len(inverse_mass))
    out = np.empty_like(flat)
    for k in range(len(inverse_mass)):
        out[:, k] = inverse_mass[k] @ flat[:, k].copy()
    return out.reshape(momentum.shape)


@jit
def pull(terms: Array, precision: Array, ties: Array) -> Array:
    """Minus the prior's gradient. `ties` is the inverse of the correlation between levels."""
    return precision * (ties @ terms.reshape(len(ties), -1)).reshape(terms.shape)


@jit
def hamiltonian(
    data: Blocks,
    terms: Array,
    precision: Array,
    ties: Array,
    information: Array,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, float, bool]:
    """One trajectory: the new terms, their log likelihood, and whether it was accepted.

    Each cosine has a dense mass over levels and entries, which compete for the same variance.
    """
    size, count = len(information), terms.shape[2]
    inverse_mass, momentum = np.empty((count, size, size)), np.empty(terms.shape)
    for k in range(count):
        mass = information + np.kron(ties, np.diag(precision[0, :, k].copy()))
        inverse_mass[k] = np.linalg.inv(mass)
        momentum.reshape(size, count)[:, k] = np.linalg.cholesky(mass) @ rng.standard_normal(size)
    value, slope = log_likelihood(data, terms)
    start, moved, back = value, terms.copy(), pull(terms, precision, ties)
    energy = np.sum(momentum * _velocity(inverse_mass, momentum) + back * terms) / 2 - start
    for _ in range(_LEAPS):
        momentum += step / 2 * (slope - back)
        moved += step * _velocity(inverse_mass, momentum)
        value, slope = log_likelihood(data, moved)
        back = pull(moved, precision, ties)
        momentum += step / 2 * (slope - back)
    energy -= np.sum(momentum * _velocity(inverse_mass, momentum) + back * moved) / 2 - value
    if math.log(rng.random()) < energy:
        return moved, value, True
    return terms, start, False

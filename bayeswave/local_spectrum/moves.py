"""The local spectrum's compiled moves: on the cosine terms, and on the prior's scales with them."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import Blocks, log_likelihood


class Axes(NamedTuple):
    """Directions over (level and entry, axis) in which the prior is standard normal.

    The likelihood's information is diagonal in them too. `inverse` takes terms to the axes.
    """

    directions: Array
    inverse: Array
    information: Array


def axes_of(root: Array, information: Array) -> Axes:
    """From a root of the prior's covariance."""
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    directions = root @ vectors
    return Axes(directions, np.linalg.inv(directions), np.maximum(values, 0))


@jit
def _in_axes(constant: Array, varying: Array, values: Array) -> Array:
    """One matrix times the first column of values, and another times the rest."""
    out = np.dot(varying, values)
    for a in range(len(out)):
        total = 0.0
        for b in range(len(out)):
            total += constant[a, b] * values[b, 0]
        out[a, 0] = total
    return out


@jit
def hamiltonian(
    data: Blocks,
    terms: Array,
    constant: Axes,
    varying: Axes,
    step: float,
    leaps: int,
    rng: np.random.Generator,
) -> tuple[Array, float, bool]:
    """One trajectory: the new terms, their log likelihood, and whether it was accepted.

    The prior precision of the cosine of order k is k^2 times that of the first. So in the same
    axes every cosine has a diagonal mass, though levels and entries compete for the same variance.
    """
    size, count = len(varying.information), terms.shape[2]
    place = _in_axes(constant.inverse, varying.inverse, terms.reshape(size, count))
    back = constant.directions.T.copy(), varying.directions.T.copy()
    prior, lightness, momentum = np.empty(count), np.empty((size, count)), np.empty((size, count))
    for k in range(count):
        prior[k] = max(k, 1) ** 2
        for a in range(size):
            mass = prior[k] + (varying.information[a] if k else constant.information[a])
            lightness[a, k], momentum[a, k] = 1 / mass, math.sqrt(mass) * rng.standard_normal()
    moved, start, value, gain = terms, 0.0, 0.0, 0.0
    for leap in range(leaps + 1):
        value, slope = log_likelihood(data, moved, True)
        force = _in_axes(back[0], back[1], slope.reshape(size, count))
        if leap == 0:
            start, gain = value, _energy(place, momentum, prior, lightness) - value
        kick, drift = step if 0 < leap < leaps else step / 2, step if leap < leaps else 0.0
        for a in range(size):
            for k in range(count):
                momentum[a, k] += kick * (force[a, k] - prior[k] * place[a, k])
                place[a, k] += drift * lightness[a, k] * momentum[a, k]
        moved = _in_axes(constant.directions, varying.directions, place).reshape(terms.shape)
    if math.log(rng.random()) < gain - _energy(place, momentum, prior, lightness) + value:
        return moved, value, True
    return terms, start, False


@jit
def _energy(place: Array, momentum: Array, prior: Array, lightness: Array) -> float:
    total = 0.0
    for a in range(len(place)):
        for k in range(len(prior)):
            total += prior[k] * place[a, k] ** 2 + lightness[a, k] * momentum[a, k] ** 2
    return total / 2


@jit
def _chain_precision(levels: int, roughness: float, tie: float) -> Array:
    """Of the first cosine across levels, which follow one another as an AR(1)."""
    out, size = np.zeros((levels, levels)), 1 / (roughness**2 * (1 - tie**2))
    for j in range(levels):
        out[j, j] = size * (1 + tie**2 * (1 - (j == 0) - (j == levels - 1)))
        if j:
            out[j, j - 1] = out[j - 1, j] = -size * tie
    return out


@jit
def _roots_by_order(information: Array, precision: Array, count: int) -> Array:
    """Over (row, column, order from 1): Cholesky's factor of information + order^2 precision."""
    levels = len(precision)
    out = np.zeros((levels, levels, count))
    for i in range(levels):
        for j in range(i + 1):
            own = out[i, j]
            for k in range(count):
                own[k] = information[i, j] + (k + 1) ** 2 * precision[i, j]
            for m in range(j):
                for k in range(count):
                    own[k] -= out[i, m, k] * out[j, m, k]
            for k in range(count):
                own[k] = math.sqrt(own[k]) if i == j else own[k] / out[j, j, k]
    return out


@jit
def _log_prior(terms: Array, roughness: float, tie: float) -> float:
    """Of one entry's terms over (level, order from 1)."""
    levels, count = terms.shape
    squares = 0.0
    for k in range(count):
        own = terms[0, k] ** 2
        for j in range(1, levels):
            own += (terms[j, k] - tie * terms[j - 1, k]) ** 2 / (1 - tie**2)
        squares += (k + 1) ** 2 * own
    logs = levels * math.log(roughness) + (levels - 1) * math.log(1 - tie**2) / 2
    return -squares / (2 * roughness**2) - count * logs


@jit
def carried(
    terms: Array,
    entries: Array,
    information: Array,
    old: tuple[float, float],
    new: tuple[float, float],
) -> tuple[Array, float]:
    """The terms of `entries` under another (roughness, tie), and the log of their prior's ratio.

    They keep their place in a normal approximation to their posterior. So those that the data fix
    stay, and the others follow the prior. The ratio includes the Jacobian. `information` is over
    (entry, level, level).
    """
    levels, count = terms.shape[0], terms.shape[2] - 1
    out, ratio = terms.copy(), 0.0
    precisions = _chain_precision(levels, old[0], old[1]), _chain_precision(levels, new[0], new[1])
    for e in entries:
        before = _roots_by_order(information[e], precisions[0], count)
        after = _roots_by_order(information[e], precisions[1], count)
        for k in range(count):
            stretch = 1.0
            for j in range(levels - 1, -1, -1):
                score = before[j, j, k] * terms[j, e, k + 1]
                for i in range(j + 1, levels):
                    score += (
                        before[i, j, k] * terms[i, e, k + 1] - after[i, j, k] * out[i, e, k + 1]
                    )
                out[j, e, k + 1] = score / after[j, j, k]
                stretch *= before[j, j, k] / after[j, j, k]
            ratio += math.log(stretch)
        ratio += _log_prior(out[:, e, 1:], new[0], new[1]) - _log_prior(
            terms[:, e, 1:], old[0], old[1]
        )
    return out, ratio

"""The likelihood of block-averaged periodograms.

A spectral matrix is L L', where row p of L is exp(a_p) times the unit vector along
(theta_p1, ..., 1). Its entries lie row by row, with a_p in the diagonal's place.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array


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
def log_likelihood(data: Blocks, terms: Array, gradient: bool = True) -> tuple[float, Array]:
    """The value and the gradient, for cosine terms over (level, entry, term).

    Every matrix is held over (entry, cell), a cell being a block of a level, so that the innermost
    loops run over cells and vectorise.
    """
    levels, count, size = terms.shape
    blocks, n = data.means.shape[1:3]
    cells = levels * blocks
    by_entry = np.empty((count * levels, size))
    for j in range(levels):
        for e in range(count):
            for k in range(size):
                by_entry[e * levels + j, k] = terms[j, e, k]
    root = _roots(np.dot(by_entry, data.cosines).reshape(count, cells), data.centre, n)
    expected = np.zeros((count, cells))
    for p in range(n):
        for q in range(p + 1):
            for k in range(q + 1):
                _add_product(expected[_at(p, q)], 1.0, root[_at(p, k)], root[_at(q, k)])
    expected = _mixed(data.mixing, expected)
    inverse, determinant = _inverted(expected, n)
    # The product of the inverse and the observed means, over (row, column, cell).
    product, freedom, total = np.zeros((n * n, cells)), data.freedom.ravel(), 0.0
    observed = data.means.reshape(cells, n * n)
    column = np.empty(cells)
    for k in range(n):
        for q in range(n):
            for i in range(cells):
                column[i] = observed[i, k * n + q]
            for p in range(n):
                _add_product(product[p * n + q], 1.0, inverse[_at(p, k)], column)
    for i in range(cells):
        trace = 0.0
        for p in range(n):
            trace += product[p * n + p, i]
        total -= freedom[i] * (determinant[i] + trace) / 2
    if not gradient:
        return total, terms
    slope = np.zeros((count, cells))
    for p in range(n):
        for q in range(p + 1):
            own, plain = slope[_at(p, q)], inverse[_at(p, q)]
            for k in range(n):
                _add_product(own, 1.0, product[p * n + k], inverse[_at(k, q)])
            for i in range(cells):
                own[i] = freedom[i] * (own[i] - plain[i])
    paths = _through_roots(_mixed(data.mixing, slope), root, n)
    found, out = (
        np.dot(paths.reshape(count * levels, blocks), data.cosines.T),
        np.empty(terms.shape),
    )
    for j in range(levels):
        for e in range(count):
            for k in range(size):
                out[j, e, k] = found[e * levels + j, k]
    return total, out


@inlined
def _at(p: int, q: int) -> int:
    """The entry of a triangle, or of a symmetric matrix, that holds row p and column q."""
    return p * (p + 1) // 2 + q if p >= q else q * (q + 1) // 2 + p


@jit
def _add_product(out: Array, sign: float, first: Array, second: Array) -> None:
    for i in range(len(out)):
        out[i] += sign * first[i] * second[i]


@jit
def _mixed(mixing: Array, values: Array) -> Array:
    """A times the levels of each entry."""
    levels, out = len(mixing), np.empty(values.shape)
    for e in range(len(values)):
        np.dot(mixing, values[e].reshape(levels, -1), out[e].reshape(levels, -1))
    return out


@jit
def _roots(paths: Array, centre: Array, n: int) -> Array:
    """`factors` in place, of paths about their centre, which is zero below the diagonal."""
    blocks, norm = paths.shape[1] // len(centre), np.empty(paths.shape[1])
    for p in range(n):
        norm[:] = 1.0
        for q in range(p):
            _add_product(norm, 1.0, paths[_at(p, q)], paths[_at(p, q)])
        diagonal = paths[_at(p, p)]
        for j in range(len(centre)):
            for i in range(j * blocks, (j + 1) * blocks):
                diagonal[i] = math.exp(diagonal[i] + centre[j, _at(p, p)])
        for i in range(len(norm)):
            diagonal[i] /= math.sqrt(norm[i])
        for q in range(p):
            below = paths[_at(p, q)]
            for i in range(len(norm)):
                below[i] *= diagonal[i]
    return paths


@jit
def _inverted(matrix: Array, n: int) -> tuple[Array, Array]:
    """The inverses, by sweeping each pivot in place, and the log determinants."""
    cells = matrix.shape[1]
    logs, running, ratios = np.zeros(cells), np.ones(cells), np.empty((n, cells))
    for k in range(n):
        pivot = matrix[_at(k, k)]
        for i in range(cells):
            running[i] *= pivot[i] if pivot[i] > 0 else np.nan
            pivot[i] = -1 / pivot[i]
        if k % 4 == 3 or k == n - 1:  # a product of four pivots cannot underflow
            for i in range(cells):
                logs[i] += math.log(running[i])
                running[i] = 1.0
        ratios[:] = 0.0
        for p in range(n):
            if p != k:
                _add_product(ratios[p], -1.0, matrix[_at(p, k)], pivot)
        for p in range(n):
            for q in range(p + 1):
                if p != k and q != k:
                    _add_product(matrix[_at(p, q)], -1.0, ratios[p], matrix[_at(q, k)])
        for p in range(n):
            if p != k:
                own, ratio = matrix[_at(p, k)], ratios[p]
                for i in range(cells):
                    own[i] = ratio[i]
    flat = matrix.ravel()
    for i in range(len(flat)):
        flat[i] = -flat[i]
    return matrix, logs


@jit
def _through_roots(slope: Array, root: Array, n: int) -> Array:
    """The gradient in a and theta, from twice that in the spectral matrices."""
    cells = root.shape[1]
    out, length = np.zeros(root.shape), np.empty(cells)
    by_root = np.empty((n, cells))
    for p in range(n):
        along, diagonal = out[_at(p, p)], root[_at(p, p)]
        by_root[:], length[:] = 0.0, 0.0
        for q in range(p + 1):
            for k in range(q, n):
                _add_product(by_root[q], 1.0, slope[_at(p, k)], root[_at(k, q)])
            _add_product(along, 1.0, by_root[q], root[_at(p, q)])
            _add_product(length, 1.0, root[_at(p, q)], root[_at(p, q)])
        for q in range(p):
            own, entry, partial = out[_at(p, q)], root[_at(p, q)], by_root[q]
            for i in range(cells):
                own[i] = diagonal[i] * (partial[i] - along[i] * entry[i] / length[i])
    return out

"""The Wishart likelihood of the block-averaged periodogram, and its gradient.

A cell is one block of time at one level. With n effective coefficients and the mean periodogram I,
its log likelihood is, up to a constant,

    -n / 2 * (log det(E) + trace(inv(E) I)),    E[level] = sum over l of A[level, l] * S[l]

Cells are treated as independent, so their sum is a composite likelihood.

Each spectral matrix is S = L L', where row p of the lower triangular L is exp(a_p) times the unit
vector along (theta_p1, ..., 1). So a_p is the log sd of channel p, and the thetas set the
coherences. These parameters are called entries. They are packed like a lower triangle, row by row,
with a_p in the diagonal's place.

Each entry is a cosine series in time, and `terms` are the coefficients of those series.

Within `log_likelihood`, triangular and symmetric matrices are packed likewise, over (entry, cell).
The innermost loops then run over the cells, and vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.typing import Array

# Pivots are multiplied in groups of this many, to save logarithms. More could underflow.
_PIVOTS_PER_LOG = 4


class BlockPeriodogram(NamedTuple):
    """The periodogram's block means, with all else that their likelihood needs.

    Attributes
    ----------
    means
        Over (level, block, channel, channel).
    effective_counts
        Over (level, block): the number of independent coefficients behind each mean.
    mixing
        The symmetric matrix A over (level, level), by which the levels leak into each other. It
        holds the inner products of the autocorrelation wavelets, or is diag(2^j) for sharp bands.
    cosines
        The basis in time at the blocks' midpoints, over (term, block).
    centre
        The prior mean of each entry, over (level, entry). It is zero below the diagonal.
    """

    means: Array
    effective_counts: Array
    mixing: Array
    cosines: Array
    centre: Array


@jit
def factors(entries: Array, channels: int) -> Array:
    """The factors L over (matrix, channel, channel), from entries over (matrix, entry)."""
    out = np.zeros((len(entries), channels, channels))
    for i in range(len(entries)):
        for p in range(channels):
            row_start = _packed(p, 0)
            squared_norm = 1.0
            for q in range(p):
                squared_norm += entries[i, row_start + q] ** 2
            out[i, p, p] = math.exp(entries[i, row_start + p]) / math.sqrt(squared_norm)
            for q in range(p):
                out[i, p, q] = out[i, p, p] * entries[i, row_start + q]
    return out


@jit
def log_likelihood(
    data: BlockPeriodogram, terms: Array, gradient: bool = True
) -> tuple[float, Array]:
    """The log likelihood and its gradient, for cosine terms over (level, entry, term).

    Without `gradient`, the second result is only a placeholder of the same type.
    """
    channels = data.means.shape[2]
    counts = data.effective_counts.ravel()
    roots = _to_factors(_paths(terms, data.cosines), data.centre, channels)
    expected = _mix_levels(data.mixing, _times_transpose(roots, channels))
    inverse, log_det = _invert(expected, channels)
    ratio = _times_observed(inverse, data.means)
    total = 0.0
    for i in range(len(counts)):
        trace = 0.0
        for p in range(channels):
            trace += ratio[p * channels + p, i]
        total -= counts[i] * (log_det[i] + trace) / 2
    if not gradient:
        return total, terms

    # The chain rule goes back through the same steps, where by_x is a gradient with respect to x.
    # A is its own transpose.
    by_expected = _gradient_in_expected(inverse, ratio, counts, channels)
    by_spectra = _mix_levels(data.mixing, by_expected)
    by_paths = _gradient_in_entries(by_spectra, roots, channels)
    return total, _gradient_in_terms(by_paths, data.cosines, len(terms))


@inlined
def _packed(p: int, q: int) -> int:
    """The position of row p and column q in a packed triangular or symmetric matrix."""
    return p * (p + 1) // 2 + q if p >= q else q * (q + 1) // 2 + p


@jit
def _add_product(out: Array, sign: float, first: Array, second: Array) -> None:
    for i in range(len(out)):
        out[i] += sign * first[i] * second[i]


@jit
def _paths(terms: Array, cosines: Array) -> Array:
    """Sum the cosine series: each entry's deviation from its centre, over (entry, cell)."""
    levels, entries, orders = terms.shape
    by_entry = np.empty((entries * levels, orders))
    for j in range(levels):
        for e in range(entries):
            for k in range(orders):
                by_entry[e * levels + j, k] = terms[j, e, k]
    return np.dot(by_entry, cosines).reshape(entries, levels * cosines.shape[1])


@jit
def _to_factors(paths: Array, centre: Array, channels: int) -> Array:
    """Overwrite the paths with the packed factors L. It is `factors` in the packed layout."""
    levels, cells = len(centre), paths.shape[1]
    blocks = cells // levels
    squared_norm = np.empty(cells)
    for p in range(channels):
        squared_norm[:] = 1.0
        for q in range(p):
            _add_product(squared_norm, 1.0, paths[_packed(p, q)], paths[_packed(p, q)])
        diagonal = paths[_packed(p, p)]
        for j in range(levels):
            for i in range(j * blocks, (j + 1) * blocks):
                diagonal[i] = math.exp(diagonal[i] + centre[j, _packed(p, p)])
        for i in range(cells):
            diagonal[i] /= math.sqrt(squared_norm[i])
        for q in range(p):
            below = paths[_packed(p, q)]
            for i in range(cells):
                below[i] *= diagonal[i]
    return paths


@jit
def _times_transpose(roots: Array, channels: int) -> Array:
    """The spectral matrices L L'."""
    spectra = np.zeros(roots.shape)
    for p in range(channels):
        for q in range(p + 1):
            target = spectra[_packed(p, q)]
            for k in range(q + 1):
                _add_product(target, 1.0, roots[_packed(p, k)], roots[_packed(q, k)])
    return spectra


@jit
def _mix_levels(mixing: Array, values: Array) -> Array:
    """Multiply by A across the levels, for each entry and block."""
    levels = len(mixing)
    out = np.empty(values.shape)
    for e in range(len(values)):
        np.dot(mixing, values[e].reshape(levels, -1), out[e].reshape(levels, -1))
    return out


@jit
def _invert(matrices: Array, channels: int) -> tuple[Array, Array]:
    """Invert symmetric matrices in place by the sweep operator, and give their log determinants.

    A matrix that is not positive definite has the log determinant NaN.
    """
    cells = matrices.shape[1]
    log_det = np.zeros(cells)
    pivot_product = np.ones(cells)
    multipliers = np.empty((channels, cells))
    for k in range(channels):
        pivot = matrices[_packed(k, k)]
        for i in range(cells):
            pivot_product[i] *= pivot[i] if pivot[i] > 0 else np.nan
            pivot[i] = -1 / pivot[i]
        if (k + 1) % _PIVOTS_PER_LOG == 0 or k == channels - 1:
            for i in range(cells):
                log_det[i] += math.log(pivot_product[i])
                pivot_product[i] = 1.0

        # Eliminate row and column k from the rest, and then replace them by the multipliers.
        multipliers[:] = 0.0
        for p in range(channels):
            if p != k:
                _add_product(multipliers[p], -1.0, matrices[_packed(p, k)], pivot)
        for p in range(channels):
            for q in range(p + 1):
                if p != k and q != k:
                    target = matrices[_packed(p, q)]
                    _add_product(target, -1.0, multipliers[p], matrices[_packed(q, k)])
        for p in range(channels):
            if p != k:
                target, multiplier = matrices[_packed(p, k)], multipliers[p]
                for i in range(cells):
                    target[i] = multiplier[i]
    # Sweeping every pivot leaves the negative of the inverse.
    flat = matrices.ravel()
    for i in range(len(flat)):
        flat[i] = -flat[i]
    return matrices, log_det


@jit
def _times_observed(inverse: Array, means: Array) -> Array:
    """inv(E) I. It is not symmetric, so it is held in full, over (row and column, cell)."""
    cells, channels = inverse.shape[1], means.shape[2]
    ratio = np.zeros((channels * channels, cells))
    observed = means.reshape(cells, channels * channels)
    contiguous = np.empty(cells)
    for k in range(channels):
        for q in range(channels):
            for i in range(cells):
                contiguous[i] = observed[i, k * channels + q]
            for p in range(channels):
                _add_product(ratio[p * channels + q], 1.0, inverse[_packed(p, k)], contiguous)
    return ratio


@jit
def _gradient_in_expected(inverse: Array, ratio: Array, counts: Array, channels: int) -> Array:
    """Twice the gradient with respect to E, which is n (inv(E) I inv(E) - inv(E))."""
    out = np.zeros(inverse.shape)
    for p in range(channels):
        for q in range(p + 1):
            target, inverse_entry = out[_packed(p, q)], inverse[_packed(p, q)]
            for k in range(channels):
                _add_product(target, 1.0, ratio[p * channels + k], inverse[_packed(k, q)])
            for i in range(len(counts)):
                target[i] = counts[i] * (target[i] - inverse_entry[i])
    return out


@jit
def _gradient_in_entries(by_spectra: Array, roots: Array, channels: int) -> Array:
    """The gradient with respect to a and theta, from twice the gradient with respect to S.

    `by_spectra` times L is the gradient with respect to L. For its row g, and the same row l of L,

        d / da_p = g'l,    d / dtheta_pq = l[p] * (g[q] - g'l * l[q] / l'l)
    """
    cells = roots.shape[1]
    out = np.zeros(roots.shape)
    squared_norm = np.empty(cells)
    by_row = np.empty((channels, cells))
    for p in range(channels):
        by_log_sd = out[_packed(p, p)]
        diagonal = roots[_packed(p, p)]
        by_row[:] = 0.0
        squared_norm[:] = 0.0
        for q in range(p + 1):
            for k in range(q, channels):
                _add_product(by_row[q], 1.0, by_spectra[_packed(p, k)], roots[_packed(k, q)])
            root = roots[_packed(p, q)]
            _add_product(by_log_sd, 1.0, by_row[q], root)
            _add_product(squared_norm, 1.0, root, root)
        for q in range(p):
            by_theta = out[_packed(p, q)]
            root, by_root = roots[_packed(p, q)], by_row[q]
            for i in range(cells):
                by_theta[i] = diagonal[i] * (by_root[i] - by_log_sd[i] * root[i] / squared_norm[i])
    return out


@jit
def _gradient_in_terms(by_paths: Array, cosines: Array, levels: int) -> Array:
    """The transpose of `_paths`: a gradient over (entry, cell) to one over (level, entry, term)."""
    entries = len(by_paths)
    orders, blocks = cosines.shape
    by_entry = np.dot(by_paths.reshape(entries * levels, blocks), cosines.T)
    out = np.empty((levels, entries, orders))
    for j in range(levels):
        for e in range(entries):
            for k in range(orders):
                out[j, e, k] = by_entry[e * levels + j, k]
    return out

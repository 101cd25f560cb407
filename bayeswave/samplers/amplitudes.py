"""Gibbs steps for smooth functions of time that multiply given waves, in autoregressive noise."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers import small_matrices


class Rows(NamedTuple):
    """Where the rows lie on the functions' grid, and how they are whitened.

    Row t lies `share` of the way from cell `left` to the next. Within one of the `runs`, all rows
    have the same cell, and so have the rows before them. A whitened row is
    ``root[t] * (x[t] - carry[t] * x[t - 1])``.
    """

    runs: Array
    left: Array
    share: Array
    carry: Array
    root: Array


@jit
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@jit
def _whiten(rows: Rows, waves: Array, gain: Array, cells: int, columns: Array) -> Array:
    """Fill `columns`, over (4 x wave, row), and return their grid values over (run, 4 x wave).

    A wave's first two columns are for a row's own cells. The other two are for those of the row
    before, and are marked -1 where they are the same.
    """
    targets, x = np.full((len(rows.runs) - 1, len(columns)), -1), np.empty(len(gain))
    for w in range(len(waves)):
        for side in range(2):
            own, j = columns[4 * w + side], 4 * w + side
            for t in range(len(x)):
                x[t] = waves[w, t] * gain[t] * (rows.share[t] if side else 1 - rows.share[t])
            own[0] = rows.root[0] * x[0]
            for t in range(len(x) - 1):
                own[t + 1] = rows.root[t + 1] * (x[t + 1] - rows.carry[t + 1] * x[t])
            for run in range(len(targets)):
                t = rows.runs[run]
                targets[run, j] = w * cells + rows.left[t] + side
                if t > 0 and rows.left[t - 1] != rows.left[t]:
                    targets[run, j + 2] = w * cells + rows.left[t - 1] + side
                    own[t] = rows.root[t] * x[t]
                    columns[j + 2, t] = -rows.root[t] * rows.carry[t] * x[t - 1]
    return targets


@jit
def _moments(
    runs: Array, columns: Array, targets: Array, left: Array, basis: Array
) -> tuple[Array, Array]:
    """The Gram matrix of the coefficients, and their products with `left`."""
    grid, score = np.zeros((len(basis), len(basis))), np.zeros((1, len(basis)))
    for run in range(len(targets)):
        start, stop = np.uint64(runs[run]), np.uint64(runs[run + 1])
        for i in range(len(columns)):
            one, total = targets[run, i], 0.0
            if one < 0:
                continue
            for t in range(start, stop):
                total += columns[i, t] * left[t]
            score[0, one] += total
            for j in range(i + 1):
                other, total = targets[run, j], 0.0
                if other >= 0:
                    for t in range(start, stop):
                        total += columns[i, t] * columns[j, t]
                    grid[one, other] += total
                    grid[other, one] += total * (i != j)
    return basis.T @ (grid @ basis), (score @ basis)[0]


@jit
def _collapsed(gram: Array, score: Array, log_size: float) -> tuple[float, Array, Array]:
    """The log likelihood with the coefficients integrated out, and what it takes to draw them."""
    size, count = math.exp(log_size), len(score)
    factor, solved = np.empty((count, count)), np.empty(count)
    for i in range(count):
        for j in range(count):
            factor[i, j] = size * size * gram[i, j]
        factor[i, i], solved[i] = factor[i, i] + 1, size * score[i]
    half_log_determinant = small_matrices.cholesky(factor, count)
    small_matrices.forward(factor, solved, count)
    return 0.5 * _dot(solved, solved) - half_log_determinant, factor, solved


@jit
def update_amplitudes(
    rows: Rows,
    waves: Array,
    gain: Array,
    left: Array,
    matrix: Array,
    units: Array,
    log_sizes: Array,
    prior: tuple[Array, float],
    rng: np.random.Generator,
) -> None:
    """Move each group's log size and unit coefficients, and the whitened errors `left`, in place.

    A group adds ``gain * waves[group, w] * exp(log_size) * (matrix @ units[group, w])`` for each w.
    `prior` holds the means and the sd of the log sizes.
    """
    cells, width = matrix.shape
    count = waves.shape[1]
    basis, columns = np.zeros((count * cells, count * width)), np.zeros((4 * count, len(left)))
    for w in range(count):
        for i in range(cells):
            for k in range(width):
                basis[w * cells + i, w * width + k] = matrix[i, k]
    moved, change = np.empty(count * width), np.empty(count * cells)
    for group in range(len(waves)):
        targets = _whiten(rows, waves[group], gain, cells, columns)
        gram, score = _moments(rows.runs, columns, targets, left, basis)
        own = units[group].reshape(-1)
        for k in range(len(own)):
            moved[k] = -math.exp(log_sizes[group]) * own[k]
        for k in range(len(own)):
            score[k] -= _dot(gram[k], moved)
        current, factor, solved = _collapsed(gram, score, log_sizes[group])
        trial = log_sizes[group] + (0.3 + 1.2 * rng.random()) * rng.standard_normal()
        proposed, other_factor, other_solved = _collapsed(gram, score, trial)
        apart = (trial - prior[0][group]) ** 2 - (log_sizes[group] - prior[0][group]) ** 2
        if proposed - current - 0.5 * apart / prior[1] ** 2 > -rng.standard_exponential():
            log_sizes[group], factor, solved = trial, other_factor, other_solved
        for k in range(len(solved)):
            solved[k] += rng.standard_normal()
        small_matrices.backward(factor, solved, len(solved))
        for k in range(len(own)):
            own[k] = solved[k]
            moved[k] += math.exp(log_sizes[group]) * solved[k]
        for i in range(len(change)):
            change[i] = _dot(basis[i], moved)
        for run in range(len(targets)):
            for i, target in enumerate(targets[run]):
                if target >= 0:
                    amount = change[target]
                    for t in range(np.uint64(rows.runs[run]), np.uint64(rows.runs[run + 1])):
                        left[t] -= amount * columns[i, t]

"""Gibbs steps for smooth functions of time that multiply given waves, in autoregressive noise."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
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


@inlined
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
    targets = np.full((len(rows.runs) - 1, len(columns)), -1)
    for w in range(len(waves)):
        wave = waves[w] * gain
        far = wave * rows.share
        for side, x in enumerate((wave - far, far)):
            own, j = columns[4 * w + side], 4 * w + side
            own[0] = rows.root[0] * x[0]
            for t in range(1, len(x)):
                own[t] = rows.root[t] * (x[t] - rows.carry[t] * x[t - 1])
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
    half, score = np.zeros(basis.shape), np.zeros(len(basis))
    for run in range(len(targets)):
        rows = slice(runs[run], runs[run + 1])
        for i, one in enumerate(targets[run]):
            if one >= 0:
                score[one] += _dot(columns[i, rows], left[rows])
                for j, other in enumerate(targets[run, : i + 1]):
                    if other >= 0:
                        product = _dot(columns[i, rows], columns[j, rows])
                        for k in range(basis.shape[1]):
                            half[one, k] += product * basis[other, k]
                            half[other, k] += product * basis[one, k] * (i != j)
    return basis.T @ half, score @ basis


@jit
def _collapsed(gram: Array, score: Array, log_size: float) -> tuple[float, Array, Array]:
    """The log likelihood with the coefficients integrated out, and what it takes to draw them."""
    size, count = math.exp(log_size), len(score)
    factor, solved = size**2 * gram + np.eye(count), size * score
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
    basis, columns = (
        np.kron(np.eye(waves.shape[1]), matrix),
        np.zeros((4 * waves.shape[1], len(left))),
    )
    for group in range(len(waves)):
        targets = _whiten(rows, waves[group], gain, cells, columns)
        gram, score = _moments(rows.runs, columns, targets, left, basis)
        old = math.exp(log_sizes[group]) * units[group].ravel()
        score += gram @ old
        current, factor, solved = _collapsed(gram, score, log_sizes[group])
        trial = log_sizes[group] + (0.3 + 1.2 * rng.random()) * rng.standard_normal()
        proposed, other_factor, other_solved = _collapsed(gram, score, trial)
        apart = (trial - prior[0][group]) ** 2 - (log_sizes[group] - prior[0][group]) ** 2
        if proposed - current - 0.5 * apart / prior[1] ** 2 > -rng.standard_exponential():
            log_sizes[group], factor, solved = trial, other_factor, other_solved
        for k in range(len(solved)):
            solved[k] += rng.standard_normal()
        small_matrices.backward(factor, solved, len(solved))
        units[group] = solved.reshape(-1, width)
        change = basis @ (math.exp(log_sizes[group]) * solved - old)
        for run in range(len(targets)):
            for i, target in enumerate(targets[run]):
                if target >= 0:
                    for t in range(rows.runs[run], rows.runs[run + 1]):
                        left[t] -= change[target] * columns[i, t]

"""One sweep of the sampler of a changing season: its amplitudes, their change, and its growth."""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.samplers.amplitudes import Rows, update_amplitudes

_SCALE_MOVES = 3
# A level's details are stretched at the cost of a pass over all the waves, so only some in a sweep.
_STRETCHED = 2


class Prior(NamedTuple):
    """The parts of `seasons.Season` that a sweep needs."""

    matrix: Array
    level: Array
    change_sd: Array
    growth_sd: Array
    size_sd: float
    log_growth_mean: float
    log_growth_sd: float


@jit
def at_rows(left: Array, share: Array, grid: Array) -> Array:
    """A function at the rows, from its values on the grid."""
    out = np.empty(len(left))
    for t in range(len(out)):
        out[t] = grid[left[t]] + share[t] * (grid[left[t] + 1] - grid[left[t]])
    return out


@jit
def shape_at(left: Array, share: Array, waves: Array, grids: Array) -> Array:
    """The sum of the waves, each times its amplitude, from those over (harmonic, wave, cell)."""
    out, start = np.zeros(len(left)), 0
    for stop in range(1, len(left) + 1):
        if stop == len(left) or left[stop] != left[start]:
            cell, total, shares = left[start], out[start:stop], share[start:stop]
            for h in range(len(waves)):
                for w in range(2):
                    low, wave = grids[h, w, cell], waves[h, w, start:stop]
                    rise = grids[h, w, cell + 1] - low
                    for t in range(len(total)):
                        total[t] += (low + rise * shares[t]) * wave[t]
            start = stop
    return out


@jit
def _grids(matrix: Array, log_size: Array, amplitudes: Array, relative: Array) -> Array:
    """The amplitudes on the grid, given each coefficient's sd `relative` to its harmonic's size."""
    scaled = amplitudes.copy()
    for h in range(len(scaled)):
        size = math.exp(log_size[h])
        for w in range(2):
            for k in range(len(relative)):
                scaled[h, w, k] *= size * relative[k]
    return (scaled.reshape(-1, len(relative)) @ matrix.T).reshape(scaled.shape)


@jit
def _relative(prior: Prior, by_level: Array, constant: float) -> Array:
    out = np.full(len(prior.level) + 1, constant)
    for k, level in enumerate(prior.level):
        out[k + 1] = by_level[level]
    return out


@jit
def _whitened(rows: Rows, x: Array) -> Array:
    out = np.full(len(x), rows.root[0] * x[0])
    for t in range(len(x) - 1):
        out[t + 1] = rows.root[t + 1] * (x[t + 1] - rows.carry[t + 1] * x[t])
    return out


@jit
def _multiply_level(prior: Prior, amplitudes: Array, level: int, factor: float) -> float:
    """Scale a level's unit details in place. Returns their sum of squares."""
    flat, squares = amplitudes.reshape(-1, amplitudes.shape[2]), 0.0
    for k in range(len(prior.level)):
        for i in range(len(flat) if prior.level[k] == level else 0):
            flat[i, k + 1] *= factor
            squares += flat[i, k + 1] ** 2
    return squares


@jit
def _move_scale(ratio: float, squares: float, count: int, rng: np.random.Generator) -> float:
    """The factor on an sd with a half-normal prior, given `count` normal values.

    `ratio` is the sd over its prior's scale, and `squares` their sum of squares in its units.
    """
    change, current = 0.0, -0.5 * (squares + ratio**2)
    for _ in range(_SCALE_MOVES):
        trial = change + 1.7 / math.sqrt(count) * rng.standard_normal()
        density = (1 - count) * trial
        density -= 0.5 * (squares * math.exp(-2 * trial) + ratio**2 * math.exp(2 * trial))
        if density - current > -rng.standard_exponential():
            change, current = trial, density
    return math.exp(change)


@jit
def sweep(
    rows: Rows,
    waves: Array,
    prior: Prior,
    errors: Array,
    centre: Array,
    state: tuple[Array, Array, Array, Array],
    log_growth: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Move `state` in place. Returns the season at the rows, and the log size of its growth.

    `errors` is what all the parts leave of the rows, and `centre` the prior mean of the log sizes.
    """
    log_size, change, amplitudes, growth = state
    left, growing = _whitened(rows, errors), prior.matrix[:, 1:] * prior.growth_sd
    gain = at_rows(rows.left, rows.share, 1 + math.exp(log_growth) * (growing @ growth))
    basis = prior.matrix * _relative(prior, change, 1.0)
    update_amplitudes(
        rows, waves, gain, left, basis, amplitudes, log_size, (centre, prior.size_sd), rng
    )

    # Each level's change moves with its details held; and some levels', stretching them with it.
    for level, sd in enumerate(prior.change_sd):
        squares, count = (
            _multiply_level(prior, amplitudes, level, 1.0),
            np.sum(prior.level == level),
        )
        factor = _move_scale(change[level] / sd, squares, 2 * len(waves) * count, rng)
        change[level] *= factor
        _multiply_level(prior, amplitudes, level, 1 / factor)
    for _ in range(_STRETCHED):
        level, alone = int(rng.random() * len(change)), np.zeros(len(change))
        alone[level] = 1
        grids = _grids(prior.matrix, log_size, amplitudes, _relative(prior, alone, 0.0))
        part = _whitened(rows, gain * shape_at(rows.left, rows.share, waves, grids))
        precision, score = (
            part @ part + prior.change_sd[level] ** -2,
            part @ (left + change[level] * part),
        )
        # Given the unit details this is a regression. A negative slope turns their signs.
        slope = score / precision + rng.standard_normal() / math.sqrt(precision)
        left -= (slope - change[level]) * part
        change[level] = abs(slope)
        _multiply_level(prior, amplitudes, level, math.copysign(1.0, slope))

    grids = _grids(prior.matrix, log_size, amplitudes, _relative(prior, change, 1.0))
    shape, size = shape_at(rows.left, rows.share, waves, grids), np.full(1, log_growth)
    update_amplitudes(
        rows, shape.reshape(1, 1, -1), np.ones(len(shape)), left, growing, growth.reshape(1, 1, -1),
        size, (np.full(1, prior.log_growth_mean), prior.log_growth_sd), rng,
    )  # fmt: skip
    return shape * at_rows(rows.left, rows.share, 1 + math.exp(size[0]) * (growing @ growth)), size[
        0
    ]

"""Slice moves of a few numbers of a model, along the axes of their posterior given the rest."""

from itertools import combinations_with_replacement

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density

# While a chain starts, a slice's interval may grow by so many widths. Later it is wide enough.
_MOST_STEPS_OUT, _STARTING_SWEEPS = 20, 60
# An interval of so many times the mean move holds nearly all of a slice of a normal.
_WIDTH_PER_MOVE = 6.0
# The share of its width that one move replaces, while tuning.
_LEARNING_RATE = 0.07
# The sweeps of tuning at which the axes are found again.
_TURNING_SWEEPS = (30, 80, 160, 320)
# An optional number is dropped unless it has this partial correlation with another.
_LEAST_CORRELATION = 0.3


class LineMoves:
    """Each number changes the density's `x` along one of the `lines`, over (number, entry).

    Those after the first `needed` have other moves too, and are here only because they may compete
    with the others, as an intercept does with one of the user's.
    """

    def __init__(self, density: CompiledDensity, lines: Array, needed: int) -> None:
        self.density, self.lines, self.needed = density, lines, needed
        self.forget()

    def forget(self) -> None:
        """Begin a new chain's tuning."""
        self.sweeps = 0
        self._set_axes(np.eye(len(self.lines)), np.ones(len(self.lines)))

    def _set_axes(self, axes: Array, widths: Array) -> None:
        self.axes, self.widths, self._directions = axes, widths, axes @ self.lines

    def move(self, is_tuning: bool, rng: np.random.Generator) -> Array:
        """Returns how much each number has changed."""
        if is_tuning and self.sweeps in _TURNING_SWEEPS and len(self.lines) > 1:
            self._turn()
        density, distances = self.density, np.zeros(len(self.axes))
        if not len(distances):
            return np.zeros(len(self.lines))
        steps_out = _MOST_STEPS_OUT * (self.sweeps < _STARTING_SWEEPS)
        current = density.total()
        model_density.slice_along(
            density.for_kernels, current, self._directions, self.widths, steps_out, distances, rng
        )
        density.keep()
        if is_tuning:
            rate = max(_LEARNING_RATE, 1 / (2 + self.sweeps / 10))
            self.widths += rate * (_WIDTH_PER_MOVE * np.abs(distances) - self.widths)
            self.sweeps += 1
        return distances @ self.axes

    def _curvature(self, steps: Array) -> Array:
        """Minus the second differences of the log density, over these steps of the numbers."""
        density, start = self.density, self.density.x.copy()

        def around(change: Array) -> float:
            total = -2 * density.total()
            for sign in (-1, 1):
                density.x[:] = start + sign * change
                total += density.evaluate()[: density.own_count].sum()
            return -float(total)

        lines, found = steps[:, None] * self.lines, np.zeros((len(steps), len(steps)))
        alone = [around(line) for line in lines]
        for i, j in combinations_with_replacement(range(len(steps)), 2):
            both = alone[i] if i == j else (around(lines[i] + lines[j]) - alone[i] - alone[j]) / 2
            found[i, j] = found[j, i] = both
        density.x[:] = start
        return found

    def _turn(self) -> None:
        """Take the eigenvectors of the curvature for axes, in units of each number's own sd."""
        steps = np.full(len(self.lines), 0.01)
        for _ in range(3):  # these bring each step near one conditional sd
            bends = np.abs(np.diag(curvature := self._curvature(steps)))
            used, steps = steps, steps * np.nan_to_num(bends**-0.5, nan=0.1).clip(0.01, 100)
        if not (np.isfinite(curvature).all() and bends.all()):
            return
        sd, correlations = used / np.sqrt(bends), curvature / np.sqrt(np.outer(bends, bends))
        competes = np.abs(correlations - np.diag(np.diag(correlations))).max(axis=1)
        kept = (np.arange(len(sd)) < self.needed) | (competes > _LEAST_CORRELATION)
        precisions, vectors = np.linalg.eigh(correlations[np.ix_(kept, kept)])
        axes = np.zeros((kept.sum(), len(sd)))
        axes[:, kept] = vectors.T * sd[kept]
        self._set_axes(axes, _WIDTH_PER_MOVE / np.sqrt(np.maximum(np.abs(precisions), 1e-10)))

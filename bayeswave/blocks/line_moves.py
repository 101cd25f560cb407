"""Slice moves of a few scalar parameters, along the principal axes of their conditional posterior.

The parameters are the user's own, and perhaps the intercepts of the terms. Changing one moves the
density's argument ``x`` along a *line*. For a variable of the user's that is a coordinate axis,
while an intercept also shifts every row of its predictor.
"""

from itertools import combinations

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density

# Stepping out adds at most this many widths to a slice's interval.
_MOST_STEPS_OUT = 20
# Stepping out stops after this many sweeps of warm-up. By then the widths are large enough.
_STEPPING_OUT_SWEEPS = 60
# An interval of this many times the mean move holds nearly all of a slice of a normal.
_WIDTH_PER_MOVE = 6.0
# The least weight of the latest move in the running mean that tunes a width.
_LEAST_LEARNING_RATE = 0.07
# The sweeps of warm-up at which the axes are estimated anew.
_ALIGNING_SWEEPS = (30, 80, 160, 320)
# An optional parameter is dropped unless its partial correlation with another is above this.
_LEAST_CORRELATION = 0.3
# The first step of the finite differences that measure the curvature.
_FIRST_STEP = 0.01
# The curvature is measured this many times, and each brings the steps nearer one conditional sd.
_CURVATURE_ROUNDS = 3
# A floor on the eigenvalues of the scaled curvature, which keeps every width finite.
_LEAST_EIGENVALUE = 1e-10


class LineMoves:
    """Slice sample some parameters, each of which changes ``x`` along one of the `lines`.

    Parameters
    ----------
    lines
        The change in ``x`` for a unit change in each parameter, over (parameter, entry).
    required
        The number of parameters, counted from the first, that must be moved here. The others have
        other moves too, and are kept only if they prove to be correlated with another parameter.

    Attributes
    ----------
    axes, widths
        The directions of the moves, over (axis, parameter), and the slice's width along each.
    """

    def __init__(self, density: CompiledDensity, lines: Array, required: int) -> None:
        self.density = density
        self.lines = lines
        self.required = required
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Begin a new chain's warm-up."""
        self.sweeps = 0
        self._set_axes(np.eye(len(self.lines)), np.ones(len(self.lines)))

    def step(self, is_tuning: bool, rng: np.random.Generator) -> Array:
        """Make a slice move along each axis, and return the change in each parameter."""
        if is_tuning and self.sweeps in _ALIGNING_SWEEPS and len(self.lines) > 1:
            self._align_axes()
        if len(self.axes) == 0:
            return np.zeros(len(self.lines))

        density = self.density
        current = density.log_density()
        steps_out = _MOST_STEPS_OUT if self.sweeps < _STEPPING_OUT_SWEEPS else 0
        distances = np.zeros(len(self.axes))
        model_density.slice_along(
            density.for_kernels, current, self._directions, self.widths, steps_out, distances, rng
        )
        density.accept()
        if is_tuning:
            rate = max(_LEAST_LEARNING_RATE, 1 / (2 + self.sweeps / 10))
            self.widths += rate * (_WIDTH_PER_MOVE * np.abs(distances) - self.widths)
            self.sweeps += 1
        return distances @ self.axes

    def _set_axes(self, axes: Array, widths: Array) -> None:
        self.axes = axes
        self.widths = widths
        self._directions = axes @ self.lines

    def _align_axes(self) -> None:
        """Take the eigenvectors of the curvature as axes, in units of the conditional sds.

        The axes stay as they are if the curvature is not finite, or is zero in some parameter.
        """
        next_steps = np.full(len(self.lines), _FIRST_STEP)
        for _ in range(_CURVATURE_ROUNDS):
            steps = next_steps
            curvature = self._curvature(steps)
            diagonal = np.abs(np.diag(curvature))
            # A step of one sd would give a diagonal of one. A step out of the support shrinks.
            next_steps = steps * np.nan_to_num(diagonal**-0.5, nan=0.1).clip(0.01, 100)
        if not (np.isfinite(curvature).all() and diagonal.all()):
            return

        sd = steps / np.sqrt(diagonal)
        # Off its diagonal, this holds minus the partial correlations.
        scaled = curvature / np.sqrt(np.outer(diagonal, diagonal))
        largest_correlation = np.abs(scaled - np.diag(np.diag(scaled))).max(axis=1)
        is_kept = (np.arange(len(sd)) < self.required) | (largest_correlation > _LEAST_CORRELATION)
        precisions, vectors = np.linalg.eigh(scaled[np.ix_(is_kept, is_kept)])
        axes = np.zeros((is_kept.sum(), len(sd)))
        axes[:, is_kept] = vectors.T * sd[is_kept]
        precisions = np.maximum(np.abs(precisions), _LEAST_EIGENVALUE)
        self._set_axes(axes, _WIDTH_PER_MOVE / np.sqrt(precisions))

    def _curvature(self, steps: Array) -> Array:
        """Minus the Hessian of the log density by central differences, in units of the `steps`."""
        density = self.density
        start = density.x.copy()

        def curvature_along(change: Array) -> float:
            second_difference = -2 * density.log_density()
            for sign in (-1, 1):
                density.x[:] = start + sign * change
                second_difference += density.evaluate()[: density.model_factor_count].sum()
            return -float(second_difference)

        changes = steps[:, None] * self.lines
        diagonal = [curvature_along(change) for change in changes]
        curvature = np.diag(diagonal)
        for i, j in combinations(range(len(steps)), 2):
            along_both = curvature_along(changes[i] + changes[j])
            curvature[i, j] = curvature[j, i] = (along_both - diagonal[i] - diagonal[j]) / 2
        density.x[:] = start
        return curvature

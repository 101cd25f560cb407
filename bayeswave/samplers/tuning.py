"""Fitting a Gaussian surrogate, during the warm-up, to a log density known by its gradient.

The surrogate is the second-order expansion about a reference point. The curvature is measured by
finite differences of the gradient, at the start of windows of growing length. Other variables of
the model, such as the noise's sd, change the curvature from step to step. So at every step a few
more gradients bring it up to date.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.surrogate import DenseSurrogate, DiagonalSurrogate, GaussianSurrogate

Gradient: TypeAlias = Callable[[Array], Array]

#: For this many steps of the warm-up, the reference point is the chain's current value and moves
#: may be greedy, because the chain may start far from the posterior.
GREEDY_STEPS = 30
# The steps at which a window starts. Each window is at least twice as long as the one before.
_WINDOW_STARTS = (0, 4, 12, GREEDY_STEPS, 80, 200, 500, 1200)
# The acceptance rate is averaged over about this many steps, for a standard error of about 0.1.
_AVERAGED_STEPS = 10

# Below this acceptance rate, the coefficients are split into twice as many parts.
_LOW_ACCEPTANCE = 0.25
# Above this one, they are split into half as many.
_HIGH_ACCEPTANCE = 0.7
# Above this one, with a single part, a new measurement of the curvature would not repay its cost.
_SUFFICIENT_ACCEPTANCE = 0.6
# Every part costs evaluations of the density, so this caps the cost of a step.
_MAX_PARTS = 64

# The number of random probes that estimate the diagonal of a Hessian that is not itself diagonal.
_PROBES = 8
# The length, in prior sds, of the probes that give a first estimate of the posterior sds.
_FIRST_PROBE_LENGTH = 1e-3
# A Hessian counts as diagonal if two probes agree to within this share of the posterior precision.
_DIAGONAL_TOLERANCE = 0.05


@dataclass(eq=False)
class SurrogateTuning:
    """What a chain learns about its surrogate. It is frozen after warm-up, so sampling is exact.

    Attributes
    ----------
    diagonal
        Whether the surrogate's curvature is diagonal.
    steps
        The number of warm-up steps so far.
    reference
        The coefficients about which the density is expanded: their mean in the current window.
    gram
        The curvature matrix when it was last measured. A diagonal surrogate has none.
    probe_curvature
        The curvature along the first probe at that measurement, for a dense surrogate.
    probes
        Random steps over (probe, coefficient), along which the curvature is brought up to date.
    parts
        The number of parts into which the coefficients are split, each with its own proposals.
    size
        The running mean of the number of coefficients in the model.
    acceptance
        The running mean of the acceptance rate.
    """

    diagonal: bool
    steps: int = 0
    reference: Array | None = None
    gram: Array | None = None
    probe_curvature: float = 1.0
    probes: Array | None = None
    parts: int = 1
    size: float = 0.0
    acceptance: float = 0.0

    def observe(
        self,
        values: Array,
        variances: Array,
        gradient: Gradient,
        rng: np.random.Generator,
    ) -> None:
        """Update the reference from the chain's `values`, before a step of the warm-up.

        At the start of a window, also measure the curvature. `variances` are those of the prior.
        """
        window_start = max(start for start in _WINDOW_STARTS if start <= self.steps)
        if self.steps < GREEDY_STEPS:
            weight = 1.0
        else:
            # A window begins with the last one's mean, which counts as a few steps of its own.
            weight = 1 / (self.steps - window_start + _AVERAGED_STEPS)
        previous = values if self.reference is None else self.reference
        self.reference = previous + weight * (values - previous)
        self.size += weight * (np.count_nonzero(values) - self.size)

        is_sufficient = (
            self.steps > _WINDOW_STARTS[1]
            and self.parts == 1
            and self.acceptance > _SUFFICIENT_ACCEPTANCE
        )
        if self.steps == window_start and not is_sufficient:
            self._measure_curvature(self.reference, variances, gradient, rng)
        self.steps += 1

    def record_acceptance(self, acceptance: float, count: int) -> None:
        """Record the acceptance rate of a warm-up step, and adapt the number of parts to it.

        `count` is the number of coefficients, which the parts cannot outnumber.
        """
        self.acceptance += (acceptance - self.acceptance) / min(self.steps, _AVERAGED_STEPS)
        if self.steps > GREEDY_STEPS and self.steps % _AVERAGED_STEPS == 0:
            if self.acceptance < _LOW_ACCEPTANCE:
                self.parts = min(2 * self.parts, _MAX_PARTS, count)
            elif self.acceptance > _HIGH_ACCEPTANCE:
                self.parts = max(self.parts // 2, 1)

    def surrogate(self, gradient: Gradient) -> GaussianSurrogate:
        """Expand the density about the reference, at the current values of all other variables.

        A diagonal curvature is estimated afresh. A dense one is the stored matrix, rescaled to
        match the current curvature along one probe.
        """
        assert self.reference is not None and self.probes is not None
        centre = self.reference
        slope = gradient(centre)
        if self.gram is None:
            curvature = _curvature_diagonal(gradient, centre, slope, self.probes)
            return DiagonalSurrogate(curvature, slope + curvature * centre)

        probe_curvature = _curvature_along(gradient, centre, slope, self.probes[0])
        scale = 1.0
        if probe_curvature > 0 and self.probe_curvature > 0:
            scale = probe_curvature / self.probe_curvature
        return DenseSurrogate(self.gram, scale, slope + scale * (self.gram @ centre))

    def _measure_curvature(
        self, centre: Array, variances: Array, gradient: Gradient, rng: np.random.Generator
    ) -> None:
        """Choose new probes and, for a dense surrogate, measure the whole curvature matrix.

        Differences span about one posterior sd, so that a density with kinks still has curvature.
        """
        slope = gradient(centre)
        # All coefficients move together in a probe, so the directions are scaled to unit length.
        directions = rng.choice([-1.0, 1.0], (_PROBES, len(centre))) / np.sqrt(len(centre))
        if self.gram is None:
            short_probes = _FIRST_PROBE_LENGTH * np.sqrt(variances) * directions
            curvature = _curvature_diagonal(gradient, centre, slope, short_probes)
        else:
            curvature = np.diag(self.gram)
        sd = (curvature + 1 / variances) ** -0.5
        self.probes = sd * directions

        if self.diagonal:
            first = _curvature_diagonal(gradient, centre, slope, self.probes[:1])
            second = _curvature_diagonal(gradient, centre, slope, self.probes[1:2])
            if np.allclose(first * sd**2, second * sd**2, atol=_DIAGONAL_TOLERANCE):
                self.probes = self.probes[:1]
        else:
            self.gram = _curvature_matrix(gradient, centre, sd)
            self.probe_curvature = _curvature_along(gradient, centre, slope, self.probes[0])


def _curvature_matrix(gradient: Gradient, centre: Array, steps: Array) -> Array:
    """Return minus the Hessian by central differences, with its eigenvalues made non-negative."""
    matrix = np.empty((len(centre), len(centre)))
    for k, step in enumerate(steps):
        offset = np.where(np.arange(len(centre)) == k, step, 0.0)
        matrix[k] = (gradient(centre - offset) - gradient(centre + offset)) / (2 * step)
    # In units of the steps, rounding treats coefficients of all sizes alike.
    units = np.outer(steps, steps)
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2 * units)
    return (eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T / units


def _curvature_diagonal(gradient: Gradient, centre: Array, slope: Array, probes: Array) -> Array:
    """Estimate the absolute diagonal of the Hessian from probes with random signs (Hutchinson).

    One probe is enough if the Hessian is diagonal. `slope` is the gradient at the `centre`.
    """
    estimates = [(slope - gradient(centre + probe)) / probe for probe in probes]
    return np.abs(np.mean(estimates, axis=0))


def _curvature_along(gradient: Gradient, centre: Array, slope: Array, probe: Array) -> float:
    """Estimate ``-probe @ Hessian @ probe``. `slope` is the gradient at the `centre`."""
    return float(probe @ (slope - gradient(centre + probe)))

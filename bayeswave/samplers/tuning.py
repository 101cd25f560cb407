"""Fitting a Gaussian surrogate to a density that is known only by its gradient."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.surrogate import (
    DenseSurrogate,
    DiagonalSurrogate,
    Gradient,
    Surrogate,
    curvature_diagonal,
    curvature_matrix,
)

#: For so many tuning steps the surrogate follows the chain, which may start far from the posterior.
CLIMBING_STEPS = 30
# The tuning steps at which the curvature is measured. Each window is over twice the last.
_WINDOWS = (0, 4, 12, CLIMBING_STEPS, 80, 200, 500, 1200)
# Acceptance is judged over so many steps, which gives it a standard error of about 0.1.
_JUDGED_STEPS = 10
# Proposals are cut into smaller parts below the first rate, and joined again above the second.
# Above the third, a new measurement of the curvature would not repay its cost.
_POOR, _GOOD, _GOOD_ENOUGH = 0.25, 0.7, 0.6
_MOST_PARTS = 64
# Probes for the diagonal of a Hessian that is not itself diagonal.
_PROBES = 8


@dataclass(eq=False)
class Tuning:
    """All that a chain learns while it tunes. Afterwards it is frozen, so the sampler is exact.

    Attributes
    ----------
    reference
        The coefficients about which the density is expanded: their mean in the present window.
    gram, bend
        The curvature there, and its size along the first probe. A diagonal surrogate has neither.
    probes
        Steps in random directions, which follow the curvature as other variables change it.
    parts
        Into how many parts the coefficients are cut, each with a proposal of its own.
    size
        The usual number of coefficients in the model.
    """

    diagonal: bool
    steps: int = 0
    reference: Array | None = None
    gram: Array | None = None
    bend: float = 1.0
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
        """Learn from the chain's present values, before a tuning step."""
        start = max(window for window in _WINDOWS if window <= self.steps)
        # A window begins with the last one's mean, worth as much as a few steps of its own.
        share = 1.0 if self.steps < CLIMBING_STEPS else 1 / (self.steps - start + _JUDGED_STEPS)
        before = values if self.reference is None else self.reference
        self.reference = before + share * (values - before)
        self.size += share * (np.count_nonzero(values) - self.size)
        settled = self.steps > _WINDOWS[1] and self.parts == 1 and self.acceptance > _GOOD_ENOUGH
        if self.steps == start and not settled:
            self._measure(self.reference, variances, gradient, rng)
        self.steps += 1

    def judge(self, acceptance: float, count: int) -> None:
        """Learn from the share of a tuning step's proposals that were accepted."""
        self.acceptance += (acceptance - self.acceptance) / min(self.steps, _JUDGED_STEPS)
        if self.steps > CLIMBING_STEPS and self.steps % _JUDGED_STEPS == 0:
            if self.acceptance < _POOR:
                self.parts = min(2 * self.parts, _MOST_PARTS, count)
            elif self.acceptance > _GOOD:
                self.parts = max(self.parts // 2, 1)

    def surrogate(self, gradient: Gradient) -> Surrogate:
        """The expansion about the reference, at the present values of all other variables."""
        assert self.reference is not None and self.probes is not None
        at, slope = self.reference, gradient(self.reference)
        if self.gram is None:
            curvature = curvature_diagonal(gradient, at, slope, self.probes)
            return DiagonalSurrogate(curvature, slope + curvature * at)
        bend = self.probes[0] @ (slope - gradient(at + self.probes[0]))
        scale = bend / self.bend if bend > 0 and self.bend > 0 else 1.0
        return DenseSurrogate(self.gram, float(scale), slope + scale * (self.gram @ at))

    def _measure(
        self, at: Array, variances: Array, gradient: Gradient, rng: np.random.Generator
    ) -> None:
        """Differences span about one posterior sd, so that a density with kinks has curvature."""
        slope, signs = gradient(at), rng.choice([-1.0, 1.0], (_PROBES, len(at)))
        # All coefficients move together in a probe, so each takes its share of one sd.
        signs = signs / np.sqrt(len(at))
        curvature = curvature_diagonal(gradient, at, slope, 1e-3 * np.sqrt(variances) * signs)
        if self.gram is not None:
            curvature = np.diag(self.gram)
        sd = (curvature + 1 / variances) ** -0.5
        self.probes = sd * signs
        if self.diagonal:
            first, second = (
                curvature_diagonal(gradient, at, slope, p[None]) for p in self.probes[:2]
            )
            if np.allclose(first * sd**2, second * sd**2, atol=0.05):
                self.probes = self.probes[:1]
        else:
            self.gram = curvature_matrix(gradient, at, sd)
            self.bend = float(self.probes[0] @ (slope - gradient(at + self.probes[0])))

"""A move of some terms together with the sd of a normal noise about them.

A trend or a memory can stand in for part of the noise. Moved in turn, they and the noise's sd would
hold each other in place. So the sampler moves that sd too, with their paths integrated out.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.prior_tables import tables_of
from bayeswave.blocks.row_surrogates import NODES
from bayeswave.blocks.term_move import TermMove, Wiring
from bayeswave.blocks.term_state import TermState
from bayeswave.blocks.wiring import Block, CutModel
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.samplers.tabulated import Table
from bayeswave.terms.alias import Alias
from bayeswave.terms.sampler import Sampler

# A variable may be the log of an sd, of a variance, or of a precision.
_POWERS = (1.0, 0.5, -0.5)
# The rows count as normal if that predicts the effect of such a change in the log sd to within such
# a log density. Whatever is left, the proposal's acceptance corrects.
_TRIAL_STEP, _TOLERANCE = 0.2, 0.2


class NormalRows(NamedTuple):
    """Each row's `response` is normal, with a variance of sd^2 over its `weight`."""

    response: Array
    weight: Array

    @classmethod
    def through(cls, anchor: Array, slopes: Array, steps: Array, log_sd: float) -> "NormalRows":
        """From the gradient at the anchor less and plus the `steps`, under this log sd."""
        information = np.maximum((slopes[0] - slopes[1]) / (2 * steps), 0)
        pull = (slopes[0] + slopes[1]) / 2 / np.where(information > 0, information, np.inf)
        return cls(anchor + pull, information * np.exp(2 * log_sd))

    def log_likelihood(self, predictor: Array, log_sd: float) -> float:
        """But for a constant."""
        squares = self.weight @ (predictor - self.response) ** 2
        return float(-squares / np.exp(2 * log_sd) / 2 - np.count_nonzero(self.weight) * log_sd)


class Noise(NamedTuple):
    """The log sd of a noise is the `power` times an `entry` of the density's x, with this `prior`."""

    entry: int
    power: float
    prior: Table

    @property
    def proposal(self) -> LogNormal:
        """A lognormal like the prior, from which the sampler draws some of its proposals."""
        low, middle, high = self.prior.quantiles(special.ndtr([-1.0, 0.0, 1.0]))
        return LogNormal(middle, (high - low) / 2)


def noise_about(
    block: Block, cut: CutModel, density: CompiledDensity, wiring: Wiring, sliced: Sequence[Any]
) -> Noise | None:
    """The sd of a normal noise about a trend or a memory, if that is among the `sliced`."""
    graph, is_filtered = cut.graph, any(own.filtered for own in block.predictor.components)
    if block.terms.groups or not (is_filtered and wiring.totals):
        return None
    for variable in sliced:
        place, transform = density.places[variable], cut.model.rvs_to_transforms[variable]
        is_log = place.stop - place.start == 1 and getattr(transform, "name", None) == "log"
        potentials = graph.potentials_on(variable)
        readers = [
            own for own in cut.factors if variable in graph.reads[own] and own not in potentials
        ]
        if (
            not is_log
            or graph.reads[variable]
            or not all(graph.reads[f] & block.outputs() for f in readers)
        ):
            continue
        if power := _power_of_noise(density, wiring.totals[0][0][0], place.start, wiring.of_rows):
            alias = Alias(variable.name, 1 / power)
            return Noise(
                place.start, power, *tables_of(variable, potentials, LogNormal(0, 1), alias)
            )
    return None


def _power_of_noise(
    density: CompiledDensity, rows: Array, entry: int, judges: Array
) -> float | None:
    """The factor that makes an `entry` of the density's `x` the log sd of a noise, if any does.

    The noise is about the `rows` of `x`, and the `judges` among the factors are its likelihood.
    """
    start, steps = density.x.copy(), np.zeros(density.sloped_size)
    steps[rows], slopes = 1.0, np.empty((2, len(steps)))
    model_density.probe(density.for_kernels, start.copy(), steps, NODES, slopes)
    normal, rng = (
        NormalRows.through(start[rows], slopes[:, rows], NODES[1], 0.0),
        np.random.default_rng(0),
    )
    sd = np.where(normal.weight > 0, normal.weight, np.inf) ** -0.5
    try:
        for power in _POWERS if normal.weight.any() else ():
            errors = []
            for log_sd in (0.0, _TRIAL_STEP, -_TRIAL_STEP):
                density.x[rows] = trial = normal.response + sd * rng.standard_normal(len(sd))
                density.x[entry] = start[entry] + log_sd / power
                errors.append(
                    density.evaluate()[judges].sum() - normal.log_likelihood(trial, log_sd)
                )
            if np.ptp(errors) < _TOLERANCE:
                return power
        return None
    finally:
        density.x[:] = start


class NoiseMove(TermMove):
    """Its sampler's `sigma` is the `noise`. There is one group, whose surrogate is the likelihood."""

    def __init__(
        self,
        sampler: Sampler,
        state: TermState,
        density: CompiledDensity,
        wiring: Wiring,
        noise: Noise,
    ) -> None:
        super().__init__(sampler, state, density, wiring)
        self.entry, self.power = noise.entry, noise.power

    def _point_at(self, group: int) -> Point:
        sigma = np.exp(self.power * self.density.x[self.entry])
        return self.sampler.point_at(self.state.states[group] | {"sigma": sigma})

    def _centre(self) -> Array:
        centre = super()._centre()
        centre[self.entry] = self.learned.inputs.mean[self.entry]
        return centre

    def _surrogate(self, group: int, anchor: Array, slopes: Array, steps: Array) -> NormalRows:
        log_sd = self.power * self.learned.inputs.mean[self.entry]
        return NormalRows.through(anchor, slopes, steps, log_sd)

    def _working_rows(
        self, surrogate: NormalRows, group: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        self.points[group].free[-1] = self.power * self.density.x[self.entry]
        return surrogate

    def _publish(self, group: int) -> None:
        super()._publish(group)
        self.density.x[self.entry] = self.points[group].free[-1] / self.power

    def _gain(self, surrogate: NormalRows, saved: list[Array], point: Point) -> float:
        after = surrogate.log_likelihood(point.total, point.free[-1])
        return after - surrogate.log_likelihood(saved[-1], saved[0][-1])

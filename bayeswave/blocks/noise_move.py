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
from bayeswave.blocks.row_surrogates import NODES, NormalRows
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
# With a log sd so much larger, the noise has no gradient left.
_DROWNING = 20.0


class Noise(NamedTuple):
    """The log sd of a noise is the `power` times an `entry` of the density's x.

    It `is_alone` if no other factor, such as a potential, reads the terms.
    """

    entry: int
    power: float
    is_alone: bool

    def slopes(self, density: CompiledDensity, centre: Array, steps: Array, nodes: Array) -> Array:
        """The gradient of this noise's own density, as `model_density.probe` gives it."""
        found, of_others = np.zeros((2, len(nodes), len(steps)))
        if not self.is_alone:
            drowned = centre.copy()
            drowned[self.entry] += _DROWNING / self.power
            model_density.probe(density.for_kernels, drowned, steps, nodes, of_others)
        model_density.probe(density.for_kernels, centre, steps, nodes, found)
        return np.asarray(found - of_others)

    def is_normal(self, density: CompiledDensity, rows: Array, factors: Array) -> bool:
        """Whether some of the density's `factors` are this noise, about the `rows` of its x."""
        start, steps, rng = (
            density.x.copy(),
            np.zeros(density.sloped_size),
            np.random.default_rng(0),
        )
        steps[rows], errors = 1.0, []
        slopes = self.slopes(density, start.copy(), steps, NODES)[:, rows]
        normal = NormalRows.through(start[rows], slopes, NODES[1], 0.0)
        sd = np.where(normal.weight > 0, normal.weight, np.inf) ** -0.5
        for log_sd in (0.0, _TRIAL_STEP, -_TRIAL_STEP):
            density.x[rows] = trial = normal.response + sd * rng.standard_normal(len(sd))
            density.x[self.entry] = start[self.entry] + log_sd / self.power
            errors.append(density.evaluate()[factors].sum() - normal.log_likelihood(trial, log_sd))
        density.x[:] = start
        return bool(normal.weight.any() and np.ptp(errors) < _TOLERANCE)


def noise_about(
    block: Block, cut: CutModel, density: CompiledDensity, wiring: Wiring, sliced: Sequence[Any]
) -> tuple[Noise, Table] | None:
    """Any of the `sliced` that sets a normal noise about a trend or a memory, and its prior."""
    graph = cut.graph
    if block.terms.groups or not block.has_paths:
        return None
    for variable in sliced:
        place, transform = density.places[variable], cut.model.rvs_to_transforms[variable]
        is_log = place.stop - place.start == 1 and getattr(transform, "name", None) == "log"
        potentials = graph.potentials_on(variable)
        others = {own for own in cut.factors if variable in graph.reads[own]} - set(potentials)
        readers = cut.flags(others.__contains__)
        if not is_log or graph.reads[variable] or (readers & ~wiring.of_rows).any():
            continue
        for power in _POWERS:
            noise = Noise(place.start, power, bool((readers == wiring.of_rows).all()))
            with np.errstate(all="ignore"):
                if noise.is_normal(density, wiring.totals[0][0][0], readers):
                    alias = Alias(variable.name, 1 / power)
                    return noise, tables_of(variable, potentials, LogNormal(0, 1), alias)[0]
    return None


def lognormal_like(prior: Table) -> LogNormal:
    """From this, the sampler draws some of its proposals of the sd."""
    low, middle, high = prior.quantiles(special.ndtr([-1.0, 0.0, 1.0]))
    return LogNormal(middle, (high - low) / 2)


class NoiseMove(TermMove):
    """Its sampler's `sigma` is the `noise`. There is one group, whose surrogate is that noise."""

    def __init__(
        self,
        sampler: Sampler,
        state: TermState,
        density: CompiledDensity,
        wiring: Wiring,
        noise: Noise,
    ) -> None:
        super().__init__(sampler, state, density, wiring)
        self.noise = noise

    @property
    def sd(self) -> float:
        """The noise's present sd."""
        return float(np.exp(self._log_sd(self.density.x)))

    def _log_sd(self, x: Array) -> float:
        return float(self.noise.power * x[self.noise.entry])

    def point_at(self, group: int) -> Point:
        return self.sampler.point_at(self.state.states[group] | {"sigma": self.sd})

    def prepare(self, group: int) -> Point:
        point = super().prepare(group)
        point.free[-1] = self._log_sd(self.density.x)
        return point

    def _probe(self, centre: Array, steps: Array, nodes: Array) -> Array:
        centre[self.noise.entry] = self.learned.inputs.mean[self.noise.entry]
        slopes = self.noise.slopes(self.density, centre.copy(), steps, nodes)
        if self.wiring.fitted and not self.noise.is_alone:  # those need the whole gradient
            rows, whole = self.wiring.totals[0][0][0], super()._probe(centre, steps, nodes)
            whole[:, rows] = slopes[:, rows]
            return whole
        return slopes

    def normal_rows(self) -> tuple[list[NormalRows], float]:
        (rows,), log_sd = super().normal_rows()[0], self._log_sd(self.learned.inputs.mean)
        weight = rows.weight * np.exp(2 * log_sd)
        return [rows._replace(weight=weight)], self._log_sd(self.density.x)

    def _surrogate(self, group: int, anchor: Array, slopes: Array, steps: Array) -> NormalRows:
        return NormalRows.through(anchor, slopes, steps, self._log_sd(self.learned.inputs.mean))

    def _working_rows(
        self, surrogate: NormalRows, group: int, rng: np.random.Generator
    ) -> tuple[Array, Array, None]:
        return surrogate.response, surrogate.weight, None

    def _publish(self, group: int) -> None:
        super()._publish(group)
        self.density.x[self.noise.entry] = self.points[group].free[-1] / self.noise.power

    def _gain(self, surrogate: NormalRows, saved: list[Array], point: Point) -> float:
        after = surrogate.log_likelihood(point.total, point.free[-1])
        return after - surrogate.log_likelihood(saved[-1], saved[0][-1])

"""A predictor's compiled sampler, attached to a model's compiled density.

The chain's current state is held in three forms, which must agree between moves:

- the `TermState` has the variables by name, and is shared by all moves of a block;
- each sampler has a `Point` for each group, which its kernels change in place;
- the density's ``x`` has the totals of the components, and any variables that it depends on.

`AttachedSampler` copies between them, and `Checkpoint` restores all three after a rejection.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.term_state import TermState
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import LEVEL, RowInputs
from bayeswave.terms.sampler import Sampler, arrays_of, restore
from bayeswave.terms.shared_move import FilteredPoint
from bayeswave.terms.tuning import PredictorTuning


class TotalInput(NamedTuple):
    """An input of the density that is a sum of components.

    Attributes
    ----------
    indices
        Its indices in the density's ``x``, over (group, row).
    component_mask
        For each of the predictor's `component_names`, whether it is in the sum.
    """

    indices: Array
    component_mask: Array


@dataclass(eq=False)
class DensityInterface:
    """All that a move needs to know of the model. Indices into ``x`` are over (group, entry).

    Attributes
    ----------
    totals
        The sums of the move's components that the density depends on. The rows' surrogate comes
        from the gradient in the first.
    offset_slice
        The position in the density's `current` of what the model adds to those sums, if anything.
    approximated
        The indices of the coefficients whose prior is approximated, by name.
    write_other_inputs, other_indices
        A function that writes a group's variables and extras into ``x``, and their indices. The
        function is None if the density depends on none of them.
    row_factors, variable_factors
        Masks for the factors in the acceptance ratio: those that depend on the components, and
        those that involve only the variables.
    update_priors
        A function that sets a sampler's priors to the current ones of a group. It returns whether
        the group's point must then be rebuilt from its state.
    filter_rows
        A function that gives the Kalman filter's `RowInputs` at a point, apart from their weights.
        It may draw the weights of a memory's shocks.
    """

    totals: list[TotalInput]
    offset_slice: slice | None
    approximated: Mapping[str, Array]
    write_other_inputs: Callable[[int], None] | None
    other_indices: Array
    row_factors: Array
    variable_factors: Array
    update_priors: Callable[[Sampler, int], bool]
    filter_rows: Callable[[Sampler, Point, np.random.Generator], RowInputs]

    @property
    def row_indices(self) -> Array:
        """The indices of the first total, over (group, row)."""
        return self.totals[0].indices

    @property
    def ratio_factors(self) -> Array:
        """A mask for all factors in the acceptance ratio."""
        return np.asarray(self.row_factors | self.variable_factors)


class AttachedSampler:
    """A sampler of all or some of the variables of a `state`, with a point for each group.

    Attributes
    ----------
    points, tunings
        Each group's point, and the sampler's tuning for that group.
    shares_state
        Whether another move changes the same variables, so that the points may be out of date.
    """

    def __init__(
        self,
        sampler: Sampler,
        state: TermState,
        density: CompiledDensity,
        interface: DensityInterface,
    ) -> None:
        self.sampler = sampler
        self.state = state
        self.density = density
        self.interface = interface
        self.points: list[Point] = []
        self.tunings: list[PredictorTuning] = []
        self.shares_state = False
        # Where the sampler's components are among the names, which may begin with an intercept.
        names = sampler.predictor.component_names()
        self._component_positions = [names.index(c.name) for c in sampler.components]

    @property
    def spread(self) -> float:
        """The unit of the terms' priors."""
        return self.sampler.components[0].context.spread

    def load(self) -> None:
        """Build every group's point from the state, and write it into the density's ``x``."""
        self.points = []
        for group in range(self.state.group_count):
            self.interface.update_priors(self.sampler, group)
            self.points.append(self._build_point(group))
            self._write_inputs(group)

    def prepare(self, group: int) -> Point:
        """Set the sampler's priors to those of a group, and return that group's current point."""
        is_outdated = self.interface.update_priors(self.sampler, group)
        if is_outdated or self.shares_state:
            self.points[group] = self._build_point(group)
        return self.points[group]

    def store(self, group: int) -> None:
        """Copy a group's point, after it has moved, into the state and the density's ``x``."""
        moved = self.sampler.state_of(self.points[group])
        # This makes a new dict, so that the old one can be put back after a rejection.
        self.state.states[group] = self.state.states[group] | moved
        self._write_inputs(group)

    def shift_intercept(self, group: int, distance: float) -> None:
        """Add to the intercept of a group's point, after a slice move has added to it in ``x``."""
        point = self.points[group]
        point.shocks[LEVEL, 0] += distance
        point.paths[LEVEL] += distance
        point.total[:] += distance

    def run_filter(
        self, group: int, response: Array, precision: Array, rng: np.random.Generator
    ) -> FilteredPoint:
        """Run a group's Kalman filter on a normal response that has this precision in each row."""
        point = self.prepare(group)
        tuning = self.tunings[group]
        # A sampler that moves the noise's sd has the log of it as its last number.
        noise_sd = np.exp(point.free[-1]) if "sigma" in self.sampler.priors else 1.0
        rows = self.interface.filter_rows(self.sampler, point, rng)
        rows = self.with_weights(rows, precision * noise_sd**2)
        self.sampler.filter(point, response, rows, tuning)
        return FilteredPoint(self.sampler, point, rows, tuning)

    def with_weights(self, rows: RowInputs, weight: Array) -> RowInputs:
        """The filter's `rows` with a `weight`: each row's precision if the noise's sd were one."""
        if "sigma" in self.sampler.priors:
            # The filter multiplies that sd by the volatility, which the weight includes already.
            weight = weight * rows.volatility**2
        return rows._replace(weight=weight)

    def _build_point(self, group: int) -> Point:
        """A group's state as the sampler's kernels take it."""
        return self.sampler.point_at(self.state.states[group])

    def _predictors(self) -> Array:
        """The sum of the sampler's terms, over (group, row)."""
        return np.array([point.total for point in self.points])

    def _offsets(self) -> Any:
        """What the model adds to the terms, such as a user's intercept: over (group, row), or 0."""
        if self.interface.offset_slice is None:
            return 0.0
        offsets = self.density.current[self.interface.offset_slice]
        return offsets.reshape(self.state.group_count, -1).copy()

    def _write_inputs(self, group: int) -> None:
        """Write all that the density needs of a group's point into its ``x``."""
        point, x, totals = self.points[group], self.density.x, self.interface.totals
        if len(totals) == 1 and totals[0].component_mask.all():
            x[totals[0].indices[group]] = point.total
        else:
            components = self._components(point)
            for total in totals:
                x[total.indices[group]] = components[total.component_mask].sum(axis=0)
        if self.interface.write_other_inputs is not None:
            self.interface.write_other_inputs(group)

    def _components(self, point: Point) -> Array:
        """The values of the predictor's `component_names`, over (component, row)."""
        predictor = self.sampler.predictor
        names = predictor.component_names()
        components = np.zeros((len(names), len(point.total)))
        components[self._component_positions] = self.sampler.values(point)
        if predictor.intercept is not None:
            intercept = self.sampler.centre + point.shocks[LEVEL, 0]
            components[names.index(predictor.intercept_component)] += intercept
        return components


class Checkpoint:
    """A copy of the current state of all groups of some samplers, and of their common density."""

    def __init__(self, *samplers: AttachedSampler) -> None:
        self.samplers = samplers
        self.density = samplers[0].density
        self.x = self.density.x.copy()
        self.current = self.density.current.copy()
        self.states = [sampler.state.states.copy() for sampler in samplers]
        self.points = [sampler.points.copy() for sampler in samplers]
        self.arrays = [(point, copy_arrays(point)) for points in self.points for point in points]

    def restore(self) -> None:
        """Undo every change since the checkpoint was made."""
        self.density.x[:] = self.x
        self.density.current[:] = self.current
        for sampler, states, points in zip(self.samplers, self.states, self.points, strict=True):
            sampler.state.states[:] = states
            sampler.points[:] = points
        for point, arrays in self.arrays:
            restore(point, arrays)


def copy_arrays(point: Point) -> list[Array]:
    """Copies of a point's arrays, for `restore`. The first is `free`, and the last is `total`."""
    return [array.copy() for array in arrays_of(point)]

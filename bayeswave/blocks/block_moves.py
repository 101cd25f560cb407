"""Choosing the moves of one predictor in a model, and attaching them to the compiled density."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.attached_sampler import DensityInterface, TotalInput
from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.cut_model import CutModel, PredictorBlock
from bayeswave.blocks.noise_move import NoiseMove, find_normal_noise, lognormal_like
from bayeswave.blocks.path_moves import PathMoves
from bayeswave.blocks.term_move import TermMove
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import MEMORY, RowInputs
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.terms.changed_priors import FixedValue, change_prior
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.sampler import Sampler

# In a short series the terms are strongly confounded, and a pass of the sampler costs less than
# PyMC's own work for a draw. So a proposal makes as many passes as cover about this many rows.
_ROWS_PER_PROPOSAL = 2000
# The fixed cost of a pass, as a number of rows.
_OVERHEAD_ROWS = 100
# A pass visits only some of the sparse columns, so a proposal has a pass for each this many.
_COLUMNS_PER_PASS = 200
# The most passes in a proposal, by either rule.
_MOST_PASSES = 6


class BlockMoves:
    """All the moves of one block. `sliced` are the user's variables that get slice moves.

    Attributes
    ----------
    moves
        The first updates all the block's terms, and is a `NoiseMove` if a sliced variable is the sd
        of a normal noise about them. If the block has several totals, each also has its own move,
        since only that move's surrogate can reflect a potential on that total alone.
    path_moves
        The steps of sliced variables with the block's paths integrated out, if there are any.
    scale_moves
        For the mean of an estimator's model: the moves of the terms of its log scale, if it has
        any. That scale also multiplies the shocks of a memory. `SumStep` sets this.
    allows_joint_moves
        Whether the density depends on one total of the terms, and no prior is approximated.
    """

    def __init__(
        self, block: PredictorBlock, cut: CutModel, density: CompiledDensity, sliced: Sequence[Any]
    ) -> None:
        self.block = block
        self.state = block.state
        self.density = density
        self.scale_moves: BlockMoves | None = None
        self._frame = block.predictor.frame.with_design_cache()

        self._total_indices = {names: self._indices((block, names)) for names in block.totals}
        self._extra_indices = {name: self._indices((block, name)) for name in block.extras}
        self._variable_indices = {
            name: self._indices(variable)
            for name, variable in block.priors.variables.items()
            if variable in density.input_slices
        }

        self.moves = self._term_moves(cut, sliced)
        for move in self.moves:
            move.shares_state = len(self.moves) > 1
        self.path_moves = self._path_moves(cut, sliced)
        self.allows_joint_moves = (
            len(block.totals) == 1 and bool(self.moves) and not block.priors.approximated
        )

    def total(self) -> Array:
        """The current sum of the block's totals in each row. The block must have no groups."""
        totals = [self.density.x[indices[0]] for indices in self._total_indices.values()]
        return np.sum(totals, axis=0)

    def update_derived(self) -> None:
        """Give the hyperparameters that are functions of other variables their current values."""
        for name, prior in self.block.priors.dependent.items():
            if prior.family is FixedValue:
                for group in range(self.state.group_count):
                    _read_dependent_prior(self.block, self.density, name, group)

    def intercept_lines(self) -> Array:
        """The change in ``x`` for a unit change in each group's intercept, over (group, entry).

        There are no lines if the intercept is not an input of the density.
        """
        if INTERCEPT not in self._variable_indices:
            return np.zeros((0, len(self.density.x)))
        lines = np.zeros((self.state.group_count, len(self.density.x)))
        np.put_along_axis(lines, self._variable_indices[INTERCEPT], 1.0, axis=1)
        for names, indices in self._total_indices.items():
            if self.block.predictor.intercept_component in names:
                np.put_along_axis(lines, indices, 1.0, axis=1)
        return lines

    def shift_intercepts(self, distances: Array) -> None:
        """Update the state and the points after ``x`` has moved along the `intercept_lines`."""
        for group, distance in enumerate(distances):
            state = self.state.states[group]
            state[INTERCEPT] = state[INTERCEPT] + distance
            # Any further moves rebuild their points from the state before they use them.
            self.moves[0].shift_intercept(group, distance)

    def _indices(self, key: Any) -> Array:
        """The indices of one of the density's inputs in ``x``, over (group, entry)."""
        return self.density.input_indices(key).reshape(self.state.group_count, -1)

    def _term_moves(self, cut: CutModel, sliced: Sequence[Any]) -> list[TermMove]:
        """Build the `moves`."""
        block, state, density = self.block, self.state, self.density
        parts = []
        if len(block.totals) > 1:
            parts = [block.predictor.part(names) for names in block.totals]

        moves: list[TermMove] = []
        interface = self._interface(cut, block.predictor)
        noise_and_prior = find_normal_noise(block, cut, density, interface, sliced)
        if noise_and_prior is None:
            parts.insert(0, block.predictor)
        else:
            noise, noise_prior = noise_and_prior
            sampler = self._sampler(block.predictor, noise_prior)
            moves.append(NoiseMove(sampler, state, density, interface, noise))
            # That move's surrogate is the noise alone, so any other factors need another move.
            if not noise.is_only_factor and not parts:
                parts = [block.predictor]

        for part in parts:
            if part.components:
                interface = self._interface(cut, part)
                moves.append(TermMove(self._sampler(part), state, density, interface))
        return moves

    def _path_moves(self, cut: CutModel, sliced: Sequence[Any]) -> PathMoves | None:
        """Build the steps for the sliced variables that share a factor with a trend or a memory."""
        block, graph = self.block, cut.graph
        known = block.priors.known_factors
        if block.priors.approximated or not block.has_paths:
            return None
        row_factors = [factor for factor in cut.factors if graph.parents[factor] & block.outputs()]
        confounded = {parent for factor in row_factors for parent in graph.parents[factor]}
        # The steps' acceptance ratio leaves out the known priors, so their parents must stay fixed.
        confounded -= {parent for factor in known for parent in graph.parents[factor]}
        # So must degrees of freedom: the steps condition on the Student-t weights, whose prior is
        # not in the density.
        freedoms = [m.freedom for m in cut.mixtures.values() if m.freedom is not None]
        confounded -= graph.parents_of(freedoms)

        indices = [i for v in sliced if v in confounded for i in self.density.input_indices(v)]
        move = self.moves[0]
        if isinstance(move, NoiseMove):  # that move integrates out the paths for the sd already
            indices = [i for i in indices if i != move.noise.entry]
        if not indices:
            return None
        ratio_factors = cut.factor_mask(lambda factor: factor not in known)
        return PathMoves(move, np.array(indices), ratio_factors)

    def _sampler(self, predictor: Predictor, noise_prior: PriorTable | None = None) -> Sampler:
        """A sampler of the block's predictor, or of a part of it, with the first group's priors.

        Given a `noise_prior`, it also moves the sd of a noise. Otherwise that sd is one.
        """
        passes = _passes_per_proposal(predictor)
        if noise_prior is None:
            sampler = Sampler(predictor, None, 1.0, passes)
        else:
            sampler = Sampler(predictor, lognormal_like(noise_prior), 0.0, passes)
            change_prior(sampler, "sigma", [noise_prior])
        for name in predictor.variable_names():
            if name in self.state.changes:
                change_prior(sampler, name, self.state.change_of(name, 0))
        return sampler

    def _interface(self, cut: CutModel, predictor: Predictor) -> DensityInterface:
        """The interface for a move of the block's predictor, or of a part of it."""
        block = self.block
        components = predictor.component_names()
        variables = predictor.variable_names()
        totals = [names for names in block.totals if names[0] in components]
        approximated = [name for name in block.priors.approximated if name in variables]
        other_indices = [*self._extra_indices.values(), *self._variable_indices.values()]
        no_indices = np.zeros((self.state.group_count, 0), dtype=int)
        row_factors, variable_factors = cut.ratio_factors(block)
        return DensityInterface(
            totals=[
                TotalInput(self._total_indices[names], np.isin(components, names))
                for names in totals
            ],
            offset_slice=self.density.auxiliary_slices.get((block, tuple(totals))),
            approximated={name: self._variable_indices[name] for name in approximated},
            write_other_inputs=self._write_other_inputs if other_indices else None,
            other_indices=np.hstack([no_indices, *other_indices]),
            row_factors=row_factors,
            variable_factors=variable_factors,
            update_priors=_PriorUpdater(block, self.density, variables),
            filter_rows=self._filter_rows,
        )

    def _write_other_inputs(self, group: int) -> None:
        """Write those of a group's variables and extras that the density depends on into ``x``."""
        x = self.density.x
        for name, indices in self._variable_indices.items():
            x[indices[group]] = np.ravel(self.state.model_value(name, group))
        if self._extra_indices:
            variables = self.state.stacked()
            if self.scale_moves is not None:
                variables |= self.scale_moves.state.stacked()
            values = self.block.terms.values(variables, self._frame)
            for name, indices in self._extra_indices.items():
                x[indices[group]] = values[name][group]

    def _filter_rows(self, sampler: Sampler, point: Point, rng: np.random.Generator) -> RowInputs:
        """The Kalman filter's rows, with the scale and the weights of a memory's shocks.

        In an estimator's model those shocks share the noise's changing scale and its heavy tails.
        The weights of Student-t shocks are drawn here, from their posterior given the point.
        """
        rows = sampler.plain_rows
        if sampler.memory is None:
            return rows
        if self.scale_moves is not None:
            rows = rows._replace(volatility=np.exp(self.scale_moves.total()))
        if (self.block, "freedom") in self.density.auxiliary_slices:
            freedom = self.density.auxiliary((self.block, "freedom"))
            sd = sampler.memory.shock_sd(sampler.filter_parameters(point)) * rows.volatility
            squares = (point.shocks[MEMORY] / sd) ** 2
            rows = rows._replace(shock_weight=student.draw_weights(squares, freedom, rng))
        return rows


class _PriorUpdater:
    """The `DensityInterface.update_priors` of a move whose sampler has these `variables`.

    One sampler serves all groups, so priors that differ between groups are set before each group's
    move. So are priors that depend on other variables.
    """

    def __init__(
        self, block: PredictorBlock, density: CompiledDensity, variables: list[str]
    ) -> None:
        self.block = block
        self.density = density
        priors = block.priors
        self.dependent = [name for name in priors.dependent if name in variables]
        self.by_group = []
        if block.state.group_count > 1:
            self.by_group = [name for name in priors.changes if name in variables]

        # A point holds the value of each hyperparameter, and the intercept and the coefficients as
        # deviations from their prior means.
        sets_value = any(priors.dependent[name].family is FixedValue for name in self.dependent)
        hyperparameters = block.predictor.priors
        sets_mean = any(name not in hyperparameters for name in (*self.dependent, *self.by_group))
        self.outdates_point = sets_value or sets_mean

    def __call__(self, sampler: Sampler, group: int) -> bool:
        for name in self.by_group:
            change_prior(sampler, name, self.block.state.change_of(name, group))
        for name in self.dependent:
            prior = _read_dependent_prior(self.block, self.density, name, group)
            change_prior(sampler, name, prior)
        return self.outdates_point


def _read_dependent_prior(
    block: PredictorBlock, density: CompiledDensity, name: str, group: int
) -> Any:
    """One group's current prior for a variable whose prior depends on other variables.

    If the variable is a function of the others, this also sets its value in the block's state.
    """
    prior, state = block.priors.dependent[name], block.state
    shape = state.group_count, *state.shape_of(name)
    parameters = [
        density.auxiliary((block, name, i)).reshape(shape)[group]
        for i in range(len(prior.parameters))
    ]
    if prior.family is not FixedValue:
        return state.aliases[name].term_prior(prior.family, parameters)
    held = FixedValue(parameters[0])
    state.set_derived(name, held, group)
    return held


def _passes_per_proposal(predictor: Predictor) -> int:
    """The number of the sampler's passes in one proposal: more for few rows or for many columns."""
    columns = [
        len(coefficients.sd)
        for component in predictor.components
        for coefficients in component.coefficients
    ]
    for_rows = _ROWS_PER_PROPOSAL // (predictor.frame.rows + _OVERHEAD_ROWS)
    for_columns = 1 + max(columns, default=0) // _COLUMNS_PER_PASS
    return min(max(for_rows, for_columns), _MOST_PASSES)

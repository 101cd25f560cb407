"""The step method for the terms of `bw.terms` in any model, and for a few variables beside them.

The model is cut at the values of its terms (`cut_model`), and the rest of its density is compiled
(`cut_density`). A sweep then makes these moves in turn, each of which leaves the posterior
invariant:

1. slice moves of the user's variables and of the terms' intercepts (`line_moves`);
2. a draw of the mixing weights of any Student-t or Laplace likelihood (`scale_mixtures`);
3. steps of the user's variables with a trend or a memory integrated out (`path_moves`);
4. joint moves of predictors that are added together (`joint_moves`);
5. the moves of each predictor's own terms (`block_moves`, `term_move`).
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import permutations
from typing import Any, ClassVar

import numpy as np

from bayeswave.blocks.block_moves import BlockMoves
from bayeswave.blocks.compiled_density import consecutive_slices
from bayeswave.blocks.cut_density import compile_density
from bayeswave.blocks.cut_model import CutModel, PredictorBlock
from bayeswave.blocks.graphs import ModelGraph, all_term_nodes
from bayeswave.blocks.joint_moves import JointMove, possible_joint_moves
from bayeswave.blocks.line_moves import LineMoves
from bayeswave.blocks.scale_mixtures import draw_laplace_weights
from bayeswave.blocks.term_priors import PriorReader, UnsupportedEditError
from bayeswave.blocks.term_state import TermState
from bayeswave.blocks.unit_warnings import warn_of_other_units, warn_of_vanishing_noise
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.stack import current_value, pm
from bayeswave.core.typing import Array, State
from bayeswave.samplers import student
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.tuning import Phase, tuning_phase

#: The fewest sweeps of warm-up. A chain that is given fewer makes the rest before its first draw.
LEAST_WARM_UP_SWEEPS = 100
#: Slice moves cover at most this many scalars of the user's, and at most as many intercepts.
MOST_SLICED = 24
# The terms start at zero, which may be far from the data. For this many sweeps of warm-up, a
# proposal may be accepted just because it raises the density.
_EARLY_SWEEPS = 30


def find_blocks(model: Any, movable: Collection[Any]) -> tuple[ModelGraph, list[PredictorBlock]]:
    """The model's graph, and the predictors in it that the compiled sampler can update.

    `movable` are the variables that the step may move. Terms with an unsupported edit give a
    warning. They stay a part of the density, and their variables are left to PyMC's steps.
    """
    nodes = all_term_nodes(model)
    names = {variable.name for variable in movable}
    # The same terms may have several nodes. That with the most inputs has all their variables.
    node_of_terms = {
        node.op.terms: node
        for node in sorted(nodes, key=lambda node: len(node.inputs))
        if any(alias.name in names for alias in node.op.terms.aliases.values())
    }
    # Giving up on some terms changes the graph for all the others, so the search then restarts.
    while True:
        graph = ModelGraph(model, [node for node in nodes if node.op.terms in node_of_terms])
        blocks = []
        for terms, node in node_of_terms.items():
            try:
                blocks += _blocks_of_node(graph, node, movable)
            except UnsupportedEditError as error:
                warn(
                    f"The compiled sampler cannot follow the change to {error}, so PyMC's own "
                    "steps sample its terms, far more slowly.",
                    UserWarning,
                )
                del node_of_terms[terms]
                break
        else:
            return graph, _in_model_order(model, blocks)


def _blocks_of_node(graph: ModelGraph, node: Any, movable: Collection[Any]) -> list[PredictorBlock]:
    """A block for each predictor of a `TermValues` node. May raise `UnsupportedEditError`."""
    terms = node.op.terms
    _seed, places, covariates = node.inputs[:3]
    predictors = None
    if not graph.parents_of([places, covariates]):
        predictors = terms.predictors(current_value(places), current_value(covariates))
    if predictors is None:
        raise UnsupportedEditError("their time stamps or covariates")
    blocks = []
    for predictor in predictors:
        priors = PriorReader(graph, node, movable).read(predictor)
        state = TermState(graph.model, terms, predictor, priors)
        blocks.append(PredictorBlock(terms, predictor, priors, state))
    return blocks


def _in_model_order(model: Any, blocks: Sequence[PredictorBlock]) -> list[PredictorBlock]:
    """The blocks that have free variables, in the order in which the model declares them."""
    position = {variable: k for k, variable in enumerate(model.free_RVs)}

    def first_position(block: PredictorBlock) -> int:
        return min(position[variable] for variable in block.priors.variables.values())

    return sorted((block for block in blocks if block.priors.variables), key=first_position)


class SumStep(pm.step_methods.compound.BlockedStep):
    """Update the terms of some blocks by the compiled sampler, and other variables by slice moves.

    Parameters
    ----------
    vars
        The value variables that no other step moves.
    graph, blocks
        The results of `find_blocks`.
    sliced
        The continuous variables of the user's that get slice moves. Any of them that are not among
        `vars` have another step too.
    point
        The model's initial point.
    """

    name = "bayeswave_sums"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"term_acceptance": (np.float64, [])}
    _state_class = pm.step_methods.compound.StepMethodState

    def __new__(cls, *_: Any, **__: Any) -> Any:
        """Bypass PyMC's ``__new__``, which would pickle the graph and need a model to unpickle."""
        step = object.__new__(cls)
        dtypes = {name: dtype for name, (dtype, _) in cls.stats_dtypes_shapes.items()}
        step.stats_dtypes = [dtypes]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(
        self,
        vars: Sequence[Any],
        graph: ModelGraph,
        blocks: Sequence[PredictorBlock],
        sliced: Sequence[Any],
        point: Mapping[str, Array],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        model = graph.model
        self.vars = list(vars)
        self.rng = np.random.default_rng()
        self.tune = True
        slices_intercepts = _should_slice_intercepts(graph, blocks, sliced)
        cut = CutModel(graph, blocks, keeps_intercept_priors=slices_intercepts)
        self.density = density = compile_density(cut, point, sliced, compile_kwargs)
        self._factor_names = [factor.name for factor in cut.factors]

        of_blocks = {variable for block in blocks for variable in block.priors.variables.values()}
        # The position in x of each input that belongs to no block, by its name in PyMC's point.
        self._other_slices = {
            model.rvs_to_values[variable].name: density.input_slices[variable]
            for variable in model.free_RVs
            if variable not in of_blocks and variable in density.input_slices
        }
        self._sliced_names = [model.rvs_to_values[variable].name for variable in sliced]
        self._weight_samplers = {
            k: draw_laplace_weights if mixture.freedom is None else student.draw_weights
            for k, mixture in cut.mixtures.items()
        }

        # Choosing the moves evaluates the density, so x needs valid values first.
        for k in cut.mixtures:
            density.x[density.input_slices[k]] = 1.0
        self._read_other_variables(point)
        self.block_moves = [BlockMoves(block, cut, density, sliced) for block in blocks]
        for moves, other in permutations(self.block_moves, 2):
            terms = moves.block.terms
            if other.block.terms is terms and moves.block.predictor is terms.mean:
                moves.scale_moves = other
        self._set_up_line_moves(sliced, slices_intercepts)
        self.joint_moves: list[JointMove] = []

        self.reset_tuning()
        _ = density.for_kernels  # compiled here, it serves all chains that are forked

    def _set_up_line_moves(self, sliced: Sequence[Any], slices_intercepts: bool) -> None:
        """Make a line for each scalar of the `sliced` variables, and perhaps for each intercept."""
        density = self.density
        indices = [i for variable in sliced for i in density.input_indices(variable)]
        user_lines = np.zeros((len(indices), len(density.x)))
        user_lines[np.arange(len(indices)), indices] = 1.0
        intercept_lines = {}
        if slices_intercepts:
            intercept_lines = {k: m.intercept_lines() for k, m in enumerate(self.block_moves)}
        counts = {k: len(lines) for k, lines in intercept_lines.items()}
        # Which of the lines are each block's, by the block's number.
        self._intercept_slices = consecutive_slices(counts, start=len(user_lines))
        all_lines = np.vstack([user_lines, *intercept_lines.values()])
        self.line_moves = LineMoves(density, all_lines, required=len(user_lines))

    def reset_tuning(self) -> None:
        """Forget the last chain. The moves are reset at the next step, when its start is known."""
        self._warm_up_sweeps = 0
        self._last_values: State = {}

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """Make one sweep. Returns the new point, and the acceptance rate of the terms' moves."""
        # A proposal may overflow, and is then rejected.
        with np.errstate(all="ignore"), one_blas_thread:
            self._read_point(point)
            if self._warm_up_sweeps == 0:
                self._reset_moves()
            if self.tune:
                acceptance = self._sweep(_warm_up_phase(self._warm_up_sweeps))
            else:
                for sweep in range(self._warm_up_sweeps, LEAST_WARM_UP_SWEEPS):
                    self._sweep(_warm_up_phase(sweep))
                acceptance = self._sweep(Phase())
            self._last_values = {}
            for moves in self.block_moves:
                moves.update_derived()
                self._last_values |= moves.state.as_point(self.rng)

        moved = dict(self._last_values)
        for name in self._sliced_names:
            value = self.density.x[self._other_slices[name]]
            moved[name] = value.reshape(np.shape(point[name])).astype(point[name].dtype)
        new_point = {name: moved.get(name, value) for name, value in point.items()}
        return new_point, [{"term_acceptance": acceptance}]

    def _read_point(self, point: State) -> None:
        """Bring the density and the states up to date with whatever has changed in PyMC's point."""
        density = self.density
        others_changed = self._read_other_variables(point)
        terms_changed = not self._last_values or not all(
            point[name] is value or np.array_equal(point[name], value)
            for name, value in self._last_values.items()
        )
        if terms_changed:
            self._read_terms(point)
        if terms_changed or others_changed:
            density.refresh()
            is_finite = np.isfinite(density.current[: density.model_factor_count])
            if not is_finite.all():
                raise InputError(
                    f"The model's {self._factor_names[np.argmin(is_finite)]} has no density "
                    "where the chain starts. Check its data and its support, or give initvals."
                )

    def _read_other_variables(self, point: Mapping[str, Array]) -> bool:
        """Copy the variables outside the blocks into ``x``, and return whether any has changed."""
        x = self.density.x
        has_changed = False
        for name, entries in self._other_slices.items():
            value = np.ravel(point[name])
            if (x[entries] != value).any():
                x[entries] = value
                has_changed = True
        return has_changed

    def _read_terms(self, point: State) -> None:
        """Set the blocks' states from PyMC's point, and load them into all the moves."""
        for moves in self.block_moves:
            moves.state.read(point, self.rng, may_start=self._warm_up_sweeps == 0)
        # Loading writes x, but also needs priors that may be computed from x. So it is done twice.
        for _ in range(2):
            self.density.refresh()
            for moves in self.block_moves:
                for move in moves.moves:
                    move.load()

    def _reset_moves(self) -> None:
        """Begin the warm-up of every move, at the chain's first point."""
        self.line_moves.reset_tuning()
        candidates = possible_joint_moves(self.block_moves)
        self.joint_moves = [move for move in candidates if move.is_useful()]
        for moves in self.block_moves:
            for move in moves.moves:
                move.reset_tuning()
            if moves.path_moves is not None:
                moves.path_moves.reset_tuning()

    def _sweep(self, phase: Phase) -> float:
        """Make every move once. Returns the mean acceptance rate of the blocks' first moves."""
        is_warm_up = phase.rate > 0
        if len(self.line_moves.lines):
            distances = self.line_moves.step(is_warm_up, self.rng)
            for k, lines in self._intercept_slices.items():
                self.block_moves[k].shift_intercepts(distances[lines])
        if self._weight_samplers:
            self._draw_mixing_weights()
        for moves in self.block_moves:
            if moves.path_moves is not None:
                moves.path_moves.step(phase, self.rng)
        for joint_move in self.joint_moves:
            joint_move.step(phase, self.rng)
        first_acceptances = []
        for moves in self.block_moves:
            acceptances = [move.step(phase, self.rng) for move in moves.moves]
            first_acceptances.append(acceptances[0])

        if is_warm_up:
            self._warm_up_sweeps += 1
            if self._warm_up_sweeps == LEAST_WARM_UP_SWEEPS:
                for moves in self.block_moves:
                    warn_of_vanishing_noise(moves.moves[0])
                    warn_of_other_units(moves.block, moves.moves[0])
        return sum(first_acceptances) / len(first_acceptances)

    def _draw_mixing_weights(self) -> None:
        """Draw the weights of each scale mixture from their posterior, given all else."""
        density = self.density
        for k, draw_weights in self._weight_samplers.items():
            squares = density.auxiliary((k, "squares"))
            freedom = density.auxiliary((k, "freedom"))
            density.x[density.input_slices[k]] = draw_weights(squares, freedom, self.rng)
        density.refresh()


def _should_slice_intercepts(
    graph: ModelGraph, blocks: Sequence[PredictorBlock], sliced: Sequence[Any]
) -> bool:
    """Whether slice moves should cover the blocks' intercepts.

    They should if the intercepts are few, and there is something that one could be confounded
    with: another intercept, or a `sliced` variable that some factor depends on.
    """
    with_intercept = [block for block in blocks if INTERCEPT in block.priors.variables]
    intercept_count = sum(block.state.group_count for block in with_intercept)
    all_parents = {parent for parents in graph.parents.values() for parent in parents}
    used_sliced = [variable for variable in sliced if variable in all_parents]
    return intercept_count + len(used_sliced) > 1 and intercept_count <= MOST_SLICED


def _warm_up_phase(sweep: int) -> Phase:
    """The phase of a sweep of warm-up, for a chain that starts far from the posterior.

    PyMC 5 does not tell a step how long warm-up will be, so this assumes the shortest possible.
    """
    total_sweeps = max(sweep + 1, LEAST_WARM_UP_SWEEPS)
    starts_in_posterior = False
    return tuning_phase(sweep, total_sweeps, starts_in_posterior, _EARLY_SWEEPS)

"""The step method for the terms of `bw.terms` in any model, and for a few variables beside them."""

from collections.abc import Collection, Mapping, Sequence
from itertools import permutations
from typing import Any, ClassVar

import numpy as np

from bayeswave.blocks.block_moves import BlockMoves
from bayeswave.blocks.graphs import ModelGraph, all_term_nodes
from bayeswave.blocks.joint_moves import JointMove, possible_joint_moves
from bayeswave.blocks.line_moves import LineMoves
from bayeswave.blocks.scale_mixtures import laplace_weights
from bayeswave.blocks.term_priors import PriorReader, UnsupportedEditError
from bayeswave.blocks.term_state import TermState
from bayeswave.blocks.wiring import Block, CutModel
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.stack import pm, present_value
from bayeswave.core.typing import Array, State
from bayeswave.samplers import student
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.tuning import Phase, tuning_phase

#: A chain that is given fewer steps of tuning makes up the rest before its first draw.
LEAST_TUNING = 100
# The terms start at zero, which may be far from the data. So they climb for so many sweeps.
_CLIMBING = 30
#: Slice moves take turns over at most so many numbers of the user's, and as many intercepts.
MOST_LINES = 24


def _phase(sweep: int) -> Phase:
    """PyMC 5 does not tell a step how long its tuning is."""
    return tuning_phase(sweep, max(sweep + 1, LEAST_TUNING), False, _CLIMBING)


def blocks_of(model: Any, movable: Collection[Any]) -> tuple[ModelGraph, list[Block]]:
    """The predictors that the compiled sampler can move, and the model cut at them.

    Any others stay a part of the density, and their variables are left to PyMC's steps.
    """
    nodes = all_term_nodes(model)
    names = {variable.name for variable in movable}
    fullest = {
        node.op.terms: node
        for node in sorted(nodes, key=lambda own: len(own.inputs))
        if any(alias.name in names for alias in node.op.terms.aliases.values())
    }
    while True:
        graph, blocks = ModelGraph(model, [own for own in nodes if own.op.terms in fullest]), []
        for terms, node in fullest.items():
            try:
                blocks += _blocks_at(graph, node, movable)
            except UnsupportedEditError as error:
                warn(
                    f"The compiled sampler cannot follow the change to {error}, so PyMC's own "
                    "steps sample its terms, far more slowly.",
                    UserWarning,
                )
                del fullest[terms]
                break
        else:
            order = {variable: k for k, variable in enumerate(model.free_RVs)}
            blocks = [block for block in blocks if block.priors.free]
            return graph, sorted(
                blocks, key=lambda b: min(map(order.__getitem__, b.priors.free.values()))
            )


def _blocks_at(graph: ModelGraph, node: Any, movable: Collection[Any]) -> list[Block]:
    terms, where, blocks = node.op.terms, node.inputs[1:3], []
    predictors = None if graph.read_by(where) else terms.predictors(*map(present_value, where))
    if predictors is None:
        raise UnsupportedEditError("their time stamps or covariates")
    for predictor in predictors:
        priors = PriorReader(graph, node, movable).read(predictor)
        blocks.append(
            Block(terms, predictor, priors, TermState(graph.model, terms, predictor, priors))
        )
    return blocks


class SumStep(pm.step_methods.compound.BlockedStep):
    """Moves each block's terms by the compiled sampler, and the `sliced` variables by slices.

    Those are continuous. Any of them that are not among its `vars` have another step too.
    """

    name = "bayeswave_sums"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"term_acceptance": (np.float64, [])}
    _state_class = pm.step_methods.compound.StepMethodState

    def __new__(cls, *_: Any, **__: Any) -> Any:
        """PyMC's own would keep the graph for pickling, and needs a model's context to unpickle."""
        step = object.__new__(cls)
        step.stats_dtypes = [{name: kind for name, (kind, _) in cls.stats_dtypes_shapes.items()}]
        return step

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(
        self,
        vars: Sequence[Any],
        graph: ModelGraph,
        blocks: Sequence[Block],
        sliced: Sequence[Any],
        point: Mapping[str, Array],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        model, self.vars = graph.model, list(vars)
        intercepts = sum(b.state.count for b in blocks if INTERCEPT in b.priors.free)
        read = {variable for reads in graph.reads.values() for variable in reads}
        rivals = intercepts + sum(variable in read for variable in sliced)
        shifting = rivals > 1 and intercepts <= MOST_LINES
        cut = CutModel(graph, blocks, shifting)
        self.density = density = cut.compile(point, sliced, compile_kwargs)
        ours = {variable for block in blocks for variable in block.priors.free.values()}
        keys = {v: model.rvs_to_values[v].name for v in model.free_RVs if v not in ours}
        self._others = {keys[v]: density.places[v] for v in keys if v in density.places}
        self._sliced = [keys[variable] for variable in sliced]
        self._weighers = {
            k: laplace_weights if own.freedom is None else student.draw_weights
            for k, own in cut.mixtures.items()
        }
        for k in self._weighers:
            density.x[density.places[k]] = 1.0
        self._read_others(point)

        self.blocks = [BlockMoves(block, cut, density, sliced) for block in blocks]
        for (block, moves), (other, theirs) in permutations(
            zip(blocks, self.blocks, strict=True), 2
        ):
            if other.terms is block.terms and block.predictor is block.terms.mean:
                moves.scale = theirs
        entries = [i for key in self._sliced for i in range(len(density.x))[self._others[key]]]
        lines = np.zeros((len(entries), len(density.x)))
        lines[np.arange(len(entries)), entries] = 1.0
        shifts = [moves.intercept_lines()[: None if shifting else 0] for moves in self.blocks]
        self._line_cuts = np.cumsum([len(lines), *map(len, shifts)])[:-1]
        self.lines = LineMoves(density, np.vstack([lines, *shifts]), len(lines))
        self.joint_moves: list[JointMove] = []
        self._names = [factor.name for factor in cut.factors]
        self.rng, self.tune = np.random.default_rng(), True
        self.reset_tuning()
        _ = density.for_kernels  # compiled here, it serves all chains that are forked

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self._sweeps = 0
        self._last: State = {}

    def step(self, point: State) -> tuple[State, list[dict[str, Any]]]:
        """One sweep."""
        # A proposal may overflow, and is then refused.
        with np.errstate(all="ignore"), one_blas_thread:
            self._read(point)
            if not self.tune:
                for sweep in range(self._sweeps, LEAST_TUNING):
                    self._sweep(_phase(sweep))
            acceptance = self._sweep(_phase(self._sweeps) if self.tune else Phase())
            self._last = {}
            for moves in self.blocks:
                moves.follow()
                self._last |= moves.state.as_point(self.rng)
        moved = dict(self._last)
        for key in self._sliced:
            own = self.density.x[self._others[key]]
            moved[key] = own.reshape(np.shape(point[key])).astype(point[key].dtype)
        return {name: moved.get(name, value) for name, value in point.items()}, [
            {"term_acceptance": acceptance}
        ]

    def _read_others(self, point: Mapping[str, Array]) -> bool:
        """Tell the density of the variables that are not the terms'. Returns whether any is new."""
        x, has_changed = self.density.x, False
        for key, place in self._others.items():
            if (x[place] != (own := np.ravel(point[key]))).any():
                x[place], has_changed = own, True
        return has_changed

    def _read(self, point: State) -> None:
        """Bring the density and the states up to date with whatever has changed in the point."""
        density, has_changed = self.density, self._read_others(point)
        is_new = not self._last or not all(
            point[key] is own or np.array_equal(point[key], own) for key, own in self._last.items()
        )
        if is_new:
            for moves in self.blocks:
                moves.state.read(point, self.rng, may_start=self._sweeps == 0)
            for _ in range(2):  # priors may follow the density's inputs, which follow the states
                density.evaluate()
                density.keep()
                for moves in self.blocks:
                    for move in moves.moves:
                        move.load()
        if is_new or has_changed:
            factors = density.evaluate()[: density.own_count]
            density.keep()
            if not np.isfinite(factors).all():
                raise InputError(
                    f"The model's {self._names[np.argmin(np.isfinite(factors))]} has no density "
                    "where the chain starts. Check its data and its support, or give initvals."
                )
        if self._sweeps == 0:
            self.lines.forget()
            self.joint_moves = [own for own in possible_joint_moves(self.blocks) if own.is_of_use()]
            for moves in self.blocks:
                for move in moves.moves:
                    move.forget()
                if moves.paths is not None:
                    moves.paths.forget()

    def _sweep(self, phase: Phase) -> float:
        """Returns the share of the proposals of whole blocks that passed."""
        if len(self.lines.lines):
            distances = np.split(self.lines.move(phase.rate > 0, self.rng), self._line_cuts)
            for moves, own in zip(self.blocks, distances[1:], strict=True):
                moves.shift_intercepts(own)
        if self._weighers:
            density = self.density
            for k, draw in self._weighers.items():
                squares, freedom = density.given((k, "squares")), density.given((k, "freedom"))
                density.x[density.places[k]] = draw(squares, freedom, self.rng)
            density.evaluate()
            density.keep()
        for paths in filter(None, (own.paths for own in self.blocks)):
            paths.step(phase, self.rng)
        for joint in self.joint_moves:
            joint.step(phase, self.rng)
        passed = [[move.move(phase, self.rng) for move in own.moves] for own in self.blocks]
        self._sweeps += phase.rate > 0
        if phase.rate and self._sweeps == LEAST_TUNING:
            for moves in self.blocks:
                moves.warn_of_other_units()
        return sum(own[0] for own in passed) / len(passed)

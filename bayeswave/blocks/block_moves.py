"""The moves of one predictor in a model, and what they need to hear from the rest of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.noise_move import NoiseMove, lognormal_like, noise_about
from bayeswave.blocks.path_moves import PathMoves
from bayeswave.blocks.term_move import TermMove, Wiring
from bayeswave.blocks.wiring import Block, CutModel
from bayeswave.core.errors import ConvergenceWarning, warn
from bayeswave.core.typing import Array
from bayeswave.samplers import student
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.state_space import MEMORY, Rows
from bayeswave.samplers.tabulated import Table
from bayeswave.terms.changed_priors import Held, change_prior
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.sampler import Sampler

# A short series hardly tells its terms apart, and its passes cost less than PyMC's work for a draw.
# So a proposal makes as many as cover about so many rows, each at the cost of so many more. A pass
# looks at only some sparse columns, so there is also one for every so many of those.
_ROWS_A_PROPOSAL, _ROWS_OF_OVERHEAD, _COLUMNS_A_PASS, _MOST_PASSES = 2000, 100, 200, 6
# A level so many sds from the mean of its prior is in other units than that prior was made for.
_FAR_SDS = 6.0
# So are terms whose sd is so many times their priors' spread.
_MOST_SPREADS = 20.0
_OTHER_UNITS = (
    "So the fit is likely wrong. Standardise the data, or give the terms their units: for "
    "bw.blocks.additive, priors={'mean': ..., 'spread': ...}. A likelihood that replaces an "
    "estimator's must read the predictor on the estimator's own scale."
)
# A noise with under this share of that spread has variances that the filter's arithmetic loses.
_LEAST_NOISE = 1e-7


class BlockMoves:
    """One move of all a block's terms. If the density tells some apart, each set has one too.

    Only such a move of their own sees what a potential says of those terms alone. One of the
    `sliced` variables may be the sd of a noise about the terms. `scale` holds the moves of any
    terms that set the size of a memory's shocks.
    """

    def __init__(
        self, block: Block, cut: CutModel, density: CompiledDensity, sliced: Sequence[Any]
    ) -> None:
        self.predictor, self.state, self.density = block.predictor, block.state, density
        self.scale: BlockMoves | None = None
        self._terms, priors = block.terms, block.priors

        def places(key: Any) -> Array:
            return np.arange(len(density.x))[density.places[key]].reshape(block.state.count, -1)

        self._totals = {names: places((block, names)) for names in block.totals}
        self._extras = {name: places((block, name)) for name in block.extras}
        self._variables = {k: places(v) for k, v in priors.free.items() if v in density.places}
        self._freedom = density.given_places.get((block, "freedom"))
        self._following = {
            name: (kind, [density.given_places[block, name, k] for k in range(len(parameters))])
            for name, (kind, parameters) in priors.following.items()
        }
        self._known = {name for name, variable in priors.free.items() if variable in priors.known}
        self._known -= set(priors.following)
        self._frame = self.predictor.frame.keeping_designs()

        wiring = self._wiring(block, cut, self.predictor)
        self.moves: list[TermMove] = []
        noise, table = noise_about(block, cut, density, wiring, sliced) or (None, None)
        if noise is not None:
            sampler = self._sampler(self.predictor, table)
            self.moves.append(NoiseMove(sampler, self.state, density, wiring, noise))
        parts = [self.predictor.part(names) for names in block.totals if len(block.totals) > 1]
        if noise is None or not (noise.is_alone or parts):
            parts.insert(0, self.predictor)
        self.moves += [
            TermMove(self._sampler(part), self.state, density, self._wiring(block, cut, part))
            for part in parts
            if part.components
        ]
        for move in self.moves:
            move.shares_state = len(self.moves) > 1
        self.paths = self._path_moves(block, cut, sliced)
        #: Whether the density reads only the sum of its terms, whose coefficients are normal.
        self.has_plain_sum = len(block.totals) == 1 and bool(self.moves) and not priors.fitted

    def _path_moves(self, block: Block, cut: CutModel, sliced: Sequence[Any]) -> PathMoves | None:
        """For the `sliced` variables of a likelihood that reads a trend or a memory."""
        graph, priors = cut.graph, block.priors
        if priors.fitted or not block.has_paths:
            return None
        readers = [own for own in cut.factors if graph.reads[own] & block.outputs()]
        rivals = {variable for factor in readers for variable in graph.reads[factor]}
        rivals -= {variable for factor in priors.known for variable in graph.reads[factor]}
        # The weights of Student-t rows are held meanwhile, and their prior is not in the density.
        rivals -= graph.read_by([m.freedom for m in cut.mixtures.values() if m.freedom is not None])
        entries = [i for v in sliced if v in rivals for i in np.r_[self.density.places[v]]]
        if isinstance(move := self.moves[0], NoiseMove):
            entries = [i for i in entries if i != move.noise.entry]
        judges = cut.flags(lambda factor: factor not in priors.known)
        return PathMoves(move, np.array(entries), judges) if entries else None

    def _sampler(self, predictor: Predictor, noise: Table | None = None) -> Sampler:
        columns = [len(own.sd) for c in predictor.components for own in c.coefficients]
        passes = max(
            _ROWS_A_PROPOSAL // (predictor.frame.rows + _ROWS_OF_OVERHEAD),
            1 + max(columns, default=0) // _COLUMNS_A_PASS,
        )
        sigma, rounding = (None, 1.0) if noise is None else (lognormal_like(noise), 0.0)
        sampler = Sampler(predictor, sigma, rounding, min(passes, _MOST_PASSES))
        if noise is not None:
            change_prior(sampler, "sigma", [noise])
        for name in predictor.variable_names():
            if name in self.state.changes:
                change_prior(sampler, name, self.state.change_of(name, 0))
        return sampler

    def _wiring(self, block: Block, cut: CutModel, predictor: Predictor) -> Wiring:
        """The wiring of a move of the block's predictor, or of a part of it."""
        names, variables = predictor.component_names(), predictor.variable_names()
        totals = [own for own in block.totals if own[0] in names]
        published = [*self._extras.values(), *self._variables.values()]
        return Wiring(
            [(self._totals[own], np.isin(names, own)) for own in totals],
            self.density.given_places.get((block, tuple(totals))),
            {name: self._variables[name] for name in block.priors.fitted if name in variables},
            self._publish if published else None,
            np.hstack([np.zeros((self.state.count, 0), dtype=int), *published]),
            *cut.judges_of(block),
            _Preparation(self, variables),
            self._rows,
        )

    def _publish(self, group: int) -> None:
        x = self.density.x
        for name, places in self._variables.items():
            x[places[group]] = np.ravel(self.state.in_model(name, group))
        if self._extras:
            others = {} if self.scale is None else self.scale.state.stacked()
            values = self._terms.values(self.state.stacked() | others, self._frame)
            for name, places in self._extras.items():
                x[places[group]] = values[name][group]

    def following(self, name: str, group: int) -> Any:
        """The present prior of a variable that follows others. One that is held takes its value."""
        (kind, places), state = self._following[name], self.state
        shape = state.count, *state.shape_of(name)
        parameters = [self.density.current[own].reshape(shape)[group] for own in places]
        if kind is not Held:
            return state.aliases[name].term_prior(kind, parameters)
        state.hold(name, held := Held(parameters[0]), group)
        return held

    def follow(self) -> None:
        """Give the variables that are held at others' values the present ones."""
        for name in (name for name, (kind, _) in self._following.items() if kind is Held):
            for group in range(self.state.count):
                self.following(name, group)

    def _rows(self, sampler: Sampler, point: Point, rng: np.random.Generator) -> Rows:
        """An estimator's memory has shocks that follow its noise: in size, and in their tails."""
        rows = sampler.plain_rows
        if sampler.memory is None:
            return rows
        if self.scale is not None:
            rows = rows._replace(volatility=np.exp(self.scale.total()))
        if self._freedom is not None:
            freedom = self.density.current[self._freedom]
            sd = sampler.memory.shock_sd(sampler.numbers_of(point)) * rows.volatility
            squares = (point.shocks[MEMORY] / sd) ** 2
            rows = rows._replace(shock_weight=student.draw_weights(squares, freedom, rng))
        return rows

    def total(self) -> Array:
        """The sum of its terms, where it has no groups."""
        return np.sum([self.density.x[places[0]] for places in self._totals.values()], axis=0)

    def warn_of_other_units(self) -> None:
        """Warn if the likelihood asks for a level or a spread that the priors all but rule out."""
        prior, move = self.predictor.intercept, self.moves[0]
        spread = self.predictor.components[0].context.spread
        if isinstance(move, NoiseMove) and move.sd < _LEAST_NOISE * spread:
            warn(
                "The terms fit the data exactly, so the noise's sd falls without end, and the "
                "draws are lost in rounding. Give that sd a lower limit.",
                ConvergenceWarning,
            )
        if prior is None or INTERCEPT not in self._known or INTERCEPT in self.state.changes:
            return
        levels, information = move.wanted_levels()
        distances = np.abs(levels - prior.mu) / np.sqrt(prior.sigma**2 + 1 / information)
        varies = max(float(point.total.std()) for point in move.points)
        if (is_far := (information > 0) & (distances > _FAR_SDS)).any():
            warn(
                f"The data put the terms near {levels[is_far][0]:.3g}, but the prior of "
                f"{self.state.aliases[INTERCEPT].name} has a mean of {prior.mu:.3g} and an sd of "
                f"{prior.sigma:.3g}. {_OTHER_UNITS}"
            )
        elif varies > _MOST_SPREADS * spread:
            expected = f"their priors expect {spread:.3g}"
            warn(f"The terms vary by {varies:.3g}, but {expected}. {_OTHER_UNITS}")

    def intercept_lines(self) -> Array:
        """For each group whose intercept is free: how the density's `x` changes with that."""
        lines = np.zeros((self.state.count, len(self.density.x)))
        if INTERCEPT not in self._variables:
            return lines[:0]
        holder = self.predictor.holder_of_intercept
        for places in (
            *(at for own, at in self._totals.items() if holder in own),
            self._variables[INTERCEPT],
        ):
            np.put_along_axis(lines, places, 1.0, axis=1)
        return lines

    def shift_intercepts(self, distances: Array) -> None:
        """Follow a move along the `intercept_lines`."""
        for group, distance in enumerate(distances):
            self.state.states[group][INTERCEPT] = self.state.states[group][INTERCEPT] + distance
            self.moves[0].shift_intercept(group, distance)


class _Preparation:
    """Brings a sampler's priors up to date for a group, as `Wiring.prepare`."""

    def __init__(self, moves: BlockMoves, variables: list[str]) -> None:
        self.moves, state = moves, moves.state
        self.following = [name for name in moves._following if name in variables]
        self.by_group = [name for name in state.changes if name in variables and state.count > 1]
        is_held = any(moves._following[name][0] is Held for name in self.following)
        scales = moves.predictor.priors
        self.stales = is_held or any(k not in scales for k in (*self.following, *self.by_group))

    def __call__(self, sampler: Sampler, group: int) -> bool:
        for name in self.by_group:
            change_prior(sampler, name, self.moves.state.change_of(name, group))
        for name in self.following:
            change_prior(sampler, name, self.moves.following(name, group))
        return self.stales

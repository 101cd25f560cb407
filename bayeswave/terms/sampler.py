"""The sampler of a predictor: between its named variables and `samplers.gaussian_sweep`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers import filter_scales, gaussian_sweep, state_space
from bayeswave.samplers.filter_scales import FilterNumbers, Proposals
from bayeswave.samplers.gaussian_sweep import Point, Terms
from bayeswave.samplers.metropolis import Beta, Metropolis, Prior
from bayeswave.samplers.state_space import SCALES, Filter, Rows
from bayeswave.samplers.working_response import LEAST_OFFSET, MOST_OFFSET, Anchor, Surrogate
from bayeswave.terms.events import NO_EVENTS, EventsComponent, no_events
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.regression_layout import RegressionLayout

# The share of a surrogate's proposals that should pass.
_ACCEPTANCE = 0.8
# A short series hardly tells its terms apart, so they mix slowly. But its passes are cheap, and a
# sweep makes as many as cover about so many rows. Each costs as much as so many rows more.
_ROWS_A_SWEEP, _ROWS_OF_OVERHEAD = 1200, 100


class Phase(NamedTuple):
    """Where a chain is in its tuning. Once that is over, every field has its default.

    Attributes
    ----------
    rate
        How fast proposals adapt.
    averaging
        The weight of this sweep in a running mean.
    climbing
        Whether every proposal passes that raises the likelihood, as in Newton's method.
    events, searching
        Whether events move, which they should not before the other terms have found their places;
        and whether the largest step sets their typical size.
    noise
        Whether the noise's tails and scale move, and seasons change. At first those would take up
        what a steady season or an event should explain.
    most_passes
        A limit on the kernel's passes in this sweep.
    """

    rate: float = 0.0
    averaging: float = 0.0
    climbing: bool = False
    events: bool = True
    searching: bool = False
    noise: bool = True
    most_passes: int = 8


@dataclass
class Tuning:
    """What one chain learns about its proposals. `anchor` and `offset` are its surrogate's."""

    scales: Metropolis
    regressions: list[tuple[Array, Array]]
    anchor: Anchor
    offset: float = 2.0


class Sampler:
    """Holds what never changes, so chains can share one. Moves replace a state's arrays.

    The noise about the predictor has the sd `rounding` at a row of weight one. If there is a prior
    of `sigma`, a noise with that variable as its sd adds to it.
    """

    def __init__(
        self, predictor: Predictor, sigma: Prior | None = None, rounding: float = 1.0
    ) -> None:
        self.predictor, self.components = predictor, predictor.components
        frame = predictor.frame
        self.events, self.ones = predictor.find(EventsComponent), np.ones(frame.rows)
        self.plain_rows = Rows(self.ones, self.ones, self.ones, self.ones)
        self.passes = max(round(_ROWS_A_SWEEP / (frame.rows + _ROWS_OF_OVERHEAD)), 1)
        self.in_filter = [own for own in self.components if own.filtered]
        self.priors = {name: own.priors[name] for own in self.in_filter for name in own.filtered}
        self.priors |= {} if sigma is None else {"sigma": sigma}
        self.centre = 0.0 if predictor.intercept is None else predictor.intercept.mu
        shapes = [
            (k, own, coefficients, columns)
            for k, own in enumerate(self.components)
            for coefficients, columns in zip(
                own.coefficients, own.design(frame, frame.past), strict=True
            )
        ]
        growths = [
            (k, own, own.growth, own.growth_design(frame, frame.past))
            for k, own in enumerate(self.components)
            if own.growth is not None
        ]
        self.layouts = [RegressionLayout(parts, frame.rows) for parts in (shapes, growths)]
        self.terms = Terms(
            self._filter_numbers(rounding),
            NO_EVENTS if self.events is None else self.events.compiled_model(),
            (self.layouts[0].model, self.layouts[1].model),
            len(self.components),
            -1 if self.events is None else self.components.index(self.events),
        )

    def _filter_numbers(self, rounding: float) -> FilterNumbers:
        predictor, memory = self.predictor, self.predictor.find(MemoryComponent)
        fixed = dict.fromkeys(SCALES, 0.0) | {"fading": np.inf, "rounding": rounding}
        fixed["first_level"] = 0.0 if predictor.intercept is None else predictor.intercept.sigma
        if predictor.trend is not None:
            fixed["first_slope"] = predictor.trend.first_slope_sd
            fixed["slope"] = predictor.trend.most_slope_sd or 0.0
        slots = {name: slot for own in self.in_filter for name, slot in own.filtered.items()}
        slots["sigma"] = SCALES.index("noise")
        parameters = [list(vars(prior).values()) for prior in self.priors.values()]
        return FilterNumbers(
            np.array([slots[name] for name in self.priors], dtype=int),
            np.array([isinstance(prior, Beta) for prior in self.priors.values()], dtype=bool),
            np.array(parameters, dtype=float).reshape(-1, 2),
            np.array(list(fixed.values()), dtype=float),
            np.zeros((0, 0), dtype=bool) if memory is None else memory.subsets,
            np.zeros((0, 0)) if memory is None else memory.expansion,
        )

    def new_tuning(self, anchor: Array) -> Tuning:
        """Where tuning begins, with a first guess at the predictor."""
        tunings = [own.new_tuning() for own in self.layouts]
        return Tuning(Metropolis(self.priors), tunings, Anchor(anchor, np.zeros(len(anchor))))

    def _point(self, state: State, tuning: Tuning) -> Point:
        """A copy of the state, as the kernel takes it."""
        scales, (shapes, growths) = tuning.scales, self.layouts
        return Point(
            scales.free(state),
            Proposals(scales.directions, scales.widths, scales.steps),
            no_events(len(self.ones)) if self.events is None else self.events.read(state),
            (shapes.read(state, tuning.regressions[0]), growths.read(state, tuning.regressions[1])),
        )

    def values(self, state: State) -> Array:
        """All components at a state, over (component, row)."""
        if not self.components:
            return np.zeros((0, len(self.ones)))
        point, rng = self._point(state, self.new_tuning(self.ones)), np.random.default_rng(0)
        rows = self.plain_rows
        values = gaussian_sweep.sweep(
            self.terms, point, rows, self.ones, 0, 0.0, False, False, rng
        )[0]
        one_draw = {name: np.asarray(value)[None] for name, value in state.items()}
        for own in self.in_filter:
            values[self.components.index(own)] = own.values(one_draw, self.predictor.frame)
        return values

    def filter_of(
        self, state: State, values: Array, response: Array, rows: Rows
    ) -> Callable[[Array], tuple[float, Filter, Array]]:
        """`run_filter` as a function of the volatility, given the state's other terms' `values`."""
        free = np.array([prior.to_free(state[name]) for name, prior in self.priors.items()])
        scales, lags = filter_scales.system(self.terms.numbers, free)
        explicit = [k for k, own in enumerate(self.components) if not own.filtered]
        rest = response - self.centre - values[explicit].sum(axis=0)
        return lambda sd: state_space.run_filter(rows._replace(volatility=sd), scales, lags, rest)

    def move(
        self,
        state: State,
        response: Array,
        rows: Rows,
        tuning: Tuning,
        phase: Phase,
        rng: np.random.Generator,
    ) -> Array:
        """One reversible sweep, if the `response` is the predictor plus normal noise.

        Returns the components over (component, row).
        """
        point = self._point(state, tuning)
        passes = min(self.passes, phase.most_passes)
        values, model, residual = gaussian_sweep.sweep(
            self.terms, point, rows, response - self.centre, passes, phase.rate, phase.events,
            phase.searching, rng,
        )  # fmt: skip
        if phase.rate:
            tuning.scales.learn_directions(point.free)
        for (name, prior), free in zip(self.priors.items(), point.free, strict=True):
            state[name] = prior.from_free(free)
        for layout, moved in zip(self.layouts, point.regressions, strict=True):
            layout.write(moved, state)
        if self.events is not None:
            self.events.write(point.events, state)

        scales = filter_scales.system(self.terms.numbers, point.free)[0]
        shocks, paths = state_space.draw_shocks(rows, scales, model, residual, rng)
        for component in self.in_filter:
            values[self.components.index(component)] = component.take_shocks(state, shocks, paths)
        if self.predictor.intercept is not None:
            state[INTERCEPT] = self.centre + paths[0, 0]
        return values

    def total(self, state: State, values: Array) -> Array:
        """The predictor, from its components over (component, row)."""
        return values.sum(axis=0) + (0.0 if self.predictor.intercept is None else state[INTERCEPT])

    def move_under(
        self,
        state: State,
        values: Array,
        log_likelihood: Callable[[Array], Array],
        tuning: Tuning,
        phase: Phase,
        rng: np.random.Generator,
        exact: Callable[[Array], float] | None = None,
    ) -> Array:
        """`move` from these `values` under any smooth likelihood, which is given row by row.

        If that is only an approximation, `exact` gives the true log likelihood of a predictor.
        """
        before, trial = self.total(state, values), dict(state)
        surrogate = Surrogate.of(log_likelihood, tuning.anchor.place, tuning.offset)
        response, precision = surrogate.draw(before, rng)
        proposed = self.move(
            trial, response, self.plain_rows._replace(weight=precision), tuning, phase, rng
        )
        after = self.total(trial, proposed)
        both = np.array([before, after])
        true = (
            log_likelihood(both).sum(axis=1) if exact is None else np.array(list(map(exact, both)))
        )
        excess = true - surrogate.log_likelihood(both)
        accepted = excess[1] - excess[0] > -rng.standard_exponential()
        if is_taken := accepted or (phase.climbing and true[1] > true[0]):
            state.update(trial)
            values = proposed
        if phase.rate:
            # Where a proposal was refused, the surrogate should learn of that place too.
            seen = after if is_taken else (before + after) / 2
            tuning.anchor = tuning.anchor.moved(log_likelihood, seen, phase.averaging)
            offset = tuning.offset - phase.rate * (accepted - _ACCEPTANCE) * (not phase.climbing)
            tuning.offset = float(np.clip(offset, LEAST_OFFSET, MOST_OFFSET))
        return values

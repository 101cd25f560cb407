"""The sampler of a predictor, given a working response and each row's precision.

Terms compete: a trend, a memory, a slow season and an episode can all explain one bump. So the
intercept, the trend and the memory are integrated out by a Kalman filter while everything else
moves, and are drawn last. A sweep runs through its moves forwards or backwards at random. That
makes it reversible, so that it can serve as one proposal under a likelihood that is not normal.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers import regression, state_space
from bayeswave.samplers.metropolis import Metropolis, Prior
from bayeswave.samplers.state_space import SCALES, Filter, Rows
from bayeswave.samplers.working_response import LEAST_OFFSET, MOST_OFFSET, Anchor, Surrogate
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.regression_moves import Regression

_NO_LAGS = np.zeros(0)
_SCALE_PLACES = {name: place for place, name in enumerate(SCALES)}
# The share of a surrogate's proposals that should pass.
_ACCEPTANCE = 0.8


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
    """

    rate: float = 0.0
    averaging: float = 0.0
    climbing: bool = False
    events: bool = True
    searching: bool = False


class Noise(NamedTuple):
    """The noise about a predictor, as the filter takes it.

    `sigma` names the variable that is its sd, if it has one. `rounding` is a further sd, and the
    others are as in `Rows`.
    """

    weight: Array
    volatility: Array
    sigma: str | None = None
    rounding: float = 1.0


@dataclass
class Tuning:
    """What one chain learns about its proposals. `anchor` and `offset` are its surrogate's."""

    scales: Metropolis[tuple[Filter, Array]]
    regressions: list[regression.Tuning]
    anchor: Anchor
    offset: float = 2.0


class Sampler:
    """Holds what never changes, so chains can share one. Moves replace a state's arrays.

    `priors` are those of further numbers that the filter depends on, or that replace a term's own.
    """

    def __init__(self, predictor: Predictor, priors: Mapping[str, Prior]) -> None:
        self.predictor, self.components = predictor, predictor.components
        frame = predictor.frame
        self.events, self.ones = predictor.find(EventsComponent), np.ones(frame.rows)
        self.in_filter = [own for own in self.components if own.filtered]
        self.priors = {name: own.priors[name] for own in self.in_filter for name in own.filtered}
        self.priors |= priors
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
        #: A component is its shape times one plus its growth. Given either, it is linear.
        self.regressions = [Regression(parts) for parts in (shapes, growths) if parts]
        self.centre = 0.0 if predictor.intercept is None else predictor.intercept.mu
        self.fixed_scales = np.zeros(len(SCALES))
        self.fixed_scales[_SCALE_PLACES["fading"]] = np.inf
        if predictor.intercept is not None:
            self.fixed_scales[_SCALE_PLACES["first_level"]] = predictor.intercept.sigma

    def new_tuning(self, anchor: Array) -> Tuning:
        """Where tuning begins, with a first guess at the predictor."""
        tunings = [own.new_tuning() for own in self.regressions]
        return Tuning(Metropolis(self.priors), tunings, Anchor(anchor, np.zeros(len(anchor))))

    def _factor(self, state: State, which: int) -> Array:
        """Over (component, row): the shapes, or for `which` of 1, one plus the growths."""
        factor = np.full((len(self.components), len(self.ones)), float(which))
        if which < len(self.regressions):
            self.regressions[which].add_sums(state, factor)
        return factor

    def _explicit(self, state: State, factors: list[Array]) -> Array:
        """The components that the filter does not integrate out, over (component, row)."""
        values = factors[0] * factors[1]
        if self.events is not None:
            one_draw = {name: state[name][None] for name in self.events.dims}
            values[self.components.index(self.events)] = self.events.values(
                one_draw, self.predictor.frame
            )
        return values

    def values(self, state: State) -> Array:
        """All components at a state, over (component, row)."""
        values = self._explicit(state, [self._factor(state, 0), self._factor(state, 1)])
        one_draw = {name: np.asarray(value)[None] for name, value in state.items()}
        for own in self.in_filter:
            values[self.components.index(own)] = own.values(one_draw, self.predictor.frame)
        return values

    def innovations(self, state: State, response: Array, noise: Noise) -> Array:
        """Each row's error given the rows before, over its sd, with the state's other terms."""
        explicit = self._explicit(state, [self._factor(state, 0), self._factor(state, 1)])
        rows = Rows(self.ones, noise.volatility, noise.weight)
        rest = response - self.centre - explicit.sum(axis=0)
        return state_space.run_filter(rows, *self._system(state, noise), rest)[2]

    def _system(self, state: State, noise: Noise) -> tuple[Array, Array]:
        """The filter's scales and lags."""
        scales, lags = self.fixed_scales.copy(), _NO_LAGS
        scales[_SCALE_PLACES["rounding"]] = noise.rounding
        scales[_SCALE_PLACES["noise"]] = state[noise.sigma] if noise.sigma else 0.0
        for component in self.in_filter:
            for name, value in component.filter_scales(state).items():
                scales[_SCALE_PLACES[name]] = value
            lags = lags if (own := component.lags(state)) is None else own
        return scales, lags

    def move(
        self,
        state: State,
        response: Array,
        noise: Noise,
        tuning: Tuning,
        phase: Phase,
        rng: np.random.Generator,
    ) -> Array:
        """One reversible sweep, if the `response` is the predictor plus normal noise.

        Returns the components over (component, row).
        """
        rows, backwards = Rows(self.ones, noise.volatility, noise.weight), rng.random() < 0.5
        factors = [self._factor(state, 0), self._factor(state, 1)]

        def filtered(trial: State) -> tuple[float, tuple[Filter, Array]]:
            found = state_space.run_filter(rows, *self._system(trial, noise), rest)
            return found[0], found[1:]

        rest = response - self.centre - self._explicit(state, factors).sum(axis=0)
        if backwards:
            model, residual = filtered(state)[1]
        else:
            model, residual = tuning.scales.move(state, filtered, phase.rate, rng)
        stages = [None, *range(len(self.regressions))]
        for which in stages[::-1] if backwards else stages:
            if which is not None:
                own = tuning.regressions[which]._replace(rate=phase.rate)
                gains = factors[1 - which]
                self.regressions[which].move(state, model, residual, gains, own, backwards, rng)
                factors[which] = self._factor(state, which)
            elif self.events is not None and phase.events:
                self.events.move(state, model, residual, backwards, phase.searching, rng)
        values = self._explicit(state, factors)
        if backwards:
            rest = response - self.centre - values.sum(axis=0)
            model, residual = tuning.scales.move(state, filtered, phase.rate, rng)

        scales = self._system(state, noise)[0]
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
    ) -> Array:
        """`move` from these `values` under any smooth likelihood, which is given row by row."""
        before, trial = self.total(state, values), dict(state)
        surrogate = Surrogate.of(log_likelihood, tuning.anchor.place, tuning.offset)
        response, precision = surrogate.draw(before, rng)
        proposed = self.move(trial, response, Noise(precision, self.ones), tuning, phase, rng)
        after = self.total(trial, proposed)
        both = np.array([before, after])
        true = log_likelihood(both).sum(axis=1)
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

    def move_priors(self, state: State, phase: Phase, rng: np.random.Generator) -> None:
        """Move the variables that the likelihood does not depend on, given the others."""
        for own in self.regressions:
            own.move_priors(state, rng)
        if self.events is not None and phase.events:
            self.events.move_priors(state, rng)

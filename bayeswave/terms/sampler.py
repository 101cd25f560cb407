"""The sampler of a predictor: between its named variables and `samplers.gaussian_sweep`."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers import gaussian_sweep, smoother
from bayeswave.samplers.filter_numbers import (
    BETA,
    LOGIT_NORMAL,
    NORMAL,
    ROOT_INVERSE_GAMMA,
    FilterNumbers,
)
from bayeswave.samplers.filter_scales import SPECIAL_STEPS, Proposals
from bayeswave.samplers.gaussian_sweep import WHITENED, Plan, Point, Room, Terms
from bayeswave.samplers.metropolis import Beta, LogitNormal, Prior, RootInverseGamma
from bayeswave.samplers.state_space import LEVEL, MEMORY, NOISE_SD, SCALES, Filter, Rows
from bayeswave.samplers.tabulated import Tables
from bayeswave.samplers.working_response import LEAST_OFFSET, MOST_OFFSET, Anchor, Surrogate
from bayeswave.terms.events import EventsComponent, no_event_model, no_events
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.regression_layout import RegressionLayout
from bayeswave.terms.tuning import Phase, Tuning

# The share of a surrogate's proposals that should pass.
_ACCEPTANCE = 0.8
# A step with coefficients integrated out is dear, so a pass makes only those of so many numbers.
_INFORMED_NUMBERS = 2
_KINDS: dict[type, int] = {
    Beta: BETA,
    RootInverseGamma: ROOT_INVERSE_GAMMA,
    LogitNormal: LOGIT_NORMAL,
}
# The kernel takes a generator even when it only filters.
_NEVER_USED = np.random.default_rng(0)
#: No sound proposal lowers the log likelihood by this much for each row.
IMPOSSIBLE_FALL = 100.0


def arrays_of(point: Point) -> tuple[Array, ...]:
    """All the arrays of a point. Its `total` comes last."""
    return point.free, *point.events, *point.regression, point.shocks, point.paths, point.total


def restore(point: Point, saved: Sequence[Array]) -> None:
    """Put copies of its `arrays_of` back into a point."""
    for own, before in zip(arrays_of(point), saved, strict=True):
        own[...] = before


class Sampler:
    """Holds what never changes, so chains can share one. A chain's variables are a `Point`.

    The noise about the predictor has the sd `rounding` at a row of weight one. If there is a prior
    of `sigma`, a noise with that variable as its sd adds to it. A sweep makes so many `passes`.
    """

    def __init__(
        self,
        predictor: Predictor,
        sigma: Prior | None = None,
        rounding: float = 1.0,
        passes: int = 1,
    ) -> None:
        self.predictor, self.components, self.passes = predictor, predictor.components, passes
        self.events, self.memory = predictor.find(EventsComponent), predictor.find(MemoryComponent)
        self.rows, ones = predictor.frame.rows, np.ones(predictor.frame.rows)
        self.plain_rows = Rows(predictor.frame.spans, ones, ones, ones)
        self.in_filter = [own for own in self.components if own.filtered]
        #: Those of the filter's numbers.
        self.priors = {name: own.priors[name] for own in self.in_filter for name in own.filtered}
        self.priors |= {} if sigma is None else {"sigma": sigma}
        self.centre = 0.0 if predictor.intercept is None else predictor.intercept.mu
        self.layout = layout = RegressionLayout(self.components, self.rows)
        self.terms = Terms(
            self._filter_numbers(rounding),
            no_event_model(self.rows) if self.events is None else self.events.compiled_model(),
            layout.columns,
            layout.scale_prior,
            layout.blocks,
        )
        #: The variables that have been given other priors, by `changed_priors.change_prior`.
        self.changed: set[str] = set()
        self._stiff = {name: sd for own in self.components for name, sd in own.stiffened().items()}
        self.gather_priors()

    def gather_priors(self) -> None:
        """Bring the kernel's arguments up to date with the layout's priors."""
        self.terms = self.terms._replace(scale_prior=self.layout.scale_prior)
        stiff = {name: sd for name, sd in self._stiff.items() if name not in self.changed}
        self._stiff_terms = self.terms._replace(scale_prior=self.layout.prior_centred_on(stiff))

    def _filter_numbers(self, rounding: float) -> FilterNumbers:
        predictor = self.predictor
        fixed = dict.fromkeys(SCALES, 0.0) | {"fading": np.inf, "rounding": rounding}
        fixed["first_level"] = 0.0 if predictor.intercept is None else predictor.intercept.sigma
        if predictor.trend is not None:
            fixed["first_slope"] = predictor.trend.first_slope_sd
            fixed["slope"] = predictor.trend.most_slope_sd or 0.0
        slots = {name: slot for own in self.in_filter for name, slot in own.filtered.items()}
        slots["sigma"] = NOISE_SD
        parameters = [list(vars(prior).values()) for prior in self.priors.values()]
        return FilterNumbers(
            np.array([slots[name] for name in self.priors], dtype=int),
            np.array(
                [_KINDS.get(type(prior), NORMAL) for prior in self.priors.values()], dtype=int
            ),
            np.array(parameters, dtype=float).reshape(-1, 2),
            np.array(list(fixed.values()), dtype=float),
            np.zeros((1, 0)) if self.memory is None else self.memory.expansion,
            Tables.none(len(self.priors)),
        )

    def prior_sd(self, name: str) -> Array:
        """The prior sd of the intercept or of some coefficients, at their scales' medians."""
        if name == INTERCEPT:
            return np.array(self.terms.numbers.fixed[LEVEL])
        prior = self.layout.scale_prior
        sd = prior.base_sd * np.exp(prior.mean @ prior.loadings)
        return np.asarray(sd[self.layout.coefficients.places[name]])

    def new_tuning(self, anchor: Array) -> Tuning:
        """Where tuning begins, with a first guess at the predictor."""
        count = len(self.priors)
        widths = np.r_[np.ones(2 * count), np.full(SPECIAL_STEPS, 2 / np.sqrt(self.rows))]
        room = Room(
            Proposals(np.vstack([np.eye(count)] * 2), widths),
            self.layout.new_tuning(),
            np.zeros(len(SCALES)),
            Filter.empty(self.rows, self.terms.numbers.expansion.shape[1]),
            np.zeros((4, self.rows)),
            np.zeros(self.rows + 1),
        )
        return Tuning(room, Anchor(anchor, np.zeros(self.rows)))

    def learn_from(self, tuning: Tuning, draws: Mapping[str, Array]) -> None:
        """Tune the steps of the filter's numbers to the `draws` of a similar model."""
        if self.priors:
            tuning.learn_from(self._free(draws).T)

    def _free(self, state: Mapping[str, Array]) -> Array:
        return np.array(
            [prior.to_finite_free(state[name]) for name, prior in self.priors.items()], float
        )

    def point_at(self, state: State) -> Point:
        """A copy of its part of a state, as the kernel takes it."""
        events = no_events(self.rows) if self.events is None else self.events.read(state)
        shocks, paths = np.zeros((2, 3, self.rows))
        point = Point(
            self._free(state), events, self.layout.read(state), shocks, paths, np.zeros(self.rows)
        )
        if self.predictor.intercept is not None:
            shocks[LEVEL, 0] = paths[LEVEL] = state[INTERCEPT] - self.centre
        for component in self.in_filter:
            component.give_shocks(state, shocks, paths)
        point.total[:] = self.centre + paths[LEVEL, 0] + self.values(point).sum(axis=0)
        return point

    def numbers_of(self, point: Point) -> State:
        """The filter's numbers by name."""
        pairs = zip(self.priors.items(), point.free.tolist(), strict=True)
        return {name: prior.from_free(free) for (name, prior), free in pairs}

    def state_of(self, point: Point) -> State:
        """The inverse of `point_at`. Its arrays may be the point's own."""
        state = self.numbers_of(point)
        self.layout.write(point.regression, state)
        if self.events is not None:
            self.events.write(point.events, state)
        self._take_shocks(state, point.shocks)
        return state

    def _take_shocks(self, state: State, shocks: Array) -> None:
        for component in self.in_filter:
            component.take_shocks(state, shocks)
        if self.predictor.intercept is not None:
            state[INTERCEPT] = self.centre + shocks[..., LEVEL, 0]

    def values(self, point: Point, rows: Array | slice = slice(None)) -> Array:
        """The components over (component, row)."""
        factors, paths = point.regression.factors[:, rows], point.paths[:, rows]
        values = factors[0::2] * factors[1::2]
        for k, component in enumerate(self.components):
            if component is self.events:
                values[k] = self.events.total(point.events)[rows]
            elif component is self.memory:
                values[k] = paths[MEMORY]
            elif component is self.predictor.trend:
                values[k] = paths[LEVEL] - point.paths[LEVEL, 0]
        return values

    def filter(self, point: Point, response: Array, rows: Rows, tuning: Tuning) -> float:
        """The log likelihood with the filter's state integrated out.

        The tuning's room is left with the filter, and with the whitened residuals.
        """
        plan, rest = Plan(0, 0, 0, 0.0, False, False), response - self.centre
        return gaussian_sweep.sweep(self.terms, point, tuning.room, rows, rest, plan, _NEVER_USED)

    def draw_paths(
        self, point: Point, rows: Rows, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        """After `filter` on these `rows`: draw the point's intercept, trend and memory afresh."""
        room, paths = tuning.room, point.paths
        point.total[:] -= paths[LEVEL] + paths[MEMORY]
        whitened = room.residuals[WHITENED]
        smoother.draw_states(rows, room.scales, room.model, whitened, point.shocks, paths, rng)
        point.total[:] += paths[LEVEL] + paths[MEMORY]

    def move(
        self,
        point: Point,
        response: Array,
        rows: Rows,
        tuning: Tuning,
        phase: Phase,
        rng: np.random.Generator,
    ) -> None:
        """One reversible sweep, if the `response` is the predictor plus normal noise."""
        passes = min(self.passes, phase.most_passes)
        # The noise's sd is a part of every answer, and counts as four numbers.
        steps = math.ceil(phase.steps_each * (len(self.priors) + 3 * ("sigma" in self.priors)))
        informed = math.ceil(phase.steps_each * _INFORMED_NUMBERS) if steps else 0
        has_events = phase.events and self.events is not None
        plan = Plan(passes, steps, informed, phase.rate, has_events, phase.searching)
        terms = self.enter(phase, point, tuning)
        gaussian_sweep.sweep(terms, point, tuning.room, rows, response - self.centre, plan, rng)
        np.add(point.total, self.centre, out=point.total)
        if phase.rate:
            tuning.note(point, phase.averaging)

    def enter(self, phase: Phase, point: Point, tuning: Tuning) -> Terms:
        """The terms of this phase. Until seasons may change, the scales of their change are tiny.

        When that begins or ends, those scales go to the medians of their new priors.
        """
        terms = self.terms if phase.changing else self._stiff_terms
        if tuning.changing != phase.changing:
            tuning.changing = phase.changing
            prior, state = terms.scale_prior, point.regression
            which = self._stiff_terms.scale_prior.mean != self.terms.scale_prior.mean
            state.log_scales[which] = prior.mean[which]
            state.sd[:] = prior.base_sd * np.exp(state.log_scales @ prior.loadings)
        return terms

    def further_states(
        self, point: Point, rows: Rows, tuning: Tuning, count: int, rng: np.random.Generator
    ) -> State:
        """After `move` on these `rows`: so many more draws of the filter's state, given the rest.

        Returns the variables that hold that state, over (draw, ...).
        """
        room, shocks = tuning.room, np.empty((count, 3, self.rows))
        whitened, paths = room.residuals[WHITENED], np.empty((3, self.rows))
        smoother.draw_many_states(rows, room.scales, room.model, whitened, shocks, paths, rng)
        numbers = self.numbers_of(point)
        state = dict(numbers)
        self._take_shocks(state, shocks)
        return {name: draws for name, draws in state.items() if name not in numbers}

    def move_under(
        self,
        point: Point,
        log_likelihood: Callable[[Array], Array],
        tuning: Tuning,
        phase: Phase,
        rng: np.random.Generator,
        exact: Callable[[Array], float] | None = None,
    ) -> None:
        """`move` under any smooth likelihood, which is given row by row.

        If that is only an approximation, `exact` gives the true log likelihood of a predictor.
        """
        self.enter(phase, point, tuning)
        saved = [own.copy() for own in arrays_of(point)]
        surrogate = Surrogate.of(log_likelihood, tuning.anchor.place, tuning.offset)
        response, precision = surrogate.draw(point.total, rng)
        self.move(point, response, self.plain_rows._replace(weight=precision), tuning, phase, rng)
        both = np.array([saved[-1], point.total])
        true = log_likelihood(both).sum(axis=1) if exact is None else [exact(own) for own in both]
        excess = true - surrogate.log_likelihood(both)
        accepted = excess[1] - excess[0] > -rng.standard_exponential()
        # Under absurd scales the filter's arithmetic fails, and proposes what no likelihood allows.
        accepted &= true[1] - true[0] > -IMPOSSIBLE_FALL * self.rows
        if not (is_taken := accepted or (phase.climbing and true[1] > true[0])):
            restore(point, saved)
        if phase.rate:
            # Where a proposal was refused, the surrogate should learn of that place too.
            seen = both[1] if is_taken else both.mean(axis=0)
            tuning.anchor = tuning.anchor.moved(log_likelihood, seen, phase.averaging)
            offset = tuning.offset - phase.rate * (accepted - _ACCEPTANCE) * (not phase.climbing)
            tuning.offset = min(max(offset, LEAST_OFFSET), MOST_OFFSET)

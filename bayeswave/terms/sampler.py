"""The sampler of a predictor, which drives the compiled `samplers.gaussian_sweep`.

That sampler needs a response that is the predictor plus normal noise. It integrates the intercept,
the trend and the memory out by a Kalman filter while it updates everything else, and draws their
paths last. This module converts between a state of named variables and its arrays, a `Point`. It
also handles other likelihoods, by using a sweep as a Metropolis-Hastings proposal.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.samplers import gaussian_sweep, smoother
from bayeswave.samplers.filter_parameters import (
    BETA,
    LOGIT_NORMAL,
    NORMAL,
    ROOT_INVERSE_GAMMA,
    FilterParameters,
)
from bayeswave.samplers.filter_scales import UNDIRECTED_PROPOSALS, FilterProposals
from bayeswave.samplers.gaussian_sweep import WHITENED, Point, SweepModel, SweepPlan, SweepWorkspace
from bayeswave.samplers.priors import Beta, LogitNormal, Prior, RootInverseGamma
from bayeswave.samplers.state_space import LEVEL, MEMORY, NOISE_SD, SCALES, KalmanFilter, RowInputs
from bayeswave.samplers.tabulated import PriorTables
from bayeswave.samplers.working_response import (
    MAX_OFFSET_LIMIT,
    MIN_OFFSET_LIMIT,
    Anchor,
    LogisticSurrogate,
)
from bayeswave.terms.component import prior_parameters
from bayeswave.terms.events import EventsComponent, no_event_model, no_events
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor
from bayeswave.terms.regression_layout import RegressionLayout, prior_sds
from bayeswave.terms.tuning import Phase, PredictorTuning

#: A proposal that lowers the log likelihood by this much per row is a numerical failure.
LARGEST_LOG_LIKELIHOOD_DROP = 100.0
# The acceptance rate at which warm-up aims, for proposals made under a surrogate likelihood.
_TARGET_ACCEPTANCE = 0.8
# The noise's sd affects every answer, so it gets the Metropolis steps of this many more parameters.
_EXTRA_WEIGHT_OF_SIGMA = 3
# Steps with coefficients also integrated out are costly, so a pass makes only as many as it would
# for this many parameters.
_COLLAPSED_PARAMETERS = 2
# The filter's state has three parts: the level, the slope and the memory.
_STATE_PARTS = 3
# The compiled sampler's code for each class of prior. Any other class is `NORMAL`.
_PRIOR_CODES: dict[type, int] = {
    Beta: BETA,
    RootInverseGamma: ROOT_INVERSE_GAMMA,
    LogitNormal: LOGIT_NORMAL,
}
# A sweep without passes only runs the Kalman filter.
_FILTER_ONLY = SweepPlan(0, 0, 0, 0.0, False, False)
# Such a sweep draws nothing, but the compiled function still takes a generator.
_UNUSED_RNG = np.random.default_rng(0)


def arrays_of(point: Point) -> tuple[Array, ...]:
    """Return all the arrays of a point, with its `total` last."""
    return point.free, *point.events, *point.regression, point.shocks, point.paths, point.total


def restore(point: Point, saved: Sequence[Array]) -> None:
    """Overwrite a point with saved copies of its `arrays_of`."""
    for array, saved_array in zip(arrays_of(point), saved, strict=True):
        array[...] = saved_array


class Sampler:
    """The fixed inputs of the compiled sampler for one predictor. Chains can share one.

    A chain keeps its variables in a `Point` and its proposals in a `PredictorTuning`. At a row with
    a weight and a volatility of one, the noise's variance is sigma^2 + rounding^2. The variable
    `sigma` exists only if it is given a prior. A sweep makes up to `passes` passes over all its
    updates.

    Attributes
    ----------
    plain_rows
        The training rows, all with a weight and a volatility of one.
    in_filter
        The components that are part of the state space model.
    priors
        The priors of the Kalman filter's parameters, in the order of `Point.free`.
    centre
        The intercept's prior mean. The compiled sampler works with the response minus this.
    terms
        The design and the priors, as the compiled sampler takes them.
    changed_variables
        The variables whose priors `changed_priors.change_prior` has replaced.
    """

    def __init__(
        self,
        predictor: Predictor,
        sigma: Prior | None = None,
        rounding: float = 1.0,
        passes: int = 1,
    ) -> None:
        self.predictor = predictor
        self.components = predictor.components
        self.passes = passes
        self.events = predictor.find(EventsComponent)
        self.memory = predictor.find(MemoryComponent)
        self.rows = predictor.frame.rows
        ones = np.ones(self.rows)
        self.plain_rows = RowInputs(predictor.frame.spans, ones, ones, ones)
        self.in_filter = [component for component in self.components if component.filter_slots]
        self.priors: dict[str, Prior] = {}
        for component in self.in_filter:
            self.priors |= {name: component.priors[name] for name in component.filter_slots}
        if sigma is not None:
            self.priors["sigma"] = sigma
        self.centre = 0.0 if predictor.intercept is None else predictor.intercept.mu
        self.layout = RegressionLayout(self.components, self.rows)
        self.terms = SweepModel(
            self._filter_numbers(rounding),
            no_event_model(self.rows) if self.events is None else self.events.compiled_model(),
            self.layout.columns,
            self.layout.scale_prior,
            self.layout.blocks,
        )
        self.changed_variables: set[str] = set()
        self._warm_up_medians: State = {}
        for component in self.components:
            self._warm_up_medians |= component.warm_up_medians()
        self.refresh_scale_priors()

    def refresh_scale_priors(self) -> None:
        """Copy the layout's prior of the scales into `terms`, and into their form for warm-up."""
        self.terms = self.terms._replace(scale_prior=self.layout.scale_prior)
        medians = {
            name: median
            for name, median in self._warm_up_medians.items()
            if name not in self.changed_variables
        }
        self._warm_up_terms = self.terms._replace(scale_prior=self.layout.prior_centred_on(medians))

    def _filter_numbers(self, rounding: float) -> FilterParameters:
        """Describe the Kalman filter's parameters and fixed scales for the compiled sampler."""
        intercept, trend = self.predictor.intercept, self.predictor.trend
        fixed = dict.fromkeys(SCALES, 0.0) | {"fading": np.inf, "rounding": rounding}
        if intercept is not None:
            fixed["first_level"] = intercept.sigma
        if trend is not None:
            fixed["first_slope"] = trend.first_slope_sd
            fixed["slope"] = trend.most_slope_sd or 0.0
        slot_of = {"sigma": NOISE_SD}
        for component in self.in_filter:
            slot_of |= component.filter_slots
        codes = [_PRIOR_CODES.get(type(prior), NORMAL) for prior in self.priors.values()]
        parameters = [prior_parameters(prior) for prior in self.priors.values()]
        return FilterParameters(
            np.array([slot_of[name] for name in self.priors], dtype=int),
            np.array(codes, dtype=int),
            np.array(parameters, dtype=float).reshape(-1, 2),
            np.array(list(fixed.values()), dtype=float),
            np.zeros((1, 0)) if self.memory is None else self.memory.expansion,
            PriorTables.none(len(self.priors)),
        )

    def prior_sd(self, name: str) -> Array:
        """Return the prior sd of the intercept, or of coefficients at their scales' medians."""
        if name == INTERCEPT:
            return np.array(self.terms.filter_parameters.fixed[LEVEL])
        prior = self.layout.scale_prior
        return prior_sds(prior, prior.mean)[self.layout.coefficients.places[name]]

    def new_tuning(self, anchor: Array) -> PredictorTuning:
        """Return a chain's initial tuning. `anchor` is a first guess at the predictor."""
        count = len(self.priors)
        # The first set of directions stays on the coordinates. Warm-up rotates the second.
        directions = np.vstack([np.eye(count), np.eye(count)])
        widths = np.r_[np.ones(2 * count), np.full(UNDIRECTED_PROPOSALS, 2 / np.sqrt(self.rows))]
        scales = np.zeros(len(SCALES))
        kalman_filter = KalmanFilter.empty(
            self.rows, self.terms.filter_parameters.expansion.shape[1]
        )
        residuals = np.zeros((4, self.rows))
        zeros = np.zeros(self.rows + 1)
        proposals = FilterProposals(directions, widths)
        workspace = SweepWorkspace(
            proposals, self.layout.new_tuning(), scales, kalman_filter, residuals, zeros
        )
        return PredictorTuning(workspace, Anchor(anchor, np.zeros(self.rows)))

    def learn_from(self, tuning: PredictorTuning, draws: Mapping[str, Array]) -> None:
        """Tune the proposals of the filter's parameters to the `draws` of a similar model."""
        if self.priors:
            tuning.learn_from(self._unconstrained(draws).T)

    def _unconstrained(self, state: Mapping[str, Array]) -> Array:
        """Return the filter's parameters on their unconstrained scales, over (parameter, ...)."""
        values = [prior.to_finite_free(state[name]) for name, prior in self.priors.items()]
        return np.array(values, float)

    def point_at(self, state: State) -> Point:
        """Copy the predictor's variables from a state into a new point."""
        events = no_events(self.rows) if self.events is None else self.events.read(state)
        regression = self.layout.read(state)
        shocks, paths = np.zeros((2, _STATE_PARTS, self.rows))
        if self.predictor.intercept is not None:
            # The filter treats the intercept as the level's first shock.
            shocks[LEVEL, 0] = paths[LEVEL] = state[INTERCEPT] - self.centre
        for component in self.in_filter:
            component.write_shocks(state, shocks, paths)
        total = np.zeros(self.rows)
        point = Point(self._unconstrained(state), events, regression, shocks, paths, total)
        total[:] = self.centre + paths[LEVEL, 0] + self.values(point).sum(axis=0)
        return point

    def filter_parameters(self, point: Point) -> State:
        """Return the filter's parameters by name, on their natural scales."""
        pairs = zip(self.priors.items(), point.free.tolist(), strict=True)
        return {name: np.float64(prior.from_free(value)) for (name, prior), value in pairs}

    def state_of(self, point: Point) -> State:
        """Invert `point_at`. The state's arrays may be views of the point's."""
        state = self.filter_parameters(point)
        self.layout.write(point.regression, state)
        if self.events is not None:
            self.events.write(point.events, state)
        self._read_shocks(state, point.shocks)
        return state

    def _read_shocks(self, state: State, shocks: Array) -> None:
        """Set the intercept and the components' shocks in `state` from the filter's `shocks`."""
        for component in self.in_filter:
            component.read_shocks(state, shocks)
        if self.predictor.intercept is not None:
            state[INTERCEPT] = self.centre + shocks[..., LEVEL, 0]

    def values(self, point: Point, rows: Array | slice = slice(None)) -> Array:
        """Return the components at a point, without the intercept, over (component, row)."""
        factors = point.regression.factors[:, rows]
        paths = point.paths[:, rows]
        values = factors[0::2] * factors[1::2]  # each regression, times one plus its growth
        for k, component in enumerate(self.components):
            if component is self.events:
                values[k] = self.events.total(point.events)[rows]
            elif component is self.memory:
                values[k] = paths[MEMORY]
            elif component is self.predictor.trend:
                values[k] = paths[LEVEL] - point.paths[LEVEL, 0]
        return values

    def filter(
        self, point: Point, response: Array, rows: RowInputs, tuning: PredictorTuning
    ) -> float:
        """Run the Kalman filter, and return the log likelihood with its state integrated out.

        The filter and the whitened residuals are left in the tuning's workspace.
        """
        centred = response - self.centre
        return gaussian_sweep.sweep(
            self.terms, point, tuning.workspace, rows, centred, _FILTER_ONLY, _UNUSED_RNG
        )

    def draw_paths(
        self, point: Point, rows: RowInputs, tuning: PredictorTuning, rng: np.random.Generator
    ) -> None:
        """Draw the intercept, trend and memory given the rest, after `filter` on these `rows`."""
        workspace = tuning.workspace
        paths = point.paths
        point.total[:] -= paths[LEVEL] + paths[MEMORY]
        whitened = workspace.residuals[WHITENED]
        smoother.draw_states(
            rows, workspace.scales, workspace.kalman, whitened, point.shocks, paths, rng
        )
        point.total[:] += paths[LEVEL] + paths[MEMORY]

    def move(
        self,
        point: Point,
        response: Array,
        rows: RowInputs,
        tuning: PredictorTuning,
        phase: Phase,
        rng: np.random.Generator,
    ) -> None:
        """Make one reversible sweep, for a `response` that is the predictor plus normal noise."""
        terms = self.enter_phase(phase, point, tuning)
        centred = response - self.centre
        gaussian_sweep.sweep(terms, point, tuning.workspace, rows, centred, self._plan(phase), rng)
        point.total[:] += self.centre
        if phase.rate:
            tuning.adapt(point, phase.averaging)

    def _plan(self, phase: Phase) -> SweepPlan:
        """Return the numbers of passes and of Metropolis steps for a sweep in this phase."""
        passes = min(self.passes, phase.most_passes)
        parameters = len(self.priors)
        if "sigma" in self.priors:
            parameters += _EXTRA_WEIGHT_OF_SIGMA
        steps = math.ceil(phase.steps_per_parameter * parameters)
        collapsed_steps = (
            math.ceil(phase.steps_per_parameter * _COLLAPSED_PARAMETERS) if steps else 0
        )
        samples_events = phase.events and self.events is not None
        return SweepPlan(
            passes, steps, collapsed_steps, phase.rate, samples_events, phase.sizing_events
        )

    def enter_phase(self, phase: Phase, point: Point, tuning: PredictorTuning) -> SweepModel:
        """Return the `terms` for this phase, and adjust the point if their priors have switched.

        While seasons may not change, the scales of their change have tiny prior medians. Whenever
        that begins or ends, those scales are reset to the medians of their new priors.
        """
        terms = self.terms if phase.seasons_change else self._warm_up_terms
        if tuning.seasons_change != phase.seasons_change:
            tuning.seasons_change = phase.seasons_change
            regression = point.regression
            is_switched = self._warm_up_terms.scale_prior.mean != self.terms.scale_prior.mean
            regression.log_scales[is_switched] = terms.scale_prior.mean[is_switched]
            regression.sd[:] = prior_sds(terms.scale_prior, regression.log_scales)
        return terms

    def further_states(
        self,
        point: Point,
        rows: RowInputs,
        tuning: PredictorTuning,
        count: int,
        rng: np.random.Generator,
    ) -> State:
        """Draw the filter's state `count` more times given the rest, after `move` on these `rows`.

        Returns the variables that hold that state, over (draw, ...).
        """
        workspace = tuning.workspace
        shocks = np.empty((count, _STATE_PARTS, self.rows))
        paths = np.empty((_STATE_PARTS, self.rows))
        whitened = workspace.residuals[WHITENED]
        smoother.draw_many_states(
            rows, workspace.scales, workspace.kalman, whitened, shocks, paths, rng
        )
        state = self.filter_parameters(point)
        self._read_shocks(state, shocks)
        return {name: draws for name, draws in state.items() if name not in self.priors}

    def move_with_surrogate(
        self,
        point: Point,
        log_likelihood: Callable[[Array], Array],
        tuning: PredictorTuning,
        phase: Phase,
        rng: np.random.Generator,
        exact: Callable[[Array], float] | None = None,
    ) -> None:
        """Make one Metropolis-Hastings update under any smooth likelihood.

        The proposal is a `move` under a surrogate likelihood that is conditionally normal. Since it
        is reversible, the acceptance ratio is (true / surrogate) at the proposal over the same at
        the current point.

        `log_likelihood` maps predictors over (..., row) to each row's log likelihood. If it is only
        an approximation, `exact` gives the true total for one predictor.
        """
        self.enter_phase(phase, point, tuning)
        saved = [array.copy() for array in arrays_of(point)]
        current_total = saved[-1]
        surrogate = LogisticSurrogate.of(log_likelihood, tuning.anchor.place, tuning.offset_limit)
        response, precision = surrogate.draw(point.total, rng)
        self.move(point, response, self.plain_rows._replace(weight=precision), tuning, phase, rng)

        totals = np.array([current_total, point.total])
        if exact is None:
            true = log_likelihood(totals).sum(axis=1)
        else:
            true = np.array([exact(total) for total in totals])
        current, proposed = true
        current_excess, proposed_excess = true - surrogate.log_likelihood(totals)
        accepted = proposed_excess - current_excess > -rng.standard_exponential()
        # At extreme scales the filter's arithmetic fails, and its proposals are nonsense.
        accepted &= proposed - current > -LARGEST_LOG_LIKELIHOOD_DROP * self.rows
        is_kept = accepted or (phase.greedy and proposed > current)
        if not is_kept:
            restore(point, saved)
        if phase.rate:
            # A rejected proposal shows where the surrogate is poor, so it counts for half.
            visited = totals[1] if is_kept else totals.mean(axis=0)
            tuning.anchor = tuning.anchor.moved(log_likelihood, visited, phase.averaging)
            _adapt_offset(tuning, phase, bool(accepted))


def _adapt_offset(tuning: PredictorTuning, phase: Phase, accepted: bool) -> None:
    """Move the limit on the surrogate's offset towards the target acceptance rate.

    A larger limit follows a skewed likelihood more closely, but makes shorter moves.
    """
    offset = tuning.offset_limit
    if not phase.greedy:
        offset -= phase.rate * (float(accepted) - _TARGET_ACCEPTANCE)
    tuning.offset_limit = min(max(offset, MIN_OFFSET_LIMIT), MAX_OFFSET_LIMIT)

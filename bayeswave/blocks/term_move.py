"""A sweep of the compiled sampler as one proposal, accepted on a model's own density.

The sweep sees each row through a `working_response.Surrogate`, as `row_surrogates` describes.
Where a surrogate fits badly, `noisy_copies` shorten the steps until enough of them pass.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.noisy_copies import NoisyCopies
from bayeswave.blocks.row_surrogates import NEAR_NODES, NODES, Moments, NormalRows, logistic_shape
from bayeswave.blocks.term_state import TermState
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.metropolis import Normal
from bayeswave.samplers.state_space import LEVEL, Rows
from bayeswave.samplers.working_response import LEAST_OFFSET, Surrogate
from bayeswave.terms.changed_priors import change_prior
from bayeswave.terms.sampler import IMPOSSIBLE_FALL, Sampler, arrays_of, restore
from bayeswave.terms.shared_move import Filtered
from bayeswave.terms.tuning import Phase

# After the first sweeps of tuning, the surrogates' shapes are measured in every so many.
_FIRST_SWEEPS, _SWEEPS_APART = 60, 10
# The weight of each such measurement in a running mean of the coupling.
_COUPLING_AVERAGING = 0.1
# Until a row's posterior sd is known, it is taken as this share of the terms' spread.
_FIRST_SD = 0.03
# A fitted coefficient always stays near a copy with this share of its own posterior precision.
_LEAST_SHORTENING = 1e-6
# One number, the caution, first raises the surrogate's offset. Beyond this it also shortens the
# steps, by a factor of e in their variance for each unit. So many proposals should pass below it,
# and so many above.
_SHORTENING_FROM, _MOST_CAUTION = 2.5, 30.0
_ACCEPTANCE, _SHORT_ACCEPTANCE = 0.7, 0.5
# The sd with which a caution that is not near its least varies.
_JITTER = 2.0
# While a chain climbs, any proposal passes that gains this share of what its surrogate promised.
_TRUSTED_SHARE = 0.25
# Meanwhile the caution changes by so much after a failure, and after a success.
_AFTER_FAILURE, _AFTER_SUCCESS = 2.0, -1.0


@dataclass(eq=False)
class Wiring:
    """How a move is joined to a density. Places in its `x` are over (group, entry).

    Attributes
    ----------
    totals
        For each sum of components that the density reads: its places, and whether each of the
        predictor's `component_names` is in it. The surrogate is that of the first.
    added
        The places among the givens of whatever the model adds to those sums, if anything.
    fitted
        The places of the coefficients that have a surrogate for their prior.
    publish
        Writes whatever else the density reads of a group's state. `published` are those places.
    of_rows, of_variables
        The factors that judge a proposal: those that read components, and the others.
    prepare
        Brings a sampler's priors up to date for a group. Returns whether its point must be read
        again.
    rows
        Gives what the filter needs beside the working response, for a group's point.
    """

    totals: list[tuple[Array, Array]]
    added: slice | None
    fitted: Mapping[str, Array]
    publish: Callable[[int], None] | None
    published: Array
    of_rows: Array
    of_variables: Array
    prepare: Callable[[Sampler, int], bool]
    rows: Callable[[Sampler, Point, np.random.Generator], Rows]

    @property
    def judges(self) -> Array:
        """All factors that judge a proposal."""
        return np.asarray(self.of_rows | self.of_variables)


@dataclass(eq=False)
class _Learned:
    """What a chain learns in tuning.

    `inputs` are the density's, and `totals` are the sampler's total plus what is added to it.
    `shapes` is over (group, skew or rate, row), and `cautions` over (rows or coefficients, group).
    `coupling` is the information that each row has only together with others.
    """

    inputs: Moments
    totals: Moments
    shapes: Array
    coupling: Array
    cautions: Array
    sweeps: int = 0


class TermMove:
    """Moves the variables of a `sampler`, which are all or some of a `state`'s, group by group."""

    def __init__(
        self, sampler: Sampler, state: TermState, density: CompiledDensity, wiring: Wiring
    ) -> None:
        self.sampler, self.state, self.density, self.wiring = sampler, state, density, wiring
        places = [own for own, _ in wiring.totals] + [*wiring.fitted.values(), wiring.published]
        self._places = np.hstack(places)
        names = sampler.predictor.component_names()
        self._terms = [names.index(own.name) for own in sampler.components]
        #: Whether another move changes its variables too.
        self.shares_state = False
        self.points: list[Point] = []

    def load(self) -> None:
        """Take the points from the state, and tell the density of them."""
        self.points = []
        for group in range(self.state.count):
            self.wiring.prepare(self.sampler, group)
            self.points.append(self.point_at(group))
            self._publish(group)

    def point_at(self, group: int) -> Point:
        """A group's state, as the sampler takes it."""
        return self.sampler.point_at(self.state.states[group])

    def prepare(self, group: int) -> Point:
        """Bring the sampler's priors up to date for a group. Returns that group's point."""
        if self.wiring.prepare(self.sampler, group) or self.shares_state:
            self.points[group] = self.point_at(group)
        return self.points[group]

    def filtered(
        self, group: int, response: Array, precision: Array, rng: np.random.Generator
    ) -> Filtered:
        """Run a group's filter on a normal response."""
        point, tuning = self.prepare(group), self.tunings[group]
        sigma = np.exp(point.free[-1]) if "sigma" in self.sampler.priors else 1.0
        rows = self.weighted(self.wiring.rows(self.sampler, point, rng), precision * sigma**2)
        self.sampler.filter(point, response, rows, tuning)
        return Filtered(self.sampler, point, rows, tuning)

    def weighted(self, rows: Rows, weight: Array) -> Rows:
        """The `rows` of `Wiring.rows`, with the precisions of a response at a sigma of one."""
        # The filter would multiply its sigma by the volatility, which the weight holds already.
        has_sigma = "sigma" in self.sampler.priors
        return rows._replace(weight=weight * rows.volatility**2 if has_sigma else weight)

    def forget(self) -> None:
        """Begin a new chain's tuning, at the loaded points."""
        totals = self._totals()
        self.tunings = [self.sampler.new_tuning(own) for own in totals]
        sd = _FIRST_SD * self.sampler.components[0].context.spread
        inputs = np.full(len(self.density.x), sd)
        for name, places in self.wiring.fitted.items():
            inputs[places] = _FIRST_SD * self.sampler.prior_sd(name)
        self.learned = _Learned(
            Moments(self.density.x.copy(), inputs),
            Moments(totals + self._added(), np.full(totals.shape, sd)),
            np.ones((len(totals), 2, totals.shape[1])),
            np.zeros(totals.shape),
            np.full((2, len(totals)), LEAST_OFFSET),
        )

    def _totals(self) -> Array:
        return np.array([point.total for point in self.points])

    def _added(self) -> Any:
        """What the model adds to the terms, such as a user's intercept. Their anchors follow it."""
        if self.wiring.added is None:
            return 0.0
        return self.density.current[self.wiring.added].reshape(self.state.count, -1).copy()

    def _publish(self, group: int) -> None:
        point, x, wiring = self.points[group], self.density.x, self.wiring
        if len(wiring.totals) == 1 and wiring.totals[0][1].all():
            x[wiring.totals[0][0][group]] = point.total
        else:
            predictor = self.sampler.predictor
            values = np.zeros((len(names := predictor.component_names()), len(point.total)))
            values[self._terms] = self.sampler.values(point)
            if predictor.intercept is not None:
                intercept = self.sampler.centre + point.shocks[LEVEL, 0]
                values[names.index(predictor.holder_of_intercept)] += intercept
            for places, is_in in wiring.totals:
                x[places[group]] = values[is_in].sum(axis=0)
        if wiring.publish is not None:
            wiring.publish(group)

    def report(self, group: int) -> None:
        """Tell the state and the density that a group's point has moved."""
        self.state.states[group] = self.state.states[group] | self.sampler.state_of(
            self.points[group]
        )
        self._publish(group)

    def normal_rows(self) -> tuple[list[NormalRows], float]:
        """A normal surrogate of each group's rows, and the log of the sd that they have now."""
        anchors, steps = self.learned.totals.mean - self._added(), NODES[1] * self.learned.totals.sd
        groups = zip(anchors, self._slopes(NODES, anchors)[1], steps, strict=True)
        return [NormalRows.through(*own, log_sd=0.0) for own in groups], 0.0

    def _probe(self, centre: Array, steps: Array, nodes: Array) -> Array:
        slopes = np.empty((len(nodes), len(steps)))
        model_density.probe(self.density.for_kernels, centre, steps, nodes, slopes)
        return slopes

    def _slopes(self, nodes: Array, anchors: Array, signs: Any = 1.0) -> tuple[Array, Array]:
        """The gradient over (node, entry); and that in the rows over (group, node, row)."""
        learned, density, totals = self.learned, self.density, self.wiring.totals
        centre, steps = density.x.copy(), np.zeros(density.sloped_size)
        centre[self._places] = learned.inputs.mean[self._places]
        if totals:
            others = sum(centre[places] for places, _ in totals[1:])
            centre[totals[0][0]], steps[totals[0][0]] = anchors - others, signs * learned.totals.sd
        for places in self.wiring.fitted.values():
            steps[places] = learned.inputs.sd[places]
        slopes = self._probe(centre, steps, nodes)
        of_rows = slopes[:, totals[0][0]] if totals else np.zeros((len(nodes), *anchors.shape))
        return slopes, np.ascontiguousarray(of_rows.swapaxes(0, 1))

    def _learn_shapes(self, anchors: Array, of_rows: Array, rng: np.random.Generator) -> None:
        """Each row's higher derivatives, and how far its gradient depends on other rows.

        For rows that are independent, steps with random signs give the gradients `of_rows` again.
        """
        learned, sd = self.learned, self.learned.totals.sd
        near = self._slopes(NEAR_NODES, anchors)[1].swapaxes(0, 1)
        learned.shapes = np.stack(logistic_shape(near, sd), axis=1)
        signs = rng.choice([-1.0, 1.0], sd.shape)
        mixed, alike = (
            np.diff(own, axis=1)[:, 0] for own in (self._slopes(NODES, anchors, signs)[1], of_rows)
        )
        coupling = np.abs(signs * mixed - alike) / (np.ptp(NODES) * sd)
        learned.coupling += _COUPLING_AVERAGING * (coupling - learned.coupling)

    def move(self, phase: Phase, rng: np.random.Generator) -> float:
        """One or more proposals for each group. Returns the share that passed."""
        learned, added = self.learned, self._added()
        anchors, sd = learned.totals.mean - added, learned.totals.sd
        (slopes, of_rows), passed = self._slopes(NODES, anchors), []
        if phase.rate and (learned.sweeps < _FIRST_SWEEPS or learned.sweeps % _SWEEPS_APART == 0):
            self._learn_shapes(anchors, of_rows, rng)
        for group in range(self.state.count):
            surrogate = self._surrogate(group, anchors[group], of_rows[group], NODES[1] * sd[group])
            # Where proposals often fail, each pass is judged by itself.
            passes = min(self.sampler.passes, phase.most_passes)
            often_fails = learned.cautions[:, group].max() >= _SHORTENING_FROM
            apart = passes if often_fails and not phase.climbing else 1
            each = phase._replace(most_passes=passes // apart)
            passed += [self._propose(group, surrogate, slopes, each, rng) for _ in range(apart)]
        if phase.rate:
            learned.inputs.add(self.density.x, phase)
            learned.totals.add(self._totals() + added, phase)
            learned.sweeps += 1
        return sum(passed) / len(passed)

    def _fit_priors(self, group: int, slopes: Array, rng: np.random.Generator) -> list[Any]:
        """Give each fitted coefficient a normal prior. Returns the surrogates in those."""
        found, moments = [], self.learned.inputs
        shortening = _shortening(self.learned.cautions[1, group], rng) + _LEAST_SHORTENING
        for name, places in self.wiring.fitted.items():
            own = places[group]
            (below, above), anchor, sd = slopes[:, own], moments.mean[own], moments.sd[own]
            information = np.maximum((below - above) / (2 * NODES[1] * sd), 0)
            slope, nearness = (below + above) / 2, shortening / sd**2
            copy = self.density.x[own] + rng.standard_normal(len(own)) / np.sqrt(nearness)
            precision = information + nearness
            mean = anchor + (slope + nearness * (copy - anchor)) / precision
            shape = self.state.shape_of(name)
            change_prior(
                self.sampler, name, Normal(mean.reshape(shape), precision.reshape(shape) ** -0.5)
            )
            found.append((own, anchor, slope, information))
        return found

    def _surrogate(self, group: int, anchor: Array, slopes: Array, steps: Array) -> Any:
        offset = min(self.learned.cautions[0, group], _SHORTENING_FROM)
        return Surrogate.through(anchor, slopes, steps, self.learned.shapes[group], offset)

    def _working_rows(
        self, surrogate: Any, group: int, rng: np.random.Generator
    ) -> tuple[Array, Array, NoisyCopies | None]:
        """The normal response that the sweep sees, its precision, and any copies that it holds."""
        total, information = self.points[group].total, surrogate[1]
        response, precision = surrogate[0].draw(total, rng)
        shortening = _shortening(self.learned.cautions[0, group], rng)
        if not shortening:
            return response, precision, None
        self.density.evaluate()
        nearness = shortening * (information + self.learned.coupling[group])
        copies = NoisyCopies.draw(total, self._gradient_error(surrogate, group), nearness, rng)
        return *copies.combined_with(response, precision), copies

    def _gradient_error(self, surrogate: Any, group: int) -> Array:
        """The gradient in the rows at the density's last evaluation, less the surrogate's."""
        total = self.points[group].total
        if not self.wiring.totals:
            return np.zeros(len(total))
        error = self.density.gradient[self.wiring.totals[0][0][group]] - surrogate[0].slopes(total)
        return np.where(np.isfinite(error), error, 0.0)

    def _gain(self, surrogate: Any, saved: list[Array], point: Point) -> float:
        """What the surrogate's log likelihood gains, from the `saved` arrays to the point."""
        before, after = surrogate[0].log_likelihood(np.array([saved[-1], point.total]))
        return float(after - before)

    def _propose(
        self, group: int, surrogate: Any, slopes: Array, phase: Phase, rng: np.random.Generator
    ) -> bool:
        """Make one sweep of a group, and take it back unless the model's density accepts it."""
        sampler, density, wiring = self.sampler, self.density, self.wiring
        point, fitted = self.prepare(group), self._fit_priors(group, slopes, rng)
        if fitted:
            point = self.points[group] = self.point_at(group)
        tuning, state = self.tunings[group], self.state.states[group]
        sampler.enter(phase, point, tuning)
        response, precision, copies = self._working_rows(surrogate, group, rng)
        rows = self.weighted(wiring.rows(sampler, point, rng), precision)
        saved, x = [own.copy() for own in arrays_of(point)], density.x.copy()
        sampler.move(point, response, rows, tuning, phase, rng)
        self.report(group)

        gains = density.evaluate() - density.current[: density.count]
        true = np.array([gains[wiring.of_rows].sum(), gains[wiring.of_variables].sum()])
        expected = np.array([self._gain(surrogate, saved, point), 0.0])
        for own, anchor, slope, bend in fitted:
            middle = (density.x[own] + x[own]) / 2 - anchor
            expected[1] += (density.x[own] - x[own]) @ (slope - bend * middle)
        # Under absurd scales the filter's arithmetic fails, and proposes what no likelihood allows.
        excess = np.where(true > -IMPOSSIBLE_FALL * len(response), true - expected, -np.inf)
        if copies is not None:
            error = self._gradient_error(surrogate, group)
            excess[0] += copies.log_ratio(point.total, error) - copies.present_log_ratio
        threshold = -rng.standard_exponential()
        climbs = phase.climbing and max(_TRUSTED_SHARE * expected.sum(), 0) < true.sum() < np.inf
        if accepted := climbs or threshold < excess.sum() < np.inf:
            density.keep()
        else:
            restore(point, saved)
            self.state.states[group], density.x[:] = state, x
        if phase.rate:
            self._adapt(group, (excess > threshold) | climbs, phase)
        return bool(accepted)

    def _adapt(self, group: int, passed: Array, phase: Phase) -> None:
        """Change the two cautions, given whether a proposal would have passed on each's factors."""
        cautions = self.learned.cautions[:, group]
        if phase.climbing:
            cautions += np.where(passed, _AFTER_SUCCESS, _AFTER_FAILURE)
        else:
            wanted = np.where(cautions > _SHORTENING_FROM, _SHORT_ACCEPTANCE, _ACCEPTANCE)
            cautions -= 2 * phase.rate * (passed - wanted)
        np.clip(cautions, LEAST_OFFSET, _MOST_CAUTION, out=cautions)

    def wanted_levels(self) -> tuple[Array, Array]:
        """For each group: the mean of its terms that the likelihood asks for, and its precision."""
        learned = self.learned
        anchors, steps = learned.totals.mean - self._added(), NODES[1] * learned.totals.sd
        below, above = self._slopes(NODES, anchors)[1].swapaxes(0, 1)
        information = np.sum((below - above) / (2 * steps), axis=1)
        return anchors.mean(axis=1) + np.sum(below + above, axis=1) / 2 / information, information

    def shift_intercept(self, group: int, distance: float) -> None:
        """Follow a change that was made to the intercept in the density's `x`."""
        point = self.points[group]
        point.shocks[LEVEL, 0] += distance
        point.paths[LEVEL] += distance
        point.total[:] += distance


class Undo:
    """Where all groups of some moves are now, and their density."""

    def __init__(self, *moves: TermMove) -> None:
        self.density = density = moves[0].density
        self.x, self.current = density.x.copy(), density.current.copy()
        self.lists: list[tuple[Any, Any]] = [
            (own, own.copy()) for move in moves for own in (move.state.states, move.points)
        ]
        points = (point for move in moves for point in move.points)
        self.points = [(point, [own.copy() for own in arrays_of(point)]) for point in points]

    def restore(self) -> None:
        """Take back whatever has moved since."""
        self.density.x[:], self.density.current[:] = self.x, self.current
        for own, before in self.lists:
            own[:] = before
        for point, saved in self.points:
            restore(point, saved)


def _shortening(caution: float, rng: np.random.Generator) -> float:
    """The precision of a row's copy, over the row's own information.

    It varies from one proposal to the next. Only short steps can leave a place in the likelihood's
    tail, where a surrogate is too thin, and only long ones get far.
    """
    caution += _JITTER * (caution - LEAST_OFFSET > 1) * rng.standard_normal()
    return float(np.expm1(max(caution - _SHORTENING_FROM, 0.0)) / 10)

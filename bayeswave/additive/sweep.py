"""One sweep of the additive model's sampler: the family's variables, the scale, and the terms."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array, State
from bayeswave.inference.checks import normal_scores
from bayeswave.samplers.metropolis import Metropolis
from bayeswave.samplers.state_space import Rows
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.sampler import Phase, Sampler, Tuning
from bayeswave.wavelets.thresholds import robust_sd


class Residuals(NamedTuple):
    """The residuals about one draw's `predictor`, with NaN at gaps.

    The `scores` are independent standard normals if the model is right (Yuan and Johnson, 2012).
    The `raw` ones keep what outliers and heavy tails have absorbed, such as a season's peaks.
    """

    scores: Array
    raw: Array
    predictor: Array


@dataclass
class Chain:
    """Where one chain is, and what it has learned about its proposals.

    `mean` and `scale` hold the components of those two predictors, over (component, row).
    """

    state: State
    mean: Array
    scale: Array
    mean_tuning: Tuning
    scale_tuning: Tuning
    family_steps: Metropolis


class Sweeper:
    """Moves chains of one model. It holds what never changes, so that they can share it."""

    def __init__(self, composition: Composition) -> None:
        self.composition = composition
        self.family: Any = composition.family
        rounding = composition.rounding if composition.has_noise else 1.0
        self.mean = Sampler(composition.mean, composition.priors.get("sigma"), rounding)
        self.scale = Sampler(composition.scale)
        self.memory = composition.mean.find(MemoryComponent)
        self.observed = ~np.isnan(composition.y)
        # A gap gets a value that every family allows, and no weight.
        self.y = np.where(self.observed, composition.y, composition.y[composition.seen[0]])
        self.low = np.flatnonzero(composition.y <= self.family.lower)
        self.high = np.flatnonzero(composition.y >= self.family.upper)
        self.censored = np.r_[self.low, self.high]
        exact = self.y[np.setdiff1d(composition.seen, self.censored)]
        self.distinct, self.counts = np.unique(exact, return_counts=True)

    def chain_at(self, state: State, is_settled: bool) -> Chain:
        """A chain without tuning. Unless the state `is_settled`, the data anchor its surrogate."""
        composition = self.composition
        mean, scale = self.mean.values(state), self.scale.values(state)
        anchor = self.mean.total(state, mean)
        if not is_settled:
            anchor = interpolate(self.family.on_link(composition.y))
            if composition.has_noise:  # under a small noise, the first terms to move would overfit
                state = state | {"sigma": composition.spread}
        # The filter moves the noise's sd by itself. Only beside other shapes does it move here too.
        own = {} if list(composition.priors) == ["sigma"] else composition.priors
        tunings = self.mean.new_tuning(anchor), self.scale.new_tuning(scale.sum(axis=0))
        return Chain(state, mean, scale, *tunings, Metropolis(own))

    def moved_to(self, chain: Chain, state: State) -> Chain:
        """A chain with the tuning of another, at this state."""
        return replace(
            chain, state=state, mean=self.mean.values(state), scale=self.scale.values(state)
        )

    def residuals(self, state: State, rng: np.random.Generator) -> Residuals:
        """With a family of noise they are the filter's innovations, which a trend cannot absorb."""
        values, events = self.mean.values(state), self.composition.mean.find(EventsComponent)
        predictor, outliers = self.mean.total(state, values), np.zeros(len(self.y))
        if events is not None and "outlier" in events.kinds:
            outliers = state[events.effect][0]
        if self.composition.has_noise:
            volatility = np.exp(self.scale.values(state).sum(axis=0))
            y = self._completed(predictor, self._shapes(state, volatility), rng)
            rows = self._weighted_rows(state, y - predictor, volatility, rng)
            even = self.mean.plain_rows._replace(weight=1.0 * self.observed)
            scores = self.mean.filter_of(state, values, y, rows)(volatility)[2]
            raw = self.mean.filter_of(state, values, y + outliers, even)(volatility)[2]
            raw /= max(robust_sd(raw[self.observed]), 1.0)
        else:
            scores, raw = (
                self._quantile_residuals(own, state, rng)
                for own in (predictor, predictor - outliers)
            )
        gaps = np.where(self.observed, 0.0, np.nan)
        return Residuals(scores + gaps, raw + gaps, predictor)

    def _quantile_residuals(
        self, predictor: Array, state: State, rng: np.random.Generator
    ) -> Array:
        below, up_to = self.family.probabilities(self.y, predictor, state)
        return normal_scores(below, up_to, rng)

    def sweep(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """Move every variable."""
        held: State = {}
        for component in [] if phase.noise else self.composition.mean.components:
            held |= component.stiffened()
        released = {name: chain.state[name] for name in held}
        chain.state.update(held)
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
            if self.composition.has_noise:
                self._sweep_with_noise(chain, phase, rng)
            else:
                self._sweep_with_link(chain, phase, rng)
        chain.state.update(released)

    def _log_likelihood(self, predictor: Array, shapes: State) -> Array:
        """Over (..., row). It lacks the family's `constant`, except at censored rows."""
        found = self.family.kernel(self.y, predictor, shapes)
        if len(rows := self.censored):
            found[..., rows] = self.family.log_likelihood(
                self.y[rows], predictor[..., rows], shapes
            )
        return np.where(self.observed, found, 0.0)

    def _sweep_with_link(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """For a family whose likelihood the sampler knows through a surrogate."""
        state = chain.state

        def of_predictor(predictor: Array) -> Array:
            return self._log_likelihood(predictor, state)

        chain.mean = self.mean.move_under(
            state, chain.mean, of_predictor, chain.mean_tuning, phase, rng
        )
        if phase.events and chain.family_steps.names:
            predictor = self.mean.total(state, chain.mean)

            def of_shapes(trial: State) -> float:
                constant = np.sum(self.counts * self.family.constant(self.distinct, trial))
                return float(self._log_likelihood(predictor, trial).sum() + constant)

            chain.family_steps.move(state, of_shapes, phase.rate, rng)

    def _shapes(self, state: State, volatility: Array) -> State:
        return state | {"sd": self.composition.noise_sd(state["sigma"], volatility)}

    def _sweep_with_noise(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """For a family that is normal, given each row's weight and each censored row's value."""
        state, family = chain.state, self.family
        predictor, volatility = self.mean.total(state, chain.mean), np.exp(chain.scale.sum(axis=0))
        y = self._completed(predictor, self._shapes(state, volatility), rng)

        def of_noise(trial: State, volatility: Array) -> Array:
            shapes = self._shapes(trial, volatility)
            constant = family.constant(y, shapes)
            found = self.observed * (family.kernel(y, predictor, shapes) + constant)
            if self.memory is None:
                return np.asarray(found)
            shapes["sd"] = shock_sd * volatility
            return np.asarray(
                found + family.kernel(state[self.memory.shocks], 0, shapes) + constant
            )

        if not phase.noise:
            rows = self.mean.plain_rows._replace(volatility=volatility, weight=1.0 * self.observed)
            chain.mean = self.mean.move(state, y, rows, chain.mean_tuning, phase, rng)
            return
        shock_sd = None if self.memory is None else self.memory.shock_sd(state)
        if chain.family_steps.names:
            chain.family_steps.move(
                state, lambda trial: of_noise(trial, volatility).sum(), phase.rate, rng
            )
        if self.scale.components:
            chain.scale = self.scale.move_under(
                state,
                chain.scale,
                lambda logs: of_noise(state, np.exp(logs)),
                chain.scale_tuning,
                phase._replace(most_passes=1),
                rng,
            )
        rows = self._weighted_rows(state, y - predictor, np.exp(chain.scale.sum(axis=0)), rng)
        if self.scale.components and self.memory is not None:
            self._move_scale_with_filter(chain, y, rows, phase, rng)
            rows = rows._replace(volatility=np.exp(chain.scale.sum(axis=0)))
        chain.mean = self.mean.move(state, y, rows, chain.mean_tuning, phase, rng)

    def _weighted_rows(
        self, state: State, errors: Array, volatility: Array, rng: np.random.Generator
    ) -> Rows:
        """With a draw of the weights under which the noise and the memory's shocks are normal."""
        shapes, rows = self._shapes(state, volatility), self.mean.plain_rows
        weight = self.observed * self.family.draw_weights(errors / shapes["sd"], shapes, rng)
        if self.memory is not None:
            scores = state[self.memory.shocks] / (self.memory.shock_sd(state) * volatility)
            rows = rows._replace(shock_weight=self.family.draw_weights(scores, shapes, rng))
        return rows._replace(volatility=volatility, weight=weight)

    def _move_scale_with_filter(
        self, chain: Chain, y: Array, rows: Rows, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Move the scale with the memory integrated out. Its shocks would hold the scale in place.

        The proposal treats the innovations under the anchor's scale as rows of their own. A share
        of each one's variance follows the scale, which a second run of the filter measures.
        """
        filtered, anchor = (
            self.mean.filter_of(chain.state, chain.mean, y, rows),
            chain.scale_tuning.anchor.place,
        )
        _, usual, innovations = filtered(np.exp(anchor))
        growth = (usual.root / filtered(np.sqrt(2) * np.exp(anchor))[1].root) ** 2
        share = np.where(self.observed, np.clip(growth - 1, 0, 1), 0.0)

        def roughly(logs: Array) -> Array:
            # In this form the likelihood is concave, as a surrogate needs.
            change = share * (logs - anchor)
            return -change - innovations**2 * np.exp(-2 * change) / 2

        def exactly(logs: Array) -> float:
            return filtered(np.exp(logs))[0]

        untuned = phase._replace(most_passes=1, rate=0.0)
        chain.scale = self.scale.move_under(
            chain.state, chain.scale, roughly, chain.scale_tuning, untuned, rng, exactly
        )

    def _completed(self, predictor: Array, shapes: Any, rng: np.random.Generator) -> Array:
        """The values, with each censored one drawn from beyond its bound."""
        y = self.y.copy()
        for rows, sign in ((self.low, 1), (self.high, -1)):
            if len(rows):
                sd = sign * shapes["sd"][rows]
                beyond = self.family.draw_below((y[rows] - predictor[rows]) / sd, shapes, rng)
                y[rows] = predictor[rows] + sd * beyond
        return y

"""One sweep of the additive model's sampler: the family's variables, the scale, and the terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array, State
from bayeswave.inference.checks import normal_scores
from bayeswave.samplers.metropolis import Metropolis
from bayeswave.terms.memory import MemoryComponent
from bayeswave.terms.sampler import Phase, Sampler, Tuning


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
        # The filter moves the noise's sd by itself. Only beside other shapes does it move here too.
        own = {} if list(composition.priors) == ["sigma"] else composition.priors
        tunings = self.mean.new_tuning(anchor), self.scale.new_tuning(scale.sum(axis=0))
        return Chain(state, mean, scale, *tunings, Metropolis(own))

    def moved_to(self, chain: Chain, state: State) -> Chain:
        """A chain with the tuning of another, at this state."""
        return replace(
            chain, state=state, mean=self.mean.values(state), scale=self.scale.values(state)
        )

    def scores(self, state: State, rng: np.random.Generator) -> Array:
        """Residuals that are independent standard normals if the model is right; NaN at gaps.

        That holds exactly at one draw from the posterior (Yuan and Johnson, 2012). With a family of
        noise they are the filter's innovations, which show what a trend or a memory has absorbed.
        """
        predictor = self.mean.total(state, self.mean.values(state))
        if not self.composition.has_noise:
            below, up_to = self.family.probabilities(self.y, predictor, state)
            found = normal_scores(below, up_to, rng)
            return np.where(self.observed, found, np.nan)
        volatility = np.exp(self.scale.values(state).sum(axis=0))
        shapes = self._shapes(state, volatility)
        y = self._completed(predictor, shapes, rng)
        weights = self.family.draw_weights((y - predictor) / shapes["sd"], shapes, rng)
        found = self.mean.innovations(state, y, self.observed * weights, volatility)
        return np.where(self.observed, found, np.nan)

    def sweep(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """Move every variable."""
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
            if self.composition.has_noise:
                self._sweep_with_noise(chain, phase, rng)
            else:
                self._sweep_with_link(chain, phase, rng)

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
            return self.observed * (
                family.kernel(y, predictor, shapes) + family.constant(y, shapes)
            )

        # In the first sweeps the tails and the scale would take up a season's peaks, so they wait.
        if phase.events and chain.family_steps.names:
            chain.family_steps.move(
                state, lambda trial: of_noise(trial, volatility).sum(), phase.rate, rng
            )
        if phase.events and self.scale.components:
            shocks = None
            if self.memory is not None:
                shocks = (state[self.memory.shocks] / self.memory.shock_sd(state)) ** 2

            def of_scale(logs: Array) -> Array:
                found = of_noise(state, np.exp(logs))
                return found if shocks is None else found - logs - shocks * np.exp(-2 * logs) / 2

            chain.scale = self.scale.move_under(
                state, chain.scale, of_scale, chain.scale_tuning, phase, rng
            )
            volatility = np.exp(chain.scale.sum(axis=0))
        shapes, weight = self._shapes(state, volatility), 1.0 * self.observed
        if phase.events:
            weight *= family.draw_weights((y - predictor) / shapes["sd"], shapes, rng)
        chain.mean = self.mean.move(state, y, weight, volatility, chain.mean_tuning, phase, rng)

    def _completed(self, predictor: Array, shapes: Any, rng: np.random.Generator) -> Array:
        """The values, with each censored one drawn from beyond its bound."""
        y = self.y.copy()
        for rows, sign in ((self.low, 1), (self.high, -1)):
            if len(rows):
                sd = sign * shapes["sd"][rows]
                beyond = self.family.draw_below((y[rows] - predictor[rows]) / sd, shapes, rng)
                y[rows] = predictor[rows] + sd * beyond
        return y

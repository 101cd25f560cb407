"""One sweep of the additive model's sampler: the family's variables, the scale, and the terms."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.noise import NoiseSampler
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import ACCEPTANCE, WIDTH_SPREAD
from bayeswave.samplers.tabulated import Table
from bayeswave.samplers.working_response import Surrogate
from bayeswave.terms.changed_priors import Change, as_tables, change_prior, start_under
from bayeswave.terms.predictor import OFFSET
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import interpolate

# The Metropolis steps of a family's shape in a sweep.
_SHAPE_STEPS = 3
# A pass over the terms of a scale costs less than its surrogate, so a sweep makes this many.
_SCALE_PASSES = 2


class Sweeper:
    """Moves chains of one model. It holds what never changes, so that they can share it.

    Some variables may have `changes` in place of their own priors.
    """

    def __init__(self, composition: Composition, changes: Mapping[str, Change] = {}) -> None:
        self.composition, self.changes = composition, changes
        self.family: Any = composition.family
        rounding = composition.rounding if composition.has_noise else 1.0
        sigma = composition.priors.get("sigma")
        self.mean = Sampler(composition.mean, sigma, rounding, composition.passes)
        self.scale = Sampler(composition.scale, passes=_SCALE_PASSES)
        for name, change in changes.items():
            if name == "sigma" or name not in composition.priors:
                of_scale = name in composition.scale.variable_names()
                change_prior(self.scale if of_scale else self.mean, name, change)
        self.noise = NoiseSampler(composition, self.mean, self.scale, self._table_of("freedom"))
        #: The priors of the family's variables but its sigma. Pooling among series changes them.
        self.shape_priors = {k: v for k, v in composition.priors.items() if k != "sigma"}
        self._shape_table = self._table_of("shape")
        self.observed = self.noise.observed
        # A gap gets a value that every family allows, and no weight.
        self.y = np.where(self.observed, composition.y, composition.y[composition.seen[0]])
        self.low = np.flatnonzero(composition.y <= self.family.lower)
        self.high = np.flatnonzero(composition.y >= self.family.upper)
        self.censored = np.r_[self.low, self.high]
        exact = self.y[np.setdiff1d(composition.seen, self.censored)]
        self.distinct, self.counts = np.unique(exact, return_counts=True)

    def _table_of(self, name: str) -> Table | None:
        """Any changed prior of one of the family's variables."""
        if name not in self.changes:
            return None
        tables = as_tables(self.changes[name], self.composition.priors[name])
        assert tables is not None
        return tables[0]

    def chain_at(self, state: State, is_settled: bool) -> Chain:
        """A chain without tuning. Unless the state `is_settled`, the data anchor its surrogate."""
        composition = self.composition
        if composition.has_noise and not is_settled:
            # Under a small noise, the first terms to move would overfit.
            state = state | {"sigma": composition.spread}
        priors = composition.priors | composition.mean.priors | composition.scale.priors
        for name, change in self.changes.items():
            state = state | {name: start_under(change, priors.get(name), state[name])}
        mean, scale, shapes = self._parts(state)
        anchor = mean.total if is_settled else interpolate(self.family.on_link(composition.y))
        tunings = self.mean.new_tuning(anchor.copy()), self.scale.new_tuning(scale.total.copy())
        return Chain(mean, scale, shapes, *tunings, offset=state.get(OFFSET, 0.0))

    def _parts(self, state: State) -> tuple[Any, Any, dict[str, float]]:
        shapes = {name: float(state[name]) for name in self.shape_priors}
        return self.mean.point_at(state), self.scale.point_at(state), shapes

    def moved_to(self, chain: Chain, state: State) -> Chain:
        """A chain with the tuning of another, at this state. The two must not move at once."""
        mean, scale, shapes = self._parts(state)
        return replace(chain, mean=mean, scale=scale, shapes=shapes)

    def state_of(self, chain: Chain) -> State:
        """The chain's variables by name. Its next sweep may overwrite their arrays."""
        of_scale = self.scale.state_of(chain.scale) if self.scale.components else {}
        return chain.shapes | self.mean.state_of(chain.mean) | of_scale

    def learn_from(self, chain: Chain, draws: Mapping[str, Array]) -> None:
        """Take the sizes and the directions of the filters' steps from draws of a similar model."""
        self.mean.learn_from(chain.mean_tuning, draws)
        self.scale.learn_from(chain.scale_tuning, draws)

    def sweep(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """Move every variable."""
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
            if self.composition.has_noise:
                self._sweep_with_noise(chain, phase, rng)
            else:
                self._sweep_with_link(chain, phase, rng)

    def log_likelihood(self, predictor: Array, shapes: State) -> Array:
        """Over (..., row). It lacks the family's `constant`, except at censored rows."""
        found = self.family.kernel(self.y, predictor, shapes)
        if len(rows := self.censored):
            found[..., rows] = self.family.log_likelihood(
                self.y[rows], predictor[..., rows], shapes
            )
        return np.where(self.observed, found, 0.0)

    def surrogate(self, chain: Chain) -> Surrogate:
        """Under a link: the chain's surrogate for the likelihood of its terms plus its offset."""
        of_predictor, tuning = partial(self.log_likelihood, shapes=chain.shapes), chain.mean_tuning
        return Surrogate.of(of_predictor, tuning.anchor.place + chain.offset, tuning.offset)

    def _sweep_with_link(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """For a family whose likelihood the sampler knows through a surrogate."""

        def of_predictor(predictor: Array) -> Array:
            return self.log_likelihood(predictor + chain.offset, chain.shapes)

        self.mean.move_under(chain.mean, of_predictor, chain.mean_tuning, phase, rng)
        if phase.events and chain.shapes:
            self._move_shape(chain, phase.rate, rng)

    def _move_shape(self, chain: Chain, rate: float, rng: np.random.Generator) -> None:
        """Metropolis steps in the log of the family's shape, given the predictor."""

        def log_posterior(log_shape: float) -> float:
            shapes = {"shape": np.exp(log_shape)}
            constant = np.sum(self.counts * self.family.constant(self.distinct, shapes))
            prior = (self._shape_table or self.shape_priors["shape"]).log_density(log_shape)
            return float(self.log_likelihood(predictor, shapes).sum() + constant + prior)

        predictor, log_shape = chain.mean.total + chain.offset, math.log(chain.shapes["shape"])
        current = log_posterior(log_shape)
        for _ in range(_SHAPE_STEPS):
            trial = rng.normal(log_shape, chain.shape_width * rng.lognormal(0, WIDTH_SPREAD))
            proposed = log_posterior(trial)
            if accepted := proposed - current > -rng.standard_exponential():
                log_shape, current = trial, proposed
            chain.shape_width *= math.exp(rate * (accepted - ACCEPTANCE))
        chain.shapes["shape"] = math.exp(log_shape)

    def _sweep_with_noise(self, chain: Chain, phase: Phase, rng: np.random.Generator) -> None:
        """For a family that is normal, given each row's weight and each censored row's value."""
        noise, y = self.noise, self.completed(chain, rng)
        if not phase.noise and self.composition.starting_values is not None:
            y = self.composition.starting_values
        errors, has_scale = y - chain.mean.total, phase.noise and bool(self.scale.components)
        # With a memory, each of the two moves of the scale does what the other is slow at.
        by_filter = has_scale and self.mean.memory is not None and rng.random() < 0.5
        if has_scale and not by_filter:
            noise.move_scale(chain, errors, phase, rng)
        if phase.noise and "freedom" in chain.shapes:
            rows = noise.move_tails(chain, errors, rng)
            noise.exchange_events(chain, errors, rows, rng)
        else:
            rows = noise.plain_rows(chain)
        if by_filter:
            rows = noise.move_scale_with_filter(chain, y, rows, phase, rng)
        self.mean.move(chain.mean, y, rows, chain.mean_tuning, phase, rng)
        chain.working = y + chain.offset, rows

    def values_for(self, chain: Chain) -> Array:
        """The values that a chain fits. A preset may let them depend on its variables."""
        return self.y

    def completed(self, chain: Chain, rng: np.random.Generator) -> Array:
        """The values less the chain's offset. A censored one is drawn from beyond its bound."""
        y, predictor = self.values_for(chain) - chain.offset, chain.mean.total
        if not len(self.censored):
            return np.asarray(y)
        shapes = self.noise.shapes(chain, np.exp(chain.scale.total))
        for rows, sign in ((self.low, 1), (self.high, -1)):
            sd = sign * shapes["sd"][rows]
            beyond = self.family.draw_below((y[rows] - predictor[rows]) / sd, shapes, rng)
            y[rows] = predictor[rows] + sd * beyond
        return np.asarray(y)

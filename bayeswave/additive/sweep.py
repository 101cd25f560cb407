"""One sweep of the additive model's sampler, which updates every variable of a chain.

The terms are updated by `terms.sampler.Sampler`, which needs a response with normal noise.

Under the identity link, data augmentation provides that. A sweep imputes the censored values,
updates the noise (the terms of its scale, its degrees of freedom and its Student-t weights), and
then updates the terms of the mean conditional on those.

Under a log or logit link, the terms are proposed under a surrogate likelihood that is a mixture of
normals, and accepted by Metropolis-Hastings. The family's shape is then updated given the terms.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.noise import NoiseSampler
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import TARGET_ACCEPTANCE, WIDTH_LOG_SD
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.samplers.working_response import LogisticSurrogate
from bayeswave.terms.changed_priors import Change, as_tables, change_prior, start_under
from bayeswave.terms.predictor import OFFSET
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase
from bayeswave.time.series import interpolate

# The number of Metropolis steps for the family's shape in each sweep.
_SHAPE_STEPS = 3
# A pass over the scale's terms costs less than building their surrogate, so a sweep makes two.
_SCALE_PASSES = 2


class Sweeper:
    """The sampler of one `Composition`. It keeps no chain's state, so chains can share it.

    `changes` replaces the priors of some variables, by name.

    Attributes
    ----------
    mean, scale, noise
        The samplers of the mean's terms, of the scale's terms, and of the noise.
    shape_priors
        The priors of the family's parameters other than `sigma`. A model of several series changes
        them as it pools the series.
    y, observed
        The values after any logarithm, and whether each row has one. A gap in `y` holds a
        placeholder that the family allows, and gets no weight.
    censored
        The indices of the rows whose values lie on a bound.
    """

    def __init__(self, composition: Composition, changes: Mapping[str, Change] = {}) -> None:
        self.composition = composition
        self.changes = changes
        self.family: Any = composition.family

        # A surrogate's response has unit variance at unit weight, which a rounding sd of 1 gives.
        rounding = composition.rounding_sd if composition.has_noise else 1.0
        sigma_prior = composition.priors.get("sigma")
        self.mean = Sampler(composition.mean, sigma_prior, rounding, composition.passes)
        self.scale = Sampler(composition.scale, passes=_SCALE_PASSES)
        self._change_priors_of_samplers()
        self.noise = NoiseSampler(
            composition, self.mean, self.scale, self._changed_prior_table("freedom")
        )
        self.shape_priors = {
            name: prior for name, prior in composition.priors.items() if name != "sigma"
        }
        self._shape_table = self._changed_prior_table("shape")

        self.observed = self.noise.observed
        placeholder = composition.y[composition.observed_rows[0]]
        self.y = np.where(self.observed, composition.y, placeholder)
        self._left_censored = np.flatnonzero(composition.y <= self.family.lower)
        self._right_censored = np.flatnonzero(composition.y >= self.family.upper)
        self.censored = np.r_[self._left_censored, self._right_censored]
        # The family's normaliser needs computing only once for each distinct value.
        uncensored = self.y[np.setdiff1d(composition.observed_rows, self.censored)]
        self._distinct_values, self._value_counts = np.unique(uncensored, return_counts=True)

    def _change_priors_of_samplers(self) -> None:
        """Pass the changed priors of `sigma` and of the terms' variables to their samplers."""
        for name, change in self.changes.items():
            if name == "sigma" or name not in self.composition.priors:
                is_in_scale = name in self.composition.scale.variable_names()
                change_prior(self.scale if is_in_scale else self.mean, name, change)

    def _changed_prior_table(self, name: str) -> PriorTable | None:
        """Return the tabulated prior of one of the family's parameters, if it was changed."""
        if name not in self.changes:
            return None
        tables = as_tables(self.changes[name], self.composition.priors[name])
        assert tables is not None
        return tables[0]

    def chain_at(self, state: State, starts_in_posterior: bool) -> AdditiveChain:
        """Make an untuned chain at this state.

        `starts_in_posterior` says that the state is a warm start. The surrogate likelihood is
        then anchored at the state's predictor, and otherwise at the data on the link's scale.
        """
        composition = self.composition
        if composition.has_noise and not starts_in_posterior:
            # Under a small noise, the first terms to be updated would overfit.
            state = state | {"sigma": composition.spread}
        priors = composition.priors | composition.mean.priors | composition.scale.priors
        for name, change in self.changes.items():
            state = state | {name: start_under(change, priors.get(name), state[name])}

        shapes = self._shapes_in(state)
        mean = self.mean.point_at(state)
        scale = self.scale.point_at(state)
        anchor = (
            mean.total
            if starts_in_posterior
            else interpolate(self.family.rough_predictor(composition.y))
        )
        mean_tuning = self.mean.new_tuning(anchor.copy())
        scale_tuning = self.scale.new_tuning(scale.total.copy())
        return AdditiveChain(
            mean, scale, shapes, mean_tuning, scale_tuning, offset=state.get(OFFSET, 0.0)
        )

    def _shapes_in(self, state: State) -> dict[str, float]:
        return {name: float(state[name]) for name in self.shape_priors}

    def moved_to(self, chain: AdditiveChain, state: State) -> AdditiveChain:
        """Make a chain at this state, with the tuning of another.

        The two chains share a workspace, so they must not be swept at the same time.
        """
        return replace(
            chain,
            shapes=self._shapes_in(state),
            mean=self.mean.point_at(state),
            scale=self.scale.point_at(state),
        )

    def state_of(self, chain: AdditiveChain) -> State:
        """Return the chain's variables by name. Its next sweep may overwrite their arrays."""
        scale_state = self.scale.state_of(chain.scale) if self.scale.components else {}
        return chain.shapes | self.mean.state_of(chain.mean) | scale_state

    def learn_from(self, chain: AdditiveChain, draws: Mapping[str, Array]) -> None:
        """Tune the proposals for the Kalman filters' parameters to draws of a similar model."""
        self.mean.learn_from(chain.mean_tuning, draws)
        self.scale.learn_from(chain.scale_tuning, draws)

    def sweep(self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator) -> None:
        """Update the chain in place. During warm-up, the `phase` may hold some variables fixed."""
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then rejected
            if self.composition.has_noise:
                self._sweep_with_noise(chain, phase, rng)
            else:
                self._sweep_with_link(chain, phase, rng)

    def log_likelihood(self, predictor: Array, shapes: State) -> Array:
        """Return each row's log likelihood over (..., row), which is zero at gaps.

        It leaves out the family's `log_normaliser`, except at censored rows.
        """
        log_likelihood = self.family.unnormalised_log_density(self.y, predictor, shapes)
        censored = self.censored
        if len(censored):
            log_likelihood[..., censored] = self.family.log_likelihood(
                self.y[censored], predictor[..., censored], shapes
            )
        return np.where(self.observed, log_likelihood, 0.0)

    def surrogate(self, chain: AdditiveChain) -> LogisticSurrogate:
        """Build the chain's surrogate likelihood, as a function of its terms plus its offset."""
        log_likelihood = partial(self.log_likelihood, shapes=chain.shapes)
        tuning = chain.mean_tuning
        return LogisticSurrogate.of(
            log_likelihood, tuning.anchor.place + chain.offset, tuning.offset_limit
        )

    def _sweep_with_link(
        self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Make a sweep under a log or logit link: update the terms, and then any shape."""

        def log_likelihood(predictor: Array) -> Array:
            return self.log_likelihood(predictor + chain.offset, chain.shapes)

        self.mean.move_with_surrogate(chain.mean, log_likelihood, chain.mean_tuning, phase, rng)
        # Like the events, the shape stays fixed in the first sweeps of warm-up.
        if phase.events and chain.shapes:
            self._move_shape(chain, phase.rate, rng)

    def _move_shape(
        self, chain: AdditiveChain, adaptation_rate: float, rng: np.random.Generator
    ) -> None:
        """Update the log of the family's shape by random-walk Metropolis, given the predictor."""
        predictor = chain.mean.total + chain.offset
        prior = self._shape_table or self.shape_priors["shape"]

        def log_posterior(log_shape: float) -> float:
            shapes = {"shape": np.exp(log_shape)}
            unnormalised = self.log_likelihood(predictor, shapes).sum()
            log_normalisers = self.family.log_normaliser(self._distinct_values, shapes)
            log_normaliser = np.sum(self._value_counts * log_normalisers)
            return float(unnormalised + log_normaliser + prior.log_density(log_shape))

        log_shape = math.log(chain.shapes["shape"])
        current = log_posterior(log_shape)
        for _ in range(_SHAPE_STEPS):
            step_sd = chain.shape_step_sd * rng.lognormal(0, WIDTH_LOG_SD)
            proposal = rng.normal(log_shape, step_sd)
            proposed = log_posterior(proposal)
            accepted = proposed - current > -rng.standard_exponential()
            if accepted:
                log_shape, current = proposal, proposed
            chain.shape_step_sd *= math.exp(adaptation_rate * (float(accepted) - TARGET_ACCEPTANCE))
        chain.shapes["shape"] = math.exp(log_shape)

    def _sweep_with_noise(
        self, chain: AdditiveChain, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Make a sweep under the identity link: impute, update the noise, and update the terms."""
        y = self.impute_censored(chain, rng)
        if not phase.noise and self.composition.starting_values is not None:
            y = self.composition.starting_values
        errors = y - chain.mean.total

        # With a memory the scale has two updates, and each mixes well where the other is slow. So
        # one of them is chosen at random.
        moves_scale = phase.noise and bool(self.scale.components)
        integrates_memory = moves_scale and self.mean.memory is not None and rng.random() < 0.5
        if moves_scale and not integrates_memory:
            self.noise.move_scale(chain, errors, phase, rng)
        if phase.noise and "freedom" in chain.shapes:
            rows = self.noise.move_tails(chain, errors, rng)
            self.noise.exchange_events(chain, errors, rows, rng)
        else:
            rows = self.noise.unweighted_rows(chain)
        if integrates_memory:
            rows = self.noise.move_scale_with_filter(chain, y, rows, phase, rng)

        self.mean.move(chain.mean, y, rows, chain.mean_tuning, phase, rng)
        chain.working_response = y + chain.offset, rows

    def values_for(self, chain: AdditiveChain) -> Array:
        """Return the values that a chain fits. In a preset they may depend on the chain's state."""
        return self.y

    def impute_censored(self, chain: AdditiveChain, rng: np.random.Generator) -> Array:
        """Return the values less the chain's offset, with the censored ones imputed.

        Each is drawn from its conditional distribution, truncated to lie beyond its bound.
        """
        y = self.values_for(chain) - chain.offset
        if not len(self.censored):
            return np.asarray(y)
        predictor = chain.mean.total
        shapes = self.noise.shapes(chain, np.exp(chain.scale.total))
        # The noise is symmetric, so a negative sd turns a draw below a limit into one above it.
        for rows, sign in ((self._left_censored, 1), (self._right_censored, -1)):
            signed_sd = sign * shapes["sd"][rows]
            limits = (y[rows] - predictor[rows]) / signed_sd
            noise = self.family.draw_truncated_noise(limits, shapes, rng)
            y[rows] = predictor[rows] + signed_sd * noise
        return np.asarray(y)

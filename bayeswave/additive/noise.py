"""The moves of normal or Student-t noise: its size, its tails, and the terms of its scale."""

import math
from typing import Any

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array, State
from bayeswave.samplers import heavy_tails, tail_events
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.state_space import LEVEL, MEMORY, ROOT, Rows
from bayeswave.samplers.tabulated import Table, Tables
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase


class NoiseSampler:
    """Moves the noise, given the samplers of the `mean` and the `scale`. Chains can share one.

    A table may take the place of the prior of the degrees of freedom.
    """

    def __init__(
        self, composition: Composition, mean: Sampler, scale: Sampler, freedom_table: Table | None
    ) -> None:
        self.composition, self.mean, self.scale = composition, mean, scale
        self.observed = ~np.isnan(composition.y)
        self._even = mean.plain_rows._replace(weight=1.0 * self.observed)
        tails: Any = composition.priors.get("freedom")
        shape, rate = (0.0, 0.0) if tails is None else (tails.alpha, tails.beta)
        self._freedom_prior = shape, rate, Tables.none(1).with_table(0, freedom_table)

    def plain_rows(self, chain: Chain) -> Rows:
        """With the chain's volatility, and without any weights but the zeros at gaps."""
        if not self.scale.components:
            return self._even
        return self._even._replace(volatility=np.exp(chain.scale.total))

    def shapes(self, chain: Chain, volatility: Array) -> State:
        """What the family needs beside the predictor."""
        sigma = math.exp(chain.mean.free[-1])
        return chain.shapes | {"sd": self.composition.noise_sd(sigma, volatility)}

    def move(self, chain: Chain, errors: Array, phase: Phase, rng: np.random.Generator) -> Array:
        """Move a noise that is all of its model, given the `errors` at the observed rows.

        Returns the precisions under which those are normal.
        """
        seen, every = self.composition.seen, np.zeros(len(self.observed))
        every[seen] = errors
        if phase.noise and self.scale.components:
            with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
                self.move_scale(chain, every, phase, rng)
        rows = self.move_tails(chain, every, rng)
        return np.asarray(rows.weight / self.shapes(chain, rows.volatility)["sd"] ** 2)[seen]

    def move_tails(self, chain: Chain, errors: Array, rng: np.random.Generator) -> Rows:
        """Move the sds and the degrees of freedom. Returns the rows, with their weights drawn."""
        rows, shocks = self.plain_rows(chain), chain.mean.shocks[MEMORY]
        weights = np.array([rows.weight, rows.shock_weight])
        freedom = heavy_tails.move_tails(
            self.mean.terms.numbers,
            chain.mean.free,
            chain.shapes.get("freedom", np.inf),
            self._freedom_prior,
            heavy_tails.Errors(errors, shocks[: 0 if self.mean.memory is None else None], rows),
            weights,
            rng,
        )
        if "freedom" in chain.shapes:
            chain.shapes["freedom"] = freedom
        return Rows(rows.span, rows.volatility, *weights)

    def move_scale(
        self, chain: Chain, errors: Array, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Move the terms of the scale, given the noise and any memory's shocks."""
        family, memory, zero = self.composition.family, self.mean.memory, np.zeros(1)
        if memory is not None:
            shocks = chain.mean.shocks[MEMORY] / memory.shock_sd(self.mean.numbers_of(chain.mean))

        def log_likelihood(logs: Array) -> Array:
            volatility = np.exp(logs)
            found = self.observed * family.kernel(errors, zero, self.shapes(chain, volatility))
            if memory is not None:
                found += family.kernel(shocks, zero, chain.shapes | {"sd": volatility})
            return np.asarray(found)

        self.scale.move_under(chain.scale, log_likelihood, chain.scale_tuning, phase, rng)

    def move_scale_with_filter(
        self, chain: Chain, y: Array, rows: Rows, phase: Phase, rng: np.random.Generator
    ) -> Rows:
        """Move the scale with the memory integrated out. Its shocks would hold the scale in place.

        The proposal treats the innovations under the anchor's scale as rows of their own. A share
        of each one's variance follows the scale, which a second run of the filter measures.
        Returns the rows with their new volatility.
        """
        room, anchor = chain.mean_tuning.room, chain.scale_tuning.anchor.place

        def exactly(logs: Array) -> float:
            changed = Rows(rows.span, np.exp(logs), rows.weight, rows.shock_weight)
            return self.mean.filter(chain.mean, y, changed, chain.mean_tuning)

        exactly(anchor + math.log(2) / 2)
        when_doubled = room.model.steps[:, ROOT].copy()
        exactly(anchor)
        growth = (room.model.steps[:, ROOT] / when_doubled) ** 2
        share = np.where(self.observed, np.minimum(np.maximum(growth - 1, 0), 1), 0.0)
        half_squares = room.residuals[WHITENED] ** 2 / 2

        def roughly(logs: Array) -> Array:
            # In this form the likelihood is concave, as a surrogate needs.
            change = share * (anchor - logs)
            return change - half_squares * np.exp(2 * change)

        untuned = phase._replace(rate=0.0)
        self.scale.move_under(chain.scale, roughly, chain.scale_tuning, untuned, rng, exactly)
        return rows._replace(volatility=np.exp(chain.scale.total))

    def exchange_events(
        self, chain: Chain, errors: Array, rows: Rows, rng: np.random.Generator
    ) -> None:
        """Let events and wild errors take each other's places. The weights of `rows` follow."""
        point, terms = chain.mean, self.mean.terms
        tail_events.exchange(
            terms.numbers,
            point.free,
            terms.events.possible,
            point.events,
            chain.shapes["freedom"],
            self.plain_rows(chain),
            rows,
            errors + point.paths[LEVEL] + point.paths[MEMORY],
            chain.mean_tuning.room,
            np.zeros((4, len(errors))),
            rng,
        )

"""The updates of normal or Student-t noise: its sd, its degrees of freedom and its scale's terms.

    y[t] = eta[t] + e[t],    e[t] | w[t] ~ Normal(0, variance sd[t]^2 / w[t])
    sd[t]^2 = (sigma volatility[t])^2 + rounding^2

The log of the volatility is the sum of the scale's terms. The weights w[t] are gamma variables for
Student-t noise, and ones for normal noise. The shocks of a `Memory` have the same volatility and
the same degrees of freedom as the noise, so they enter these updates too.
"""

import math
from typing import Any

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.core.typing import Array, State
from bayeswave.samplers import heavy_tails, tail_events
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.state_space import INVERSE_SD, LEVEL, MEMORY, RowInputs
from bayeswave.samplers.tabulated import PriorTable, PriorTables
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase


class NoiseSampler:
    """The sampler of the noise. It keeps no chain's state, so chains can share it.

    `mean` and `scale` are the samplers of the two predictors. A `freedom_table` replaces the gamma
    prior of the degrees of freedom. In the methods, `errors` are y - eta.
    """

    def __init__(
        self,
        composition: Composition,
        mean: Sampler,
        scale: Sampler,
        freedom_table: PriorTable | None,
    ) -> None:
        self.composition = composition
        self.mean = mean
        self.scale = scale
        self.observed = ~np.isnan(composition.y)
        self._homoscedastic_rows = mean.plain_rows._replace(weight=self.observed.astype(float))
        gamma: Any = composition.priors.get("freedom")
        # Normal noise has no such prior, and the zeros are then never read.
        shape, rate = (0.0, 0.0) if gamma is None else (gamma.alpha, gamma.beta)
        self._freedom_prior = shape, rate, PriorTables.none(1).with_table(0, freedom_table)

    def unweighted_rows(self, chain: AdditiveChain) -> RowInputs:
        """Return the rows with the chain's volatility, and with weights of one, or zero at gaps."""
        if not self.scale.components:
            return self._homoscedastic_rows
        return self._homoscedastic_rows._replace(volatility=np.exp(chain.scale.total))

    def shapes(self, chain: AdditiveChain, volatility: Array) -> State:
        """Return the family's parameters in this chain, with the noise's ``"sd"`` at each row."""
        log_sigma = chain.mean.free[-1]  # sigma is the last parameter of the mean's Kalman filter
        return chain.shapes | {"sd": self.composition.noise_sd(math.exp(log_sigma), volatility)}

    def move(
        self, chain: AdditiveChain, errors: Array, phase: Phase, rng: np.random.Generator
    ) -> Array:
        """Update the noise of a composition without terms, whose mean is sampled elsewhere.

        `errors` holds only the observed rows. Returns their precisions w[t] / sd[t]^2, conditional
        on which they are normal.
        """
        observed_rows = self.composition.observed_rows
        all_errors = np.zeros(len(self.observed))
        all_errors[observed_rows] = errors
        if phase.noise and self.scale.components:
            with np.errstate(all="ignore"):  # a proposal may overflow, and is then rejected
                self.move_scale(chain, all_errors, phase, rng)
        rows = self.move_tails(chain, all_errors, rng)
        sd = self.shapes(chain, rows.volatility)["sd"]
        return np.asarray(rows.weight / sd**2)[observed_rows]

    def move_tails(
        self, chain: AdditiveChain, errors: Array, rng: np.random.Generator
    ) -> RowInputs:
        """Update sigma, any memory's sd and the degrees of freedom, and then draw the weights.

        The Metropolis steps have the weights integrated out. Returns the rows with the new weights.
        """
        rows = self.unweighted_rows(chain)
        shocks = np.zeros(0) if self.mean.memory is None else chain.mean.shocks[MEMORY]
        weights = np.array([rows.weight, rows.shock_weight])
        freedom = heavy_tails.move_tails(
            self.mean.terms.filter_parameters,
            chain.mean.free,
            chain.shapes.get("freedom", np.inf),
            self._freedom_prior,
            heavy_tails.StateSpaceErrors(errors, shocks, rows),
            weights,
            rng,
        )
        if "freedom" in chain.shapes:
            chain.shapes["freedom"] = freedom
        noise_weights, shock_weights = weights
        return rows._replace(weight=noise_weights, shock_weight=shock_weights)

    def move_scale(
        self, chain: AdditiveChain, errors: Array, phase: Phase, rng: np.random.Generator
    ) -> None:
        """Update the scale's terms, conditional on the errors and on any memory's shocks."""
        family = self.composition.family
        memory = self.mean.memory
        zero_mean = np.zeros(1)
        if memory is not None:
            shock_sd = memory.shock_sd(self.mean.filter_parameters(chain.mean))
            standardised_shocks = chain.mean.shocks[MEMORY] / shock_sd

        def log_likelihood(log_volatility: Array) -> Array:
            volatility = np.exp(log_volatility)
            noise_shapes = self.shapes(chain, volatility)
            by_row = self.observed * family.unnormalised_log_density(
                errors, zero_mean, noise_shapes
            )
            if memory is not None:
                shock_shapes = chain.shapes | {"sd": volatility}
                by_row += family.unnormalised_log_density(
                    standardised_shocks, zero_mean, shock_shapes
                )
            return np.asarray(by_row)

        self.scale.move_with_surrogate(chain.scale, log_likelihood, chain.scale_tuning, phase, rng)

    def move_scale_with_filter(
        self,
        chain: AdditiveChain,
        y: Array,
        rows: RowInputs,
        phase: Phase,
        rng: np.random.Generator,
    ) -> RowInputs:
        """Update the scale's terms with the memory integrated out by the Kalman filter.

        Conditional on the memory's shocks, as in `move_scale`, the scale can move only a little.

        The proposal uses an approximate likelihood. The filter is run at the log volatility of the
        surrogate's anchor, and its innovations are treated as independent normals with

            log sd[t] = (log sd[t] at the anchor) + elasticity[t] (log volatility[t] - anchor[t]).

        The elasticity is the relative growth of the innovation's variance when the squared
        volatility doubles, which a second run of the filter measures. The proposal is accepted on
        the filter's exact likelihood. Returns the rows with their new volatility.
        """
        workspace = chain.mean_tuning.workspace
        anchor = chain.scale_tuning.anchor.place

        def run_filter(log_volatility: Array) -> float:
            """Return the exact log likelihood, and leave the filter's output in the workspace."""
            trial_rows = rows._replace(volatility=np.exp(log_volatility))
            return self.mean.filter(chain.mean, y, trial_rows, chain.mean_tuning)

        run_filter(anchor + math.log(2) / 2)
        inverse_sd_when_doubled = workspace.kalman.table[:, INVERSE_SD].copy()
        run_filter(anchor)
        variance_ratio = (workspace.kalman.table[:, INVERSE_SD] / inverse_sd_when_doubled) ** 2
        elasticity = np.where(self.observed, np.minimum(np.maximum(variance_ratio - 1, 0), 1), 0.0)
        half_squares = workspace.residuals[WHITENED] ** 2 / 2

        def approximate_log_likelihood(log_volatility: Array) -> Array:
            # This is concave in the log volatility, as a surrogate needs.
            fall_in_log_sd = elasticity * (anchor - log_volatility)
            return fall_in_log_sd - half_squares * np.exp(2 * fall_in_log_sd)

        without_adaptation = phase._replace(rate=0.0)
        self.scale.move_with_surrogate(
            chain.scale,
            approximate_log_likelihood,
            chain.scale_tuning,
            without_adaptation,
            rng,
            run_filter,
        )
        return rows._replace(volatility=np.exp(chain.scale.total))

    def exchange_events(
        self, chain: AdditiveChain, errors: Array, rows: RowInputs, rng: np.random.Generator
    ) -> None:
        """Propose to replace extreme Student-t errors by outliers or shifts, and the reverse.

        These reversible jumps change the chain's events and the weights of `rows` in place.
        """
        point = chain.mean
        terms = self.mean.terms
        # The filter integrates out the level and the memory, so they go back into its response.
        filter_response = errors + point.paths[LEVEL] + point.paths[MEMORY]
        workspace = np.zeros((4, len(errors)))
        tail_events.exchange_events_and_errors(
            terms.filter_parameters,
            point.free,
            terms.events.possible,
            point.events,
            chain.shapes["freedom"],
            self.unweighted_rows(chain),
            rows,
            filter_response,
            chain.mean_tuning.workspace,
            workspace,
            rng,
        )

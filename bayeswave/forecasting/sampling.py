"""Running the additive model's sampler for a forecast, which needs few sweeps.

Most of a forecast's variance comes from future noise, and most of the rest from the trend and the
memory at the last row. So one sweep supplies several draws. They share its scales, events and
coefficients, and each has its own draw of the trend and the memory. Convergence is assessed on
simulated forecasts, and not on the parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, pool_chains
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped
from bayeswave.core.typing import Array
from bayeswave.forecasting import smoothing
from bayeswave.forecasting.composition import SizeComposition, simulate_paths
from bayeswave.forecasting.sweep import ForecastSweeper, OccurrenceSweeper
from bayeswave.terms.context import Frame
from bayeswave.terms.tuning import Phase

# One sweep supplies at most this many draws.
_MAX_DRAWS_PER_SWEEP = 8
# It supplies fewer if a chain would otherwise make fewer sweeps than this.
_MIN_SWEEPS = 50
# An indicator with a smaller sd is zero in under 2% of the paths, or in over 98%. Its rarer value
# is then too rare for convergence to be assessed.
_RARE_INDICATOR_SD = 0.14
# Convergence is assessed on the forecasts this many steps ahead.
_MONITORED_HORIZONS = np.array([1, 3, 12])


def _monitored_steps(composition: Composition) -> Array:
    """The positions, among the future rows, of the forecasts on which convergence is assessed.

    The horizons count only those rows whose phase in the shortest season was ever observed. If a
    series is zero every night, say, the data say nothing of its size at night, and no forecast
    depends on that size.
    """
    rows = composition.frame.rows
    periods = composition.mean.season_rows().values()
    period = round(min((length for length in periods if length <= rows), default=1))
    steps = np.arange(_MONITORED_HORIZONS[-1] * period)
    is_observed_phase = np.isin((rows + steps) % period, composition.observed_rows % period)
    return steps[is_observed_phase][_MONITORED_HORIZONS - 1]


def monitored_future(composition: Composition, horizon: int = 0) -> tuple[Frame, Array]:
    """The future over which forecasts are simulated to assess convergence.

    Returns a frame with at least `horizon` future rows, in which the covariates keep their last
    values, and the positions among those rows of the forecasts that are monitored.
    """
    steps = _monitored_steps(composition)
    last_covariates = [values[-1] for values in composition.frame.x.values()]
    future = np.tile(last_covariates, (max(steps[-1] + 1, horizon), 1))
    return composition.frame.extended(future), steps


def _monitored_forecasts(
    composition: Composition, variables: Mapping[str, Array], chain_count: int
) -> dict[str, Array]:
    """The forecasts on which convergence is assessed, over (chain, draw, step).

    `variables` holds the draws of all chains end to end.
    """
    frame, steps = monitored_future(composition)
    paths = simulate_paths(composition, variables, frame, np.random.default_rng(0))
    paths = paths[:, steps].reshape(chain_count, -1, len(steps))
    if isinstance(composition, SizeComposition):
        # The tolerance of the convergence check is in typical steps.
        return {"forecast": paths / composition.power_scale.unit}
    return {"zeros ahead": paths}


class ForecastRecord(chains.DrawRecord):
    """Storage for the chains' draws, in which one sweep fills several consecutive draws.

    Thinning divides that number, so with a `thin` of 8 each draw has a sweep of its own.
    """

    def fill(
        self,
        chain: AdditiveChain,
        number: int,
        first: int,
        thin: int,
        rng: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> None:
        """Run the chain with this `number`, and store its draws from position `first` on."""
        sweeper = self.sweeper
        total = self.draws["intercept"].shape[1]
        draws_per_sweep = max(min(_MAX_DRAWS_PER_SWEEP, total // _MIN_SWEEPS) // thin, 1)
        for start in range(first, total, draws_per_sweep):
            check_stopped()
            sweeper.sweep(chain, Phase(), rng)
            state = sweeper.state_of(chain)
            count = min(draws_per_sweep, total - start)
            # Under the Bernoulli model the sweep's one state is simply repeated.
            if self.composition.has_noise:
                rows = sweeper.noise.unweighted_rows(chain)
                tuning = chain.mean_tuning
                state |= sweeper.mean.further_states(chain.mean, rows, tuning, count, rng)
            for name, draws in self.draws.items():
                draws[number, start : start + count] = state[name]
            advance(count * thin)

    def _monitored_quantities(self) -> dict[str, Array]:
        chain_count = len(self.draws["intercept"])
        variables = {
            name: draws.reshape(-1, *draws.shape[2:]) for name, draws in self.draws.items()
        }
        return _monitored_forecasts(self.composition, variables, chain_count)

    def _tolerance(self) -> float:
        return super()._tolerance() if self.composition.has_noise else _RARE_INDICATOR_SD


def sample_occurrence(
    occurrence: Composition, sampling: Sampling, stream: str
) -> chains.SamplerRun:
    """Sample the Bernoulli model of whether a row is above zero.

    Its seed comes from the random stream of this name, so that its draws are independent of those
    of the sizes.
    """
    reseeded = replace(sampling, seed=int(sampling.rng(stream).integers(2**63)))
    return chains.run_chains(OccurrenceSweeper(occurrence), reseeded, kind=ForecastRecord)


class ForecastKernel(AdditiveKernel):
    """The additive model's kernel for the sizes, with the forecaster's sweep and ``pm.Model``."""

    RECORD = ForecastRecord
    SWEEPER = ForecastSweeper
    composition: SizeComposition

    def __init__(self, composition: SizeComposition) -> None:
        super().__init__(composition)
        # Users' edits of `noise_steps` and `effects` take their shapes from these two dimensions.
        steps = self.coords["noise_wander_column"]
        self.coords = {**self.coords, "noise_step": steps, "effect": np.arange(1)}

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import forecast_model

        return forecast_model(self.composition, self.coords, distributions)

    def to_model_posterior(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """The draws as the variables of the ``pm.Model``, including its `smoothing`."""
        draws = super().to_model_posterior(posterior, rng)
        if "memory_sd" not in posterior:
            return draws
        log_ratio = np.log((posterior["memory_sd"] / posterior["sigma"]).to_numpy())
        return draws.assign(smoothing=(("chain", "draw"), smoothing.nearest_index(log_ratio)))

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        variables = pool_chains(self.to_sampler_variables(posterior))
        return _monitored_forecasts(self.composition, variables, posterior.sizes["chain"])

"""Running the additive model's sampler for a forecast, which needs few of its sweeps.

Most of a forecast's doubt is the noise to come, and most of the rest is the state at the last row.
So a sweep gives several draws. They share its scales, events and coefficients, and each has its own
trend and memory. The chains are judged on the paths that they give.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, pooled
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped
from bayeswave.core.typing import Array
from bayeswave.forecasting import smoothing
from bayeswave.forecasting.composition import SizeComposition, paths_of
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.forecasting.zeros import OccurrenceSweeper
from bayeswave.terms.context import Frame
from bayeswave.terms.tuning import Phase

# A sweep gives at most so many draws, and fewer if a chain would then have under so many sweeps.
_DRAWS_A_SWEEP, _LEAST_SWEEPS = 8, 50
# Zeros with a smaller sd fill under 2% of the paths, or over 98%. They are too few to judge by.
_RARE_ZEROS_SD = 0.14
# Chains are judged on their paths at so many steps ahead.
_JUDGED_STEPS = np.array([1, 3, 12])


def _judged_steps(composition: Composition) -> Array:
    """`_JUDGED_STEPS` from 0, counting only those whose place in the shortest season was seen.

    The sizes are never seen at night, say, and no forecast shows them there.
    """
    rows, seasons = composition.frame.rows, composition.mean.season_rows().values()
    lag = round(min((length for length in seasons if length <= rows), default=1))
    ahead = np.arange(_JUDGED_STEPS[-1] * lag)
    return ahead[np.isin((rows + ahead) % lag, composition.seen % lag)][_JUDGED_STEPS - 1]


def judged_future(composition: Composition, horizon: int = 0) -> tuple[Frame, Array]:
    """The frame with at least so many future rows and its covariates held; and the judged steps."""
    frame, steps = composition.frame, _judged_steps(composition)
    held = np.tile([values[-1] for values in frame.x.values()], (max(steps[-1] + 1, horizon), 1))
    return frame.extended(held), steps


def judged(
    composition: Composition, variables: Mapping[str, Array], count: int
) -> dict[str, Array]:
    """Paths at a few steps ahead over (chain, draw, step), from `count` chains' pooled draws."""
    frame, steps = judged_future(composition)
    paths = paths_of(composition, variables, frame, np.random.default_rng(0))
    paths = paths[:, steps].reshape(count, -1, len(steps))
    if not isinstance(composition, SizeComposition):
        return {"zeros ahead": paths}
    return {"forecast": paths / composition.power_scale.unit}  # in the unit of the tolerance


class ForecastRecord(chains.Record):
    """A record in which a sweep fills several draws. A `thin` of 8 gives each its own sweep."""

    def fill(
        self,
        chain: Chain,
        number: int,
        first: int,
        thin: int,
        rng: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> None:
        sweeper, total = self.sweeper, self.draws["intercept"].shape[1]
        stride = max(min(_DRAWS_A_SWEEP, total // _LEAST_SWEEPS) // thin, 1)
        for start in range(first, total, stride):
            check_stopped()
            sweeper.sweep(chain, Phase(), rng)
            state, count = sweeper.state_of(chain), min(stride, total - start)
            if self.composition.has_noise:
                rows, tuning = sweeper.noise.plain_rows(chain), chain.mean_tuning
                state |= sweeper.mean.further_states(chain.mean, rows, tuning, count, rng)
            for name, draws in self.draws.items():
                draws[number, start : start + count] = state[name]
            advance(count * thin)

    def _identified(self) -> dict[str, Array]:
        variables = {name: own.reshape(-1, *own.shape[2:]) for name, own in self.draws.items()}
        return judged(self.composition, variables, len(self.draws["intercept"]))

    def _tolerance(self) -> float:
        return super()._tolerance() if self.composition.has_noise else _RARE_ZEROS_SD


def sample_zeros(occurrence: Composition, sampling: Sampling, purpose: str) -> chains.Run:
    """The posterior of a model of the zeros, from the random numbers of this purpose."""
    of_its_own = replace(sampling, seed=int(sampling.rng(purpose).integers(2**63)))
    return chains.run_chains(OccurrenceSweeper(occurrence), of_its_own, kind=ForecastRecord)


class ForecastKernel(AdditiveKernel):
    """The kernel of a `SizeComposition`."""

    RECORD, SWEEPER = ForecastRecord, ForecastSweeper
    composition: SizeComposition

    def __init__(self, composition: SizeComposition) -> None:
        super().__init__(composition)
        # Programs size their edits of `noise_steps` and `effects` by these two dimensions.
        steps = self.coords["noise_wander_column"]
        self.coords = {**self.coords, "noise_step": steps, "effect": np.arange(1)}

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import forecast_model

        return forecast_model(self.composition, self.coords, distributions)

    def labelled(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        found = super().labelled(posterior, rng)
        if "memory_sd" not in posterior:
            return found
        log_ratio = np.log((posterior["memory_sd"] / posterior["sigma"]).to_numpy())
        return found.assign(smoothing=(("chain", "draw"), smoothing.nearest(log_ratio)))

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        variables = pooled(self.with_effects(posterior))
        return judged(self.composition, variables, posterior.sizes["chain"])

"""The fast sampler of the model of a series with a known period."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import time_coordinate
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array, State
from bayeswave.decomposition.structure import Structure, moving_average
from bayeswave.inference.groups import over_draws
from bayeswave.inference.kernel import Kernel, sweeps_within
from bayeswave.samplers.seasons import SeasonSampler
from bayeswave.samplers.trend import TrendSampler
from bayeswave.shrinkage.features import some_rows

# Sweeps at the start in which all rows weigh alike, so that no sharp peak begins as an outlier.
_EVEN_SWEEPS = 3
# Without noise the parts are so sure that chains can differ by many posterior sds, yet by nothing
# that shows. This share of the series' sd is less than a pixel of its plot.
_NEGLIGIBLE = 0.002
# A short series hardly tells its parts' scales apart, so they mix slowly. But its sweeps are cheap.
_ROWS_A_STEP, _MOST_SWEEPS = 1500, 5


class SeasonalKernel(Kernel):
    """Gibbs sampling of the noise, the trend and each season in turn."""

    def __init__(self, parts: Structure, index: pd.Index) -> None:
        self.parts, self.time, self.seen = parts, time_coordinate(index), parts.seen
        self.y, self.trend, self.noise = parts.values[self.seen], parts.trend(), parts.noise()
        self.trend_sampler = TrendSampler(self.trend, self.seen, self.noise)
        self.seasons = [SeasonSampler(season, self.seen) for season in parts.seasons()]
        dims, coords = self.trend.dims | self.noise.dims, self.trend.coords
        for sampler in self.seasons:
            dims, coords = dims | sampler.season.dims, coords | sampler.season.coords
        steps = np.arange(self.noise.knots.steps)
        self.dims, self.sweeps = dims, int(np.clip(_ROWS_A_STEP // len(self.y), 1, _MOST_SWEEPS))
        self.coords = coords | {"time": self.time, "row": self.seen, "noise_step": steps}
        self.tolerance = _NEGLIGIBLE * float(self.y.std())
        self.sweeps_at_once = sweeps_within(max(len(self.y), _ROWS_A_STEP) * parts.cost // 3)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.decomposition.model import seasonal_model

        return seasonal_model(self.parts, self.coords, distributions)

    def start(self, rng: np.random.Generator) -> State:
        sd = self.parts.priors["roughness"]
        state: State = {}
        smooth = moving_average(interpolate(self.parts.values), self.parts.periods[-1])[self.seen]
        for sampler in self.seasons:
            state |= sampler.start(rng)
        seasons, even = np.zeros((len(self.seasons), len(self.y))), np.full(len(self.y), sd**-2)
        for _ in range(_EVEN_SWEEPS):
            self._move_seasons(state, self.y - smooth, seasons, np.zeros(len(self.y)), even, rng)
        return state | self.trend_sampler.start(self.y - seasons.sum(axis=0), sd, rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        next(self.walk(state, rng, 1))

    def walk(self, state: State, rng: np.random.Generator, thin: int) -> Iterator[State]:
        seasons = np.array([sampler.values(state) for sampler in self.seasons])
        trend = self.trend.values(state)[self.seen]
        while True:
            for _ in range(thin * self.sweeps):
                adjusted = self.y - seasons.sum(axis=0)
                precision = self.noise.update(state, adjusted - trend, rng)
                trend = self.trend_sampler.update(state, adjusted, precision, rng)[self.seen]
                carry, factor = self.noise.memory(state["autocorrelation"])
                self._move_seasons(state, self.y - trend, seasons, carry, precision / factor, rng)
            self.trend_sampler.finish(state)
            yield state

    def _move_seasons(
        self,
        state: State,
        detrended: Array,
        seasons: Array,
        carry: Array,
        precision: Array,
        rng: np.random.Generator,
    ) -> None:
        for i, sampler in enumerate(self.seasons):
            seasons[i] = sampler.update(
                state, detrended - seasons.sum(axis=0), carry, precision, rng
            )

    def trend_and_season(self, posterior: xr.Dataset) -> tuple[Array, Array]:
        """Over (chain, draw, time). The second is the sum of all seasons."""
        seasons = self.seasons[0].season.values(posterior)
        for sampler in self.seasons[1:]:
            seasons += sampler.season.values(posterior)
        return self.trend.values(posterior), seasons

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        trend, seasonal = (
            over_draws(part, ("time",), {"time": self.time})
            for part in self.trend_and_season(posterior)
        )
        signal, mean = trend + seasonal, trend.mean("time")
        return {"trend": trend, "seasonal": seasonal, "signal": signal, "mean": mean}

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        some = some_rows(self.seen)
        trend = self.trend.values(posterior)[..., some]
        seasonal = np.sum([one.season.values(posterior, some) for one in self.seasons], axis=0)
        return {"trend": trend, "seasonal": seasonal, "noise": np.exp(self.noise.size(posterior))}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {
            "time": ("row", self.time[self.seen]),
            "coefficient_time": ("coefficient", self.time[1:]),
        }

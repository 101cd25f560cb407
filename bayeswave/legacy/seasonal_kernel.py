"""The variables of a decomposition with a period, and the components that follow from them.

Only a saved `SeasonalDecompositionFit` needs this.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.inference.groups import over_draws
from bayeswave.legacy.retired import RetiredKernel
from bayeswave.legacy.seasonal_structure import Structure
from bayeswave.legacy.spline import spline_values


class SeasonalKernel(RetiredKernel):
    """The model of a trend, seasons and noise. `seen` lists the observed rows, `y` their values."""

    def __init__(self, parts: Structure, index: pd.Index) -> None:
        self.parts, self.time, self.seen = parts, time_coordinate(index), parts.seen
        self.y, self.trend, self.noise = parts.values[self.seen], parts.trend(), parts.noise()
        self.seasons = parts.seasons()
        dims, coords = self.trend.dims | self.noise.dims, self.trend.coords
        for season in self.seasons:
            dims, coords = dims | season.dims, coords | season.coords
        steps = np.arange(self.noise.knots.steps)
        self.dims = dims
        self.coords = coords | {"time": self.time, "row": self.seen, "noise_step": steps}

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.legacy.seasonal_model import seasonal_model

        return seasonal_model(self.parts, self.coords, distributions)

    def trend_and_season(self, posterior: xr.Dataset) -> tuple[Array, Array]:
        """The trend and the sum of all seasons, each over (chain, draw, time)."""
        total = self.seasons[0].values(posterior)
        for season in self.seasons[1:]:
            total += season.values(posterior)
        return spline_values(self.trend, posterior), total

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        trend, seasonal = (
            over_draws(part, ("time",), {"time": self.time})
            for part in self.trend_and_season(posterior)
        )
        signal, mean = trend + seasonal, trend.mean("time")
        return {"trend": trend, "seasonal": seasonal, "signal": signal, "mean": mean}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {
            "time": ("row", self.time[self.seen]),
            "coefficient_time": ("coefficient", self.time[1:]),
        }

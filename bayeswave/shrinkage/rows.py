"""A series as observed rows at places: what every member but the one of plain coefficients fits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.dither import dithered
from bayeswave.samplers.row_noise import RowNoise, fine_knots
from bayeswave.samplers.trend import Trend
from bayeswave.samplers.volatility import Knots
from bayeswave.shrinkage.row_sweep import root_of
from bayeswave.shrinkage.sites import Sites

# A changing noise may begin far below its typical size. The prior's tail is heavy above.
_QUIET_START = 0.1
# A typical jump of the spline, in sds of the series' typical step.
_JUMP = 4.0


@dataclass(frozen=True, eq=False)
class Rows:
    """The values `y`, with gaps, and all that the models take from the settings."""

    y: Array
    index: pd.Index
    sites: Sites
    family: str
    kind: str
    priors: dict[str, float]

    @cached_property
    def seen(self) -> Array:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.y))

    @cached_property
    def values(self) -> Array:
        """Their values, dithered if the noise could shrink to nothing in places."""
        free = self.family == "student" or (self.family == "normal" and self.kind == "changing")
        return dithered(self.y[self.seen]) if free else self.y[self.seen]

    @cached_property
    def cells(self) -> Array:
        """Their places."""
        return self.sites.cell[self.seen]

    @cached_property
    def time(self) -> pd.Index:
        """The distinct times."""
        return time_coordinate(self.index.unique())

    def noise(self, prior_rows: float) -> RowNoise:
        """The noise's prior, in which its scale counts for so many rows."""
        count = fine_knots(len(self.seen)) if self.kind == "changing" else 1
        scale = self.priors["noise_scale"] * (_QUIET_START if count > 1 else 1)
        return RowNoise(
            Knots.at(self.sites.share[self.seen] * (count - 1), count),
            (prior_rows / 2, prior_rows / 2 * scale**2),
            float(self.priors["noise_drift"]),
            heavy_tails=self.family == "student",
            lags=np.diff(self.seen, prepend=-1) if self.kind == "correlated" else None,
        )

    def trend(self) -> Trend:
        """The spline's prior. It may bend by as much as the series steps."""
        mean, sd, rough = self.priors["mean"], self.priors["mean_sd"], self.without_outliers()
        step = max(float(np.sqrt(np.mean(np.diff(rough) ** 2))), self.priors["noise_scale"])
        # With memory in the noise, a fading slope could not be told from it.
        damped = self.kind != "correlated"
        spans = np.diff(self.sites.places)
        return Trend(spans, mean, 3 * sd, 2 * step, 2 * step, damped, _JUMP * step)

    def without_outliers(self) -> Array:
        """Where a chain starts: the values, on the model's scale, less what cannot be signal."""
        if self.family == "poisson":
            return root_of(self.values + 3 / 8)
        if self.family == "student":
            return ndimage.median_filter(self.values, 5, mode="mirror")
        return self.values

    def coords(self, noise: RowNoise) -> dict[str, Any]:
        """The labels that all members share."""
        return {"time": self.time, "row": self.seen, "noise_step": np.arange(noise.knots.steps)}

    def time_near(self, places: Array) -> pd.Index:
        """The first time at or after each place."""
        return self.time[np.searchsorted(self.sites.distinct, places)]

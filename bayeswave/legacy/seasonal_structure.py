"""The priors of a decomposition with a period, as releases up to 36d1cc2 saved them."""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.legacy.row_noise import WalkingNoise, fine_knots
from bayeswave.legacy.seasons import Season
from bayeswave.legacy.spline_prior import SplinePrior
from bayeswave.samplers.volatility import Knots


@storable
@dataclass(frozen=True, eq=False)
class Structure:
    """All that is settled before sampling. `values` are on the working scale, with gaps."""

    values: Array
    periods: tuple[float, ...]
    harmonics: list[Array]
    resolutions: list[int]
    priors: dict[str, float]
    changing: bool
    correlated: bool

    @property
    def seen(self) -> Array:
        """The rows that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    def trend(self) -> SplinePrior:
        """The trend's prior. At first it may climb by its whole spread within a period."""
        priors = self.priors
        return SplinePrior(
            spans=np.ones(len(self.values) - 1),
            level=priors["mean"],
            level_sd=priors["mean_sd"],
            slope_sd=priors["mean_sd"] / 3 / self.periods[-1],
            most_curvature=priors["most_curvature"],
            damped=False,
            jump_size=priors["slab_scale"] * priors["remainder_sd"],
        )

    def seasons(self) -> list[Season]:
        """Each season's prior. The shortest is named season, and the next season2."""
        parts = zip(self.periods, self.harmonics, self.resolutions, strict=True)
        scale = self.priors["season_scale"] / 2
        return [
            Season(f"season{i + 1 if i else ''}", len(self.values), *part, scale)
            for i, part in enumerate(parts)
        ]

    def noise(self) -> WalkingNoise:
        """The noise's prior. Its heavy tails take the outliers."""
        seen, shape = self.seen, self.priors["noise_rows"] / 2
        count = fine_knots(len(seen)) if self.changing else 1
        return WalkingNoise(
            Knots.at(seen / (len(self.values) - 1) * (count - 1), count),
            (shape, shape * self.priors["noise_scale"] ** 2),
            float(self.priors["noise_drift"]),
            heavy_tails=True,
            lags=np.diff(seen, prepend=-1) if self.correlated else None,
        )

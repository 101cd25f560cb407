"""The data and the priors of a decomposition with a period.

Only a saved `SeasonalDecompositionFit` needs this. Its file holds one `Structure`.
"""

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
    """Everything about the model that was fixed before sampling.

    Attributes
    ----------
    values
        The series after any logarithm, less any polynomial, and with any dither. Gaps are NaN.
    periods
        Each season's length in rows, from the shortest.
    harmonics, resolutions
        For each season, the attributes `harmonics` and `resolution` of its `Season`.
    priors
        The priors' hyperparameters, by name.
    changing, correlated
        Whether the noise's sd changes over time, and whether the noise is autocorrelated.
    """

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
        """The trend's prior. Over the longest period, the first slope adds an sd of mean_sd / 3."""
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
        """Each season's prior. The shortest is named "season", the next "season2", and so on."""
        by_season = zip(self.periods, self.harmonics, self.resolutions, strict=True)
        scale = self.priors["season_scale"] / 2
        return [
            Season(f"season{i + 1 if i else ''}", len(self.values), *settings, scale)
            for i, settings in enumerate(by_season)
        ]

    def noise(self) -> WalkingNoise:
        """The noise's prior. It is always Student-t, so that outliers do not distort the signal."""
        observed, shape = self.seen, self.priors["noise_rows"] / 2
        knot_count = fine_knots(len(observed)) if self.changing else 1
        return WalkingNoise(
            Knots.at(observed / (len(self.values) - 1) * (knot_count - 1), knot_count),
            (shape, shape * self.priors["noise_scale"] ** 2),
            float(self.priors["noise_drift"]),
            heavy_tails=True,
            lags=np.diff(observed, prepend=-1) if self.correlated else None,
        )

"""A series' coefficients in one basis, with their labels and the shape of their prior."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.additive.specification import resolution_of
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import Tree
from bayeswave.samplers.volatility import Knots, knots_for
from bayeswave.shrinkage.row_sweep import root_of
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.given import GivenBasis
from bayeswave.wavelets.interval import IntervalBasis, interval_basis
from bayeswave.wavelets.thresholds import robust_sd

#: Beta priors on the chance of inclusion, under a parent that is out and one that is in.
SPARSITY_PRIOR = ((0.5, 4.0), (1.0, 1.0))
# The finest level is expected to be noise: its prior counts this share of the rows as left out.
_FINEST_LEFT_OUT = 1 / 16
# A level needs about 2^this coefficients to have a noise sd of its own.
_LOG_COUNT_FOR_AN_SD = 4


class Coefficients:
    """The data in the interval basis of a wavelet and shift, or in that of a given `dwt`.

    `known` holds the coefficients about the prior mean, with zeros in the gaps, so that a large
    offset costs no precision. `dwt` is the (levels, boundary) of the user's own transform.
    """

    def __init__(
        self,
        y: Array,
        noise: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
        dwt: tuple[int, str] | None,
        index: pd.Index | None,
    ) -> None:
        self.y, self.noise, self.priors, rows = y, noise, priors, len(y)
        self.time = time_coordinate(pd.RangeIndex(rows) if index is None else index)
        self.basis: IntervalBasis | GivenBasis
        if dwt is None:
            self.basis = interval_basis(rows, get_wavelet(wavelet), shift)
        else:
            self.basis = GivenBasis(rows, get_wavelet(wavelet), *dwt)
        level = self.basis.level
        self.seen, self.missing = np.flatnonzero(~np.isnan(y)), np.flatnonzero(np.isnan(y))
        self.known = self.basis.forward(np.nan_to_num(y - priors["mean"]))
        self.tree = detail_tree(self.basis, priors)
        self.knots = self._knots()
        self.coords: dict[str, Any] = {
            "time": self.time,
            "row": self.seen,
            "gap": self.missing,
            "coefficient": np.arange(1, len(level)),
            "level": np.arange(1, len(self.tree.rate) + 1),
            "parent": ["out", "in"],
            "noise_step": np.arange(self.knots.steps),
        }

    @property
    def independent_rows(self) -> bool:
        """Whether the model observes the rows. Otherwise it observes the coefficients."""
        return self.noise == "white" and isinstance(self.basis, IntervalBasis)

    @property
    def noise_prior(self) -> tuple[float, float]:
        """The inverse-gamma (shape, rate) of the noise's variance."""
        shape = float(self.priors["noise_rows"]) / 2
        return shape, shape * self.priors["noise_scale"] ** 2

    def labels(self) -> dict[str, tuple[str, Any]]:
        """Dates for the rows and gaps; and a level, position and date for each coefficient."""
        level, centre = self.basis.level[1:], self.basis.centre[1:].round().astype(int)
        return {
            "time": ("row", self.time[self.seen]),
            "gap_time": ("gap", self.time[self.missing]),
            "coefficient_level": ("coefficient", level),
            "coefficient_position": (
                "coefficient",
                pd.Series(level).groupby(level).cumcount().to_numpy(),
            ),
            "coefficient_time": ("coefficient", self.time[centre]),
        }

    def _knots(self) -> Knots:
        level, rows = self.basis.level, len(self.y)
        if self.noise == "correlated":
            count = max(2, min(len(self.tree.rate), rows.bit_length() - 1 - _LOG_COUNT_FOR_AN_SD))
            return Knots.at(np.minimum(level, count) - 1.0, count)
        if self.noise == "changing":
            count = knots_for(rows)
            return Knots.at(self.basis.centre / (rows - 1) * (count - 1), count)
        return Knots.at(np.zeros(len(level)), 1)


def detail_tree(basis: IntervalBasis | GivenBasis, priors: dict[str, float]) -> Tree:
    """The prior of all the coefficients but the mean."""
    beta = np.tile(SPARSITY_PRIOR, (basis.level[1], 1, 1))
    beta[0, :, 1] += _FINEST_LEFT_OUT * len(basis.level)
    parent = np.maximum(basis.parent[1:] - 1, -1)
    return Tree.of(basis.level[1:] - 1, parent, beta, priors["slab_scale"])


def some_rows(rows: Array) -> Array:
    """A dozen of the rows, at which convergence is judged."""
    return rows[np.linspace(0, len(rows) - 1, 14)[1:-1].astype(int)]


def without_outliers(values: Array, family: str) -> Array:
    """Values without gaps on the model's scale, less what the family cannot take for signal."""
    if family == "poisson":
        return np.asarray(root_of(values + 3 / 8))
    return ndimage.median_filter(values, 5, mode="mirror") if family == "student" else values


def default_priors(y: Array, kind: str, family: str = "normal") -> dict[str, float]:
    """Priors in the data's own units. Those of counts are on the root of the rate."""
    seen = y[~np.isnan(y)]
    if family == "poisson":
        roots = without_outliers(seen, family)
        shared = default_priors(roots, kind)
        return shared | {"mean_sd": max(float(roots.std()), 1.0), "noise_scale": 0.5}
    spread = float(seen.std()) if np.ptp(seen) > 0 else 1e-9 * (abs(float(seen[0])) or 1.0)
    wiggles = np.diff(seen, 3) / np.sqrt(20)
    # With many ties the median is zero, and the mean square tells the noise better.
    noise = (
        robust_sd(wiggles)
        if not 0.3 < np.mean(wiggles == 0) < 0.8
        else float(np.sqrt(np.mean(wiggles**2)))
    )
    noise, steps = max(noise, 1e-4 * spread), np.diff(without_outliers(seen, family))
    return {
        "mean": float(seen.mean()),
        "mean_sd": spread,
        "noise_scale": noise,
        "typical_step": max(float(np.sqrt(np.mean(steps**2))), noise),
        "resolution": resolution_of(seen, spread),
        # Where the finest level is full of signal, only this prior tells signal from noise.
        "noise_rows": len(seen) / 4 if kind != "changing" and family == "normal" else 1.0,
        "spline_noise_rows": 1.0,
        "noise_drift": 0.4,
        "slab_scale": 3.0,
    }

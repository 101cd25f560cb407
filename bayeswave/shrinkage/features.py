"""A series' coefficients in one basis, with their labels and the shape of their prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.additive.specification import resolution_of
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import Tree
from bayeswave.samplers.volatility import Knots, knots_for
from bayeswave.shrinkage.packets import PACKETS, largest_noise_sd, packet_edges
from bayeswave.shrinkage.row_sweep import root_of
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.given import GivenBasis
from bayeswave.wavelets.interval import IntervalBasis, interval_basis
from bayeswave.wavelets.smooth_packets import PacketBasis
from bayeswave.wavelets.thresholds import robust_sd

Basis = IntervalBasis | GivenBasis | PacketBasis

#: Beta priors on the chance of inclusion, under a parent that is out and one that is in.
SPARSITY_PRIOR = ((0.5, 4.0), (1.0, 1.0))
# The finest level is expected to be noise: its prior counts this share of the rows as left out.
_FINEST_LEFT_OUT = 1 / 16
# A level needs about 2^this coefficients to have a noise sd of its own.
_LOG_COUNT_FOR_AN_SD = 4
# The noise's scale is at least this share of the series' sd.
_LEAST_NOISE = 1e-4
# Among packets, the noise's prior is worth half the rows if there are so many, and then nearly all.
_ROWS_FOR_HALF_TRUST = 512


class Coefficients:
    """The data in the interval basis of a wavelet and shift, in packets, or in a given `dwt`.

    `known` holds the coefficients about the prior mean, with zeros in the gaps, so that a large
    offset costs no precision. `dwt` is the (levels, boundary) of the user's own transform.
    `edges` are those of the packets' bands, which by default are the best basis.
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
        edges: Sequence[int] | None = None,
    ) -> None:
        self.y, self.noise, self.priors, rows = y, noise, priors, len(y)
        self.time = time_coordinate(pd.RangeIndex(rows) if index is None else index)
        self.basis: Basis
        if wavelet == PACKETS:
            self.basis = PacketBasis(rows, edges or packet_edges(y, priors["noise_scale"], shift))
        elif dwt is None:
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
        return self.noise == "white" and not isinstance(self.basis, GivenBasis)

    @property
    def noise_prior(self) -> tuple[float, float]:
        """The inverse-gamma (shape, rate) of the noise's variance."""
        key = "packet_noise_rows" if isinstance(self.basis, PacketBasis) else "noise_rows"
        shape = float(self.priors[key]) / 2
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
            most = rows.bit_length() - 1 - _LOG_COUNT_FOR_AN_SD
            if isinstance(self.basis, PacketBasis):
                return Knots.at(np.clip(self.basis.octave - 1, 0, max(2, most) - 1), max(2, most))
            count = max(2, min(len(self.tree.rate), most))
            return Knots.at(np.minimum(level, count) - 1.0, count)
        if self.noise == "changing":
            count = knots_for(rows)
            return Knots.at(self.basis.centre / (rows - 1) * (count - 1), count)
        return Knots.at(np.zeros(len(level)), 1)


def detail_tree(basis: Basis, priors: dict[str, float]) -> Tree:
    """The prior of all the coefficients but the mean."""
    beta = np.tile(SPARSITY_PRIOR, (basis.level[1], 1, 1))
    if not isinstance(basis, PacketBasis):
        beta[0, :, 1] += _FINEST_LEFT_OUT * len(basis.level)
    parent = np.where(basis.parent[1:] < 0, basis.parent[1:], basis.parent[1:] - 1)
    return Tree.of(basis.level[1:] - 1, parent, beta, priors["slab_scale"])


def some_rows(rows: Array) -> Array:
    """A dozen of the rows, at which convergence is judged."""
    return rows[np.linspace(0, len(rows) - 1, 14)[1:-1].astype(int)]


def without_outliers(values: Array, family: str) -> Array:
    """Values without gaps on the model's scale, less what the family cannot take for signal."""
    if family == "poisson":
        return np.asarray(root_of(values + 3 / 8))
    return ndimage.median_filter(values, 5, mode="mirror") if family == "student" else values


def priors_for(y: Array, family: str, kind: str, regular: bool, given: Any) -> dict[str, float]:
    """The `default_priors`, and in their place any numbers among the user's `given` priors.

    On a `regular` calendar the packets limit the noise's scale. They tell it better the more rows
    there are, and so the members of packets lean on it more.
    """
    priors, seen, numbers = default_priors(y, kind, family), y[~np.isnan(y)], numbers_in(given)
    if regular and family != "poisson":
        least = _LEAST_NOISE * priors["mean_sd"]
        priors["noise_scale"] = min(priors["noise_scale"], max(largest_noise_sd(seen), least))
    trusted = len(seen) ** 2 / (len(seen) + _ROWS_FOR_HALF_TRUST) * (kind != "changing")
    priors["packet_noise_rows"] = max(priors["noise_rows"], trusted)
    if "noise_rows" in numbers:
        numbers |= dict.fromkeys(("spline_noise_rows", "packet_noise_rows"), numbers["noise_rows"])
    return priors | numbers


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
    noise, steps = max(noise, _LEAST_NOISE * spread), np.diff(without_outliers(seen, family))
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

"""A series' coefficients in one basis, with their labels, and the priors scaled to the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bayeswave.additive.specification import resolution_of
from bayeswave.core.priors import Priors, numbers_in
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array
from bayeswave.samplers.tree_prior import Tree
from bayeswave.samplers.volatility import Knots, knots_for
from bayeswave.shrinkage.packets import PACKETS, largest_noise_sd, packet_edges
from bayeswave.shrinkage.row_sweep import root_of
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.given import DwtBasis
from bayeswave.wavelets.interval import IntervalBasis, interval_basis
from bayeswave.wavelets.smooth_packets import PacketBasis
from bayeswave.wavelets.thresholds import robust_sd

Basis = IntervalBasis | DwtBasis | PacketBasis

#: The variables of the tree prior, with their dimensions.
TREE_DIMS: dict[str, tuple[str, ...]] = {
    "sparsity": ("level", "parent"),
    "slab_variance": ("level",),
    "included": ("coefficient",),
    "slab": ("coefficient",),
}
# The Beta priors on the probability of inclusion, under an excluded and under an included parent.
_SPARSITY_PRIOR = ((0.5, 4.0), (1.0, 1.0))
# The finest level is expected to be noise. Its Beta priors count this share of the rows as
# coefficients that were already seen to be excluded.
_FINEST_EXCLUDED_SHARE = 1 / 16
# A level needs about 2 to this power of coefficients to have a noise sd of its own.
_LOG2_MIN_LEVEL_SIZE = 4
# The noise's prior scale is at least this share of the series' sd.
_MIN_RELATIVE_NOISE = 1e-4
# For packets, the noise's prior is worth n^2 / (n + this) of the n rows: nearly all, if n is large.
_PACKET_PRIOR_HALF_ROWS = 512
# If the share of third differences that are zero lies between these, the ties distort their median,
# and their root mean square estimates the noise instead.
_TIED_SHARES = (0.3, 0.8)
# Outliers are removed by a running median of this many rows.
_MEDIAN_ROWS = 5
# Convergence is measured on the signal at this many rows.
_MONITORED_ROWS = 12


class TransformedSeries:
    """A regular series with normal noise, transformed to one basis.

    Parameters
    ----------
    y
        The values, with NaN in the gaps.
    noise_kind
        ``"white"``, ``"correlated"`` or ``"changing"``.
    priors
        The numbers of `priors_for`.
    wavelet, shift
        They select an interval basis, or packets if `wavelet` is `PACKETS`.
    dwt
        The (levels, boundary) of the user's own transform, if that is to be the basis.
    index
        The times of the rows, by default their numbers.
    edges
        The band edges of packets, by default those of the best basis.

    Attributes
    ----------
    seen, missing
        The rows with and without a value.
    known
        The coefficients of `y` minus the prior mean, with zeros in the gaps. Centring keeps a large
        offset from costing precision.
    tree
        The prior of the details, which are all the coefficients but the first.
    knots
        Where each coefficient lies on the random walk of the noise's log sd.
    """

    def __init__(
        self,
        y: Array,
        noise_kind: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
        dwt: tuple[int, str] | None,
        index: pd.Index | None,
        edges: Sequence[int] | None = None,
    ) -> None:
        rows = len(y)
        self.y = y
        self.noise_kind = noise_kind
        self.priors = priors
        self.time = time_coordinate(pd.RangeIndex(rows) if index is None else index)
        self.basis: Basis
        if wavelet == PACKETS:
            self.basis = PacketBasis(rows, edges or packet_edges(y, priors["noise_scale"], shift))
        elif dwt is None:
            self.basis = interval_basis(rows, get_wavelet(wavelet), shift)
        else:
            self.basis = DwtBasis(rows, get_wavelet(wavelet), *dwt)
        self.seen = np.flatnonzero(~np.isnan(y))
        self.missing = np.flatnonzero(np.isnan(y))
        self.known = self.basis.forward(np.nan_to_num(y - priors["mean"]))
        self.tree = detail_tree(self.basis, priors)
        self.knots = self._noise_knots()
        self.coords: dict[str, Any] = {
            "time": self.time,
            "row": self.seen,
            "gap": self.missing,
            **tree_coords(self.tree),
            "noise_step": np.arange(self.knots.steps),
        }

    @property
    def independent_rows(self) -> bool:
        """Whether the ``pm.Model`` observes the rows. Otherwise it observes the coefficients."""
        return self.noise_kind == "white" and not isinstance(self.basis, DwtBasis)

    @property
    def noise_prior(self) -> tuple[float, float]:
        """The (shape, rate) of the inverse-gamma prior on the noise variance."""
        key = "packet_noise_rows" if isinstance(self.basis, PacketBasis) else "noise_rows"
        shape = float(self.priors[key]) / 2
        return shape, shape * self.priors["noise_scale"] ** 2

    def labels(self) -> dict[str, tuple[str, Any]]:
        """The times of the rows and the gaps, and the `coefficient_labels`."""
        centre_rows = self.basis.centre[1:].round().astype(int)
        return {
            "time": ("row", self.time[self.seen]),
            "gap_time": ("gap", self.time[self.missing]),
            **coefficient_labels(self.basis, self.time[centre_rows]),
        }

    def _noise_knots(self) -> Knots:
        """Knots over the levels for correlated noise, over time for changing noise, or else one."""
        level = self.basis.level
        rows = len(self.y)
        if self.noise_kind == "correlated":
            large_levels = rows.bit_length() - 1 - _LOG2_MIN_LEVEL_SIZE
            if isinstance(self.basis, PacketBasis):
                count = max(2, large_levels)
                return Knots.at(np.clip(self.basis.octave - 1, 0, count - 1), count)
            count = max(2, min(len(self.tree.rate), large_levels))
            return Knots.at(np.minimum(level, count) - 1.0, count)
        if self.noise_kind == "changing":
            count = knots_for(rows)
            return Knots.at(self.basis.centre / (rows - 1) * (count - 1), count)
        return Knots.at(np.zeros(len(level)), 1)


def detail_tree(basis: Basis, priors: dict[str, float]) -> Tree:
    """The tree prior of all the coefficients but the first, which stands for the mean."""
    levels = basis.level[1]  # the first detail is among the coarsest
    beta = np.tile(_SPARSITY_PRIOR, (levels, 1, 1))
    if not isinstance(basis, PacketBasis):
        beta[0, :, 1] += _FINEST_EXCLUDED_SHARE * len(basis.level)
    # Dropping the mean lowers each parent's index by one. Negative parents mark the roots.
    parent = np.where(basis.parent[1:] < 0, basis.parent[1:], basis.parent[1:] - 1)
    return Tree.of(basis.level[1:] - 1, parent, beta, priors["slab_scale"])


def tree_coords(tree: Tree) -> dict[str, Any]:
    """The labels of the dimensions in `TREE_DIMS`."""
    return {
        "coefficient": np.arange(1, len(tree.level) + 1),
        "level": np.arange(1, len(tree.rate) + 1),
        "parent": ["out", "in"],
    }


def coefficient_labels(basis: Basis, times: pd.Index) -> dict[str, tuple[str, Any]]:
    """Each detail's level, its position within that level, and its entry of `times`."""
    level = basis.level[1:]
    position = pd.Series(level).groupby(level).cumcount().to_numpy()
    return {
        "coefficient_level": ("coefficient", level),
        "coefficient_position": ("coefficient", position),
        "coefficient_time": ("coefficient", times),
    }


def starting_slab_variance(tree: Tree, scores: Array) -> Array:
    """Each level's prior rate plus the mean square of its details, given in noise sds."""
    level_sizes = np.maximum(np.bincount(tree.level), 1)
    return tree.rate + np.bincount(tree.level, scores**2) / level_sizes


def monitored_rows(rows: Array) -> Array:
    """Evenly spaced entries of `rows`, without the ends, at which convergence is measured."""
    return rows[np.linspace(0, len(rows) - 1, _MONITORED_ROWS + 2)[1:-1].astype(int)]


def pilot_signal(values: Array, family: str) -> Array:
    """A crude estimate of the signal on the model's scale, from values without gaps.

    For counts it is about Anscombe's square root, for Student-t noise a running median, and for
    normal noise the values themselves.
    """
    if family == "poisson":
        return np.asarray(root_of(values + 3 / 8))
    if family == "student":
        return ndimage.median_filter(values, _MEDIAN_ROWS, mode="mirror")
    return values


def noise_sd_bound(y: Array, family: str, regular: bool) -> float:
    """The upper bound that packets put on the noise sd. Counts and uneven times have none."""
    if regular and family != "poisson":
        return largest_noise_sd(y[~np.isnan(y)])
    return math.inf


def priors_for(
    y: Array, family: str, kind: str, sd_bound: float, given: Priors | None
) -> dict[str, float]:
    """The `default_priors`, adjusted for packets, and overridden by any numbers that are `given`.

    `sd_bound` is the `noise_sd_bound`, and caps the noise's scale. That bound is more accurate in
    a longer series, so the members of packets give their noise prior more weight there.
    """
    priors = default_priors(y, kind, family)
    floor = _MIN_RELATIVE_NOISE * priors["mean_sd"]
    priors["noise_scale"] = min(priors["noise_scale"], max(sd_bound, floor))

    priors["packet_noise_rows"] = priors["noise_rows"]
    if kind != "changing":
        count = int(np.sum(~np.isnan(y)))
        worth = count**2 / (count + _PACKET_PRIOR_HALF_ROWS)
        priors["packet_noise_rows"] = max(priors["noise_rows"], worth)

    numbers = numbers_in(given)
    if "noise_rows" in numbers:
        numbers |= dict.fromkeys(("spline_noise_rows", "packet_noise_rows"), numbers["noise_rows"])
    return priors | numbers


def default_priors(y: Array, kind: str, family: str = "normal") -> dict[str, float]:
    """The hyperparameters in the data's units, or for counts on the square-root scale.

    Besides the keys of `settings.PRIORS`, there are `typical_step`, which scales the spline's
    priors; `resolution`, the step to which the values were rounded; and `spline_noise_rows`, which
    takes the place of `noise_rows` for the spline.
    """
    values = y[~np.isnan(y)]
    if family == "poisson":
        roots = pilot_signal(values, family)
        # The square root of a Poisson count has an sd near 0.5.
        of_counts = {"mean_sd": max(float(roots.std()), 1.0), "noise_scale": 0.5}
        return default_priors(roots, kind) | of_counts

    spread = float(values.std())
    if np.ptp(values) == 0:  # a constant has no scale of its own
        spread = 1e-9 * (abs(float(values[0])) or 1.0)
    noise_sd = max(_pilot_noise_sd(values), _MIN_RELATIVE_NOISE * spread)
    steps = np.diff(pilot_signal(values, family))
    return {
        "mean": float(values.mean()),
        "mean_sd": spread,
        "noise_scale": noise_sd,
        "typical_step": max(float(np.sqrt(np.mean(steps**2))), noise_sd),
        "resolution": resolution_of(values, spread),
        # Where signal fills the finest level, only this prior separates it from the noise.
        "noise_rows": len(values) / 4 if kind != "changing" and family == "normal" else 1.0,
        "spline_noise_rows": 1.0,
        "noise_drift": 0.4,
        "slab_scale": 3.0,
    }


def _pilot_noise_sd(values: Array) -> float:
    """Estimate the noise sd from the third differences, which a smooth signal hardly affects."""
    # A third difference of white noise has 20 times the noise's variance.
    differences = np.diff(values, 3) / np.sqrt(20)
    low, high = _TIED_SHARES
    if low < np.mean(differences == 0) < high:
        return float(np.sqrt(np.mean(differences**2)))
    return robust_sd(differences)

"""The members of a shrinkage, their weights, and their pooled draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array
from bayeswave.inference import mixture
from bayeswave.inference.diagnostics import MOST_THIN
from bayeswave.inference.engines import sample
from bayeswave.inference.row_errors import RowErrors
from bayeswave.inference.weighing import stein_weights
from bayeswave.samplers.volatility import sd_between
from bayeswave.shrinkage.features import priors_for
from bayeswave.shrinkage.kernel import ShrinkageKernel
from bayeswave.shrinkage.packets import PACKETS, packet_edges
from bayeswave.shrinkage.preset import RowNoise, noise_alone
from bayeswave.shrinkage.row_kernels import SplineKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import Rows
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.wavelets.interval import spread_shifts
from bayeswave.wavelets.layout import Layout
from bayeswave.wavelets.thresholds import robust_sd

WAVELETS = ("haar", "db2", "sym4", "sym8")
#: What stands for the wavelet in the settings of the smooth member.
SPLINE = "spline"
#: The (draws, tune) of the short chain from which a member's weight comes.
SCREEN = (125, 40)
_SHIFTS = 8
# With more rows times gaps than this, a fit of packets would take over ten seconds.
_MOST_PACKET_ENTRIES = 1e6
# A sweep over rows is dear, so such chains go on for half as long as others.
_MOST_ROW_THIN = 8
# Cross-validation hides one row in so many, in as many folds as it takes to hide enough of them.
_FOLDS, _ENOUGH_HIDDEN = 8, 1000
_FOLD_CHAIN = Sampling(
    seed=0, draws=80, tune=30, chains=1, cores=1, engine="direct", progress=False
)
# Huber's loss turns linear at so many typical errors.
_HUBER = 1.5
# A fold has one shift, so a minor share for the spline only does what more shifts would.
_LEAST_SHARE = 0.5
# Folds share their training rows, so on this few rows a standard error is about half too small.
_FEW_ROWS = 100
# Beyond so many rows the best share is known well, and the preference for the spline fades. Hidden
# rows flatter the spline, since a gap costs a wavelet more.
_ENOUGH_ROWS = 200
# A count's weight is one over its rate, but an empty stretch must not outweigh all the rest.
_LEAST_RATE = 0.25


class Digest(NamedTuple):
    """What is kept of a member.

    Over the places: the signal's `mean` and its `deviations` by draw. Over the observed rows: its
    `variance`, and each row's `precision`. `noise` holds its kernel's `noise_draws`.
    """

    mean: Array
    deviations: Array
    variance: Array
    precision: Array
    noise: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Members:
    """The members of one fit. A `layout` of the user's coefficients makes theirs the one basis."""

    estimator: ShrinkageSettings
    rows: Rows
    regular: bool
    layout: Layout | None = None
    cores: int = 1

    def kernel_of(
        self,
        wavelet: Any,
        shift: int,
        dwt: tuple[int, str] | None = None,
        edges: Sequence[int] | None = None,
        **noise: str,
    ) -> Any:
        """Normal rows on a calendar are sampled among their coefficients, which is fastest.

        A member under another noise than that of these rows names its `family` and its `noise`.
        """
        rows = self.rows
        if noise:
            family, kind = noise["family"], noise["noise"]
            priors = priors_for(rows.y, family, kind, self.regular, self.estimator.priors)
            other = replace(self, rows=replace(rows, family=family, kind=kind, priors=priors))
            return other.kernel_of(wavelet, shift, dwt, edges)
        if wavelet == SPLINE:
            return SplineKernel(rows)
        if rows.family == "normal" and self.regular:
            basis = wavelet, shift, dwt, rows.index, edges
            return ShrinkageKernel(rows.y, rows.kind, rows.priors, *basis)
        return WaveletRowKernel(rows, self._noise, wavelet, shift)

    def takes_packets(self, more_gaps: int = 0) -> bool:
        """Packets are sampled only among their coefficients, each of which every gap touches."""
        rows, count = self.rows, len(self.rows.y)
        is_affordable = count * (count - len(rows.seen) + more_gaps) <= _MOST_PACKET_ENTRIES
        is_open = self.estimator.wavelet is None and self.layout is None
        return is_open and rows.family == "normal" and self.regular and is_affordable

    @cached_property
    def _noise(self) -> RowNoise | None:
        """The noise that all the wavelets among rows share."""
        return None if self.rows.family == "poisson" else noise_alone(self.rows)

    def settings(self, spline: bool = True, shifts: int = _SHIFTS) -> list[dict[str, Any]]:
        """Each member's. Packets join the default wavelets, and so does the spline if it can."""
        if (layout := self.layout) is not None:
            return [
                {
                    "wavelet": layout.wavelet.spec,
                    "shift": 0,
                    "dwt": (layout.levels, layout.boundary),
                }
            ]
        smooth, family, kind = {"wavelet": SPLINE, "shift": 0}, self.rows.family, self.rows.kind
        if (family, kind) == ("student", "correlated"):
            return [smooth]
        named = self.estimator.wavelet
        spread = spread_shifts(self.estimator.shifts or shifts, len(self.rows.sites.places))
        found = [
            {"wavelet": wavelet, "shift": shift}
            for wavelet in (WAVELETS if named is None else [named])
            for shift in spread
        ]
        for shift in spread if self.takes_packets() else ():
            edges = packet_edges(self.rows.y, self.rows.priors["noise_scale"], shift)
            found.append({"wavelet": PACKETS, "shift": shift, "edges": edges})
        joins = spline and named is None and family != "poisson" and kind != "correlated"
        return [*found, smooth] if joins else found

    def average(self, settings: list[dict[str, Any]], total: int) -> mixture.Average[Digest]:
        """Of these members, with `total` draws kept over each wavelet's shifts."""
        groups = group_numbers(settings)
        shifts = int(np.sum(groups == 0))
        # A wavelet's weight rests on all its shifts, so one short chain of each is enough for it.
        return mixture.Average(
            settings,
            self.kernel_of,
            partial(self._digest, total, shifts),
            partial(self.weigh, settings),
            "Shrinking",
            SCREEN if groups.max() > 0 else None,
            MOST_THIN if self.rows.family == "normal" and self.regular else _MOST_ROW_THIN,
        )

    @property
    def precision(self) -> type:
        """Single precision halves the draws' memory, where their squares lie well in its range."""
        return np.float32 if 1e-12 < self.rows.priors["mean_sd"] < 1e12 else np.float64

    def _digest(self, total: int, shifts: int, kernel: Any, posterior: xr.Dataset) -> Digest:
        count = total if isinstance(kernel, SplineKernel) else -(-total // shifts)
        mean, deviations = kernel.mean_and_deviations(posterior, count)
        return self.digest(mean, deviations, kernel.noise_draws(posterior))

    def digest(self, mean: Array, deviations: Array, noise: dict[str, Array]) -> Digest:
        """What is kept of one member, given its signal and the draws of its `noise`."""
        rows, count = self.rows, len(deviations)
        variance = np.einsum("dt,dt->t", deviations, deviations).astype(float)[rows.cells] / count
        deviations = deviations.astype(self.precision, copy=False)
        if rows.family == "poisson":
            return Digest(mean, deviations, variance, 1 / (mean[rows.cells] + _LEAST_RATE), {})
        typical = {name: np.median(draws, axis=(0, 1)) for name, draws in noise.items()}
        precision = np.full(len(variance), typical["sd"][0] ** -2)
        if rows.kind != "correlated":
            sd, errors = (
                sd_between(typical["sd"], rows.sites.share[rows.seen]),
                rows.values - mean[rows.cells],
            )
            precision = RowErrors(errors, sd, typical.get("freedom")).precision()
        kept = {name: mixture.thinned(draws, count) for name, draws in noise.items()}
        return Digest(mean, deviations, variance, precision, kept)

    def weigh(self, settings: list[dict[str, Any]], digests: list[Digest]) -> Array:
        """The wavelets by Stein's unbiased estimate of risk; then the spline against them.

        Stein's estimate cannot do the second, since the two may differ in how much they take for
        noise. It also trusts the noise to be normal, and so forgives the chasing of outliers.
        """
        rows, smooth = self.rows, settings[-1]["wavelet"] == SPLINE
        count = len(digests) - smooth
        groups, digests = group_numbers(settings[:count]), digests[:count]
        # A wavelet that misses some of the signal counts that as noise. So the least noise serves.
        precisions = _by_group(groups, [d.precision for d in digests])
        precision = precisions[np.argmax(np.log(precisions).mean(axis=1))]
        errors = _by_group(groups, [rows.values - d.mean[rows.cells] for d in digests])
        # A best basis has chosen each of its bands to suit the noise, which costs a degree of
        # freedom beyond those of its posterior.
        bands = [len(member.get("edges", ())) for member in settings]
        freedoms = [d.variance @ d.precision + own for d, own in zip(digests, bands, strict=False)]
        by_wavelet = stein_weights(errors * np.sqrt(precision), _by_group(groups, freedoms))
        weights = (by_wavelet / np.bincount(groups))[groups]
        if not smooth:
            return weights
        names = [settings[first]["wavelet"] for first in np.unique(groups, return_index=True)[1]]
        # Packets that cannot afford the hidden rows keep their weight.
        has_room = self.takes_packets(min(len(rows.seen) // _FOLDS, _ENOUGH_HIDDEN))
        rivals = by_wavelet * [has_room or name != PACKETS for name in names]
        if not len(used := np.flatnonzero(rivals)):
            return np.r_[weights, 0.0]
        hidden, errors = self._cross_validate([*(names[i] for i in used), SPLINE])
        errors = np.vstack([rivals[used] @ errors[: len(used)] / rivals.sum(), errors[len(used) :]])
        if rows.kind == "changing":
            errors *= np.sqrt(precision[hidden])
        taken = _spline_share(*errors) * weights * (rivals[groups] > 0)
        return np.r_[weights - taken, taken.sum()]

    def _cross_validate(self, wavelets: list[str]) -> tuple[Array, Array]:
        """Some of the observed rows, and each wavelet's errors there in fits made without them."""
        rows, count = self.rows, len(self.rows.seen)
        width = max(_FOLDS, count // _ENOUGH_HIDDEN)
        # Each fold has one row of each block, at a random place so that no season lines up.
        blocks = np.tile(np.arange(width), (count // width + 1, 1))
        fold = np.random.default_rng(0).permuted(blocks, axis=1).ravel()[:count]
        folds = int(np.clip(round(_ENOUGH_HIDDEN * width / count), 1, _FOLDS))
        errors, shifts = (
            np.tile(rows.values, (len(wavelets), 1)),
            spread_shifts(folds, len(rows.sites.places)),
        )

        def validate(i: int) -> None:
            y = rows.y.copy()
            y[rows.seen[fold == i]] = np.nan
            without = replace(self, rows=replace(rows, y=y))
            for wavelet, own in zip(wavelets, errors, strict=True):
                kernel = without.kernel_of(wavelet, shifts[i])
                mean, _ = kernel.mean_and_deviations(sample(kernel, _FOLD_CHAIN, "Validating"), 1)
                own[fold == i] -= mean[rows.cells[fold == i]]

        in_threads(validate, range(len(shifts)), self.cores)
        return fold < folds, errors[:, fold < folds]


def _spline_share(wavelets: Array, spline: Array) -> float:
    """The spline's weight, in tenths, from the errors of both at hidden rows.

    The loss is Huber's. Nothing predicts a hidden spike, and its squared error would decide alone.
    """
    shares = np.linspace(0, 1, 11)[:, None]
    typical = max(robust_sd(wavelets), 1e-9 * np.abs(wavelets).max(), 1e-300)
    losses = special.huber(_HUBER, ((1 - shares) * wavelets + shares * spline) / typical)
    best = int(np.argmin(losses.sum(axis=1)))
    # The simpler fit is taken whole if it is within a standard error of the best.
    excess = losses[-1] - losses[best]
    errors = (1 + _FEW_ROWS / len(excess)) * min(_ENOUGH_ROWS / len(excess), 1)
    if excess.mean() <= errors * excess.std() / np.sqrt(len(excess)):
        return 1.0
    return 0.0 if best / 10 < _LEAST_SHARE else best / 10


def group_numbers(settings: list[dict[str, Any]]) -> Array:
    """Each member's wavelet, numbered from 0."""
    names = [str(member["wavelet"]) for member in settings]
    return np.array([list(dict.fromkeys(names)).index(name) for name in names])


def _by_group(groups: Array, values: list[Array]) -> Array:
    """The mean over each wavelet's shifts."""
    each = [np.flatnonzero(groups == g) for g in range(groups.max() + 1)]
    return np.array([sum(values[i] for i in own) / len(own) for own in each])


def pool(
    average: mixture.Mixture, digests: list[Digest], members: Array, positive: bool
) -> tuple[Array, Array]:
    """The signal's mean, and the deviations from it of the draws that `members` assigns.

    Averaging removes the scatter between shifts, so draws are moved to their wavelet's average: by
    a factor if they must stay `positive`, and otherwise by a sum. The digests move in place.
    """
    mean, groups = average.weights @ [d.mean for d in digests], group_numbers(average.settings)
    centres = _by_group(groups, [d.mean for d in digests])
    for digest, group in zip(digests, groups, strict=True):
        if positive:
            digest.deviations[:] *= centres[group] / digest.mean
        digest.deviations[:] += centres[group] - mean
    return mean, mixture.gather([d.deviations for d in digests], members)

"""The members of a shrinkage's model average: which there are, and what is kept of each.

A member is the posterior in one basis, which is a wavelet or packets at one shift, or else the
posterior of the spline. The shifts of one wavelet form a group. `weights.py` weighs the members,
and `pooling.py` samples them and pools their draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import mixture
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers.volatility import interpolate_sd
from bayeswave.shrinkage.features import noise_sd_bound, priors_for
from bayeswave.shrinkage.kernel import ShrinkageKernel
from bayeswave.shrinkage.packets import PACKETS, packet_edges
from bayeswave.shrinkage.preset import RowNoise, noise_alone
from bayeswave.shrinkage.row_kernels import SplineKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.wavelets.interval import cycle_spinning_shifts
from bayeswave.wavelets.layout import TransformLayout

#: The wavelets that are averaged unless the user names one.
WAVELETS = ("haar", "db2", "sym4", "sym8")
#: The value of "wavelet" in the settings of the spline.
SPLINE = "spline"
# The number of shifts of each wavelet, unless the user sets it.
_DEFAULT_SHIFTS = 8
# With more rows times gaps than this, a fit of packets would take over ten seconds.
_MAX_PACKET_ENTRIES = 1e6
# A count's precision is one over its rate plus this, or a run of zeros would outweigh all the rest.
_RATE_OFFSET = 0.25


class MemberDigest(NamedTuple):
    """What is kept of a member's draws, to weigh it and to pool it with the others.

    Attributes
    ----------
    mean, deviations
        The signal's posterior mean at each place, and the deviations from it over (draw, place).
    variance, noise_precision
        The signal's posterior variance, and the precision of the noise, at each observed row.
    noise
        The kernel's `noise_draws`, over (draw, ...).
    """

    mean: Array
    deviations: Array
    variance: Array
    noise_precision: Array
    noise: dict[str, Array]


@dataclass(frozen=True, eq=False)
class ShrinkageMembers:
    """The members of a shrinkage under one model of the noise.

    Attributes
    ----------
    estimator
        The user's settings.
    rows
        The data, with the noise's family and kind and the priors.
    regular
        Whether the rows lie on a regular calendar.
    layout
        The layout of the user's own coefficients, if any. Their basis is then the only member.
    cores
        The number of threads for cross-validation.
    """

    estimator: ShrinkageSettings
    rows: ShrinkageData
    regular: bool
    layout: TransformLayout | None = None
    cores: int = 1

    def settings(self, spline: bool = True, shifts: int = _DEFAULT_SHIFTS) -> list[dict[str, Any]]:
        """Each member's arguments for `kernel_of`: the wavelets, then any packets, then any spline.

        `shifts` applies unless the user has set it. With ``spline=False``, the spline is left out
        unless it is the only member.
        """
        if self.layout is not None:
            dwt = self.layout.levels, self.layout.boundary
            return [{"wavelet": self.layout.wavelet.spec, "shift": 0, "dwt": dwt}]
        rows, named = self.rows, self.estimator.wavelet
        spline_settings = {"wavelet": SPLINE, "shift": 0}
        if rows.family == "student" and rows.noise_kind == "correlated":
            return [spline_settings]

        offsets = cycle_spinning_shifts(self.estimator.shifts or shifts, len(rows.sites.places))
        wavelets = WAVELETS if named is None else [named]
        settings = [{"wavelet": name, "shift": shift} for name in wavelets for shift in offsets]
        if self.includes_packets():
            for shift in offsets:
                edges = packet_edges(rows.y, rows.priors["noise_scale"], shift)
                settings.append({"wavelet": PACKETS, "shift": shift, "edges": edges})
        if (
            spline
            and named is None
            and rows.family != "poisson"
            and rows.noise_kind != "correlated"
        ):
            settings.append(spline_settings)
        return settings

    def kernel_of(
        self,
        wavelet: Any,
        shift: int,
        dwt: tuple[int, str] | None = None,
        edges: Sequence[int] | None = None,
        family: str | None = None,
        noise: str | None = None,
    ) -> Any:
        """The sampler of the member with these settings.

        In a fit, the members under a less likely noise also name its `family` and its kind `noise`.
        """
        if family is not None and noise is not None:
            return self._under_noise(family, noise).kernel_of(wavelet, shift, dwt, edges)
        rows = self.rows
        if wavelet == SPLINE:
            return SplineKernel(rows)
        if self.has_independent_coefficients:
            return ShrinkageKernel(
                rows.y, rows.noise_kind, rows.priors, wavelet, shift, dwt, rows.index, edges
            )
        return WaveletRowKernel(rows, self._row_noise, wavelet, shift)

    @property
    def has_independent_coefficients(self) -> bool:
        """Whether the noise is independent and normal among the coefficients, which is fastest."""
        return self.rows.family == "normal" and self.regular

    def includes_packets(self, extra_gaps: int = 0) -> bool:
        """Whether packets are among the members, or would be with `extra_gaps` more missing rows.

        Every gap affects every packet, so their cost grows as the rows times the gaps.
        """
        count = len(self.rows.y)
        gaps = count - len(self.rows.seen) + extra_gaps
        is_affordable = count * gaps <= _MAX_PACKET_ENTRIES
        is_basis_free = self.estimator.wavelet is None and self.layout is None
        return is_basis_free and self.has_independent_coefficients and is_affordable

    @property
    def draw_dtype(self) -> type:
        """The deviations' type: float32 to save memory, unless their squares leave its range."""
        return np.float32 if 1e-12 < self.rows.priors["mean_sd"] < 1e12 else np.float64

    def digest(self, mean: Array, deviations: Array, noise: dict[str, Array]) -> MemberDigest:
        """Summarise a member, from its kernel's `mean_and_deviations` and `noise_draws`."""
        rows, count = self.rows, len(deviations)
        variance = (
            np.einsum("dt,dt->t", deviations, deviations).astype(float)[rows.observed_places]
            / count
        )
        return MemberDigest(
            mean,
            deviations.astype(self.draw_dtype, copy=False),
            variance,
            self._noise_precision(mean[rows.observed_places], noise),
            {name: mixture.evenly_spaced_draws(draws, count) for name, draws in noise.items()},
        )

    def _noise_precision(self, fitted: Array, noise: dict[str, Array]) -> Array:
        """Each observed row's precision, at the posterior medians of the noise's parameters.

        Under Student-t noise it is small for an outlier. For correlated noise, all rows get the
        precision of the first sd, which for normal noise is the finest level's.
        """
        rows = self.rows
        if rows.family == "poisson":
            return 1 / (fitted + _RATE_OFFSET)
        medians = {name: np.median(draws, axis=(0, 1)) for name, draws in noise.items()}
        if rows.noise_kind == "correlated":
            return np.full(len(fitted), medians["sd"][0] ** -2)
        sd = interpolate_sd(medians["sd"], rows.sites.row_fractions[rows.seen])
        return RowErrors(rows.values - fitted, sd, medians.get("freedom")).precision()

    @cached_property
    def _row_noise(self) -> RowNoise | None:
        """The noise model that every `WaveletRowKernel` shares. Counts have none."""
        return None if self.rows.family == "poisson" else noise_alone(self.rows)

    def _under_noise(self, family: str, kind: str) -> "ShrinkageMembers":
        """The members for the same data under another noise, with that noise's priors."""
        y = self.rows.y
        sd_bound = noise_sd_bound(y, family, self.regular)
        priors = priors_for(y, family, kind, sd_bound, self.estimator.priors)
        return replace(self, rows=replace(self.rows, family=family, noise_kind=kind, priors=priors))


def group_numbers(settings: list[dict[str, Any]]) -> Array:
    """Number each member's wavelet from 0, in order of first appearance."""
    names = [str(member["wavelet"]) for member in settings]
    distinct = list(dict.fromkeys(names))
    return np.array([distinct.index(name) for name in names])


def first_of_each_group(settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The settings of each wavelet's first shift."""
    _, firsts = np.unique(group_numbers(settings), return_index=True)
    return [settings[i] for i in firsts]


def group_means(groups: Array, values: list[Array]) -> Array:
    """Average the members' `values` over each wavelet's shifts. The result is over (group, ...)."""
    by_group = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    return np.array([sum(values[i] for i in indices) / len(indices) for indices in by_group])

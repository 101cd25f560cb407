"""The fit of a Bayesian `Shrinkage`, as releases up to 36d1cc2 saved it.

Every file with a `BayesianShrinkageFit` needs this. That includes a Bayesian `Decomposition`
without a period from those releases, which holds one.

The fit is an average over members, and only the heaviest member's draws are stored. If that member
is the spline, or has Student-t noise, or normal noise on rows that are not regular, it keeps the
model it was sampled under: that of `row_noise`, `spline_prior` and `dither`. Any other member uses
the present model, and is sampled when it is asked for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.legacy.dither import dithered
from bayeswave.legacy.retired import RetiredKernel
from bayeswave.legacy.row_noise import WalkingNoise, errors_of, fine_knots
from bayeswave.legacy.spline import spline_values
from bayeswave.legacy.spline_prior import SplinePrior
from bayeswave.samplers.volatility import Knots, interpolate_sd
from bayeswave.shrinkage.averaging import SPLINE, ShrinkageMembers
from bayeswave.shrinkage.bayes import ShrinkageAverageFit
from bayeswave.shrinkage.features import default_priors
from bayeswave.shrinkage.row_kernels import RowKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import ShrinkageData

# A changing noise may begin far below its typical sd, so the prior of its first sd is centred at
# this share of that. The prior's heavy upper tail still allows a larger one.
_QUIET_START = 0.1
# A typical jump of the spline is this many times the series' root mean square step.
_JUMP = 4.0


class _DitheredRows(ShrinkageData):
    """The rows of a series, with the dither that the saved fit saw."""

    @cached_property
    def values(self) -> Array:
        """The observed values, dithered if the noise's sd could shrink to zero at some rows."""
        can_vanish = self.family == "student" or (
            self.family == "normal" and self.noise_kind == "changing"
        )
        return dithered(self.y[self.seen]) if can_vanish else self.y[self.seen]


class _Noise:
    """A `WalkingNoise` with the interface that a `RowKernel` expects of its noise.

    The prior of its variance has the weight of `prior_rows` observations.
    """

    def __init__(self, rows: ShrinkageData, prior_rows: float) -> None:
        knot_count = fine_knots(len(rows.seen)) if rows.noise_kind == "changing" else 1
        scale = rows.priors["noise_scale"] * (_QUIET_START if knot_count > 1 else 1)
        self.prior = WalkingNoise(
            Knots.at(rows.sites.row_fractions[rows.seen] * (knot_count - 1), knot_count),
            (prior_rows / 2, prior_rows / 2 * scale**2),
            float(rows.priors["noise_drift"]),
            heavy_tails=rows.family == "student",
            lags=np.diff(rows.seen, prepend=-1) if rows.noise_kind == "correlated" else None,
        )
        self.values, self.dims = rows.values, self.prior.dims
        self.coords = {"noise_step": np.arange(self.prior.knots.steps)}

    def effects(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The noise's deterministic variables, of which this noise has none."""
        return {}

    def errors(self, posterior: xr.Dataset, signal: Array) -> RowErrors:
        """The innovations about `signal`, which is over (chain, draw, observed row)."""
        return self.prior.errors_in(self.values - signal, posterior)

    def observe(self, signal: Any) -> None:
        """Add the noise's priors and the likelihood to the current PyMC model."""
        from bayeswave.legacy.row_model import observe

        observe(self.prior, signal, self.values)


class _WaveletKernel(RetiredKernel, WaveletRowKernel):
    """A wavelet member with a `_Noise`. The prior of its coefficients is the present one."""


class _SplineKernel(RetiredKernel, RowKernel):
    """The spline member, whose priors are scaled by the series' root mean square step."""

    def __init__(self, rows: ShrinkageData) -> None:
        self.rows, self.noise = rows, _Noise(rows, rows.priors["spline_noise_rows"])
        steps, priors = np.diff(rows.pilot_signal()), rows.priors
        step = max(float(np.sqrt(np.mean(steps**2))), priors["noise_scale"])
        self.prior = SplinePrior(
            np.diff(rows.sites.places), priors["mean"], 3 * priors["mean_sd"], 2 * step, 2 * step,
            damped=rows.noise_kind != "correlated", jump_size=_JUMP * step,
        )  # fmt: skip
        self.dims = self.prior.dims | self.noise.dims
        self.coords = rows.coords | self.noise.coords | self.prior.coords

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.legacy.row_model import spline_model

        return spline_model(self, self.prior, distributions)

    def signal(self, posterior: xr.Dataset) -> Array:
        return spline_values(self.prior, posterior)

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        variables = super().deterministics(posterior)
        return variables | {"mean": variables["signal"].mean("time")}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        places = self.coords["coefficient"]
        return super().labels | {
            "coefficient_position": ("coefficient", places),
            "coefficient_time": ("coefficient", self.rows.time_at_or_after(places)),
        }


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianShrinkageFit(ShrinkageAverageFit):
    """A `Shrinkage` fitted by `bayes`."""

    @cached_property
    def _members(self) -> ShrinkageMembers:
        y, family, kind = self.y, self.family, self.noise_kind
        rows = _DitheredRows(y.column, y.index, self._sites, family, kind, self.priors)
        return ShrinkageMembers(self.estimator, rows, self.sites is None)

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.y, self._kernel_of)

    def _kernel_of(self, **member: Any) -> Any:
        """The kernel of a member: a retired one if its stored draws need that, else the present."""
        members, rows = self._members, self._members.rows
        is_stored = self.mixture.posterior.sizes["draw"] >= self.sampling.draws
        if is_stored and member == self._member:
            if member["wavelet"] == SPLINE:
                return _SplineKernel(rows)
            if rows.family == "student" or (rows.family == "normal" and not members.regular):
                return _WaveletKernel(rows, _Noise(rows, rows.priors["noise_rows"]), **member)
        priors = default_priors(rows.y, rows.noise_kind, rows.family) | rows.priors
        undithered = ShrinkageData(
            rows.y, rows.index, rows.sites, rows.family, rows.noise_kind, priors
        )
        return replace(members, rows=undithered).kernel_of(**member)

    @property
    def _has_a_memory_term(self) -> bool:
        return False

    def _row_errors(self, fitted: Array, sd: Array, shapes: dict[str, Any]) -> RowErrors:
        """The innovations about the `fitted` values, given the noise's `sd` at the knots."""
        rows = self._members.rows
        sd = interpolate_sd(sd, rows.sites.row_fractions[rows.seen])
        return errors_of(_Noise(rows, 1).prior, rows.values - fitted, sd, shapes)

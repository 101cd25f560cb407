"""A Bayesian shrinkage as releases up to 36d1cc2 saved it.

Its members that observe rows had a noise and a spline of their own, and dithered values. The member
whose draws are stored keeps that model. Any other is sampled when asked for, under the present one.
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
from bayeswave.samplers.volatility import Knots, sd_between
from bayeswave.shrinkage.averaging import SPLINE, Members
from bayeswave.shrinkage.bayes import ShrinkageAverageFit
from bayeswave.shrinkage.features import default_priors
from bayeswave.shrinkage.row_kernels import RowKernel, WaveletRowKernel
from bayeswave.shrinkage.rows import Rows

# A changing noise may begin far below its typical size. The prior's tail is heavy above.
_QUIET_START = 0.1
# A typical jump of the spline, in sds of the series' typical step.
_JUMP = 4.0


class _DitheredRows(Rows):
    @cached_property
    def values(self) -> Array:
        """Their values, dithered if the noise could shrink to nothing in places."""
        free = self.family == "student" or (self.family == "normal" and self.kind == "changing")
        return dithered(self.y[self.seen]) if free else self.y[self.seen]


class _Noise:
    """What a `RowKernel` asks of its noise, whose scale counts for so many rows in its prior."""

    def __init__(self, rows: Rows, prior_rows: float) -> None:
        count = fine_knots(len(rows.seen)) if rows.kind == "changing" else 1
        scale = rows.priors["noise_scale"] * (_QUIET_START if count > 1 else 1)
        self.prior = WalkingNoise(
            Knots.at(rows.sites.share[rows.seen] * (count - 1), count),
            (prior_rows / 2, prior_rows / 2 * scale**2),
            float(rows.priors["noise_drift"]),
            heavy_tails=rows.family == "student",
            lags=np.diff(rows.seen, prepend=-1) if rows.kind == "correlated" else None,
        )
        self.values, self.dims = rows.values, self.prior.dims
        self.coords = {"noise_step": np.arange(self.prior.knots.steps)}

    def effects(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        return {}

    def errors(self, posterior: xr.Dataset, signal: Array) -> RowErrors:
        return self.prior.errors_in(self.values - signal, posterior)

    def observe(self, signal: Any) -> None:
        from bayeswave.legacy.row_model import observe

        observe(self.prior, signal, self.values)


class _WaveletKernel(RetiredKernel, WaveletRowKernel):
    """The wavelets are as they were."""


class _SplineKernel(RetiredKernel, RowKernel):
    def __init__(self, rows: Rows) -> None:
        self.rows, self.noise = rows, _Noise(rows, rows.priors["spline_noise_rows"])
        steps, priors = np.diff(rows.without_outliers()), rows.priors
        step = max(float(np.sqrt(np.mean(steps**2))), priors["noise_scale"])
        self.prior = SplinePrior(
            np.diff(rows.sites.places), priors["mean"], 3 * priors["mean_sd"], 2 * step, 2 * step,
            damped=rows.kind != "correlated", jump_size=_JUMP * step,
        )  # fmt: skip
        self.dims = self.prior.dims | self.noise.dims
        self.coords = rows.coords | self.noise.coords | self.prior.coords

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.legacy.row_model import spline_model

        return spline_model(self, self.prior, distributions)

    def signal(self, posterior: xr.Dataset) -> Array:
        return spline_values(self.prior, posterior)

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        found = super().recorded(posterior)
        return found | {"mean": found["signal"].mean("time")}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        place = self.coords["coefficient"]
        return super().labels | {
            "coefficient_position": ("coefficient", place),
            "coefficient_time": ("coefficient", self.rows.time_near(place)),
        }


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianShrinkageFit(ShrinkageAverageFit):
    """A `Shrinkage` fitted by `bayes`."""

    @cached_property
    def _members(self) -> Members:
        y, family, kind = self.y, self.family, self.noise_kind
        rows = _DitheredRows(y.column, y.index, self._sites, family, kind, self.priors)
        return Members(self.estimator, rows, self.sites is None)

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.y, self._kernel_of)

    def _kernel_of(self, **member: Any) -> Any:
        members, rows = self._members, self._members.rows
        is_stored = self.mixture.posterior.sizes["draw"] >= self.sampling.draws
        if is_stored and member == self._member:
            if member["wavelet"] == SPLINE:
                return _SplineKernel(rows)
            if rows.family == "student" or (rows.family == "normal" and not members.regular):
                return _WaveletKernel(rows, _Noise(rows, rows.priors["noise_rows"]), **member)
        priors = default_priors(rows.y, rows.kind, rows.family) | rows.priors
        present = Rows(rows.y, rows.index, rows.sites, rows.family, rows.kind, priors)
        return replace(members, rows=present).kernel_of(**member)

    @property
    def _has_a_memory_term(self) -> bool:
        return False

    def _row_errors(self, fitted: Array, sd: Array, shapes: dict[str, Any]) -> RowErrors:
        rows = self._members.rows
        sd = sd_between(sd, rows.sites.share[rows.seen])
        return errors_of(_Noise(rows, 1).prior, rows.values - fitted, sd, shapes)

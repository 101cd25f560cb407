"""The `bayes` method: one posterior for each wavelet and shift, averaged."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.results import describe_draws, result, summarize, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import mixture
from bayeswave.inference.diagnostics import vetted
from bayeswave.inference.volatility import sd_at_knots, sd_between
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.model import ShrinkageKernel
from bayeswave.wavelets.interval import spread_shifts
from bayeswave.wavelets.layout import level_coordinates
from bayeswave.wavelets.thresholds import robust_sd

if TYPE_CHECKING:
    from bayeswave.shrinkage.estimator import Shrinkage

WAVELETS = ("haar", "db2", "sym4", "sym8")
_SHIFTS = 8
_SCREEN = (120, 40)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianShrinkageFit(ShrinkageFit, mixture.MixtureFit):
    """A `Shrinkage` fitted by `bayes`. The signal's draws are held as deviations from its mean."""

    priors: dict[str, float]
    deviations: Array
    noise_draws: Array

    def signal(self, *, prob: float = 0.9, keep_draws: bool = False) -> xr.Dataset:
        """The signal at every row, gaps included, with its credible band."""
        _, sd, lower, upper = describe_draws(self.deviations.reshape(-1, len(self.y)), prob)
        return result(
            ["time"], {"time": time_coordinate(self.y.index)}, self.estimate,
            (sd.astype(float), self.estimate + lower, self.estimate + upper), prob=prob,
            draws=self.estimate + self.deviations if keep_draws else None, units=self.y.units,
        )  # fmt: skip

    def noise(self, *, prob: float = 0.9, keep_draws: bool = False) -> xr.Dataset:
        """The noise's sd: one value, or over `level` if correlated, or over `time` if changing."""
        draws, knots = self.noise_draws, self.noise_draws.shape[2]
        if self.estimator.noise == "white":
            return summarize(draws[..., 0], [], {}, prob, keep_draws, self.y.units)
        if self.estimator.noise == "correlated":
            return summarize(
                draws, ["level"], level_coordinates(knots), prob, keep_draws, self.y.units
            )
        draws = sd_between(draws, np.linspace(0, 1, len(self.y)))
        coords = {"time": time_coordinate(self.y.index)}
        return summarize(draws, ["time"], coords, prob, keep_draws, self.y.units)

    def _build(self, **settings: Any) -> ShrinkageKernel:
        return ShrinkageKernel(self.y.column, self.estimator.noise, self.priors, **settings)

    def _method_facts(self) -> dict[str, Any]:
        sd = self.noise_draws.mean(axis=(0, 1))
        noise = (
            sd[0] if len(sd) == 1 else f"{sd.min():.3g} to {sd.max():.3g}, {self.estimator.noise}"
        )
        return {"noise sd": noise, "wavelets": self._weights_by("wavelet")} | self._sampling_facts()


class _Digest(NamedTuple):
    mean: Array
    draws: Array
    noise: Array
    variance: float


def default_priors(y: Array, kind: str) -> dict[str, float]:
    """Priors in the data's own units."""
    seen = y[~np.isnan(y)]
    spread = float(seen.std()) if np.ptp(seen) > 0 else 1e-9 * (abs(float(seen[0])) or 1.0)
    wiggles = np.diff(seen, 3) / np.sqrt(20)
    # With many ties the median is zero, and the mean square tells the noise better.
    noise = (
        robust_sd(wiggles)
        if not 0.3 < np.mean(wiggles == 0) < 0.8
        else float(np.sqrt(np.mean(wiggles**2)))
    )
    return {
        "mean": float(seen.mean()),
        "mean_sd": spread,
        "noise_scale": max(noise, 1e-4 * spread),
        # Where the finest level is full of signal, only this prior tells signal from noise.
        "noise_rows": 1.0 if kind == "changing" else len(seen) / 4,
        "noise_drift": 0.4,
        "slab_scale": 3.0,
    }


def fit_bayes(estimator: "Shrinkage", y: Series, sampling: Sampling) -> BayesianShrinkageFit:
    """Sample every member, and weigh the wavelets by Stein's unbiased estimate of their risk."""
    y.require_squarable()
    total = sampling.total
    check_memory(
        5 * total * len(y),
        f"{total:,} draws of {len(y):,} rows",
        "Lower draws, or use method='ebayes'",
    )
    priors = default_priors(y.column, estimator.noise) | dict(estimator.priors or {})
    wavelets = WAVELETS if estimator.wavelet is None else (estimator.wavelet,)
    shifts = spread_shifts(estimator.shifts or _SHIFTS, len(y))
    seen = ~np.isnan(y.column)
    # Single precision halves the draws' memory, where their squares lie well within its range.
    dtype = np.float32 if 1e-12 < y.spread[0] < 1e12 else np.float64

    def digest(kernel: ShrinkageKernel, posterior: xr.Dataset) -> _Digest:
        theta, count = kernel.coefficients(posterior), -(-total // len(shifts))
        mean = kernel.basis.inverse(theta.mean(axis=(0, 1)))
        draws = (kernel.basis.inverse(mixture.thinned(theta, count).T).T - mean).astype(dtype)
        # The basis is orthonormal, so without gaps all the draws give the variance at no cost.
        variance = (
            theta.var(axis=(0, 1)).sum() if seen.all() else np.sum(draws[:, seen] ** 2) / count
        )
        return _Digest(mean, draws, mixture.thinned(sd_at_knots(posterior), count), variance)

    def weigh(digests: list[_Digest]) -> Array:
        # By Stein's lemma, the optimism of a posterior mean is twice its posterior variance.
        shape = len(wavelets), len(shifts), -1
        means = np.reshape([d.mean for d in digests], shape).mean(axis=1)
        variances = np.reshape([d.variance for d in digests], shape[:2]).mean(axis=1)
        weights = mixture.stack((y.column - priors["mean"] - means)[:, seen], 2 * variances)
        return np.repeat(weights / len(shifts), len(shifts))

    settings = [{"wavelet": wavelet, "shift": shift} for wavelet in wavelets for shift in shifts]
    build = partial(ShrinkageKernel, y.column, estimator.noise, priors)
    # A wavelet's weight rests on all its shifts, so one short chain of each is enough for it.
    average, digests = mixture.sample_mixture(
        settings,
        build,
        digest,
        weigh,
        sampling,
        "Shrinking",
        _SCREEN if len(wavelets) > 1 else None,
    )
    members = mixture.allot(average.weights, sampling)
    mean = average.weights @ [d.mean for d in digests]
    # Averaging removes the scatter between shifts, so draws are centred on their wavelet's average.
    by_wavelet = np.reshape([d.mean for d in digests], (-1, len(shifts), len(y))).mean(axis=1)
    offsets = np.repeat(by_wavelet - mean, len(shifts), axis=0).astype(dtype)
    deviations = mixture.gather(
        [d.draws + o for d, o in zip(digests, offsets, strict=True)], members
    )
    fit = BayesianShrinkageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=priors["mean"] + mean,
        mixture=average, priors=priors, deviations=deviations,
        noise_draws=mixture.gather([d.noise for d in digests], members),
    )  # fmt: skip
    return vetted(fit)

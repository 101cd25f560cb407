"""The `bayes` method: one posterior for each wavelet and shift, averaged."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import (
    KeepDraws,
    chosen_draws,
    describe_draws,
    result,
    summarize,
    time_coordinate,
)
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks, mixture
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import (
    WholeAnswer,
    normal_log_likelihood,
    over_draws,
    over_time,
)
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.samplers.volatility import sd_at_knots, sd_between
from bayeswave.shrinkage.checks import check_residuals, correlated_noise
from bayeswave.shrinkage.features import default_priors
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.kernel import ShrinkageKernel
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.wavelets.interval import spread_shifts
from bayeswave.wavelets.layout import Layout, level_coordinates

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

    def signal(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The signal at every row, gaps included, with its credible band."""
        _, sd, lower, upper = describe_draws(self.deviations.reshape(-1, len(self.y)), prob)
        chosen, draws = chosen_draws(keep_draws, self.sampling.shape), None
        if chosen is not None:
            draws = self.estimate + self.deviations.reshape(-1, len(self.y))[chosen]
        return result(
            ["time"], {"time": time_coordinate(self.y.index)}, self.estimate,
            (sd.astype(float), self.estimate + lower, self.estimate + upper), prob=prob,
            draws=draws, units=self.y.units,
        )  # fmt: skip

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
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

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.y, _kernel_of(self.estimator, self.y, self.priors))

    def _data_groups(self, kernel: ShrinkageKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        y, seen, kernel = self.y, self._kernel.seen, self._kernel
        check_memory(8 * draws.size * len(y), "The whole answer", "Give keep_draws a number")
        signal = self.estimate + self.deviations.reshape(-1, len(y))[draws.ravel()]
        sd = self.noise_draws.reshape(self.sampling.total, -1)[draws.ravel()]
        errors = np.nan_to_num(y.column - signal)
        if self.estimator.noise == "correlated":
            density = kernel.conditional_log_likelihood(kernel.basis.forward(errors.T).T, sd)
            noise = kernel.basis.inverse(rng.normal(0, kernel.coefficient_sd(sd)).T).T
        else:
            sd = sd_between(sd, np.linspace(0, 1, len(y)))
            density, noise = normal_log_likelihood(errors, sd)[:, seen], rng.normal(0, sd)
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {
            "signal": over_draws(
                signal.reshape(*draws.shape, -1), ("time",), {"time": kernel.data.time}
            ),
            "noise": self.noise(keep_draws=keep_draws)["draws"],
        }
        predictive, density = (
            v.reshape(*draws.shape, -1) for v in ((signal + noise)[:, seen], density)
        )
        return WholeAnswer(posterior, over_time(y.column[seen], y.index[seen]), predictive, density)

    @property
    def _scores(self) -> Array:
        """What was removed as noise, in units of its sd at each row."""
        errors, sd = self.y.column - self.estimate, self.noise_draws.mean(axis=(0, 1))
        if self.estimator.noise == "correlated":
            return errors / max(np.nanstd(errors), sd[0])
        return errors / sd_between(sd, np.linspace(0, 1, len(errors)))

    def _run_checks(self) -> list[checks.Check]:
        changing = self.estimator.noise == "changing"
        remedy = "Raise priors['noise_drift']." if changing else "Use noise='changing'."
        found = check_residuals(self._scores, self.y.index, remedy)
        if self.estimator.noise != "correlated":
            found.append(correlated_noise(self.y.column))
        return found

    def _method_facts(self) -> dict[str, Any]:
        return self._noise_facts() | self._sampling_facts()

    def _noise_facts(self) -> dict[str, Any]:
        sd = self.noise_draws.mean(axis=(0, 1))
        noise = (
            sd[0] if len(sd) == 1 else f"{sd.min():.3g} to {sd.max():.3g}, {self.estimator.noise}"
        )
        return {"noise sd": noise, "wavelets": self._weights_by("wavelet")}


class _Digest(NamedTuple):
    mean: Array
    draws: Array
    noise: Array
    variance: float


def _kernel_of(estimator: ShrinkageSettings, y: Series, priors: dict[str, float]) -> Any:
    return partial(ShrinkageKernel, y.column, estimator.noise, priors, index=y.index)


def _average(
    estimator: ShrinkageSettings, y: Series, layout: Layout | None, total: int
) -> tuple[mixture.Average[_Digest], dict[str, float]]:
    """The members, weighed by Stein's unbiased estimate of each wavelet's risk; and the priors.

    `total` draws are kept over a wavelet's shifts. With the `layout` of the user's own
    coefficients, their basis is the one member.
    """
    y.require_squarable()
    priors = default_priors(y.column, estimator.noise) | numbers_in(estimator.priors)
    wavelets = WAVELETS if estimator.wavelet is None else (estimator.wavelet,)
    shifts = spread_shifts(estimator.shifts or _SHIFTS, len(y))
    settings: list[dict[str, Any]] = [{"wavelet": w, "shift": s} for w in wavelets for s in shifts]
    if layout is not None:
        shifts, dwt = [0], (layout.levels, layout.boundary)
        settings = [{"wavelet": layout.wavelet.spec, "shift": 0, "dwt": dwt}]
    seen = ~np.isnan(y.column)
    # Single precision halves the draws' memory, where their squares lie well within its range.
    dtype: Any = np.float32 if 1e-12 < y.spread[0] < 1e12 else np.float64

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

    # A wavelet's weight rests on all its shifts, so one short chain of each is enough for it.
    screen = _SCREEN if len(wavelets) > 1 else None
    kernel_of = _kernel_of(estimator, y, priors)
    return mixture.Average(settings, kernel_of, digest, weigh, "Shrinking", screen), priors


def job_of(estimator: ShrinkageSettings, y: Series, layout: Layout | None = None) -> Job:
    """What `build` and `fit` share."""
    average = _average(estimator, y, layout, _SCREEN[0])[0]
    return Job(estimator, y, average.kernel_of, average.heaviest)


def sample_shrinkage(
    estimator: ShrinkageSettings,
    y: Series,
    sampling: Sampling,
    edit: Edit | None,
    layout: Layout | None = None,
) -> BayesianShrinkageFit:
    """Sample every member, or the edited one, and pool their draws."""
    total, remedy = sampling.total, "Lower draws, or use method='ebayes'"
    check_memory(5 * total * len(y), f"{total:,} draws of {len(y):,} rows", remedy)
    alone = estimator if edit is None else replace(estimator, shifts=1)
    plan, priors = _average(alone, y, layout, total)
    average, digests = plan.sample(sampling, edit)
    members = mixture.assign_members(average.weights, sampling)
    mean = average.weights @ [d.mean for d in digests]
    # Averaging removes the scatter between shifts, so draws are centred on their wavelet's average.
    shifts = len(digests) // len({settings["wavelet"] for settings in average.settings})
    by_wavelet = np.reshape([d.mean for d in digests], (-1, shifts, len(y))).mean(axis=1)
    offsets = np.repeat(by_wavelet - mean, shifts, axis=0).astype(digests[0].draws.dtype)
    deviations = [d.draws + offset for d, offset in zip(digests, offsets, strict=True)]
    return BayesianShrinkageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=priors["mean"] + mean,
        mixture=average, priors=priors, deviations=mixture.gather(deviations, members),
        noise_draws=mixture.gather([d.noise for d in digests], members), edit=edit,
    )  # fmt: skip


def fit_bayes(
    estimator: ShrinkageSettings,
    y: Series,
    sampling: Sampling,
    model: Any = None,
    layout: Layout | None = None,
) -> BayesianShrinkageFit:
    """The fit, with its warnings."""
    edit = job_of(estimator, y, layout).edit(model)
    return with_warnings(sample_shrinkage(estimator, y, sampling, edit, layout))

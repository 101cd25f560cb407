"""The `bayes` method: one posterior for each wavelet and shift, stacked."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayeswave.core.results import summarize_in_stretches, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import mixture
from bayeswave.inference.diagnostics import vetted
from bayeswave.inference.fit import normal_log_likelihood
from bayeswave.inference.varying import on_grid
from bayeswave.inference.volatility import sd_at_knots, sd_between
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.least_squares import paper_resolution
from bayeswave.transfer.model import TransferKernel
from bayeswave.transfer.terms import Terms
from bayeswave.wavelets.interval import spread_shifts

if TYPE_CHECKING:
    from bayeswave.transfer.estimator import TimeVaryingTransfer

WAVELETS = ("sym4", "haar")
_SHIFTS = 6
_FINEST = 7
_SCREEN = (200, 100)
_SCORED_DRAWS = 200


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianTransferFit(TransferFit, mixture.MixtureFit):
    """A `TimeVaryingTransfer` fitted by `bayes`.

    `grid` holds pooled draws over (draw, term, cell), and `smooth` whether each is linear between
    its cells. `left_out` is each fitted row's log density when predicted without it.
    """

    resolution: int
    grid: Array
    smooth: Array
    noise_draws: Array
    varying: Array
    left_out: Array

    def varies(self) -> xr.DataArray:
        return xr.DataArray(self.varying.copy(), {"term": self.terms.names}, name="varies")

    def scores(self) -> dict[str, float]:
        return {
            "residual mean square": float(np.nanmean(self.residuals() ** 2)),
            "predictive score": float(self.left_out.sum()),
        }

    def noise(self, *, prob: float = 0.9, keep_draws: bool = False) -> xr.Dataset:
        """The noise's sd over time."""
        y, times = self.terms.y, np.linspace(0, 1, len(self.terms.y))
        return summarize_in_stretches(
            lambda rows: sd_between(self.noise_draws, times[rows]), self._shape, ["time"],
            {"time": time_coordinate(y.index)}, prob, keep_draws, y.units,
        )  # fmt: skip

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _draws(self, rows: Array, draws: slice = slice(None)) -> Array:
        grid, times = self.grid[draws], (rows + 0.5) / len(self.terms.y)
        out = np.empty((*grid.shape[:2], len(rows)))
        for smooth in np.unique(self.smooth[draws]):
            chosen = self.smooth[draws] == smooth
            out[chosen] = _between(grid[chosen], times, smooth)
        return out

    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        count, knots = self.noise_draws.shape
        size = np.sqrt(
            np.sum(np.diff(np.log(self.noise_draws)) ** 2, axis=1) * (knots > 1) / len(self.terms.y)
        )
        walk = size[:, None] * np.cumsum(rng.standard_normal((count, rows)), axis=1)
        return self.noise_draws[:, -1:] * np.exp(walk) * rng.standard_normal((count, rows))

    def _build(self, **settings: Any) -> TransferKernel:
        estimator = self.estimator
        return TransferKernel(
            self.terms, self.resolution, estimator.noise, dict(estimator.priors or {}), **settings
        )

    def _method_facts(self) -> dict[str, Any]:
        facts = {"noise sd": float(self.noise_draws.mean()), "resolution": self.resolution}
        return facts | {"wavelets": self._weights_by("wavelet")} | self._sampling_facts()


class _Digest(NamedTuple):
    grid: Array
    smooth: bool
    noise: Array
    varying: Array
    errors: Array
    variance: Array
    left_out: Array
    sd: Array


def _between(grid: Array, times: Array, smooth: bool) -> Array:
    left, right, share = on_grid(times, grid.shape[-1], smooth)
    return grid[..., left] * (1 - share) + grid[..., right] * share


def _digest(kernel: TransferKernel, posterior: xr.Dataset) -> _Digest:
    values, noise = kernel.values(posterior), sd_at_knots(posterior)
    values, noise = values.reshape(-1, *values.shape[2:]), noise.reshape(-1, noise.shape[2])
    errors, sd = kernel.errors(values.mean(axis=0)), sd_between(noise.mean(axis=0), kernel.times)
    leverage = kernel.errors(mixture.thinned(values[None], _SCORED_DRAWS)).var(axis=0) / sd**2
    # In a linear model, leaving a row out inflates its error by 1 / (1 - leverage).
    rest = np.maximum(1 - leverage, 0.05)
    left_out = normal_log_likelihood(errors / rest, sd / np.sqrt(rest))
    varying = np.mean(np.ptp(values, axis=2) > 1e-9 * np.abs(values).max(axis=2), axis=0)
    grid = kernel.data.restore(values)
    return _Digest(
        grid, kernel.functions.smooth, noise, varying, errors, leverage * sd**2, left_out, sd
    )


def _weigh(digests: list[_Digest]) -> Array:
    """Minimise Stein's estimate of the average's error, with each row in units of its noise."""
    sd = np.mean([d.sd for d in digests], axis=0)
    penalties = np.array([2 * np.sum(d.variance / sd**2) for d in digests])
    return mixture.stack(np.array([d.errors / sd for d in digests]), penalties)


def _resolution(terms: Terms) -> int:
    """One finer than the paper's, but with two rows for each coefficient if that leaves 8 cells.

    With fewer rows, wiggles in the coefficients can stand in for any dynamics that the model lacks.
    """
    rows = len(terms.y)
    afforded = (rows // (2 * len(terms.names))).bit_length() - 1
    return min(paper_resolution(rows) + 1, max(afforded, 3), _FINEST, rows.bit_length() - 2)


def fit_bayes(estimator: "TimeVaryingTransfer", terms: Terms, sampling: Sampling) -> TransferFit:
    """Sample every member, and stack them."""
    rows = len(terms.y)
    resolution = _resolution(terms) if estimator.resolution is None else estimator.resolution
    wavelets = WAVELETS if estimator.wavelet is None else (estimator.wavelet,)
    shifts = spread_shifts(min(estimator.shifts or _SHIFTS, 2**resolution), 2**resolution - 1)
    settings = [{"wavelet": w, "shift": shift} for w in wavelets for shift in shifts]
    build = partial(
        TransferKernel, terms, resolution, estimator.noise, dict(estimator.priors or {})
    )
    average, digests = mixture.sample_mixture(
        settings if resolution else settings[:1],
        build,
        _digest,
        _weigh,
        sampling,
        "Sampling",
        _SCREEN,
    )
    members, weights = mixture.allot(average.weights, sampling).ravel(), average.weights
    times = (np.arange(rows) + 0.5) / rows
    means = [_between(d.grid.mean(axis=0), times, d.smooth) for d in digests]
    fit = BayesianTransferFit(
        estimator=estimator, sampling=sampling, terms=terms, mixture=average, resolution=resolution,
        estimate=np.tensordot(weights, means, 1),
        grid=mixture.gather([d.grid for d in digests], members),
        smooth=np.array([d.smooth for d in digests])[members],
        noise_draws=mixture.gather([d.noise for d in digests], members),
        varying=weights @ [d.varying for d in digests],
        left_out=logsumexp([d.left_out for d in digests], 0, weights[:, None]),
    )  # fmt: skip
    return vetted(fit)

"""The `bayes` method: one posterior for each wavelet and shift, stacked."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayeswave.core.errors import warn
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import KeepDraws, summarize_in_stretches, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks, mixture
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import WholeAnswer, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.inference.weighing import stein_weights
from bayeswave.samplers.varying import on_grid
from bayeswave.samplers.volatility import sd_at_knots, sd_between
from bayeswave.transfer.checks import check_transfer
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.kernel import TransferKernel
from bayeswave.transfer.least_squares import paper_resolution
from bayeswave.transfer.settings import TransferSettings
from bayeswave.transfer.terms import Terms
from bayeswave.wavelets.interval import spread_shifts

WAVELETS = ("sym4", "haar")
_SHIFTS = 6
_FINEST = 7
_SCREEN = (150, 75)
# A wavelet that does not suit the coefficients needs most of its details, which is dear to sample.
_TRIAL_SHIFTS = 2
_SCORED_DRAWS = 200


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianTransferFit(TransferFit, mixture.MixtureFit):
    """A `TimeVaryingTransfer` fitted by `bayes`.

    `grid` holds pooled draws over (draw, term, cell), and `smooth` whether each is linear between
    its cells. `left_out` is each fitted row's log density when predicted without it.
    With Student-t noise, `freedom` holds the draws of its degrees of freedom.
    """

    grid: Array
    smooth: Array
    noise_draws: Array
    varying: Array
    left_out: Array
    freedom: Array | None = None

    def varies(self) -> xr.DataArray:
        return xr.DataArray(self.varying.copy(), {"term": self.terms.names}, name="varies")

    def scores(self) -> dict[str, float]:
        return {
            "residual mean square": float(np.nanmean(self.residuals() ** 2)),
            "predictive score": float(self.left_out.sum()),
        }

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd over time; for Student-t noise, its scale.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        y, times = self.terms.y, np.linspace(0, 1, len(self.terms.y))
        return summarize_in_stretches(
            lambda rows: sd_between(self.noise_draws, times[rows]), self._shape, ["time"],
            {"time": time_coordinate(y.index)}, prob, keep_draws, y.units,
        )  # fmt: skip

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _draws(self, rows: Array, draws: slice | Array = slice(None)) -> Array:
        grid, times = self.grid[draws], (rows + 0.5) / len(self.terms.y)
        out = np.empty((*grid.shape[:2], len(rows)))
        for smooth in np.unique(self.smooth[draws]):
            chosen = self.smooth[draws] == smooth
            out[chosen] = _between(grid[chosen], times, smooth)
        return out

    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        count, knots = self.noise_draws.shape
        if self.freedom is not None and np.median(self.freedom) <= 2:
            warn(
                "The noise has such heavy tails that it has no variance, and a few paths rule "
                "`estimate` and `sd`. Use `median`, `lower` and `upper`."
            )
        size = np.sqrt(
            np.sum(np.diff(np.log(self.noise_draws)) ** 2, axis=1) * (knots > 1) / len(self.terms.y)
        )
        walk = size[:, None] * np.cumsum(rng.standard_normal((count, rows)), axis=1)
        sd, zeros = self.noise_draws[:, -1:] * np.exp(walk), np.zeros((count, rows))
        return RowErrors(zeros, sd, self.freedom).replicate(zeros, rng)

    @property
    def _job(self) -> Job:
        return Job(
            self.estimator, self.terms, _kernel_of(self.estimator, self.terms, self.resolution)
        )

    def _data_groups(self, kernel: TransferKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        terms, rows, time = self.terms, self.terms.rows, time_coordinate(self.terms.y.index)
        floats = draws.size * len(time) * (3 * len(terms.names) + 4)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        values = self._draws(np.arange(len(time)), draws.ravel()).reshape(
            *draws.shape, -1, len(time)
        )
        sd = sd_between(self.noise_draws[draws], np.linspace(0, 1, len(time)))
        mean = np.einsum("cdft,ft->cdt", values[..., rows], terms.regressors[:, rows])
        posterior = {
            "coefficients": over_draws(
                values, ("term", "time"), {"term": terms.names, "time": time}
            ),
            "noise": over_draws(sd, ("time",), {"time": time}),
        }
        y, sd = terms.y.column[rows], sd[..., rows]
        errors = RowErrors(y - mean, sd, None if self.freedom is None else self.freedom[draws])
        predictive, density = errors.replicate(y, rng), errors.log_likelihood()
        return WholeAnswer(posterior, over_time(y, time[rows]), predictive, density)

    def _run_checks(self) -> list[checks.Check]:
        sd = sd_between(self.noise_draws.mean(axis=0), np.linspace(0, 1, len(self.terms.y)))
        freedom = None if self.freedom is None else np.median(self.freedom)
        scores = RowErrors(self.residuals().to_numpy(), sd, freedom).scores()
        found = check_transfer(scores, self.terms, self.estimator.noise, self.estimator.family)
        return found if self.freedom is None else [*found, checks.tails(self.freedom)]

    def _method_facts(self) -> dict[str, Any]:
        facts = {"noise sd": float(self.noise_draws.mean()), "resolution": self.resolution}
        facts |= {} if self.freedom is None else {"noise freedom": float(np.median(self.freedom))}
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
    freedom: Array | None


def _between(grid: Array, times: Array, smooth: bool) -> Array:
    left, right, share = on_grid(times, grid.shape[-1], smooth)
    return grid[..., left] * (1 - share) + grid[..., right] * share


def _digest(kernel: TransferKernel, posterior: xr.Dataset) -> _Digest:
    values, noise = kernel.values(posterior), sd_at_knots(posterior)
    values, noise = values.reshape(-1, *values.shape[2:]), noise.reshape(-1, noise.shape[2])
    errors, sd = kernel.errors(values.mean(axis=0)), sd_between(noise.mean(axis=0), kernel.times)
    freedom = posterior["freedom"].to_numpy().ravel() if kernel.has_heavy_tails else None
    typical = None if freedom is None else np.median(freedom)
    precision = RowErrors(errors, sd, typical).precision()
    variance = kernel.errors(mixture.thinned(values[None], _SCORED_DRAWS)).var(axis=0)
    # In a linear model, leaving a row out inflates its error by 1 / (1 - leverage).
    rest = np.maximum(1 - variance * precision, 0.05)
    left_out = RowErrors(errors / rest, sd / np.sqrt(rest), typical).log_likelihood()
    varying = np.mean(np.ptp(values, axis=2) > 1e-9 * np.abs(values).max(axis=2), axis=0)
    grid = kernel.data.restore(values)
    return _Digest(
        grid,
        kernel.functions.smooth,
        noise,
        varying,
        errors,
        variance,
        left_out,
        precision**-0.5,
        freedom,
    )


def _weigh(digests: list[_Digest]) -> Array:
    """Minimise Stein's estimate of the average's error, with each row in units of its noise."""
    sd = np.mean([d.sd for d in digests], axis=0)
    freedoms = np.array([np.sum(d.variance / sd**2) for d in digests])
    return stein_weights(np.array([d.errors / sd for d in digests]), freedoms)


def _resolution(terms: Terms) -> int:
    """One finer than the paper's, but with two rows for each coefficient if that leaves 8 cells.

    With fewer rows, wiggles in the coefficients can stand in for any dynamics that the model lacks.
    """
    rows = len(terms.y)
    afforded = (rows // (2 * len(terms.names))).bit_length() - 1
    return min(paper_resolution(rows) + 1, max(afforded, 3), _FINEST, rows.bit_length() - 2)


def _kernel_of(estimator: TransferSettings, terms: Terms, resolution: int) -> Any:
    given = terms, resolution, estimator.noise, numbers_in(estimator.priors)
    return partial(TransferKernel, *given, family=estimator.family)


def _average(estimator: TransferSettings, terms: Terms) -> tuple[mixture.Average[_Digest], int]:
    """The members, and their resolution."""
    resolution = _resolution(terms) if estimator.resolution is None else estimator.resolution
    wavelets = WAVELETS if estimator.wavelet is None else (estimator.wavelet,)
    shifts = spread_shifts(min(estimator.shifts or _SHIFTS, 2**resolution), 2**resolution - 1)
    settings = [{"wavelet": w, "shift": shift} for w in wavelets for shift in shifts]
    if resolution == 0:  # constants are the same in every basis
        settings = settings[:1]
    kernel_of = _kernel_of(estimator, terms, resolution)
    average = mixture.Average(
        settings,
        kernel_of,
        _digest,
        _weigh,
        "Sampling",
        _SCREEN,
        first_round=("wavelet", _TRIAL_SHIFTS),
    )
    return average, resolution


def job_of(estimator: TransferSettings, terms: Terms) -> Job:
    """What `build` and `fit` share."""
    average = _average(estimator, terms)[0]
    return Job(estimator, terms, average.kernel_of, average.heaviest)


def fit_bayes(
    estimator: TransferSettings, terms: Terms, sampling: Sampling, model: Any = None
) -> TransferFit:
    """Sample every member, and stack them."""
    rows, edit = len(terms.y), job_of(estimator, terms).edit(model)
    plan, resolution = _average(estimator, terms)
    average, digests = plan.sample(sampling, edit)
    members, weights = mixture.assign_members(average.weights, sampling).ravel(), average.weights
    times = (np.arange(rows) + 0.5) / rows
    means = [_between(d.grid.mean(axis=0), times, d.smooth) for d in digests]
    tails = [d.freedom for d in digests if d.freedom is not None]
    fit = BayesianTransferFit(
        estimator=estimator, sampling=sampling, terms=terms, mixture=average, resolution=resolution,
        estimate=np.tensordot(weights, means, 1), edit=edit,
        grid=mixture.gather([d.grid for d in digests], members),
        smooth=np.array([d.smooth for d in digests])[members],
        noise_draws=mixture.gather([d.noise for d in digests], members),
        varying=weights @ [d.varying for d in digests],
        left_out=logsumexp([d.left_out for d in digests], 0, weights[:, None]),
        freedom=mixture.gather(tails, members) if tails else None,
    )  # fmt: skip
    return with_warnings(fit)

"""The `bayes` method: one posterior for each wavelet and shift, averaged by stacking."""

from collections.abc import Callable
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
from bayeswave.inference.averaging import Average
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import ArvizExport, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.inference.weighing import stein_weights
from bayeswave.samplers.varying import grid_interpolation
from bayeswave.samplers.volatility import interpolate_sd, sd_at_knots
from bayeswave.transfer.changes import is_varying
from bayeswave.transfer.checks import check_transfer
from bayeswave.transfer.features import interpolate_grid
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.kernel import TransferKernel
from bayeswave.transfer.least_squares import paper_resolution
from bayeswave.transfer.regressors import Terms
from bayeswave.transfer.settings import TransferSettings
from bayeswave.wavelets.interval import cycle_spinning_shifts

# The wavelets that are averaged by default: one for smooth changes, and one for jumps.
_WAVELETS = ("sym4", "haar")
# The default number of shifts of each wavelet.
_SHIFTS = 6
# The default resolution is at most this, which gives each coefficient 128 basis functions.
_MAX_RESOLUTION = 7
# A large number of terms does not lower the default resolution below this.
_MIN_AFFORDED_RESOLUTION = 3
# The (draws, tune) of the short chain from which each member's weight is estimated.
_SCREENING_CHAIN = (150, 75)
# A wavelet is dropped if this many of its shifts get no weight. One that does not suit the
# coefficients needs most of its details, which makes it slow to sample.
_TRIAL_SHIFTS = 2
# The posterior variance of each fitted value is estimated from this many draws.
_VARIANCE_DRAWS = 200
# One minus a row's leverage is held above this, because its estimate could be zero or negative.
_MIN_ONE_MINUS_LEVERAGE = 0.05


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianTransferFit(TransferFit, mixture.MixtureFit):
    """A `TimeVaryingTransfer` fitted by `bayes`. Its draws are pooled from the members' posteriors.

    Attributes
    ----------
    grid
        The draws of the coefficients on their grid, over (draw, term, cell).
    smooth
        Whether each draw is linear between its cells, or else constant within each.
    noise_draws
        The draws of the noise's sd, or of a Student-t's scale, over (draw, knot).
    varying
        The posterior probability that each coefficient varies.
    left_out
        The approximate leave-one-out log predictive density of each fitted row.
    freedom
        The draws of the degrees of freedom, or None for normal noise.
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
        return super().scores() | {"predictive score": float(self.left_out.sum())}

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
        y, times = self.terms.y, self._times

        def draws_at(rows: slice) -> Array:
            return interpolate_sd(self.noise_draws, times[rows])

        coords = {"time": time_coordinate(y.index)}
        return summarize_in_stretches(
            draws_at, self._shape, ["time"], coords, prob, keep_draws, y.units
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    @property
    def _times(self) -> Array:
        """Each row's position between the noise's first knot, at 0, and its last, at 1."""
        return np.linspace(0, 1, len(self.terms.y))

    def _coefficient_draws(self, rows: Array, draws: slice | Array = slice(None)) -> Array:
        grid, smooth = self.grid[draws], self.smooth[draws]
        coefficients = np.empty((*grid.shape[:2], len(rows)))
        for is_smooth in np.unique(smooth):
            alike = smooth == is_smooth
            coefficients[alike] = _at_rows(grid[alike], is_smooth, rows, len(self.terms.y))
        return coefficients

    def _future_noise(self, rows: int, rng: np.random.Generator) -> Array:
        if self.freedom is not None and np.median(self.freedom) <= 2:
            warn(
                "The noise has such heavy tails that it has no variance, and a few paths rule "
                "`estimate` and `sd`. Use `median`, `lower` and `upper`."
            )
        # The log sd goes on as a random walk, with the variance per row that each draw had. White
        # noise has one knot and so no steps, and its sd stays constant.
        past_steps = np.diff(np.log(self.noise_draws))
        step_sd = np.sqrt(np.sum(past_steps**2, axis=1) / len(self.terms.y))
        shape = len(self.noise_draws), rows
        walk = step_sd[:, None] * np.cumsum(rng.standard_normal(shape), axis=1)
        sd = self.noise_draws[:, -1:] * np.exp(walk)
        zeros = np.zeros(shape)
        return RowErrors(zeros, sd, self.freedom).replicate(zeros, rng)

    @property
    def _job(self) -> Job:
        kernel_of = _kernel_factory(self.estimator, self.terms, self.resolution)
        return Job(self.estimator, self.terms, kernel_of)

    def _data_groups(self, kernel: TransferKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The groups for ArviZ, whose `y` holds each fitted row given the observed past."""
        terms = self.terms
        time = time_coordinate(terms.y.index)
        floats = draws.size * len(time) * (3 * len(terms.names) + 4)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        coefficients = self._coefficient_draws(np.arange(len(time)), draws.ravel())
        coefficients = coefficients.reshape(*draws.shape, -1, len(time))
        sd = interpolate_sd(self.noise_draws[draws], self._times)
        coords = {"term": terms.names, "time": time}
        posterior = {
            "coefficients": over_draws(coefficients, ("term", "time"), coords),
            "noise": over_draws(sd, ("time",), {"time": time}),
        }

        rows = terms.rows
        y = terms.y.column[rows]
        mean = np.einsum("cdft,ft->cdt", coefficients[..., rows], terms.regressors[:, rows])
        freedom = None if self.freedom is None else self.freedom[draws]
        errors = RowErrors(y - mean, sd[..., rows], freedom)
        predictive = errors.replicate(y, rng)
        return ArvizExport(posterior, over_time(y, time[rows]), predictive, errors.log_likelihood())

    def _run_checks(self) -> list[checks.Check]:
        sd = interpolate_sd(self.noise_draws.mean(axis=0), self._times)
        freedom = None if self.freedom is None else np.median(self.freedom)
        scores = RowErrors(self.residuals().to_numpy(), sd, freedom).scores()
        results = check_transfer(scores, self.terms, self.estimator.noise, self.estimator.family)
        if self.freedom is not None:
            results.append(checks.tails(self.freedom))
        return results

    def _method_facts(self) -> dict[str, Any]:
        facts = {"noise sd": float(self.noise_draws.mean()), "resolution": self.resolution}
        if self.freedom is not None:
            facts["noise freedom"] = float(np.median(self.freedom))
        return facts | {"wavelets": self._weights_by("wavelet")} | self._sampling_facts()


def _at_rows(grid: Array, smooth: bool, rows: Array, length: int) -> Array:
    """Interpolate coefficients over (..., cell) to some `rows` of a series of this `length`."""
    return interpolate_grid(grid, grid_interpolation((rows + 0.5) / length, grid.shape[-1], smooth))


class _TransferDigest(NamedTuple):
    """What is kept of one member's posterior. The first six fields are as in the fit.

    Attributes
    ----------
    residuals
        The residuals of the posterior mean, at the fitted rows.
    fitted_variance
        The posterior variance of each fitted value.
    effective_sd
        One over the root of each row's weight in the fit. For normal noise it is the noise's sd.
    """

    grid: Array
    smooth: bool
    noise_draws: Array
    varying: Array
    left_out: Array
    freedom: Array | None
    residuals: Array
    fitted_variance: Array
    effective_sd: Array


def _digest(kernel: TransferKernel, posterior: xr.Dataset) -> _TransferDigest:
    """Reduce a member's draws to what the weights and the fit need. Chains are joined."""
    grid = kernel.grid_values(posterior)
    grid = grid.reshape(-1, *grid.shape[2:])
    noise_draws = sd_at_knots(posterior)
    noise_draws = noise_draws.reshape(-1, noise_draws.shape[2])
    freedom = posterior["freedom"].to_numpy().ravel() if kernel.has_heavy_tails else None
    median_freedom = None if freedom is None else np.median(freedom)

    residuals = kernel.residuals(grid.mean(axis=0))
    sd = interpolate_sd(noise_draws.mean(axis=0), kernel.design.times)
    precision = RowErrors(residuals, sd, median_freedom).precision()
    fitted_variance = kernel.residuals(
        mixture.evenly_spaced_draws(grid[None], _VARIANCE_DRAWS)
    ).var(axis=0)

    # In a linear model, leaving a row out divides its residual and its variance by 1 - leverage.
    one_minus_leverage = np.maximum(1 - fitted_variance * precision, _MIN_ONE_MINUS_LEVERAGE)
    left_out_sd = sd / np.sqrt(one_minus_leverage)
    left_out = RowErrors(residuals / one_minus_leverage, left_out_sd, median_freedom)

    # It is the centred intercept whose variation counts, so this comes before `uncentre`.
    varying = np.mean(is_varying(grid), axis=0)
    return _TransferDigest(
        grid=kernel.data.uncentre(grid),
        smooth=kernel.functions.smooth,
        noise_draws=noise_draws,
        varying=varying,
        left_out=left_out.log_likelihood(),
        freedom=freedom,
        residuals=residuals,
        fitted_variance=fitted_variance,
        effective_sd=precision**-0.5,
    )


def _stacking_weights(digests: list[_TransferDigest]) -> Array:
    """The weights that minimise Stein's estimate of the average's risk, in units of the noise."""
    sd = np.mean([digest.effective_sd for digest in digests], axis=0)
    residuals = np.array([digest.residuals / sd for digest in digests])
    effective_parameters = np.array([np.sum(digest.fitted_variance / sd**2) for digest in digests])
    return stein_weights(residuals, effective_parameters)


def _resolution(estimator: TransferSettings, terms: Terms) -> int:
    """The estimator's resolution, or by default one level finer than the paper's.

    The default is lowered to leave two rows for each basis function of all the terms together.
    With fewer, wiggles in the coefficients can stand in for any dynamics that the model lacks. That
    rule stops at `_MIN_AFFORDED_RESOLUTION`.
    """
    if estimator.resolution is not None:
        return estimator.resolution
    rows = len(terms.y)
    # For a positive integer, `bit_length() - 1` is the whole part of the logarithm to base 2.
    afforded = (rows // (2 * len(terms.names))).bit_length() - 1
    two_rows_a_cell = rows.bit_length() - 2
    return min(
        paper_resolution(rows) + 1,
        max(afforded, _MIN_AFFORDED_RESOLUTION),
        _MAX_RESOLUTION,
        two_rows_a_cell,
    )


def _kernel_factory(
    estimator: TransferSettings, terms: Terms, resolution: int
) -> Callable[..., TransferKernel]:
    """The function that makes a member's kernel from its `wavelet` and `shift`."""
    priors = numbers_in(estimator.priors)
    return partial(
        TransferKernel, terms, resolution, estimator.noise, priors, family=estimator.family
    )


def _average(estimator: TransferSettings, terms: Terms) -> Average[_TransferDigest]:
    """The members to be averaged, with the rules for sampling and weighting them."""
    resolution = _resolution(estimator, terms)
    cells = 2**resolution
    wavelets = _WAVELETS if estimator.wavelet is None else (estimator.wavelet,)
    shifts = cycle_spinning_shifts(min(estimator.shifts or _SHIFTS, cells), cells - 1)
    members = [{"wavelet": wavelet, "shift": shift} for wavelet in wavelets for shift in shifts]
    if resolution == 0:  # constants are the same in every basis
        members = members[:1]
    return Average(
        members,
        _kernel_factory(estimator, terms, resolution),
        _digest,
        _stacking_weights,
        "Sampling",
        _SCREENING_CHAIN,
        first_round=("wavelet", _TRIAL_SHIFTS),
    )


def job_of(estimator: TransferSettings, terms: Terms) -> Job:
    """The `Job` that `build` and `fit` share, which makes the members' kernels and models."""
    average = _average(estimator, terms)
    return Job(estimator, terms, average.kernel_of, average.heaviest)


def fit_bayes(
    estimator: TransferSettings, terms: Terms, sampling: Sampling, model: Any = None
) -> TransferFit:
    """Sample the members, or the user's edited `model`, and pool their draws by their weights."""
    edit = job_of(estimator, terms).edit(model)
    stacked, digests = _average(estimator, terms).sample(sampling, edit)
    weights = stacked.weights
    member_of_draw = mixture.assign_members(weights, sampling).ravel()

    rows = np.arange(len(terms.y))
    posterior_means = [
        _at_rows(digest.grid.mean(axis=0), digest.smooth, rows, len(rows)) for digest in digests
    ]
    freedoms = [digest.freedom for digest in digests if digest.freedom is not None]
    fit = BayesianTransferFit(
        estimator=estimator,
        sampling=sampling,
        terms=terms,
        mixture=stacked,
        resolution=_resolution(estimator, terms),
        estimate=np.tensordot(weights, posterior_means, 1),
        edit=edit,
        grid=mixture.mixture_draws([digest.grid for digest in digests], member_of_draw),
        smooth=np.array([digest.smooth for digest in digests])[member_of_draw],
        noise_draws=mixture.mixture_draws(
            [digest.noise_draws for digest in digests], member_of_draw
        ),
        varying=weights @ [digest.varying for digest in digests],
        left_out=logsumexp([digest.left_out for digest in digests], axis=0, b=weights[:, None]),
        freedom=mixture.mixture_draws(freedoms, member_of_draw) if freedoms else None,
    )
    return with_warnings(fit)

"""The `bayes` method: smoothly changing spectral matrices, fitted to the periodogram's block means.

model.py defines the model, and kernel.py samples it. The posterior is stored as cosine terms in
time, from which each answer computes the spectra that it needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, summarize_in_stretches, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import (
    ArvizExport,
    data_groups,
    normal_log_likelihood,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job
from bayeswave.local_spectrum.checks import check_spectrum
from bayeswave.local_spectrum.features import MAX_BLOCKS, details, midpoints, prepare
from bayeswave.local_spectrum.fit import SpectrumFit, check_size
from bayeswave.local_spectrum.kernel import SpectrumKernel, pilot
from bayeswave.local_spectrum.likelihood import BlockPeriodogram
from bayeswave.local_spectrum.prior import DEFAULT_CORRELATION
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.local_spectrum.wavelet_choice import best_wavelet
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.layout import choose_levels, level_coordinates
from bayeswave.wavelets.packets import impulse_responses

# Unless `levels` is set, there are at most this many, which reach periods of 512 rows.
_MAX_DEFAULT_LEVELS = 8
# The spectra are smooth, so answers are summarised at this many times and interpolated between.
_SUMMARY_TIMES = 129
# The text of a summary averages the spectrum over this many times.
_TYPICAL_TIMES = 17
# The checks estimate the posterior mean from this many draws.
_CHECKED_DRAWS = 30
# Chains that have not converged run at most this many times longer. A sweep is a whole Hamiltonian
# trajectory, so more would take half an hour.
_MAX_THIN = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianSpectrumFit(SpectrumFit, BayesianFit):
    """A `LocalSpectrum` fitted by `bayes`.

    Attributes
    ----------
    information, step_size
        The sampler's tuning from a pilot run: the likelihood's information matrix, and the step of
        its Hamiltonian trajectories.
    posterior
        The draws of the cosine terms that describe the spectrum in time, and of their prior's
        hyperparameters.
    sharp
        Whether the bands are treated as sharp, with no correction for leakage between levels.
    """

    information: Array
    step_size: float
    posterior: xr.Dataset
    sharp: bool = False

    @property
    def _job(self) -> Job:
        def kernel_of() -> SpectrumKernel:
            wavelet = get_wavelet(self.wavelet)
            data, priors = prepare(self.estimator, self.x, wavelet, self.levels, self.sharp)
            if priors["level_correlation"] is None and "level_correlation" not in self.posterior:
                # Fits that the first release saved have a fixed correlation.
                priors["level_correlation"] = DEFAULT_CORRELATION
            block_times = _block_times(self.x, data)
            return SpectrumKernel(data, priors, self.information, self.step_size, block_times)

        return Job(self.estimator, self.x, kernel_of)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _spectra(self, times: Array, draws: Array | slice = slice(None)) -> Array:
        """The spectra over (draw, level, time, channel, channel), at times from 0 to 1.

        `draws` selects among the draws of all chains, which are numbered one chain after another.
        """
        terms = self.posterior["terms"].to_numpy()
        return self._kernel.spectra(terms.reshape(-1, *terms.shape[2:])[draws], times)

    def _point_estimate(self) -> Array:
        # Taking one time after another bounds the memory that the draws need.
        times = np.linspace(0, 1, _TYPICAL_TIMES)
        means = [self._spectra(np.array([time])).mean(axis=0) for time in times]
        return np.concatenate(means, axis=1)

    def _answer(
        self,
        function: Callable[[Array], Array],
        dim: str,
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        floats = 8 * len(coords[dim]) * self.x.values.size * len(self.scales)
        check_memory(floats, "The answer", "Ask for less")
        row_times = midpoints(len(self.x))
        interpolates = not keep_draws and len(row_times) > _SUMMARY_TIMES
        times = row_times
        if interpolates:
            times = np.linspace(row_times[0], row_times[-1], _SUMMARY_TIMES)
        answer = summarize_in_stretches(
            lambda stretch: function(self._spectra(times[stretch])),
            self.sampling.shape,
            [dim, "time", "channel", "channel2"],
            coords | {"time": times} | self._channel_coordinates(),
            prob,
            keep_draws,
        )
        if interpolates:
            answer = answer.interp(time=row_times)
        return answer.assign_coords(time=time_coordinate(self.x.index))

    def _data_groups(self, kernel: SpectrumKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        coords = {dim: kernel.coords[dim] for dim in ("level", "block", "row", "column")}
        return data_groups("periodogram", xr.DataArray(kernel.data.means, coords))

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """Each draw's spectrum, with a series simulated from it and a density for each row.

        The model observes block means, and has no likelihood by row. So each complete row gets its
        marginal density: a normal whose covariance is the sum of the spectrum over the levels.
        """
        x, channels = self.x, len(self.x.channels)
        floats = draws.size * x.values.size * (self.levels * channels + 2)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        wavelet = get_wavelet(self.wavelet)
        times = midpoints(len(x))
        complete = ~np.isnan(x.values).any(axis=1)
        observed = x.standardised()[complete]

        spectra = np.empty((*draws.shape, self.levels, len(x), channels, channels))
        replicates = np.empty((*draws.shape, *observed.shape))
        log_density = np.empty(replicates.shape)
        for position in np.ndindex(draws.shape):
            spectrum = self._spectra(times, np.array([draws[position]]))[0]
            spectra[position] = spectrum * np.outer(self.scales, self.scales)
            replicates[position] = _simulate(spectrum, wavelet, rng)[complete]
            log_density[position] = _cell_log_densities(observed, spectrum.sum(axis=0)[complete])

        coords = level_coordinates(self.levels) | {"time": time_coordinate(x.index)}
        dims = "level", "time", "channel", "channel2"
        return ArvizExport(
            posterior={"spectrum": over_draws(spectra, dims, coords | self._channel_coordinates())},
            y=over_time(x.values[complete], x.index[complete], x.channels),
            predictive=np.nanmean(x.values, axis=0) + self.scales * replicates,
            log_likelihood=log_density - np.log(np.where(self.scales > 0, self.scales, 1)),
        )

    def _run_checks(self) -> list[checks.Check]:
        data = self._kernel.data
        draws = np.linspace(0, self.sampling.total - 1, _CHECKED_DRAWS).astype(int)
        spectrum = self._spectra(midpoints(data.means.shape[1]), draws).mean(axis=0)
        expected = np.einsum("jl,lbpp->jbp", data.mixing, spectrum)
        finest = details(self.x, get_wavelet(self.wavelet), 1)[0]
        return check_spectrum(self.x, data, expected, finest)

    def _method_facts(self) -> dict[str, Any]:
        facts = {"bands": "sharp, with no correction for leakage"} if self.sharp else {}
        if "level_correlation" in self.posterior:
            means = self.posterior["level_correlation"].mean(["chain", "draw"]).to_series()
            facts["tie between levels"] = ", ".join(
                f"{kind} {correlation:.2f}" for kind, correlation in means.items()
            )
        return facts | self._sampling_facts()


def build_model(estimator: SpectrumSettings, x: Series) -> Any:
    """Build the unsampled ``pm.Model``."""
    data, priors = prepare(estimator, x, *_choose_transform(estimator, x))
    # The model does not depend on the kernel's tuning, so no pilot run is needed.
    untuned = SpectrumKernel(data, priors, information=np.zeros(0), step_size=0.0)
    return Job(estimator, x, lambda: untuned).model()


def fit_bayes(
    estimator: SpectrumSettings, x: Series, sampling: Sampling, model: Any = None
) -> SpectrumFit:
    """Tune the kernel in a pilot run, then sample."""
    wavelet, levels, sharp = _choose_transform(estimator, x)
    # A draw has about channels^2 / 2 entries at each level, and half as many terms as blocks.
    floats = sampling.total * levels * len(x.channels) ** 2 * MAX_BLOCKS / 4
    check_memory(floats, f"The draws for {len(x.channels)} channels", "Choose fewer channels")
    data, priors = prepare(estimator, x, wavelet, levels, sharp)
    if not data.effective_counts.any():
        raise InputError(
            "x has too few neighbouring rows without a gap. Leave out sparse channels."
        )
    information, step_size = pilot(data, priors)
    kernel = SpectrumKernel(data, priors, information, step_size)
    edit = Job(estimator, x, lambda: kernel).edit(model)

    def attempt(sampling: Sampling, after: xr.Dataset | None) -> BayesianSpectrumFit:
        return BayesianSpectrumFit(
            estimator=estimator,
            sampling=sampling,
            x=x,
            wavelet=wavelet.spec,
            levels=levels,
            scales=x.spread,
            information=information,
            step_size=step_size,
            posterior=sample(kernel, sampling, "Sampling", edit=edit, after=after),
            edit=edit,
            sharp=sharp,
        )

    return until_converged(attempt, sampling, _MAX_THIN)


def _choose_transform(estimator: SpectrumSettings, x: Series) -> tuple[WaveletFilters, int, bool]:
    """The wavelet, the number of levels, and whether the bands are treated as sharp."""
    # By default the coarsest level has at least four independent coefficients.
    default_levels = int(np.clip(len(x).bit_length() - 3, 1, _MAX_DEFAULT_LEVELS))
    wavelet = get_wavelet(estimator.wavelet or "haar")
    levels = choose_levels(estimator.levels or default_levels, wavelet, x)
    check_size(x, levels)
    if estimator.wavelet:
        return wavelet, levels, False
    wavelet, sharp = best_wavelet(x, levels)
    return wavelet, levels, sharp


def _block_times(x: Series, data: BlockPeriodogram) -> pd.Index:
    """The time stamp at the middle of each block."""
    return x.index[(midpoints(data.means.shape[1]) * len(x)).astype(int)]


def _simulate(spectrum: Array, wavelet: WaveletFilters, rng: np.random.Generator) -> Array:
    """Draw a series over (time, channel) from a spectrum over (level, time, channel, channel).

    Each level filters independent normal shocks, whose covariance is its spectrum, with its
    unit-norm wavelet. Beyond the series' ends, the spectrum keeps its first and last values.
    """
    _, rows, channels, _ = spectrum.shape
    out = np.zeros((rows, channels))
    for level, matrices in enumerate(spectrum, 1):
        taps = impulse_responses(wavelet, ((level, 1),))[0] * 2 ** (level / 2)
        shock_rows = np.clip(np.arange(rows + len(taps) - 1) - len(taps) // 2, 0, rows - 1)
        root = np.linalg.cholesky(matrices + 1e-12 * np.eye(channels))[shock_rows]
        shocks = np.einsum("tpq,tq->tp", root, rng.standard_normal(root.shape[:2]))
        out += np.column_stack([np.convolve(column, taps, "valid") for column in shocks.T])
    return out


def _cell_log_densities(values: Array, covariance: Array) -> Array:
    """Over (row, channel): each value's normal log density, given the channels before it."""
    root = np.linalg.cholesky(covariance)
    sd = np.diagonal(root, axis1=1, axis2=2)
    whitened = np.linalg.solve(root, values[..., None])[..., 0]
    return normal_log_likelihood(sd * whitened, sd)

"""The `bayes` method: smooth spectral matrices behind block averages of the periodogram."""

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
    WholeAnswer,
    data_groups,
    normal_log_likelihood,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job
from bayeswave.local_spectrum.checks import check_spectrum
from bayeswave.local_spectrum.features import MAX_BLOCKS, USUAL_TIE, details, prepare
from bayeswave.local_spectrum.fit import SpectrumFit, check_size
from bayeswave.local_spectrum.kernel import SpectrumKernel, pilot
from bayeswave.local_spectrum.likelihood import Blocks
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.local_spectrum.wavelet_choice import best_wavelet
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.layout import choose_levels, level_coordinates
from bayeswave.wavelets.packets import impulse_responses

_MAX_LEVELS = 8
# Summaries are taken at so many times, and joined by lines.
_NODES = 129
# The checks take the posterior's mean from so many draws.
_CHECKED_DRAWS = 30
_MOST_THIN = 4  # a sweep is a whole trajectory, so more would take half an hour


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianSpectrumFit(SpectrumFit, BayesianFit):
    """A `LocalSpectrum` fitted by `bayes`. Draws are held as a few cosine terms in time."""

    information: Array
    step_size: float
    posterior: xr.Dataset
    sharp: bool = False

    @property
    def _job(self) -> Job:
        def kernel_of() -> SpectrumKernel:
            data, priors = prepare(
                self.estimator, self.x, get_wavelet(self.wavelet), self.levels, self.sharp
            )
            if priors["level_correlation"] is None and "level_correlation" not in self.posterior:
                priors["level_correlation"] = USUAL_TIE  # a fit of the first release
            time = _block_times(self.x, data)
            return SpectrumKernel(data, priors, self.information, self.step_size, time)

        return Job(self.estimator, self.x, kernel_of)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _spectra(self, times: Array, draws: Array | slice = slice(None)) -> Array:
        """Draws over (draw, level, time, channel, channel), at times from 0 to 1."""
        terms = self.posterior["terms"].to_numpy()
        return self._kernel.spectra(terms.reshape(-1, *terms.shape[2:])[draws], times)

    def _typical(self) -> Array:
        return np.concatenate(
            [self._spectra(np.array([t])).mean(axis=0) for t in np.linspace(0, 1, 17)], 1
        )

    def _answer(
        self,
        function: Callable[[Array], Array],
        dim: str,
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        times = (np.arange(len(self.x)) + 0.5) / len(self.x)
        dims = [dim, "time", "channel", "channel2"]
        check_memory(
            8 * len(coords[dim]) * self.x.values.size * len(self.scales),
            "The answer",
            "Ask for less",
        )
        # The paths are smooth, so their summaries at a few nodes give those at every row.
        nodes = (
            times
            if keep_draws or len(times) <= _NODES
            else np.linspace(times[0], times[-1], _NODES)
        )
        answer = summarize_in_stretches(
            lambda rows: function(self._spectra(nodes[rows])),
            self.sampling.shape,
            dims,
            coords | {"time": nodes} | self._channel_coordinates(),
            prob,
            keep_draws,
        )
        answer = answer if nodes is times else answer.interp(time=times)
        return answer.assign_coords(time=time_coordinate(self.x.index))

    def _data_groups(self, kernel: SpectrumKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        coords = {dim: kernel.coords[dim] for dim in ("level", "block", "row", "column")}
        return data_groups("periodogram", xr.DataArray(kernel.data.means, coords))

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """The model observes block means, so a row's density is its marginal one."""
        x, times = self.x, (np.arange(len(self.x)) + 0.5) / len(self.x)
        floats = draws.size * x.values.size * (self.levels * len(x.channels) + 2)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        rows, standardised = ~np.isnan(x.values).any(axis=1), x.standardised()
        scales, channels = np.where(self.scales > 0, self.scales, 1), len(x.channels)
        spectra = np.empty((*draws.shape, self.levels, len(x), channels, channels))
        predictive = np.empty((*draws.shape, *x.values[rows].shape))
        density = np.empty(predictive.shape)
        for at in np.ndindex(draws.shape):
            spectrum = self._spectra(times, draws[at][None])[0]
            spectra[at] = spectrum * np.outer(self.scales, self.scales)
            predictive[at] = _simulated(spectrum, get_wavelet(self.wavelet), rng)[rows]
            density[at] = _normal_log_density(standardised[rows], spectrum.sum(axis=0)[rows])
        coords = level_coordinates(self.levels) | {"time": time_coordinate(x.index)}
        dims = "level", "time", "channel", "channel2"
        return WholeAnswer(
            {"spectrum": over_draws(spectra, dims, coords | self._channel_coordinates())},
            over_time(x.values[rows], x.index[rows], x.channels),
            np.nanmean(x.values, axis=0) + self.scales * predictive,
            density - np.log(scales),
        )

    def _run_checks(self) -> list[checks.Check]:
        data, blocks = self._kernel.data, self._kernel.data.means.shape[1]
        some = np.linspace(0, self.sampling.total - 1, _CHECKED_DRAWS).astype(int)
        spectrum = self._spectra((np.arange(blocks) + 0.5) / blocks, some).mean(axis=0)
        expected = np.einsum("jl,lbpp->jbp", data.mixing, spectrum)
        finest = details(self.x, get_wavelet(self.wavelet), 1)[0]
        return check_spectrum(self.x, data, expected, finest)

    def _method_facts(self) -> dict[str, Any]:
        facts = {"bands": "sharp, with no correction for leakage"} if self.sharp else {}
        if "level_correlation" in self.posterior:
            ties = self.posterior["level_correlation"].mean(["chain", "draw"]).to_series()
            facts["tie between levels"] = ", ".join(
                f"{kind} {tie:.2f}" for kind, tie in ties.items()
            )
        return facts | self._sampling_facts()


def _simulated(spectrum: Array, wavelet: Wavelet, rng: np.random.Generator) -> Array:
    """A series over (time, channel) with this spectrum, which is held beyond its ends."""
    out, rows = np.zeros(spectrum.shape[1:3]), spectrum.shape[1]
    for level, matrices in enumerate(spectrum, 1):
        taps = impulse_responses(wavelet, ((level, 1),))[0] * 2 ** (level / 2)
        at = np.clip(np.arange(rows + len(taps) - 1) - len(taps) // 2, 0, rows - 1)
        root = np.linalg.cholesky(matrices + 1e-12 * np.eye(out.shape[1]))[at]
        shocks = np.einsum("tpq,tq->tp", root, rng.standard_normal(root.shape[:2]))
        out += np.column_stack([np.convolve(column, taps, "valid") for column in shocks.T])
    return out


def _normal_log_density(values: Array, covariance: Array) -> Array:
    """Over (row, channel): each value given the channels before it."""
    root = np.linalg.cholesky(covariance)
    sd = np.diagonal(root, axis1=1, axis2=2)
    return normal_log_likelihood(sd * np.linalg.solve(root, values[..., None])[..., 0], sd)


def _block_times(x: Series, data: Blocks) -> pd.Index:
    blocks = data.means.shape[1]
    return x.index[((np.arange(blocks) + 0.5) / blocks * len(x)).astype(int)]


def _choose_transform(estimator: SpectrumSettings, x: Series) -> tuple[Wavelet, int, bool]:
    usual = int(np.clip(len(x).bit_length() - 3, 1, _MAX_LEVELS))
    levels = choose_levels(estimator.levels or usual, get_wavelet(estimator.wavelet or "haar"), x)
    check_size(x, levels)
    wavelet, sharp = (
        (get_wavelet(estimator.wavelet), False) if estimator.wavelet else best_wavelet(x, levels)
    )
    return wavelet, levels, sharp


def build_model(estimator: SpectrumSettings, x: Series) -> Any:
    """The unsampled ``pm.Model``, which needs no tuned kernel."""
    data, priors = prepare(estimator, x, *_choose_transform(estimator, x))
    return Job(estimator, x, lambda: SpectrumKernel(data, priors, np.zeros(0), 0.0)).model()


def fit_bayes(
    estimator: SpectrumSettings, x: Series, sampling: Sampling, model: Any = None
) -> SpectrumFit:
    """Tune the kernel in a pilot run, then sample."""
    wavelet, levels, sharp = _choose_transform(estimator, x)
    floats = sampling.total * levels * len(x.channels) ** 2 * MAX_BLOCKS / 4
    check_memory(floats, f"The draws for {len(x.channels)} channels", "Choose fewer channels")
    data, priors = prepare(estimator, x, wavelet, levels, sharp)
    if not data.freedom.any():
        raise InputError(
            "x has too few neighbouring rows without a gap. Leave out sparse channels."
        )
    information, step_size = pilot(data, priors)
    kernel = SpectrumKernel(data, priors, information, step_size)
    edit = Job(estimator, x, lambda: kernel).edit(model)

    def attempt(how: Sampling, after: xr.Dataset | None) -> BayesianSpectrumFit:
        return BayesianSpectrumFit(
            estimator=estimator, sampling=how, x=x, wavelet=wavelet.spec, levels=levels,
            scales=x.spread, information=information, step_size=step_size,
            posterior=sample(kernel, how, "Sampling", edit=edit, after=after), edit=edit,
            sharp=sharp,
        )  # fmt: skip

    return until_converged(attempt, sampling, _MOST_THIN)

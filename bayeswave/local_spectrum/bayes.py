"""The `bayes` method: smooth spectral matrices behind block averages of the periodogram."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.results import summarize_in_stretches, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import until_converged
from bayeswave.inference.fit import BayesianFit, data_groups
from bayeswave.inference.kernel import sample
from bayeswave.local_spectrum.fit import SpectrumFit, check_size
from bayeswave.local_spectrum.likelihood import Blocks, factors
from bayeswave.local_spectrum.model import PRIORS, SpectrumKernel, pilot
from bayeswave.spectra.periodogram import coefficients
from bayeswave.spectra.prediction import wanders
from bayeswave.spectra.theory import coherence, inner_products
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.layout import choose_levels

if TYPE_CHECKING:
    from bayeswave.local_spectrum.estimator import LocalSpectrum

_ROWS_PER_BLOCK, _MAX_BLOCKS, _MAX_LEVELS = 16, 64, 8
_NODES = 129
_NUGGET = 1e-3
_MOST_MISSING = 0.2
_MOST_THIN = 4  # a sweep is a whole trajectory, so more would take half an hour


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianSpectrumFit(SpectrumFit, BayesianFit):
    """A `LocalSpectrum` fitted by `bayes`. Draws are held as a few cosine terms in time."""

    information: Array
    step_size: float
    posterior: xr.Dataset

    @cached_property
    def _kernel(self) -> SpectrumKernel:
        data, priors = _prepare(self.estimator, self.x, get_wavelet(self.wavelet), self.levels)
        return SpectrumKernel(data, priors, self.information, self.step_size)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _spectra(self, times: Array) -> Array:
        """Draws over (draw, level, time, channel, channel), at times from 0 to 1."""
        terms, channels = self.posterior["terms"].to_numpy(), len(self.x.channels)
        paths = terms.reshape(-1, *terms.shape[2:]) @ cosines(terms.shape[-1], times)
        entries = (paths + self._kernel.data.centre[..., None]).swapaxes(2, 3)
        root = factors(np.ascontiguousarray(entries).reshape(-1, entries.shape[-1]), channels)
        return (root @ root.swapaxes(1, 2)).reshape(*entries.shape[:3], channels, channels)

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
        keep_draws: bool,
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

    def _identified(self) -> dict[str, Array]:
        spectra = self._spectra(np.array([0.25, 0.5, 0.75]))
        shape = *self.sampling.shape, -1
        # A level with almost no power is not identified, but its sum with its neighbours is.
        seen = np.einsum("jl,dltpq->djtpq", self._kernel.data.mixing, spectra[..., :4, :4])
        first, second = np.triu_indices(seen.shape[-1], 1)
        found = {"power": np.diagonal(seen, axis1=3, axis2=4).reshape(shape)}
        return found | (
            {"coherence": coherence(seen)[..., first, second].reshape(shape)} if len(first) else {}
        )

    def _data_groups(self) -> dict[str, xr.Dataset]:
        dims, kernel = ("level", "block", "row", "column"), self._kernel
        return data_groups(
            "periodogram", xr.DataArray(kernel.data.means, {d: kernel.coords[d] for d in dims})
        )

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()


def cosines(count: int, times: Array) -> Array:
    """(term, time), each of unit mean square."""
    order = np.arange(count)[:, None]
    return np.cos(np.pi * order * times) * np.where(order > 0, np.sqrt(2), 1)


def block_means(x: Series, wavelet: Wavelet, levels: int) -> tuple[Array, Array]:
    """The periodogram's mean in each block, and the number of independent coefficients behind it.

    A coefficient is left out if a fifth of its span lies in gaps or beyond the ends.
    """
    rows, margin = len(x), wavelet.reach(levels)
    filled = x.with_values(x.standardised()).interpolated()
    details = coefficients(
        np.pad(filled, ((margin, margin), (0, 0)), "symmetric"), wavelet, levels, True
    )
    absent = np.cumsum(
        np.pad(np.isnan(x.values).any(axis=1), (margin + 1, margin), constant_values=True)
    )
    count = int(np.clip(rows // _ROWS_PER_BLOCK, 2, _MAX_BLOCKS))
    edges, time = np.linspace(0, rows, count + 1).round().astype(int), margin + np.arange(rows)
    means, freedom = np.zeros((levels, count, *2 * [len(x.channels)])), np.zeros((levels, count))
    for j in range(levels):
        half = (2 ** (j + 1) + wavelet.width - 2) // 2
        usable = (
            absent[np.minimum(time + half, len(absent) - 1)] - absent[time - half]
            < _MOST_MISSING * 2 * half
        )
        for b, (start, stop) in enumerate(pairwise(edges)):
            inside = details[j, time[start:stop][usable[start:stop]]]
            means[j, b] = inside.T @ inside / max(len(inside), 1)
            freedom[j, b] = len(inside) / 2 ** (j + 1)
    return means, freedom


def _prepare(
    estimator: "LocalSpectrum", x: Series, wavelet: Wavelet, levels: int
) -> tuple[Blocks, dict[str, float]]:
    channels = len(x.channels)
    priors: dict[str, Any] = PRIORS | dict(estimator.priors or {})
    means, freedom = block_means(x, wavelet, levels)
    power = (
        np.einsum("jb,jbpp->jp", freedom, means) / np.maximum(freedom.sum(axis=1), 1e-9)[:, None]
    )
    power = np.where(power > 1e-12, power, 1.0)
    # A little noise of its own in each channel keeps copies and constants from being singular.
    means += (
        _NUGGET
        * np.minimum(power[:, None], np.einsum("jbpp->jbp", means) + _NUGGET * power[:, None])[
            ..., None
        ]
        * np.eye(channels)
    )
    if priors["scale"] is not None:
        power = np.ones((levels, 1)) * (priors["scale"] / np.where(x.spread > 0, x.spread, 1)) ** 2
    centre = np.zeros((levels, channels * (channels + 1) // 2))
    centre[:, np.equal(*np.tril_indices(channels))] = (
        np.log(power / 2.0 ** np.arange(1, levels + 1)[:, None]) / 2
    )
    basis = cosines(max(2, means.shape[1] // 2), (np.arange(means.shape[1]) + 0.5) / means.shape[1])
    return Blocks(means, freedom, inner_products(wavelet, levels), basis, centre), priors


def fit_bayes(estimator: "LocalSpectrum", x: Series, sampling: Sampling) -> SpectrumFit:
    """Tune the kernel in a pilot run, then sample."""
    usual = int(np.clip(len(x).bit_length() - 3, 1, _MAX_LEVELS))
    # In a smooth series, Haar's coarse levels leak more into the fine ones than these hold.
    smooth = wanders(x.standardised()).any()
    wavelet = get_wavelet(estimator.wavelet or ("sym4" if smooth else "haar"))
    levels = choose_levels(estimator.levels or usual, wavelet, x)
    check_size(x, levels)
    floats = sampling.total * levels * len(x.channels) ** 2 * _MAX_BLOCKS / 4
    check_memory(floats, f"The draws for {len(x.channels)} channels", "Choose fewer channels")
    data, priors = _prepare(estimator, x, wavelet, levels)
    if not data.freedom.any():
        raise InputError(
            "x has too few neighbouring rows without a gap. Leave out sparse channels."
        )
    information, step_size = pilot(data, priors)
    kernel = SpectrumKernel(data, priors, information, step_size)

    def attempt(how: Sampling) -> BayesianSpectrumFit:
        return BayesianSpectrumFit(
            estimator=estimator, sampling=how, x=x, wavelet=wavelet.spec, levels=levels,
            scales=x.spread, information=information, step_size=step_size,
            posterior=sample(kernel, how, "Sampling"),
        )  # fmt: skip

    return until_converged(attempt, sampling, _MOST_THIN)

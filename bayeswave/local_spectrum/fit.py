"""The answers of a local spectrum, whichever method estimated it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws
from bayeswave.core.series import Series
from bayeswave.core.summary import Summary
from bayeswave.core.timeaxis import describe_span
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.spectra import theory
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import level_coordinates
from bayeswave.wavelets.packets import period_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectrumFit(Fit):
    """A fitted `LocalSpectrum`. Inside, each channel is divided by its entry in `scales`."""

    estimator: SpectrumSettings
    x: Series
    wavelet: str | tuple[float, ...]
    levels: int
    scales: Array

    @abstractmethod
    def _answer(
        self,
        function: Callable[[Array], Array],
        dim: str,
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        """A function of spectra over (..., level, time, channel, channel), with `dim` for level."""

    @abstractmethod
    def _typical(self) -> Array:
        """The estimated spectrum, at some evenly spread times."""

    def spectrum(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The spectral matrix over (level, time, channel, channel2)."""
        units = np.outer(self.scales, self.scales)
        return self._by_level(lambda spectrum: spectrum * units, prob, keep_draws)

    def coherence(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The signed correlation of each pair of channels, by level and time."""
        return self._by_level(theory.coherence, prob, keep_draws)

    def partial_coherence(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The coherence of each pair that the other channels do not explain."""
        return self._by_level(theory.partial_coherence, prob, keep_draws)

    def covariance(
        self, lags: int | Sequence[int] = 0, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """Local auto- and cross-covariance over (lag, time, channel, channel2).

        `lags` lists the lags; a single number means all from 0 to it.
        """
        for lag in np.ravel(lags).tolist() or [None]:
            check_count("lags", lag, 0 if np.ndim(lags) == 0 else -len(self.x))
        wanted = np.array(lags) if np.ndim(lags) else np.arange(int(np.max(lags)) + 1)
        psi = theory.autocorrelations_at(get_wavelet(self.wavelet), self.levels, wanted)
        units = np.outer(self.scales, self.scales)

        def covariance(spectrum: Array) -> Array:
            return np.einsum("jl,...jtpq->...ltpq", psi, spectrum, optimize=True) * units

        return self._answer(covariance, "lag", {"lag": wanted}, prob, keep_draws)

    def autocorrelation_wavelets(self) -> xr.Dataset:
        """The wavelets `psi` over (level, lag), and the matrix `inner_product` between levels."""
        wavelet = get_wavelet(self.wavelet)
        lags = np.arange(-wavelet.reach(self.levels), wavelet.reach(self.levels) + 1)
        variables = {
            "psi": (("level", "lag"), theory.autocorrelations_at(wavelet, self.levels, lags)),
            "inner_product": (("level", "level2"), theory.inner_products(wavelet, self.levels)),
        }
        coords = level_coordinates(self.levels)
        return xr.Dataset(variables, coords | {"lag": lags, "level2": coords["level"]})

    def summary(self) -> Summary:
        """Each channel's share of variance by level, and the strongest coherence."""
        typical, names = self._typical(), self.x.names
        power = np.diagonal(typical.mean(axis=1), axis1=1, axis2=2)
        spans = [
            describe_span(self.x.index, float(period_of(j))) for j in range(1, self.levels + 1)
        ]
        table = pd.DataFrame(power / power.sum(axis=0), pd.Index(spans, name="period"), names)
        findings = [
            f"{name} varies most at periods of about {table[name].idxmax()}." for name in names[:6]
        ]
        if len(names) > 1:
            links = np.triu(theory.coherence(typical.mean(axis=1)), 1)
            j, p, q = map(int, np.unravel_index(np.argmax(np.abs(links)), links.shape))
            findings.append(
                f"The strongest coherence overall is {links[j, p, q]:.2f}, between {names[p]} and "
                f"{names[max(q, 1)]} at periods of about {spans[j]}."
            )
        facts = self.x.facts() | {"wavelet": self.wavelet}
        return self._summary_of(facts, findings, {"Share of variance": table})

    def plot(self, channels: Sequence[Any] | None = None, *, ax: Any = None) -> "Figure":
        """A map of the spectrum over time and level for each of `channels`: the first four."""
        from bayeswave.local_spectrum import plots

        return plots.spectrum(self.spectrum(), self.x, channels, ax)

    def plot_coherence(
        self,
        pairs: Sequence[tuple[Any, Any]] | None = None,
        *,
        partial: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """A map of the coherence for each of `pairs` of channels: by default the first three."""
        from bayeswave.local_spectrum import plots

        if partial:
            return plots.coherence(self.partial_coherence(), self.x, pairs, "partial coherence", ax)
        return plots.coherence(self.coherence(), self.x, pairs, "coherence", ax)

    def _by_level(
        self, function: Callable[[Array], Array], prob: float, keep_draws: KeepDraws
    ) -> xr.Dataset:
        return self._answer(function, "level", level_coordinates(self.levels), prob, keep_draws)

    def _channel_coordinates(self) -> dict[str, Any]:
        return {"channel": list(self.x.channels), "channel2": list(self.x.channels)}


def check_size(x: Series, levels: int) -> None:
    """Refuse a spectrum that would not fit in memory."""
    what = f"A spectrum of {len(x.channels):,} channels and {len(x):,} rows"
    floats = 4 * levels * x.values.size * len(x.channels)
    check_memory(floats, what, "Choose fewer channels or levels")

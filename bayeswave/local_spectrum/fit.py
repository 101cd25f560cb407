"""The answers of a local spectrum, whichever method estimated it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array
from bayeswave.local_spectrum import changes, findings
from bayeswave.local_spectrum.features import details, near_edge
from bayeswave.local_spectrum.lags import best_lags
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.spectra import theory
from bayeswave.time.axis import describe_period
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import level_coordinates, level_coordinates_with_duration
from bayeswave.wavelets.packets import period_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A summary describes the peaks, changes and lags of only this many channels, to stay short.
_DESCRIBED_CHANNELS = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectrumFit(Fit):
    """A fitted `LocalSpectrum`.

    Attributes
    ----------
    x
        The series that was fitted.
    wavelet, levels
        The wavelet and the number of levels that were used.
    scales
        Each channel's sd. The spectrum is estimated for standardised channels, and answers are
        scaled back by these.
    """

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
        """Estimate a function of the standardised spectrum, with whatever uncertainty is known.

        `function` takes spectra over (..., level, time, channel, channel). In its result, the
        dimension `dim` with the coordinates `coords` takes the place of the level.
        """

    @abstractmethod
    def _point_estimate(self) -> Array:
        """The standardised spectrum over (level, time, channel, channel), at equal time steps."""

    def spectrum(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The spectral matrix: each level's part of the local covariance.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (level, time, channel, channel2).
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        units = np.outer(self.scales, self.scales)
        return self._by_level(lambda spectrum: spectrum * units, prob, keep_draws)

    def coherence(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The correlation of each pair of channels at no lag, by level and time.

        It is positive where they move together, and negative where they are opposed. If one leads,
        it is the strength of their link times the cosine of the phase: see `lags`.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over (level, time, channel, channel2). `edge` is True where a coefficient is affected
            by a gap or by an end of the series.
        """
        return self._by_level(theory.coherence, prob, keep_draws)

    def partial_coherence(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The coherence of each pair that the other channels do not explain.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (level, time, channel, channel2).
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        return self._by_level(theory.partial_coherence, prob, keep_draws)

    def covariance(
        self, lags: int | Sequence[int] = 0, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The local auto- and cross-covariance.

        Parameters
        ----------
        lags
            A list of lags. A single number means all from 0 to it.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (lag, time, channel, channel2).
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        is_single = np.ndim(lags) == 0
        # An empty list is checked as None, and so refused.
        for lag in np.ravel(lags).tolist() or [None]:
            check_count("lags", lag, 0 if is_single else -len(self.x))
        wanted = np.arange(int(np.max(lags)) + 1) if is_single else np.array(lags)
        psi = theory.autocorrelations_at(get_wavelet(self.wavelet), self.levels, wanted)
        units = np.outer(self.scales, self.scales)

        def covariance(spectrum: Array) -> Array:
            return np.einsum("jl,...jtpq->...ltpq", psi, spectrum, optimize=True) * units

        return self._answer(covariance, "lag", {"lag": wanted}, prob, keep_draws)

    def autocorrelation_wavelets(self) -> xr.Dataset:
        """The autocorrelation wavelets, and their inner products between levels.

        Returns
        -------
        xarray.Dataset
            `psi` over (level, lag), and `inner_product` over (level, level2).
        """
        wavelet = get_wavelet(self.wavelet)
        lags = np.arange(-wavelet.reach(self.levels), wavelet.reach(self.levels) + 1)
        variables = {
            "psi": (("level", "lag"), theory.autocorrelations_at(wavelet, self.levels, lags)),
            "inner_product": (("level", "level2"), theory.inner_products(wavelet, self.levels)),
        }
        coords = level_coordinates(self.levels)
        return xr.Dataset(variables, coords | {"lag": lags, "level2": coords["level"]})

    def lags(self) -> xr.Dataset:
        """The lag at which each pair of channels agrees best at each level, over all time.

        Returns
        -------
        xarray.Dataset
            Over (level, channel, channel2). `lag` is the number of rows by which `channel` leads
            `channel2`. It is 0 unless another lag is clearly better. `correlation` is the
            correlation of their wavelet coefficients at that lag.
        """
        lags, correlation = best_lags(self._details, ~self._edge)
        dims = "level", "channel", "channel2"
        variables = {
            "lag": (dims, lags, {"units": "time steps"}),
            "correlation": (dims, correlation),
        }
        return xr.Dataset(variables, self._level_coordinates() | self._channel_coordinates())

    def changes(self) -> xr.Dataset:
        """The probability that each spectrum, and each coherence, changes over time at all.

        Returns
        -------
        xarray.Dataset
            `spectrum` over channel, and `coherence` over (channel, channel2), from even prior odds.
        """
        return self._changes(len(self.x.channels))

    def summary(self) -> Summary:
        """Summarise each channel's variance by level, the strongest coherence, lags and changes.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        x = self.x
        mean_spectrum = self._point_estimate().mean(axis=1)
        power = np.diagonal(mean_spectrum, axis1=1, axis2=2)
        change_probability = self._changes(_DESCRIBED_CHANNELS)

        sentences = [
            f"{findings.describe_peak(x, p, power[:, p], self.wavelet)} The probability that "
            f"its spectrum changes over time is {probability:.2f}."
            for p, probability in enumerate(change_probability["spectrum"].to_numpy())
        ]
        if len(x.channels) > 1:
            coherence = theory.coherence(mean_spectrum)
            by_pair = change_probability["coherence"].to_numpy()
            sentences.append(findings.describe_strongest_coherence(x, coherence, by_pair))
            lags, correlations = best_lags(self._details[..., :_DESCRIBED_CHANNELS], ~self._edge)
            sentences += findings.describe_lags(x, lags, correlations)

        periods = [describe_period(x.index, float(period_of(j + 1))) for j in range(self.levels)]
        shares = power / power.sum(axis=0)
        table = pd.DataFrame(shares, index=pd.Index(periods, name="period"), columns=x.names)
        facts = x.facts() | {"wavelet": self.wavelet}
        return self._summary_of(facts, sentences, {"Share of variance": table})

    def plot(self, channels: Sequence[Any] | None = None, *, ax: Any = None) -> "Figure":
        """Plot a map of each channel's spectrum over time and level.

        Parameters
        ----------
        channels
            The channels to draw. By default the first four.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.local_spectrum import plots

        return plots.spectrum(self.spectrum(), self.x, channels, ax)

    def plot_coherence(
        self,
        pairs: Sequence[tuple[Any, Any]] | None = None,
        *,
        partial: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Plot a map of each pair's coherence over time and level.

        Parameters
        ----------
        pairs
            The pairs of channels to draw. By default the first three.
        partial
            Whether to draw the partial coherence.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.local_spectrum import plots

        if partial:
            return plots.coherence(self.partial_coherence(), self.x, pairs, "partial coherence", ax)
        return plots.coherence(self.coherence(), self.x, pairs, "coherence", ax)

    def _by_level(
        self, function: Callable[[Array], Array], prob: float, keep_draws: KeepDraws
    ) -> xr.Dataset:
        """The `_answer` of a function that keeps the levels, with the coordinate `edge`."""
        answer = self._answer(function, "level", self._level_coordinates(), prob, keep_draws)
        return answer.assign_coords(edge=(("level", "time"), self._edge.copy()))

    @cached_property
    def _edge(self) -> Array:
        """True over (level, time) where a gap or an end affects the coefficient."""
        return near_edge(self.x, get_wavelet(self.wavelet), self.levels)

    @cached_property
    def _details(self) -> Array:
        """The standardised series' wavelet coefficients, over (level, time, channel)."""
        return details(self.x, get_wavelet(self.wavelet), self.levels)

    def _level_coordinates(self) -> dict[str, Any]:
        return level_coordinates_with_duration(self.levels, self.x.index)

    def _changes(self, max_channels: int) -> xr.Dataset:
        """The result of `changes`, for the first `max_channels` channels only."""
        by_channel = self._details.transpose(2, 0, 1)[:max_channels]
        usable = ~self._edge
        spectrum = [changes.spectrum_changes(channel, usable) for channel in by_channel]
        coherence = np.zeros((len(by_channel), len(by_channel)))
        for p, q in combinations(range(len(by_channel)), 2):
            coherence[p, q] = changes.coherence_changes(by_channel[p], by_channel[q], usable)
            coherence[q, p] = coherence[p, q]
        variables = {
            "spectrum": ("channel", spectrum),
            "coherence": (("channel", "channel2"), coherence),
        }
        coords = {dim: labels[:max_channels] for dim, labels in self._channel_coordinates().items()}
        return xr.Dataset(variables, coords)

    def _channel_coordinates(self) -> dict[str, Any]:
        return {"channel": list(self.x.channels), "channel2": list(self.x.channels)}


def check_size(x: Series, levels: int) -> None:
    """Refuse a spectrum that would not fit in memory."""
    what = f"A spectrum of {len(x.channels):,} channels and {len(x):,} rows"
    floats = 4 * levels * x.values.size * len(x.channels)
    check_memory(floats, what, "Choose fewer channels or levels")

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
from bayeswave.local_spectrum import changes
from bayeswave.local_spectrum.features import details, within_reach
from bayeswave.local_spectrum.lags import best_lags
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.local_spectrum.wavelet_choice import peak_period
from bayeswave.spectra import theory
from bayeswave.time.axis import describe_period
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import level_coordinates, timed_levels
from bayeswave.wavelets.packets import period_of
from bayeswave.wavelets.transforms import modwt

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A summary describes so many channels.
_DESCRIBED = 6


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
            Over (level, time, channel, channel2). `edge` is True where an end or a gap reaches.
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
        for lag in np.ravel(lags).tolist() or [None]:
            check_count("lags", lag, 0 if np.ndim(lags) == 0 else -len(self.x))
        wanted = np.array(lags) if np.ndim(lags) else np.arange(int(np.max(lags)) + 1)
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
            `channel2`; 0 unless another is clearly better. `correlation` is that at this lag.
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
        """Each channel's share of variance by level, the strongest coherence, lags and changes.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        typical, names, index = self._typical(), self.x.names, self.x.index
        power = np.diagonal(typical.mean(axis=1), axis1=1, axis2=2)
        spans = [describe_period(index, float(period_of(j))) for j in range(1, self.levels + 1)]
        table = pd.DataFrame(power / power.sum(axis=0), pd.Index(spans, name="period"), names)
        chances, findings = self._changes(_DESCRIBED), []
        for p, chance in enumerate(chances["spectrum"].to_numpy()):
            level = int(np.argmax(power[:, p])) + 1
            findings.append(
                f"{self._peak_in_words(p, level, table.iloc[level - 1, p])} The probability that "
                f"its spectrum changes over time is {chance:.2f}."
            )
        if len(names) > 1:
            findings += self._links_in_words(
                theory.coherence(typical.mean(axis=1)), chances["coherence"].to_numpy()
            )
        facts = self.x.facts() | {"wavelet": self.wavelet}
        return self._summary_of(facts, findings, {"Share of variance": table})

    def plot(self, channels: Sequence[Any] | None = None, *, ax: Any = None) -> "Figure":
        """A map of each channel's spectrum over time and level.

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
        """A map of each pair's coherence over time and level.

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
        answer = self._answer(function, "level", self._level_coordinates(), prob, keep_draws)
        return answer.assign_coords(edge=(("level", "time"), self._edge.copy()))

    @cached_property
    def _edge(self) -> Array:
        return within_reach(self.x, get_wavelet(self.wavelet), self.levels)

    @cached_property
    def _details(self) -> Array:
        return details(self.x, get_wavelet(self.wavelet), self.levels)

    def _level_coordinates(self) -> dict[str, Any]:
        return timed_levels(self.levels, self.x.index)

    def _band(self, level: int) -> str:
        shortest, longest = (describe_period(self.x.index, 2.0**j) for j in (level, level + 1))
        return f"from {shortest} to {longest}"

    def _peak_in_words(self, channel: int, level: int, share: float) -> str:
        """Where a channel varies most, given its top level and that one's share of the levels."""
        name, values = (
            self.x.names[channel],
            self.x.with_values(self.x.standardised()).interpolated()[:, channel],
        )
        slower = float(
            modwt(values, self.wavelet, self.levels, "reflect", align=True)["smooth"].var()
        )
        period = describe_period(self.x.index, peak_period(self.x, channel, level))
        peak = f"at periods of about {period}, in the band {self._band(level)}."
        if slower < share * (1 - slower):
            return f"{name} varies most {peak}"
        longest = describe_period(self.x.index, 2.0 ** (self.levels + 1))
        within = "" if level == self.levels else f" Within the spectrum it varies most {peak}"
        return (
            f"{slower:.0%} of the variance of {name} is a trend or slower than {longest}, and is "
            f"not in the spectrum or its shares.{within}"
        )

    def _changes(self, most: int) -> xr.Dataset:
        """The changes of the first channels."""
        found, usable = self._details.transpose(2, 0, 1)[:most], ~self._edge
        links = np.zeros((len(found), len(found)))
        for p, q in combinations(range(len(found)), 2):
            links[p, q] = links[q, p] = changes.coherence_changes(found[p], found[q], usable)
        variables = {
            "spectrum": ("channel", [changes.spectrum_changes(one, usable) for one in found]),
            "coherence": (("channel", "channel2"), links),
        }
        return xr.Dataset(
            variables, {dim: labels[:most] for dim, labels in self._channel_coordinates().items()}
        )

    def _links_in_words(self, coherence: Array, chances: Array) -> list[str]:
        """The strongest coherence, and each pair of which one leads."""
        names, links = self.x.names, np.triu(coherence, 1)
        j, p, q = map(int, np.unravel_index(np.argmax(np.abs(links)), links.shape))
        q = max(q, 1)
        changing = (
            f" The probability that theirs changes over time is {chances[p, q]:.2f}."
            if q < len(chances)
            else ""
        )
        sentences = [
            f"The strongest coherence overall is {links[j, p, q]:.2f}, between {names[p]} and "
            f"{names[q]} at periods {self._band(j + 1)}.{changing} Coherence here is the "
            "correlation at no lag: negative where two channels are opposed."
        ]
        lags, strengths = best_lags(self._details[..., :_DESCRIBED], ~self._edge)
        for p, q in combinations(range(lags.shape[1]), 2):
            if lags[:, p, q].any():
                j = int(np.argmax(np.abs(strengths[:, p, q]) * (lags[:, p, q] != 0)))
                lag, (leader, follower) = lags[j, p, q], (p, q) if lags[j, p, q] > 0 else (q, p)
                sentences.append(
                    f"{names[leader]} leads {names[follower]} by "
                    f"{describe_period(self.x.index, abs(lag))} "
                    f"at periods {self._band(j + 1)}, with a correlation of "
                    f"{strengths[j, p, q]:.2f} at that lag. Their signed coherence then says "
                    "little of the link: see lags(), and bw.wavelet_coherence for the phase."
                )
        return sentences

    def _channel_coordinates(self) -> dict[str, Any]:
        return {"channel": list(self.x.channels), "channel2": list(self.x.channels)}


def check_size(x: Series, levels: int) -> None:
    """Refuse a spectrum that would not fit in memory."""
    what = f"A spectrum of {len(x.channels):,} channels and {len(x):,} rows"
    floats = 4 * levels * x.values.size * len(x.channels)
    check_memory(floats, what, "Choose fewer channels or levels")

"""The answers of a decomposition, whichever method removed its noise."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError, warn
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.results import (
    KeepDraws,
    result,
    summarize,
    summarize_in_stretches,
    time_coordinate,
)
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array
from bayeswave.decomposition.peaks import Reading
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.decomposition.splitting import between, centres, padded, pyramid
from bayeswave.time.axis import describe_rows, describe_span
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.interval import spread_shifts
from bayeswave.wavelets.layout import level_coordinates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPONENTS = ("trend", "seasonal", "noise")
_BATCHES = 50


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecompositionFit(Fit):
    """A fitted `Decomposition`. `polynomial` is the trend taken out first, after any logarithm."""

    estimator: DecompositionSettings
    y: Series
    degree: int
    polynomial: Array
    reading: Reading

    @property
    def peaks(self) -> tuple[int, ...]:
        """The levels at which the scalogram peaks."""
        return self.reading.peaks

    @property
    def split(self) -> int:
        """The level shared between trend and season, or 0 if there is no season."""
        return self.reading.split

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons' periods in rows, or none if the split is the scalogram's."""
        return ()

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The `trend`, `seasonal` and `noise`, which add up to the series.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time). At a gap the noise is
            NaN.
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        trend, both = self._trend_and_signal()
        gaps = np.outer(np.array(COMPONENTS) == "noise", np.isnan(self.y.column))
        coords = {"component": list(COMPONENTS), "time": time_coordinate(self.y.index)}

        def parts(rows: slice) -> Array:
            own, signal = trend[:, rows], both[:, rows]
            return np.stack([own, signal - own, self.y.column[rows] - signal], axis=1)

        answer = list(coords), coords, prob, keep_draws, self.y.units, gaps
        if self._shape is None:
            return self._wrap(parts(slice(None)), *answer)
        return summarize_in_stretches(parts, self._shape, *answer)

    def seasons(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Each period's own season. Together they are the `seasonal` component.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over (period, time).

        Raises
        ------
        InputError
            If the fit has no period.
        """
        raise InputError(
            "This fit has no period. Use cycles(), or fit with method='bayes' and a period."
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes that are likelier than not.

        Shifts and episodes are part of the trend, and outliers of the noise.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            By date: each one's `kind`, `start`, `end` and `probability`, and its size after any
            logarithm as `estimate`, `lower` and `upper`.

        Raises
        ------
        InputError
            If the fit has no period, or was saved by a release without events.
        """
        raise InputError(
            "This fit has no events. Fit with method='bayes' and a period, or use "
            "bw.AdditiveModel(Trend() + Events())."
        )

    def seasonally_adjusted(
        self, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The series less its season; with ``log=True``, divided by it.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `time`, and NaN at gaps. Its band is the uncertainty of the season.

        Examples
        --------
        >>> y, truth = bw.simulate.trend_and_season(seed=0)
        >>> adjusted = bw.Decomposition(method="threshold").fit(y).seasonally_adjusted()
        >>> bool(adjusted.estimate.diff("time").std() < y.diff().std())
        True
        """
        (trend, both), y = self._trend_and_signal(), self.y.column
        adjusted = y * trend / both if self.estimator.log else y - (both - trend)
        below_zero = np.mean(adjusted.reshape(-1, len(y)), axis=0) < 0
        if below_zero.any() and np.nanmin(y) >= 0:
            warn(
                f"y is never negative, but less its season it is at "
                f"{describe_rows(self.y.index, below_zero)}. Its season seems to be a share of its "
                "level. Use log=True, with any zeros set to NaN."
            )
        coords = {"time": time_coordinate(self.y.index)}
        return self._wrap(adjusted, ["time"], coords, prob, keep_draws, self.y.units, np.isnan(y))

    def cycles(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """One part for each stretch between the scalogram's troughs, over (cycle, time).

        They run from the coarsest, which holds the polynomial, and add up to trend plus season.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (cycle, time). `finest_level` labels each
            cycle.
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        cuts: list[Any] = [None, *reversed(self.reading.troughs), 0]
        totals = self._accumulated(list(zip(cuts[1:], cuts[:-1], strict=True)))
        parts = np.diff(np.stack(totals, axis=1), axis=1, prepend=0)
        coords = {
            "cycle": np.arange(len(totals)),
            "finest_level": ("cycle", np.maximum(cuts[1:], 1)),
            "time": time_coordinate(self.y.index),
        }
        return self._wrap(parts, ["cycle", "time"], coords, prob, keep_draws, self.y.units)

    def scalogram(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The energy of each level once noise and polynomial are out, after any logarithm.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `level`.
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        energy = energies(self._pyramids(), len(self.y), padding_of(self.estimator))
        return self._wrap(
            energy, ["level"], level_coordinates(energy.shape[1]), prob, keep_draws, None
        )

    def summary(self) -> Summary:
        """What was chosen, the seasons in the series' own time units, and each component's size.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        parts = self.components()["estimate"].to_numpy()
        facts = self.y.facts() | {
            "scale": "logarithm" if self.estimator.log else "as given",
            "periods in rows": ", ".join(f"{period:g}" for period in self.periods) or "none",
            "polynomial degree": self.degree,
            "peaks at levels": ", ".join(map(str, self.peaks)) or "none",
            "split at level": self.split or "none",
        }
        for name, part in zip(("trend", "season", "remainder"), parts, strict=True):
            facts[f"sd of the {name}"] = float(np.nanstd(part))
        return self._summary_of(facts, self._findings())

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """The three components, in three panels.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.decomposition import plots

        return plots.components(self.components(prob=prob), self.y, ax)

    def plot_scalogram(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Energy by period, with the peaks and the split marked.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.decomposition import plots

        return plots.scalogram(self.scalogram(prob=prob), self.reading, self.y.index, ax)

    def plot_energy(self, *, ax: Any = None) -> "Figure":
        """Where in time each level's energy lies.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.decomposition import plots

        energy = energy_map(self._pyramids(), get_wavelet(self.estimator.wavelet), len(self.y))
        return plots.energy(energy, self.split, self.y.index, ax)

    @property
    def _shape(self) -> tuple[int, int] | None:
        """The numbers of chains and of draws, or None for a point estimate."""
        return None

    @abstractmethod
    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        """Batches of denoised coefficients over (draw, position), and how far each was rolled."""

    def _findings(self) -> list[str]:
        span = partial(describe_span, self.y.index)
        findings = [
            f"The scalogram peaks at cycles of {span(2**peak)} to {span(2 ** (peak + 1))}, "
            f"which go to the {'season' if peak < self.split else 'trend'}."
            for peak in self.peaks
        ]
        if not self.split:
            findings.append("No seasonal peak was found. To force a season, set period or split.")
        return findings

    def _trend_and_signal(self) -> list[Array]:
        """The trend, and its sum with the season, over (draw, time) on the original scale."""
        return self._accumulated([(self.split, None), (0, self.split)])

    def _unlogged(self, values: Array) -> Array:
        return np.exp(values) if self.estimator.log else values

    @property
    def _log_jacobian(self) -> Array:
        """What turns each observed row's density on the working scale into that of y."""
        seen = self.y.column[~np.isnan(self.y.column)]
        return -np.log(seen) if self.estimator.log else np.zeros(len(seen))

    def _components_for_arviz(self, draws: Array) -> dict[str, xr.DataArray]:
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        components = self.components(keep_draws=keep_draws)["draws"]
        signal = components.sel(component=["trend", "seasonal"]).sum("component")
        return {"components": components, "signal": signal}

    def _accumulated(self, bounds: list[tuple[int, int | None]]) -> list[Array]:
        """Running sums of the parts between troughs, on the original scale (equations 21 to 23)."""
        wavelet = get_wavelet(self.estimator.wavelet)
        rule = self.split if self.estimator.split_rule == "energy" else 0
        totals: list[list[Array]] = [[] for _ in bounds]
        floats = 3 * (len(bounds) + 1) * math.prod(self._shape or ()) * len(self.y)
        check_memory(floats, "The components", "Lower draws, or split the series")
        for levels, shift in self._pyramids():
            total = self.polynomial
            for (fine, coarse), batches in zip(bounds, totals, strict=True):
                part = np.roll(between(levels, fine, coarse, rule, wavelet), -shift, axis=1)
                total = total + part[:, -len(self.y) :]
                batches.append(self._unlogged(total))
        return [np.concatenate(batches) for batches in totals]

    def _wrap(
        self,
        values: Array,
        dims: list[str],
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
        units: str | None,
        gaps: Array | bool = False,
    ) -> xr.Dataset:
        if self._shape is None:
            return result(dims, coords, values[0], prob=prob, units=units, gaps=gaps)
        draws = values.reshape(*self._shape, *values.shape[1:])
        return summarize(draws, dims, coords, prob, keep_draws, units, gaps)


def shifted_pyramids(
    estimator: DecompositionSettings, mean: Array, draws: Array
) -> Iterator[tuple[list[Array], int]]:
    """The draws, moved to this mean. Each batch has another shift, so no alignment shapes them."""
    batches, offset = np.array_split(draws, min(_BATCHES, len(draws))), draws.mean(axis=0)
    for batch, shift in zip(batches, spread_shifts(len(batches), len(mean)), strict=True):
        values = padded(mean + (batch - offset), padding_of(estimator))
        yield pyramid(np.roll(values, shift, axis=1), get_wavelet(estimator.wavelet)), shift


def energies(pyramids: Iterator[tuple[list[Array], int]], rows: int, padding: str) -> Array:
    """The scalogram (equation 8) over (draw, level), without the energy that reflection adds."""
    batches = []
    for levels, _ in pyramids:
        share = rows / (2 * levels[0].shape[1]) if padding == "reflect" else 1.0
        batches.append(share * np.column_stack([np.sum(v**2, axis=1) for v in levels[:-1]]))
    return np.concatenate(batches)


def energy_map(pyramids: Iterator[tuple[list[Array], int]], wavelet: Wavelet, rows: int) -> Array:
    """Over (level, time): the squared coefficients, each spread over the rows it stands for."""
    maps = []
    for levels, shift in pyramids:
        size, image = 2 * levels[0].shape[1], []
        for level, values in enumerate(levels[:-1], 1):
            spread = np.repeat(np.mean(values**2, axis=0) / 2**level, 2**level)
            start = centres(wavelet, level, size)[0] - 2 ** (level - 1) - shift
            image.append(np.roll(spread, start)[-rows:])
        maps.append(image)
    return np.mean(maps, axis=0)

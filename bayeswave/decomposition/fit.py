"""The base class of a fitted decomposition, with the answers that all methods share.

A method's subclass supplies the wavelet coefficients of the denoised signal, and this class splits
them into components. Equation numbers are those of Arino, Morettin and Vidakovic.
"""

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
from bayeswave.decomposition.scalogram import energy_map, level_energies
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.decomposition.splitting import (
    ShiftedPyramid,
    band_between,
    pad_to_power_of_two,
    pyramid,
)
from bayeswave.time.axis import describe_rows, describe_span
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import cycle_spinning_shifts
from bayeswave.wavelets.layout import level_coordinates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPONENTS = ("trend", "seasonal", "noise")
# The draws are divided into at most this many batches, each transformed at another circular shift.
_MAX_BATCHES = 50


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DecompositionFit(Fit):
    """A fitted `Decomposition`.

    Attributes
    ----------
    degree, polynomial
        The degree of the least-squares polynomial trend, and its values after any logarithm.
    reading
        The levels of the scalogram's peaks and troughs, and of the split.
    """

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
        """The seasons' periods in rows, or none if the scalogram splits off the season."""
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
            NaN. A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        trend, signal = self._trend_and_signal()
        gaps = np.outer(np.array(COMPONENTS) == "noise", np.isnan(self.y.column))
        dims = ["component", "time"]
        coords = {"component": list(COMPONENTS), "time": time_coordinate(self.y.index)}
        units = self.y.units

        def draws_at(rows: slice) -> Array:
            season = signal[:, rows] - trend[:, rows]
            noise = self.y.column[rows] - signal[:, rows]
            return np.stack([trend[:, rows], season, noise], axis=1)

        if self._shape is None:
            return self._answer(draws_at(slice(None)), dims, coords, prob, keep_draws, units, gaps)
        return summarize_in_stretches(
            draws_at, self._shape, dims, coords, prob, keep_draws, units, gaps
        )

    def seasons(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The season of each period. They add up to the `seasonal` component.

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
        """The outliers, shifts and episodes whose posterior probability is over a half.

        Shifts and episodes are part of the trend, and outliers are part of the noise.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            A row for each event, in order of date: its `kind`, `start`, `end` and `probability`.
            `estimate`, `lower` and `upper` give its size, after any logarithm.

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
        """The series minus its season, or with ``log=True`` divided by its seasonal factor.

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
        y = self.y.column
        trend, signal = self._trend_and_signal()
        adjusted = y * trend / signal if self.estimator.log else y - (signal - trend)
        below_zero = np.mean(adjusted.reshape(-1, len(y)), axis=0) < 0
        if below_zero.any() and np.nanmin(y) >= 0:
            warn(
                f"y is never negative, but less its season it is at "
                f"{describe_rows(self.y.index, below_zero)}. Its season seems to be a share of its "
                "level. Use log=True, with any zeros set to NaN."
            )
        coords = {"time": time_coordinate(self.y.index)}
        return self._answer(adjusted, ["time"], coords, prob, keep_draws, self.y.units, np.isnan(y))

    def cycles(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Split the signal into one part for each band of levels between the scalogram's troughs.

        The first part is the coarsest, and includes the polynomial. The parts add up to the trend
        plus the season.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (cycle, time). `finest_level` labels each
            cycle. A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        fine_ends = [*reversed(self.reading.troughs), 0]
        coarse_ends = [None, *fine_ends[:-1]]
        totals = self._cumulative_bands(list(zip(fine_ends, coarse_ends, strict=True)))
        parts = np.diff(np.stack(totals, axis=1), axis=1, prepend=0)
        coords = {
            "cycle": np.arange(len(totals)),
            "finest_level": ("cycle", np.maximum(fine_ends, 1)),
            "time": time_coordinate(self.y.index),
        }
        return self._answer(parts, ["cycle", "time"], coords, prob, keep_draws, self.y.units)

    def scalogram(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The energy of the signal at each level: the sum of its squared wavelet coefficients.

        The signal is the series after any logarithm, without its noise and its polynomial trend.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `level`.
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        energy = level_energies(self._pyramids(), len(self.y), padding_of(self.estimator))
        coords = level_coordinates(energy.shape[1])
        return self._answer(energy, ["level"], coords, prob, keep_draws, units=None)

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
        """Plot the three components, in three panels.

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
        """Plot the energy by period, with the peaks and the split marked.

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
        """Plot the energy of each level over time.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.decomposition import plots

        energy = energy_map(self._pyramids(), get_wavelet(self.estimator.wavelet), len(self.y))
        return plots.energy_over_time(energy, self.split, self.y.index, ax)

    @property
    def _shape(self) -> tuple[int, int] | None:
        """The numbers of chains and of draws, or None for a point estimate."""
        return None

    @abstractmethod
    def _pyramids(self) -> Iterator[ShiftedPyramid]:
        """The wavelet coefficients of the signal minus the polynomial, in batches of draws."""

    def _findings(self) -> list[str]:
        """The summary's sentences: the periods of each peak, and the component that it goes to."""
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
        """The trend, and the trend plus the season, over (draw, time) on the original scale."""
        trend_band = (self.split, None)
        season_band = (0, self.split)
        return self._cumulative_bands([trend_band, season_band])

    def _unlogged(self, values: Array) -> Array:
        """Values on the original scale, from values after any logarithm."""
        return np.exp(values) if self.estimator.log else values

    @property
    def _log_jacobian(self) -> Array:
        """For each observed row, the term that turns a log density of log y into one of y.

        Without a logarithm it is zero.
        """
        observed = self.y.column[~np.isnan(self.y.column)]
        return -np.log(observed) if self.estimator.log else np.zeros(len(observed))

    def _components_for_arviz(self, draws: Array) -> dict[str, xr.DataArray]:
        """The components and the signal for ArviZ, with as many draws as `draws` has indices."""
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        components = self.components(keep_draws=keep_draws)["draws"]
        signal = components.sel(component=["trend", "seasonal"]).sum("component")
        return {"components": components, "signal": signal}

    def _cumulative_bands(self, bands: list[tuple[int, int | None]]) -> list[Array]:
        """The polynomial plus the first band of levels, plus the first two, and so on.

        Each band is given by its fine and its coarse trough, as for `band_between`. Each sum is
        over (draw, time), with any logarithm undone (equations 21 to 23).
        """
        rows = len(self.y)
        floats = 3 * (len(bands) + 1) * math.prod(self._shape or ()) * rows
        check_memory(floats, "The components", "Lower draws, or split the series")
        wavelet = get_wavelet(self.estimator.wavelet)
        energy_level = self.split if self.estimator.split_rule == "energy" else 0
        batches_by_band: list[list[Array]] = [[] for _ in bands]
        for levels, shift in self._pyramids():
            total = self.polynomial
            for (fine, coarse), batches in zip(bands, batches_by_band, strict=True):
                shifted_band = band_between(levels, fine, coarse, energy_level, wavelet)
                # Undo the shift, and drop the padding from the front.
                total = total + np.roll(shifted_band, -shift, axis=1)[:, -rows:]
                batches.append(self._unlogged(total))
        return [np.concatenate(batches) for batches in batches_by_band]

    def _answer(
        self,
        values: Array,
        dims: list[str],
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
        units: str | None,
        gaps: Array | bool = False,
    ) -> xr.Dataset:
        """Summarise and label values over (draw, *dims). A point estimate has a single draw."""
        if self._shape is None:
            return result(dims, coords, values[0], prob=prob, units=units, gaps=gaps)
        draws = values.reshape(*self._shape, *values.shape[1:])
        return summarize(draws, dims, coords, prob, keep_draws, units, gaps)


def shifted_pyramids(
    estimator: DecompositionSettings, mean: Array, draws: Array
) -> Iterator[ShiftedPyramid]:
    """Recentre draws over (draw, time) on `mean`, and yield their wavelet transforms in batches.

    The decimated transform depends on how the series is aligned with its dyadic grid. Each batch
    has another circular shift, so the answers average over alignments, as in cycle spinning.
    """
    wavelet = get_wavelet(estimator.wavelet)
    mean_of_draws = draws.mean(axis=0)
    batches = np.array_split(draws, min(_MAX_BATCHES, len(draws)))
    for batch, shift in zip(batches, cycle_spinning_shifts(len(batches), len(mean)), strict=True):
        padded = pad_to_power_of_two(mean + (batch - mean_of_draws), padding_of(estimator))
        yield pyramid(np.roll(padded, shift, axis=1), wavelet), shift

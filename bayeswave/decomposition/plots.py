"""Plots of a decomposition."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.typing import Array
from bayeswave.decomposition.peaks import Reading
from bayeswave.time.axis import describe_span
from bayeswave.time.series import Series


def components(parts: xr.Dataset, y: Series, ax: Any) -> Figure:
    """Plot the trend over the data, then the season and the noise, in three panels."""
    figure, axes = plotting.panels(ax, 3, height=2.2)
    trend_axes, season_axes, noise_axes = axes
    plotting.observations(trend_axes, y.index, y.column)
    plotting.band(trend_axes, parts.sel(component="trend"), "trend")
    plotting.band(season_axes, parts.sel(component="seasonal"), None, plotting.GREEN)
    noise = parts["estimate"].sel(component="noise").to_numpy()
    plotting.observations(noise_axes, y.index, noise, None)
    for panel, label in zip(axes, (y.label, "seasonal", "noise"), strict=True):
        panel.set_ylabel(plotting.escape_text(label))
    plotting.label_time(noise_axes, y.index)
    plotting.legend(trend_axes)
    return figure


def scalogram(energy: xr.Dataset, reading: Reading, index: pd.Index, ax: Any) -> Figure:
    """Plot the energy by period, on a square-root scale so that small peaks show."""
    figure, (axes,) = plotting.panels(ax)
    if "lower" in energy:
        axes.fill_between(
            energy.level, energy.lower, energy.upper, color=plotting.BLUE, alpha=0.25, lw=0
        )
    axes.plot(energy.level, energy.estimate, "o-", color=plotting.BLUE, ms=4, label="energy")
    peaks = energy["estimate"].sel(level=list(reading.peaks))
    axes.plot(peaks.level, peaks, "^", color=plotting.RED, ms=9, label="peak")
    if reading.split:
        axes.axvline(
            reading.split, color=plotting.GREY, ls="--", lw=1, label="split: season | trend"
        )
    axes.set_yscale("function", functions=(_signed_root, _signed_square))
    spans = [describe_span(index, period).replace(" ", "\n") for period in energy.period.values]
    axes.set_xticks(energy.level, spans, fontsize="small")
    axes.set(xlabel="period", ylabel="energy", ylim=(0, None))
    plotting.legend(axes)
    return figure


def _signed_root(values: Array) -> Array:
    return np.sign(values) * np.sqrt(abs(values))


def _signed_square(values: Array) -> Array:
    return values * abs(values)


def energy_over_time(values: Array, split: int, index: pd.Index, ax: Any) -> Figure:
    """Plot the energy over (level, time) as an image, with a line at the level of the split."""
    figure, (axes,) = plotting.panels(ax)
    plotting.level_map(axes, index, values, "energy per row", norm=PowerNorm(0.5))
    if split:
        axes.axhline(split, color="white", ls="--", lw=1)
    return figure

"""The usual pictures of wavelet power, coherence and variance."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from bayeswave import plotting
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

_MOST_COLUMNS, _MOST_PANELS = 1500, 4
_ARROWS = 14, 32  # down and across


def plot_power(power: xr.Dataset, *, ax: Any = None) -> Figure:
    """Power over time and period, with significant patches outlined and the cone veiled.

    Parameters
    ----------
    power
        From `wavelet_power`. The first four channels are drawn.
    ax
        Axes to draw on, one for each channel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require(power, "power", "wavelet_power")
    names = list(power.indexes["channel"][:_MOST_PANELS]) if "channel" in power.dims else [None]
    figure, axes = plotting.panels(ax, len(names))
    for name, one in zip(names, axes, strict=True):
        part = power if name is None else power.sel(channel=name)
        # Red noise has most power at the longest periods, which would leave the rest one colour.
        ratio = part["power"] / part["red_noise"].where(part["red_noise"] > 0, 1)
        style = {"norm": LogNorm(1 / 8, 16, clip=True), "cmap": "viridis"}
        _map(one, part, np.maximum(ratio.to_numpy(), 1e-3), "power over that of red noise", style)
        one.set_title(
            plotting.plain(power.attrs.get("name", "") if name is None else name), loc="left"
        )
    return figure


def plot_coherence(coherence: xr.Dataset, *, ax: Any = None) -> Figure:
    """Coherence over time and period, with significant patches outlined, and arrows of phase.

    An arrow points right where the series move together, left where they are opposed, and up
    where x leads y by a quarter of a period.

    Parameters
    ----------
    coherence
        From `wavelet_coherence`.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require(coherence, "coherence", "wavelet_coherence")
    figure, (axes,) = plotting.panels(ax, height=4.4)
    values = coherence["coherence"].to_numpy()
    _map(axes, coherence, values, "squared coherence", {"vmin": 0, "vmax": 1, "cmap": "viridis"})
    shown = coherence.get("significant", (coherence["coherence"] > 0.5) & ~coherence["edge"])
    steps = [max(1, size // count) for size, count in zip(values.shape, _ARROWS, strict=True)]
    sparse = np.zeros(values.shape, dtype=bool)
    sparse[steps[0] // 2 :: steps[0], steps[1] // 2 :: steps[1]] = True
    period, time = np.nonzero(sparse & shown.to_numpy())
    angle = coherence["phase"].to_numpy()[period, time]
    places = (
        plotting.times(coherence.indexes["time"])[time],
        coherence["duration"].to_numpy()[period],
    )
    if len(angle):
        axes.quiver(*places, np.cos(angle), np.sin(angle), pivot="middle", scale=45, width=0.0025)
    x, y = (coherence.attrs.get(key, key) for key in "xy")
    axes.set_title(
        plotting.plain(f"{x} with {y}. Arrows: right, in phase; up, {x} leads"),
        loc="left",
        size="medium",
    )
    return figure


def plot_by_level(answer: xr.Dataset, *, ax: Any = None) -> Figure:
    """A wavelet variance or correlation against period, with its intervals.

    Parameters
    ----------
    answer
        From `wavelet_variance` or `wavelet_correlation`.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require(answer, "lower", "wavelet_variance or wavelet_correlation")
    figure, (axes,) = plotting.panels(ax)
    names = list(answer.indexes["channel"]) if "channel" in answer.dims else [None]
    for name, color in zip(names, plotting.PALETTE, strict=False):
        part = answer if name is None else answer.sel(channel=name)
        axes.fill_between(
            part["duration"], part["lower"], part["upper"], color=color, alpha=0.25, lw=0
        )
        axes.plot(
            part["duration"],
            part["estimate"],
            "o-",
            color=color,
            ms=4,
            label=name and plotting.plain(name),
        )
    quantity = answer.attrs.get("quantity", "")
    if quantity == "wavelet correlation":
        axes.axhline(0, color=plotting.GREY, lw=0.8)
    elif (answer["estimate"] > 0).any():
        axes.set_yscale("log")
    axes.set(xscale="log", xlabel=f"period ({answer['duration'].attrs['units']})", ylabel=quantity)
    _plain_ticks(axes.xaxis)
    if names != [None]:
        plotting.legend(axes)
    return figure


def _require(answer: Any, variable: str, source: str) -> None:
    if (
        not isinstance(answer, xr.Dataset)
        or variable not in answer
        or "duration" not in answer.coords
    ):
        raise InputError(f"This plot takes the result of bw.{source}.")


def _plain_ticks(axis: Any) -> None:
    axis.set_major_locator(LogLocator(2, numticks=12))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def _map(ax: Axes, answer: xr.Dataset, values: Array, label: str, style: dict[str, Any]) -> None:
    index, periods = answer.indexes["time"], answer["duration"].to_numpy()
    shown = slice(None, None, 1 + len(index) // _MOST_COLUMNS)
    times = plotting.times(index)[shown]
    mesh = ax.pcolormesh(times, periods, values[:, shown], rasterized=True, **style)
    significant = (
        answer["significant"].to_numpy()[:, shown] if "significant" in answer else np.zeros(1)
    )
    if len(periods) > 1:
        if significant.any() and not significant.all():
            ax.contour(times, periods, 1.0 * significant, [0.5], colors="black", linewidths=0.8)
        plotting.veil(ax, times, periods, answer["edge"].to_numpy()[:, shown])
        ax.set_ylim(periods[-1], periods[0])
    ax.set(yscale="log", ylabel=f"period ({answer['duration'].attrs['units']})")
    _plain_ticks(ax.yaxis)
    plotting.label_time(ax, index)
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if "norm" in style:
        _plain_ticks(bar.ax.yaxis)

"""The standard plots of wavelet power, coherence and variance."""

from itertools import cycle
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

# A longer series is thinned so that its map has at most this many columns.
_MAX_COLUMNS = 1500
# `plot_power` draws at most this many channels.
_MAX_PANELS = 4
# The arrows of phase lie on a grid with about this many periods.
_ARROWS_DOWN = 14
# That grid has about this many times.
_ARROWS_ACROSS = 32
# If there was no test, arrows are drawn where the squared coherence exceeds this.
_ARROW_COHERENCE = 0.5


def plot_power(power: xr.Dataset, *, ax: Any = None) -> Figure:
    """Map the power, relative to that of red noise, over time and period.

    Significant patches are outlined, and the cone of influence is drawn paler.

    Parameters
    ----------
    power
        The result of `wavelet_power`. The first four channels are drawn.
    ax
        Axes to draw on, one for each channel.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require_result(power, "power", "wavelet_power")
    names = list(power.indexes["channel"][:_MAX_PANELS]) if "channel" in power.dims else [None]
    figure, panels = plotting.panels(ax, len(names))
    for name, panel in zip(names, panels, strict=True):
        channel = power if name is None else power.sel(channel=name)
        # Red noise has most power at the longest periods, which would leave the rest one colour.
        ratio = channel["power"] / channel["red_noise"].where(channel["red_noise"] > 0, 1)
        positive_ratio = np.maximum(ratio.to_numpy(), 1e-3)  # the colour scale is logarithmic
        style = {"norm": LogNorm(1 / 8, 16, clip=True), "cmap": "viridis"}
        _draw_map(panel, channel, positive_ratio, "power over that of red noise", style)
        title = power.attrs.get("name", "") if name is None else name
        panel.set_title(plotting.escape_text(title), loc="left")
    return figure


def plot_coherence(coherence: xr.Dataset, *, ax: Any = None) -> Figure:
    """Map the coherence over time and period, with arrows that show the phase.

    Significant patches are outlined. An arrow points right where the series are in phase, left
    where they are in antiphase, and up where x leads y by a quarter of a period.

    Parameters
    ----------
    coherence
        The result of `wavelet_coherence`.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require_result(coherence, "coherence", "wavelet_coherence")
    figure, (axes,) = plotting.panels(ax, height=4.4)
    style = {"vmin": 0, "vmax": 1, "cmap": "viridis"}
    _draw_map(axes, coherence, coherence["coherence"].to_numpy(), "squared coherence", style)
    _draw_phase_arrows(axes, coherence)
    x_name = coherence.attrs.get("x", "x")
    y_name = coherence.attrs.get("y", "y")
    title = f"{x_name} with {y_name}. Arrows: right, in phase; up, {x_name} leads"
    axes.set_title(plotting.escape_text(title), loc="left", size="medium")
    return figure


def plot_by_level(answer: xr.Dataset, *, ax: Any = None) -> Figure:
    """Plot a wavelet variance or correlation against period, with its intervals.

    Parameters
    ----------
    answer
        The result of `wavelet_variance` or `wavelet_correlation`.
    ax
        Axes to draw on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _require_result(answer, "lower", "wavelet_variance or wavelet_correlation")
    figure, (axes,) = plotting.panels(ax)
    names = list(answer.indexes["channel"]) if "channel" in answer.dims else [None]
    for name, color in zip(names, cycle(plotting.PALETTE), strict=False):
        channel = answer if name is None else answer.sel(channel=name)
        periods = channel["duration"]
        label = None if name is None else plotting.escape_text(name)
        axes.fill_between(
            periods, channel["lower"], channel["upper"], color=color, alpha=0.25, lw=0
        )
        axes.plot(periods, channel["estimate"], "o-", color=color, ms=4, label=label)
    quantity = answer.attrs.get("quantity", "")
    if quantity == "wavelet correlation":
        axes.axhline(0, color=plotting.GREY, lw=0.8)
    elif (answer["estimate"] > 0).any():
        axes.set_yscale("log")
    axes.set(xscale="log", xlabel=f"period ({answer['duration'].attrs['units']})", ylabel=quantity)
    _tick_powers_of_two(axes.xaxis)
    if names != [None]:
        plotting.legend(axes)
    return figure


def _require_result(answer: Any, variable: str, function: str) -> None:
    """Raise unless `answer` looks like a result of the named `function`, with this `variable`."""
    if (
        not isinstance(answer, xr.Dataset)
        or variable not in answer
        or "duration" not in answer.coords
    ):
        raise InputError(f"This plot takes the result of bw.{function}.")


def _tick_powers_of_two(axis: Any) -> None:
    """Label a logarithmic axis at powers of two, written as ordinary numbers."""
    axis.set_major_locator(LogLocator(2, numticks=12))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def _draw_map(
    ax: Axes, answer: xr.Dataset, values: Array, label: str, style: dict[str, Any]
) -> None:
    """Draw `values` over (period, time) in colour, with a colour bar that has this `label`.

    The `answer` supplies the axes' labels, any significant patches to outline, and the `edge` to
    draw paler. `style` is passed to ``pcolormesh``.
    """
    index = answer.indexes["time"]
    periods = answer["duration"].to_numpy()
    thinned = slice(None, None, 1 + len(index) // _MAX_COLUMNS)
    times = plotting.time_coordinates(index)[thinned]
    mesh = ax.pcolormesh(times, periods, values[:, thinned], rasterized=True, **style)
    if len(periods) > 1:
        if "significant" in answer:
            significant = answer["significant"].to_numpy()[:, thinned].astype(float)
            if significant.any() and not significant.all():
                ax.contour(times, periods, significant, [0.5], colors="black", linewidths=0.8)
        plotting.fade_cells(ax, times, periods, answer["edge"].to_numpy()[:, thinned])
        ax.set_ylim(periods[-1], periods[0])
    ax.set(yscale="log", ylabel=f"period ({answer['duration'].attrs['units']})")
    _tick_powers_of_two(ax.yaxis)
    plotting.label_time(ax, index)
    colour_bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if "norm" in style:
        _tick_powers_of_two(colour_bar.ax.yaxis)


def _draw_phase_arrows(ax: Axes, coherence: xr.Dataset) -> None:
    """Draw the phase as arrows on a coarse grid, where the coherence is significant or high."""
    is_high = (coherence["coherence"] > _ARROW_COHERENCE) & ~coherence["edge"]
    is_shown = coherence.get("significant", is_high).to_numpy()
    period_count, time_count = is_shown.shape
    period_step = max(1, period_count // _ARROWS_DOWN)
    time_step = max(1, time_count // _ARROWS_ACROSS)
    on_grid = np.zeros(is_shown.shape, dtype=bool)
    on_grid[period_step // 2 :: period_step, time_step // 2 :: time_step] = True
    at_period, at_time = np.nonzero(on_grid & is_shown)
    angle = coherence["phase"].to_numpy()[at_period, at_time]
    times = plotting.time_coordinates(coherence.indexes["time"])[at_time]
    periods = coherence["duration"].to_numpy()[at_period]
    if len(angle):
        ax.quiver(
            times, periods, np.cos(angle), np.sin(angle), pivot="middle", scale=45, width=0.0025
        )

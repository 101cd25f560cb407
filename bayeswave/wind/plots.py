"""Plots of a site's wind: its relation to the reference, its profiles in time, and its rose."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

# A rose shows this many bins of speed. The last also holds all faster winds.
_ROSE_BINS = 5
# Its bars fill this share of their sectors' width.
_ROSE_FILL = 0.9


def scatter(x: Array, y: Array, fitted: Array, x_label: str, y_label: str, ax: Any) -> Figure:
    """Plot the target against the reference, and against the fitted values."""
    figure, panels = _side_by_side(ax, 2)
    # The more points there are, the fainter each is, so that their density shows.
    alpha = float(np.clip(600 / len(y), 0.12, 0.8))
    for axes, values, label in zip(panels, (x, fitted), (x_label, "fitted"), strict=True):
        axes.plot(values, y, ".", color=plotting.BLUE, ms=3, alpha=alpha, mew=0, rasterized=True)
        axes.set(xlabel=plotting.escape_text(label), ylabel=plotting.escape_text(y_label))
        axes.set_title(f"R² = {np.corrcoef(values, y)[0, 1] ** 2:.2f}", loc="left", size="medium")
    panels[1].axline((y.mean(), y.mean()), slope=1, color=plotting.GREY, lw=1)
    return figure


def profiles(table: pd.DataFrame, label: str, ax: Any) -> Figure:
    """Plot the means of three dated columns by month and, if the hours vary, by hour of the day."""
    groupings = {"month": table.index.month}
    if table.index.hour.nunique() > 1:
        groupings["hour of the day"] = table.index.hour
    figure, panels = _side_by_side(ax, len(groupings))
    styles = (".", plotting.GREY), ("--", plotting.RED), ("-", plotting.BLUE)
    for axes, (name, groups) in zip(panels, groupings.items(), strict=True):
        means = table.groupby(groups).mean()
        for column, (style, color) in zip(means, styles, strict=True):
            axes.plot(means[column], style, color=color, ms=9, label=column)
        axes.set(xlabel=name, ylabel=plotting.escape_text(label))
    panels[0].set_xticks(range(1, 13), list("JFMAMJJASOND"))
    plotting.legend(panels[-1])
    return figure


def rose(table: pd.DataFrame, label: str, ax: Any) -> Figure:
    """Plot a wind rose: for each sector, the shares of time at rising speeds, stacked outwards.

    The `table` is indexed by the upper limits of equal bins of speed. Its columns are the sectors'
    centres in degrees.
    """
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.6), layout="constrained", subplot_kw={"polar": True})
    if ax.name != "polar":
        raise InputError("ax must be polar: make it with subplot_kw={'polar': True}.")
    bin_width = table.index[0]
    angles = np.radians(table.columns.to_numpy())
    bar_width = 2 * _ROSE_FILL * np.pi / len(angles)
    percents = 100 * table.groupby(np.minimum(np.arange(len(table)), _ROSE_BINS - 1)).sum()
    heights = percents.to_numpy()
    bottoms = percents.cumsum().to_numpy() - heights
    colors = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.95, len(percents)))
    for k in range(len(percents)):
        slowest, fastest = k * bin_width, (k + 1) * bin_width
        is_last = k == len(percents) - 1
        name = f"over {slowest:g}" if is_last else f"{slowest:g} to {fastest:g}"
        ax.bar(angles, heights[k], bar_width, bottoms[k], color=colors[k], label=name)
    ax.set(theta_zero_location="N", theta_direction=-1)
    ax.set_thetagrids(range(0, 360, 45), ["N", "NE", "E", "SE", "S", "SW", "W", "NW"])
    ax.set_rlabel_position(percents.sum().idxmin())  # where the bars hide the labels least
    ax.yaxis.set_major_locator(plt.MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.legend(
        title=plotting.escape_text(label),
        loc="center left",
        bbox_to_anchor=(1.12, 0.5),
        frameon=False,
    )
    return ax.figure


def _side_by_side(ax: Any, count: int) -> tuple[Figure, list[Any]]:
    """The figure and its `count` panels: those in `ax`, or else a new row of them."""
    if ax is None:
        _, ax = plt.subplots(1, count, figsize=(9, 3.8), layout="constrained", squeeze=False)
        for axes in ax.flat:
            axes.spines[["top", "right"]].set_visible(False)
    return plotting.panels(ax, count)

"""Pictures of a site's wind."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

_ROSE_BINS = 5


def scatter(x: Array, y: Array, fitted: Array, labels: tuple[str, str], ax: Any) -> Figure:
    """The target against the reference, and against the fit."""
    figure, axes = _side_by_side(ax, 2)
    for one, values, label in zip(axes, (x, fitted), (labels[0], "fitted"), strict=True):
        faint = float(np.clip(600 / len(y), 0.12, 0.8))
        one.plot(values, y, ".", color=plotting.BLUE, ms=3, alpha=faint, mew=0, rasterized=True)
        one.set(xlabel=plotting.plain(label), ylabel=plotting.plain(labels[1]))
        one.set_title(f"R² = {np.corrcoef(values, y)[0, 1] ** 2:.2f}", loc="left", size="medium")
    axes[1].axline((y.mean(), y.mean()), slope=1, color=plotting.GREY, lw=1)
    return figure


def profiles(table: pd.DataFrame, label: str, ax: Any) -> Figure:
    """The means of each column by month and, if there are hours, by hour of the day."""
    parts = {"month": table.index.month, "hour of the day": table.index.hour}
    parts = {name: part for name, part in parts.items() if name == "month" or part.nunique() > 1}
    figure, axes = _side_by_side(ax, len(parts))
    styles = (".", plotting.GREY), ("--", plotting.RED), ("-", plotting.BLUE)
    for one, (name, part) in zip(axes, parts.items(), strict=True):
        means = table.groupby(part).mean()
        for column, (style, color) in zip(means, styles, strict=True):
            one.plot(means[column], style, color=color, ms=9, label=column)
        one.set(xlabel=name, ylabel=plotting.plain(label))
    axes[0].set_xticks(range(1, 13), list("JFMAMJJASOND"))
    plotting.legend(axes[-1])
    return figure


def rose(table: pd.DataFrame, label: str, ax: Any) -> Figure:
    """Shares of time over (upper limit of speed, sector), stacked outwards."""
    if ax is None:
        ax = plt.subplots(figsize=(7, 4.6), layout="constrained", subplot_kw={"polar": True})[1]
    if ax.name != "polar":
        raise InputError("ax must be polar: make it with subplot_kw={'polar': True}.")
    width, angles = table.index[0], np.radians(table.columns.to_numpy())
    shares = 100 * table.groupby(np.minimum(np.arange(len(table)), _ROSE_BINS - 1)).sum()
    colors = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.95, len(shares)))
    for k, (share, top) in enumerate(
        zip(shares.to_numpy(), shares.cumsum().to_numpy(), strict=True)
    ):
        last = k == len(shares) - 1
        name = f"over {k * width:g}" if last else f"{k * width:g} to {(k + 1) * width:g}"
        ax.bar(angles, share, 1.8 * np.pi / len(angles), top - share, color=colors[k], label=name)
    ax.set(theta_zero_location="N", theta_direction=-1)
    ax.set_thetagrids(range(0, 360, 45), ["N", "NE", "E", "SE", "S", "SW", "W", "NW"])
    ax.set_rlabel_position(shares.sum().idxmin())
    ax.yaxis.set_major_locator(plt.MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.legend(
        title=plotting.plain(label), loc="center left", bbox_to_anchor=(1.12, 0.5), frameon=False
    )
    return ax.figure


def _side_by_side(ax: Any, count: int) -> tuple[Figure, list[Any]]:
    if ax is None:
        ax = plt.subplots(1, count, figsize=(9, 3.8), layout="constrained", squeeze=False)[1]
        for one in ax.flat:
            one.spines[["top", "right"]].set_visible(False)
    return plotting.panels(ax, count)

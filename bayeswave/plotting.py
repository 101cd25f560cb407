"""The colours and drawing helpers that all plots share. Importing this imports matplotlib."""

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_period, is_dated

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, RED, GREEN = PALETTE[:3]
GREY = "#555555"
# A map skips rows so that it has at most this many columns.
_MAX_MAP_COLUMNS = 2000
# Series with at least this many rows are drawn with smaller dots.
_ROWS_FOR_SMALL_DOTS = 200
_HATCHING: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "0.55",
    "hatch": "///",
    "lw": 0,
    "zorder": 3,
}


def escape_text(text: Any) -> str:
    """Escape a user's text for matplotlib.

    Otherwise dollar signs would start mathematics, and a leading underscore would hide an entry of
    a legend.
    """
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def panels(
    ax: Any, count: int = 1, *, height: float = 3.6, sharex: bool = True
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the user's `ax`, or new ones stacked vertically.

    `height` is that of each new panel, in inches.
    """
    if ax is None:
        figure, grid = plt.subplots(
            count, figsize=(9, height * count), sharex=sharex, squeeze=False, layout="constrained"
        )
        axes = list(grid[:, 0])
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        return figure, axes
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise InputError(f"ax holds {len(axes)} axes, but this plot draws on {count}.")
    return axes[0].figure, axes


def time_coordinates(index: pd.Index) -> Array:
    """Convert an index to coordinates for matplotlib: local dates, seconds or numbers."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    return index.to_numpy()


def label_time(ax: Axes, index: pd.Index) -> None:
    """Give the horizontal axis the ticks and the label that suit a time index."""
    if is_dated(index):
        locator = mdates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
        zone = getattr(index, "tz", None)
        ax.set_xlabel("" if zone is None else f"time ({zone})")
    else:
        ax.set_xlabel("time (seconds)" if isinstance(index, pd.TimedeltaIndex) else "time")


def band(ax: Axes, answer: xr.Dataset, label: str | None, color: str = BLUE) -> None:
    """Draw a result's estimate over time as a line, and its interval, if any, as a band."""
    x = time_coordinates(answer.indexes["time"])
    if "lower" in answer:
        band_label = f"{100 * answer.attrs['prob']:g}% interval" if label else None
        ax.fill_between(
            x, answer.lower, answer.upper, color=color, alpha=0.25, lw=0, label=band_label
        )
    ax.plot(x, answer.estimate, color=color, lw=1.3, label=label)


def observations(ax: Axes, index: pd.Index, values: Array, label: str | None = "observed") -> None:
    """Draw the data as small grey dots."""
    size = 4 if len(index) < _ROWS_FOR_SMALL_DOTS else 2
    ax.plot(
        time_coordinates(index),
        values,
        ".",
        color=GREY,
        ms=size,
        alpha=0.7,
        label=label,
        zorder=1.5,
    )


def legend(ax: Axes) -> None:
    """Put the legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize="small",
        borderaxespad=0.1, columnspacing=1.0,
    )  # fmt: skip


def fade_cells(ax: Axes, x: Array, y: Array, faded: Array) -> None:
    """Fade the cells of a map where the mask `faded`, over (y, x), is true.

    This marks the estimates that are affected by an end of the series or by a gap.
    """
    cells = np.ma.masked_equal(faded.astype(float), 0)
    ax.pcolormesh(x, y, cells, cmap="gray", vmin=0, vmax=1, alpha=0.55, rasterized=True, zorder=2.5)


def level_map(
    ax: Axes,
    index: pd.Index,
    values: Array,
    label: str,
    edge: Array | None = None,
    unsure: Array | None = None,
    **style: Any,
) -> None:
    """Draw values over (wavelet level, time) as a heat map, with `label` on its colour bar.

    `edge` and `unsure` are masks of the same shape. Cells are faded where `edge` is true, and
    hatched where `unsure` is. `style` goes to ``pcolormesh``.
    """
    levels = np.arange(1, len(values) + 1)
    shown = slice(None, None, 1 + len(index) // _MAX_MAP_COLUMNS)
    x = time_coordinates(index)[shown]
    mesh = ax.pcolormesh(x, levels, values[:, shown], rasterized=True, **style)
    if edge is not None:
        fade_cells(ax, x, levels, edge[:, shown])
    if unsure is not None:
        for level, hatched in zip(levels, unsure[:, shown], strict=False):
            ax.fill_between(x, level - 0.5, level + 0.5, hatched.tolist(), **_HATCHING)
    # Level j covers the frequencies from 2^-(j+1) to 2^-j. Their midpoint has period 2^(j+2) / 3.
    ax.set_yticks(levels, [describe_period(index, 2.0 ** (level + 2) / 3) for level in levels])
    ax.set_ylabel("period")
    label_time(ax, index)
    ax.figure.colorbar(mesh, ax=ax, label=label)

"""The look that all plots share. Importing this module imports matplotlib."""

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
from bayeswave.time.axis import describe_period

# Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, RED, GREEN = PALETTE[:3]
GREY = "#555555"


def plain(text: Any) -> str:
    """Users' text, kept from being read as mathematics or as a hidden legend entry."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def panels(
    ax: Any, count: int = 1, *, height: float = 3.6, sharex: bool = True
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or `count` new ones stacked in a figure."""
    if ax is None:
        figure, grid = plt.subplots(
            count, figsize=(9, height * count), sharex=sharex, squeeze=False, layout="constrained"
        )
        axes = list(grid[:, 0])
        for one in axes:
            one.spines[["top", "right"]].set_visible(False)
        return figure, axes
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise InputError(f"ax holds {len(axes)} axes, but this plot draws on {count}.")
    return axes[0].figure, axes


def times(index: pd.Index) -> Array:
    """An index as matplotlib can place it, in local time."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def label_time(ax: Axes, index: pd.Index) -> None:
    """Readable ticks and a label for a time axis."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        locator = mdates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
        zone = getattr(index, "tz", None)
        ax.set_xlabel("" if zone is None else f"time ({zone})")
    else:
        ax.set_xlabel("time (seconds)" if isinstance(index, pd.TimedeltaIndex) else "time")


def band(ax: Axes, answer: xr.Dataset, label: str | None, color: str = BLUE) -> None:
    """An estimate over time, with its interval if it has one."""
    at = times(answer.indexes["time"])
    if "lower" in answer:
        name = f"{100 * answer.attrs['prob']:g}% interval" if label else None
        ax.fill_between(at, answer.lower, answer.upper, color=color, alpha=0.25, lw=0, label=name)
    ax.plot(at, answer.estimate, color=color, lw=1.3, label=label)


def observations(ax: Axes, index: pd.Index, values: Array, label: str | None = "observed") -> None:
    """Data as small dots."""
    size = 4 if len(index) < 200 else 2
    ax.plot(times(index), values, ".", color=GREY, ms=size, alpha=0.7, label=label, zorder=1.5)


def legend(ax: Axes) -> None:
    """A legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, fontsize="small",
        borderaxespad=0.1, columnspacing=1.0,
    )  # fmt: skip


def veil(ax: Axes, at: Array, heights: Array, hidden: Array) -> None:
    """Pale the cells of a map over (height, time) that an end or a gap reaches."""
    cells = np.ma.masked_equal(1.0 * hidden, 0)
    ax.pcolormesh(
        at, heights, cells, cmap="gray", vmin=0, vmax=1, alpha=0.55, rasterized=True, zorder=2.5
    )


def level_map(
    ax: Axes,
    index: pd.Index,
    values: Array,
    label: str,
    edge: Array | None = None,
    unsure: Array | None = None,
    **style: Any,
) -> None:
    """Values over (level, time) as a map: pale at the `edge`, and hatched where `unsure`."""
    levels, shown = np.arange(1, len(values) + 1), slice(None, None, 1 + len(index) // 2000)
    mesh = ax.pcolormesh(times(index)[shown], levels, values[:, shown], rasterized=True, **style)
    if edge is not None:
        veil(ax, times(index)[shown], levels, edge[:, shown])
    for level, flags in zip(levels, [] if unsure is None else unsure[:, shown], strict=False):
        hatching: dict[str, Any] = {
            "facecolor": "none",
            "edgecolor": "0.55",
            "hatch": "///",
            "lw": 0,
            "zorder": 3,
        }
        ax.fill_between(times(index)[shown], level - 0.5, level + 0.5, flags.tolist(), **hatching)
    ax.set_yticks(levels, [describe_period(index, 2.0 ** (level + 2) / 3) for level in levels])
    ax.set_ylabel("period")
    label_time(ax, index)
    ax.figure.colorbar(mesh, ax=ax, label=label)

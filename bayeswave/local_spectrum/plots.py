"""Maps of a local spectrum over time and level."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.time.series import Series

# A map is hatched where the interval spans this factor of power, or this much coherence.
_UNSURE_RATIO, _UNSURE_WIDTH = 10, 1.0


def spectrum(answer: xr.Dataset, x: Series, channels: Sequence[Any] | None, ax: Any) -> Figure:
    """A panel for each channel, on a square-root scale."""
    chosen, values = x.positions(channels, 4), answer["estimate"].to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for p, one in zip(chosen, axes, strict=True):
        unsure = (
            (answer["upper"] > _UNSURE_RATIO * answer["lower"]).to_numpy()[:, :, p, p]
            if "lower" in answer
            else None
        )
        plotting.level_map(
            one,
            x.index,
            values[:, :, p, p],
            "power",
            answer["edge"].to_numpy(),
            unsure,
            norm=PowerNorm(0.5),
        )
        one.set_title(plotting.plain(x.names[p]), loc="left")
    return _time_once(figure, axes)


def coherence(
    answer: xr.Dataset, x: Series, pairs: Sequence[tuple[Any, Any]] | None, label: str, ax: Any
) -> Figure:
    """A panel for each pair of channels."""
    usual = list(islice(combinations(x.channels, 2), 3)) or [2 * x.channels]
    chosen = [x.positions(pair, 2) for pair in pairs or usual]
    values = answer["estimate"].to_numpy()
    figure, axes = plotting.panels(ax, len(chosen), height=2.6)
    for (p, q), one in zip(chosen, axes, strict=True):
        unsure = (
            (answer["upper"] - answer["lower"] > _UNSURE_WIDTH).to_numpy()[:, :, p, q]
            if "lower" in answer
            else None
        )
        plotting.level_map(
            one,
            x.index,
            values[:, :, p, q],
            label,
            answer["edge"].to_numpy(),
            unsure,
            cmap="RdBu_r",
            vmin=-1,
            vmax=1,
        )
        one.set_title(plotting.plain(f"{x.names[p]} with {x.names[q]}"), loc="left")
    return _time_once(figure, axes)


def _time_once(figure: Figure, axes: list[Axes]) -> Figure:
    for one in axes[:-1]:
        one.set_xlabel("")
    axes[0].set_title("hatched: unsure; pale: an end or a gap reaches", loc="right", size="small")
    return figure

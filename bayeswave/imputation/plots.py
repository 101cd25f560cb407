"""The plot of an imputation."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.time.series import Series

# The number of channels that are drawn if none are named.
_DEFAULT_PANELS = 6


def filled(answer: xr.Dataset, x: Series, channels: Sequence[Any] | None, ax: Any) -> Figure:
    """Plot each channel's readings, and the fills and band of `ImputerFit.imputed`, in a panel."""
    chosen = x.positions(channels, _DEFAULT_PANELS)
    times = plotting.time_coordinates(x.index)
    figure, axes = plotting.panels(ax, len(chosen), height=2.2)
    for p, panel in zip(chosen, axes, strict=True):
        channel = answer.isel(channel=p)
        panel.plot(times, x.values[:, p], color=plotting.GREY, lw=0.8, label="observed")
        if "lower" in channel:
            label = f"{100 * answer.attrs['prob']:g}% interval"
            lower, upper = channel.lower, channel.upper
            panel.fill_between(
                times, lower, upper, color=plotting.RED, alpha=0.3, lw=0, label=label
            )
        fills = channel.estimate.where(channel.filled)
        panel.plot(times, fills, ".", color=plotting.RED, ms=3, label="filled")
        panel.set_ylabel(plotting.escape_text(x.names[p]))
    plotting.label_time(axes[-1], x.index)
    plotting.legend(axes[0])
    return figure

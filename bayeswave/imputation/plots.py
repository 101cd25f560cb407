"""The picture of an imputation."""

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.time.series import Series


def filled(answer: xr.Dataset, x: Series, channels: Sequence[Any] | None, ax: Any) -> Figure:
    """A panel for each channel. The band pinches to nothing at the observed values."""
    chosen = x.positions(channels, 6)
    at = plotting.times(x.index)
    figure, axes = plotting.panels(ax, len(chosen), height=2.2)
    for p, one in zip(chosen, axes, strict=True):
        channel = answer.isel(channel=p)
        one.plot(at, x.values[:, p], color=plotting.GREY, lw=0.8, label="observed")
        if "lower" in channel:
            label = f"{100 * answer.attrs['prob']:g}% interval"
            one.fill_between(
                at, channel.lower, channel.upper, color=plotting.RED, alpha=0.3, lw=0, label=label
            )
        one.plot(
            at,
            channel.estimate.where(channel.filled),
            ".",
            color=plotting.RED,
            ms=3,
            label="filled",
        )
        one.set_ylabel(plotting.plain(x.names[p]))
    plotting.label_time(axes[-1], x.index)
    plotting.legend(axes[0])
    return figure

"""The picture of an imputation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from bayeswave.core import plotting

if TYPE_CHECKING:
    from bayeswave.imputation.fit import ImputerFit


def filled(fit: "ImputerFit", channels: Sequence[Any] | None, prob: float, ax: Any) -> Figure:
    """A panel for each channel. The band pinches to nothing at the observed values."""
    chosen = fit.x.positions(channels, 6)
    answer = fit.imputed(prob=prob)
    at = plotting.times(fit.x.index)
    figure, axes = plotting.panels(ax, len(chosen), height=2.2)
    for p, one in zip(chosen, axes, strict=True):
        channel = answer.isel(channel=p)
        one.plot(at, fit.x.values[:, p], color=plotting.GREY, lw=0.8, label="observed")
        if "lower" in channel:
            label = f"{100 * prob:g}% interval"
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
        one.set_ylabel(plotting.plain(fit.x.names[p]))
    plotting.label_time(axes[-1], fit.x.index)
    plotting.legend(axes[0])
    return figure

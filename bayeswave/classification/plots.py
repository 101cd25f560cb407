"""The plot of a classified series."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

# Only this many channels are drawn, since more could not be read in one panel.
_MAX_CHANNELS = 8
# The channels' traces lie this many sds apart.
_SDS_APART = 6
# The strip of true classes runs from this share of the panel's height to its top.
_STRIP_BOTTOM = 0.93


def classes(answer: xr.Dataset, x: Series, truth: Array | None, ax: Any) -> Figure:
    """Plot the stacked channels, shaded by the likeliest class, above the class probabilities.

    `answer` is the result of `predict`. `truth` holds each row's true class, or -1.
    """
    probability = answer["probability"].to_numpy()
    likeliest = probability.argmax(axis=1)
    times = plotting.time_coordinates(x.index)
    figure, (top, bottom) = plotting.panels(ax, 2, height=2.6)

    traces = x.standardised()[:, :_MAX_CHANNELS]
    baselines = -np.arange(traces.shape[1])
    top.plot(times, traces / _SDS_APART + baselines, color="0.15", lw=0.6)
    top.set_yticks(baselines, [plotting.escape_text(name) for name in x.names[:_MAX_CHANNELS]])
    for c, label in enumerate(answer.indexes["label"]):
        color = plotting.PALETTE[c % len(plotting.PALETTE)]
        _shade(
            top,
            times,
            likeliest == c,
            0,
            color=color,
            alpha=0.25,
            label=plotting.escape_text(label),
        )
        if truth is not None:
            _shade(top, times, truth == c, _STRIP_BOTTOM, color=color)
        bottom.plot(times, probability[:, c], color=color, lw=1.2)
    if truth is not None:
        strip_middle = (_STRIP_BOTTOM + 1) / 2
        top.text(-0.01, strip_middle, "true", ha="right", va="center", transform=top.transAxes)
        top.margins(y=0.15)
    bottom.set(ylabel="probability", ylim=(-0.03, 1.03))
    plotting.label_time(bottom, x.index)
    plotting.legend(top)
    return figure


def _shade(ax: Axes, times: Any, where: Any, bottom: float, **style: Any) -> None:
    """Shade the times `where`, from the share `bottom` of the panel's height to its top."""
    ax.fill_between(
        times, bottom, 1, where=where, lw=0, transform=ax.get_xaxis_transform(), **style
    )

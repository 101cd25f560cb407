"""The picture of a classification."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.core.typing import Array
from bayeswave.time.series import Series

_SHOWN = 8


def classes(answer: xr.Dataset, x: Series, truth: Array | None, ax: Any) -> Figure:
    """The channels one above another, shaded by the likeliest class, over the probabilities.

    `truth` holds each row's true class, or -1.
    """
    probability, at = answer["probability"].to_numpy(), plotting.times(x.index)
    figure, (top, bottom) = plotting.panels(ax, 2, height=2.6)
    shown = x.standardised()[:, :_SHOWN]
    top.plot(at, shown / 6 - np.arange(shown.shape[1]), color="0.15", lw=0.6)
    top.set_yticks(-np.arange(shown.shape[1]), [plotting.plain(name) for name in x.names[:_SHOWN]])
    for c, label in enumerate(answer.indexes["label"]):
        color = plotting.PALETTE[c % len(plotting.PALETTE)]
        top.fill_between(
            at, 0, 1, where=probability.argmax(axis=1) == c, color=color, alpha=0.25, lw=0,
            transform=top.get_xaxis_transform(), label=plotting.plain(label),
        )  # fmt: skip
        if truth is not None:
            top.fill_between(
                at,
                0.93,
                1,
                where=truth == c,
                color=color,
                lw=0,
                transform=top.get_xaxis_transform(),
            )
        bottom.plot(at, probability[:, c], color=color, lw=1.2)
    if truth is not None:
        top.text(-0.01, 0.965, "true", ha="right", va="center", transform=top.transAxes)
        top.margins(y=0.15)
    bottom.set(ylabel="probability", ylim=(-0.03, 1.03))
    plotting.label_time(bottom, x.index)
    plotting.legend(top)
    return figure

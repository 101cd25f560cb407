"""Pictures of a forecast and of a backtest."""

from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeswave.core import plotting
from bayeswave.core.series import Series

_SHOWN = 4


def fan(outer: xr.Dataset, inner: xr.Dataset, y: Series, ax: Any) -> Figure:
    """The recent past, then the forecast within a wide and a narrow band."""
    past = y.rows(slice(-max(5 * outer.sizes["time"], 48), None))
    figure, axes = plotting.panels(
        ax, min(len(past.channels), _SHOWN), height=3.6 if past.flat else 2.4
    )
    for p, one in enumerate(axes):
        wide, narrow = (answer.isel(channel=p, missing_dims="ignore") for answer in (outer, inner))
        one.plot(
            plotting.times(past.index),
            past.values[:, p],
            color=plotting.GREY,
            lw=1,
            label="observed",
        )
        plotting.band(one, wide, "forecast")
        label, at = f"{narrow.attrs['prob']:.0%} interval", plotting.times(narrow.indexes["time"])
        one.fill_between(
            at, narrow.lower, narrow.upper, color=plotting.BLUE, alpha=0.4, lw=0, label=label
        )
        one.set_ylabel(plotting.plain(past.label if len(axes) == 1 else past.names[p]))
    plotting.label_time(axes[-1], past.index)
    plotting.legend(axes[0])
    return figure


def errors(scores: pd.DataFrame, quantity: str, ax: Any) -> Figure:
    """The mean absolute error by horizon, beside the seasonal naive forecast's."""
    figure, (axes,) = plotting.panels(ax)
    axes.plot(scores["mae"], "o-", color=plotting.BLUE, ms=4, label="forecaster")
    axes.plot(scores["naive_mae"], "s--", color=plotting.RED, ms=4, label="seasonal naive")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label = plotting.plain(f"mean absolute error of {quantity}")
    axes.set(xlabel="steps ahead", ylabel=label, ylim=(0, None))
    plotting.legend(axes)
    return figure

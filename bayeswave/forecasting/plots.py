"""The plot of a backtest."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayeswave import plotting


def errors_by_horizon(scores: pd.DataFrame, quantity: str, ax: Any) -> Figure:
    """Plot the mean absolute error of the forecaster and of the seasonal naive forecast."""
    figure, (axes,) = plotting.panels(ax)
    axes.plot(scores["mae"], "o-", color=plotting.BLUE, ms=4, label="forecaster")
    axes.plot(scores["naive_mae"], "s--", color=plotting.RED, ms=4, label="seasonal naive")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    label = plotting.escape_text(f"mean absolute error of {quantity}")
    axes.set(xlabel="steps ahead", ylabel=label, ylim=(0, None))
    plotting.legend(axes)
    return figure

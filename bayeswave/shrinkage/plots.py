"""The plot of a shrinkage."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting
from bayeswave.time.series import Series


def signal(answer: xr.Dataset, y: Series, ax: Any) -> Figure:
    """Plot the result of `ShrinkageFit.signal`, with any band, over the data."""
    figure, (axes,) = plotting.panels(ax)
    plotting.observations(axes, y.index, y.column)
    plotting.band(axes, answer, "signal")
    plotting.label_time(axes, y.index)
    axes.set_ylabel(plotting.escape_text(y.label))
    plotting.legend(axes)
    return figure

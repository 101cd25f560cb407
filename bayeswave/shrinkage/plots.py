"""The picture of a shrinkage."""

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from bayeswave.core import plotting

if TYPE_CHECKING:
    from bayeswave.shrinkage.fit import ShrinkageFit


def signal(fit: "ShrinkageFit", prob: float, ax: Any) -> Figure:
    """The signal with its band, over the data."""
    figure, (axes,) = plotting.panels(ax)
    plotting.observations(axes, fit.y.index, fit.y.column)
    plotting.band(axes, fit.signal(prob=prob), "signal")
    plotting.label_time(axes, fit.y.index)
    axes.set_ylabel(plotting.plain(fit.y.label))
    plotting.legend(axes)
    return figure

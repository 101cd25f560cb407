"""The plot of a transfer function."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting


def coefficients(answer: xr.Dataset, instability: xr.DataArray, ax: Any) -> Figure:
    """Plot each term's coefficient in a panel, shaded where the process is probably unstable."""
    names = answer.indexes["term"]
    index = answer.indexes["time"]
    figure, axes = plotting.panels(ax, len(names), height=2.1)
    unstable = instability.to_numpy() > 0.5
    for name, panel in zip(names, axes, strict=True):
        plotting.band(panel, answer.sel(term=name), "estimate")
        if unstable.any():
            panel.fill_between(
                plotting.time_coordinates(index),
                0,
                1,
                where=unstable,
                color=plotting.RED,
                alpha=0.15,
                lw=0,
                transform=panel.get_xaxis_transform(),
                label="locally unstable",
            )
        panel.set_ylabel(
            "intercept (centred)" if name == "intercept" else plotting.escape_text(name)
        )
    plotting.label_time(axes[-1], index)
    plotting.legend(axes[0])
    return figure

"""The picture of a transfer function."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from bayeswave import plotting


def coefficients(answer: xr.Dataset, instability: xr.DataArray, ax: Any) -> Figure:
    """A panel for each term, shaded where the process is probably unstable."""
    names, index = answer.indexes["term"], answer.indexes["time"]
    figure, axes = plotting.panels(ax, len(names), height=2.1)
    unstable = instability.to_numpy() > 0.5
    for name, one in zip(names, axes, strict=True):
        plotting.band(one, answer.sel(term=name), "estimate")
        if unstable.any():
            one.fill_between(
                plotting.times(index), 0, 1, where=unstable, color=plotting.RED, alpha=0.15, lw=0,
                transform=one.get_xaxis_transform(), label="locally unstable",
            )  # fmt: skip
        one.set_ylabel("intercept (centred)" if name == "intercept" else plotting.plain(name))
    plotting.label_time(axes[-1], index)
    plotting.legend(axes[0])
    return figure

"""Reading the output of `nwpt` or `modwt` as the columns of a regression.

Each node of each channel is one column. The columns' labels are stored with a fit, so that new
coefficients can be checked against those of the training and put in the same order.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError, warn
from bayeswave.core.floats import as_floats
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_rows
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.inversion import packet_dim, packet_nodes
from bayeswave.wavelets.layout import TransformLayout
from bayeswave.wavelets.packets import Node, period_of


def is_labelled(data: Any) -> bool:
    """Whether `data` came from one of the transforms."""
    return isinstance(data, xr.DataArray | xr.Dataset) and "transform" in data.coords


@storable
@dataclass(frozen=True)
class ColumnLabels:
    """The labels of the columns: every node of the first channel, then of the second, and so on.

    Attributes
    ----------
    wavelet, align, boundary
        The settings of the transform.
    nodes
        The (level, band) of each column within a channel.
    channels
        The names of the channels. If `flat`, the one entry is the series' name, or None.
    flat
        Whether the coefficients had no channel dimension.
    """

    wavelet: str | tuple[float, ...]
    align: bool
    boundary: str
    nodes: tuple[Node, ...]
    channels: tuple[Any, ...]
    flat: bool

    def __len__(self) -> int:
        return len(self.nodes) * len(self.channels)

    def table(self) -> pd.DataFrame:
        """Tabulate each column's `source` (its channel), `level`, `band` and `period`."""
        sources = ["x" if channel is None else str(channel) for channel in self.channels]
        records = [(source, *node) for source in sources for node in self.nodes]
        table = pd.DataFrame(records, columns=["source", "level", "band"])
        return table.assign(period=period_of(table["level"].to_numpy(), table["band"].to_numpy()))

    def names(self) -> list[str]:
        """One label for each column, such as ``load[3,2]``."""
        return [
            f"{column.source}[{column.level},{column.band}]" for column in self.table().itertuples()
        ]


def read_columns(
    coefficients: Any, argument: str, like: ColumnLabels | None = None
) -> tuple[Array, pd.Index, ColumnLabels]:
    """Read the output of `nwpt` or `modwt` as values over (column, time), an index and labels.

    `argument` names the coefficients in error messages. If `like` gives the labels of the training
    data, the coefficients must have the same columns, which are returned in the training's order.
    """
    layout = TransformLayout.of(coefficients) if is_labelled(coefficients) else None
    if layout is None or layout.kind == "dwt":
        raise InputError(
            f"{argument} must be what bw.nwpt or bw.modwt returns, which has a coefficient at "
            "every time. Transform the series first, and keep the 'transform' coordinate."
        )
    if "time" not in coefficients.dims:
        raise InputError(f"{argument} has no time dimension. Select with a slice or a list.")
    parts = [coefficients]
    if isinstance(coefficients, xr.Dataset):
        parts = [coefficients[name] for name in ("detail", "smooth") if name in coefficients]
    parts_read = [_read_part(part, layout, argument) for part in parts]
    values = np.concatenate([part_values for part_values, _ in parts_read], axis=1)
    flat = "channel" not in coefficients.dims
    if not flat:
        channels = tuple(coefficients.indexes["channel"].tolist())
    elif layout.kind == "nwpt":
        channels = (coefficients.name,)
    else:
        channels = (coefficients.attrs.get("name"),)
    nodes = tuple(node for _, part_nodes in parts_read for node in part_nodes)
    labels = ColumnLabels(layout.wavelet.spec, layout.align, layout.boundary, nodes, channels, flat)
    if like is not None:
        values = _match_training(values, labels, like, argument)
        labels = like
    return values.reshape(len(labels), -1), coefficients.indexes["time"], labels


def refuse_gaps(values: Array, index: pd.Index, argument: str) -> None:
    """Raise if any of the values over (column, time) is missing or infinite."""
    unusable = ~np.isfinite(values).all(axis=0)
    if unusable.any():
        raise InputError(
            f"{argument} has gaps (NaN) or infinite values at {describe_rows(index, unusable)}. "
            "Fill the series before the transform, or leave those rows out of every term."
        )


def _read_part(
    part: xr.DataArray, layout: TransformLayout, argument: str
) -> tuple[Array, list[Node]]:
    """Read packets, details or a smooth as values over (channel, node, time), and their nodes."""
    node_dim = packet_dim(part)
    if layout.kind == "nwpt":
        if not {"level", "band"} <= set(part.coords):
            raise InputError(f"{argument} has lost its level or band. Select without drop=True.")
        nodes = list(packet_nodes(part))
    elif part.name == "smooth":
        nodes = [(layout.levels, 0)]
        # Dataset.where broadcasts the smooth over a condition on level.
        part = part.isel(level=-1, missing_dims="ignore")
    else:
        nodes = [(int(level), 1) for level in np.atleast_1d(part["level"])]
    dims = ("channel", node_dim, "time")
    further_dims = set(part.dims) - set(dims)
    if further_dims:
        raise InputError(
            f"{argument} has the further dimension {further_dims.pop()!r}. Select one of it."
        )
    sizes = {dim: part.sizes.get(dim, 1) for dim in dims}
    return as_floats(part.variable.set_dims(sizes).transpose(*sizes)), nodes


def _match_training(
    values: Array, new: ColumnLabels, training: ColumnLabels, argument: str
) -> Array:
    """Put values over (channel, node, time), labelled by `new`, in the order of the `training`.

    A different wavelet, alignment, set of nodes or set of channels is an error. A different
    boundary affects only the ends, so it gives a warning. A single channel may have any name.
    """

    def mismatch(setting: str, new_value: Any, training_value: Any) -> str:
        return (
            f"{argument} has {setting} {new_value}, but the training had {training_value}. "
            "Transform the new series with the same settings."
        )

    if get_wavelet(new.wavelet).taps != get_wavelet(training.wavelet).taps:
        raise InputError(mismatch("the wavelet", repr(new.wavelet), repr(training.wavelet)))
    if new.align != training.align:
        raise InputError(mismatch("align", new.align, training.align))
    if set(new.nodes) != set(training.nodes):
        new_levels = sorted({level for level, _ in new.nodes})
        training_levels = sorted({level for level, _ in training.nodes})
        if new_levels != training_levels:
            raise InputError(mismatch("the levels", new_levels, training_levels))
        raise InputError(
            mismatch("the (level, band) pairs", sorted(new.nodes), sorted(training.nodes))
        )
    if new.boundary != training.boundary:
        warn(mismatch("the boundary", repr(new.boundary), repr(training.boundary)))
    values = values[:, [new.nodes.index(node) for node in training.nodes]]
    if len(new.channels) == len(training.channels) == 1:
        return values
    if set(new.channels) != set(training.channels):
        raise InputError(mismatch("the channels", list(new.channels), list(training.channels)))
    return values[[new.channels.index(channel) for channel in training.channels]]

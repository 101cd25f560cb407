"""Undecimated coefficients as the labelled columns of a regression."""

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
from bayeswave.wavelets.layout import Layout
from bayeswave.wavelets.packets import Node, period_of


def is_labelled(data: Any) -> bool:
    """Whether `data` came from one of the transforms."""
    return isinstance(data, xr.DataArray | xr.Dataset) and "transform" in data.coords


@storable
@dataclass(frozen=True)
class ColumnLabels:
    """What the columns are: every node of the first channel, then of the second, and so on.

    `channels` holds the series' name, or None, if the coefficients have no channel dimension.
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
        """Each column's `source`, `level`, `band` and `period`."""
        sources = ["x" if channel is None else str(channel) for channel in self.channels]
        rows = [(source, *node) for source in sources for node in self.nodes]
        table = pd.DataFrame(rows, columns=["source", "level", "band"])
        return table.assign(period=period_of(table["level"].to_numpy(), table["band"].to_numpy()))

    def names(self) -> list[str]:
        """One label for each column, such as ``load[3,2]``."""
        return [f"{c.source}[{c.level},{c.band}]" for c in self.table().itertuples()]


def read_columns(
    coefficients: Any, argument: str, like: ColumnLabels | None = None
) -> tuple[Array, pd.Index, ColumnLabels]:
    """The output of `nwpt` or `modwt` over (column, time), with its time stamps and labels.

    With `like`, the labels of a training, the columns must be the same and come in that order.
    """
    if not is_labelled(coefficients) or (layout := Layout.of(coefficients)).kind == "dwt":
        raise InputError(
            f"{argument} must be what bw.nwpt or bw.modwt returns, which has a coefficient at "
            "every time. Transform the series first, and keep the 'transform' coordinate."
        )
    if "time" not in coefficients.dims:
        raise InputError(f"{argument} has no time dimension. Select with a slice or a list.")
    parts = [coefficients]
    if isinstance(coefficients, xr.Dataset):
        parts = [coefficients[name] for name in ("detail", "smooth") if name in coefficients]
    found = [_read_part(part, layout, argument) for part in parts]
    values = np.concatenate([part_values for part_values, _ in found], axis=1)
    flat = "channel" not in coefficients.dims
    if not flat:
        channels = tuple(coefficients.indexes["channel"].tolist())
    elif layout.kind == "nwpt":
        channels = (coefficients.name,)
    else:
        channels = (coefficients.attrs.get("name"),)
    nodes = tuple(node for _, part_nodes in found for node in part_nodes)
    labels = ColumnLabels(layout.wavelet.spec, layout.align, layout.boundary, nodes, channels, flat)
    if like is not None:
        values, labels = _in_order(values, labels, like, argument), like
    return values.reshape(len(labels), -1), coefficients.indexes["time"], labels


def refuse_gaps(values: Array, index: pd.Index, argument: str) -> None:
    """Raise if any of (column, time) is missing or infinite."""
    if (unusable := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(
            f"{argument} has gaps (NaN) or infinite values at {describe_rows(index, unusable)}. "
            "Fill the series before the transform, or leave those rows out of every term."
        )


def _read_part(part: xr.DataArray, layout: Layout, argument: str) -> tuple[Array, list[Node]]:
    """Values over (channel, node, time), and the nodes."""
    along = packet_dim(part)
    if layout.kind == "nwpt":
        if not {"level", "band"} <= set(part.coords):
            raise InputError(f"{argument} has lost its level or band. Select without drop=True.")
        nodes = list(packet_nodes(part))
    elif part.name == "smooth":
        nodes = [(layout.levels, 0)]
        part = part.isel(level=-1, missing_dims="ignore")  # Dataset.where spreads it over levels
    else:
        nodes = [(int(level), 1) for level in np.atleast_1d(part["level"])]
    if others := set(part.dims) - {"channel", along, "time"}:
        raise InputError(
            f"{argument} has the further dimension {others.pop()!r}. Select one of it."
        )
    sizes = {dim: part.sizes.get(dim, 1) for dim in ("channel", along, "time")}
    return as_floats(part.variable.set_dims(sizes).transpose(*sizes)), nodes


def _in_order(values: Array, new: ColumnLabels, old: ColumnLabels, argument: str) -> Array:
    def refuse(what: str, now: Any, then: Any) -> InputError:
        return InputError(
            f"{argument} has {what} {now}, but the training had {then}. Transform the new series "
            "with the same settings."
        )

    if get_wavelet(new.wavelet).taps != get_wavelet(old.wavelet).taps:
        raise refuse("the wavelet", repr(new.wavelet), repr(old.wavelet))
    if new.align != old.align:
        raise refuse("align", new.align, old.align)
    if set(new.nodes) != set(old.nodes):
        levels = [sorted({level for level, _ in labels.nodes}) for labels in (new, old)]
        if levels[0] != levels[1]:
            raise refuse("the levels", *levels)
        raise refuse("the (level, band) pairs", sorted(new.nodes), sorted(old.nodes))
    if new.boundary != old.boundary:
        warn(str(refuse("the boundary", repr(new.boundary), repr(old.boundary))))
    values = values[:, [new.nodes.index(node) for node in old.nodes]]
    if len(new.channels) == len(old.channels) == 1:
        return values
    if set(new.channels) != set(old.channels):
        raise refuse("the channels", list(new.channels), list(old.channels))
    return values[[new.channels.index(channel) for channel in old.channels]]

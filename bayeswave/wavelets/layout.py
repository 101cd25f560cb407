"""What coefficients remember of their origin, and the labels that they carry."""

import json
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_choice, check_count, check_flag
from bayeswave.core.errors import InputError
from bayeswave.core.index_codec import decode_index, encode_index
from bayeswave.core.typing import Array
from bayeswave.time.axis import own_unit
from bayeswave.time.series import Series
from bayeswave.wavelets.decimated import BOUNDARIES, level_sizes
from bayeswave.wavelets.filters import Wavelet, WaveletLike, get_wavelet
from bayeswave.wavelets.packets import Node, delays, period_of

PERIOD_ATTRS = {"units": "time steps"}


@dataclass(frozen=True, eq=False)
class Layout:
    """The settings of a transform and the index of its series.

    It travels as JSON in the scalar coordinate `transform`, since coordinates survive arithmetic.
    """

    kind: str
    wavelet: Wavelet
    levels: int
    boundary: str
    align: bool
    index: pd.Index

    @classmethod
    def choose(
        cls,
        kind: str,
        series: Series,
        wavelet: WaveletLike,
        levels: int | None,
        boundary: str,
        align: bool = False,
    ) -> "Layout":
        """Check a transform's arguments against the series."""
        filters = get_wavelet(wavelet)
        check_choice("boundary", boundary, BOUNDARIES)
        check_flag("align", align)
        if boundary == "causal" and (align or kind == "mra"):
            raise InputError(
                f"boundary='causal' cannot be used with {'align=True' if align else 'mra'}, "
                "which looks ahead. Use boundary='reflect', or an unaligned modwt."
            )
        depth = choose_levels(levels, filters, series)
        return cls(kind, filters, depth, boundary, bool(align), series.index)

    @classmethod
    def of(cls, coefficients: Any) -> "Layout":
        """Read the layout back from labelled coefficients."""
        if "transform" not in getattr(coefficients, "coords", ()):
            raise InputError(
                "coefficients must come from bw.dwt, bw.modwt, bw.nwpt or bw.mra and keep their "
                "'transform' coordinate. To change the values, use arithmetic, "
                "coefficients.where(keep, 0) or coefficients.copy(data=values)."
            )
        record = json.loads(coefficients.coords["transform"].item())
        if record["kind"] == "cwt":
            raise InputError(
                "These coefficients come from cwt, and are complex and redundant. Give those of "
                "dwt, modwt or nwpt, or the series itself."
            )
        wavelet, index = get_wavelet(record.pop("wavelet")), decode_index(record.pop("index"))
        return cls(wavelet=wavelet, index=index, **record)

    @property
    def rows(self) -> int:
        """The length of the series."""
        return len(self.index)

    @property
    def reach(self) -> int:
        """How many earlier rows the deepest level sees."""
        return self.wavelet.reach(self.levels)

    @cached_property
    def sizes(self) -> Array:
        """The lengths of the decimated levels, after the length of the series."""
        return level_sizes(self.rows, self.wavelet.width, self.levels, self.boundary)

    def shifts(self, nodes: tuple[Node, ...]) -> Array:
        """How far alignment moved each node back in time."""
        return delays(self.wavelet, nodes) if self.align else np.zeros(len(nodes), dtype=np.int64)

    def tag(self) -> xr.Variable:
        """The `transform` coordinate."""
        record = {
            "kind": self.kind,
            "wavelet": self.wavelet.spec,
            "levels": self.levels,
            "boundary": self.boundary,
            "align": self.align,
            "index": encode_index(self.index),
        }
        return xr.Variable((), np.array(json.dumps(record), dtype=object))


def choose_levels(levels: int | None, wavelet: Wavelet, series: Series) -> int:
    """The depth asked for, if the series allows it; by default the deepest whose filter fits."""
    rows = len(series)
    shape = f"{rows} rows" + ("" if series.flat else f" and {len(series.channels)} channels")
    if rows < 2:
        raise InputError(
            f"{series.argument} has {shape}: too few rows for a transform, which needs 2. "
            "Time runs along the first axis."
        )
    check_count("levels", levels, optional=True)
    if levels is None:
        return wavelet.depth(rows)
    if levels > (deepest := rows.bit_length() - 1):
        raise InputError(
            f"levels={levels} is too deep: {series.argument} has {shape}, with time along the "
            f"first axis, which allows at most {deepest} levels."
        )
    return int(levels)


def level_coordinates(levels: int) -> dict[str, Any]:
    """`level`, from 1, and its `period`."""
    level = np.arange(1, levels + 1)
    return {"level": level, "period": ("level", period_of(level), PERIOD_ATTRS)}


def timed_levels(levels: int, index: pd.Index) -> dict[str, Any]:
    """`level_coordinates`, with each period's `duration` in the series' own units."""
    periods = period_of(np.arange(1, levels + 1))
    size, unit = own_unit(index, float(np.median(periods)))
    return level_coordinates(levels) | {"duration": ("level", periods * size, {"units": unit})}


@lru_cache(maxsize=4)
def coefficient_coordinates(sizes: tuple[int, ...]) -> xr.Coordinates:
    """`kind`, `level`, `position` and `period` for decimated levels of these sizes."""
    levels, counts = len(sizes), [*sizes, sizes[-1]]
    level = np.array([*range(levels), levels - 1], dtype=np.int8)
    smooth = np.array([0] * levels + [1], dtype=np.int8)
    index = pd.MultiIndex(
        [["detail", "smooth"], np.arange(1, levels + 1), pd.RangeIndex(max(sizes))],
        [
            np.repeat(smooth, counts),
            np.repeat(level, counts),
            np.concatenate([np.arange(count, dtype=np.int32) for count in counts]),
        ],
        names=["kind", "level", "position"],
        verify_integrity=False,
    )
    return _with_period(index, "coefficient", np.repeat(period_of(level + 1, 1 - smooth), counts))


@lru_cache(maxsize=8)
def packet_coordinates(nodes: tuple[Node, ...]) -> xr.Coordinates:
    """`level`, `band` and `period` for these nodes."""
    level, band = np.array(nodes).T
    index = pd.MultiIndex.from_arrays([level, band], names=["level", "band"])
    return _with_period(index, "packet", period_of(level, band))


def _with_period(index: pd.MultiIndex, dim: str, period: Array) -> xr.Coordinates:
    period.flags.writeable = False  # shared by every result of this shape
    coords = xr.Coordinates.from_pandas_multiindex(index, dim)
    return coords.assign(period=(dim, period, PERIOD_ATTRS))

"""The coordinates of labelled coefficients, including the record of the transform that made them.

That record lets `inverse` and the models use coefficients without being told the settings again.
"""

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
from bayeswave.time.axis import index_unit
from bayeswave.time.series import Series
from bayeswave.wavelets.decimated import BOUNDARIES, level_sizes
from bayeswave.wavelets.filters import WaveletFilters, WaveletLike, get_wavelet
from bayeswave.wavelets.packets import Node, delays, period_of

#: The attributes of every `period` coordinate.
PERIOD_ATTRS = {"units": "time steps"}


@dataclass(frozen=True, eq=False)
class TransformLayout:
    """The settings of a discrete transform, and the time index of the series that it was given.

    The coefficients carry it as JSON in the scalar coordinate `transform`, because coordinates
    survive arithmetic in xarray. `kind` is "dwt", "modwt", "mra" or "nwpt".
    """

    kind: str
    wavelet: WaveletFilters
    levels: int
    boundary: str
    align: bool
    index: pd.Index

    @classmethod
    def from_arguments(
        cls,
        kind: str,
        series: Series,
        wavelet: WaveletLike,
        levels: int | None,
        boundary: str,
        align: bool = False,
    ) -> "TransformLayout":
        """Check a transform's arguments against the series, and choose the default depth."""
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
    def of(cls, coefficients: Any) -> "TransformLayout":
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
        wavelet = get_wavelet(record.pop("wavelet"))
        index = decode_index(record.pop("index"))
        return cls(wavelet=wavelet, index=index, **record)

    @property
    def rows(self) -> int:
        """The length of the series."""
        return len(self.index)

    @property
    def reach(self) -> int:
        """The number of earlier rows on which a coefficient of the deepest level depends."""
        return self.wavelet.reach(self.levels)

    @cached_property
    def sizes(self) -> Array:
        """The length of the series, followed by the number of decimated details at each level."""
        return level_sizes(self.rows, self.wavelet.width, self.levels, self.boundary)

    def shifts(self, nodes: tuple[Node, ...]) -> Array:
        """The number of rows by which each node is moved back in time: 0 unless `align`."""
        return delays(self.wavelet, nodes) if self.align else np.zeros(len(nodes), dtype=np.int64)

    def to_coordinate(self) -> xr.Variable:
        """Encode the layout as the `transform` coordinate, which the method `of` reads back."""
        record = {
            "kind": self.kind,
            "wavelet": self.wavelet.spec,
            "levels": self.levels,
            "boundary": self.boundary,
            "align": self.align,
            "index": encode_index(self.index),
        }
        return transform_coordinate(record)


def transform_coordinate(record: dict[str, Any]) -> xr.Variable:
    """Encode a transform's settings as a scalar coordinate that holds JSON."""
    return xr.Variable((), np.array(json.dumps(record), dtype=object))


def choose_levels(levels: int | None, wavelet: WaveletFilters, series: Series) -> int:
    """Check that the series allows this depth. None means the deepest level whose filter fits."""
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
    deepest = rows.bit_length() - 1
    if levels > deepest:
        raise InputError(
            f"levels={levels} is too deep: {series.argument} has {shape}, with time along the "
            f"first axis, which allows at most {deepest} levels."
        )
    return int(levels)


def level_coordinates(levels: int) -> dict[str, Any]:
    """The coordinate `level`, which counts from 1, and each level's `period` in time steps."""
    level = np.arange(1, levels + 1)
    return {"level": level, "period": ("level", period_of(level), PERIOD_ATTRS)}


def level_coordinates_with_duration(levels: int, index: pd.Index) -> dict[str, Any]:
    """The `level_coordinates`, and each level's `duration`: its period in the index's units."""
    periods = period_of(np.arange(1, levels + 1))
    return level_coordinates(levels) | {"duration": duration_coordinate("level", periods, index)}


def duration_coordinate(dim: str, periods: Array, index: pd.Index) -> tuple[str, Array, Any]:
    """Convert periods in time steps into a coordinate along `dim`, in a unit such as days."""
    step_length, unit = index_unit(index, float(np.median(periods)))
    return dim, periods * step_length, {"units": unit}


@lru_cache(maxsize=4)
def coefficient_coordinates(sizes: tuple[int, ...]) -> xr.Coordinates:
    """The `kind`, `level`, `position` and `period` of each coefficient of a DWT.

    `sizes` holds the number of details at each level, finest first.
    """
    levels = len(sizes)
    # These three have an entry for the details of each level, and a last entry for the smooth.
    counts = [*sizes, sizes[-1]]
    level_codes = np.array([*range(levels), levels - 1], dtype=np.int8)
    kind_codes = np.array([0] * levels + [1], dtype=np.int8)
    index = pd.MultiIndex(
        levels=[["detail", "smooth"], np.arange(1, levels + 1), pd.RangeIndex(max(sizes))],
        codes=[
            np.repeat(kind_codes, counts),
            np.repeat(level_codes, counts),
            np.concatenate([np.arange(count, dtype=np.int32) for count in counts]),
        ],
        names=["kind", "level", "position"],
        verify_integrity=False,
    )
    bands = 1 - kind_codes  # a detail is band 1 of its level, and the smooth is band 0
    return _with_period(index, "coefficient", np.repeat(period_of(level_codes + 1, bands), counts))


@lru_cache(maxsize=8)
def packet_coordinates(nodes: tuple[Node, ...]) -> xr.Coordinates:
    """The `level`, `band` and `period` of each node, along the dimension `packet`."""
    level, band = np.array(nodes).T
    index = pd.MultiIndex.from_arrays([level, band], names=["level", "band"])
    return _with_period(index, "packet", period_of(level, band))


def _with_period(index: pd.MultiIndex, dim: str, period: Array) -> xr.Coordinates:
    """Make coordinates along `dim` from the levels of `index`, and add `period` to them."""
    period.flags.writeable = False  # the caches share it between all results of this shape
    coords = xr.Coordinates.from_pandas_multiindex(index, dim)
    return coords.assign(period=(dim, period, PERIOD_ATTRS))

"""Any input as one kind of object: float64 values over (time, channel) on a regular index."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError, UnevenTimesError, warn
from bayeswave.core.floats import as_floats
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.axis import complete, describe_rows, describe_stamp
from bayeswave.time.stamps import as_time_index
from bayeswave.time.tables import with_time_index

# The root of the largest float, with room for a sum of many squares.
_LARGEST = 1e145


@storable
@dataclass(frozen=True, eq=False)
class Series:
    """A checked input.

    Attributes
    ----------
    values
        (time, channel), with NaN at gaps.
    index
        A regular time axis, with absent stamps put back.
    channels
        One label per column: a string or an integer.
    argument
        The name of the argument it came from, for messages.
    flat
        Whether the input had one dimension.
    named, stamped
        Whether the user gave the channel labels, and the index.
    """

    values: Array
    index: pd.Index
    channels: tuple[Any, ...]
    argument: str
    flat: bool
    named: bool
    stamped: bool
    units: str | None = None

    def __len__(self) -> int:
        return len(self.index)

    @property
    def column(self) -> Array:
        """The first channel."""
        return self.values[:, 0]

    @property
    def label(self) -> str:
        """What to write on a plot's axis."""
        name = str(self.channels[0]) if self.named and len(self.channels) == 1 else self.argument
        return f"{name} ({self.units})" if self.units else name

    @property
    def names(self) -> list[str]:
        """What to call each channel in a term: its own name, or x, or x0, x1, ..."""
        if self.named:
            return [str(channel) for channel in self.channels]
        return [self.argument + (str(c) if len(self.channels) > 1 else "") for c in self.channels]

    def describe(self, channel: int) -> str:
        """One channel, for a message."""
        if self.flat:
            return self.argument
        return f"{self.argument} (channel {self.channels[channel]!r})"

    def facts(self) -> dict[str, Any]:
        """The lines of a summary that describe the series."""
        first, last = describe_stamp(self.index[0]), describe_stamp(self.index[-1])
        facts: dict[str, Any] = {"rows": f"{len(self):,}, from {first} to {last}"}
        if len(self.channels) > 1:
            facts["channels"] = len(self.channels)
        gaps = int(np.isnan(self.values).sum())
        return facts | ({"missing values": gaps} if gaps else {})

    def refuse(self, flagged: Array, fault: str, remedy: str) -> None:
        """Raise an InputError that says where, if any cell of (time, channel) is flagged."""
        if flagged.any():
            channel = int(np.argmax(flagged.any(axis=0)))
            where = describe_rows(self.index, flagged[:, channel])
            raise InputError(f"{self.describe(channel)} {fault} at {where}. {remedy}")

    def require_rows(self, minimum: int, purpose: str) -> None:
        """Refuse a channel with fewer than `minimum` observed values."""
        counts = np.sum(~np.isnan(self.values), axis=0)
        channel = int(np.argmin(counts))
        if counts[channel] == 0:
            raise InputError(
                f"{self.describe(channel)} has no observed value: all are missing. "
                "Leave it out, or check how it was read."
            )
        if counts[channel] < minimum:
            raise InputError(
                f"{self.describe(channel)} has too few rows: {counts[channel]} observed, and "
                f"{purpose} needs {minimum}. Give a longer series, with time down the rows."
            )

    def require_squarable(self) -> None:
        """Refuse values whose sums of squares would overflow, or vanish as if constant."""
        self.refuse(
            np.abs(self.values) > _LARGEST,
            f"is above {_LARGEST:g} in size",
            "Replace codes for missing with NaN, or change the units.",
        )
        largest = np.abs(np.nan_to_num(self.values)).max(axis=0)
        tiny = (largest > 0) & (largest < 1 / _LARGEST)
        if tiny.any():
            raise InputError(
                f"{self.describe(int(np.argmax(tiny)))} is below {1 / _LARGEST:g} in size "
                "throughout. Change the units."
            )

    def require_variation(self) -> None:
        """Refuse a constant channel."""
        constant = np.nanmax(self.values, axis=0) == np.nanmin(self.values, axis=0)
        if constant.any():
            raise InputError(
                f"{self.describe(int(np.argmax(constant)))} is constant, so nothing can be "
                "learned from it. Leave it out, or give a stretch in which it varies."
            )

    def require_complete(self) -> None:
        """Refuse gaps."""
        self.refuse(
            np.isnan(self.values),
            "has missing values (NaN or absent time stamps)",
            "Fill the gaps first (bw.Imputer), or use a Bayesian method, which handles them.",
        )

    @property
    def spread(self) -> Array:
        """Each channel's sd: exactly zero if it is constant."""
        varies = np.nanmax(self.values, axis=0) > np.nanmin(self.values, axis=0)
        return np.nanstd(self.values, axis=0) * varies

    def standardised(self) -> Array:
        """The values with zero mean and unit variance; a constant channel becomes zero."""
        seen = ~np.isnan(self.values)
        counts = np.maximum(seen.sum(axis=0), 1)
        centred = self.values - np.nansum(self.values, axis=0) / counts
        size = np.sqrt(np.nansum(centred**2, axis=0) / counts)
        return centred / np.where(
            size > 1e-14 * np.abs(np.nan_to_num(self.values)).max(0), size, np.inf
        )

    def interpolated(self) -> Array:
        """The values with straight lines across the gaps, and level beyond the ends."""
        return interpolate(self.values)

    def positions(self, channels: Any, most: int) -> list[int]:
        """The columns of the named channels, or else the first `most`."""
        if channels is None:
            return list(range(min(most, len(self.channels))))
        wanted = [channels] if np.ndim(channels) == 0 else list(channels)
        if absent := [name for name in wanted if name not in self.channels]:
            raise InputError(f"There is no channel {absent[0]!r}. Use: {list(self.channels)}.")
        return [self.channels.index(name) for name in wanted]

    def with_values(self, values: Array) -> "Series":
        """The same labels on other values."""
        return replace(self, values=values.reshape(len(self), -1))

    def rows(self, rows: slice) -> "Series":
        """A stretch of the series."""
        return replace(self, values=self.values[rows], index=self.index[rows])


def interpolate(values: Array) -> Array:
    """Straight lines across the gaps of (time, ...), level beyond the ends; zeros if all is gap."""
    out, time = np.zeros(values.shape), np.arange(len(values))
    for column, target in zip(
        values.reshape(len(time), -1).T, out.reshape(len(time), -1).T, strict=True
    ):
        if (seen := ~np.isnan(column)).any():
            target[:] = np.interp(time, time[seen], column[seen])
    return out


def gap_lengths(values: Array) -> Array:
    """Over (time, channel): the length of the gap that each cell lies in, or 0."""
    missing = np.isnan(values)
    runs = np.cumsum(~missing, axis=0)
    return np.column_stack(
        [np.bincount(r, m)[r] * m for r, m in zip(runs.T, missing.T, strict=True)]
    ).astype(int)


def as_series(data: SeriesLike, argument: str, *, single: bool = False) -> Series:
    """Check an input and take a private copy of it. With `single`, allow one channel only."""
    series = view_series(with_time_index(data, argument, True) if single else data, argument)
    if single and len(series.channels) != 1:
        raise InputError(
            f"{argument} has {len(series.channels)} columns, but must be one series. "
            "Choose a column."
        )
    series.refuse(np.isinf(series.values), "has infinite values", "Replace them with NaN.")
    return replace(series, values=as_floats(series.values))


def as_uneven_series(data: SeriesLike, argument: str) -> Series:
    """One series whose stamps may repeat or be on no calendar. Its rows are sorted by them."""
    raw, stamps, labels, units = _unwrap(with_time_index(data, argument, True), argument)
    index = as_time_index(stamps, argument)
    if index.dtype.kind == "f" and np.isinf(index).any():
        raise InputError(f"{argument} has an infinite time. Drop that row.")
    table = pd.DataFrame(raw.reshape(len(raw), -1), columns=labels)
    series, order = as_series(table, argument, single=True), index.argsort(kind="stable")
    return replace(series, values=series.values[order], index=index[order], units=units)


def view_series(data: SeriesLike, argument: str) -> Series:
    """Like `as_series`, but the values may be the caller's own memory, and are not inspected."""
    if isinstance(data, Series):
        return data
    with np.errstate(invalid="ignore"):  # widening a signalling NaN
        raw, index, labels, units = _unwrap(data, argument)
    if raw.ndim not in (1, 2):
        raise InputError(
            f"{argument} has {raw.ndim} dimensions. Give one (time) or two (time, channel)."
        )
    if raw.size == 0:
        raise InputError(f"{argument} is empty. Give at least one row and one column.")
    flat = raw.ndim == 1
    raw = raw.reshape(len(raw), -1)
    channels = tuple(range(raw.shape[1])) if labels is None else _labels(labels, argument)
    values = _numbers(raw, argument, None if flat else channels)
    if index is None:
        grid, rows = pd.RangeIndex(len(values)), None
    else:
        values, grid, rows = _on_a_calendar(values, as_time_index(index, argument), argument)
    if rows is not None:
        check_memory(len(grid) * len(channels), f"{argument} with its gaps", "Split the series")
        spread = np.full((len(grid), len(channels)), np.nan)
        spread[rows] = values
        values = spread
    return Series(
        values, grid, channels, argument, flat, labels is not None, index is not None, units
    )


def _on_a_calendar(
    values: Array, index: pd.Index, argument: str
) -> tuple[Array, pd.Index, Array | None]:
    """The values, their grid and their rows on it. Empty rows that spoil the grid are dropped."""
    try:
        return values, *complete(index, argument)
    except UnevenTimesError:
        empty = np.isnan(values).all(axis=1)
        if not empty.any() or empty.all():
            raise
    grid, rows = complete(index[~empty], argument)
    astray = empty & (~index.isin(grid) | index.duplicated(keep=False))
    warn(
        f"{argument} has rows without values off its time step, as a logger's events are, at "
        f"{describe_rows(index, astray)}. They are left out."
    )
    return values[~empty], grid, rows


def _unwrap(data: Any, argument: str) -> tuple[Array, pd.Index | None, Any, str | None]:
    """The values, index, channel labels and units of any container."""
    if isinstance(data, xr.Dataset):
        if not data.data_vars:
            raise InputError(f"{argument} is empty. Give at least one variable.")
        data = data.to_dataarray("channel").transpose(..., "channel")
    if isinstance(data, xr.DataArray):
        data = time_first(data)
        indexes = [data.indexes.get(dim) for dim in data.dims] or [None]
        name = None if data.name is None else [data.name]
        labels = indexes[1] if data.ndim == 2 else name
        return data.to_numpy(), indexes[0], labels, _units(data)
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{argument} does not form a table: {error}.") from error
    data = with_time_index(data, argument)
    if isinstance(data, pd.DataFrame):
        named = not isinstance(data.columns, pd.RangeIndex)
        return data.to_numpy(), data.index, data.columns if named else None, _units(data)
    if isinstance(data, pd.Series):
        return data.to_numpy(), data.index, None if data.name is None else [data.name], _units(data)
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan), None, None, None
    if isinstance(data, list | tuple) and data and isinstance(data[0], pd.Series | xr.DataArray):
        raise InputError(
            f"{argument} is a list of series. Join them as the columns of one table, "
            "for example with pandas.concat(series, axis=1)."
        )
    try:
        return np.asarray(data), None, None, None
    except ValueError as error:
        raise InputError(f"{argument} has rows of different lengths. Pad them with NaN.") from error


def time_first(data: xr.DataArray) -> xr.DataArray:
    """Put the time dimension first: the one named "time", or else the one that holds dates."""
    dated = [
        dim
        for dim in data.dims
        if dim == "time"
        or isinstance(data.indexes.get(dim), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)
    ]
    return data.transpose(dated[0], ...) if dated else data


def _units(data: Any) -> str | None:
    units = data.attrs.get("units")
    return units if isinstance(units, str) else None


def _labels(labels: Any, argument: str) -> tuple[Any, ...]:
    whole = all(isinstance(label, int | np.integer) for label in labels)
    channels = tuple(int(label) if whole else str(label) for label in labels)
    if len(set(channels)) < len(channels):
        twice = next(label for label in channels if channels.count(label) > 1)
        raise InputError(f"{argument} has two columns named {twice!r}. Rename one.")
    return channels


def _numbers(raw: Array, argument: str, channels: tuple[Any, ...] | None) -> Array:
    if raw.dtype.kind in "fiub":
        return raw if raw.dtype == np.float64 else as_floats(raw)
    if raw.dtype.kind not in "OUST":
        raise InputError(f"{argument} holds {raw.dtype} values. Give real numbers.")
    cells = np.where(pd.isna(raw), np.nan, raw.astype(object))
    values = np.empty(raw.shape)
    for (row, column), cell in np.ndenumerate(cells):
        try:
            values[row, column] = float(cell)
        except (TypeError, ValueError):
            where = argument if channels is None else f"{argument} (channel {channels[column]!r})"
            raise InputError(
                f"{where} holds text or other values that are not numbers: {str(cell)!r} in row "
                f"{row}. Leave the column out, or make it the index if it holds the dates."
            ) from None
    return values

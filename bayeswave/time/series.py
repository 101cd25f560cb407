"""`Series`, the form to which every input is converted: floats over (time, channel)."""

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
from bayeswave.time import containers
from bayeswave.time.axis import complete_index, describe_rows, describe_stamp
from bayeswave.time.stamps import as_time_index
from bayeswave.time.tables import with_time_index

# Values up to this size can be squared, and many such squares summed, without overflow.
_MAX_MAGNITUDE = 1e145
# An sd of no more than this share of a channel's largest absolute value is rounding error.
_NEGLIGIBLE_RELATIVE_SD = 1e-14


@storable
@dataclass(frozen=True, eq=False)
class Series:
    """A validated input on a regular time axis.

    Attributes
    ----------
    values
        Float64 values over (time, channel), with NaN at gaps.
    index
        The time axis, sorted and with absent stamps filled in.
    channels
        One label per column: a string or an integer.
    argument
        The name of the argument that it was given as, for messages.
    flat
        Whether the input had one dimension.
    named
        Whether the user gave the channel labels. If not, they are 0, 1, ...
    stamped
        Whether the input had an index. If not, `index` counts the rows from 0.
    units
        The input's attribute "units", if it had one.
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
        """The values of the first channel, which for a single series is the only one."""
        return self.values[:, 0]

    @property
    def label(self) -> str:
        """The label for a plot's axis, with the units if they are known."""
        name = str(self.channels[0]) if self.named and len(self.channels) == 1 else self.argument
        return f"{name} ({self.units})" if self.units else name

    @property
    def names(self) -> list[str]:
        """The channels' names. If they have none: the argument's, such as x, or x0, x1, ..."""
        if self.named:
            return [str(channel) for channel in self.channels]
        if len(self.channels) == 1:
            return [self.argument]
        return [f"{self.argument}{channel}" for channel in self.channels]

    def describe(self, channel: int) -> str:
        """Name the channel in this column, for a message."""
        if self.flat:
            return self.argument
        return f"{self.argument} (channel {self.channels[channel]!r})"

    def facts(self) -> dict[str, Any]:
        """Describe the rows, channels and gaps as facts for a summary."""
        first, last = describe_stamp(self.index[0]), describe_stamp(self.index[-1])
        facts: dict[str, Any] = {"rows": f"{len(self):,}, from {first} to {last}"}
        if len(self.channels) > 1:
            facts["channels"] = len(self.channels)
        gaps = int(np.isnan(self.values).sum())
        if gaps:
            facts["missing values"] = gaps
        return facts

    def refuse(self, flagged: Array, fault: str, remedy: str) -> None:
        """Raise an `InputError` if any cell of the mask `flagged`, over (time, channel), is true.

        The message reads "<channel> <fault> at <rows>. <remedy>", for the first flagged channel.
        """
        if flagged.any():
            channel = int(np.argmax(flagged.any(axis=0)))
            where = describe_rows(self.index, flagged[:, channel])
            raise InputError(f"{self.describe(channel)} {fault} at {where}. {remedy}")

    def require_rows(self, minimum: int, purpose: str) -> None:
        """Refuse a channel with fewer than the `minimum` observed values that `purpose` needs."""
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
        """Refuse values so large that sums of squares overflow, or so small that they vanish."""
        self.refuse(
            np.abs(self.values) > _MAX_MAGNITUDE,
            f"is above {_MAX_MAGNITUDE:g} in size",
            "Replace codes for missing with NaN, or change the units.",
        )
        largest = np.abs(np.nan_to_num(self.values)).max(axis=0)
        tiny = (largest > 0) & (largest < 1 / _MAX_MAGNITUDE)
        if tiny.any():
            raise InputError(
                f"{self.describe(int(np.argmax(tiny)))} is below {1 / _MAX_MAGNITUDE:g} in size "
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
        """Refuse a series with missing values."""
        self.refuse(
            np.isnan(self.values),
            "has missing values (NaN or absent time stamps)",
            "Fill the gaps first (bw.Imputer), or use a Bayesian method, which handles them.",
        )

    @property
    def spread(self) -> Array:
        """The sd of each whole channel. It is exactly zero for a constant channel."""
        varies = np.nanmax(self.values, axis=0) > np.nanmin(self.values, axis=0)
        return np.nanstd(self.values, axis=0) * varies

    def standardised(self) -> Array:
        """Return the values with zero mean and unit variance. A constant channel becomes zero."""
        observed = ~np.isnan(self.values)
        counts = np.maximum(observed.sum(axis=0), 1)
        centred = self.values - np.nansum(self.values, axis=0) / counts
        sd = np.sqrt(np.nansum(centred**2, axis=0) / counts)
        largest = np.abs(np.nan_to_num(self.values)).max(axis=0)
        varies = sd > _NEGLIGIBLE_RELATIVE_SD * largest
        return centred / np.where(varies, sd, np.inf)

    def interpolated(self) -> Array:
        """Return the values with their gaps filled by `interpolate`."""
        return interpolate(self.values)

    def positions(self, channels: Any, most: int) -> list[int]:
        """Return the column numbers of one or several channels, or for None the first `most`."""
        if channels is None:
            return list(range(min(most, len(self.channels))))
        wanted = [channels] if np.ndim(channels) == 0 else list(channels)
        absent = [name for name in wanted if name not in self.channels]
        if absent:
            raise InputError(f"There is no channel {absent[0]!r}. Use: {list(self.channels)}.")
        return [self.channels.index(name) for name in wanted]

    def with_values(self, values: Array) -> "Series":
        """Return a series with the same index and labels, but other values."""
        return replace(self, values=values.reshape(len(self), -1))

    def rows(self, rows: slice) -> "Series":
        """Return a slice of the rows as a series."""
        return replace(self, values=self.values[rows], index=self.index[rows])


def interpolate(values: Array) -> Array:
    """Fill the gaps of values over (time, ...) by linear interpolation in time.

    The first and last observed values are carried to the ends. A column with none becomes zero.
    """
    time = np.arange(len(values))
    columns = values.reshape(len(time), -1)
    filled = np.zeros(columns.shape)
    for position, column in enumerate(columns.T):
        observed = ~np.isnan(column)
        if observed.any():
            filled[:, position] = np.interp(time, time[observed], column[observed])
    return filled.reshape(values.shape)


def gap_lengths(values: Array) -> Array:
    """Return the length of the gap that each cell of (time, channel) lies in, or 0 if observed."""
    lengths = []
    for missing in np.isnan(values).T:
        # The count of observed values so far is constant within a gap, so it identifies the gap.
        gap = np.cumsum(~missing)
        lengths.append(np.bincount(gap, weights=missing)[gap] * missing)
    return np.column_stack(lengths).astype(int)


def as_series(data: SeriesLike, argument: str, *, single: bool = False) -> Series:
    """Validate any input, and copy it into a `Series`.

    `argument` names the input in messages. With `single`, it must have exactly one channel.
    """
    if single:
        data = with_time_index(data, argument, single=True)
    series = view_series(data, argument)
    if single and len(series.channels) != 1:
        raise InputError(
            f"{argument} has {len(series.channels)} columns, but must be one series. "
            "Choose a column."
        )
    series.refuse(np.isinf(series.values), "has infinite values", "Replace them with NaN.")
    return replace(series, values=as_floats(series.values))


def as_uneven_series(data: SeriesLike, argument: str) -> Series:
    """Read one series whose stamps may repeat or be irregular. Its index is only sorted."""
    raw = _unwrap(with_time_index(data, argument, single=True), argument)
    index = as_time_index(raw.stamps, argument)
    if index.dtype.kind == "f" and np.isinf(index).any():
        raise InputError(f"{argument} has an infinite time. Drop that row.")
    undated = pd.DataFrame(raw.values.reshape(len(raw.values), -1), columns=raw.labels)
    series = as_series(undated, argument, single=True)
    order = index.argsort(kind="stable")
    return replace(series, values=series.values[order], index=index[order], units=raw.units)


def view_series(data: SeriesLike, argument: str) -> Series:
    """Like `as_series`, but without copying the values or checking them for infinities."""
    if isinstance(data, Series):
        return data
    with np.errstate(invalid="ignore"):  # converting a signalling NaN to float64 would warn
        raw = _unwrap(data, argument)
    if raw.values.ndim not in (1, 2):
        raise InputError(
            f"{argument} has {raw.values.ndim} dimensions. Give one (time) or two (time, channel)."
        )
    if raw.values.size == 0:
        raise InputError(f"{argument} is empty. Give at least one row and one column.")
    flat = raw.values.ndim == 1
    cells = raw.values.reshape(len(raw.values), -1)
    if raw.labels is None:
        channels = tuple(range(cells.shape[1]))
    else:
        channels = containers.channel_labels(raw.labels, argument)
    values = containers.as_numbers(cells, argument, None if flat else channels)
    if raw.stamps is None:
        index = pd.RangeIndex(len(values))
    else:
        values, index = _on_regular_index(values, as_time_index(raw.stamps, argument), argument)
    return Series(
        values,
        index,
        channels,
        argument,
        flat=flat,
        named=raw.labels is not None,
        stamped=raw.stamps is not None,
        units=raw.units,
    )


def _on_regular_index(values: Array, stamps: pd.Index, argument: str) -> tuple[Array, pd.Index]:
    """Sort rows by their stamps and fill absent rows with NaN. Return the values and the index."""
    values, index, rows = _place_rows(values, stamps, argument)
    if rows is None:
        return values, index
    check_memory(len(index) * values.shape[1], f"{argument} with its gaps", "Split the series")
    with_gaps = np.full((len(index), values.shape[1]), np.nan)
    with_gaps[rows] = values
    return with_gaps, index


def _place_rows(
    values: Array, stamps: pd.Index, argument: str
) -> tuple[Array, pd.Index, Array | None]:
    """Return the rows of `values` to keep, followed by the result of `complete_index` for them.

    If the stamps are irregular, rows without any value are dropped, and the rest are tried again.
    """
    try:
        return values, *complete_index(stamps, argument)
    except UnevenTimesError:
        empty = np.isnan(values).all(axis=1)
        if not empty.any() or empty.all():
            raise
    index, rows = complete_index(stamps[~empty], argument)
    off_grid = empty & (~stamps.isin(index) | stamps.duplicated(keep=False))
    warn(
        f"{argument} has rows without values off its time step, as a logger's events are, at "
        f"{describe_rows(stamps, off_grid)}. They are left out."
    )
    return values[~empty], index, rows


def _unwrap(data: Any, argument: str) -> containers.RawInput:
    """Take the values, index, channel labels and units out of any container."""
    if isinstance(data, xr.Dataset):
        data = containers.variables_as_channels(data, argument)
    if isinstance(data, xr.DataArray):
        return containers.unwrap_data_array(time_first(data))
    return containers.unwrap_table(data, argument)


def time_first(data: xr.DataArray) -> xr.DataArray:
    """Move the time dimension to the front: the first that is named "time" or holds dates."""
    time_dims = [
        dim
        for dim in data.dims
        if dim == "time"
        or isinstance(data.indexes.get(dim), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)
    ]
    return data.transpose(time_dims[0], ...) if time_dims else data

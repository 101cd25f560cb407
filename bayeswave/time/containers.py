"""Taking values and labels out of the containers of NumPy, pandas and xarray.

Throughout, `argument` names the input in messages.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.floats import as_floats
from bayeswave.core.typing import Array
from bayeswave.time.tables import with_time_index


class RawInput(NamedTuple):
    """What a container holds, not yet validated. Whatever it lacks is None.

    Attributes
    ----------
    values
        An array of any type and shape, with time along its first axis.
    stamps
        The labels of the rows.
    labels
        The labels of the channels.
    units
        The container's attribute "units".
    """

    values: Array
    stamps: pd.Index | None = None
    labels: Any = None
    units: str | None = None


def variables_as_channels(data: xr.Dataset, argument: str) -> xr.DataArray:
    """Stack the variables of a Dataset along a last dimension, "channel"."""
    if not data.data_vars:
        raise InputError(f"{argument} is empty. Give at least one variable.")
    return data.to_dataarray("channel").transpose(..., "channel")


def unwrap_data_array(data: xr.DataArray) -> RawInput:
    """Unwrap a DataArray whose first dimension is the time."""
    stamps = data.indexes.get(data.dims[0]) if data.ndim else None
    labels = data.indexes.get(data.dims[1]) if data.ndim == 2 else _name_as_labels(data)
    return RawInput(data.to_numpy(), stamps, labels, _units(data))


def unwrap_table(data: Any, argument: str) -> RawInput:
    """Unwrap a table, a dict of columns, a pandas Series, an array or a list."""
    if isinstance(data, dict):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{argument} does not form a table: {error}.") from error
    data = with_time_index(data, argument)
    if isinstance(data, pd.DataFrame):
        labels = None if isinstance(data.columns, pd.RangeIndex) else data.columns
        return RawInput(data.to_numpy(), data.index, labels, _units(data))
    if isinstance(data, pd.Series):
        return RawInput(data.to_numpy(), data.index, _name_as_labels(data), _units(data))
    if isinstance(data, np.ma.MaskedArray):
        return RawInput(np.ma.filled(data.astype(float), np.nan))
    if isinstance(data, list | tuple) and data and isinstance(data[0], pd.Series | xr.DataArray):
        raise InputError(
            f"{argument} is a list of series. Join them as the columns of one table, "
            "for example with pandas.concat(series, axis=1)."
        )
    try:
        return RawInput(np.asarray(data))
    except ValueError as error:
        raise InputError(f"{argument} has rows of different lengths. Pad them with NaN.") from error


def _name_as_labels(data: Any) -> list[Any] | None:
    return None if data.name is None else [data.name]


def _units(data: Any) -> str | None:
    units = data.attrs.get("units")
    return units if isinstance(units, str) else None


def channel_labels(labels: Any, argument: str) -> tuple[Any, ...]:
    """Convert labels to integers if all are integers, and otherwise to text. Refuse duplicates."""
    all_integers = all(isinstance(label, int | np.integer) for label in labels)
    channels = tuple(int(label) if all_integers else str(label) for label in labels)
    if len(set(channels)) < len(channels):
        repeated = next(label for label in channels if channels.count(label) > 1)
        raise InputError(f"{argument} has two columns named {repeated!r}. Rename one.")
    return channels


def as_numbers(raw: Array, argument: str, channels: tuple[Any, ...] | None) -> Array:
    """Convert cells over (time, channel) to float64, without copying if they already are.

    A cell that is no number is refused, with its row and, if `channels` is given, its channel.
    """
    if raw.dtype.kind in "fiub":
        return raw if raw.dtype == np.float64 else as_floats(raw)
    if raw.dtype.kind not in "OUST":  # objects, and NumPy's kinds of text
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

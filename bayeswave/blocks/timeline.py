"""A model's `time` dimension: terms share it, and move with it to new time stamps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, present_value
from bayeswave.core.timeaxis import as_time_index, complete, describe_stamp, extend
from bayeswave.core.typing import Array


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns time stamps into positions, in steps from the first row of the training.

    `grid` is the training's calendar, with absent stamps put back. Stamps on no calendar are their
    own grid, and are placed by the time that has passed.
    """

    grid: pd.Index
    regular: bool

    @classmethod
    def of(cls, index: pd.Index) -> "Clock":
        """For stamps in any order, which may repeat."""
        if index.hasnans:
            raise InputError("The time index has a missing stamp. Drop or date that row.")
        distinct = index.unique().sort_values()
        try:
            return cls(complete(distinct, "time")[0], True)
        except InputError:
            return cls(distinct, False)

    def positions(self, index: pd.Index) -> Array:
        """Of stamps within the training, before it or after it."""
        if _kind(index) != _kind(self.grid):
            raise InputError(
                f"The new time stamps are {_kind(index)}, but the model was built on "
                f"{_kind(self.grid)}. Give the same kind."
            )
        new, known = self._elapsed(index), self._elapsed(self.grid)
        by_time = new * (len(known) - 1) / known[-1]
        if not self.regular:
            return by_time
        ahead = int(by_time.max()) - len(known) + 2
        if ahead > 0:  # months and business days are steps of the calendar, whatever their length
            known = self._elapsed(self.grid.append(extend(self.grid, 2 * ahead)))
        return np.where(new < 0, by_time, np.interp(new, known, np.arange(len(known))))

    def _elapsed(self, index: pd.Index) -> Array:
        first = self.grid[:1]
        if isinstance(index, pd.PeriodIndex):
            index, first = index.to_timestamp(), first.to_timestamp()
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(first.tz)
        passed = index - first[0]
        return np.asarray(passed.total_seconds() if passed.dtype.kind == "m" else passed, float)


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.PeriodIndex):
        return "periods"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "numbers"


def read_index(stamps: Any, argument: str) -> pd.Index:
    """Any list of time stamps as an index."""
    if np.ndim(stamps) != 1 or len(stamps) == 0:
        raise InputError(f"{argument} must be a time index with at least one stamp.")
    return as_time_index(_as_given(stamps), argument)


def _as_given(stamps: Any) -> pd.Index:
    return stamps.to_index() if hasattr(stamps, "to_index") else pd.Index(stamps)


def time_of(model: Any) -> pd.Index | None:
    """The model's time stamps, if it has any."""
    stamps = model.coords.get("time")
    return None if stamps is None else read_index(list(stamps), "The model's time")


def share_dimension(model: Any, dim: str, stamps: Any, name: str) -> None:
    """Give the model this dimension, or check that its own agrees."""
    index = _as_given(stamps)
    if dim not in model.coords:
        model.add_coord(dim, index)
        return
    labels = model.coords[dim]
    length = int(present_value(model.dim_lengths[dim])) if labels is None else len(labels)
    own = index if labels is None else pd.Index(list(labels))
    if length != len(index) or not all(a == b for a, b in zip(own, index, strict=True)):
        theirs = f"{length} rows" if labels is None else _extent(own)
        raise InputError(
            f"{name!r} has {_extent(index)}, but the model's {dim!r} has {theirs}. Give every term "
            f"the same {dim} axis, for example with .sel({dim}=...)."
        )


def _extent(index: pd.Index) -> str:
    return f"{len(index)} rows from {describe_stamp(index[0])} to {describe_stamp(index[-1])}"


def set_time(index: Any, *, model: Any = None) -> None:
    """Move the model's `time` to other stamps. Every `wavelet_function` on it follows.

    `set_coefficients` does this for you. Call it yourself in a model without a `regression`. Any
    ``pm.Data`` of your own over time needs its ``pm.set_data`` too.

    Parameters
    ----------
    index
        The new stamps, any number: within the training's span, before it or after it.
    model
        By default the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If the model has no `time`, or the stamps are of another kind than the training's.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     trend = bw.blocks.wavelet_function("trend", pd.date_range("2020", periods=64))
    ...     bw.blocks.set_time(pd.date_range("2020-03-05", periods=7))
    >>> len(model.coords["time"])
    7
    """
    model, index = pm.modelcontext(model), read_index(index, "index")
    if "time" not in model.coords:
        raise InputError("The model has no `time`. Give wavelet_function a time index.")
    followers = [data for data in model.data_vars if hasattr(data.tag, "bayeswave_places")]
    values = [data.tag.bayeswave_places.at(index) for data in followers]
    model.set_dim("time", len(index), index)
    for data, places in zip(followers, values, strict=True):
        model.set_data(data.name, places)

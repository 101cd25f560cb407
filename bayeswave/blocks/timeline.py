"""A model's `time` dimension: terms share it, and move with it to new time stamps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.term_priors import changed_future
from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError, warn
from bayeswave.core.stack import pm, present_value
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp
from bayeswave.time.clock import Clock, as_given, read_index
from bayeswave.time.series import Series
from bayeswave.time.tables import as_pandas


class _PeriodLabel(str):
    """A period as text, which is the only form in which nutpie takes it."""

    period: pd.Period


def _as_labels(index: pd.Index) -> Any:
    """An index as a model's coordinate."""
    if not isinstance(index, pd.PeriodIndex):
        return index
    labels = [_PeriodLabel(period) for period in index]
    for label, period in zip(labels, index, strict=True):
        label.period = period
    return labels


def _as_stamps(labels: Any) -> pd.Index:
    """The inverse of `_as_labels`."""
    return pd.Index([getattr(label, "period", label) for label in labels])


def time_of(model: Any) -> pd.Index | None:
    """The model's time stamps, if it has any."""
    labels = model.coords.get("time")
    return None if labels is None else read_index(_as_stamps(labels), "The model's time")


def share_dimension(model: Any, dim: str, stamps: Any, name: str) -> None:
    """Give the model this dimension, or check that its own agrees."""
    index = _as_stamps(stamps) if isinstance(stamps, tuple) else as_given(stamps)
    if dim not in model.coords:
        model.add_coord(dim, _as_labels(index))
        return
    labels = model.coords[dim]
    length = _length(model, dim) if labels is None else len(labels)
    own = index if labels is None else _as_stamps(labels)
    if length != len(index) or not all(a == b for a, b in zip(own, index, strict=True)):
        theirs = f"{length} rows" if labels is None else _extent(own)
        raise InputError(
            f"{name!r} has {_extent(index)}, but the model's {dim!r} has {theirs}. Give every term "
            f"the same {dim} axis, for example with .sel({dim}=...)."
        )


def _read_stamps(stamps: Any) -> pd.Index:
    """The argument `index`. Any numbers can be stamps, but a series of them over dates is data."""
    is_dated = isinstance(getattr(stamps, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and getattr(stamps, "ndim", 0) == 1 and stamps.dtype.kind in "fiu":
        raise InputError(
            "index is a series of numbers over dates. Give its .index; or if those numbers are "
            "the times, its .to_numpy()."
        )
    return read_index(stamps, "index")


def _extent(index: pd.Index) -> str:
    return f"{len(index)} rows from {describe_stamp(index[0])} to {describe_stamp(index[-1])}"


@dataclass(frozen=True, eq=False)
class Stamps:
    """Where a term is wanted: its time stamps, their clock, its `dims` and the shape of its groups.

    The term itself lives on the evenly spaced rows of the `grid`.
    """

    index: pd.Index
    clock: Clock
    dims: tuple[str, ...]
    groups: tuple[int, ...]

    @classmethod
    def of(
        cls, name: str, stamps: Any, dims: str | Sequence[str] | None = None, least: int = 2
    ) -> "Stamps":
        """For a term of the current model, from a time index or a number of rows."""
        model, named = (
            pm.modelcontext(None),
            (dims,) if isinstance(dims, str) else tuple(dims or ()),
        )
        if "time" in named[:-1]:
            raise InputError(f"dims is {named}, but must have the time dimension last.")
        if absent := [dim for dim in named[:-1] if dim not in model.coords]:
            raise InputError(
                f"dims names {absent[0]!r}, which the model lacks. Give its labels in "
                "pm.Model(coords=...), and put the time dimension last."
            )
        if np.ndim(stamps):
            index, named = _read_stamps(stamps), named or ("time",)
        else:
            index = _numbered_rows(model, name, stamps, named[-1] if named else None)
        if len((clock := Clock.of(index)).grid) < least:
            raise InputError(f"{name!r} needs at least {least} different time stamps.")
        if np.ndim(stamps):
            share_dimension(model, named[-1], stamps, name)
        return cls(index, clock, named, tuple(_length(model, dim) for dim in named[:-1]))

    @cached_property
    def places(self) -> Array:
        """Each stamp's row on the grid. One that is on no calendar may lie between two."""
        return self.clock.positions(self.index).clip(0, len(self.clock.grid) - 1)

    @property
    def are_on_calendar(self) -> bool:
        """Whether each stamp is a row of the grid."""
        return np.allclose(self.places, self.places.round())

    @property
    def grid(self) -> pd.Index:
        """The stamps' calendar. Without one, as many numbered rows span the same time."""
        return self.clock.grid if self.clock.regular else pd.RangeIndex(len(self.clock.grid))

    def as_series(self) -> Series:
        """A series of zeros on the grid, with which covariates can be aligned."""
        return Series(np.zeros((len(self.grid), 1)), self.grid, (None,), "index", True, False, True)

    def dated(self, x: Any, index: pd.Index | None = None) -> Any:
        """Covariates with one row for each time. Without stamps they take these, or `index`."""
        index, table = self.index if index is None else index, as_pandas(x)
        if isinstance(table, np.ndarray | list):
            table = pd.DataFrame(table) if np.ndim(table) > 1 else pd.Series(table)
        if not isinstance(table, pd.DataFrame | pd.Series):
            return x
        is_numbered = table.index.dtype.kind == "i" and index.dtype.kind not in "if"
        if is_numbered or table.index.equals(pd.RangeIndex(len(index))):
            if len(table) != len(index):
                raise InputError(
                    f"x has {len(table):,} rows and index {len(index):,}. Give both as many, or "
                    "give x time stamps."
                )
            table = table.set_axis(index)
        if not table.index.is_unique:
            rows = pd.DataFrame(table).groupby(level=0)
            if (rows.nunique() > 1).any(axis=None):
                raise InputError(
                    "x has different values at one time stamp, but a term has one value at each. "
                    "Multiply such a covariate by a coefficient of your own, or by a term."
                )
            table = table.groupby(level=0).first()
        return table.sort_index()


def _length(model: Any, dim: str) -> int:
    return int(present_value(model.dim_lengths[dim]))


def _numbered_rows(model: Any, name: str, length: Any, dim: str | None) -> pd.Index:
    """So many rows along any dimension. They take the stamps of the model's `time`."""
    check_count("length", length, 2)
    index = pd.RangeIndex(length)
    if dim is not None and dim not in model.coords:
        model.add_coord(dim, index)
    elif dim is not None and (rows := _length(model, dim)) != length:
        raise InputError(f"{name!r} has {length} rows, but the model's {dim!r} has {rows}.")
    stamps = time_of(model) if dim == "time" else None
    return index if stamps is None else stamps


def set_time(index: Any, x: Any = None, *, model: Any = None) -> None:
    """Move the model's `time` to other stamps. Every term on it follows.

    So does the model of an `AdditiveModel`, with its observations `y`. A `regression` needs new
    rows: give them with `set_coefficients`, which calls this for you. Any ``pm.Data`` of your own
    over time needs its ``pm.set_data`` too.

    Parameters
    ----------
    index
        The new stamps, any number: within the training's span, or after it. A `wavelet_function`
        also takes earlier ones.
    x
        The covariates of any terms that read some: at those stamps, and at all rows between the
        training and them.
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
    model, index = pm.modelcontext(model).root, _read_stamps(index)
    if "time" not in model.coords:
        raise InputError("The model has no `time`. Give its terms a time index.")
    tags = [data.tag for data in model.data_vars]
    followers = [tag.bayeswave_follower for tag in tags if hasattr(tag, "bayeswave_follower")]
    if x is not None and not any(follower.takes_x for follower in followers):
        raise InputError("No term of this model takes x. Leave it out, or use pm.set_data.")
    # All checks come first, so that a refusal leaves the model as it was.
    changes = [follower.prepare(model, index, x) for follower in followers]
    if (name := changed_future(model)) and any(own.goes_beyond(index) for own in followers):
        raise InputError(
            f"The prior of {name} was changed at the training's rows, which says nothing of later "
            "ones. So its term cannot go past the end. Change its scale or its rate instead."
        )
    _warn_of_imputed_variables(model)
    model.set_dim("time", len(index), _as_labels(index))
    for change in changes:
        change()


def _warn_of_imputed_variables(model: Any) -> None:
    """PyMC splits a variable that was observed with NaN in two, and neither part can be resized."""
    for name, dims in model.named_vars_to_dims.items():
        if "time" in dims and f"{name}_unobserved" in model.named_vars:
            warn(
                f"{name} was observed with gaps, and PyMC cannot draw it at other times: it may "
                "even crash. Observe only the rows that have values, and predict a second variable."
            )

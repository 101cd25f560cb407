"""The `time` dimension that the terms of a model share, and `set_time`, which moves it.

A term that depends on time keeps that dependence in ``pm.Data``, and attaches a `TimeUpdater` to
it. `set_time` asks each updater for its data at the new stamps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.term_priors import edited_future_variable
from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError, warn
from bayeswave.core.stack import current_value, pm
from bayeswave.core.typing import Array
from bayeswave.time.axis import describe_stamp
from bayeswave.time.clock import Clock, as_raw_index, read_index
from bayeswave.time.series import Series
from bayeswave.time.tables import as_pandas


class _PeriodLabel(str):
    """A period as text, the only form in which nutpie accepts one. It remembers the `period`."""

    period: pd.Period


def _as_labels(index: pd.Index) -> Any:
    """Convert an index to a model's coordinate, in which periods must be text."""
    if not isinstance(index, pd.PeriodIndex):
        return index
    labels = [_PeriodLabel(period) for period in index]
    for label, period in zip(labels, index, strict=True):
        label.period = period
    return labels


def _as_stamps(labels: Any) -> pd.Index:
    """The inverse of `_as_labels`."""
    return pd.Index([getattr(label, "period", label) for label in labels])


def share_dimension(model: Any, dim: str, stamps: Any, name: str) -> None:
    """Add `dim` to the model with these stamps, or check that the model's `dim` has the same ones.

    `name` is the term's name, for the error message.
    """
    # A tuple is a coordinate that was read from a model.
    index = _as_stamps(stamps) if isinstance(stamps, tuple) else as_raw_index(stamps)
    if dim not in model.coords:
        model.add_coord(dim, _as_labels(index))
        return
    if model.coords[dim] is None:  # the dimension has a length, but no labels
        length = _dim_length(model, dim)
        if length == len(index):
            return
        existing_extent = f"{length} rows"
    else:
        existing = _as_stamps(model.coords[dim])
        if len(existing) == len(index) and all(
            a == b for a, b in zip(existing, index, strict=True)
        ):
            return
        existing_extent = _describe_extent(existing)
    raise InputError(
        f"{name!r} has {_describe_extent(index)}, but the model's {dim!r} has {existing_extent}. "
        f"Give every term the same {dim} axis, for example with .sel({dim}=...)."
    )


def _read_stamps(stamps: Any) -> pd.Index:
    """Check the argument `index`.

    Numbers can be time stamps. But a series of numbers over dates is more likely the user's data,
    given by mistake, and is refused.
    """
    is_dated = isinstance(getattr(stamps, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated and getattr(stamps, "ndim", 0) == 1 and stamps.dtype.kind in "fiu":
        raise InputError(
            "index is a series of numbers over dates. Give its .index; or if those numbers are "
            "the times, its .to_numpy()."
        )
    return read_index(stamps, "index")


def _describe_extent(index: pd.Index) -> str:
    return f"{len(index)} rows from {describe_stamp(index[0])} to {describe_stamp(index[-1])}"


def are_whole_rows(places: Array) -> bool:
    """Whether each of these places is a row of the grid, so that none lies between two rows."""
    return np.allclose(places, places.round())


@dataclass(frozen=True, eq=False)
class Stamps:
    """The time stamps at which a model uses a term.

    The term itself is defined on the evenly spaced rows of `grid`, and is read at `places`.

    Attributes
    ----------
    index
        The stamps in the user's order. They may repeat, or be unevenly spaced.
    clock
        It converts any stamps to positions on the grid.
    dims
        The term's dimensions in the model: those of any groups, and then that of time. They are
        empty for a term that was given a number of rows and no dimension.
    groups
        The lengths of the groups' dimensions.
    """

    index: pd.Index
    clock: Clock
    dims: tuple[str, ...]
    groups: tuple[int, ...]

    @classmethod
    def of(
        cls, name: str, stamps: Any, dims: str | Sequence[str] | None = None, min_rows: int = 2
    ) -> "Stamps":
        """Read the stamps of the term `name`, from a time index or a number of rows.

        The time dimension is added to the current model, or is checked against the model's.
        """
        model = pm.modelcontext(None)
        dims = (dims,) if isinstance(dims, str) else tuple(dims or ())
        group_dims = dims[:-1]
        if "time" in group_dims:
            raise InputError(f"dims is {dims}, but must have the time dimension last.")
        for dim in group_dims:
            if dim not in model.coords:
                raise InputError(
                    f"dims names {dim!r}, which the model lacks. Give its labels in "
                    "pm.Model(coords=...), and put the time dimension last."
                )
        is_index = np.ndim(stamps) > 0
        if is_index:
            index = _read_stamps(stamps)
            dims = dims or ("time",)
        else:
            index = _index_of_length(model, name, stamps, dims[-1] if dims else None)
        clock = Clock.of(index)
        if len(clock.grid) < min_rows:
            raise InputError(f"{name!r} needs at least {min_rows} different time stamps.")
        if is_index:
            share_dimension(model, dims[-1], stamps, name)
        return cls(index, clock, dims, tuple(_dim_length(model, dim) for dim in group_dims))

    @cached_property
    def places(self) -> Array:
        """Each stamp's position on the grid, in rows. Without a calendar it may be fractional."""
        return self.clock.positions(self.index).clip(0, len(self.clock.grid) - 1)

    @property
    def grid(self) -> pd.Index:
        """The stamps' calendar, with any absent stamps put back.

        Stamps on no calendar get one numbered row for each distinct stamp. Those rows span the same
        time, but evenly.
        """
        return self.clock.grid if self.clock.regular else pd.RangeIndex(len(self.clock.grid))

    @property
    def are_model_time(self) -> bool:
        """Whether the stamps are the model's dimension `time`, which `set_time` can move."""
        return self.dims[-1:] == ("time",)

    def end_before(self, index: pd.Index) -> bool:
        """Whether the last of these stamps is earlier than some stamp of `index`."""
        return bool(index.max() > self.clock.grid[-1])

    def as_series(self) -> Series:
        """A series of zeros on the grid, with which covariates can be aligned."""
        return Series(
            values=np.zeros((len(self.grid), 1)),
            index=self.grid,
            channels=(None,),
            argument="index",
            flat=True,
            named=False,
            stamped=True,
        )

    def index_covariates(self, x: Any, index: pd.Index | None = None) -> Any:
        """The covariates `x`, sorted by time and with one row for each distinct stamp.

        If `x` has no stamps of its own, its rows get those of `index`, by default the training's.
        Anything that cannot be read as a pandas table is returned as it is.
        """
        if index is None:
            index = self.index
        table = as_pandas(x)
        if isinstance(table, np.ndarray | list):
            table = pd.DataFrame(table) if np.ndim(table) > 1 else pd.Series(table)
        if not isinstance(table, pd.DataFrame | pd.Series):
            return x
        # An integer index cannot hold the stamps if those are not numbers.
        has_row_numbers = table.index.dtype.kind == "i" and index.dtype.kind not in "if"
        if has_row_numbers or table.index.equals(pd.RangeIndex(len(index))):
            if len(table) != len(index):
                raise InputError(
                    f"x has {len(table):,} rows and index {len(index):,}. Give both as many, or "
                    "give x time stamps."
                )
            table = table.set_axis(index)
        if not table.index.is_unique:
            distinct_values = pd.DataFrame(table).groupby(level=0).nunique()
            if (distinct_values > 1).any(axis=None):
                raise InputError(
                    "x has different values at one time stamp, but a term has one value at each. "
                    "Multiply such a covariate by a coefficient of your own, or by a term."
                )
            table = table.groupby(level=0).first()
        return table.sort_index()


def _dim_length(model: Any, dim: str) -> int:
    return int(current_value(model.dim_lengths[dim]))


def _index_of_length(model: Any, name: str, length: Any, dim: str | None) -> pd.Index:
    """The stamps of a term that was given only its `length`, and perhaps a dimension.

    They are the model's own if `dim` is "time" and has labels, and otherwise row numbers. The
    dimension is added to the model, or is checked against the model's.
    """
    check_count("length", length, 2)
    row_numbers = pd.RangeIndex(length)
    if dim is None:
        return row_numbers
    if dim not in model.coords:
        model.add_coord(dim, row_numbers)
    elif (rows := _dim_length(model, dim)) != length:
        raise InputError(f"{name!r} has {length} rows, but the model's {dim!r} has {rows}.")
    if dim == "time" and model.coords[dim] is not None:
        return read_index(_as_stamps(model.coords[dim]), "The model's time")
    return row_numbers


class TimeUpdater(ABC):
    """Moves a part of a model to new time stamps, for `set_time`.

    It is kept in the tag of a ``pm.Data``, where it survives ``pm.do`` and pickling.
    """

    def attach_to(self, data: Any) -> None:
        """Store the updater on a ``pm.Data``, in place of any earlier one."""
        data.tag.bayeswave_time_updater = self

    @property
    def takes_x(self) -> bool:
        """Whether the term reads covariates."""
        return False

    @abstractmethod
    def goes_beyond(self, index: pd.Index) -> bool:
        """Whether the term must be simulated past the end of the training to reach these stamps."""

    @abstractmethod
    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Check the new stamps and covariates, and return a function that makes the change."""


class DataUpdater(TimeUpdater):
    """An updater that only gives new values to a term's ``pm.Data``."""

    @abstractmethod
    def new_data(self, model: Any, index: pd.Index, x: Any) -> dict[str, Array]:
        """Check the new stamps and covariates, and return each ``pm.Data``'s values by name."""

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """Compute the new data without changing the model, and return a function that sets them."""
        data = self.new_data(model, index, x)

        def set_data() -> None:
            for name, values in data.items():
                model.set_data(name, values)

        return set_data


def set_time(index: Any, x: Any = None, *, model: Any = None) -> None:
    """Move the model's `time` to other stamps, together with every term on that dimension.

    It also moves the model of an `AdditiveModel`, with its observations `y`. A `regression` needs
    new rows: give them with `set_coefficients`, which calls this for you. Any ``pm.Data`` of your
    own over time needs its ``pm.set_data`` too.

    Parameters
    ----------
    index
        The new stamps, any number: within the training's span, or after it. A `wavelet_function`
        also takes earlier ones.
    x
        The covariates, if any term reads some. They must cover the new stamps, and all rows
        between the training and those.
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
    model = pm.modelcontext(model).root
    index = _read_stamps(index)
    if "time" not in model.coords:
        raise InputError("The model has no `time`. Give its terms a time index.")
    tags = [data.tag for data in model.data_vars]
    updaters = [
        tag.bayeswave_time_updater for tag in tags if hasattr(tag, "bayeswave_time_updater")
    ]
    if x is not None and not any(updater.takes_x for updater in updaters):
        raise InputError("No term of this model takes x. Leave it out, or use pm.set_data.")
    # All checks come first, so that a refusal leaves the model as it was.
    changes = [updater.prepare(model, index, x) for updater in updaters]
    name = edited_future_variable(model)
    if name and any(updater.goes_beyond(index) for updater in updaters):
        raise InputError(
            f"The prior of {name} was changed at the training's rows, which says nothing of later "
            "ones. So its term cannot go past the end. Change its scale or its rate instead."
        )
    _warn_of_imputed_variables(model)
    model.set_dim("time", len(index), _as_labels(index))
    for change in changes:
        change()


def _warn_of_imputed_variables(model: Any) -> None:
    """Warn of each variable over time that was observed with NaN.

    PyMC splits such a variable into an observed and an unobserved part, and can resize neither.
    """
    for name, dims in model.named_vars_to_dims.items():
        if "time" in dims and f"{name}_unobserved" in model.named_vars:
            warn(
                f"{name} was observed with gaps, and PyMC cannot draw it at other times: it may "
                "even crash. Observe only the rows that have values, and predict a second variable."
            )

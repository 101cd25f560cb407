"""A model's `time` dimension: terms share it, and move with it to new time stamps."""

from typing import Any

import pandas as pd

from bayeswave.core.clock import as_given, read_index
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, present_value
from bayeswave.core.timeaxis import describe_stamp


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
    length = int(present_value(model.dim_lengths[dim])) if labels is None else len(labels)
    own = index if labels is None else _as_stamps(labels)
    if length != len(index) or not all(a == b for a, b in zip(own, index, strict=True)):
        theirs = f"{length} rows" if labels is None else _extent(own)
        raise InputError(
            f"{name!r} has {_extent(index)}, but the model's {dim!r} has {theirs}. Give every term "
            f"the same {dim} axis, for example with .sel({dim}=...)."
        )


def _extent(index: pd.Index) -> str:
    return f"{len(index)} rows from {describe_stamp(index[0])} to {describe_stamp(index[-1])}"


def set_time(index: Any, x: Any = None, *, model: Any = None) -> None:
    """Move the model's `time` to other stamps. Every `wavelet_function` on it follows.

    So does the model of an `AdditiveModel`, with its observations `y`.

    `set_coefficients` does this for you. Call it yourself in a model without a `regression`. Any
    ``pm.Data`` of your own over time needs its ``pm.set_data`` too.

    Parameters
    ----------
    index
        The new stamps, any number: within the training's span, before it or after it. An
        `AdditiveModel` takes those of its own time step, from its first row on.
    x
        The covariates at those stamps, for an `AdditiveModel` that has any.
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
    model, index = pm.modelcontext(model).root, read_index(index, "index")
    if "time" not in model.coords:
        raise InputError("The model has no `time`. Give wavelet_function a time index.")
    followers = [data for data in model.data_vars if hasattr(data.tag, "bayeswave_places")]
    values = [data.tag.bayeswave_places.at(index) for data in followers]
    others = [data for data in model.data_vars if hasattr(data.tag, "bayeswave_follower")]
    if x is not None and not others:
        raise InputError("No term of this model takes x. Leave it out, or use pm.set_data.")
    # All checks come first, so that a refusal leaves the model as it was.
    changes = [data.tag.bayeswave_follower.prepare(model, index, x) for data in others]
    model.set_dim("time", len(index), _as_labels(index))
    for change in changes:
        change()
    for data, places in zip(followers, values, strict=True):
        model.set_data(data.name, places)

"""A regression on labelled wavelet coefficients, as a term of any PyMC model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.blocks.models import own_dimension
from bayeswave.blocks.sparse_regression import LEARNED_SD, sparse_regression
from bayeswave.blocks.timeline import set_time, share_dimension
from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.wavelets.columns import ColumnLabels, read_columns, refuse_gaps
from bayeswave.wavelets.filters import get_wavelet


@dataclass(frozen=True, eq=False)
class _Training:
    """The columns that a term was built on, and how they were standardised."""

    labels: ColumnLabels
    centre: Array
    scale: Array

    def standardised(self, values: Array) -> Array:
        return (values - self.centre[:, None]) / self.scale[:, None]


@dataclass(frozen=True, eq=False)
class _Follower:
    """What `set_time` calls. At other stamps than those of its `rows`, a design is infinite.

    That marks it as unknown, and the term then refuses to be computed.
    """

    data_name: str
    index: pd.Index
    rows: Array
    takes_x = False

    def goes_beyond(self, index: pd.Index) -> bool:
        """A regression draws nothing afresh."""
        return False

    def prepare(self, model: Any, index: pd.Index, x: Any) -> Callable[[], None]:
        """The function that moves the model to these stamps."""
        rows = np.full((len(self.rows), len(index)), np.inf)  # PyMC would mask a NaN
        if index.equals(self.index):
            rows = self.rows
        elif self.index.is_unique and index.isin(self.index).all():
            rows = self.rows[:, self.index.get_indexer(index)]
        return lambda: model.set_data(self.data_name, rows)


def regression(
    name: str,
    coefficients: xr.DataArray | xr.Dataset,
    *,
    expected_size: float = 4,
    sd: Any = None,
    prior: str = "spike_and_slab",
) -> Any:
    """A sum of wavelet coefficients times their effects, of which most are zero or near it.

    Each column is centred and scaled, so add an intercept of your own. The model gains the `time`
    coordinate if it lacks one. `effects` and `response` read the result, and `set_coefficients`
    predicts.

    Parameters
    ----------
    name
        The term's name in the model and the trace.
    coefficients
        What `nwpt` or `modwt` returns, or a selection from it, for one channel or many. A `modwt`
        gives each detail and the smooth.
    expected_size
        How many columns the prior expects to matter. It is capped at half of them.
    sd
        The typical size of an effect that matters, for one sd of its column: a number, or a random
        variable. By default it is learned, as ``{name}_sd``.
    prior
        ``"spike_and_slab"``; or ``"horseshoe"`` or ``"normal"``, which NUTS samples.

    Returns
    -------
    TensorVariable
        The term over `time`.

    Raises
    ------
    InputError
        If the coefficients have gaps, or their time axis disagrees with the model's.

    Examples
    --------
    >>> import pymc as pm
    >>> packets = bw.nwpt(np.sin(np.arange(100.0) ** 2), levels=3, boundary="causal")
    >>> with pm.Model() as model:
    ...     load = bw.blocks.regression("load", packets, sd=0.5)
    >>> model.free_RVs
    [load_included, load_slab]
    """
    check_choice("prior", prior, ("spike_and_slab", *_CONTINUOUS))
    check_number("expected_size", expected_size, above=0)
    if not isinstance(sd, pytensor.graph.basic.Variable):
        check_number("sd", sd, above=0, optional=True)
    values, index, labels = read_columns(coefficients, "coefficients")
    refuse_gaps(values, index, "coefficients")
    share_dimension(pm.modelcontext(None), "time", index, name)
    # A column that is constant but for rounding becomes zero, and its effect keeps its prior.
    varies = values.std(axis=1) > 1e-12 * np.abs(values).max(axis=1)
    training = _Training(labels, values.mean(axis=1), np.where(varies, values.std(axis=1), np.inf))
    dim = _add_labels(name, labels)
    design = pm.Data(f"{name}_design", training.standardised(values), dims=(dim, "time"))
    design.tag.bayeswave_training = training
    design.tag.bayeswave_follower = _Follower(design.name, index, design.get_value())
    lacks_rows = f"{name!r} has no rows at the model's time. Call bw.blocks.set_coefficients."
    design = pytensor.raise_op.CheckAndRaise(InputError, lacks_rows)(
        design, ~pt.isinf(design[0, 0])
    )
    pm.Data(f"{name}_column_sd", training.scale, dims=dim)
    pm.Data(f"{name}_wavelet_taps", np.array(get_wavelet(labels.wavelet).taps))
    pm.Data(f"{name}_is_aligned", int(labels.align))
    share = min(expected_size / len(labels), 0.5)
    if prior == "spike_and_slab":
        return pm.Deterministic(name, sparse_regression(name, design, dim, share, sd), dims="time")
    if sd is None:
        sd = pm.LogNormal(f"{name}_sd", **vars(LEARNED_SD))
    return pm.Deterministic(name, _CONTINUOUS[prior](name, share, sd, dim) @ design, dims="time")


def _horseshoe(name: str, share: float, sd: Any, dim: str) -> Any:
    """The regularised horseshoe of Piironen and Vehtari (2017), whose large effects have this sd.

    With the overall scale at `share`, about that share of the columns escapes the shrinkage.
    """
    overall = pm.HalfNormal(f"{name}_overall_scale", share)
    local = overall * pm.HalfCauchy(f"{name}_local_scale", 1, dims=dim)
    unit = pm.Normal(f"{name}_unit", dims=dim)
    return pm.Deterministic(f"{name}_effect", sd * unit * local / pt.sqrt(1 + local**2), dims=dim)


def _normal(name: str, share: float, sd: Any, dim: str) -> Any:
    """A ridge prior, with the same total variance as the spike and slab."""
    unit = pm.Normal(f"{name}_unit", dims=dim)
    return pm.Deterministic(f"{name}_effect", sd * np.sqrt(share) * unit, dims=dim)


_CONTINUOUS = {"horseshoe": _horseshoe, "normal": _normal}


def _add_labels(name: str, labels: ColumnLabels) -> str:
    """Add the columns' dimension, and return its name.

    Their labels go into ``pm.Data``, which reaches the trace. A MultiIndex would break it.
    """
    dim, table = own_dimension(f"{name}_column", labels.names()), labels.table()
    for label in ("level", "band"):
        pm.Data(f"{name}_{label}", table[label].to_numpy(), dims=dim)
    if not labels.flat:
        positions = np.arange(len(labels.channels))
        pm.Data(f"{name}_sources", positions, dims=own_dimension(f"{name}_source", labels.channels))
        pm.Data(f"{name}_channel", np.repeat(positions, len(labels.nodes)), dims=dim)
    return dim


def set_coefficients(
    name: str, coefficients: xr.DataArray | xr.Dataset, *, model: Any = None
) -> None:
    """Give a `regression` new rows, as ``pm.set_data`` does. They are scaled as the training was.

    The model's `time` becomes theirs, and every other term on it follows. With several
    regressions, call this for each.

    Parameters
    ----------
    name
        The term's name.
    coefficients
        Any number of rows, from the same transform as in training.
    model
        By default the model of the enclosing ``with`` block.

    Raises
    ------
    InputError
        If they have gaps, or another wavelet, other levels or other channels than the training.

    Examples
    --------
    >>> import pymc as pm
    >>> packets = bw.nwpt(np.sin(np.arange(100.0) ** 2), levels=3, boundary="causal")
    >>> with pm.Model() as model:
    ...     load = bw.blocks.regression("load", packets.isel(time=slice(97)))
    ...     bw.blocks.set_coefficients("load", packets.isel(time=slice(97, None)))
    >>> model.coords["time"]
    (97, 98, 99)
    """
    model = pm.modelcontext(model)
    design = model.root.named_vars.get(model.name_for(f"{name}_design"))
    if not hasattr(getattr(design, "tag", None), "bayeswave_training"):
        raise InputError(f"The model has no regression named {name!r}.")
    training = design.tag.bayeswave_training
    values, index, _ = read_columns(coefficients, "coefficients", training.labels)
    refuse_gaps(values, index, "coefficients")
    set_time(index, model=model)
    model.set_data(design.name, rows := training.standardised(values))
    design.tag.bayeswave_follower = _Follower(design.name, index, rows)

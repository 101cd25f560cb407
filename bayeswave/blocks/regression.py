"""A regression on labelled wavelet coefficients, as a term of any PyMC model.

    term[t] = the sum over columns k of effect[k] * (column[k, t] - mean[k]) / sd[k]

The means and sds are those of the training. `regression_answers` reads the effects from a trace.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.blocks.models import add_term_dimension
from bayeswave.blocks.sparse_regression import EFFECT_SD_PRIOR, sparse_regression
from bayeswave.blocks.timeline import DataUpdater, set_time, share_dimension
from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.wavelets.columns import ColumnLabels, read_columns, refuse_gaps
from bayeswave.wavelets.filters import get_wavelet

# A column whose sd is under this share of its largest absolute value is constant but for rounding.
_CONSTANT_SD_SHARE = 1e-12
# The prior never expects a larger share of the columns to matter.
_MAX_INCLUDED_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class _TrainingColumns:
    """The labels of the columns that a regression was built on, and each one's mean and sd."""

    labels: ColumnLabels
    mean: Array
    sd: Array

    @classmethod
    def of(cls, values: Array, labels: ColumnLabels) -> "_TrainingColumns":
        """Measure columns over (column, time).

        A constant column gets an infinite sd. It is then standardised to zero, and its effect keeps
        its prior.
        """
        sd = values.std(axis=1)
        varies = sd > _CONSTANT_SD_SHARE * np.abs(values).max(axis=1)
        return cls(labels, values.mean(axis=1), np.where(varies, sd, np.inf))

    def standardised(self, values: Array) -> Array:
        return (values - self.mean[:, None]) / self.sd[:, None]


@dataclass(frozen=True, eq=False)
class _RegressionDesignUpdater(DataUpdater):
    """Moves a regression's design, the ``pm.Data`` `design_name`, among the rows that it has.

    `design` holds those rows over (column, time), at the stamps `index`. If any other stamp is
    asked for, the whole design becomes infinite. That marks it as unknown, and the term raises an
    error if it is computed before `set_coefficients` has supplied the rows.
    """

    design_name: str
    index: pd.Index
    design: Array

    def goes_beyond(self, index: pd.Index) -> bool:
        return False  # a regression simulates nothing

    def new_data(self, model: Any, index: pd.Index, x: Any) -> dict[str, Array]:
        if index.equals(self.index):
            design = self.design
        elif self.index.is_unique and index.isin(self.index).all():
            design = self.design[:, self.index.get_indexer(index)]
        else:
            design = np.full((len(self.design), len(index)), np.inf)  # PyMC would mask a NaN
        return {self.design_name: design}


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
    coordinate if it lacks one. `effects` and `response` read the result. To predict, give new rows
    with `set_coefficients`.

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
    check_choice("prior", prior, ("spike_and_slab", *_CONTINUOUS_PRIORS))
    check_number("expected_size", expected_size, above=0)
    if not isinstance(sd, pytensor.graph.basic.Variable):
        check_number("sd", sd, above=0, optional=True)
    values, index, labels = read_columns(coefficients, "coefficients")
    refuse_gaps(values, index, "coefficients")
    share_dimension(pm.modelcontext(None), "time", index, name)
    training = _TrainingColumns.of(values, labels)
    dim = _add_column_labels(name, labels)
    design = _add_design(name, training, values, index, dim)
    # `response` needs these three, and has only the trace to find them in.
    pm.Data(f"{name}_column_sd", training.sd, dims=dim)
    pm.Data(f"{name}_wavelet_taps", np.array(get_wavelet(labels.wavelet).taps))
    pm.Data(f"{name}_is_aligned", int(labels.align))

    share = min(expected_size / len(labels), _MAX_INCLUDED_SHARE)
    if prior == "spike_and_slab":
        return pm.Deterministic(name, sparse_regression(name, design, dim, share, sd), dims="time")
    if sd is None:
        sd = pm.LogNormal(f"{name}_sd", **vars(EFFECT_SD_PRIOR))
    effect = _CONTINUOUS_PRIORS[prior](name, share, sd, dim)
    return pm.Deterministic(name, effect @ design, dims="time")


def _add_design(
    name: str, training: _TrainingColumns, values: Array, index: pd.Index, dim: str
) -> Any:
    """Add the standardised columns as ``pm.Data`` over (column, time).

    The tensor that is returned raises `InputError` if it is computed while its rows are unknown.
    """
    design = pm.Data(f"{name}_design", training.standardised(values), dims=(dim, "time"))
    design.tag.bayeswave_training = training
    _RegressionDesignUpdater(design.name, index, design.get_value()).attach_to(design)
    message = f"{name!r} has no rows at the model's time. Call bw.blocks.set_coefficients."
    is_known = ~pt.isinf(design[0, 0])
    return pytensor.raise_op.CheckAndRaise(InputError, message)(design, is_known)


def _add_horseshoe_effects(name: str, share: float, sd: Any, dim: str) -> Any:
    """Add effects with the regularised horseshoe prior of Piironen and Vehtari (2017).

        effect[k] ~ Normal(0, sd * s[k] / sqrt(1 + s[k]^2)),    s[k] = overall * local[k]

    Large effects thus have the prior sd `sd`. With the overall scale near `share`, about that share
    of the columns escapes the shrinkage.
    """
    overall = pm.HalfNormal(f"{name}_overall_scale", share)
    scale = overall * pm.HalfCauchy(f"{name}_local_scale", 1, dims=dim)
    unit = pm.Normal(f"{name}_unit", dims=dim)
    return pm.Deterministic(f"{name}_effect", sd * unit * scale / pt.sqrt(1 + scale**2), dims=dim)


def _add_normal_effects(name: str, share: float, sd: Any, dim: str) -> Any:
    """Add effects with a ridge prior, whose variance ``share * sd^2`` is the spike and slab's."""
    unit = pm.Normal(f"{name}_unit", dims=dim)
    return pm.Deterministic(f"{name}_effect", sd * np.sqrt(share) * unit, dims=dim)


_CONTINUOUS_PRIORS = {"horseshoe": _add_horseshoe_effects, "normal": _add_normal_effects}


def _add_column_labels(name: str, labels: ColumnLabels) -> str:
    """Add the columns' dimension to the current model, and return its name.

    Each column's level, band and channel go into ``pm.Data``, which PyMC copies to the trace. A
    MultiIndex as the coordinate would break the trace.
    """
    dim = add_term_dimension(f"{name}_column", labels.names())
    table = labels.table()
    for label in ("level", "band"):
        pm.Data(f"{name}_{label}", table[label].to_numpy(), dims=dim)
    if not labels.flat:
        channel_numbers = np.arange(len(labels.channels))
        channel_dim = add_term_dimension(f"{name}_source", labels.channels)
        pm.Data(f"{name}_sources", channel_numbers, dims=channel_dim)
        pm.Data(f"{name}_channel", np.repeat(channel_numbers, len(labels.nodes)), dims=dim)
    return dim


def set_coefficients(
    name: str, coefficients: xr.DataArray | xr.Dataset, *, model: Any = None
) -> None:
    """Give a `regression` new rows, as ``pm.set_data`` does. They are scaled as the training was.

    Their time stamps become the model's `time`, and every other term on that dimension moves to
    them as well. With several regressions, call this for each.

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
    standardised = training.standardised(values)
    model.set_data(design.name, standardised)
    _RegressionDesignUpdater(design.name, index, standardised).attach_to(design)

"""A Markov chain of classes, as a term of any PyMC model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.blocks.models import own_dimension
from bayeswave.blocks.timeline import share_dimension
from bayeswave.blocks.traces import draws_of, full_name
from bayeswave.core.errors import InputError
from bayeswave.core.stack import PortableOp, numba_form, pm, present_shape, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.samplers.markov_chain import forward_backward


class ForwardBackward(PortableOp):
    """`forward_backward`. Its other two outputs are the gradients of its first."""

    __props__ = ()

    def make_node(self, log_densities: Any, transitions: Any) -> Any:
        inputs = [pt.as_tensor(part).astype("float64") for part in (log_densities, transitions)]
        outputs = [pt.dscalar(), inputs[0].type(), inputs[1].type()]
        return pytensor.graph.basic.Apply(self, inputs, outputs)

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        for output, value in zip(outputs, forward_backward(*inputs), strict=True):
            output[0] = np.asarray(value)

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(), *input_shapes]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        gradient = pytensor.gradient
        if not all(isinstance(c.type, gradient.DisconnectedType) for c in cotangents[1:]):
            return [gradient.grad_not_implemented(self, i, part) for i, part in enumerate(inputs)]
        return [cotangents[0] * slopes for slopes in outputs[1:]]


@numba_form(ForwardBackward)
def _to_numba(op: ForwardBackward) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    def summed(log_densities: Array, transitions: Array) -> tuple[Array, Array, Array]:
        total, probabilities, slopes = forward_backward(log_densities, transitions)
        return np.asarray(total), probabilities, slopes

    return summed


def markov_classes(
    name: str,
    log_densities: Any,
    transition: Any,
    labels: Any = None,
    *,
    classes: Sequence[Any] | None = None,
    initial: Any = None,
) -> Any:
    """The likelihood of a chain of classes, summed over the rows that have no label.

    It has gradients, so NUTS samples the model. `class_probabilities` reads the result.

    Parameters
    ----------
    name
        The name of the potential. The probabilities are recorded as ``{name}_probability``.
    log_densities
        Over (time, class): each row's log density if it is of that class.
    transition
        Over (from, to), with rows that add up to 1. To change over time, over (time, from, to):
        entry t leads into row t, or out of row t if there is one entry fewer than rows.
    labels
        Each row's class, with None, NaN or -1 where it is not known. An index gives the model its
        `time` if it has none.
    classes
        The classes in the order of the columns. By default 0, 1, ..., or text labels in
        alphabetical order.
    initial
        The probability of each class in the first row. By default they are equal.

    Returns
    -------
    TensorVariable
        The log likelihood of the rows and the labels together, which is already in the model.

    Raises
    ------
    InputError
        If the shapes disagree with each other or with the model's `time`, or a label is no class.

    Examples
    --------
    >>> import pymc as pm
    >>> x = np.array([0.1, -0.3, 2.2, 1.8])
    >>> with pm.Model() as model:
    ...     densities = pm.logp(pm.Normal.dist(pm.Normal("level", shape=2), 1), x[:, None])
    ...     stay = np.array([[0.9, 0.1], [0.1, 0.9]])
    ...     _ = bw.blocks.markov_classes("state", densities, stay, ["off", None, None, "on"])
    >>> model.coords["state_label"]
    ('off', 'on')
    """
    model, log_densities = pm.modelcontext(None), pt.as_tensor(log_densities)
    if log_densities.ndim != 2:
        raise InputError("log_densities must have two dimensions: (time, class).")
    rows, count = present_shape(log_densities)
    transitions = _steps(pt.as_tensor(transition), rows, count)
    stamps = getattr(labels, "indexes", {}).get("time", getattr(labels, "index", None))
    if not isinstance(stamps, pd.Index) or ("time" in model.coords and _counts_rows(stamps)):
        stamps = model.coords.get("time") or pd.RangeIndex(rows)
    codes, classes = _read_labels(labels, classes, rows, count)
    if len(stamps) != rows:
        raise InputError(f"log_densities has {rows} rows, but the model's time has {len(stamps)}.")
    share_dimension(model, "time", stamps, name)
    label_dim = own_dimension(f"{name}_label", classes)
    if codes.max() >= 0:
        possible = (codes[:, None] < 0) | (codes[:, None] == np.arange(count))
        log_densities = pt.where(possible, log_densities, -np.inf)
    start = np.full(count, -np.log(count)) if initial is None else pt.log(initial)
    total, probabilities, _ = ForwardBackward()(log_densities[0].inc(start), transitions)
    pm.Deterministic(f"{name}_probability", probabilities, dims=("time", label_dim))
    return pm.Potential(name, total)


def _counts_rows(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _steps(transition: Any, rows: int, count: int) -> Any:
    """The transitions as `forward_backward` takes them."""
    shape = present_shape(transition)
    if shape not in [(*steps, count, count) for steps in ((), (rows,), (rows - 1,))]:
        raise InputError(
            f"transition has the shape {shape}. For {rows} rows of {count} classes it must be "
            f"({count}, {count}), or ({rows}, {count}, {count}) to change over time."
        )
    fixed = transition.data if isinstance(transition, pt.TensorConstant) else np.eye(count)
    if fixed.min() < 0 or not np.allclose(fixed.sum(axis=-1), 1):
        raise InputError("Each row of transition must hold probabilities that add up to 1.")
    if len(shape) == 2:
        return transition[None]
    return transition[1:] if shape[0] == rows else transition


def _read_labels(
    labels: Any, classes: Sequence[Any] | None, rows: int, count: int
) -> tuple[Array, list[Any]]:
    """Each row's column, or -1; and the classes."""
    values = np.full(rows, None) if labels is None else np.asarray(labels, dtype=object)
    if values.shape != (rows,):
        raise InputError(f"labels has the shape {values.shape}, but there are {rows} rows.")
    known = pd.notna(values)
    text = any(isinstance(value, str) for value in values[known])
    if classes is None:
        classes = sorted(set(values[known]), key=str) if text else range(count)
    classes = list(classes)
    if len(classes) != count:
        raise InputError(
            f"log_densities has {count} columns, but the classes are {classes}. Name one for each "
            "column with classes=."
        )
    columns = {-1: -1} | {label: column for column, label in enumerate(classes)}
    if strange := [value for value in values[known] if value not in columns]:
        raise InputError(f"labels holds {strange[0]!r}, but the classes are {classes}.")
    codes = np.full(rows, -1)
    codes[known] = [columns[value] for value in values[known]]
    return codes, classes


def class_probabilities(trace: Any, name: str) -> xr.DataArray:
    """The probability of each class at each time, given all rows and labels.

    Parameters
    ----------
    trace
        What ``pm.sample`` returned.
    name
        The name given to `markov_classes`.

    Returns
    -------
    xarray.DataArray
        Over (time, label), averaged over the posterior. ``.idxmax("label")`` gives the likeliest.

    Examples
    --------
    >>> bw.blocks.class_probabilities(trace, "state").sel(label="on")  # doctest: +SKIP
    """
    draws = draws_of(trace, f"{full_name(trace, name, '_probability')}_probability")
    return draws.mean(("chain", "draw")).rename({draws.dims[-1]: "label"}).rename("probability")

"""A hidden Markov chain of classes, as a term of any PyMC model.

The unknown classes are summed out by the forward-backward algorithm. The model is left with no
discrete variables, so NUTS can sample it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.blocks.models import add_term_dimension
from bayeswave.blocks.timeline import share_dimension
from bayeswave.blocks.traces import draws_of, full_name
from bayeswave.core.errors import InputError
from bayeswave.core.stack import PortableOp, current_shape, numba_form, pm, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.samplers.markov_chain import forward_backward

# The code of a row whose class is not known. Users may give it as a label too.
_UNLABELLED = -1


class ForwardBackward(PortableOp):
    """`samplers.markov_chain.forward_backward` as an op.

    The first output is the log likelihood. The other two are its gradients in the two inputs, and
    the gradient in the log densities is also each row's posterior class probabilities.
    """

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
        """Only the log likelihood can be differentiated."""
        disconnected = pytensor.gradient.DisconnectedType
        total_cotangent, *other_cotangents = cotangents
        if not all(isinstance(cotangent.type, disconnected) for cotangent in other_cotangents):
            not_implemented = pytensor.gradient.grad_not_implemented
            return [not_implemented(self, i, tensor) for i, tensor in enumerate(inputs)]
        _, *gradients = outputs
        return [total_cotangent * gradient for gradient in gradients]


@numba_form(ForwardBackward)
def _to_numba(op: ForwardBackward) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    def compiled(log_densities: Array, transitions: Array) -> tuple[Array, Array, Array]:
        total, probabilities, transition_gradient = forward_backward(log_densities, transitions)
        return np.asarray(total), probabilities, transition_gradient

    return compiled


def markov_classes(
    name: str,
    log_densities: Any,
    transition: Any,
    labels: Any = None,
    *,
    classes: Sequence[Any] | None = None,
    initial: Any = None,
) -> Any:
    """The likelihood of a Markov chain of classes, with the classes of unlabelled rows summed out.

    It has gradients, so NUTS samples the model. `class_probabilities` reads the result.

    Parameters
    ----------
    name
        The name of the potential. The probabilities are recorded as ``{name}_probability``.
    log_densities
        The log density of each row under each class, over (time, class).
    transition
        The transition probabilities over (from, to), with rows that add up to 1. Probabilities
        that change are over (time, from, to). Entry t then leads into row t, or out of row t if
        there is one entry fewer than there are rows.
    labels
        Each row's class, with None, NaN or -1 where it is not known. If the labels have an index,
        it becomes the `time` of a model that has none.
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
    model = pm.modelcontext(None)
    log_densities = pt.as_tensor(log_densities)
    if log_densities.ndim != 2:
        raise InputError("log_densities must have two dimensions: (time, class).")
    rows, class_count = current_shape(log_densities)
    transitions = _read_transitions(pt.as_tensor(transition), rows, class_count)
    stamps = _time_stamps(model, labels, rows)
    codes, classes = _read_labels(labels, classes, rows, class_count)
    if len(stamps) != rows:
        raise InputError(f"log_densities has {rows} rows, but the model's time has {len(stamps)}.")
    share_dimension(model, "time", stamps, name)
    label_dim = add_term_dimension(f"{name}_label", classes)

    if (codes != _UNLABELLED).any():
        # A label rules out every other class at its row.
        possible = (codes[:, None] == _UNLABELLED) | (codes[:, None] == np.arange(class_count))
        log_densities = pt.where(possible, log_densities, -np.inf)
    log_initial = np.full(class_count, -np.log(class_count)) if initial is None else pt.log(initial)
    # The op expects the log initial probabilities to be included in the first row.
    total, probabilities, _ = ForwardBackward()(log_densities[0].inc(log_initial), transitions)
    pm.Deterministic(f"{name}_probability", probabilities, dims=("time", label_dim))
    return pm.Potential(name, total)


def _time_stamps(model: Any, labels: Any, rows: int) -> Any:
    """The rows' time stamps: the labels' index, or else the model's `time`, or else row numbers.

    An index that only numbers the rows does not override the model's `time`.
    """
    pandas_index = getattr(labels, "index", None)
    index = getattr(labels, "indexes", {}).get("time", pandas_index)
    if isinstance(index, pd.Index):
        only_numbers_rows = index.equals(pd.RangeIndex(len(index)))
        if not (only_numbers_rows and "time" in model.coords):
            return index
    return model.coords.get("time") or pd.RangeIndex(rows)


def _read_transitions(transition: Any, rows: int, class_count: int) -> Any:
    """Check `transition`, and return it over (step, from, to), with one step or ``rows - 1``."""
    shape = current_shape(transition)
    square = (class_count, class_count)
    if shape not in (square, (rows, *square), (rows - 1, *square)):
        raise InputError(
            f"transition has the shape {shape}. For {rows} rows of {class_count} classes it must "
            f"be {square}, or {(rows, *square)} to change over time."
        )
    # Only a constant has values that can be checked before sampling.
    if isinstance(transition, pt.TensorConstant):
        values = transition.data
        if values.min() < 0 or not np.allclose(values.sum(axis=-1), 1):
            raise InputError("Each row of transition must hold probabilities that add up to 1.")
    if shape == square:
        return transition[None]
    # No transition leads into the first row.
    return transition[1:] if shape[0] == rows else transition


def _read_labels(
    labels: Any, classes: Sequence[Any] | None, rows: int, class_count: int
) -> tuple[Array, list[Any]]:
    """Check the labels, and return each row's code and the list of classes.

    A code is the position of the row's class in that list, or `_UNLABELLED`.
    """
    values = np.full(rows, None) if labels is None else np.asarray(labels, dtype=object)
    if values.shape != (rows,):
        raise InputError(f"labels has the shape {values.shape}, but there are {rows} rows.")
    known = pd.notna(values)
    if classes is None:
        has_text = any(isinstance(value, str) for value in values[known])
        classes = sorted(set(values[known]), key=str) if has_text else range(class_count)
    classes = list(classes)
    if len(classes) != class_count:
        raise InputError(
            f"log_densities has {class_count} columns, but the classes are {classes}. Name one for "
            "each column with classes=."
        )
    code_of = {_UNLABELLED: _UNLABELLED} | {label: code for code, label in enumerate(classes)}
    for value in values[known]:
        if value not in code_of:
            raise InputError(f"labels holds {value!r}, but the classes are {classes}.")
    codes = np.full(rows, _UNLABELLED)
    codes[known] = [code_of[value] for value in values[known]]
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
    name = full_name(trace, name, "_probability")
    draws = draws_of(trace, f"{name}_probability")
    return draws.mean(("chain", "draw")).rename({draws.dims[-1]: "label"}).rename("probability")

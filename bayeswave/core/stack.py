"""Every difference between PyMC 6 with ArviZ 1, and PyMC 5 with ArviZ 0.23.

Other modules take `pm` and `pt` from here, so that both stacks are imported quietly.
"""

import hashlib
import inspect
import logging
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numba
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from bayeswave.core.fingerprint import fingerprint
from bayeswave.core.typing import Array

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor on import; there is nothing for a user to do about it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az
    import pymc as pm
    import pytensor
    import pytensor.sparse
    import pytensor.tensor as pt

from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)

__all__ = ["ancestors", "az", "pm", "pt", "pytensor"]

NEW_STACK = int(pm.__version__.split(".")[0]) >= 6
_SHAPES_WITHOUT_GRAPH = "fgraph" not in inspect.signature(pt.math.Dot.infer_shape).parameters


def as_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    groups = {name: _with_plain_stamps(group) for name, group in groups.items()}
    return xr.DataTree.from_dict(groups) if NEW_STACK else az.InferenceData(**groups)


def _with_plain_stamps(group: xr.Dataset) -> xr.Dataset:
    """ArviZ and netCDF have no type for periods or zoned stamps.

    They are held as objects, as in PyMC's own traces, and xarray is told to write their text.
    """
    stamps = {
        dim: index.astype(object)
        for dim, index in group.indexes.items()
        if isinstance(index.dtype, pd.DatetimeTZDtype | pd.PeriodDtype)
    }
    group = group.assign_coords(stamps).copy()
    for labels in group.coords.values():
        if labels.dtype == object and labels.size:
            labels.encoding["dtype"] = labels.to_numpy().astype(str).dtype
    return group


def as_dataset(group: Any) -> xr.Dataset:
    """A group of ArviZ's container as a plain Dataset."""
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior group as a plain Dataset."""
    return as_dataset(idata["posterior"])


def log_factors(
    model: Any, variables: Sequence[Any] | None = None, jacobian: bool = True
) -> dict[Any, Any]:
    """The log density of some variables and potentials, or of all, entry by entry as a tensor.

    Those of ``pymc.dims`` come with named dimensions, which PyTensor cannot differentiate.
    """
    variables = [*model.basic_RVs, *model.potentials] if variables is None else variables
    factors = model.logp(variables, jacobian=jacobian, sum=False) if variables else []
    return {
        variable: factor if isinstance(factor, pt.TensorVariable) else factor.values
        for variable, factor in zip(variables, factors, strict=True)
    }


def without_raising(tensor: Any) -> Any:
    """A log density that is minus infinity where a parameter is invalid, in any mode."""
    graph = pytensor.graph.FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False)
    in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs[0]


def sparse_dot(matrix: Any, vector: Any) -> Any:
    """A constant sparse matrix times a vector tensor."""
    constant = pytensor.sparse.as_sparse(scipy.sparse.csr_matrix(matrix))
    return pytensor.sparse.structured_dot(constant, vector[:, None])[:, 0]


#: PyTensor changes its global settings while it builds or compiles a graph, so threads take turns.
COMPILING = threading.RLock()
#: For graphs so small that compiling them would take longer than running them in Python.
UNCOMPILED = pytensor.compile.Mode(linker="py", optimizer=None)


@contextmanager
def quiet_sampling() -> Iterator[None]:
    """Drop what ``pm.sample`` logs from this thread, and leave other threads their messages."""
    logger, thread = logging.getLogger("pymc.sampling.mcmc"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def present_value(tensor: Any) -> Array:
    """The value of a small tensor, such as a shape, without compiling."""
    with COMPILING:
        return np.asarray(pytensor.function([], tensor, mode=UNCOMPILED)())


def present_shape(tensor: Any) -> tuple[int, ...]:
    """A tensor's shape with the present data, mostly without computing the tensor."""
    with COMPILING:
        (shape,) = pm.pytensorf.constant_fold([tensor.shape], raise_not_constant=False)
    return tuple(present_value(pt.as_tensor(shape)).tolist())


class PortableOp(Op):
    """An op that states its gradient and its shapes once, for both versions of PyTensor."""

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """The gradient in each input, given that in each output."""
        raise TypeError(f"{type(self).__name__} has no gradient.")

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """The shape of each output, without computing it."""
        raise TypeError(f"{type(self).__name__} cannot infer its shapes.")

    def _backward(self, *arguments: Any) -> list[Any]:
        return self.backward(*arguments)

    def _shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return self.shapes(node, input_shapes)

    def _shapes_in_graph(self, _: Any, node: Any, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return self.shapes(node, shapes)

    if NEW_STACK:
        pullback = _backward
    else:
        L_op = _backward
    infer_shape: Any = _shapes if _SHAPES_WITHOUT_GRAPH else _shapes_in_graph


def numba_form(op_type: type[Op]) -> Callable[[Callable[[Any], Callable[..., Any]]], Any]:
    """Register a function that gives, for an op, the plain function that numba compiles for it."""

    def register(make: Callable[[Any], Callable[..., Any]]) -> Any:
        @register_funcify_default_op_cache_key(op_type)
        def funcify(op: Any, **_: Any) -> tuple[Any, int]:
            kernel = numba_njit(make(op))
            # PyTensor caches the compiled graph. The number keeps that from outliving the kernel.
            return kernel, int(fingerprint(kernel), 16)

        return make

    return register


#: The nodes that compiled graphs run in Python, by the number that those graphs know them by.
_NODES_IN_PYTHON: dict[int, weakref.WeakSet[Any]] = {}


def _perform(number: int, inputs: Sequence[Any]) -> Any:
    node = next(iter(_NODES_IN_PYTHON[number]))
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, outputs)
    return outputs[0][0] if len(outputs) == 1 else tuple(output[0] for output in outputs)


def in_python(op_type: type[Op]) -> Any:
    """Have numba call an op's `perform`, without a warning, and so that PyTensor can cache that.

    ``pm.sample`` compiles what it records once for each chain, and only the first then takes time.
    """

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Any, node: Any, **_: Any) -> tuple[Any, str]:
        content = cloudpickle.dumps((op, [own.type for own in (*node.inputs, *node.outputs)]))
        key = hashlib.sha256(content).hexdigest()
        number, types = int(key[:15], 16), [get_numba_type(own.type) for own in node.outputs]
        _NODES_IN_PYTHON.setdefault(number, weakref.WeakSet()).add(node)
        result_type = types[0] if len(types) == 1 else numba.types.Tuple(types)

        def perform(*inputs: Any) -> Any:
            with numba.objmode(result=result_type):
                result = _perform(number, inputs)
            return result

        return numba_njit(perform), key

    return op_type


def inlined_for_jax(op_type: type[Op]) -> Any:
    """Under JAX, which cannot call Python, an op gives way to its ``plain_graph(inputs)``."""

    @node_rewriter([op_type])
    def inline(_: Any, node: Any) -> list[Any]:
        return list(node.op.plain_graph(node.inputs))

    name = f"bayeswave_inline_{op_type.__name__}"
    pytensor.compile.optdb.register(name, in2out(inline), "jax", position=-1)
    return op_type


def call_of_sample() -> Mapping[str, Any]:
    """The arguments of the ``pm.sample`` that is choosing its steps, if one is.

    PyMC tells a step method neither the model nor the sampler that was asked for.
    """
    frame, code = inspect.currentframe(), inspect.unwrap(pm.sample).__code__
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals

"""The interface to PyMC, PyTensor and ArviZ, which hides the differences between their versions.

Two stacks are supported: PyMC 6 with ArviZ 1, and PyMC 5 with ArviZ 0.23. Other modules take `pm`
and `pt` from here, so that either stack is imported without warnings.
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

#: Whether PyMC 6 or later is installed.
NEW_STACK = int(pm.__version__.split(".")[0]) >= 6
# Whether an op's `infer_shape` is called without the function graph as its first argument.
_SHAPES_WITHOUT_GRAPH = "fgraph" not in inspect.signature(pt.math.Dot.infer_shape).parameters


def as_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """Put groups into the installed ArviZ's container: a DataTree, or an InferenceData."""
    groups = {name: _with_plain_stamps(group) for name, group in groups.items()}
    return xr.DataTree.from_dict(groups) if NEW_STACK else az.InferenceData(**groups)


def _with_plain_stamps(group: xr.Dataset) -> xr.Dataset:
    """Convert periods and time stamps with a zone to objects, as in PyMC's own traces.

    ArviZ and netCDF have no type for them. xarray is told to write all such labels as text.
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
    """Convert a group of ArviZ's container to a plain Dataset."""
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the posterior group as a plain Dataset."""
    return as_dataset(idata["posterior"])


def log_factors(
    model: Any, variables: Sequence[Any] | None = None, jacobian: bool = True
) -> dict[Any, Any]:
    """Map each variable or potential to the tensor of its elementwise log density.

    By default all those of the model are included. The log densities of ``pymc.dims`` have named
    dimensions, which PyTensor cannot differentiate, so they are converted to plain tensors.
    """
    variables = [*model.basic_RVs, *model.potentials] if variables is None else variables
    factors = model.logp(variables, jacobian=jacobian, sum=False) if variables else []
    return {
        variable: factor if isinstance(factor, pt.TensorVariable) else factor.values
        for variable, factor in zip(variables, factors, strict=True)
    }


def with_invalid_as_minus_infinity(tensor: Any) -> Any:
    """Rewrite a log density so that an invalid parameter gives minus infinity, not an error.

    The result behaves so in whichever mode it is compiled.
    """
    graph = pytensor.graph.FunctionGraph(outputs=[tensor], clone=True, copy_inputs=False)
    in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch).rewrite(graph)
    return graph.outputs[0]


def sparse_dot(matrix: Any, vector: Any) -> Any:
    """Multiply a constant sparse matrix by a vector tensor."""
    constant = pytensor.sparse.as_sparse(scipy.sparse.csr_matrix(matrix))
    return pytensor.sparse.structured_dot(constant, vector[:, None])[:, 0]


#: The lock to hold while building or compiling a graph, since PyTensor changes its global settings
#: meanwhile.
COMPILE_LOCK = threading.RLock()
#: The mode for graphs so small that compiling them would take longer than running them in Python.
PYTHON_MODE = pytensor.compile.Mode(linker="py", optimizer=None)


@contextmanager
def quiet_sampling() -> Iterator[None]:
    """Suppress what ``pm.sample`` logs from this thread. Other threads log as usual."""
    logger = logging.getLogger("pymc.sampling.mcmc")
    thread = threading.get_ident()

    def is_from_other_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(is_from_other_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_from_other_thread)


def current_value(tensor: Any) -> Array:
    """Evaluate a small tensor, such as a shape, on the model's current data without compiling."""
    with COMPILE_LOCK:
        return np.asarray(pytensor.function([], tensor, mode=PYTHON_MODE)())


def current_shape(tensor: Any) -> tuple[int, ...]:
    """Evaluate a tensor's shape on the current data, if possible without computing the tensor."""
    with COMPILE_LOCK:
        (shape,) = pm.pytensorf.constant_fold([tensor.shape], raise_not_constant=False)
    return tuple(current_value(pt.as_tensor(shape)).tolist())


class PortableOp(Op):
    """A base for ops that work under both versions of PyTensor.

    A subclass defines `backward` and `shapes`. They are exposed under the names and signatures that
    the installed version expects.
    """

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """Return the gradient with respect to each input, given those for the outputs."""
        raise TypeError(f"{type(self).__name__} has no gradient.")

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Return the shape of each output, without computing the output."""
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
    """Make a decorator that registers the numba implementation of a type of op.

    The decorated function takes an op, and returns the plain function that numba should compile.
    """

    def register(make_function: Callable[[Any], Callable[..., Any]]) -> Any:
        @register_funcify_default_op_cache_key(op_type)
        def funcify(op: Any, **_: Any) -> tuple[Any, int]:
            kernel = numba_njit(make_function(op))
            # The fingerprint enters PyTensor's cache key, so a changed kernel is compiled again.
            return kernel, int(fingerprint(kernel), 16)

        return make_function

    return register


#: The nodes that compiled graphs run in Python. Compiled code refers to them by the integer key,
#: which is a hash of the op and its types, so all nodes under one key are interchangeable.
_NODES_IN_PYTHON: dict[int, weakref.WeakSet[Any]] = {}


def _perform(number: int, inputs: Sequence[Any]) -> Any:
    """Run the node registered under `number` in Python, and return its output or outputs."""
    node = next(iter(_NODES_IN_PYTHON[number]))
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, outputs)
    return outputs[0][0] if len(outputs) == 1 else tuple(output[0] for output in outputs)


def in_python(op_type: type[Op]) -> Any:
    """Decorate an op's class so that graphs compiled by numba call its `perform` in Python.

    Unlike PyTensor's own fallback, this gives no warning and can be cached. ``pm.sample`` compiles
    the variables that it records once for each chain, so only the first chain then waits for that.
    """

    @register_funcify_and_cache_key(op_type)
    def funcify(op: Any, node: Any, **_: Any) -> tuple[Any, str]:
        content = cloudpickle.dumps((op, [var.type for var in (*node.inputs, *node.outputs)]))
        key = hashlib.sha256(content).hexdigest()
        number, types = int(key[:15], 16), [get_numba_type(var.type) for var in node.outputs]
        _NODES_IN_PYTHON.setdefault(number, weakref.WeakSet()).add(node)
        result_type = types[0] if len(types) == 1 else numba.types.Tuple(types)

        def perform(*inputs: Any) -> Any:
            with numba.objmode(result=result_type):
                result = _perform(number, inputs)
            return result

        return numba_njit(perform), key

    return op_type


def inlined_for_jax(op_type: type[Op]) -> Any:
    """Decorate an op's class so that, under JAX, the op is replaced by ``graph_for_jax(inputs)``.

    JAX cannot call the op's Python code.
    """

    @node_rewriter([op_type])
    def inline(_: Any, node: Any) -> list[Any]:
        return list(node.op.graph_for_jax(node.inputs))

    name = f"bayeswave_inline_{op_type.__name__}"
    pytensor.compile.optdb.register(name, in2out(inline), "jax", position=-1)
    return op_type


def enclosing_sample_arguments() -> Mapping[str, Any]:
    """Return the local variables of the ``pm.sample`` call on the stack, or {} if there is none.

    They include its arguments. While PyMC assigns step methods, it tells them neither the model nor
    the sampler that the user asked for.
    """
    frame = inspect.currentframe()
    sample_code = inspect.unwrap(pm.sample).__code__
    while frame is not None and frame.f_code is not sample_code:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals

"""Some factors of a model's log density and their gradient, as a C function of one vector.

Compiled kernels call the function by its address (see `samplers.model_density`), so slice moves and
the probing of gradients run without Python. The function reads the vector ``x`` and writes

    [gradient | the model's factors | conditional factors | auxiliary values].

A *conditional factor* is the normal log density of a Student-t or Laplace likelihood given its
mixing weights (see `scale_mixtures`). The moves of terms use it in place of the model's factor.
"""

import ctypes
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np

from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.stack import (
    COMPILE_LOCK,
    ancestors,
    pm,
    pt,
    pytensor,
    with_invalid_as_minus_infinity,
)
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density
from bayeswave.samplers.model_density import SIGNATURE, Density


class CompiledDensity:
    """The compiled function, with its argument and its results at the chain's current state.

    A move writes its proposal into `x` and calls `evaluate`. Then it either calls `accept`, or puts
    the old values back into `x`.

    Parameters
    ----------
    inputs
        The tensors that all others are computed from, by any keys. They have no owners, and their
        shapes are static.
    differentiated
        The number of inputs, counted from the first, in which the gradient is needed.
    factors
        The model's factors, each a scalar log density.
    conditionals
        The conditional factors, by the number of the factor that each replaces in the gradient.
    auxiliaries, auxiliary_sizes
        Further tensors to compute, and the number of entries of each, by any keys.

    Attributes
    ----------
    x
        The inputs, flattened and concatenated.
    current
        The factors and the auxiliary values at the chain's current state.
    input_slices, auxiliary_slices
        The position of each input in `x`, and of each auxiliary value in `current`, by its key.
    gradient_size
        The number of entries at the start of `x` that the gradient covers.
    model_factor_count, factor_count
        The number of factors without the conditional ones, and with them.
    """

    def __init__(
        self,
        inputs: Mapping[Hashable, Any],
        differentiated: int,
        factors: Sequence[Any],
        conditionals: Mapping[int, Any],
        auxiliaries: Mapping[Hashable, Any],
        auxiliary_sizes: Mapping[Hashable, int],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        input_sizes = {key: int(np.prod(tensor.type.shape)) for key, tensor in inputs.items()}
        self.input_slices = consecutive_slices(input_sizes)
        self.gradient_size = sum(list(input_sizes.values())[:differentiated])
        self.model_factor_count = len(factors)
        self.factor_count = len(factors) + len(conditionals)
        self.auxiliary_slices = consecutive_slices(
            {key: auxiliary_sizes[key] for key in auxiliaries}, start=self.factor_count
        )
        self.x = np.zeros(sum(input_sizes.values()))
        self.current = np.zeros(self.factor_count + sum(auxiliary_sizes.values()))
        self._out = np.zeros(self.gradient_size + len(self.current))
        self._error: BaseException | None = None

        tensors = _with_constant_data([*factors, *conditionals.values(), *auxiliaries.values()])
        all_factors = tensors[: self.factor_count]
        unreplaced = [factor for k, factor in enumerate(all_factors) if k not in conditionals]
        gradients = _gradients(unreplaced, list(inputs.values())[:differentiated])
        outputs = [*gradients, pt.stack(all_factors), *tensors[self.factor_count :]]
        self._function = self._compile(inputs, outputs, compile_kwargs)

    def _compile(
        self,
        inputs: Mapping[Hashable, Any],
        outputs: Sequence[Any],
        compile_kwargs: Mapping[str, Any],
    ) -> Any:
        """PyTensor's function from the concatenated inputs to the concatenated outputs."""
        x = pt.vector("x", shape=self.x.shape, dtype="float64")
        from_x = {}
        for key, tensor in inputs.items():
            entries = self.input_slices[key]
            if tensor.ndim:
                from_x[tensor] = x[entries].reshape(tensor.type.shape)
            else:
                from_x[tensor] = x[entries.start]
        out = pt.concatenate([output.ravel() for output in outputs]).astype("float64")
        out = pytensor.graph.replace.graph_replace(out, from_x, strict=False)
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        return pm.pytensorf.compile([x], with_invalid_as_minus_infinity(out), **options)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the C function, since its address means nothing in another process."""
        return {k: v for k, v in vars(self).items() if k not in ("for_kernels", "_c_function")}

    @cached_property
    def _c_function(self) -> Any:
        """The function as ``void (double *x, double *out)``.

        If PyTensor compiled it with numba, no Python runs in a call. Otherwise it is a callback.
        """
        x_size, out_size = len(self.x), len(self._out)
        if isinstance(self._function.maker.mode.linker, pytensor.link.numba.NumbaLinker):
            compiled = self._function.vm.jit_fn  # internal to PyTensor, and what nutpie calls too

            def in_numba(x: Any, out: Any) -> None:
                result = compiled(numba.carray(x, x_size, np.float64))[0]
                for i in range(out_size):
                    out[i] = result[i]

            with COMPILE_LOCK, caught_warnings():
                return numba.cfunc("void(CPointer(float64), CPointer(float64))")(in_numba).ctypes

        def in_python(x: int, out: int) -> None:
            try:
                if self._error is None:
                    _array_at(out, out_size)[:] = self._function(_array_at(x, x_size))
            except BaseException as error:  # ctypes would print it and go on, even after Ctrl-C
                self._error = error

        return SIGNATURE(in_python)

    @cached_property
    def for_kernels(self) -> Density:
        """The density as compiled kernels take it. It shares this object's arrays."""
        address = ctypes.cast(self._c_function, ctypes.c_void_p).value
        model_factors = self._latest()[: self.model_factor_count]
        return Density(int(address or 0), self.x, self._out, model_factors)

    def _latest(self) -> Array:
        """The factors and auxiliary values of the last call. Raises any error that it caught."""
        if self._error is not None:
            error, self._error = self._error, None
            raise error
        return self._out[self.gradient_size :]

    @property
    def gradient(self) -> Array:
        """The gradient in the first `gradient_size` entries of `x`, at the last evaluation."""
        return self._out[: self.gradient_size]

    @property
    def current_factors(self) -> Array:
        """All factors at the chain's current state."""
        return self.current[: self.factor_count]

    def evaluate(self) -> Array:
        """Compute all factors at `x`. The next evaluation overwrites the array that is returned."""
        model_density.evaluate(self.for_kernels)
        return self._latest()[: self.factor_count]

    def factor_changes(self) -> Array:
        """Evaluate at `x`, and return each factor's change from the chain's current state."""
        return self.evaluate() - self.current_factors

    def probe(self, centre: Array, steps: Array, nodes: Array) -> Array:
        """The gradient at ``centre + node * steps``, over (node, entry). `x` is left as it is.

        `steps` covers the first `gradient_size` entries. What is not finite is given as zero.
        """
        gradients = np.empty((len(nodes), len(steps)))
        model_density.probe(self.for_kernels, centre.copy(), steps, nodes, gradients)
        return gradients

    def accept(self) -> None:
        """Record that the chain has moved to where the density was last evaluated."""
        self.current[:] = self._latest()

    def refresh(self) -> None:
        """Evaluate at `x`, and make that the chain's current state."""
        self.evaluate()
        self.accept()

    def log_density(self) -> float:
        """The sum of the model's factors at the chain's current state."""
        return float(self.current[: self.model_factor_count].sum())

    def auxiliary(self, key: Hashable) -> Array:
        """An auxiliary value at the chain's current state, as a vector."""
        return self.current[self.auxiliary_slices[key]]

    def input_indices(self, key: Hashable) -> Array:
        """The indices of an input's entries in `x`."""
        return np.arange(len(self.x))[self.input_slices[key]]


def consecutive_slices(sizes: Mapping[Any, int], start: int = 0) -> dict[Any, slice]:
    """The position of each of some vectors, when they are concatenated from the index `start`."""
    slices = {}
    for key, size in sizes.items():
        slices[key] = slice(start, start + size)
        start += size
    return slices


def _array_at(address: int, size: int) -> Array:
    """A view of the doubles at an address in memory."""
    doubles = ctypes.c_double * size
    return np.ctypeslib.as_array(doubles.from_address(address))


def _with_constant_data(tensors: Sequence[Any]) -> list[Any]:
    """The tensors with each ``pm.Data`` replaced by a constant of its present value.

    That is safe because each call of ``pm.sample`` makes its steps anew.
    """
    constants = {
        tensor: tensor.type.make_constant(tensor.get_value())
        for tensor in ancestors(tensors)
        if isinstance(tensor, pytensor.compile.SharedVariable)
    }
    if not constants:
        return list(tensors)
    return list(pytensor.graph.replace.graph_replace(list(tensors), constants))


def _gradients(factors: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The gradient of the factors' sum in each input, or zeros if PyTensor cannot derive it.

    The gradient only shapes proposals, so the moves stay exact without it.
    """
    if not inputs:
        return []
    total = pm.pytensorf.rewrite_pregrad(pt.add(*factors))
    try:
        return list(pytensor.grad(total, list(inputs), disconnected_inputs="ignore"))
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        return [pt.zeros_like(tensor) for tensor in inputs]

"""Some factors of a model's log density, compiled as a function of one vector."""

import ctypes
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np

from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.stack import COMPILING, ancestors, pm, pt, pytensor, without_raising
from bayeswave.core.typing import Array
from bayeswave.samplers import model_density
from bayeswave.samplers.model_density import SIGNATURE, Density


class CompiledDensity:
    """The `factors` and some further tensors, the `givens`, at the vector `x`.

    `inputs` are what they are computed from: tensors without owners, whose shapes are static. They
    lie end to end in `x`. The gradient is known in the first `sloped` of them.

    Some factors may have `alternatives`, by their numbers. Those follow the factors in all results.
    The gradient is theirs, but the density as a whole is without them.

    Attributes
    ----------
    places
        Where each input lies in `x`, by its key.
    current
        The factors and then the givens, as they are at the chain's place.
    """

    def __init__(
        self,
        inputs: Mapping[Hashable, Any],
        sloped: int,
        factors: Sequence[Any],
        alternatives: Mapping[int, Any],
        givens: Mapping[Hashable, tuple[Any, int]],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        sizes = [int(np.prod(own.type.shape)) for own in inputs.values()]
        self.places, self.sloped_size = _end_to_end(inputs, sizes), sum(sizes[:sloped])
        self.own_count, self.count = len(factors), len(factors) + len(alternatives)
        self.given_places = _end_to_end(givens, [size for _, size in givens.values()], self.count)
        self.x = np.zeros(sum(sizes))
        self.current = np.zeros(self.count + sum(size for _, size in givens.values()))
        self._out = np.zeros(self.sloped_size + len(self.current))

        tensors = [*factors, *alternatives.values(), *(tensor for tensor, _ in givens.values())]
        outputs = _with_present_data(tensors)
        seen = [own for k, own in enumerate(outputs[: self.count]) if k not in alternatives]
        slopes = _gradient(seen, list(inputs.values())[:sloped])
        parts = [*slopes, pt.stack(outputs[: self.count]), *outputs[self.count :]]
        vector = pt.vector("x", shape=self.x.shape, dtype="float64")
        pieces = {
            own: vector[at].reshape(own.type.shape) if own.ndim else vector[at.start]
            for own, at in zip(inputs.values(), self.places.values(), strict=True)
        }
        joined = pt.concatenate([part.ravel() for part in parts]).astype("float64")
        joined = pytensor.graph.replace.graph_replace(joined, pieces, strict=False)
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        self._function = pm.pytensorf.compile([vector], without_raising(joined), **options)
        self._error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        """An address means nothing in another process."""
        return {k: v for k, v in vars(self).items() if k not in ("for_kernels", "_c_function")}

    @cached_property
    def _c_function(self) -> Any:
        """Compiled by numba if PyTensor's function is. Any other is called back in Python."""
        size, length = len(self.x), len(self._out)
        if isinstance(self._function.maker.mode.linker, pytensor.link.numba.NumbaLinker):
            compiled = self._function.vm.jit_fn  # internal to PyTensor, and what nutpie calls too

            def in_numba(x: Any, out: Any) -> None:
                found = compiled(numba.carray(x, size, np.float64))[0]
                for i in range(length):
                    out[i] = found[i]

            with COMPILING, caught_warnings():
                return numba.cfunc("void(CPointer(float64), CPointer(float64))")(in_numba).ctypes

        def in_python(x: int, out: int) -> None:
            try:
                if self._error is None:
                    _array_at(out, length)[:] = self._function(_array_at(x, size))
            except BaseException as error:  # ctypes would print it and go on, even after Ctrl-C
                self._error = error

        return SIGNATURE(in_python)

    @cached_property
    def for_kernels(self) -> Density:
        """The density as compiled kernels take it."""
        address = ctypes.cast(self._c_function, ctypes.c_void_p).value
        return Density(int(address or 0), self.x, self._out, self.latest[: self.own_count])

    @property
    def latest(self) -> Array:
        """The factors and the givens of the last evaluation."""
        if (error := self._error) is not None:
            self._error = None
            raise error
        return self._out[self.sloped_size :]

    @property
    def gradient(self) -> Array:
        """The gradient in the first entries of `x`, at the last evaluation."""
        return self._out[: self.sloped_size]

    def evaluate(self) -> Array:
        """The factors at `x`."""
        model_density.evaluate(self.for_kernels)
        return self.latest[: self.count]

    def keep(self) -> None:
        """Note that the chain has moved to where the density was last evaluated."""
        self.current[:] = self.latest

    def total(self) -> float:
        """The log density at the chain's place."""
        return float(self.current[: self.own_count].sum())

    def given(self, key: Hashable) -> Array:
        """One of the givens at the chain's place, as a vector."""
        return self.current[self.given_places[key]]


def _array_at(address: int, size: int) -> Array:
    doubles = ctypes.c_double * size
    return np.ctypeslib.as_array(doubles.from_address(address))


def _end_to_end(keys: Any, sizes: Sequence[int], first: int = 0) -> dict[Hashable, slice]:
    ends = np.cumsum([first, *sizes]).tolist()
    return dict(zip(keys, map(slice, ends, ends[1:]), strict=True))


def _with_present_data(tensors: Sequence[Any]) -> list[Any]:
    """With each ``pm.Data`` as a constant. A step is made anew for each ``pm.sample``."""
    shared = pytensor.compile.SharedVariable
    data = {
        own: own.type.make_constant(own.get_value())
        for own in ancestors(tensors)
        if isinstance(own, shared)
    }
    return list(pytensor.graph.replace.graph_replace(list(tensors), data) if data else tensors)


def _gradient(factors: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    """The gradient of the factors' sum. Zeros stand for a missing one, and keep moves exact."""
    if not inputs:
        return []
    total = pm.pytensorf.rewrite_pregrad(pt.add(*factors))
    try:
        return list(pytensor.grad(total, list(inputs), disconnected_inputs="ignore"))
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        return [pt.zeros_like(own) for own in inputs]

"""How every numba kernel is compiled and cached.

This and compiling.py extend internal classes of numba's, so pyproject.toml caps its version.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import overload

from bayeswave.core.compiling import QuickCompiler, SamplerCompiler
from bayeswave.core.fingerprint import fingerprint
from bayeswave.core.progress import say_compiling

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away NaN, which marks gaps.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


class _Cache(FunctionCache):
    """Files machine code under the fingerprint of all that went into it, so it is never stale."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(sig, codegen), fingerprint(self._kernel)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None:
            say_compiling()
        return found

    def _load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            self._cache_file._load_index()
        except (ImportError, AttributeError, EOFError, UnpicklingError):
            # An upgrade leaves the old index behind, which may name classes that have since moved.
            self.flush()
        return super()._load_overload(sig, target_context)


class _QuickCache(_Cache):
    """Before its first load, numba imports its whole compiler and SciPy, which takes 0.3 s.

    Machine code that only loops and allocates needs none of that, just the runtime.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError, OSError):  # numba's own way is always right
            return super().load_overload(sig, target_context)


def _was_interrupted(error: BaseException | None) -> bool:
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def _cached(function: F, cache: type[_Cache], compiler: type[QuickCompiler]) -> F:
    """Python calls the cached `kernel`. Another kernel gets a copy that Python cannot call."""
    kernel = numba.njit(pipeline_class=compiler, **_OPTIONS)(function)
    if not hasattr(kernel, "py_func"):  # NUMBA_DISABLE_JIT leaves a plain function
        return kernel
    with suppress(RuntimeError):  # no cache folder can be written
        kernel._cache = cache(kernel)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return kernel(*arguments, **keywords)
        except SystemError as error:
            # numba calls into Python to box a result, and reports a Ctrl-C heard there as a fault.
            if _was_interrupted(error):
                raise KeyboardInterrupt from None
            raise

    overload(call, jit_options=_OPTIONS, strict=False)(lambda *_, **__: function)
    vars(call)["kernel"] = kernel
    return cast(F, call)


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, _Cache, SamplerCompiler)


def plain_jit(function: F) -> F:
    """`jit` for kernels of plain loops over arrays, which a new process then loads sooner."""
    return _cached(function, _QuickCache, QuickCompiler)


def inlined(function: F) -> F:
    """For small helpers of hot loops: a call would count references to every array it is given."""
    return numba.njit(inline="always", **_OPTIONS)(function)

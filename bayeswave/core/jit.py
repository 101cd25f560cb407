"""How every numba kernel is compiled and cached.

The cache extends internal classes of numba's, which is why pyproject.toml caps its version.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from bayeswave.core.fingerprint import fingerprint
from bayeswave.core.progress import say_compiling

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away NaN, which marks gaps.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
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


def _cached(function: F, cache: type[_Cache]) -> F:
    kernel = numba.njit(**_OPTIONS)(function)
    if hasattr(kernel, "py_func"):  # NUMBA_DISABLE_JIT leaves a plain function
        with suppress(RuntimeError):  # no cache folder can be written
            kernel._cache = cache(kernel)
    return kernel


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, _Cache)


def plain_jit(function: F) -> F:
    """`jit` for kernels of plain loops over arrays, which a new process then loads sooner."""
    return _cached(function, _QuickCache)


def inlined(function: F) -> F:
    """For small helpers of hot loops: a call would count references to every array it is given."""
    return numba.njit(inline="always", **_OPTIONS)(function)

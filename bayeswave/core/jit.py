"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away NaN, which marks gaps.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
}


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


class _QuickCache(FunctionCache):
    """Before its first load, numba imports its whole compiler and SciPy, which takes 0.3 s.

    Machine code that only loops and allocates needs none of that, just the runtime.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError, OSError):  # numba's own way is always right
            return super().load_overload(sig, target_context)


def plain_jit(function: F) -> F:
    """`jit` for kernels of plain loops over arrays, which a new process then loads sooner."""
    kernel: Any = jit(function)
    if type(getattr(kernel, "_cache", None)) is FunctionCache:
        kernel._cache = _QuickCache(function)
    return kernel


def inlined(function: F) -> F:
    """For small helpers of hot loops: a call would count references to every array it is given."""
    return numba.njit(inline="always", **_OPTIONS)(function)

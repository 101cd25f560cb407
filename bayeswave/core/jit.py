"""How every numba kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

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


def inlined(function: F) -> F:
    """For small helpers of hot loops: a call would count references to every array it is given."""
    return numba.njit(inline="always", **_OPTIONS)(function)

"""How every numba kernel is compiled and cached.

kernel_cache.py and compiling.py extend internal classes of numba's, so its version is capped.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numba

from bayeswave.core import compiling
from bayeswave.core.kernel_cache import KernelCache, PlainKernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away NaN, which marks gaps.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": True,  # or else a kernel takes its first caller's
}
_uncompiled: ContextVar[bool] = ContextVar("uncompiled", default=False)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Within, kernels run as plain Python. For one tiny input that is quicker than compiling."""
    token = _uncompiled.set(True)
    try:
        yield
    finally:
        _uncompiled.reset(token)


def _is_uncompiled() -> bool:
    """A kernel asks through this function, since it may be pickled and the variable cannot be."""
    return _uncompiled.get()


def _was_interrupted(error: BaseException | None) -> bool:
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def _for_other_kernels(function: Any, options: dict[str, Any]) -> Any:
    """The numba type under which kernels call a copy of `function` that Python cannot call.

    That copy is compiled once for all its callers, and for all constants that they pass it.
    """
    helper = numba.njit(no_cpython_wrapper=True, **options)(function)
    template_for = helper.get_call_template
    helper.get_call_template = lambda types, keywords: template_for(
        tuple(map(numba.types.unliteral, types)), keywords
    )
    vars(function)["helper"] = helper  # its type holds only a weak reference
    return numba.typeof(helper)


def _cached(function: F, cache: type[KernelCache], compiler: type, **changes: Any) -> F:
    """Python calls the cached `kernel`."""
    options = _OPTIONS | changes | {"pipeline_class": compiler}
    kernel = numba.njit(**options)(function)
    if not hasattr(kernel, "py_func"):  # NUMBA_DISABLE_JIT leaves a plain function
        return kernel
    with suppress(RuntimeError):  # no cache folder can be written
        kernel._cache = cache(kernel)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if _is_uncompiled():
            return function(*arguments, **keywords)
        try:
            return kernel(*arguments, **keywords)
        except SystemError as error:
            # numba calls into Python to box a result, and reports a Ctrl-C heard there as a fault.
            if _was_interrupted(error):
                raise KeyboardInterrupt from None
            raise

    vars(call).update(kernel=kernel, _numba_type_=_for_other_kernels(function, options))
    return cast(F, call)


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, KernelCache, compiling.SamplerCompiler)


def plain_jit(function: F) -> F:
    """`jit` for kernels of plain loops over arrays, which a new process then loads sooner."""
    return _cached(function, PlainKernelCache, compiling.QuickCompiler)


def vectorised(function: F) -> F:
    """`jit` for a kernel that neither makes nor returns an array.

    numba then counts no references, which can take nine tenths of the time of a loop over rows.
    """
    return _cached(function, KernelCache, compiling.VectorCompiler, _nrt=False)


def in_place(function: F) -> F:
    """`vectorised`, for a kernel whose loops are short or go one row after another."""
    return _cached(function, KernelCache, compiling.ScalarCompiler, _nrt=False)


def inlined(function: F) -> F:
    """`vectorised`, for a small helper of a hot loop. It becomes a part of each caller."""
    return _cached(function, KernelCache, compiling.InlineCompiler, _nrt=False)

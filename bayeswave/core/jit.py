"""The decorators that compile a function with numba and cache it on disk.

Use `jit` for a kernel that allocates or returns arrays, and `plain_jit` if it is only plain loops.
`vectorised`, `in_place` and `inlined` are for kernels that do neither, and are quicker to compile
and to run.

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

# Allowing sums to be reordered lets loops vectorise. Full fastmath would also assume that no value
# is NaN, but NaN marks missing values.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": True,  # count references; if unset, a kernel inherits this from its first caller
}
_uncompiled: ContextVar[bool] = ContextVar("uncompiled", default=False)


@contextmanager
def uncompiled() -> Iterator[None]:
    """Run kernels as plain Python within the block. For a tiny input that beats compiling."""
    token = _uncompiled.set(True)
    try:
        yield
    finally:
        _uncompiled.reset(token)


def _is_uncompiled() -> bool:
    """Whether the caller is within `uncompiled`.

    A kernel's wrapper asks through this function because the wrapper may be pickled, and a
    ``ContextVar`` cannot be.
    """
    return _uncompiled.get()


def _was_interrupted(error: BaseException | None) -> bool:
    """Whether Ctrl-C is the cause at the root of a chain of ``SystemError``."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def _for_other_kernels(function: Any, options: dict[str, Any]) -> Any:
    """Make the copy of `function` that other kernels call, and return its numba type.

    The copy has no wrapper for Python. Literal arguments are widened to their plain types, so it is
    compiled once for all its callers, whatever constants they pass.
    """
    helper = numba.njit(no_cpython_wrapper=True, **options)(function)
    template_for = helper.get_call_template
    helper.get_call_template = lambda types, keywords: template_for(
        tuple(map(numba.types.unliteral, types)), keywords
    )
    vars(function)["helper"] = helper  # its type holds only a weak reference
    return numba.typeof(helper)


def _compile_and_cache(
    function: F, cache: type[KernelCache], compiler: type, **overrides: Any
) -> F:
    """Wrap `function` so that both Python and other kernels can call it compiled.

    A call from Python goes to numba's cached dispatcher, which the wrapper keeps as its attribute
    `kernel`. A call from another kernel goes to the copy from `_for_other_kernels`. `overrides`
    replace entries of `_OPTIONS`.
    """
    options = _OPTIONS | overrides | {"pipeline_class": compiler}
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
            # numba calls into Python to box a result, and turns a Ctrl-C there into this error.
            if _was_interrupted(error):
                raise KeyboardInterrupt from None
            raise

    vars(call).update(kernel=kernel, _numba_type_=_for_other_kernels(function, options))
    return cast(F, call)


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _compile_and_cache(function, KernelCache, compiling.SamplerCompiler)


def plain_jit(function: F) -> F:
    """Like `jit`, for a kernel of plain loops over arrays. A new process loads it sooner."""
    return _compile_and_cache(function, PlainKernelCache, compiling.QuickCompiler)


def vectorised(function: F) -> F:
    """Like `jit`, for a kernel that neither allocates nor returns an array.

    Reference counting is turned off, since it can take nine tenths of the time of a loop over rows.
    """
    return _compile_and_cache(function, KernelCache, compiling.VectorCompiler, _nrt=False)


def in_place(function: F) -> F:
    """Like `vectorised`, but without SIMD: for loops that are short, or are recursions."""
    return _compile_and_cache(function, KernelCache, compiling.ScalarCompiler, _nrt=False)


def inlined(function: F) -> F:
    """Like `vectorised`, for a small helper of a hot loop. It is inlined into every caller."""
    return _compile_and_cache(function, KernelCache, compiling.InlineCompiler, _nrt=False)

"""How every numba kernel is compiled and cached.

kernel_cache.py and compiling.py extend internal classes of numba's, so its version is capped.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from bayeswave.core.compiling import QuickCompiler, SamplerCompiler, ScalarCompiler
from bayeswave.core.kernel_cache import KernelCache, PlainKernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Full fastmath would also assume away NaN, which marks gaps.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


def _was_interrupted(error: BaseException | None) -> bool:
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


def _cached(
    function: F, cache: type[KernelCache], compiler: type[QuickCompiler], allocates: bool = True
) -> F:
    """Python calls the cached `kernel`. Another kernel gets a copy that Python cannot call."""
    options = _OPTIONS if allocates else _OPTIONS | {"_nrt": False}
    kernel = numba.njit(pipeline_class=compiler, **options)(function)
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

    overload(call, jit_options=options, strict=False)(lambda *_, **__: function)
    vars(call)["kernel"] = kernel
    return cast(F, call)


def jit(function: F) -> F:
    """Compile on first use, and cache on disk if any cache folder can be written."""
    return _cached(function, KernelCache, SamplerCompiler)


def plain_jit(function: F) -> F:
    """`jit` for kernels of plain loops over arrays, which a new process then loads sooner."""
    return _cached(function, PlainKernelCache, QuickCompiler)


def in_place(function: F) -> F:
    """`jit` for hot loops that neither make nor return an array.

    numba then counts no references, which can take nine tenths of the time of a loop over rows.
    """
    return _cached(function, KernelCache, ScalarCompiler, allocates=False)


def inlined(function: F) -> F:
    """For small helpers of hot loops: a call would count references to every array it is given."""
    return numba.njit(inline="always", **_OPTIONS)(function)

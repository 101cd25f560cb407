"""A hash of everything that a numba kernel is built from, which tells when a cache is stale."""

import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Callable[..., Any]) -> str:
    """Hash a kernel's code, with that of every kernel and constant that it uses, in any file.

    numba copies called kernels and global constants into the machine code, but its own cache
    notices changes only in the file that holds the function itself.
    """
    parts = [np.__version__, *_describe(function, set())]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _describe(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """Yield text that identifies a value and is the same in every process.

    `seen` collects the functions described so far, so that each is described once.
    """
    if isinstance(value, FunctionType):
        value = getattr(value, "kernel", value)
    if hasattr(value, "py_func"):
        options = sorted(value.targetoptions.items())
        yield from _describe(options, seen)
        yield from _describe_function(value.py_func, seen)
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names} {value.co_varnames}"
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, tuple | list | set | frozenset):
        yield f"{getattr(value, '_fields', '')} {len(value)}"
        for item in sorted(value, key=repr) if isinstance(value, set | frozenset) else value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, int | float | complex | str | bytes | np.generic | None):
        yield repr(value)
    else:  # a function that numba implements itself, or the class of a named tuple
        yield f"{getattr(value, '__name__', type(value).__name__)} {getattr(value, '_fields', '')}"


def _describe_function(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """Yield text for a function's name, code and defaults, and for the globals that it reads."""
    yield function.__qualname__
    if function in seen:
        return
    seen.add(function)
    yield from _describe((function.__code__, function.__defaults__), seen)
    names = sorted(_names_in(function.__code__))
    for value in _look_up(function.__globals__, names, set()):
        yield from _describe(value, seen)


def _names_in(code: CodeType) -> set[str]:
    """Collect the names of the globals and attributes that code reads, nested code included."""
    nested = [_names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*nested)


def _look_up(
    scope: dict[str, Any], names: list[str], visited_modules: set[ModuleType]
) -> Iterator[Any]:
    """Yield the values that `names` have in `scope`.

    A value that is a module is searched for the same names in turn, which finds a constant that is
    read as ``module.name``. NumPy is skipped, since the fingerprint includes its version.
    """
    for value in (scope[name] for name in names if name in scope):
        if not isinstance(value, ModuleType):
            yield value
        elif value not in visited_modules and value.__name__.partition(".")[0] != "numpy":
            yield from _look_up(vars(value), names, visited_modules | {value})

"""A digest of everything that a numba kernel is built from."""

import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes with the function's code, and with any kernel or constant that it uses, anywhere.

    numba copies called kernels and global constants into the machine code, but its cache watches
    only the file that holds the function itself.
    """
    parts = [np.__version__, *_describe(function, set())]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _describe(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    """Text that stands for a value, and is the same in every process."""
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
    yield function.__qualname__
    if function in seen:
        return
    seen.add(function)
    yield from _describe((function.__code__, function.__defaults__), seen)
    names = sorted(_names_in(function.__code__))
    for value in _named(function.__globals__, names, set()):
        yield from _describe(value, seen)


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function reads, in its comprehensions too."""
    inner = [_names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*inner)


def _named(scope: dict[str, Any], names: list[str], opened: set[ModuleType]) -> Iterator[Any]:
    """The values of `names` in a scope, and in the modules among them, as for ``module.name``."""
    for value in (scope[name] for name in names if name in scope):
        if not isinstance(value, ModuleType):
            yield value
        elif value not in opened and value.__name__.partition(".")[0] != "numpy":
            yield from _named(vars(value), names, opened | {value})

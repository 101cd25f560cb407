"""Thread-safe changes to settings of the whole process: BLAS threads and warning handlers.

A plain context manager restores the setting that it found. If the blocks of two threads overlap,
the second finds the first one's change, and makes it permanent by restoring it. So the changes
here are counted, and are undone only when the last thread has left.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from threading import Lock
from typing import Any

# The list that collects this thread's warnings, or None outside `caught_warnings`.
_caught: ContextVar[list[tuple[type[Warning], str]] | None] = ContextVar("caught", default=None)


class _SharedContext:
    """A context that the first thread to arrive enters, and the last one to leave exits.

    It decorates a function that returns a context manager. The decorated name is then used without
    a call, as in ``with one_blas_thread:``.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._undo = ExitStack()
        self._lock = Lock()
        self._open_blocks = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._open_blocks == 0:
                self._undo.enter_context(self._change())
            self._open_blocks += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._open_blocks -= 1
            if self._open_blocks == 0:
                self._undo.close()


@_SharedContext
def one_blas_thread() -> Any:
    """Limit BLAS to one thread: the matrices are small, and chains already run in parallel."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(_module_count: int) -> Any:
    """Find the thread pools of the loaded native libraries.

    The search takes as long as a small fit's sweeps, so it is cached. A new pool can appear only
    when a module is imported, so the number of modules is the cache's key.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _MatchesWhileCatching(type):
    """A metaclass under which every class is a subclass, within `caught_warnings` only."""

    def __subclasscheck__(cls, category: type) -> bool:
        return _caught.get() is not None


class _CaughtCategory(Warning, metaclass=_MatchesWhileCatching):
    """As a filter's category, this matches any warning of a thread that is catching them."""


@_SharedContext
@contextmanager
def _routing_warnings() -> Iterator[None]:
    """Send each warning to its thread's list if there is one, and otherwise show it as usual."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def route(message: Any, category: type[Warning], *location: Any) -> None:
            caught = _caught.get()
            if caught is None:
                show_as_usual(message, category, *location)
            else:
                caught.append((category, str(message)))

        warnings.showwarning = route  # type: ignore[assignment]
        yield


@contextmanager
def caught_warnings() -> Iterator[list[tuple[type[Warning], str]]]:
    """Collect this thread's warnings as (category, text), and do not show them.

    Other threads warn as usual.
    """
    caught: list[tuple[type[Warning], str]] = []
    token = _caught.set(caught)
    try:
        with _routing_warnings:
            warnings.simplefilter("always", _CaughtCategory)
            yield caught
    finally:
        _caught.reset(token)

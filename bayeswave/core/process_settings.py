"""Settings that belong to the whole process, changed so that threads may overlap.

A plain context manager restores what it found. When two overlap, the second finds the first one's
change, and restores that for good.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from threading import Lock
from typing import Any

_caught: ContextVar[list[tuple[type[Warning], str]] | None] = ContextVar("caught", default=None)


class _Shared:
    """A change that the first thread to arrive makes, and the last one to leave undoes."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


@_Shared
def one_blas_thread() -> Any:
    """The samplers' matrices are small, and chains or series run side by side."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(_modules: int) -> Any:
    """Finding them takes as long as a small fit's sweeps. New ones come only with new modules."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _InCatchingThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _caught.get() is not None


class _BeingCaught(Warning, metaclass=_InCatchingThread):
    """As a filter's category, this matches any warning of a thread that is catching them."""


@_Shared
@contextmanager
def _routing_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def route(message: Any, category: type[Warning], *where: Any) -> None:
            if (caught := _caught.get()) is None:
                show(message, category, *where)
            else:
                caught.append((category, str(message)))

        warnings.showwarning = route  # type: ignore[assignment]
        yield


@contextmanager
def caught_warnings() -> Iterator[list[tuple[type[Warning], str]]]:
    """Keep this thread's warnings from the user, as (category, text). Other threads still warn."""
    caught: list[tuple[type[Warning], str]] = []
    token = _caught.set(caught)
    try:
        with _routing_warnings:
            warnings.simplefilter("always", _BeingCaught)
            yield caught
    finally:
        _caught.reset(token)

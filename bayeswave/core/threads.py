"""Sharing work among threads, which numba's kernels let run side by side."""

import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import Event
from typing import Any, TypeVar

from bayeswave.core.process_settings import one_blas_thread

T = TypeVar("T")

# Beyond this, threads wait for Python's lock more than they gain.
_MOST_THREADS = 4
_alone: ContextVar[bool] = ContextVar("alone", default=False)
_stop: ContextVar[Event | None] = ContextVar("stop", default=None)


def free_cores() -> int:
    """How many threads to use unasked: one in a worker, whose siblings have the other cores."""
    limited = "1" in (os.environ.get("OMP_NUM_THREADS"), os.environ.get("NUMBA_NUM_THREADS"))
    if limited or _alone.get() or _in_dask_worker():
        return 1
    allowed = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    return min(len(allowed), _MOST_THREADS)


@contextmanager
def one_thread() -> Iterator[None]:
    """Within, nothing starts further threads unasked."""
    token = _alone.set(True)
    try:
        with one_blas_thread:
            yield
    finally:
        _alone.reset(token)


def check_stopped() -> None:
    """In a long loop of a thread: end it, if its siblings' work was interrupted or failed."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise KeyboardInterrupt


def in_threads(work: Callable[[Any], T], items: Iterable[Any], cores: int) -> list[T]:
    """`work` of each item, in order. The threads inherit the caller's memory limit and warnings."""
    items = list(items)
    if cores == 1 or len(items) < 2:
        with one_blas_thread:
            return [work(item) for item in items]
    stop = Event()

    def guarded(item: Any) -> T:
        _alone.set(True)
        _stop.set(stop)
        return work(item)

    with one_blas_thread:
        pool = ThreadPoolExecutor(cores)
        try:
            jobs = [pool.submit(copy_context().run, guarded, item) for item in items]
            return [job.result() for job in jobs]
        finally:
            stop.set()
            # A thread that is compiling cannot be stopped, and Ctrl-C must not wait for it.
            pool.shutdown(wait=False, cancel_futures=True)


def _in_dask_worker() -> bool:
    worker = sys.modules.get("distributed.worker")
    if worker is not None and hasattr(worker.thread_state, "execution_state"):
        return True
    # Dask's local schedulers leave no mark on their threads, but run every task from one module.
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "dask.local" in sys.modules and "dask.local" in callers

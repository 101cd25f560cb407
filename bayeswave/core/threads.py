"""Running work in threads, which are parallel because numba's kernels release the GIL."""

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

# More threads than this lose more by waiting for the GIL than they gain.
_MAX_THREADS = 4
# True in work that is already one of several parallel tasks.
_single_threaded: ContextVar[bool] = ContextVar("single_threaded", default=False)
# In a thread of `in_threads`: the event that asks it to stop.
_stop_event: ContextVar[Event | None] = ContextVar("stop", default=None)


def default_thread_count() -> int:
    """Return the default number of threads: one for each available core, up to `_MAX_THREADS`.

    It is 1 in a parallel worker, since the other workers use the other cores, and if the
    environment limits OpenMP or numba to one thread.
    """
    limited = "1" in (os.environ.get("OMP_NUM_THREADS"), os.environ.get("NUMBA_NUM_THREADS"))
    if limited or _single_threaded.get() or _in_dask_worker():
        return 1
    if hasattr(os, "sched_getaffinity"):
        available = len(os.sched_getaffinity(0))
    else:
        available = os.cpu_count() or 1
    return min(available, _MAX_THREADS)


@contextmanager
def one_thread() -> Iterator[None]:
    """Within the block, make one thread the default, and limit BLAS to one thread."""
    token = _single_threaded.set(True)
    try:
        with one_blas_thread:
            yield
    finally:
        _single_threaded.reset(token)


def check_stopped() -> None:
    """End this thread's work if its `in_threads` call was interrupted or has failed.

    Long loops call this regularly, since a thread cannot be stopped from outside.
    """
    stop = _stop_event.get()
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt


def in_threads(work: Callable[[Any], T], items: Iterable[Any], cores: int) -> list[T]:
    """Apply `work` to each item on up to `cores` threads, and return the results in order.

    The threads inherit the caller's memory limit and its handling of warnings.
    """
    items = list(items)
    if cores == 1 or len(items) < 2:
        with one_blas_thread:
            return [work(item) for item in items]
    stop = Event()

    def work_in_thread(item: Any) -> T:
        _single_threaded.set(True)
        _stop_event.set(stop)
        return work(item)

    with one_blas_thread:
        pool = ThreadPoolExecutor(cores)
        try:
            futures = [pool.submit(copy_context().run, work_in_thread, item) for item in items]
            return [future.result() for future in futures]
        finally:
            stop.set()
            # A thread that is compiling cannot be stopped, and Ctrl-C must not wait for it.
            pool.shutdown(wait=False, cancel_futures=True)


def _in_dask_worker() -> bool:
    """Whether this code runs in a task of Dask, under a distributed or a local scheduler."""
    worker = sys.modules.get("distributed.worker")
    if worker is not None and hasattr(worker.thread_state, "execution_state"):
        return True
    # Dask's local schedulers leave no mark on their threads, but run every task from one module.
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "dask.local" in sys.modules and "dask.local" in callers

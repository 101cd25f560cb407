"""Splitting one large transform between two threads.

A transform is limited by memory bandwidth, so more than two threads would gain little.
"""

from collections.abc import Callable
from threading import Thread

from bayeswave.core.threads import default_thread_count

# An output of fewer numbers than this is computed in one thread.
_MIN_THREADED_FLOATS = 2_000_000


def worth_two_threads(floats: int) -> bool:
    """Whether an output of `floats` numbers is large enough to split, and a second core is free."""
    return floats >= _MIN_THREADED_FLOATS and default_thread_count() > 1


def run_in_two_threads(first: Callable[[], None], second: Callable[[], None]) -> None:
    """Run two calls at the same time and wait for both. An error in either is raised here."""
    errors: list[Exception] = []

    def run_second() -> None:
        try:
            second()
        except Exception as error:  # if it were lost, half of the output would stay unwritten
            errors.append(error)

    thread = Thread(target=run_second)
    thread.start()
    try:
        first()
    finally:
        thread.join()
    if errors:
        raise errors[0]

"""Sharing one large transform between two threads. It is bound by memory, so more gain little."""

from collections.abc import Callable
from threading import Thread

from bayeswave.core.threads import free_cores

_WORTHWHILE_FLOATS = 2_000_000


def worth_sharing(floats: int) -> bool:
    """Whether an output is large enough, and the process is allowed a second thread."""
    return floats >= _WORTHWHILE_FLOATS and free_cores() > 1


def both(first: Callable[[], None], second: Callable[[], None]) -> None:
    """Run two calls of the same kernel side by side. An error in either is raised here."""
    errors: list[Exception] = []

    def guarded() -> None:
        try:
            second()
        except Exception as error:  # or half of the output would be returned unwritten
            errors.append(error)

    helper = Thread(target=guarded)
    helper.start()
    try:
        first()
    finally:
        helper.join()
    if errors:
        raise errors[0]

"""The limit on how much memory one request may take."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayeswave.core.checks import check_number
from bayeswave.core.errors import InputError

_DEFAULT_GB = 2.0
_ENVIRONMENT_VARIABLE = "BAYESWAVE_MEMORY_GB"
_override: ContextVar[float | None] = ContextVar("memory_limit", default=None)


@contextmanager
def memory_limit(gigabytes: float) -> Iterator[None]:
    """Change the largest allocation that a request may make, within a ``with`` block.

    The default is 2 GB, or the environment variable ``BAYESWAVE_MEMORY_GB``.

    Parameters
    ----------
    gigabytes
        The new limit.

    Returns
    -------
    contextlib.AbstractContextManager
        On leaving it, the earlier limit holds again.

    Examples
    --------
    >>> with bw.memory_limit(8):
    ...     packets = bw.nwpt(np.arange(64.0))
    """
    check_number("gigabytes", gigabytes, above=0)
    token = _override.set(float(gigabytes))
    try:
        yield
    finally:
        _override.reset(token)


def current_limit() -> float:
    """Return the limit in gigabytes: from `memory_limit`, the environment, or the default."""
    limit = _override.get()
    if limit is not None:
        return limit
    text = os.environ.get(_ENVIRONMENT_VARIABLE) or str(_DEFAULT_GB)
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"{_ENVIRONMENT_VARIABLE} must be a number of gigabytes, not {text!r}."
        ) from None


def check_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, a request for `floats` 8-byte numbers if it exceeds the limit.

    The message begins with `what`, the thing requested, and suggests the `remedy`.
    """
    needed = 8 * floats / 1e9
    limit = current_limit()
    if needed > limit:
        raise InputError(
            f"{what} would take {needed:,.3g} GB, above the memory limit of {limit:g} GB. "
            f"{remedy}, or raise the limit with bw.memory_limit(gigabytes) or "
            f"{_ENVIRONMENT_VARIABLE}."
        )

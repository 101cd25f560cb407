"""The errors and warnings that users meet."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the remedy."""


class UnevenTimesError(InputError):
    """Time stamps repeat or are on no calendar. An estimator that can use them catches this."""


class NumericalError(InputError, FloatingPointError):
    """A computation overflowed or lost all precision on these data, so there is no answer."""


class SettingWarning(UserWarning):
    """A setting was given that this fit does not use."""


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws to trust."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look."""


class CheckWarning(DataWarning):
    """The fitted model misses its own data grossly. ``fit.check()`` has the details."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within, `warn` adds each `DataWarning` to the list that this gives, and does not issue it."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    import inspect

    if category is DataWarning and (held := _held.get()) is not None:
        held.append(message)
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)

"""The package's errors and warnings, and the function that issues the warnings."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_held_messages: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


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
    """The model fails a check against its own data badly. ``fit.check()`` has the details."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Within the block, make `warn` collect the text of each `DataWarning` and not issue it.

    The list of texts is yielded. Subclasses of `DataWarning` are issued as usual.
    """
    messages: list[str] = []
    token = _held_messages.set(messages)
    try:
        yield messages
    finally:
        _held_messages.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points to the user's own line, the first one outside the package."""
    held = _held_messages.get()
    if category is DataWarning and held is not None:
        held.append(message)
        return
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)

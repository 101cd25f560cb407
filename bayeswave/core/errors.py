"""The errors and warnings that users meet."""

import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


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


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    import inspect

    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)

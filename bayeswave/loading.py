"""Opening saved fits."""

import os
from typing import Any

import bayeswave.packet_regression  # noqa: F401  (importing a job makes its classes loadable)
from bayeswave.core import storage


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by ``save``. The result answers as the original did.

    The file holds arrays and JSON only, so opening it runs no code from it.

    Raises
    ------
    InputError
        If the file is missing, damaged, or in a newer format.
    """
    return storage.read(path)

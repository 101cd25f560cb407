"""Give the site's API reference the descriptions that `help()` shows."""

from typing import Any

import griffe

from bayeswave.core.docstrings import expand


class SharedArguments(griffe.Extension):
    """Expand each docstring as it is read from the source."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Describe the shared arguments of one function."""
        if func.docstring:
            func.docstring.value = expand(func.docstring.value)

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        """Describe the shared arguments of one class."""
        if cls.docstring:
            cls.docstring.value = expand(cls.docstring.value)

"""Progress bars on standard error."""

import sys
from functools import cache
from typing import Any


def progress_bar(total: int, label: str, show: bool | None) -> Any:
    """Make a bar of `total` steps. Use it as a context manager, and call ``update(steps)``.

    With ``show=None`` it appears only in a terminal or notebook, once the work has taken a second.
    """
    from tqdm import tqdm

    enabled = _is_interactive() if show is None else show
    return tqdm(
        total=total,
        desc=label,
        file=sys.stderr,
        leave=False,
        delay=0 if show else 1,
        disable=not enabled,
        bar_format="{desc}: {percentage:3.0f}% |{bar:30}| {elapsed}, {remaining} left",
    )


@cache
def say_compiling() -> None:
    """Explain the wait for the compiler: once in a process, and only in an interactive one."""
    if _is_interactive():
        print("bayeswave is compiling. This is done once, and can take a minute.", file=sys.stderr)


def _is_interactive() -> bool:
    """Whether the process runs in a notebook, or has a terminal for its standard error."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

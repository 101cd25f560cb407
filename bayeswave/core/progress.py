"""Progress bars on standard error."""

import sys
from functools import cache
from typing import Any


def progress_bar(total: int, label: str, show: bool | None) -> Any:
    """A bar to use as a context manager, with ``update(steps)``.

    With ``show=None`` it appears only in a terminal or notebook, once the work has taken a second.
    """
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=label,
        file=sys.stderr,
        leave=False,
        delay=0 if show else 1,
        disable=not (_is_watched() if show is None else show),
        bar_format="{desc}: {percentage:3.0f}% |{bar:30}| {elapsed}, {remaining} left",
    )


@cache
def say_compiling() -> None:
    """Once in a process, and only in a terminal or notebook: why nothing seems to happen."""
    if _is_watched():
        print("bayeswave is compiling. This is done once, and can take a minute.", file=sys.stderr)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

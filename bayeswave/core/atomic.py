"""Atomic writing: a file is either replaced by a complete new one or left untouched."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayeswave.core.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` if the block succeeds.

    The temporary file is in the same folder, since a move is atomic only within one file system.
    A file that is replaced passes its permissions on to the new one.
    """
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"path {str(path)!r} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder of path {str(path)!r} does not exist. Create it first.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)

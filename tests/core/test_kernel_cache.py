"""A cache that is damaged, stale or cannot be written means compiling again, and nothing worse."""

import errno
import runpy
from pathlib import Path

import pytest


@pytest.fixture
def kernel_with(tmp_path):
    """Defines the kernel afresh, as a new process would, with this factor in its source."""

    def define(factor):
        source = f"from bayeswave.core.jit import jit\n@jit\ndef f(x):\n    return {factor} * x\n"
        file = tmp_path / "mine.py"
        if not file.exists() or file.read_text() != source:
            file.write_text(source)
        return runpy.run_path(str(file), run_name="builtins")["f"]

    return define


def cache_files(kernel):
    files = list(Path(kernel.kernel.stats.cache_path).glob("mine.f*"))
    assert files
    return files


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-500] + bytes(100) + content[-400:],
    ],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_file_is_replaced(kernel_with, damage):
    first = kernel_with(2)
    assert first(1.0) == 2
    for file in cache_files(first):
        file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        again = kernel_with(2)
        assert again(1.0) == 2 and len(again.kernel.stats.cache_hits) == hits


def test_after_a_failed_write_the_old_kernel_does_not_run(kernel_with, monkeypatch):
    def disk_is_full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert kernel_with(2)(1.0) == 2
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", disk_is_full)
        assert kernel_with(30)(1.0) == 30
    assert kernel_with(30)(1.0) == 30

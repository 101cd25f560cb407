import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import bayeswave as bw
from bayeswave.core.fingerprint import fingerprint
from bayeswave.core.jit import jit
from bayeswave.samplers import tree_moves, tree_prior
from bayeswave.shrinkage import messages


def test_kernels_work_when_no_cache_can_be_written(tmp_path):
    """A file in place of each folder blocks even a user who may write anywhere."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "mine.py").write_text(
        "from bayeswave.core.jit import jit\n@jit\ndef twice(x):\n    return 2 * x\n"
    )
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = "import mine; assert mine.twice(2) == 4"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=os.environ | blocked)


def cache_hits(**options):
    code = (
        "import bayeswave as bw; from bayeswave.wavelets.undecimated import modwt_into as k;"
        "bw.modwt([1, 2, 3]); print(len(k.kernel.stats.cache_hits))"
    )
    return int(subprocess.check_output([sys.executable, "-c", code], **options))


def test_a_new_process_loads_kernels_from_the_cache():
    cache_hits()
    assert cache_hits() == 1


def test_cached_transforms_give_the_same_numbers_without_loading_the_compiler():
    code = (
        "import sys, bayeswave as bw; x = [1.0, 4, 2, 8, 5, 7, 1, 4];"
        "print([bw.inverse(f(x)).values.tolist() for f in (bw.dwt, bw.modwt)], bw.nwpt(x).values);"
        "print('numba.np.linalg' in sys.modules)"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", code]).split() for _ in "12")
    assert first[:-1] == second[:-1]
    assert second[-1] == b"False"


@pytest.mark.long
def test_a_read_only_installation_caches_in_the_home_folder(tmp_path):
    package = tmp_path / "site" / "bayeswave"
    shutil.copytree(Path(bw.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for init in list(package.rglob("__init__.py")):
        init.with_name("__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home
    assert [cache_hits(cwd=package.parent, env=env) for _ in range(2)] == [0, 1]
    assert list((tmp_path / "home").rglob("*.nbc"))


HELPER = """
import numpy as np
from bayeswave.core.jit import {decorator}
SIZE = {size}
TABLE = np.array([0.0, {entry}])
@{decorator}
def scaled(x):
    return {factor} * x + TABLE[1]
"""
KERNEL = """
import helper
from helper import scaled
from bayeswave.core.jit import {decorator}
@{decorator}
def kernel(x):
    return scaled(x) + helper.SIZE
"""


@pytest.mark.parametrize(("outer", "inner"), [("jit", "inlined"), ("plain_jit", "jit")])
@pytest.mark.long
def test_a_cached_kernel_follows_changes_in_another_file(tmp_path, outer, inner):
    (tmp_path / "kernel.py").write_text(KERNEL.format(decorator=outer))

    def run(**values):
        (tmp_path / "helper.py").write_text(HELPER.format(decorator=inner, **values))
        code = "from kernel import kernel as k; print(k(1.0), len(k.kernel.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", code]
        value, hits = subprocess.check_output(command, cwd=tmp_path).split()
        return float(value), int(hits)

    assert run(factor=1, size=10, entry=100) == (111, 0)
    assert run(factor=1, size=10, entry=100) == (111, 1)
    assert run(factor=2, size=10, entry=100) == (112, 0)
    assert run(factor=2, size=20, entry=200) == (222, 0)


def test_a_fingerprint_follows_each_constant_that_a_kernel_reaches(monkeypatch):
    found = {fingerprint(messages.upward), fingerprint(tree_moves.sweep)}
    monkeypatch.setattr(messages, "SLAB_RATIOS", (0.5, 1.0, 8.0))
    monkeypatch.setattr(tree_prior, "SLAB_SHAPE", 2.0)
    assert not found & {fingerprint(messages.upward), fingerprint(tree_moves.sweep)}


def test_a_cache_that_names_a_class_which_has_moved_is_dropped(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from bayeswave.core.jit import jit\n@jit\ndef first(pair):\n    return pair.a\n"
    )
    for home in ("before", "after"):
        module = tmp_path / f"{home}.py"
        module.write_text("import collections\nPair = collections.namedtuple('Pair', 'a b')\n")
        code = f"import kernel, {home}; assert kernel.first({home}.Pair(1.0, 2.0)) == 1"
        path = os.pathsep.join([str(tmp_path), str(Path(bw.__file__).parents[1])])
        subprocess.run(
            [sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONPATH": path}
        )
        module.unlink()


def test_ctrl_c_while_a_result_is_boxed_is_still_ctrl_c(monkeypatch):
    def kernel(cause):
        raise SystemError("returned a result with an exception set") from cause

    kernel.py_func = kernel
    monkeypatch.setattr("numba.njit", lambda **_: lambda function: kernel)
    monkeypatch.setattr("bayeswave.core.jit._for_other_kernels", lambda *_: None)
    call = jit(kernel)
    with pytest.raises(KeyboardInterrupt):
        call(KeyboardInterrupt())
    with pytest.raises(SystemError):
        call(ValueError())


def test_another_compilers_function_can_call_a_kernel_and_its_helpers():
    @jit
    def ones(count):
        return np.full(count, 1.0)

    @jit
    def total(count):
        return ones(count).sum()

    assert total(2) == 2
    assert numba.njit(lambda count: total(count) + np.full(count, 1.0)[0])(3) == 4

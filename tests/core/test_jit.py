import os
import shutil
import subprocess
import sys
from pathlib import Path

import bayeswave as bw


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
        "bw.modwt([1, 2, 3]); print(len(k.stats.cache_hits))"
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


def test_a_read_only_installation_caches_in_the_home_folder(tmp_path):
    package = tmp_path / "site" / "bayeswave"
    shutil.copytree(Path(bw.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for init in list(package.rglob("__init__.py")):
        init.with_name("__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | home
    assert [cache_hits(cwd=package.parent, env=env) for _ in range(2)] == [0, 1]
    assert list((tmp_path / "home").rglob("*.nbi"))

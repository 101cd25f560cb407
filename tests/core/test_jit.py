import os
import subprocess
import sys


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


def test_a_new_process_loads_kernels_from_the_cache():
    code = (
        "import bayeswave as bw; from bayeswave.wavelets.undecimated import modwt_into as k;"
        "bw.modwt([1, 2, 3]); print(len(k.stats.cache_hits))"
    )
    runs = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        for _ in range(2)
    ]
    assert runs[1].stdout.strip() == "1"

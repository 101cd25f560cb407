"""The benchmarks take hours, so this only shows that none has lost a name that it imports."""

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "case_studies" / "benchmarks"
# These run in an environment of their own, with statsforecast.
PEERS = {"peer", "panel_peer"}


@pytest.mark.notebook
def test_every_benchmark_imports():
    names = sorted({path.stem for path in FOLDER.glob("*.py")} - PEERS)
    command = [sys.executable, "-c", f"import {', '.join(names)}"]
    done = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

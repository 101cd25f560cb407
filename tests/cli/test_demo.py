import subprocess
import sys

import pytest

import bayeswave as bw


@pytest.mark.long
def test_the_demo_runs_quietly_and_saves_its_results(tmp_path):
    command = [sys.executable, "-m", "bayeswave", "demo"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "12-sector regression" in run.stdout and "The mean of LGA" in run.stdout
    assert "Warning" not in run.stderr
    assert (tmp_path / "bayeswave-demo" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert bw.load(tmp_path / "bayeswave-demo" / "fit.nc").diagnostics().r_hat.max() <= 1.01

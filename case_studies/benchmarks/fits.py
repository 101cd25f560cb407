"""Default fits beside those of another checkout. Parts: warm, first, demo, interrupt.

``python fits.py --against FOLDER``, where FOLDER holds the other version's ``bayeswave``.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from signal import SIGINT

from harness import report, run, timed

ROWS = {
    "PacketRegression": 2160, "Shrinkage": 1024, "Decomposition": 1024,
    "TimeVaryingTransfer": 2048, "Imputer": 2160, "LocalSpectrum": 1024,
    "DynamicClassifier": 1024, "Forecaster": 1024,
}  # fmt: skip


def measure(name: str, repeats: int) -> None:
    """Print the seconds of each fit in this process, and the last one's fewest effective draws."""
    from problems import problem

    warnings.simplefilter("ignore")
    estimator, data = problem(name, ROWS[name])
    found = [timed(lambda k=k: estimator.fit(*data, seed=k)) for k in range(repeats)]
    print(json.dumps([[seconds for seconds, _ in found], found[-1][1].diagnostics().ess.min()]))


def in_both(command: list[str], **variables: str) -> list[str]:
    """What a command prints with this version, and with the other."""
    folders = Path(__file__).parents[2], Path(sys.argv[sys.argv.index("--against") + 1])
    return [
        subprocess.run(
            [sys.executable, *command], env=os.environ | variables | {"PYTHONPATH": str(folder)},
            cwd=tempfile.gettempdir(), capture_output=True, text=True, check=True,
        ).stdout
        for folder in folders
    ]  # fmt: skip


def chosen() -> list[str]:
    return [name for name in ROWS if name in sys.argv] or list(ROWS)


def warm() -> None:
    for name in chosen():
        (ours, ess), (theirs, _) = map(
            json.loads, in_both([os.path.abspath(__file__), "--measure", name, "3"])
        )
        now, before = min(ours[1:]), min(theirs[1:])
        cells = {
            "Warm seconds": f"{now:.1f}",
            "The other version's": f"{before:.1f}",
            "Fewest effective draws": f"{ess:,.0f}",
        }
        report(f"`{name}`", cells, "Estimator")


def first() -> None:
    for name in chosen():
        with tempfile.TemporaryDirectory() as cache:
            found = in_both(
                [os.path.abspath(__file__), "--measure", name, "1"], NUMBA_CACHE_DIR=cache
            )
        now, before = (json.loads(text)[0][0] for text in found)
        cells = {
            "Seconds with an empty cache": f"{now:.0f}",
            "The other version's": f"{before:.0f}",
        }
        report(f"`{name}`", cells, "Estimator")


def demo() -> None:
    script = (
        "import subprocess, sys, time; t = time.perf_counter(); "
        "subprocess.check_output([sys.executable, '-m', 'bayeswave', 'demo']); "
        "print(time.perf_counter() - t)"
    )
    in_both(["-c", script])
    now, before = map(float, in_both(["-c", script]))
    report("`bayeswave demo`", {"Seconds": f"{now:.1f}", "The other version's": f"{before:.1f}"})


def seconds_to_stop(name: str) -> float:
    """The longest wait after Ctrl-C, at several moments of a fit, until its last thread ends."""
    from problems import problem

    warnings.simplefilter("ignore")
    estimator, data = problem(name, ROWS[name])
    waits = []
    estimator.fit(*data, seed=0, draws=10)
    for delay in (0.05, 0.2, 0.5, 1.0, 1.5):
        start, timer = time.perf_counter(), threading.Timer(delay, os.kill, (os.getpid(), SIGINT))
        before = set(threading.enumerate())
        try:
            timer.start()
            estimator.fit(*data, seed=0, tune=10**6)
        except KeyboardInterrupt:
            for thread in set(threading.enumerate()) - before:
                thread.join()
        waits.append(time.perf_counter() - start - delay)
    return max(waits)


def interrupt() -> None:
    report("Longest wait after Ctrl-C, in seconds", f"{max(map(seconds_to_stop, chosen())):.2f}")


if __name__ == "__main__":
    if "--measure" in sys.argv:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        run({"warm": warm, "first": first, "demo": demo, "interrupt": interrupt})

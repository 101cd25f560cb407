"""Speed beside peers. Parts: transforms, r (needs wavethresh and waveslim), starting."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pywt
from harness import report, run, timed

import bayeswave as bw
from bayeswave.packet_regression.stepwise import screen

RNG = np.random.default_rng(0)


def ratio(
    what: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any] | float,
    repeats: int = 15,
) -> None:
    own = timed(ours, repeats)[0]
    other = theirs if isinstance(theirs, float) else timed(theirs, repeats)[0]
    report(what, {"Times as fast": f"{other / own:.2f}", "Our milliseconds": f"{1e3 * own:.3g}"})


def transforms() -> None:
    for power in (20, 14):
        x = RNG.normal(size=2**power)
        ratio(
            f"`modwt`, 2^{power}, against `pywt.swt`",
            lambda x=x: bw.modwt(x, "sym4", 10),
            lambda x=x: pywt.swt(x, "sym4", 10, trim_approx=True),
        )
    x, many = RNG.normal(size=2**20), RNG.normal(size=(4096, 1000))
    ratio(
        "`modwt`, 2^20, against filling its output",
        lambda: bw.modwt(x, "sym4", 10),
        lambda: np.full((11, 2**20), 1.0),
    )
    for what, data in (
        ("2^20", x),
        ("1,000 by 4,096", many),
        ("the same with time adjacent in memory", np.asfortranarray(many)),
    ):
        ratio(
            f"`dwt`, {what}, against `wavedec`",
            lambda d=data: bw.dwt(d, "sym4"),
            lambda d=data: pywt.wavedec(d, "sym4", "periodization", axis=0),
        )
    held, peer = [], timed(lambda: pywt.swt(x, "sym4", 10, trim_approx=True), 9)[0]
    what = "`modwt`, 2^20, into fresh memory, against `pywt.swt`"
    ratio(what, lambda: held.append(bw.modwt(x, "sym4", 10)), peer, 5)
    spectrum = bw.LocalSpectrum(method="periodogram")
    seconds = timed(lambda: spectrum.fit(many[:, :3]).spectrum(), 5)[0]
    report("Seconds for a `periodogram` of 3 channels of 4,096 rows", f"{seconds:.3f}")


def in_r(package: str, setup: str, call: str) -> float:
    """The least of three times, in seconds."""
    timing = f"cat('\\n', min(replicate(3, system.time({call})[3])))"
    code = f"suppressMessages(library({package})); {setup}; {timing}"
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True)
    return float(done.stdout.split()[-1])


def r() -> None:
    x, long, held = RNG.normal(size=2048), RNG.normal(size=2**20), []
    peer = in_r("wavethresh", "x=rnorm(2048)", "wpst(x, 1, 'DaubExPhase')")
    ratio("`nwpt`, all packets of 2,048, against `wpst`", lambda: bw.nwpt(x), peer)
    ratio("The same into fresh memory", lambda: held.append(bw.nwpt(x)), peer, 5)
    setup = "x=rnorm(512); y=x+rnorm(512)"
    ratio(
        "Screening 512, against `makewpstRO`",
        lambda: screen(bw.nwpt(x[:512], align=True).values, x[512:1024], 51),
        in_r("wavethresh", setup, "makewpstRO(x, y, 1, 'DaubExPhase', percentage=5)"),
    )
    for name in ("modwt", "dwt"):
        peer = in_r("waveslim", "x=rnorm(2^20)", f"{name}(x, 'la8', 10)")
        transform = getattr(bw, name)
        ratio(f"`{name}`, 2^20, against waveslim", lambda f=transform: f(long, "la8", 10), peer)


def starting() -> None:
    def python(*arguments: str) -> float:
        return timed(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 5
        )[0]

    ours = python("-c", "import bayeswave as bw; bw.modwt([1, 2, 3, 4])")
    bare = python("-c", "import xarray, numba")
    report(
        "Import and a first transform, over importing xarray and numba",
        f"{ours / bare:.2f}",
    )
    report("Seconds for `bayeswave --help`", f"{python('-m', 'bayeswave', '--help'):.2f}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "big.csv")
        pd.DataFrame(
            RNG.normal(size=(10**6, 3)).round(3),
            pd.date_range("2000", periods=10**6, freq="min", name="time"),
            list("abc"),
        ).to_csv(path)
        ours = timed(lambda: bw.read_series(path), 2)[0]
        theirs = timed(lambda: pd.read_csv(path, index_col=0, parse_dates=True), 2)[0]
    report("Reading a million rows, over pandas' time", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    run({"transforms": transforms, "r": r, "starting": starting})

"""What the benchmarks share: timing, peak memory, parallel replicates and a table of figures."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some calls, in seconds, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        best = min(best, time.perf_counter() - start)
    return best, answer


def peak_gb() -> float:
    """The most memory that this process has held."""
    if os.path.exists("/proc/self/status"):  # unlike ru_maxrss, this is not inherited
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Call `work` in a new interpreter, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def in_parallel(work: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    """`work(*case)` for every case, on all cores with one thread each."""
    before = dict(os.environ)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    try:
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            return [job.result() for job in [pool.submit(work, *case) for case in cases]]
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def pymc_steps_only() -> Iterator[None]:
    """Within, ``pm.sample`` picks the steps that it would without our package."""
    from bayeswave.blocks.term_step import TermStep
    from bayeswave.core.stack import pm

    pm.step_methods.STEP_METHODS.remove(TermStep)
    try:
        yield
    finally:
        pm.step_methods.STEP_METHODS.insert(0, TermStep)


_columns_in_use: list[str] = []


def report(row: str, cells: str | dict[str, str], heading: str = "What") -> None:
    """Print one row of a Markdown table, and first a header if its columns are new.

    `cells` has one number for each column. A lone number goes under "Measured".
    """
    cells = cells if isinstance(cells, dict) else {"Measured": cells}
    columns = [heading, *cells]
    if columns != _columns_in_use:
        _columns_in_use[:] = columns
        print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    print(f"| {' | '.join([row, *cells.values()])} |", flush=True)


def under(columns: Iterable[str], numbers: Iterable[float], form: str = ".2f") -> dict[str, str]:
    """The cells of a row whose numbers are all written in one `form`."""
    return {name: format(number, form) for name, number in zip(columns, numbers, strict=True)}


def cost_cells(seconds: float, memory: float) -> dict[str, str]:
    """The cells of a row of time and peak memory."""
    return {"Seconds": f"{seconds:.3g}", "Memory (GB)": f"{memory:.2f}"}


def run(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all of them."""
    chosen = [name for name in sys.argv[1:] if name in parts] or list(parts)
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for name in chosen:
        parts[name]()


def option(name: str, default: int) -> int:
    """The whole number after ``--name`` on the command line."""
    return int(sys.argv[sys.argv.index(f"--{name}") + 1]) if f"--{name}" in sys.argv else default

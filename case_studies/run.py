"""Run the notebooks, or those named, and store their output.

``--quick`` only shows that they run: it has short chains and two replicates, and stores nothing.
"""

import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
SHORT_CHAINS = """
from functools import partialmethod
import bayeswave as bw
for estimator in (getattr(bw, name) for name in bw.__all__):
    if hasattr(estimator, "build"):
        estimator.fit = partialmethod(estimator.fit, draws=100, tune=20)
"""


def shortened(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    for cell in notebook.cells:
        cell.source = re.sub(r"(REPLICATES|WINDOWS) = \d+", r"\1 = 2", cell.source)
        cell.source = re.sub(r"(sample\(\s*)\d+,\s*tune=\d+", r"\g<1>100, tune=100", cell.source)
        cell.source = re.sub(r"\bdraws=\d+", "draws=100", cell.source)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT_CHAINS))
    return notebook


def tidied(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Without log lines. Warnings stay, less the file and the line that they came from."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in (output for output in cell.outputs if output.get("name") == "stderr"):
            output.text = re.sub(r"(?m)^(Sampling: |bayeswave is compiling).*\n", "", output.text)
            output.text = re.sub(r"(?m)^\S+:\d+: (\w+Warning: .*\n)(  .*\n)?", r"\1", output.text)
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


def run(path: Path, quick: bool) -> None:
    start = time.perf_counter()
    notebook = nbformat.read(path, 4)
    NotebookClient(
        shortened(notebook) if quick else notebook,
        timeout=900,
        record_timing=False,
        resources={"metadata": {"path": FOLDER}},
    ).execute()
    if not quick:
        nbformat.write(tidied(notebook), path)
    print(f"{path.name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    quick, names = "--quick" in sys.argv, [name for name in sys.argv[1:] if name != "--quick"]
    os.environ.pop("MPLBACKEND", None)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # two notebooks run at once, and threads would compete
    paths = [path for path in sorted(FOLDER.glob("*.ipynb")) if not names or path.stem in names]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(run, paths, [quick] * len(paths)))

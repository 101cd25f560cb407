"""Run every notebook and store its output. ``--quick`` uses short chains and stores nothing."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    quick, names = "--quick" in sys.argv, [name for name in sys.argv[1:] if name != "--quick"]
    os.environ["CASE_STUDY_QUICK"] = "1" if quick else ""
    os.environ.pop("MPLBACKEND", None)
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if not names or path.stem in names:
            print(path.name, flush=True)
            notebook = NotebookClient(
                nbformat.read(path, 4), timeout=900, record_timing=False
            ).execute()
            if not quick:
                nbformat.write(notebook, path)

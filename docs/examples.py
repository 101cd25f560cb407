"""Run the manual's examples, and put what they print and draw into their pages.

An example is a block of Python. What it prints goes into a block of text below it. If a picture
follows directly, it is the example's last figure. The examples of a page share their variables.

As a program, this rewrites all pages, or those that are named. As a hook of MkDocs, it runs the
tutorials afresh for the site, and changes no file.
"""

import io
import posixpath
import re
import sys
import tempfile
import textwrap
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)
# The columns of text that a page shows without scrolling, and the resolution of its pictures.
WIDTH, DOTS_PER_INCH = 100, 90


def pages() -> list[Path]:
    """The pages that have examples."""
    every = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text(encoding="utf-8"))]


def printed_by(code: str, scope: dict[str, Any]) -> str:
    """Run one example. Its warnings are shown among what it prints, and long lines are wrapped."""
    output = io.StringIO()
    scope["print"] = partial(print, file=output)

    def show_warning(message: Warning, category: type[Warning], *_: Any) -> None:
        print(f"{category.__name__}: {message}", file=output)

    tables = pd.option_context("display.width", WIDTH, "display.max_columns", None)
    with warnings.catch_warnings(), tables:
        warnings.showwarning = show_warning
        exec(code, scope)
    lines = output.getvalue().splitlines()
    return "".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") + "\n" for line in lines)


def run_page(text: str) -> tuple[str, dict[str, bytes]]:
    """The page with its examples' new output, and their pictures by the paths that it gives."""
    scope: dict[str, Any] = {}
    pictures = {}

    def with_output(example: re.Match[str]) -> str:
        printed = printed_by(example["code"], scope)
        if example["picture"]:
            if not plt.get_fignums():
                raise ValueError(f"The example above {example['path']} draws nothing.")
            picture = io.BytesIO()
            plt.savefig(picture, format="png", dpi=DOTS_PER_INCH)
            pictures[example["path"]] = picture.getvalue()
        plt.close("all")
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{output}{example['picture'] or ''}"

    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # some examples write files
        return EXAMPLE.sub(with_output, text), pictures


def on_files(files: Any, config: Any) -> Any:
    """Give the site's tutorials the output of a fresh run."""
    for page in files.documentation_pages():
        if page.src_uri.startswith("tutorials/"):
            page.content_string, pictures = run_page(page.content_string)
            for path, picture in pictures.items():
                in_site = posixpath.normpath(f"tutorials/{path}")
                files.get_file_from_path(in_site).content_bytes = picture
    return files


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        print(page.relative_to(ROOT), flush=True)
        text, pictures = run_page(page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
        for path, picture in pictures.items():
            (page.parent / path).write_bytes(picture)

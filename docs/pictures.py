"""Redraw the manual's pictures, or those whose names begin as the arguments do.

A page's own picture comes from that page's first example.
"""

import re
import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import primer_pictures
import prior_pictures

FOLDER = Path(__file__).parent


def run_first_example(text: str) -> None:
    """Run the first block of Python in a page."""
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})


if __name__ == "__main__":
    pictures = primer_pictures.PICTURES | prior_pictures.PICTURES
    for page in sorted(FOLDER.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        if f"images/{page.stem}.png" in text:
            pictures[page.stem] = partial(run_first_example, text)
    for name, draw in pictures.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            draw()
            plt.savefig(FOLDER / "images" / f"{name}.png", dpi=90)
            plt.close("all")

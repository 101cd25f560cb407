"""Redraw the picture of each page that has one, from that page's first example."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

if __name__ == "__main__":
    for page in sorted(Path(__file__).parent.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        if f"images/{page.stem}.png" in text:
            exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
            plt.savefig(page.parent / "images" / f"{page.stem}.png", dpi=90)
            plt.close("all")

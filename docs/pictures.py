"""Redraw the pictures of the primer and of the priors, or those whose names begin as the arguments.

The other pictures come from the pages' own examples, through examples.py.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import primer_pictures
import prior_pictures
from examples import DOTS_PER_INCH

if __name__ == "__main__":
    for name, draw in (primer_pictures.PICTURES | prior_pictures.PICTURES).items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            draw()
            plt.savefig(Path(__file__).parent / "images" / f"{name}.png", dpi=DOTS_PER_INCH)
            plt.close("all")

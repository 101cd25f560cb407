"""A mast and its reference, whose truth is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

YEAR = 8760
BRIEF = {"seed": 0, "engine": "direct", "draws": 100, "chains": 1, "tune": 40}


def ar1(rows, memory, rng):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(rows))


def site(years=1.0, seed=0, start="2020"):
    """A Rayleigh reference with its direction, and a mast that is a line on it with AR(1) noise."""
    rng, hours = (
        np.random.default_rng(seed),
        pd.date_range(start, periods=int(years * YEAR), freq="h"),
    )
    u, v = (5.5 * ar1(len(hours), 0.97, rng) for _ in "uv")
    x = pd.Series(np.hypot(u, v), hours, name="node")
    direction = pd.Series(np.degrees(np.arctan2(-u, -v)) % 360, hours, name="direction")
    y = (2 + 0.9 * x + 1.2 * ar1(len(hours), 0.7, rng)).abs().rename("mast")
    return x, direction, y

"""Draws from the default prior of each term. `pictures.py` saves them."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import bayeswave as bw
from bayeswave import terms
from bayeswave.plotting import BLUE

DAYS = pd.date_range("2023", periods=365)
# A covariate that is switched on for a month shows what shapes of response a term allows.
X = pd.DataFrame({"x": 1.0 * (DAYS.month == 6)}, DAYS)
ALWAYS_ON = pd.DataFrame({"x": np.resize([1.0, -1.0], len(DAYS))}, DAYS)
HOLIDAYS = {"Easter": ["2023-04-09"], "May Day": ["2023-05-01"], "Christmas": ["2023-12-25"]}
TERMS = {
    "trend": (terms.Trend(), None),
    "drift": (terms.Drift(), None),
    "season": (terms.Season(60), None),
    "wavelet": (terms.Wavelet(), None),
    "linear": (terms.Linear(), X),
    "packets": (terms.Packets(), X),
    "varying": (terms.Varying(), ALWAYS_ON),
    "holidays": (terms.Holidays(HOLIDAYS), None),
    "events": (terms.Events(), None),
    "clusteredevents": (terms.ClusteredEvents(), None),
    "memory": (terms.Memory(), None),
}
DRAWS = 4


def prior_draws(name: str) -> Figure:
    """Four draws of one term over a year of days, in units of the series' sd."""
    term, x = TERMS[name]
    with pm.Model():
        values = bw.blocks.additive(
            "f", term, DAYS, x, priors={"intercept": pm.Normal.dist(0, 1e-9)}
        )
    draws = pm.draw(values, DRAWS, random_seed=1, mode="FAST_COMPILE").round(6)
    if x is ALWAYS_ON:  # this leaves the coefficient
        draws = draws / x["x"].to_numpy()
    figure, axes = plt.subplots(1, DRAWS, figsize=(9, 1.7), layout="constrained")
    for panel, draw in zip(axes, draws, strict=True):
        panel.plot(draw, color=BLUE, lw=0.9)
        panel.set_xlabel("day")
    return figure


PICTURES = {f"prior-{name}": partial(prior_draws, name) for name in TERMS}

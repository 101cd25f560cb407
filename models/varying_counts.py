"""Counts whose response to an input changes over time."""

import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng, days = np.random.default_rng(seed), pd.date_range("2024", periods=600)
    x, slope = rng.normal(size=600), pd.Series(0.5 * np.tanh(np.linspace(-4, 4, 600)), days)
    counts = rng.poisson(np.exp(2.5 + slope * x))

    with pm.Model():
        beta = bw.blocks.wavelet_function("slope", days, scale=pm.HalfNormal("variation"))
        rate = pm.math.exp(pm.Normal("base", 0, 3) + beta * x)
        pm.Poisson("counts", rate, observed=counts, dims="time")
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    return {"slope": trace.posterior["slope"].mean(("chain", "draw")).to_series()}, {"slope": slope}


if __name__ == "__main__":
    print(*(found["slope"].iloc[::60].round(2) for found in fit()), sep="\n")

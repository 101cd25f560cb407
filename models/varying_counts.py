"""Counts whose response to an input changes over time."""

import numpy as np
import pymc as pm

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng = np.random.default_rng(seed)
    x, slope = rng.normal(size=600), 0.5 * np.tanh(np.linspace(-4, 4, 600))
    counts = rng.poisson(np.exp(2.5 + slope * x))

    with pm.Model():
        # The continuous prior lets NUTS sample the function under any likelihood.
        beta = bw.blocks.wavelet_function("slope", 600, resolution=4, prior="horseshoe")
        pm.Poisson("counts", pm.math.exp(pm.Normal("base", 0, 3) + beta * x), observed=counts)
        trace = pm.sample(
            draws, tune=draws, chains=2, cores=1, target_accept=0.95, random_seed=seed
        )

    return {"slope": trace.posterior["slope"].mean(("chain", "draw")).values}, {"slope": slope}


if __name__ == "__main__":
    print(*(values["slope"][::60].round(2) for values in fit()), sep="\n")

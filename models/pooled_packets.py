"""Several sites respond to the same few packets of one reference, each at a level of its own."""

import numpy as np
import pymc as pm
import xarray as xr

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng, sites = np.random.default_rng(seed), ["coast", "hill", "plain"]
    packets = bw.nwpt(rng.normal(size=400), levels=4, boundary="causal")
    level, band = packets["level"], packets["band"]
    effect = 0.3 * ((level == 3) & (band == 2)) - 0.2 * ((level == 4) & (band == 13))
    truth = {"level": xr.DataArray([1.5, 1.8, 2.2], {"site": sites}), "effect": effect}
    standardised = (packets - packets.mean("time")) / packets.std("time")
    y = rng.gamma(10, np.exp(truth["level"] + effect @ standardised) / 10)

    with pm.Model(coords={"site": sites}):
        level = pm.Normal("level", pm.Normal("overall", 2, 1), 0.5, dims="site")
        shared = bw.blocks.regression("reference", packets, expected_size=3)
        shape, mean = pm.LogNormal("shape", 2, 1), pm.math.exp(level[:, None] + shared)
        pm.Gamma("y", shape, shape / mean, observed=y, dims=("site", "time"))
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    levels = trace.posterior["level"].mean(("chain", "draw"))
    return {"level": levels, "effect": bw.blocks.effects(trace, "reference").estimate}, truth


if __name__ == "__main__":
    print(*(found["effect"].to_series().round(2).loc[3:] for found in fit()), sep="\n")

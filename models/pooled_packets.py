"""Several sites respond to the same few packets of one reference, each at a level of its own."""

import numpy as np
import pymc as pm

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng = np.random.default_rng(seed)
    packets = bw.nwpt(rng.normal(size=400), levels=4, boundary="causal")
    design = np.tile(((packets - packets.mean("time")) / packets.std("time")).values.T, (3, 1))
    site = np.repeat([0, 1, 2], 400)
    truth = {"level": np.array([1.5, 1.8, 2.2]), "effect": np.zeros(30)}
    truth["effect"][[8, 27]] = 0.3, -0.2
    y = rng.gamma(10, np.exp(truth["level"][site] + design @ truth["effect"]) / 10)

    with pm.Model(coords={"packet": range(30), "site": range(3)}):
        level = pm.Normal("level", pm.Normal("overall", 2, 1), 0.5, dims="site")
        shape = pm.LogNormal("shape", 2, 1)
        effect = bw.blocks.spike_and_slab("packet", inclusion=0.1, sd=0.3, dims="packet")
        pm.Gamma("y", shape, shape / pm.math.exp(level[site] + design @ effect), observed=y)
        # Our step moves the packets, and PyMC gives the rest to NUTS.
        step = bw.blocks.selection_step(
            "packet", design, y, family="gamma", offset=level[site], dispersion=shape
        )
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, step=step, random_seed=seed)

    mean = trace.posterior.mean(("chain", "draw"))
    return {"level": mean["level"].values, "effect": mean["packet_effect"].values}, truth


if __name__ == "__main__":
    print(*fit(), sep="\n")

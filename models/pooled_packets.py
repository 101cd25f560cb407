"""Several sites respond alike to the recent past of one reference, each at a level of its own."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw

rng, sites = np.random.default_rng(0), ["coast", "hill", "plain"]
reference, levels = rng.normal(size=400), np.array([1.5, 1.8, 2.2])
truth = np.r_[np.full(4, 0.15), np.full(4, 0.05), np.zeros(8)]
effect = np.convolve(reference - reference.mean(), truth)[:400]
y = rng.gamma(10, np.exp(levels[:, None] + effect) / 10)

with pm.Model(coords={"site": sites}):
    level = pm.Normal("level", pm.Normal("overall", 2, 1), 0.5, dims="site")
    shared = bw.blocks.regression("reference", bw.nwpt(reference, levels=4, boundary="causal"))
    shape, mean = pm.LogNormal("shape", 2, 1), pm.math.exp(level[:, None] + shared)
    pm.Gamma("y", shape, shape / mean, observed=y, dims=("site", "time"))
    trace = pm.sample(400, tune=200, chains=2, cores=1, random_seed=0)

answer = bw.blocks.response(trace, "reference").to_dataframe().assign(truth=truth)
found = pd.DataFrame(
    {"truth": levels, "estimate": trace.posterior["level"].mean(("chain", "draw"))}, sites
)
print("The log of each site's mean:", found.round(2), sep="\n")
print("Its change for one unit of the reference, by lag:", answer[:10].round(3), sep="\n")

figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.vlines(
    answer.index, answer["lower"], answer["upper"], linewidth=4, alpha=0.5, label="90% interval"
)
ax.plot(answer["truth"], "k_", markersize=12, label="truth")
ax.set(xlabel="lag, in rows", ylabel="change in the log mean", title="The shared response")
ax.legend()
if __name__ == "__main__":
    plt.show()

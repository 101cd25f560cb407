"""A machine is calm or rough, and load makes it likelier to turn rough. Few rows have a label."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import bayeswave as bw

rng, rows = np.random.default_rng(0), 6000
load, state, x = rng.normal(size=rows), np.zeros(rows, int), np.zeros(rows)
for t in range(1, rows):
    leaves = rng.random() < special.expit(-3.5 + [1.5, 0][state[t - 1]] * load[t])
    state[t] = state[t - 1] ^ leaves
    x[t] = [0.8, -0.5][state[t]] * x[t - 1] + rng.normal()
truth = pd.Series(np.array(["calm", "rough"])[state])
labels = truth.where(truth.index % 10 == 0)

with pm.Model():
    # Each class predicts a row from the causal wavelet coefficients of the rows before it.
    detail, smooth = bw.blocks.modwt(np.r_[0, x[:-1]], levels=2, boundary="causal")
    mean = pt.concatenate([detail, smooth[None]]).T @ pm.Normal("slopes", shape=(3, 2))
    densities = pm.logp(pm.Normal.dist(mean, pm.HalfNormal("sigma", 2, shape=2)), x[:, None])
    odds = pm.Normal("base", -4, 2, shape=2) + pm.Normal("push", shape=2) * load[:, None]
    leaving = pm.math.sigmoid(odds)[:, :, None]
    bw.blocks.markov_classes("state", densities, pt.where(np.eye(2), 1 - leaving, leaving), labels)
    trace = pm.sample(200, tune=200, chains=2, cores=1, random_seed=0)

chances = bw.blocks.class_probabilities(trace, "state")
low, middle, high = trace.posterior["push"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
answer = pd.DataFrame(
    {"truth": [1.5, 0], "estimate": middle, "lower": low, "upper": high}, ["calm", "rough"]
)
share_correct = (chances.idxmax("label").to_series() == truth).mean()
print("The load's effect on the log odds of leaving each class:", answer.round(2), sep="\n")
print(f"Share of rows that get the right class: {share_correct:.2f}")

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.fill_between(range(400), state[:400], step="mid", color="0.85", label="truly rough")
ax.plot(chances.sel(label="rough")[:400], label="estimate")
ax.set(xlabel="row", ylabel="chance of being rough", title="The first 400 rows", ylim=(0, 1.25))
ax.legend(ncols=2, loc="upper right")
if __name__ == "__main__":
    plt.show()

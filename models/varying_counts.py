"""Counts whose response to an input changes over time."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw

rng, days = np.random.default_rng(0), pd.date_range("2024", periods=600)
x, truth = rng.normal(size=600), 0.5 * np.tanh(np.linspace(-4, 4, 600))
counts = rng.poisson(np.exp(2.5 + truth * x))

with pm.Model():
    slope = bw.blocks.additive("slope", bw.terms.Wavelet(), days, priors={"spread": 0.3})
    rate = pm.math.exp(pm.Normal("base", 0, 3) + slope * x)
    pm.Poisson("counts", rate, observed=counts, dims="time")
    trace = pm.sample(400, tune=200, chains=2, cores=1, random_seed=0)

low, middle, high = trace.posterior["slope"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
answer = pd.DataFrame({"truth": truth, "estimate": middle, "lower": low, "upper": high}, days)
print("The input's effect on the log rate, with its 90% interval:", answer[::75].round(2), sep="\n")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.fill_between(days, answer["lower"], answer["upper"], alpha=0.3, label="90% interval")
ax.plot(answer["estimate"], label="estimate")
ax.plot(answer["truth"], "k--", linewidth=1, label="truth")
ax.set(ylabel="effect on the log rate", title="An effect that changes its sign")
ax.legend()
if __name__ == "__main__":
    plt.show()

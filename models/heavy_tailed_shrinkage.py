"""Steps in noise that has outliers, and whose size changes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw
from bayeswave.terms import Events, Wavelet

days, truth = (
    pd.date_range("2024", periods=500),
    np.repeat([0.0, 2.0, -1.0, 1.0], [110, 150, 90, 150]),
)
y = truth + np.geomspace(0.1, 0.4, 500) * np.random.default_rng(0).standard_t(3, 500)

with pm.Model():
    signal = bw.blocks.additive("signal", Events(kinds=["shift"]), days)
    log_scale = bw.blocks.additive("log_scale", Wavelet(levels=3), days)
    pm.StudentT("y", 3, mu=signal, sigma=pm.math.exp(log_scale), observed=y, dims="time")
    trace = pm.sample(400, tune=200, chains=2, cores=1, random_seed=0)

low, middle, high = trace.posterior["signal"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
answer = pd.DataFrame({"truth": truth, "estimate": middle, "lower": low, "upper": high}, days)
first, last = np.exp(trace.posterior["log_scale"].mean(("chain", "draw"))[[0, -1]])
print("The signal, with its 90% interval:", answer[50::125].round(2), sep="\n")
print(f"The noise's scale goes from {first:.2f} to {last:.2f}, and truly from 0.10 to 0.40")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(days, y, ".", color="0.6", markersize=3, label="data")
ax.fill_between(days, answer["lower"], answer["upper"], alpha=0.3, label="90% interval")
ax.plot(answer["estimate"], label="signal")
ax.set(ylabel="y", title="Steps among outliers")
ax.legend(ncols=3)
if __name__ == "__main__":
    plt.show()

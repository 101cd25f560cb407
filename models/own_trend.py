"""Growth towards a ceiling, by a curve of your own, with deviations that have a memory."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal, special

import bayeswave as bw

weeks, rng = np.arange(240), np.random.default_rng(0)
curve = 10 * special.expit((weeks - 110) / 25)
y = curve + signal.lfilter([1], [1, -0.7], rng.normal(0, 0.15, 240))
past, future = weeks[:160], weeks[160:]

with pm.Model():
    # The curve has its own level, so the intercept of the deviations is held near zero.
    priors = {"intercept": pm.Normal.dist(0, 0.01)}
    deviation = bw.blocks.additive("deviation", bw.terms.Memory(levels=2), past, priors=priors)
    ceiling, halfway = pm.LogNormal("ceiling", 2.3, 0.5), pm.Normal("halfway", 100, 30)
    week, width = pm.Data("week", past, dims="time"), pm.LogNormal("width", 3, 0.5)
    mean = ceiling * pm.math.sigmoid((week - halfway) / width) + deviation
    pm.Normal("y", mean, pm.HalfNormal("sigma", 0.2), observed=y[past], dims="time")
    trace = pm.sample(400, tune=200, chains=2, cores=1, random_seed=0)

    bw.blocks.set_time(future)
    pm.set_data({"week": future})
    ahead = pm.sample_posterior_predictive(trace, predictions=True, random_seed=0)

low, middle, high = ahead.predictions["y"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
answer = pd.DataFrame({"truth": y[future], "estimate": middle, "lower": low, "upper": high}, future)
print(f"The ceiling: {trace.posterior['ceiling'].mean():.2f}, and truly 10")
print("The forecast by week, with its 90% interval:", answer[::16].round(2), sep="\n")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(weeks, y, ".", color="0.5", markersize=3, label="data")
ax.fill_between(future, answer["lower"], answer["upper"], alpha=0.3, label="90% interval")
ax.plot(answer["estimate"], label="forecast")
ax.set(xlabel="week", ylabel="y", title="Growth towards a ceiling")
ax.legend()
if __name__ == "__main__":
    plt.show()

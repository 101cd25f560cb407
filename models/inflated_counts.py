"""Daily counts with a trend, a week and the effect of yesterday's rain. Some days go unrecorded."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw
from bayeswave.terms import Packets, Season, Trend

rng, days = np.random.default_rng(0), pd.date_range("2024", periods=393)
weather = pd.DataFrame({"rain": rng.normal(size=len(days))}, days)
truth = np.exp(
    np.linspace(2, 2.6, len(days))
    + 0.4 * (days.day_of_week >= 5)
    - 0.3 * weather["rain"].shift(1, fill_value=0)
)
counts = pd.Series(rng.poisson(truth) * (rng.random(len(days)) < 0.9), days)
past, future = days[:-28], days[-28:]

with pm.Model():
    terms = Trend() + Season("week") + Packets("rain", levels=3)
    eta = bw.blocks.additive("eta", terms, past, weather)
    rate = pm.Deterministic("rate", pm.math.exp(eta), dims="time")
    pm.ZeroInflatedPoisson("y", pm.Beta("recorded", 9, 1), rate, observed=counts[past], dims="time")
    trace = pm.sample(400, tune=200, chains=2, cores=1, random_seed=0)

    bw.blocks.set_time(future, weather)
    ahead = pm.sample_posterior_predictive(
        trace, var_names=["rate"], predictions=True, random_seed=0
    )

low, middle, high = ahead.predictions["rate"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
answer = pd.DataFrame({"truth": truth[future], "estimate": middle, "lower": low, "upper": high})
print(f"Share of days recorded: {trace.posterior['recorded'].mean():.2f}, and truly 0.90")
print("The expected count on the next days, with its 90% interval:", answer[:7].round(1), sep="\n")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(counts[-84:], ".", color="0.5", label="counts")
ax.fill_between(future, answer["lower"], answer["upper"], alpha=0.3, label="90% interval")
ax.plot(answer["estimate"], label="forecast of the rate")
ax.plot(answer["truth"], "k--", linewidth=1, label="true rate")
ax.set(ylabel="count a day", title="Four weeks ahead, with the rain known")
ax.legend(ncols=2)
figure.autofmt_xdate()
if __name__ == "__main__":
    plt.show()
